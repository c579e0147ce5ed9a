//! The routes and rules for both ends of the tunnels to gateways.

use qspn_gateway::Exit;

use super::rule_plan::TunnelRules;
use crate::{
    gateways::{devices::next_hop, state::TunnelPlan},
    host::view::HostView,
    netlink::fib::{KernelHop, RouteKey, RouteSpec},
    prefix_kinds::default_route,
    routes::static_routes::{OVERRIDE_METRIC, WantedRoutes},
    tables::PrefixTables,
    uplinks::{choice::Uplinks, default_routes::route_over},
};

/// Adds one family's routes to `wanted`, and gives the rules that lead to them.
pub fn build(
    view: HostView,
    tables: PrefixTables,
    uplinks: &Uplinks,
    plan: &TunnelPlan,
    wanted: &mut WantedRoutes,
) -> TunnelRules {
    let (family, settings) = (uplinks.family, view.settings);
    let mut set = |table, spec: Option<RouteSpec>| {
        wanted.extend(
            spec.map(|spec| (RouteKey { table, prefix: default_route(family), metric: OVERRIDE_METRIC }, spec)),
        );
    };
    let through = |slot| {
        let hop = KernelHop { index: plan.out?, gateway: Some(next_hop(family, slot)) };
        let source = view.mesh_address(family).or(plan.old_sources[family.index()])?;
        Some(RouteSpec::new(vec![(hop, 1)], Some(source), None))
    };
    let ends_tunnels = settings.gateway && settings.firewall;
    set(tables.tunnelled(), route_over(&uplinks.shared()).filter(|_| ends_tunnels));
    let slots = plan.slots[family.index()].clone();
    slots.iter().for_each(|&slot| set(tables.tunnel(slot), through(slot)));
    let chosen = match plan.exits[family.index()] {
        Exit::Plain => None,
        Exit::Tunnel(slot) => through(slot).or((!settings.gateway_avoid.is_empty()).then_some(RouteSpec::UNREACHABLE)),
        Exit::Blocked => Some(RouteSpec::UNREACHABLE),
    };
    set(tables.chosen(), chosen);
    let chooses = settings.firewall || !settings.gateway_prefer.is_empty() || !settings.gateway_avoid.is_empty();
    TunnelRules { ends_tunnels, chooses, slots }
}
