//! The host's own routes and addresses, as far as they bear on announced prefixes.

use std::{io, net::IpAddr};

use qspn_hier::Prefix;
use qspn_prefix::covers;

use super::routes::{HostRoutes, RouteFilter};
use crate::{
    addresses::store::{AddressMessage, AddressState, Addresses},
    interfaces::list::Interfaces,
    netlink::{
        fib::{self, KernelHop, MAIN_TABLE, RouteMessage},
        message::IpFamily,
        next_hop_objects::NextHopObjects,
        socket::NetlinkSocket,
    },
    prefix_kinds::{UPLINK_LENGTH, default_route},
    sharing::{BABEL_PROTOCOL, Sharing},
};

/// The protocols of the default routes that a provider gives: by hand, by router advertisement (9) or by DHCP (16).
const PROVIDER_PROTOCOLS: [u8; 5] = [libc::RTPROT_KERNEL, libc::RTPROT_BOOT, libc::RTPROT_STATIC, 9, 16];

#[derive(Default)]
pub struct Host {
    /// The routes of at most [`UPLINK_LENGTH`], in any table.
    pub defaults: Vec<RouteMessage>,
    /// The others that matter.
    pub routes: HostRoutes,
    /// Those that are not the daemon's, other than loopback addresses and IPv6's link-local ones.
    pub addresses: Vec<AddressMessage>,
    pub objects: NextHopObjects,
}

impl Host {
    /// Also gives the daemon's own routes that `is_kept` picks, which saves a second listing.
    pub fn read(
        &mut self,
        netlink: &mut NetlinkSocket,
        addresses: &Addresses,
        filter: RouteFilter,
        is_kept: &dyn Fn(&RouteMessage) -> bool,
    ) -> io::Result<Vec<RouteMessage>> {
        let (mut routes, objects) =
            (HostRoutes::new(self.routes.uplink_indexes.clone()), NextHopObjects::read(netlink));
        let mut defaults = fib::list_with(netlink, None, &objects, |route| {
            if !filter.matches(&route) {
                return is_kept(&route).then_some(route);
            }
            if route.key.prefix.length() <= UPLINK_LENGTH {
                return Some(route);
            }
            routes.add(route, filter);
            None
        })?;
        routes.finish(filter);
        let own = defaults.extract_if(.., |route| route.protocol == filter.own_protocol).collect();
        defaults.shrink_to_fit();
        let mut addresses = addresses.list(netlink)?;
        let is_local = |ip: IpAddr| ip.is_loopback() || matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local());
        addresses.retain(|address| address.state == AddressState::Foreign && !is_local(address.ip));
        *self = Self { defaults, routes, addresses, objects };
        Ok(own)
    }

    /// The routes are sorted by which interfaces were uplinks before the reading. Returns true if that has changed.
    pub fn update_uplink_indexes(&mut self) -> bool {
        let indexes = Vec::from_iter(self.defaults.iter().flat_map(|route| &route.spec.hops).map(|hop| hop.index));
        std::mem::replace(&mut self.routes.uplink_indexes, indexes) != self.routes.uplink_indexes
    }

    /// The main table's default routes of one family, the one in use first.
    pub fn main_defaults(&self, family: IpFamily) -> Vec<&RouteMessage> {
        let is_its = |route: &&RouteMessage| route.key.table == MAIN_TABLE && route.key.prefix == default_route(family);
        // The kernel lists those of one metric in the order in which it tries them.
        let mut routes = Vec::from_iter(self.defaults.iter().filter(is_its));
        tiny_sort::stable::sort_by_key(&mut routes, |route| route.key.metric);
        routes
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
    pub addresses: &'a Addresses,
}

impl HostView<'_> {
    pub fn mesh_address(self, family: IpFamily) -> Option<IpAddr> {
        self.addresses.source(family.unspecified())
    }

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

    /// The kernel keeps a route whose interface has lost its carrier, and uses it too.
    pub fn lacks_carrier(self, route: &RouteMessage) -> bool {
        route.spec.kind == libc::RTN_UNICAST && !route.spec.hops.iter().any(|hop| self.is_running(hop.index))
    }

    /// An uplink is an interface with a default route, in any table. On a mesh interface it is just the provider's router.
    pub fn leads_to_uplink(self, hop: KernelHop) -> bool {
        let mut defaults = self.host.defaults.iter().filter(|default| self.is_uplink_by(default, hop.index));
        defaults.any(|default| !self.mesh_indexes.contains(&hop.index) || default.spec.hops.contains(&hop))
    }

    /// Whether a default route makes an interface an uplink. On a mesh interface only a provider's does.
    pub fn is_uplink_by(self, default: &RouteMessage, index: u32) -> bool {
        default.spec.hops.iter().any(|hop| hop.index == index)
            && (!self.mesh_indexes.contains(&index) || PROVIDER_PROTOCOLS.contains(&default.protocol))
    }
}
