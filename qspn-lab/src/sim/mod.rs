//! The simulator: it drives the daemon's own machines on virtual time, through the real wire encoding.
//!
//! A [`Scenario`] describes a network and its faults. A [`Simulation`] plays it, and ends in an [`Outcome`] that holds
//! the measurements and the invariants that were broken. The same scenario always gives the same outcome.

mod bridges;
mod cabling;
mod connectivity;
mod cpu;
mod dump;
mod engine;
mod final_state;
mod host;
mod kernel;
mod loops;
mod medium;
mod naming;
mod node;
mod oracle;
mod outages;
mod outcome;
mod queue;
mod reach;
mod reliability;
mod report;
mod roaming;
mod scenario;
mod schedule;
mod sharing;
mod stability;
mod steady;
mod traffic;
mod verdict;
mod weak_points;

use std::{net::IpAddr, time::Duration};

use anyhow::{Result, ensure};
pub use bridges::{Bridge, MoveCause, UnbridgedSplit};
pub use cpu::Cpu;
use engine::Engine;
#[doc(hidden)]
pub use host::HostModel;
pub use medium::{Air, Medium};
pub use naming::LookupOutcome;
pub use outcome::{EventOutcome, Outcome};
use qspn_core::{Time, lanes::LaneAccess, link::LinkReport, map::MapReport, wire::SystemId};
use qspn_hier::Prefix;
use qspn_identity::{Notice, Seat, Stored, SystemReport};
use qspn_names::{Name, NamesReport, Query, Resolution};
use qspn_prefix::{PrefixReport, modes::RoutingMode, uplinks::UplinkState};
use qspn_report::{inquiry::Inquiry, service::Disclosure};
pub use scenario::{Scenario, Traffic};
pub use schedule::random_scenario;
#[doc(hidden)]
pub use sharing::Line;

use crate::events::{Action, Event};

/// How long the network may take to fall quiet after the last event.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(300);
/// How often delivery and traffic are sampled.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(100);

/// A running network. All its nodes start at time 0 with no state.
pub struct Simulation<'a> {
    scenario: &'a Scenario,
    engine: Engine<'a>,
    recorder: outcome::OutcomeRecorder,
}

impl<'a> Simulation<'a> {
    /// Starts every node. No time passes until [`Simulation::run`] or [`Simulation::advance`].
    pub fn new(scenario: &'a Scenario) -> Self {
        let engine = Engine::new(scenario);
        Self { scenario, recorder: outcome::OutcomeRecorder::new(scenario), engine }
    }

    /// Plays the scenario's events and waits for quiet. `progress` gets the current time and that of the last event.
    pub fn run(mut self, mut progress: impl FnMut(Duration, Duration)) -> Result<Outcome> {
        let depth = self.scenario.settings.plan.depth();
        for event in &self.scenario.events {
            if let Action::Migrate(_, level) = event.action {
                let line = event.line(&self.scenario.topology);
                ensure!(level + 1 < depth, "{line:?}: with {depth} levels, no g-node of level {level} can migrate");
            }
        }
        let last = self.scenario.events.last().map_or(Duration::ZERO, |event| event.at).max(self.scenario.duration);
        for event in &self.scenario.events {
            self.advance_to(event.at, |now| progress(now, last));
            match event.action {
                // A row of its own would take the boot's figures.
                Action::Uplink(_, true) if event.at.is_zero() => self.engine.act(event.action),
                action => self.act(action),
            }
        }
        self.advance_to(last, |now| progress(now, last));
        if self.scenario.has_to_settle() {
            self.settle_with(|now| progress(now, last));
        }
        Ok(self.finish())
    }

    fn advance_to(&mut self, time: Duration, mut progress: impl FnMut(Duration)) {
        while self.elapsed() < time {
            self.advance((time - self.elapsed()).min(SAMPLE_INTERVAL));
            progress(self.elapsed());
        }
    }

    /// Calls `listener` with each line that a node would log.
    pub fn on_notice(&mut self, listener: impl FnMut(Duration, usize, &Notice) + 'a) {
        self.engine.listener = Some(Box::new(listener));
    }

    /// The virtual time since the start.
    pub fn elapsed(&self) -> Duration {
        self.engine.now - Time::ZERO
    }

    /// All that has been sent so far, with Ethernet, IPv6 and UDP headers.
    pub fn bytes_sent(&self) -> u64 {
        self.engine.totals.bytes
    }

    /// The part of [`Simulation::bytes_sent`] that was no hello, beat or probe.
    pub fn news_sent(&self) -> u64 {
        self.engine.totals.non_periodic_bytes
    }

    /// Drops the samples and past events kept for the outcome, which would pass for a leak in a long run.
    pub fn forget_history(&mut self) {
        self.recorder.forget();
    }

    /// Lets `span` of virtual time pass. The scenario's own events are not played.
    pub fn advance(&mut self, span: Duration) {
        let end = self.engine.now + span;
        while self.engine.now < end {
            self.engine.run_until(end.min(self.engine.now + SAMPLE_INTERVAL));
            self.recorder.sample(&self.engine);
            self.engine.review_addresses();
        }
    }

    /// Applies a fault or a repair now, and starts a new row of [`Outcome::events`].
    pub fn act(&mut self, action: Action) {
        let line = Event { at: self.elapsed(), action }.line(&self.scenario.topology);
        self.recorder.next_event(&self.engine, line.split_once(' ').map_or("", |(_, what)| what));
        if let Action::Cut(a, b) | Action::Restore(a, b) = action
            && !self.engine.are_linked(a, b)
        {
            self.recorder.note_missing_link(&line);
        }
        self.engine.act(action);
    }

    /// Gives a node the stored address that it resumes at its next start.
    pub fn store(&mut self, node: usize, seat: Seat) {
        self.engine.nodes[node].stored = Some(Stored::new(SystemId(node as u64), Some(seat)));
        self.engine.guard.state_replaced(node);
    }

    /// Wipes a node's stored address and keeps its key, as on a router that has replaced it.
    /// For our own tests and benchmarks, and no promise.
    #[doc(hidden)]
    pub fn forget_address(&mut self, node: usize) {
        self.engine.nodes[node].stored = None;
        self.engine.guard.state_replaced(node);
    }

    /// Gives the link between two nodes, if there is one, a new one-way delay. The daemons have to measure it.
    pub(crate) fn set_delay(&mut self, a: usize, b: usize, delay: Duration) {
        self.recorder.next_event(&self.engine, "delay changed");
        for (from, to) in [(a, b), (b, a)] {
            let Some(node) = self.engine.nodes.get_mut(from) else { continue };
            for wire in node.wires.iter_mut().filter(|wire| wire.to == to) {
                wire.delay = delay;
            }
        }
    }

    /// From now on the link between two nodes loses this share of its unicast frames, whatever it does to multicast.
    /// For our own tests and benchmarks, and no promise.
    #[doc(hidden)]
    pub fn set_unicast_loss(&mut self, a: usize, b: usize, share: f64) {
        roaming::for_both_ways(&mut self.engine.nodes, a, b, |wire| wire.unicast_loss = Some(share));
    }

    /// From now on the link between two nodes silently drops larger packets. Its MTU stays 1,500.
    /// For our own tests and benchmarks, and no promise.
    #[doc(hidden)]
    pub fn set_largest_packet(&mut self, a: usize, b: usize, bytes: usize) {
        roaming::for_both_ways(&mut self.engine.nodes, a, b, |wire| wire.largest_packet = bytes);
    }

    /// How many loops there have been. For our own tests and benchmarks, and no promise.
    #[doc(hidden)]
    pub fn loops(&self) -> u64 {
        self.engine.loops.count
    }

    /// Has a link lose a share of its large packets. For our own tests and benchmarks, and no promise.
    #[doc(hidden)]
    pub fn set_large_loss(&mut self, a: usize, b: usize, share: f64) {
        roaming::for_both_ways(&mut self.engine.nodes, a, b, |wire| wire.large_loss = share);
    }

    /// From now on the link between two nodes drops what is sent to a lane in these ways.
    /// For our own tests and benchmarks, and no promise.
    #[doc(hidden)]
    pub fn block_lanes(&mut self, a: usize, b: usize, accesses: &'static [LaneAccess]) {
        roaming::for_both_ways(&mut self.engine.nodes, a, b, |wire| wire.blocked = accesses);
    }

    /// Whether a node sends into any lane through a tunnel. For our own tests and benchmarks, and no promise.
    #[doc(hidden)]
    pub fn is_tunnelling(&self, node: usize) -> bool {
        !self.engine.nodes[node].kernel.tunnels.lanes.is_empty()
    }

    /// Adds or changes one of a node's uplinks. Lower numbers come first. For our own tests and benchmarks, and no promise.
    #[doc(hidden)]
    pub fn set_line(&mut self, node: usize, number: usize, line: Line) {
        self.engine.set_line(node, number, line);
    }

    /// What a host that is simulated in detail has made of an uplink. For our own tests and benchmarks, and no promise.
    #[doc(hidden)]
    pub fn uplink_state(&self, node: usize, number: usize) -> Option<UplinkState> {
        self.engine.nodes[node].os.as_ref()?.uplink_state(number)
    }

    /// Whether such a host's kernel has the guard for both families. For our own tests and benchmarks, and no promise.
    #[doc(hidden)]
    pub fn is_guarded(&self, node: usize) -> bool {
        self.engine.nodes[node].kernel.rules.modes == [RoutingMode::Guarded; 2]
    }

    /// What a node has found out about its forwarding and about prefixes. For our own tests and benchmarks, and no promise.
    #[doc(hidden)]
    pub fn findings(&self, node: usize) -> (&qspn_forwarding::Findings, &[qspn_prefix::owners::Finding]) {
        let tests = &self.engine.nodes[node].sharing.tests;
        (&tests.forwarding, &tests.prefixes)
    }

    /// What a node knows of gateways. For our own tests and benchmarks, and no promise.
    #[doc(hidden)]
    pub fn gateways(&self, node: usize) -> &qspn_gateway::View {
        &self.engine.nodes[node].sharing.view
    }

    /// What `ntkd neighbours` would list on a node.
    pub fn links(&self, node: usize) -> Vec<LinkReport> {
        let daemon = self.engine.nodes.get(node).and_then(|host| host.daemon.as_ref());
        let links = daemon.iter().flat_map(|daemon| daemon.links.values());
        let mut reports = Vec::from_iter(links.map(|link| link.machine.report(self.engine.now)));
        reports.sort_by_key(|report| (report.endpoint, report.key));
        reports
    }

    /// How many ETPs each node has sent: each of about a frame, once for each interface, without repairs.
    pub fn etps_sent(&self) -> &[u64] {
        &self.engine.etps_sent
    }

    /// How many ETPs each node has heard over its arcs.
    pub fn etps_heard(&self) -> &[u64] {
        &self.engine.etps_heard
    }

    /// Runs until every failure has been noticed and only periodic timers are left, or for five minutes.
    pub fn settle(&mut self) {
        self.settle_with(|_| {});
    }

    fn settle_with(&mut self, mut progress: impl FnMut(Duration)) {
        let limit = self.engine.now + SETTLE_TIMEOUT;
        while !self.engine.is_quiet() && self.engine.now < limit {
            self.advance(5 * SAMPLE_INTERVAL);
            progress(self.elapsed());
        }
    }

    /// How often a node has got an address other than its last. For our own tests and benchmarks, and no promise.
    #[doc(hidden)]
    pub fn addresses_changed(&self) -> u64 {
        self.engine.totals.renumbered
    }

    /// The bridges that stand now.
    pub fn bridges(&self) -> Vec<Bridge> {
        bridges::standing(self.engine.now, &self.engine.nodes, &self.scenario.topology.names)
    }

    /// How many bridges have been built so far. For our own tests and benchmarks, and no promise.
    #[doc(hidden)]
    pub fn bridges_built(&self) -> u64 {
        self.engine.bridges.built
    }

    /// What `ntkd status` would know on a live node.
    pub fn system(&self, node: usize) -> Option<SystemReport> {
        Some(self.engine.nodes.get(node)?.daemon.as_ref()?.system.machine.report(self.engine.now))
    }

    /// The maps of a live node's identities.
    pub fn maps(&self, node: usize) -> Vec<MapReport> {
        let daemon = self.engine.nodes.get(node).and_then(|host| host.daemon.as_ref());
        daemon.iter().flat_map(|daemon| daemon.identities.values()).map(|it| it.map.machine.report()).collect()
    }

    /// The nodes that a packet from one node to another's address passes, if it arrives.
    pub fn trace(&self, from: usize, to: usize) -> Option<Vec<usize>> {
        oracle::trace(&self.engine, from, to, 0)
    }

    /// The owner that a node's packets for an announced prefix reach, if they do on every branch.
    /// Wiring between our own crates, and no promise.
    #[doc(hidden)]
    pub fn prefix_owner(&self, from: usize, prefix: Prefix) -> Option<usize> {
        match oracle::follow_prefix(&self.engine, prefix, from, &mut Default::default()) {
            oracle::PrefixFate::Arrives(owner) => Some(owner),
            _ => None,
        }
    }

    /// Whether any node's packets for an announced prefix would go round in a circle just now.
    /// For our own tests and benchmarks, and no promise.
    #[doc(hidden)]
    pub fn prefix_loops(&self, prefix: Prefix) -> bool {
        let mut known = Default::default();
        let mut fates =
            (0..self.engine.nodes.len()).map(|node| oracle::follow_prefix(&self.engine, prefix, node, &mut known));
        fates.any(|fate| matches!(fate, oracle::PrefixFate::Loops(_)))
    }

    /// What `ntkd prefixes` would list on a node.
    pub fn prefixes(&self, node: usize) -> Vec<PrefixReport> {
        let daemon = self.engine.nodes.get(node).and_then(|node| node.daemon.as_ref());
        daemon.map(|daemon| daemon.system.machine.prefixes()).unwrap_or_default()
    }

    /// What `ntkd names` would know on a node.
    pub fn names(&self, node: usize) -> NamesReport {
        self.engine.names_report(node)
    }

    /// From now on the node claims a name for these addresses on its LAN.
    /// For our own tests and benchmarks, and no promise.
    #[doc(hidden)]
    pub fn claim_for_hosts(&mut self, node: usize, name: Name, hosts: Vec<IpAddr>) {
        self.engine.set_claim(node, name, Some(hosts));
    }

    /// Runs until a node's lookup has ended, and gives the result and the time that it took. A dead node gives none.
    pub fn resolve(&mut self, node: usize, query: Query) -> Option<(Resolution, Duration)> {
        let number = self.engine.look_up(node, query, false);
        self.engine.await_lookups(&[number]);
        let lookup = &self.engine.names.lookups[number];
        lookup.end.clone().map(|(at, resolution)| (resolution, at - lookup.at))
    }

    /// Runs an inquiry to its end, as a command on the node would. For our own tests and benchmarks, and no promise.
    #[doc(hidden)]
    pub fn inquire<I: Inquiry>(&mut self, node: usize, mut inquiry: I) -> I {
        self.engine.inquire(node, &mut inquiry, Duration::from_secs(5));
        inquiry
    }

    /// Until its next start. For our own tests and benchmarks, and no promise.
    #[doc(hidden)]
    pub fn set_disclosure(&mut self, node: usize, disclosure: Disclosure) {
        self.engine.set_disclosure(node, disclosure);
    }

    /// Has the oracle judge the network as it is now. If it is quiet and names have been claimed, that takes lookups, and
    /// so some more virtual time.
    pub fn finish(mut self) -> Outcome {
        self.recorder.close_event(&self.engine);
        let mut service_problems = Vec::new();
        for _ in 0..3 {
            let has_names = !self.engine.names.claimed.is_empty();
            if !self.engine.is_quiet() || !(has_names || self.scenario.judges_reports) {
                break;
            }
            let changes = |it: &Self| (it.engine.totals.renumbered, it.engine.totals.link_failures);
            let before = changes(&self);
            service_problems = if has_names { oracle::judge_names(&mut self.engine) } else { Vec::new() };
            if self.scenario.judges_reports {
                service_problems.extend(oracle::judge_reports(&mut self.engine));
            }
            self.settle();
            // A bridge's time may have run out under the lookups, or a lossy link have failed.
            if service_problems.is_empty() || changes(&self) == before {
                break;
            }
        }
        let quiet = self.engine.is_quiet();
        self.recorder.finish(self.scenario, self.engine, quiet, service_problems)
    }
}
