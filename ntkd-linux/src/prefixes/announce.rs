//! What the prefix router is told of the host: the prefixes to announce, and those not to take.

use qspn_core::parts::OrderedMap;
use qspn_hier::Prefix;
use qspn_prefix::{Policy, PrefixRange, owners::Lan};
use wildmatch::WildMatch;

use crate::{
    host::{routes::names_route, view::HostView},
    netlink::{fib::MAIN_TABLE, message::IpFamily},
    prefix_kinds::{LOCAL_TABLE, UNROUTABLE, UPLINK_LENGTH, family_of, is_routable, supernets},
    sharing::Announcement,
};

/// Each prefix, with the number of the first entry of `announce` that yields it.
pub type OwnPrefixes = OrderedMap<Prefix, usize>;
/// In place of that number, for a network that a LAN has drawn.
pub const FROM_POOL: usize = usize::MAX;

/// What `announce` yields just now. A default route is never among it, since only `gateway` shares one.
pub fn own_prefixes(view: HostView, families: &[IpFamily]) -> OwnPrefixes {
    let mut own = OwnPrefixes::new();
    for (number, announcement) in view.settings.announce.iter().enumerate() {
        for prefix in prefixes_of(view, announcement) {
            let is_foreign = prefix.length() > 0 && is_routable(prefix) && !view.is_in_mesh_range(prefix);
            if is_foreign && families.contains(&family_of(prefix)) {
                own.get_or_insert(prefix, number);
            }
        }
    }
    own
}

fn prefixes_of(view: HostView, announcement: &Announcement) -> Vec<Prefix> {
    let mut prefixes = Vec::new();
    match announcement {
        Announcement::Fixed(prefix) => prefixes.push(*prefix),
        Announcement::Interface(_) => {
            for address in view.host.addresses.iter().filter(|address| view.is_running(address.index)) {
                if view
                    .interfaces
                    .device(address.index)
                    .is_some_and(|it| names_interface(announcement, &it.interface.name))
                {
                    prefixes.extend(address.subnet().filter(|subnet| subnet.length() > UPLINK_LENGTH));
                }
            }
        }
        Announcement::Protocol(_) | Announcement::Table(_) => {
            for route in view.host.routes.iter().filter(|route| names_route(announcement, route)) {
                // That leaves out unreachable routes, which is how babeld keeps a prefix that it has lost.
                let delivers = route.spec.hops.iter().any(|hop| view.is_running(hop.index));
                if delivers && !view.leads_to_neighbour(route) {
                    prefixes.push(route.key.prefix);
                }
            }
        }
    }
    prefixes
}

/// The announced networks of interfaces, other than those that may be anycast on purpose.
pub fn lans(view: HostView, own: &OwnPrefixes) -> Vec<Lan> {
    let mut lans = Vec::new();
    for address in view.host.addresses.iter().filter(|address| view.is_running(address.index)) {
        if let Some((prefix, device)) = address.subnet().zip(view.interfaces.device(address.index))
            && own.contains_key(&prefix)
            && view.settings.announce.iter().any(|it| names_interface(it, &device.interface.name))
            && device.interface.mac.is_some()
            && !device.is_dummy
            && prefix.length() < family_of(prefix).width()
            && !view.settings.anycast.iter().any(|range| range.contains(prefix))
        {
            lans.push(Lan { prefix, device: address.index });
        }
    }
    lans
}

fn names_interface(announcement: &Announcement, name: &str) -> bool {
    matches!(announcement, Announcement::Interface(pattern) if WildMatch::new(pattern).matches(name))
}

pub fn policy(view: HostView, own: &OwnPrefixes) -> Policy {
    let mut policy = Policy::default();
    policy.accept = view.settings.accept.clone();
    policy.set_host_networks(host_networks(view, own));
    policy.unroutable = PrefixRange::parse_list(UNROUTABLE).unwrap_or_default();
    policy
}

/// A route back into the mesh does not count: if it is a copy of ours, refusing its
/// prefix would remove both, and so on for ever. Nor does one with no carrier, since another router may reach that LAN.
/// Nor does one on an uplink's side: the host's own traffic takes it first, and the mesh's may not take it at all.
fn host_networks(view: HostView, own: &OwnPrefixes) -> Vec<Prefix> {
    let mut networks = Vec::new();
    for route in view.host.routes.iter().filter(|route| [MAIN_TABLE, LOCAL_TABLE].contains(&route.key.table)) {
        let prefix = route.key.prefix;
        let could_be_taken = view.settings.accept.iter().any(|range| range.reaches_into(prefix));
        let is_across_mesh = view.leads_to_neighbour(route) || view.is_being_replaced(route);
        let is_on_uplinks_side = route.key.table == MAIN_TABLE
            && route.spec.hops.iter().any(|&hop| view.leads_to_uplink(hop))
            && !supernets(prefix).any(|supernet| own.contains_key(&supernet));
        let is_exempt = is_across_mesh || is_on_uplinks_side || view.lacks_carrier(route);
        if could_be_taken && !view.is_in_mesh_range(prefix) && !is_exempt {
            networks.push(prefix);
        }
    }
    networks
}
