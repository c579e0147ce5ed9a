//! The daemon's ETP on a graph of the experiments, as the simulator runs it.

use std::time::Duration;

use qspn_hier::Plan;

use crate::{
    sim::{Scenario, Simulation},
    topology::Topology,
};

/// The daemon measures a working link once a minute, and believes a new delay after a few more probes.
const MEASURING: Duration = Duration::from_secs(90);

/// A link's ends and its new delay.
pub(super) type Change = (usize, usize, Duration);

pub(super) struct Phase {
    /// For each node. It has one radio, so an ETP counts once however many neighbours hear it.
    pub etps: Vec<u64>,
    /// Until the last change to any node's routes.
    pub time_s: f64,
}

impl Phase {
    pub fn mean(&self) -> f64 {
        self.etps.iter().sum::<u64>() as f64 / self.etps.len().max(1) as f64
    }
}

pub(super) struct DaemonRun {
    pub boot: Phase,
    pub changed: Phase,
    pub routes_per_node: f64,
    pub problems: Vec<String>,
}

pub(super) fn run(topology: &Topology, plan: Plan, changes: &[Change], seed: u64) -> DaemonRun {
    let scenario = Scenario::new(topology.clone(), plan, seed);
    let mut simulation = Simulation::new(&scenario);
    simulation.settle();
    let boot = simulation.etps_sent().to_vec();
    if !changes.is_empty() {
        changes.iter().for_each(|&(a, b, delay)| simulation.set_delay(a, b, delay));
        simulation.advance(MEASURING);
        simulation.settle();
    }
    let changed = simulation.etps_sent().iter().zip(&boot).map(|(all, before)| all - before).collect();
    let outcome = simulation.finish();
    let mut times = outcome.events.iter().map(|event| event.converged_s);
    DaemonRun {
        boot: Phase { etps: boot, time_s: times.next().unwrap_or_default() },
        changed: Phase { etps: changed, time_s: times.next_back().unwrap_or_default() },
        routes_per_node: outcome.routes_per_node,
        problems: outcome.problems,
    }
}
