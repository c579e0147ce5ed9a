//! Works out the rules and the static routes, sends them, and tells the prefix router what has come of that.

use std::mem;

use qspn_core::Time;
use qspn_prefix::{
    modes::{Acceptance, FamilyFacts, HostFacts, RoutingMode},
    owners::Lan,
};

use super::{
    announce, icmp_errors,
    rule_plan::{EntryPriority, RulePlan},
    state::{FamilyState, OtherParts, OwnState, Prefixes, ReviewInputs},
    transit::{TransitPlan, shared_key},
    tunnel_plan,
    uplink_plan::UplinkPlan,
};
use crate::{
    host::view::HostView, netlink::message::IpFamily, prefix_kinds::family_of, routes::static_routes::WantedRoutes,
    sharing::Announcement, tables::TableId, uplinks::default_routes::route_over,
};

impl Prefixes {
    pub(super) fn apply_plans(&mut self, now: Time, inputs: &ReviewInputs, parts: OtherParts) {
        let OtherParts { netlink, tuning, interfaces, addresses, routes } = parts;
        let Self { host, settings, networks, mesh_indexes, families, modes, rules, static_routes, .. } = self;
        let (tables, neighbours) = (self.tables, &inputs.neighbours);
        let view = HostView { host, settings, interfaces, networks, mesh_indexes, neighbours, addresses };
        let is_supported =
            |&family: &IpFamily| rules.has_policy_routing(family) && (family == IpFamily::V4 || interfaces.has_ipv6());
        let supported = Vec::from_iter(families.iter().map(|state| state.family).filter(is_supported));
        let mut own = announce::own_prefixes(view, &supported);
        let is_announced = |lan: &&Lan| supported.contains(&IpFamily::V4) && view.is_running(lan.device);
        let drawn = Vec::from_iter(inputs.drawn.iter().filter(is_announced).copied());
        own.extend(drawn.iter().map(|lan| (lan.prefix, announce::FROM_POOL)));
        let facts = HostFacts {
            families: update_uplinks(now, families, inputs, view, &supported),
            own: own.keys().copied().collect(),
            policy: announce::policy(view, &own),
            is_swept: inputs.is_swept,
        };
        modes.plan(now, &facts);

        let may_yield = inputs.is_draining || settings.gateway_backup || settings.line_cost().0 > 0;
        let transit = TransitPlan::new(view, &own);
        let mesh_interfaces = Vec::from_iter(self.mesh_interfaces.iter().cloned());
        let (mut wanted_routes, mut wanted_rules, mut wanted_labels) = (WantedRoutes::new(), Vec::new(), Vec::new());
        for &FamilyState { family, ref uplinks, .. } in families.iter().filter(|it| supported.contains(&it.family)) {
            let FamilyFacts { has_mesh_gateway, has_own_default, .. } = facts.families[family.index()];
            let (mode, mut errors) = (modes.mode(family.into()), Vec::new());
            if mode != RoutingMode::Off {
                transit.announced_routes(view, family, tables, &mut wanted_routes);
            }
            if mode == RoutingMode::Guarded {
                let shared = route_over(&uplinks.shared()).map(|spec| (shared_key(tables, family, may_yield), spec));
                transit.transit_routes(view, family, tables, shared, &mut wanted_routes);
            }
            if mode != RoutingMode::Off && has_own_default {
                errors = icmp_errors::errors(view, family, &uplinks.hosts());
            }
            if family == IpFamily::V4 {
                self.error_sources.set_ipv4(!errors.is_empty(), view, netlink, tuning);
                uplinks.shared().iter().for_each(|it| tuning.tune_yielding_uplink(it.hop.index, may_yield, interfaces));
            } else if !errors.is_empty() {
                wanted_labels = icmp_errors::labels(view);
            }
            // Without the guard, the host's own rules still lead to the tables that are not announced.
            let is_looked_up =
                |&table: &u32| mode == RoutingMode::Guarded || settings.announce.contains(&Announcement::Table(table));
            let plan = RulePlan {
                family,
                mode,
                tables,
                entry_priority: EntryPriority::among(&rules.foreign, family).priority,
                mesh_interfaces: &mesh_interfaces,
                host_tables: transit.tables.keys().copied().filter(is_looked_up).collect(),
                errors,
                transit: &transit,
                uplinks: UplinkPlan { uplinks, view, tables, has_mesh_gateway }.build(&mut wanted_routes),
                tunnels: tunnel_plan::build(view, tables, uplinks, &inputs.tunnels, &mut wanted_routes),
            };
            wanted_rules.extend(plan.rules());
        }

        let (taken, mut cleaners) = (|| routes.prefixes(TableId::Announced), Vec::new());
        for (FamilyState { family, uplinks, flows, .. }, decided) in families.iter_mut().zip(&inputs.families) {
            // Where we have no say in the way out, connections are not ours to touch.
            if modes.mode((*family).into()) == RoutingMode::Guarded || uplinks.has_choice() {
                let plan = UplinkPlan { uplinks, view, tables, has_mesh_gateway: decided.has_default };
                flows.prepare(*family, plan.exits(&rules.foreign, may_yield), view, &taken);
                cleaners.push((*family, flows));
            }
        }
        static_routes.add(netlink, &wanted_routes);
        rules.sync(netlink, &wanted_rules);
        static_routes.prune(netlink, &wanted_routes);
        cleaners.iter_mut().for_each(|(_, flows)| flows.delete_listed());
        cleaners.into_iter().for_each(|(family, flows)| flows.finish(family, view, &taken));
        self.error_sources.set_labels(netlink, &wanted_labels);
        for mut state in mem::take(&mut self.closed) {
            let plan = UplinkPlan { uplinks: &state.uplinks, view, tables, has_mesh_gateway: false };
            state.flows.prepare(state.family, plan.exits_at_end(), view, &Vec::new);
            state.flows.delete_listed();
        }

        let mut lans = announce::lans(view, &own);
        lans.retain(|lan| !drawn.contains(lan));
        lans.extend(drawn);
        self.own =
            OwnState { prefixes: own, lans, unrouted: transit.unrouted, without_carrier: transit.without_carrier };
        let answers = self.kernel_answers(may_yield);
        self.modes.confirm(&facts, answers, &mut |input| self.outbox.push(input));
    }

    fn kernel_answers(&self, may_yield: bool) -> [Acceptance; 2] {
        let mut answers = [Acceptance::default(); 2];
        for &FamilyState { family, ref uplinks, .. } in &self.families {
            let is_installed = |spec| self.static_routes.has(shared_key(self.tables, family, may_yield), &spec);
            answers[family.index()] = Acceptance {
                rules: !self.rules.refused.contains(&family),
                shared_route: route_over(&uplinks.shared()).is_some_and(is_installed),
            };
        }
        answers
    }
}

/// Has each family choose among its uplinks, and gives the facts that its mode follows from.
fn update_uplinks(
    now: Time,
    families: &mut [FamilyState],
    inputs: &ReviewInputs,
    view: HostView,
    supported: &[IpFamily],
) -> [FamilyFacts; 2] {
    let mut facts = [FamilyFacts::default(); 2];
    for (state, decided) in families.iter_mut().zip(&inputs.families) {
        // An earlier daemon's default route goes on forwarding until the sweep.
        let has_mesh_gateway = decided.has_default || (state.inherits_mesh_way && !inputs.is_swept);
        state.uplinks.update(view, has_mesh_gateway, now);
        facts[state.family.index()] = FamilyFacts {
            is_supported: supported.contains(&state.family),
            has_prefixes: decided.has_prefixes,
            has_mesh_gateway,
            has_own_default: view.host.defaults.iter().any(|route| family_of(route.key.prefix) == state.family),
            shares_uplink: !state.uplinks.shared().is_empty(),
        };
    }
    facts
}
