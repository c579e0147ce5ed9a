//! Works out the rules and the static routes, sends them, and tells the prefix router what has come of that.

use std::{mem, time::Instant};

use qspn_prefix::PrefixInput;

use super::{
    announce, icmp_errors,
    rule_plan::{EntryPriority, RoutingMode, RulePlan},
    state::{Lingering, PrefixState, ReviewInputs},
    transit::{TransitPlan, shared_key},
    uplink_plan::UplinkPlan,
};
use crate::{
    host::view::HostView,
    kernel::state::Kernel,
    netlink::message::IpFamily,
    prefix_kinds::{default_route, family_of},
    routes::static_routes::WantedRoutes,
    sharing::Announcement,
    tables::TableId,
    uplinks::default_routes::route_over,
};

impl Kernel {
    pub(super) fn apply_plans(&mut self, inputs: &ReviewInputs, now: Instant) {
        let Self { prefixes, netlink, interfaces, sharing, addresses, tuning, routes, .. } = self;
        let PrefixState { host, networks, mesh_indexes, families, rules, static_routes, labels, .. } = prefixes;
        let (tables, neighbours) = (prefixes.tables, &inputs.neighbours);
        let view = HostView { host, settings: sharing, interfaces, networks, mesh_indexes, neighbours, addresses };
        let is_usable =
            |&family: &IpFamily| rules.has_policy_routing(family) && (family == IpFamily::V4 || interfaces.has_ipv6());
        let mut usable = Vec::from_iter(families.iter().map(|state| state.family).filter(is_usable));
        let own = announce::own_prefixes(view, &usable);
        let transit = TransitPlan::new(view, &own);
        let mesh_interfaces = Vec::from_iter(prefixes.mesh_interfaces.keys().cloned());
        let has_own_default = |family| host.defaults.iter().any(|route| family_of(route.key.prefix) == family);

        let (mut wanted_routes, mut wanted_rules, mut wanted_labels) = (WantedRoutes::new(), Vec::new(), Vec::new());
        for (state, &decided) in families.iter_mut().zip(&inputs.families) {
            // An earlier daemon's default route goes on forwarding until the sweep.
            let (family, has_mesh_gateway) =
                (state.family, decided.has_default || (state.inherits_mesh_way && !inputs.is_swept));
            state.uplinks.update(view, has_mesh_gateway, now);
            let shared = route_over(&state.uplinks.shared());
            state.guard.update(has_mesh_gateway || shared.is_some(), now);
            if !usable.contains(&family) {
                continue;
            }
            // Rules that are refused are tried again, so that the family is known to work before it is taken again.
            let keeps_mode = !inputs.is_swept || rules.refused.contains(&family);
            state.mode = if state.guard != Lingering::Over {
                RoutingMode::Guarded
            } else if decided.has_prefixes || own.keys().any(|&prefix| family_of(prefix) == family) {
                RoutingMode::Prefixes
            } else if keeps_mode {
                state.mode.min(RoutingMode::Prefixes)
            } else {
                RoutingMode::Off
            };
            if state.mode != RoutingMode::Off {
                transit.announced_routes(view, family, tables, &mut wanted_routes);
            }
            if state.mode == RoutingMode::Guarded {
                transit.transit_routes(view, family, tables, shared.as_ref(), &mut wanted_routes);
            }
            let mut errors = Vec::new();
            if state.mode != RoutingMode::Off && has_own_default(family) {
                errors = icmp_errors::errors(view, family, &state.uplinks.hosts());
            }
            if family == IpFamily::V6 && !errors.is_empty() {
                wanted_labels = icmp_errors::labels(view);
            } else if family == IpFamily::V4 {
                let source = if errors.is_empty() { None } else { decided.mesh_address };
                tuning.tune_icmp_errors(source.is_some(), interfaces);
                if mem::replace(&mut prefixes.error_source, source) != source
                    && let Some(Err(error)) = source.map(|address| addresses.put_first(netlink, address))
                {
                    netlink.note_failure(&"read the host's addresses", &error);
                    prefixes.error_source = None;
                }
            }
            // Without the guard, the host's own rules still lead to the tables that are not announced.
            let is_looked_up = |&table: &u32| {
                state.mode == RoutingMode::Guarded || sharing.announce.contains(&Announcement::Table(table))
            };
            let plan = RulePlan {
                family,
                mode: state.mode,
                tables,
                entry_priority: EntryPriority::among(&rules.foreign, family).priority,
                mesh_interfaces: &mesh_interfaces,
                host_tables: transit.tables.iter().copied().filter(is_looked_up).collect(),
                errors,
                transit: &transit,
                uplinks: UplinkPlan { uplinks: &state.uplinks, view, tables, has_mesh_gateway }
                    .build(&mut wanted_routes),
            };
            wanted_rules.extend(plan.rules());
        }
        static_routes.add(netlink, &wanted_routes);
        rules.sync(netlink, &wanted_rules);
        static_routes.prune(netlink, &wanted_routes);
        labels.sync(netlink, &wanted_labels);
        for (state, decided) in families.iter_mut().zip(&inputs.families) {
            // Where we have no say in the way out, connections are not ours to touch.
            if state.mode == RoutingMode::Guarded || state.uplinks.has_choice() {
                let plan = UplinkPlan { uplinks: &state.uplinks, view, tables, has_mesh_gateway: decided.has_default };
                state
                    .flows
                    .follow(state.family, plan.exits(&rules.foreign), view, &|| routes.prefixes(TableId::Announced));
            }
        }

        for mut state in mem::take(&mut prefixes.closed) {
            let plan = UplinkPlan { uplinks: &state.uplinks, view, tables, has_mesh_gateway: false };
            state.flows.follow(state.family, plan.exits_at_end(), view, &Vec::new);
        }

        // Only now may the neighbours hear of it, and only of what the kernel has.
        usable.retain(|family| !rules.refused.contains(family));
        let mut policy = announce::policy(view, &usable);
        // A default route that we take brings the guard on. A neighbour that heard of it sooner could use our uplink.
        for state in families.iter().filter(|it| it.mode != RoutingMode::Guarded && has_own_default(it.family)) {
            policy.withheld.push(default_route(state.family));
        }
        let shared = families.iter().filter(|state| {
            let spec = route_over(&state.uplinks.shared());
            spec.is_some_and(|spec| static_routes.has(shared_key(tables, state.family), &spec))
        });
        let mut announced = Vec::from_iter(shared.map(|state| default_route(state.family)).chain(own.keys().copied()));
        announced.retain(|&prefix| usable.contains(&family_of(prefix)));
        if prefixes.policy.as_ref() != Some(&policy) {
            prefixes.outbox.push(PrefixInput::Policy(prefixes.policy.insert(policy).clone()));
        }
        if prefixes.announced != announced {
            prefixes.outbox.push(PrefixInput::Announce(announced.clone()));
        }
        (prefixes.announced, prefixes.own) = (announced, own);
        (prefixes.unrouted, prefixes.without_carrier) = (transit.unrouted, transit.without_carrier);
    }
}
