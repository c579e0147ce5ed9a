//! The routes and rules that carry out the choice among the uplinks.

use qspn_hier::Prefix;
use qspn_prefix::uplinks::{HostWay, Slot, UplinkState};

use super::rule_plan::UplinkRules;
use crate::{
    host::view::HostView,
    netlink::{
        fib::{MAIN_TABLE, RouteKey, RouteSpec},
        message::IpFamily,
    },
    prefix_kinds::{default_route, family_of, host_prefix},
    probes::packet,
    routes::static_routes::{OVERRIDE_METRIC, WantedRoutes},
    rules::prefixes::ForeignRule,
    tables::PrefixTables,
    uplinks::{
        choice::Uplinks,
        default_routes::{HostUplink, route_over},
        flows::{Exit, Exits},
    },
};

pub struct UplinkPlan<'a> {
    pub uplinks: &'a Uplinks,
    pub view: HostView<'a>,
    pub tables: PrefixTables,
    pub has_mesh_gateway: bool,
}

impl UplinkPlan<'_> {
    /// Adds the routes to `wanted`, and gives the rules that lead to them.
    pub fn build(&self, wanted: &mut WantedRoutes) -> UplinkRules {
        let mut rules = UplinkRules::default();
        self.plan_host(wanted, &mut rules);
        self.plan_checks(wanted, &mut rules);
        self.plan_replies(wanted, &mut rules);
        for (slot, uplink) in self.uplinks.tested().filter(|_| self.view.settings.tests_forwarding) {
            let (target, port) = (self.uplinks.probe_target(), packet::port(Some(slot as u8)));
            rules.probes.extend(self.table_of(wanted, slot, uplink).map(|table| (target, port, table)));
        }
        for (slot, HostUplink { uplink, hop, .. }) in self.uplinks.iter() {
            let is_new = !self.view.mesh_indexes.contains(&hop.index) && !rules.shareable.contains(&uplink.interface);
            if is_new && self.uplinks.selector.may_share(slot) {
                rules.shareable.push(uplink.interface.clone());
            }
        }
        rules
    }

    fn set_default(&self, wanted: &mut WantedRoutes, table: u32, spec: RouteSpec) -> u32 {
        wanted.insert(key(table, default_route(self.uplinks.family)), spec);
        table
    }

    /// Gives an uplink a table of its own.
    fn table_of(&self, wanted: &mut WantedRoutes, slot: Slot, uplink: &HostUplink) -> Option<u32> {
        let spec = RouteSpec { source: uplink.source(), ..route_over(&[uplink])? };
        Some(self.set_default(wanted, self.tables.uplink(slot), spec))
    }

    fn plan_host(&self, wanted: &mut WantedRoutes, rules: &mut UplinkRules) {
        let (hosts, family, way) = (self.uplinks.hosts(), self.uplinks.family, self.uplinks.selector.host_way());
        if *way == HostWay::Mesh {
            rules.host_table = Some(self.tables.transit);
        }
        let (Some(first), Some(spec)) = (hosts.first(), route_over(&hosts)) else { return };
        if *way != HostWay::Kernel {
            let spec = RouteSpec { source: first.preferred_source, ..spec.clone() };
            rules.host_table = Some(self.set_default(wanted, self.tables.host(), spec));
        }
        // Over an uplink with no address, all the host's own traffic may have the mesh address as its source.
        if let Some(address) = self.view.mesh_address(family)
            && self.has_mesh_gateway
            && !first.addresses.is_empty()
        {
            rules.replies.push((host_prefix(address), self.tables.transit));
            rules.avoids_mesh = true;
            // A preferred source would be that of all errors, wherever their packets came in (icmp6_send).
            if family == IpFamily::V6 && first.preferred_source.is_some() {
                rules.icmp_table = Some(self.set_default(wanted, self.tables.icmp(), spec));
            }
        }
    }

    fn plan_checks(&self, wanted: &mut WantedRoutes, rules: &mut UplinkRules) {
        let (Uplinks { selector, targets, family, .. }, mut shareable) = (self.uplinks, Vec::new());
        let targets = Vec::from_iter(targets.iter().copied().map(host_prefix));
        for (slot, uplink) in self.uplinks.iter().filter(|&(slot, _)| selector.is_checked(slot)) {
            let (Some(table), Some(spec)) = (self.table_of(wanted, slot, uplink), route_over(&[uplink])) else {
                continue;
            };
            rules.marks.push((self.tables.check_mark(slot), table));
            for &target in &targets {
                wanted.insert(key(table, target), RouteSpec { source: uplink.source(), ..spec.clone() });
                // Not every IPv6 hop can be part of a multipath route.
                if selector.may_share(slot) && *family == IpFamily::V6 {
                    let metric = OVERRIDE_METRIC + slot as u32;
                    wanted.insert(RouteKey { metric, ..key(self.tables.checks, target) }, spec.clone());
                }
            }
            if !targets.is_empty() {
                rules.check_sources.extend(uplink.addresses.iter().map(|&address| (address, table)));
                shareable.extend(selector.may_share(slot).then_some(uplink));
            }
        }
        // The answers to the mesh address come in by all of them.
        let (Some(spec), Some(address)) = (route_over(&shareable), self.view.mesh_address(*family)) else { return };
        rules.check_sources.push((address, self.tables.checks));
        if *family == IpFamily::V4 {
            wanted.extend(targets.iter().map(|&target| (key(self.tables.checks, target), spec.clone())));
        }
    }

    /// Keeps each uplink's own addresses on it, wherever we have a say in which uplink is used.
    fn plan_replies(&self, wanted: &mut WantedRoutes, rules: &mut UplinkRules) {
        if !self.uplinks.has_choice() {
            return;
        }
        let selector = &self.uplinks.selector;
        let is_open =
            |&(slot, _): &(Slot, _)| ![UplinkState::NoCarrier, UplinkState::BeneathVpn].contains(&selector.state(slot));
        let open = Vec::from_iter(self.uplinks.iter().filter(is_open));
        for &(slot, uplink) in &open {
            let Some(table) = self.table_of(wanted, slot, uplink) else { continue };
            for address in &uplink.addresses {
                let has_it_too = |&(other, it): &(Slot, &HostUplink)| {
                    other != slot && selector.is_hosts(other) && it.addresses.contains(address)
                };
                if !open.iter().any(has_it_too) {
                    rules.replies.push((host_prefix(*address), table));
                }
            }
            if ![UplinkState::Dead, UplinkState::IntoMesh].contains(&selector.state(slot)) {
                rules.replies.extend(uplink.sources.iter().map(|&sources| (sources, table)));
            }
        }
    }

    /// `rules` are the operator's. `may_yield` is whether the mesh's default route comes before the shared lines.
    pub fn exits(&self, rules: &[ForeignRule], may_yield: bool) -> Exits {
        let Uplinks { family, selector, .. } = self.uplinks;
        let or_mesh = |exit: Exit| {
            if !exit.hops.is_empty() {
                return Some(exit);
            }
            let addresses = Vec::from_iter(self.view.mesh_address(*family));
            self.has_mesh_gateway.then_some(Exit { addresses, ..exit })
        };
        let mut host = exit_over(&self.uplinks.hosts());
        let mut slots = self.uplinks.iter().map(|(slot, _)| slot).filter(|&slot| selector.is_hosts(slot));
        host.lacks_masquerading = slots.any(|slot| selector.state(slot) == UplinkState::NotMasqueraded);
        // A VPN with two halves, or with a table of its own, takes the host's traffic from the mesh.
        if host.hops.is_empty() {
            for route in self.view.host.defaults.iter().filter(|route| family_of(route.key.prefix) == *family) {
                let is_used = rules.iter().any(|rule| (rule.family, rule.table) == (*family, route.key.table));
                if is_used && (route.key.table != MAIN_TABLE || route.key.prefix.length() > 0) {
                    host.hops.extend(route.spec.hops.iter().filter(|hop| !self.view.mesh_indexes.contains(&hop.index)));
                }
            }
        }
        let mut transit = exit_over(&self.uplinks.shared());
        // The line's addresses stay, since connections in tunnels go on leaving by it.
        if may_yield && self.has_mesh_gateway && !transit.hops.is_empty() {
            transit.hops.clear();
            return Exits { host: or_mesh(host), transit: Some(transit) };
        }
        Exits { host: or_mesh(host), transit: or_mesh(transit) }
    }

    /// Those that the kernel takes by itself, once the daemon has gone.
    pub fn exits_at_end(&self) -> Exits {
        let first = self.uplinks.iter().map(|(_, it)| it).take_while(|it| it.uplink.rank == 0);
        let is_moved = *self.uplinks.selector.host_way() != HostWay::Kernel;
        Exits { host: is_moved.then(|| exit_over(&Vec::from_iter(first))), transit: None }
    }
}

fn exit_over(uplinks: &[&HostUplink]) -> Exit {
    Exit {
        hops: uplinks.iter().map(|it| it.hop).collect(),
        addresses: uplinks.iter().flat_map(|it| &it.addresses).copied().collect(),
        lacks_masquerading: false,
    }
}

fn key(table: u32, prefix: Prefix) -> RouteKey {
    RouteKey { table, prefix, metric: OVERRIDE_METRIC }
}
