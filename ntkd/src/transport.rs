//! The transports that this build has.

use std::{fmt, io, net::IpAddr};

use anyhow::{Result, ensure};
use qspn_core::Transport;

use crate::kernel::Interface;

#[cfg(not(any(feature = "udp", feature = "raw")))]
compile_error!("ntkd needs a transport: enable the feature `udp`, `raw` or both");

#[cfg(feature = "udp")]
pub use qspn_transport_udp::DEFAULT_PORT;
/// Without the UDP transport it is only listed, by `ntkd check`.
#[cfg(not(feature = "udp"))]
pub const DEFAULT_PORT: u16 = 28276;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TransportKind {
    Udp,
    Raw,
}

impl Default for TransportKind {
    fn default() -> Self {
        if cfg!(feature = "udp") { Self::Udp } else { Self::Raw }
    }
}

impl fmt::Display for TransportKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Udp { "udp" } else { "raw" })
    }
}

impl TransportKind {
    fn is_built(self) -> bool {
        [(Self::Udp, cfg!(feature = "udp")), (Self::Raw, cfg!(feature = "raw"))].contains(&(self, true))
    }

    pub fn other(self) -> Self {
        if self == Self::Udp { Self::Raw } else { Self::Udp }
    }

    /// Whether it is worth advising there. Raw frames need Ethernet, which WireGuard, tun and PPP are not.
    pub fn runs_on(self, interface: &Interface) -> bool {
        self.is_built() && (self == Self::Udp || interface.mac.is_some())
    }

    pub fn if_built(self) -> Result<Self> {
        ensure!(
            self.is_built(),
            "this ntkd was built without the {self} transport: rebuild it with `--features {self}`"
        );
        Ok(self)
    }
}

/// Checks for CAP_NET_RAW. A packet socket of no protocol hears nothing.
pub fn check_raw_capability() -> Result<()> {
    let socket = socket2::Socket::new(socket2::Domain::PACKET, socket2::Type::RAW, None);
    let denied = socket.is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied);
    ensure!(!denied, "the raw transport needs CAP_NET_RAW: run as root, grant it, or use --transport udp");
    Ok(())
}

/// Opening waits for a lock that the whole host shares, and so does closing.
#[cfg_attr(not(feature = "udp"), expect(unused_variables, reason = "only UDP has a port and peers"))]
pub fn open(
    interface: &Interface,
    kind: TransportKind,
    port: u16,
    peers: &[IpAddr],
) -> io::Result<Box<dyn Transport + Send>> {
    let Interface { name, index, .. } = interface;
    match kind {
        #[cfg(feature = "udp")]
        TransportKind::Udp => {
            let transport = qspn_transport_udp::UdpTransport::open(name, *index, port, peers)?;
            Ok(Box::new(transport.with_mac(interface.mac).with_background_rejoin()))
        }
        #[cfg(feature = "raw")]
        TransportKind::Raw => Ok(Box::new(qspn_transport_raw::RawTransport::open(name, *index)?)),
        #[cfg(not(all(feature = "udp", feature = "raw")))]
        _ => Err(io::ErrorKind::Unsupported.into()),
    }
}
