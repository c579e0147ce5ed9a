//! What an interface's driver gives as its speed, and whether that says anything about its links.

use std::os::fd::AsRawFd;

/// Where the figure that a driver gives comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SpeedSource {
    Own,
    /// It is a constant, or that of the first cable on the way to a tunnel's far end.
    MadeUp,
    /// The interface with this index, as for a VLAN.
    Lower(u32),
    /// A bridge's fastest port, leaving out those of unknown speed.
    Ports,
}

impl SpeedSource {
    /// `kind` is as `ip link add` spells it.
    pub fn of(kind: Option<&str>, lower: Option<u32>) -> Self {
        match (kind, lower) {
            (Some("tun" | "vxlan" | "batadv"), _) => Self::MadeUp,
            (Some("vlan" | "macvlan" | "ipvlan"), Some(lower)) => Self::Lower(lower),
            (Some("bridge"), _) => Self::Ports,
            _ => Self::Own,
        }
    }
}

/// Asks the driver, since /sys may show another namespace and small kernels lack ethtool's netlink.
#[expect(unsafe_code, reason = "no safe wrapper has the ethtool ioctl")]
pub fn reported_mbit(name: &str) -> Option<u32> {
    /// `struct ethtool_cmd`.
    #[derive(Default)]
    #[repr(C)]
    struct EthtoolCommand {
        command: u32,
        modes: [u32; 2],
        speed_low: u16,
        between: [u16; 7],
        speed_high: u16,
        rest: [u16; 7],
    }
    const ETHTOOL_GSET: u32 = 1;

    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::DGRAM, None).ok()?;
    let mut command = EthtoolCommand { command: ETHTOOL_GSET, ..EthtoolCommand::default() };
    // SAFETY: all zeros are a valid `ifreq`. The kernel writes one `ethtool_cmd` to `command`, which outlives the call.
    let status = unsafe {
        let mut request: libc::ifreq = std::mem::zeroed();
        for (letter, byte) in request.ifr_name.iter_mut().zip(name.bytes()) {
            *letter = byte as libc::c_char;
        }
        request.ifr_ifru.ifru_data = (&raw mut command).cast();
        libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request)
    };
    let speed = u32::from(command.speed_high) << 16 | u32::from(command.speed_low);
    (status == 0 && ![0, 0xffff, u32::MAX].contains(&speed)).then_some(speed)
}
