//! What a run measured.

use qspn_core::Time;
use serde::Serialize;

use super::{
    bridges::{self, Bridge, UnbridgedSplit},
    engine::{Engine, Totals},
    final_state::NodeOutcome,
    naming::LookupOutcome,
    oracle,
    reach::{self, PairSample, Reach},
    reliability::LinkReliability,
    roaming::current_topology,
    scenario::Scenario,
    steady::{Sample, SteadyState},
    weak_points::{self, EXAMPLES, WeakPoint},
};
use crate::{text::seconds, topology::Topology};

/// How many events that name a missing link get a note.
const MOST_NOTES: usize = 10;

/// The result of a run. It serialises to what `ntkd sim --json` prints, and displays as a table.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Outcome {
    /// How many nodes the topology has.
    pub nodes: usize,
    /// How many links it has.
    pub links: usize,
    /// The size of each level, top first.
    pub levels: String,
    /// The scenario's seed.
    pub seed: u64,
    /// What was dropped from the topology, or merged; and the first few events that named a link which did not exist.
    pub notes: Vec<String>,
    /// The length of the run, in virtual seconds.
    pub simulated_s: f64,
    /// One for each event, after one for the boot. An uplink that is there from time 0 is part of the boot.
    pub events: Vec<EventOutcome>,
    /// Frames sent.
    pub messages: u64,
    /// Bytes sent, with Ethernet, IPv6 and UDP headers.
    pub bytes: u64,
    /// How often a node got an address other than its last.
    pub addresses_changed: u64,
    /// How often a node gave a link up.
    pub link_failures: u64,
    /// Frames that a slow node's socket had no room for.
    pub socket_overflows: u64,
    /// The mean number of routes in a live node's main table, of one IP version.
    pub routes_per_node: f64,
    /// The most routes that any node has.
    pub most_routes: usize,
    /// The mean memory that a live node's maps take.
    pub map_bytes_per_node: f64,
    /// The most memory that any node's maps take.
    pub most_map_bytes: usize,
    /// How many identities other than main ones exist at the end.
    pub connectivity_identities: usize,
    /// How many bridges were built during the run.
    pub bridges_built: u64,
    /// Those that stand at the end.
    pub bridges: Vec<Bridge>,
    /// The splits that ended with a move, because of a limit on bridges.
    pub unbridged_splits: Vec<UnbridgedSplit>,
    /// Since when a changed address has counted as a broken invariant; none if it does not at the end.
    pub addresses_guarded_since_s: Option<f64>,
    /// The most records of names that any node holds.
    pub(super) most_name_records: usize,
    /// One for each `lookup` event.
    pub lookups: Vec<LookupOutcome>,
    /// Hops taken over fewest hops possible; 0 if no two nodes reach each other.
    pub stretch: f64,
    /// The most hops that a packet takes.
    pub longest_route: u32,
    /// How often a change of a route closed a loop, in a network of up to 500 nodes.
    pub loops: u64,
    /// How long the longest of those stood.
    pub longest_loop_s: f64,
    /// Broken invariants: the first few of each kind.
    pub problems: Vec<String>,
    /// With those that are not listed.
    pub(super) problem_count: usize,
    /// False if lossy links kept the network from settling, so that only addresses were judged.
    pub(super) judged: bool,
    /// Live nodes that have no address at the end.
    pub(super) without_address: usize,
    /// Only a network with lossy links has one.
    pub(super) steady: Option<SteadyState>,
    /// The lossy links that were down for over a tenth of the time, each as its two ends.
    pub(super) unreliable_links: Vec<[String; 2]>,
    /// The nodes that only those links join to the largest part.
    pub(super) unreliable_nodes: Vec<String>,
    /// Only if they were asked for.
    pub(super) weak_points: Option<Vec<WeakPoint>>,
    #[serde(skip)]
    pub(super) samples: Vec<Sample>,
    #[serde(skip)]
    pub(super) state: Vec<NodeOutcome>,
    #[serde(skip)]
    pub(super) cut: Vec<(usize, usize)>,
    /// The nodes that are cut off at the end, or unreliable.
    #[serde(skip)]
    pub(super) apart: Vec<usize>,
    /// The topology at the end, if nodes have roamed.
    #[serde(skip)]
    pub(super) roamed: Option<Topology>,
}

/// What followed one event, up to the next. Its durations are seconds from the event.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct EventOutcome {
    /// When the event came.
    pub at_s: f64,
    /// The event as an events file has it, without its time; or `boot`.
    pub event: String,
    /// Until the last change to any node's routes.
    pub converged_s: f64,
    /// Until all sampled pairs that some way still joins deliver, and go on doing so; none if they do not before the next event.
    pub delivering_s: Option<f64>,
    /// Frames sent until the routes had converged.
    pub messages: u64,
    /// The bytes of those frames, with headers.
    pub bytes: u64,
    /// How often a node got an address other than its last.
    pub addresses_changed: u64,
    /// How many parts the live nodes are in, with no working link from one to another.
    pub(super) parts: usize,
    /// How many live nodes are outside the largest part.
    pub(super) cut_off: usize,
    pub(super) cut_off_examples: Vec<String>,
    /// How many live nodes no working link leads from to a working uplink. `None` until there has been a gateway.
    pub(super) without_internet: Option<usize>,
}

/// Watches the engine during a run, and builds the [`Outcome`].
pub(super) struct OutcomeRecorder {
    seed: u64,
    events: Vec<EventOutcome>,
    samples: Vec<Sample>,
    notes: Vec<String>,
    /// When the current event came.
    event_at: Time,
    totals_at_event: Totals,
    /// The totals at the last sample that followed a change.
    latest: Totals,
    /// The connected pairs whose delivery is sampled. They are drawn anew after each event.
    pairs: Option<PairSample>,
    reach: Reach,
    /// Since when all pairs have delivered.
    delivering_since: Option<Time>,
    has_had_gateway: bool,
    /// Only for a planner's run on lossy links.
    reliability: Option<LinkReliability>,
}

impl OutcomeRecorder {
    pub fn new(scenario: &Scenario) -> Self {
        let events = vec![EventOutcome { event: "boot".into(), ..Default::default() }];
        Self {
            seed: scenario.seed,
            events,
            samples: Vec::new(),
            notes: Vec::new(),
            event_at: Time::ZERO,
            totals_at_event: Totals::default(),
            latest: Totals::default(),
            pairs: None,
            reach: Reach::default(),
            delivering_since: None,
            has_had_gateway: false,
            reliability: (!scenario.has_to_settle()).then(LinkReliability::default),
        }
    }

    pub fn sample(&mut self, engine: &Engine) {
        if let Some(reliability) = &mut self.reliability {
            reliability.sample(engine);
        }
        let changed = engine.totals.version != self.latest.version;
        if changed {
            self.latest = engine.totals;
            self.reach = self.pairs.get_or_insert_with(|| PairSample::draw(engine, self.seed)).measure(engine);
            let since = self.delivering_since.unwrap_or(engine.last_route_change);
            self.delivering_since = self.reach.is_complete.then_some(since);
        }
        let at_s = seconds(engine.now);
        if changed || self.samples.last().is_none_or(|last| at_s - last.at_s >= 1.0) {
            let Totals { bytes, route_changes, .. } = engine.totals;
            self.samples.push(Sample { at_s, bytes, route_changes, reach: self.reach });
        }
    }

    /// `line` is the event as an events file has it.
    pub fn note_missing_link(&mut self, line: &str) {
        if self.notes.len() < MOST_NOTES {
            self.notes.push(format!("{line:?} did nothing: those nodes had no link at that time"));
        }
    }

    pub fn forget(&mut self) {
        self.samples.clear();
        self.events.drain(..self.events.len().saturating_sub(1));
    }

    /// Fills in the figures of the current event.
    pub fn close_event(&mut self, engine: &Engine) {
        let (since, before) = (self.event_at, self.totals_at_event);
        if let Some(event) = self.events.last_mut() {
            event.converged_s = (engine.last_route_change - since).as_secs_f64();
            event.delivering_s = self.delivering_since.map(|at| (at - since).as_secs_f64());
            event.messages = self.latest.frames.saturating_sub(before.frames);
            event.bytes = self.latest.bytes.saturating_sub(before.bytes);
            event.addresses_changed = engine.totals.renumbered - before.renumbered;
            let parts = reach::parts(engine);
            let cut_off = || parts.iter().skip(1).flatten();
            (event.parts, event.cut_off) = (parts.len(), cut_off().count());
            let name = |&node: &usize| engine.scenario.topology.names[node].clone();
            event.cut_off_examples = cut_off().take(EXAMPLES).map(name).collect();
            let has_uplink = |&node: &usize| engine.nodes[node].sharing.has_uplink();
            self.has_had_gateway |= parts.iter().flatten().any(has_uplink);
            let offline = parts.iter().filter(|part| !part.iter().any(has_uplink));
            event.without_internet = self.has_had_gateway.then(|| offline.map(Vec::len).sum());
        }
    }

    /// Closes the current event, and starts measuring the next.
    pub fn next_event(&mut self, engine: &Engine, what: &str) {
        self.close_event(engine);
        self.event_at = engine.now;
        self.totals_at_event = engine.totals;
        self.pairs = None;
        self.events.push(EventOutcome { at_s: seconds(engine.now), event: what.into(), ..Default::default() });
    }

    pub fn finish(
        self,
        scenario: &Scenario,
        mut engine: Engine,
        quiet: bool,
        service_problems: Vec<String>,
    ) -> Outcome {
        // Most invariants hold only at rest. Clean links have to get there, and lossy ones may never.
        let judged = quiet || scenario.has_to_settle();
        let verdict = oracle::judge(&engine, service_problems, judged);
        let records = (0..engine.nodes.len()).map(|node| engine.names_report(node).records.len());
        let most_name_records = records.max().unwrap_or(0);
        let bridges = bridges::standing(engine.now, &engine.nodes, &scenario.topology.names);
        let unreliable = self.reliability.map(|it| it.unreliable()).unwrap_or_default();
        let parts = reach::parts(&engine);
        let dependent = parts.first().map_or(Vec::new(), |largest| reach::depending_on(&engine, largest, &unreliable));
        let apart = parts.into_iter().skip(1).flatten().chain(dependent.iter().copied()).collect();
        let name = |node: usize| scenario.topology.names[node].clone();
        let not_quiet = (judged && !quiet).then(|| "the network did not fall quiet".to_owned());
        // The maps are dropped on the way, which makes room for a copy of the routes.
        let maps =
            engine.nodes.iter_mut().filter_map(|host| Some(std::mem::take(&mut host.daemon.as_mut()?.identities)));
        let memory: Vec<usize> = maps.map(|maps| maps.values().map(|it| it.map.machine.memory()).sum()).collect();
        let state: Vec<_> = (0..engine.nodes.len()).map(|node| NodeOutcome::of(&engine, node)).collect();
        let routes: Vec<_> = state.iter().filter(|node| node.alive).map(|node| node.routes.len()).collect();
        let mean = |values: &[usize]| values.iter().sum::<usize>() as f64 / values.len().max(1) as f64;
        let wires =
            engine.nodes.iter().enumerate().flat_map(|(node, host)| host.wires.iter().map(move |it| (node, it)));
        Outcome {
            nodes: state.len(),
            links: scenario.topology.links.len(),
            levels: scenario.settings.plan.levels().to_string(),
            seed: scenario.seed,
            notes: scenario.topology.notes.iter().cloned().chain(self.notes).collect(),
            simulated_s: seconds(engine.now),
            events: self.events,
            messages: engine.totals.frames,
            bytes: engine.totals.bytes,
            addresses_changed: engine.totals.renumbered,
            socket_overflows: engine.totals.socket_overflows,
            link_failures: engine.totals.link_failures,
            routes_per_node: mean(&routes),
            most_routes: routes.iter().copied().max().unwrap_or(0),
            map_bytes_per_node: mean(&memory),
            most_map_bytes: memory.iter().copied().max().unwrap_or(0),
            connectivity_identities: state.iter().map(|it| it.identities - usize::from(it.address.is_some())).sum(),
            bridges_built: engine.bridges.built,
            bridges,
            unbridged_splits: engine.bridges.unbridged.clone(),
            addresses_guarded_since_s: engine.guard.since.map(seconds),
            roamed: current_topology(&scenario.topology, &engine.nodes),
            most_name_records,
            lookups: engine.lookup_outcomes(),
            stretch: verdict.stretch,
            longest_route: verdict.longest_route,
            loops: engine.loops.count,
            longest_loop_s: engine.loops.longest.as_secs_f64(),
            problem_count: engine.faults.len() + not_quiet.iter().len() + verdict.count,
            judged,
            without_address: state.iter().filter(|node| node.alive && node.address.is_none()).count(),
            steady: if scenario.is_lossy() { SteadyState::of(&self.samples, routes.len()) } else { None },
            unreliable_links: unreliable.iter().map(|&(a, b)| [name(a), name(b)]).collect(),
            unreliable_nodes: dependent.into_iter().map(name).collect(),
            apart,
            weak_points: scenario.ranks_weak_points.then(|| weak_points::rank(scenario, &unreliable)),
            problems: engine.faults.iter().take(3).cloned().chain(not_quiet).chain(verdict.problems).collect(),
            samples: self.samples,
            cut: wires
                .filter(|(node, wire)| wire.cut && !wire.absent && *node < wire.to)
                .map(|(node, wire)| (node, wire.to))
                .collect(),
            state,
        }
    }
}

impl Outcome {
    /// Whether there were events after the start, and no address was allowed to change from the first of them on.
    /// Wiring between our own crates, and no promise.
    #[doc(hidden)]
    pub fn guarded_every_event(&self) -> bool {
        let first = self.events.iter().find(|event| event.at_s > 0.0);
        first.zip(self.addresses_guarded_since_s).is_some_and(|(first, since)| since <= first.at_s)
    }
}
