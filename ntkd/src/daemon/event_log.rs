//! Counts the machines' notices and route changes, and puts them into words for the log and for `ntkd watch`.

use std::cell::Cell;

use actix::Addr;
use qspn_core::kernel::{KernelChange, NextHop};
use qspn_hier::Plan;
use qspn_identity::Notice;
use qspn_prefix::PrefixRoute;
use tracing::{Level, debug, event_enabled, info, warn};

use super::{call::tell, ports::PortsActor, prefix_log::PrefixLog};
use crate::{log::ROUTES, view::Counters};

pub struct EventLog {
    plan: Plan,
    /// The lines are written in its turn, since it has the interfaces' names.
    ports: Addr<PortsActor>,
    address_changes: Cell<u64>,
    neighbour_losses: Cell<u64>,
    route_changes: Cell<u64>,
    prefix_log: PrefixLog,
    is_stopping: Cell<bool>,
}

impl EventLog {
    pub(super) fn new(plan: Plan, ports: Addr<PortsActor>) -> Self {
        Self {
            plan,
            ports,
            address_changes: 0.into(),
            neighbour_losses: 0.into(),
            route_changes: 0.into(),
            prefix_log: PrefixLog::default(),
            is_stopping: false.into(),
        }
    }

    /// Fills in the counters that are kept here.
    pub fn fill(&self, counters: &mut Counters) {
        counters.address_changes = self.address_changes.get();
        counters.neighbour_losses = self.neighbour_losses.get();
        counters.route_changes = self.route_changes.get();
    }

    /// The neighbours give their links up in answer to our goodbye. Logging that would seem to blame them.
    pub(super) fn note_stopping(&self) {
        self.is_stopping.set(true);
    }

    pub(super) fn record_notice(&self, notice: Notice) {
        match notice {
            Notice::LinkDown(..) | Notice::LinkReplaced(..) | Notice::Gateway(_) if self.is_stopping.get() => return,
            Notice::Placed(..) => self.address_changes.update(|count| count + 1),
            Notice::LinkDown(..) | Notice::LinkReplaced(..) => self.neighbour_losses.update(|count| count + 1),
            _ => {}
        }
        let plan = self.plan;
        tell(&self.ports, move |ports, _| log_notice(ports, &plan, &notice));
    }

    pub(super) fn record_routes(&self, changes: &[KernelChange]) {
        let routes = changes.iter().filter(|change| matches!(change, KernelChange::Route { .. }));
        self.route_changes.update(|count| count + routes.clone().count() as u64);
        if event_enabled!(target: ROUTES, Level::DEBUG) {
            let routes: Vec<_> = routes.cloned().collect();
            tell(&self.ports, move |ports, _| {
                for change in &routes {
                    log_route(ports, change);
                }
            });
        }
    }

    pub(super) fn record_prefix_routes(&self, routes: &[PrefixRoute]) {
        self.route_changes.update(|count| count + routes.len() as u64);
        if event_enabled!(target: ROUTES, Level::DEBUG) {
            let routes = self.prefix_log.select(routes);
            tell(&self.ports, move |ports, _| {
                for route in &routes {
                    log_prefix_route(ports, route);
                }
            });
        }
    }
}

fn log_notice(ports: &PortsActor, plan: &Plan, notice: &Notice) {
    let interface = notice.port().and_then(|port| ports.name(port)).map_or(String::new(), |name| format!("{name}: "));
    let mut text = format!("{interface}{notice}");
    if let Notice::Placed(address, _) = notice {
        text += &format!(" ({})", Vec::from_iter(plan.hosts(*address, None).map(|ip| ip.to_string())).join(", "));
    }
    // The macros need a constant target and level, so each pair has its own call.
    match (notice, notice.port(), notice.is_warning()) {
        (Notice::LimitReached(..), ..) => warn!("{text}"),
        (Notice::Gateway(_), ..) => info!(target: ROUTES, "{text}"),
        (_, Some(_), true) => warn!(target: "neighbour", "{text}"),
        (_, Some(_), false) => info!(target: "neighbour", "{text}"),
        (_, None, true) => warn!(target: "address", "{text}"),
        (_, None, false) => info!(target: "address", "{text}"),
    }
}

fn exits(ports: &PortsActor, next_hops: &[NextHop]) -> String {
    let exit = |shares: &[NextHop]| {
        let NextHop { port, via } = shares[0];
        let weight = if shares.len() > 1 { format!(" with weight {}", shares.len()) } else { String::new() };
        format!("via {via} on {}{weight}", ports.name(port).map_or("?", String::as_str))
    };
    Vec::from_iter(next_hops.chunk_by(PartialEq::eq).map(exit)).join(" and ")
}

fn log_prefix_route(ports: &PortsActor, route: &PrefixRoute) {
    let outcome = match route.next_hops.as_deref() {
        None => "is removed".into(),
        Some([]) => "is unreachable for the moment".into(),
        Some(next_hops) => format!("goes {}", exits(ports, next_hops)),
    };
    debug!(target: ROUTES, "announced route {} {outcome}", route.prefix);
}

fn log_route(ports: &PortsActor, change: &KernelChange) {
    let KernelChange::Route { lane, prefix, route } = change else { return };
    let outcome = match route {
        None => "is removed".into(),
        Some(route) if route.next_hops.is_empty() => "is unreachable, but for the routes inside it".into(),
        Some(route) => format!("goes {}", exits(ports, &route.next_hops)),
    };
    let lane = lane.map_or(String::new(), |lane| format!(" for identity {}", lane.0));
    debug!(target: ROUTES, "route {prefix}{lane} {outcome}");
}
