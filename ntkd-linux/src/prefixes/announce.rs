//! What the prefix router is told of the host: the prefixes to announce, and those not to take.

use std::collections::BTreeMap;

use qspn_hier::Prefix;
use qspn_prefix::{Policy, PrefixRange};
use wildmatch::WildMatch;

use crate::{
    host::{routes::names_route, view::HostView},
    netlink::{fib::MAIN_TABLE, message::IpFamily},
    prefix_kinds::{LOCAL_TABLE, UNROUTABLE, UPLINK_LENGTH, family_of, is_routable},
    sharing::Announcement,
};

/// Each prefix, with the number of the first entry of `announce` that yields it.
pub type OwnPrefixes = BTreeMap<Prefix, usize>;

/// What `announce` yields just now. A default route is never among it, since only `gateway` shares one.
pub fn own_prefixes(view: HostView, families: &[IpFamily]) -> OwnPrefixes {
    let mut own = OwnPrefixes::new();
    for (number, announcement) in view.settings.announce.iter().enumerate() {
        for prefix in prefixes_of(view, announcement) {
            let is_foreign = prefix.length() > 0 && is_routable(prefix) && !view.is_in_mesh_range(prefix);
            if is_foreign && families.contains(&family_of(prefix)) {
                own.entry(prefix).or_insert(number);
            }
        }
    }
    own
}

fn prefixes_of(view: HostView, announcement: &Announcement) -> Vec<Prefix> {
    let mut prefixes = Vec::new();
    match announcement {
        Announcement::Fixed(prefix) => prefixes.push(*prefix),
        Announcement::Interface(pattern) => {
            let pattern = WildMatch::new(pattern);
            for address in view.host.addresses.iter().filter(|address| view.is_running(address.index)) {
                if view.interfaces.device(address.index).is_some_and(|it| pattern.matches(&it.interface.name)) {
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

pub fn policy(view: HostView) -> Policy {
    let mut policy = Policy::default();
    policy.accept = view.settings.accept.clone();
    policy.set_host_networks(host_networks(view));
    policy.unroutable = PrefixRange::parse_list(UNROUTABLE).unwrap_or_default();
    policy
}

/// A route back into the mesh does not count: if it is a copy of ours, refusing its
/// prefix would remove both, and so on for ever. Nor does one with no carrier, since another router may reach that LAN.
fn host_networks(view: HostView) -> Vec<Prefix> {
    let mut networks = Vec::new();
    for route in view.host.routes.iter().filter(|route| [MAIN_TABLE, LOCAL_TABLE].contains(&route.key.table)) {
        let prefix = route.key.prefix;
        let could_be_taken = view.settings.accept.iter().any(|range| range.reaches_into(prefix));
        let is_across_mesh = view.leads_to_neighbour(route) || view.is_being_replaced(route);
        if could_be_taken && !view.is_in_mesh_range(prefix) && !is_across_mesh && !view.lacks_carrier(route) {
            networks.push(prefix);
        }
    }
    networks
}
