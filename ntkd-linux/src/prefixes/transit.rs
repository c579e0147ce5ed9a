//! Which of the host's own routes the traffic from the mesh may take.
//!
//! That traffic is looked up in our tables first, and gets to the host's only through a `throw` route. So a route or an
//! interface that appears later is closed to it until it has been judged here.

use qspn_core::parts::{OrderedMap, OrderedSet};
use qspn_hier::Prefix;
use qspn_prefix::covers;

use super::announce::OwnPrefixes;
use crate::{
    host::view::HostView,
    netlink::{
        fib::{KernelHop, MAIN_TABLE, RouteKey, RouteMessage, RouteSpec},
        message::IpFamily,
    },
    prefix_kinds::{LOCAL_TABLE, default_route, family_of, is_private, overlap, supernets},
    routes::static_routes::{FALLBACK_METRIC, OVERRIDE_METRIC, WantedRoutes},
    tables::PrefixTables,
};

const THROW: RouteSpec =
    RouteSpec { kind: libc::RTN_THROW, hops: Vec::new(), weights: Vec::new(), source: None, mtu: None };

/// Each takes a rule, and the kernel tries rules one by one.
const MAX_WITHOUT_CARRIER: usize = 32;

/// Of several routes to one prefix, the greatest counts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Access {
    /// Another routing daemon's way across the mesh's interfaces, or a route with no carrier. It is used where nothing
    /// is announced.
    Unannounced,
    Open,
    /// The network that an uplink is on. Only what the host announces of it is open.
    UplinkNetwork,
    Closed,
}

#[derive(Default)]
pub struct TransitPlan {
    access: OrderedMap<Prefix, Access>,
    /// The host's own prefixes, and whether one of its routes carries all of each.
    own: Vec<(Prefix, bool)>,
    /// The host's tables that `throw` routes lead to, other than the main one.
    pub tables: OrderedSet<u32>,
    /// Announced prefixes of which the host can deliver no part.
    pub unrouted: Vec<Prefix>,
    /// The main table's prefixes that have no route with carrier, the widest first. Announced ones win over them.
    pub without_carrier: Vec<Prefix>,
    /// Announced prefixes that hold too many of the host's routes to open each. A rule rejects what none of those takes.
    pub aggregates: Vec<Prefix>,
}

impl TransitPlan {
    pub fn new(view: HostView, own: &OwnPrefixes) -> Self {
        let mut plan = Self { without_carrier: without_carrier(view), ..Self::default() };
        let mut local = Vec::new();
        for route in view.host.routes.iter() {
            if route.key.table == LOCAL_TABLE {
                local.push(route.key.prefix);
                continue;
            }
            let Some(access) = judge(view, own, route) else { continue };
            let known = plan.access.get_or_insert(route.key.prefix, access);
            *known = access.max(*known);
            if route.key.table != MAIN_TABLE {
                plan.tables.add(route.key.table);
            }
        }
        for &prefix in own.keys() {
            let cover = supernets(prefix).find_map(|supernet| plan.access.get(&supernet));
            let mut is_carried = matches!(cover, Some(Access::Open | Access::UplinkNetwork));
            if cover.is_none() && view.host.routes.aggregates.contains(&prefix) {
                plan.aggregates.push(prefix);
                is_carried = true;
            }
            let mut inside = plan.access.starting_at(&prefix).take_while(|&(&inner, _)| covers(prefix, inner));
            let has_part = inside.any(|(_, &access)| access == Access::Open);
            if !is_carried && !has_part && !local.iter().any(|&address| overlap(address, prefix)) {
                plan.unrouted.push(prefix);
            }
            plan.own.push((prefix, is_carried));
        }
        plan
    }

    /// The exceptions in the table of announced prefixes, which keep a wider one from drawing the host's own away.
    pub fn announced_routes(&self, view: HostView, family: IpFamily, tables: PrefixTables, wanted: &mut WantedRoutes) {
        let mut set = |prefix, spec| {
            if family_of(prefix) == family {
                wanted.insert(RouteKey { table: tables.announced, prefix, metric: OVERRIDE_METRIC }, spec);
            }
        };
        for (&prefix, _) in self.access.iter().filter(|&(_, &access)| access == Access::Open) {
            set(prefix, THROW);
        }
        for &(prefix, is_carried) in &self.own {
            // Along a default route its packets would loop, or leave by an uplink.
            set(prefix, if is_carried { THROW } else { RouteSpec::UNREACHABLE });
        }
        for &network in view.networks {
            set(network, THROW);
        }
    }

    /// The table for what no announced prefix matches. `shared` is the host's default route, if the mesh may use it.
    pub fn transit_routes(
        &self,
        view: HostView,
        family: IpFamily,
        tables: PrefixTables,
        shared: Option<(RouteKey, RouteSpec)>,
        wanted: &mut WantedRoutes,
    ) {
        let key = |prefix, metric| RouteKey { table: tables.transit, prefix, metric };
        let mut open = OrderedSet::new();
        let accessible = self.access.iter().filter(|&(_, &access)| access <= Access::Open).map(|(prefix, _)| prefix);
        let carried = self.own.iter().filter(|(_, is_carried)| *is_carried).map(|(prefix, _)| prefix);
        for &prefix in accessible.chain(carried).chain(view.networks) {
            open.add(prefix);
        }
        for &prefix in self.access.keys().filter(|&&prefix| family_of(prefix) == family && !open.contains_key(&prefix))
        {
            if supernets(prefix).any(|supernet| open.contains_key(&supernet)) {
                wanted.insert(key(prefix, OVERRIDE_METRIC), RouteSpec::UNREACHABLE);
            }
        }
        for &prefix in open.keys().filter(|&&prefix| family_of(prefix) == family) {
            wanted.insert(key(prefix, OVERRIDE_METRIC), THROW);
        }
        wanted.insert(key(default_route(family), FALLBACK_METRIC), RouteSpec::UNREACHABLE);
        wanted.extend(shared);
    }
}

/// The place of a gateway's copy of its default route. A line that `may_yield` to a better gateway comes behind the mesh's
/// default route, which the host has only while there is one.
pub fn shared_key(tables: PrefixTables, family: IpFamily, may_yield: bool) -> RouteKey {
    let metric = if may_yield { FALLBACK_METRIC - 1 } else { OVERRIDE_METRIC };
    RouteKey { table: tables.transit, prefix: default_route(family), metric }
}

fn without_carrier(view: HostView) -> Vec<Prefix> {
    let main = || view.host.routes.iter().filter(|route| route.key.table == MAIN_TABLE);
    let mut prefixes = Vec::from_iter(main().filter(|route| view.lacks_carrier(route)).map(|route| route.key.prefix));
    prefixes.retain(|&prefix| !view.is_in_mesh_range(prefix));
    tiny_sort::unstable::sort_by_key(&mut prefixes, |&prefix| (prefix.length(), prefix));
    prefixes.dedup();
    prefixes.truncate(MAX_WITHOUT_CARRIER);
    // The host's own route to a part of it, or a second one to all of it, keeps its place ahead of announced prefixes.
    prefixes.retain(|&prefix| main().all(|route| view.lacks_carrier(route) || !covers(prefix, route.key.prefix)));
    prefixes
}

/// `None` for a route that needs no entry of its own.
fn judge(view: HostView, own: &OwnPrefixes, route: &RouteMessage) -> Option<Access> {
    let (prefix, hops) = (route.key.prefix, &route.spec.hops);
    let is_on_link = hops.iter().all(|&hop| is_on_link(view, route, hop));
    let access = if view.leads_to_neighbour(route) {
        Access::Unannounced
    } else if supernets(prefix).any(|supernet| own.contains_key(&supernet)) {
        Access::Open
    } else if hops.iter().any(|&hop| view.leads_to_uplink(hop)) {
        if is_on_link { Access::UplinkNetwork } else { Access::Closed }
    } else if route.key.table != MAIN_TABLE || view.is_being_replaced(route) {
        Access::Unannounced
    } else if is_on_link || is_private(prefix) || hops.iter().all(|hop| view.mesh_indexes.contains(&hop.index)) {
        if view.lacks_carrier(route) { Access::Unannounced } else { Access::Open }
    } else {
        // A part of the Internet, as a VPN routes that takes only some of it.
        Access::Closed
    };
    let is_closed_elsewhere = route.key.table != MAIN_TABLE && access > Access::Open;
    let is_open_already = view.is_in_mesh_range(prefix) && access != Access::Closed;
    (!is_closed_elsewhere && !is_open_already).then_some(access)
}

/// Whether a route is to an attached network. A VPN's routes need no gateway either, wherever they lead. So unless it is
/// the network of an address, it has to be of a LAN's size, and not on a tunnel.
fn is_on_link(view: HostView, route: &RouteMessage, hop: KernelHop) -> bool {
    let is_tunnel = view.interfaces.device(hop.index).is_none_or(|device| device.interface.mac.is_none());
    let widest_lan = if route.key.prefix.start().is_ipv4() { 16 } else { 48 };
    let could_be_lan = !is_tunnel && route.key.prefix.length() >= widest_lan;
    hop.gateway.is_none() && (could_be_lan || route.protocol == libc::RTPROT_KERNEL)
}
