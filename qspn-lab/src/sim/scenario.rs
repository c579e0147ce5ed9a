//! Everything that decides a run: the network, its settings, and what happens to it.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use qspn_core::wire::Keyring;
use qspn_hier::Plan;
use qspn_identity::Settings;
use qspn_names::NameSettings;

use super::{cpu::Cpu, host::HostModel, medium::Air};
use crate::{
    events::{Event, MAX_TIME},
    topology::Topology,
};

/// What users send over the links. A daemon watches a link the more closely the more it carries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Traffic {
    /// Nothing, so that a failure takes longest to notice.
    Idle,
    /// Nothing while a link works, but somebody tries to use it as soon as it has failed.
    #[default]
    Light,
    /// Each link carries a call: 50 packets a second each way, or a tenth of its bandwidth.
    Busy,
}

/// A network to simulate, and what happens to it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Scenario {
    /// The nodes and links.
    pub topology: Topology,
    /// In order of time.
    pub events: Vec<Event>,
    /// The protocol settings of every node.
    pub settings: Settings,
    /// The nodes that have a `bridge_time` of their own. With zero, a node treats splits as release 1 does.
    /// For our own tests and benchmarks, and no promise.
    #[doc(hidden)]
    pub bridge_times: BTreeMap<usize, Duration>,
    /// The nodes that know no beats, and judge their links by hellos as release 1 does.
    /// For our own tests and benchmarks, and no promise.
    #[doc(hidden)]
    pub unwatched: BTreeSet<usize>,
    /// The nodes that take no part in names, as release 1 does not. For our own tests and benchmarks, and no promise.
    #[doc(hidden)]
    pub nameless: BTreeSet<usize>,
    /// The nodes that know no reports, as releases 1 and 2 do not. For our own tests and benchmarks, and no promise.
    #[doc(hidden)]
    pub unreported: BTreeSet<usize>,
    /// The nodes that route to gateways as to other prefixes, as release 2 does. For our own tests and benchmarks, and no
    /// promise.
    #[doc(hidden)]
    pub without_offers: BTreeSet<usize>,
    /// No interface tells its speed, as behind a modem. For our own tests and benchmarks, and no promise.
    #[doc(hidden)]
    pub hides_speeds: bool,
    /// The oracle has a node walk the mesh at the end. That takes time, so only the campaign asks for it.
    pub(super) judges_reports: bool,
    /// How long a name outlives its owner's silence.
    pub name_time: Duration,
    /// What users send.
    pub traffic: Traffic,
    /// The keys of a closed mesh. Empty for an open one.
    pub keys: Keyring,
    /// The medium, and the default qualities of links.
    pub air: Air,
    /// Ethernet switches, each as the nodes on its ports. A node with two ports on a switch is listed twice. If the
    /// topology links two nodes on one switch, all their ports there hear each other, and they get no other link.
    /// For our own tests and benchmarks, and no promise.
    #[doc(hidden)]
    pub segments: Vec<Vec<usize>>,
    /// The nodes that take time to work. Wiring between our own crates, and no promise.
    #[doc(hidden)]
    pub cpus: BTreeMap<usize, Cpu>,
    /// The nodes whose hosts are simulated in detail. For our own tests and benchmarks, and no promise.
    #[doc(hidden)]
    pub hosts: BTreeMap<usize, HostModel>,
    /// Decides all that is random.
    pub seed: u64,
    /// The run lasts at least this long.
    pub(super) duration: Duration,
    /// Lossy links need not fall quiet: the run ends after `duration`, and reports how they fared.
    is_planning: bool,
    pub(super) ranks_weak_points: bool,
}

/// How long a lossy network goes on after its last event, if no duration is given.
const LOSSY_DURATION: Duration = Duration::from_secs(60);

impl Scenario {
    /// An open mesh with no events, on clean links of 1 ms unless the topology says otherwise.
    pub fn new(topology: Topology, plan: Plan, seed: u64) -> Self {
        let air = Air::for_topology(&topology);
        Self {
            topology,
            events: Vec::new(),
            settings: Settings::new(plan),
            bridge_times: BTreeMap::new(),
            unwatched: BTreeSet::new(),
            nameless: BTreeSet::new(),
            unreported: BTreeSet::new(),
            without_offers: BTreeSet::new(),
            hides_speeds: false,
            judges_reports: false,
            name_time: NameSettings::NAME_TIME,
            traffic: Traffic::default(),
            keys: Keyring::default(),
            air,
            segments: Vec::new(),
            cpus: BTreeMap::new(),
            hosts: BTreeMap::new(),
            seed,
            duration: Duration::ZERO,
            is_planning: false,
            ranks_weak_points: false,
        }
    }

    /// Makes it a planner's run, once its links and events are set. Wiring between our own crates, and no promise.
    #[doc(hidden)]
    pub fn plan(&mut self, duration: Option<Duration>, weak_points: bool) -> anyhow::Result<()> {
        let last = self.events.last().map_or(Duration::ZERO, |event| event.at);
        anyhow::ensure!(duration != Some(Duration::ZERO), "the run has to last some time, such as 1min");
        anyhow::ensure!(duration.is_none_or(|it| it > last), "the run has to last beyond its last event, at {last:?}");
        anyhow::ensure!(duration.is_none_or(|it| it <= 2 * MAX_TIME), "the run is longer than the limit of 14 days");
        self.duration = duration.unwrap_or(if self.is_lossy() { last + LOSSY_DURATION } else { Duration::ZERO });
        (self.is_planning, self.ranks_weak_points) = (true, weak_points);
        Ok(())
    }

    /// Roughly the most bytes that the run takes. Wiring between our own crates, and no promise.
    ///
    /// Nearly all of it is maps. The figures are fitted to stars, lines, grids and community networks on the default
    /// levels, where they are between 15% too low and 35% too high. With other levels they can be far off.
    #[doc(hidden)]
    pub fn memory_estimate(&self) -> f64 {
        let (nodes, links) = (self.topology.names.len() as f64, self.topology.links.len() as f64);
        let plan = self.settings.plan;
        let positions: f64 = (0..plan.depth())
            .map(|level| f64::from(plan.levels().bits_from(level) - plan.levels().bits_from(level + 1)).exp2())
            .sum();
        let in_view = (125.0 * nodes.log10() - 155.0).max(256.0).min(nodes).min(positions);
        16e6 + in_view * (900.0 * nodes + 120.0 * links)
    }

    /// Whether any link that works loses frames.
    pub(super) fn is_lossy(&self) -> bool {
        let mut losses = self.topology.links.iter().map(|link| link.loss.unwrap_or(self.air.loss));
        !self.air.pause.is_zero() || losses.any(|loss| loss > 0.0 && loss < 1.0)
    }

    /// Whether the run goes on until the network is quiet, and fails if it never is.
    pub(super) fn has_to_settle(&self) -> bool {
        !(self.is_planning && self.is_lossy())
    }

    pub(super) fn settings_of(&self, node: usize) -> Settings {
        let mut settings = self.settings;
        settings.bridge_time = self.bridge_times.get(&node).copied().unwrap_or(settings.bridge_time);
        settings
    }
}
