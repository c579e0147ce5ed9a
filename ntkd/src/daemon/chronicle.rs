//! Puts what the machines report into words, for the log and for watchers, and counts it.

use std::sync::{Mutex, PoisonError};

use qspn_core::kernel::{KernelChange, NextHop};
use qspn_hier::Plan;
use qspn_identity::Notice;
use tracing::{Level, debug, event_enabled, info, warn};

use super::{
    ports::PortsActor,
    post::{Hub, tell},
};
use crate::{control::view::Counters, log::ROUTES};

/// The words are found by the ports' actor, which has the interfaces' names.
#[derive(Default)]
pub struct Chronicle(Mutex<Counters>);

impl Chronicle {
    fn count(&self, add: impl FnOnce(&mut Counters)) {
        add(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner));
    }

    pub fn add_to(&self, all: &mut Counters) {
        self.count(|&mut Counters { address_changes, neighbour_losses, route_changes, .. }| {
            *all = Counters { address_changes, neighbour_losses, route_changes, ..*all };
        });
    }

    pub(super) fn notice(&self, hub: &Hub, notice: Notice) {
        self.count(|counters| {
            counters.address_changes += u64::from(matches!(notice, Notice::Placed(..)));
            counters.neighbour_losses += u64::from(matches!(notice, Notice::LinkDown(..)));
        });
        let plan = hub.plan;
        tell(&hub.ports, move |ports, _| log_notice(ports, &plan, &notice));
    }

    pub(super) fn routes(&self, hub: &Hub, changes: &[KernelChange]) {
        let routes = changes.iter().filter(|change| matches!(change, KernelChange::Route { .. }));
        self.count(|counters| counters.route_changes += routes.clone().count() as u64);
        if event_enabled!(target: ROUTES, Level::DEBUG) {
            let routes: Vec<_> = routes.cloned().collect();
            tell(&hub.ports, move |ports, _| routes.iter().for_each(|change| log_route(ports, change)));
        }
    }
}

fn log_notice(ports: &PortsActor, plan: &Plan, notice: &Notice) {
    let place = notice.port().and_then(|port| ports.name(port)).map_or(String::new(), |name| format!("{name}: "));
    let mut text = format!("{place}{notice}");
    if let Notice::Placed(address, _) = notice {
        text += &format!(" ({})", Vec::from_iter(plan.hosts(*address, None).map(|ip| ip.to_string())).join(", "));
    }
    // A topic has to be a constant.
    match (notice, notice.port(), notice.is_warning()) {
        (Notice::LimitReached(..), ..) => warn!("{text}"),
        (_, Some(_), true) => warn!(target: "neighbour", "{text}"),
        (_, Some(_), false) => info!(target: "neighbour", "{text}"),
        (_, None, true) => warn!(target: "address", "{text}"),
        (_, None, false) => info!(target: "address", "{text}"),
    }
}

fn log_route(ports: &PortsActor, change: &KernelChange) {
    let KernelChange::Route { lane, prefix, route } = change else { return };
    let exit = |hop: &NextHop| format!("via {} on {}", hop.via, ports.name(hop.port).map_or("?", String::as_str));
    let fate = match route {
        None => "is removed".into(),
        Some(route) if route.next_hops.is_empty() => "is unreachable, but for the routes inside it".into(),
        Some(route) => format!("goes {}", Vec::from_iter(route.next_hops.iter().map(exit)).join(" and ")),
    };
    let lane = lane.map_or(String::new(), |lane| format!(" for identity {}", lane.0));
    debug!(target: ROUTES, "route {prefix}{lane} {fate}");
}
