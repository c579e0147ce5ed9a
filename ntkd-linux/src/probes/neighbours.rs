//! The hosts that the kernel knows the hardware addresses of.

use std::net::IpAddr;

use crate::netlink::{headers::NeighbourHeader, socket::NetlinkSocket};

pub struct KnownHost {
    pub index: u32,
    pub ip: IpAddr,
    pub mac: [u8; 6],
}

/// Those that `is_wanted` picks by interface and address. There are none if the kernel does not tell.
pub fn list(netlink: &mut NetlinkSocket, is_wanted: &dyn Fn(u32, IpAddr) -> bool) -> Vec<KnownHost> {
    let listed = netlink.dump(libc::RTM_GETNEIGH, &NeighbourHeader::default(), |message| {
        let (NeighbourHeader { index, state, .. }, attributes) = message.split()?;
        let (ip, mac) = (attributes.ip(libc::NDA_DST)?, attributes.get(libc::NDA_LLADDR)?.try_into().ok()?);
        // Broadcast and multicast addresses have entries too.
        (state != libc::NUD_NOARP && is_wanted(index, ip)).then_some(KnownHost { index, ip, mac })
    });
    listed.unwrap_or_default()
}
