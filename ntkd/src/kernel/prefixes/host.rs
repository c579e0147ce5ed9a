//! The host's own routes and addresses, as far as they bear on announced prefixes.

use std::{io, net::IpAddr};

use qspn_hier::Prefix;
use qspn_prefix::covers;

use crate::{
    kernel::{
        addresses::{AddressMessage, AddressState, Addresses},
        fib::{self, KernelHop, MAIN_TABLE, RouteMessage},
        interfaces::Interfaces,
        message::IpFamily,
        netlink::NetlinkSocket,
    },
    sharing::{Announcement, BABEL_PROTOCOL, Sharing},
};

pub const LOCAL_TABLE: u32 = libc::RT_TABLE_LOCAL as u32;

/// A route this short is a way to the Internet: a VPN overrides the default route with its two halves.
pub const UPLINK_LENGTH: u8 = 1;

/// No router forwards to these: loopback, link-local, multicast and reserved addresses.
pub const UNROUTABLE: [&str; 6] = ["127.0.0.0/8", "169.254.0.0/16", "224.0.0.0/3", "::/127", "fe80::/10", "ff00::/8"];

pub fn is_routable(prefix: Prefix) -> bool {
    match prefix.start() {
        IpAddr::V4(ip) => !(ip.is_loopback() || ip.is_link_local() || ip.octets()[0] >= 224),
        IpAddr::V6(ip) => !(ip.is_loopback() || ip.is_unicast_link_local() || ip.is_multicast()),
    }
}

/// Whether it lies in RFC 1918, 100.64.0.0/10 or fc00::/7, so that it is no part of the Internet.
pub fn is_private(prefix: Prefix) -> bool {
    match prefix.start() {
        IpAddr::V4(ip) => match ip.octets() {
            [10, ..] => prefix.length() >= 8,
            [100, 64..128, ..] => prefix.length() >= 10,
            [172, 16..32, ..] => prefix.length() >= 12,
            [192, 168, ..] => prefix.length() >= 16,
            _ => false,
        },
        IpAddr::V6(ip) => ip.is_unique_local() && prefix.length() >= 7,
    }
}

pub fn family_of(prefix: Prefix) -> IpFamily {
    IpFamily::of(prefix.start())
}

pub fn overlap(one: Prefix, other: Prefix) -> bool {
    covers(one, other) || covers(other, one)
}

/// The prefix itself, and then each wider one that covers it.
pub fn supernets(prefix: Prefix) -> impl Iterator<Item = Prefix> {
    (0..=prefix.length()).rev().filter_map(move |length| Prefix::around(prefix.start(), length))
}

pub fn default_route(family: IpFamily) -> Prefix {
    Prefix::new(family.unspecified(), 0).expect("it has no bits set")
}

/// Whether an entry of `announce` names a route by its protocol or table.
pub fn names_route(announcement: &Announcement, route: &RouteMessage) -> bool {
    match *announcement {
        Announcement::Protocol(protocol) => route.protocol == protocol && route.key.table == MAIN_TABLE,
        Announcement::Table(table) => route.key.table == table,
        Announcement::Fixed(_) | Announcement::Interface(_) => false,
    }
}

/// Tells the routes that matter from the rest, which on a border router can be the whole Internet's.
#[derive(Clone, Copy)]
pub struct RouteFilter<'a> {
    pub settings: &'a Sharing,
    pub mesh_indexes: &'a [u32],
    pub own_protocol: u8,
}

impl RouteFilter<'_> {
    pub fn matches(self, route: &RouteMessage) -> bool {
        let (prefix, spec) = (route.key.prefix, &route.spec);
        let is_unused = [libc::RTN_THROW, libc::RTN_BROADCAST, libc::RTN_ANYCAST].contains(&spec.kind);
        if route.protocol == self.own_protocol || is_unused || !is_routable(prefix) {
            return false;
        }
        if prefix.length() <= UPLINK_LENGTH
            || self.settings.announce.iter().any(|announcement| names_route(announcement, route))
            || spec.hops.iter().any(|hop| self.mesh_indexes.contains(&hop.index))
        {
            return true;
        }
        let is_announced = |it: &Announcement| matches!(*it, Announcement::Fixed(fixed) if overlap(fixed, prefix));
        [MAIN_TABLE, LOCAL_TABLE].contains(&route.key.table)
            && (is_private(prefix)
                || spec.hops.iter().all(|hop| hop.gateway.is_none())
                || self.settings.accept.iter().any(|range| range.reaches_into(prefix))
                || self.settings.announce.iter().any(is_announced))
    }
}

#[derive(Default)]
pub struct Host {
    /// The routes of at most [`UPLINK_LENGTH`], in any table.
    pub defaults: Vec<RouteMessage>,
    /// All others that matter.
    pub routes: Vec<RouteMessage>,
    /// Those that are not the daemon's, and reach beyond their link.
    pub addresses: Vec<AddressMessage>,
}

impl Host {
    /// Also gives the daemon's own routes that `is_kept` picks, which saves a second listing.
    pub fn read(
        netlink: &mut NetlinkSocket,
        addresses: &Addresses,
        filter: RouteFilter,
        is_kept: impl Fn(&RouteMessage) -> bool,
    ) -> io::Result<(Self, Vec<RouteMessage>)> {
        let mut routes =
            fib::list(netlink, None, |route| (filter.matches(&route) || is_kept(&route)).then_some(route))?;
        let own = routes.extract_if(.., |route| route.protocol == filter.own_protocol).collect();
        let defaults = routes.extract_if(.., |route| route.key.prefix.length() <= UPLINK_LENGTH).collect();
        routes.shrink_to_fit();
        let mut addresses = addresses.list(netlink)?;
        addresses.retain(|address| address.state == AddressState::Foreign && address.subnet().is_some_and(is_routable));
        Ok((Self { defaults, routes, addresses }, own))
    }

    /// The main table's default routes of one family, the one in use first.
    pub fn main_defaults(&self, family: IpFamily) -> Vec<&RouteMessage> {
        let is_its = |route: &&RouteMessage| route.key.table == MAIN_TABLE && route.key.prefix == default_route(family);
        // The kernel lists the routes to one prefix in the order in which it tries them.
        self.defaults.iter().filter(is_its).collect()
    }
}

/// All that the plans are made from.
#[derive(Clone, Copy)]
pub struct HostView<'a> {
    pub host: &'a Host,
    pub settings: &'a Sharing,
    pub interfaces: &'a Interfaces,
    /// The mesh's own ranges.
    pub networks: &'a [Prefix],
    pub mesh_indexes: &'a [u32],
    /// The next hops of the daemon's own routes, sorted.
    pub neighbours: &'a [KernelHop],
}

impl HostView<'_> {
    pub fn is_in_mesh_range(self, prefix: Prefix) -> bool {
        self.networks.iter().any(|&network| covers(network, prefix))
    }

    /// Whether a route hands its packets back to the mesh, as another daemon's copy of one of ours does.
    pub fn leads_to_neighbour(self, route: &RouteMessage) -> bool {
        route.protocol != libc::RTPROT_KERNEL
            && route.spec.hops.iter().any(|hop| self.neighbours.binary_search(hop).is_ok())
    }

    /// Whether it is the way across the mesh's interfaces of a babeld that is being replaced, or the `unreachable`
    /// route that it keeps for a prefix that it has lost. [`Self::leads_to_neighbour`] misses the first if its gateway
    /// is the neighbour's IPv4 address, since ours is the link-local one.
    pub fn is_being_replaced(self, route: &RouteMessage) -> bool {
        self.settings.replaces_babeld
            && route.protocol == BABEL_PROTOCOL
            && route.spec.hops.iter().all(|hop| self.mesh_indexes.contains(&hop.index))
    }

    pub fn is_running(self, index: u32) -> bool {
        self.interfaces.device(index).is_some_and(|device| device.interface.running)
    }
}
