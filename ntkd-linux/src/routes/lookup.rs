//! Questions about the host's routes, for `route` and `check`. They need no privilege, and use a socket of their own.

use std::{io, net::IpAddr};

use qspn_hier::Prefix;
use rustix::net::{AddressFamily, SocketType, netdevice};

use crate::netlink::{
    fib::{self, MAIN_TABLE, RouteMessage},
    headers::RouteHeader,
    message::{IpFamily, NetlinkRequest},
    next_hop_objects::NextHopObjects,
    socket::NetlinkSocket,
};

/// Asks for the route that matches, rather than for the way of one packet.
const RTM_F_FIB_MATCH: u32 = 0x2000;

/// The route that the kernel picks for a packet of the host's own, with all rules applied.
pub struct MatchedRoute {
    pub prefix: Prefix,
    pub protocol: u8,
    /// The address is one of the host's.
    pub is_local: bool,
    pub interface: Option<String>,
    pub gateway: Option<IpAddr>,
}

/// `None` if there is no route, or one that rejects the packet.
pub fn matching_route(ip: IpAddr) -> io::Result<Option<MatchedRoute>> {
    let family = IpFamily::of(ip);
    let header = RouteHeader {
        family: family as u8,
        destination_length: family.width(),
        flags: RTM_F_FIB_MATCH,
        ..RouteHeader::default()
    };
    let request = NetlinkRequest::new(libc::RTM_GETROUTE, 0, &header).ip(libc::RTA_DST, ip);
    let mut netlink = NetlinkSocket::open(0)?;
    let objects = NextHopObjects::read(&mut netlink);
    let route = netlink.get(request, |message| RouteMessage::parse(message, &objects))?;
    Ok(route.map(|RouteMessage { key, protocol, spec, .. }| MatchedRoute {
        prefix: key.prefix,
        protocol,
        is_local: spec.kind == libc::RTN_LOCAL,
        interface: spec.hops.first().and_then(|hop| interface_name(hop.index)),
        gateway: spec.hops.first().and_then(|hop| hop.gateway),
    }))
}

fn interface_name(index: u32) -> Option<String> {
    let socket = rustix::net::socket(AddressFamily::UNIX, SocketType::DGRAM, None).ok()?;
    netdevice::index_to_name(socket, index).ok()
}

/// Whether the main table has a default route, of either family, that leads somewhere.
pub fn has_default_route() -> io::Result<bool> {
    let defaults = fib::list(&mut NetlinkSocket::open(0)?, None, |RouteMessage { key, spec, .. }| {
        (key.table == MAIN_TABLE && key.prefix.length() == 0 && !spec.hops.is_empty()).then_some(())
    })?;
    Ok(!defaults.is_empty())
}
