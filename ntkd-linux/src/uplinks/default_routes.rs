//! The host's uplinks: the next hops of the main table's default routes.

use std::net::IpAddr;

use qspn_hier::Prefix;
use qspn_prefix::uplinks::Uplink;
use wildmatch::WildMatch;

use crate::{
    addresses::store::AddressMessage,
    host::view::HostView,
    netlink::{
        fib::{KernelHop, RouteMessage, RouteSpec},
        message::IpFamily,
    },
    prefix_kinds::{host_prefix, is_private, is_routable},
};

pub struct HostUplink {
    pub uplink: Uplink,
    pub hop: KernelHop,
    weight: u16,
    mtu: Option<u32>,
    /// The source address that its route prefers.
    pub preferred_source: Option<IpAddr>,
    /// The sources that its IPv6 routes are for, if they are not for all.
    pub sources: Vec<Prefix>,
    /// The host's addresses that belong with it.
    pub addresses: Vec<IpAddr>,
}

/// The best first. A route that leads to a mesh neighbour is no uplink: sharing it would make a loop.
pub fn find(view: HostView, family: IpFamily) -> Vec<HostUplink> {
    let routes = view.host.main_defaults(family).into_iter().filter(|route| !view.leads_to_neighbour(route));
    let mut found: Vec<HostUplink> = Vec::new();
    for (rank, route) in routes.take_while(|route| !rejects(route)).enumerate() {
        for (number, &hop) in route.spec.hops.iter().enumerate() {
            let Some(device) = view.interfaces.device(hop.index) else { continue };
            let at = found.iter().position(|known| known.hop == hop).unwrap_or(found.len());
            if at == found.len() {
                let name = &device.interface.name;
                let uplink = Uplink {
                    interface: name.clone(),
                    gateway: hop.gateway,
                    rank,
                    is_source_specific: route.sources.is_some(),
                    has_carrier: device.interface.running,
                    is_vpn: device.is_vpn,
                    is_listed: view.settings.gateway_interfaces.iter().any(|it| WildMatch::new(it).matches(name)),
                    is_closed: false,
                };
                let (weight, mtu) = (route.spec.weights.get(number).copied().unwrap_or(1), route.spec.mtu);
                let (preferred_source, sources, addresses) = (route.spec.source, Vec::new(), Vec::new());
                found.push(HostUplink { uplink, hop, weight, mtu, preferred_source, sources, addresses });
            }
            found[at].sources.extend(route.sources);
        }
    }
    for uplink in &mut found {
        uplink.addresses = addresses_of(view, family, uplink);
    }
    found
}

/// Whether a default route is `unreachable` or the like. The kernel tries none behind it.
pub fn rejects(route: &RouteMessage) -> bool {
    route.spec.hops.is_empty() && !route.has_dead_hops
}

/// An IPv6 uplink often has only a link-local address, and the provider's prefix is on the LAN.
fn addresses_of(view: HostView, family: IpFamily, uplink: &HostUplink) -> Vec<IpAddr> {
    let pick = |belongs: &dyn Fn(&AddressMessage) -> bool| {
        let is_usable = |it: &&AddressMessage| {
            IpFamily::of(it.ip) == family && is_routable(host_prefix(it.ip)) && !it.has(libc::IFA_F_TENTATIVE)
        };
        let mut addresses = Vec::from_iter(view.host.addresses.iter().filter(is_usable).filter(|it| belongs(it)));
        tiny_sort::stable::sort_by_key(&mut addresses, |it| it.has(libc::IFA_F_DEPRECATED));
        Vec::from_iter(addresses.iter().map(|address| address.ip))
    };
    let addresses = pick(&|it| {
        let is_named = Some(it.ip) == uplink.preferred_source || uplink.sources.iter().any(|from| from.contains(it.ip));
        it.index == uplink.hop.index || is_named
    });
    if !addresses.is_empty() || family == IpFamily::V4 || uplink.uplink.is_source_specific {
        return addresses;
    }
    pick(&|it| !is_private(host_prefix(it.ip)) && !view.is_in_mesh_range(host_prefix(it.ip)))
}

impl HostUplink {
    /// The source that the host's own packets have on it, unless the kernel is left to choose.
    pub fn source(&self) -> Option<IpAddr> {
        let is_allowed = |&ip: &IpAddr| self.sources.iter().any(|from| from.contains(ip));
        self.preferred_source.or_else(|| self.addresses.iter().copied().find(is_allowed))
    }
}

/// A route over some uplinks, with no preferred source. `None` if there are none.
pub fn route_over(uplinks: &[&HostUplink]) -> Option<RouteSpec> {
    let mtu = uplinks.first()?.mtu;
    Some(RouteSpec::new(uplinks.iter().map(|it| (it.hop, it.weight)).collect(), None, mtu))
}
