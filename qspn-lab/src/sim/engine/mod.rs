//! The simulator's driver: it does for virtual nodes what the actors do in the daemon.

mod actions;
mod effects;
mod hosts;
mod names;
mod probes;
mod reports;

use std::{collections::VecDeque, sync::Arc, time::Duration};

use fastrand::Rng;
use qspn_core::{
    PortId, Time,
    link::{self, LinkKey},
    probe::Probe,
    radar::RadarInput,
    wire::Frame,
};
use qspn_identity::{Notice, driver::Output};
use qspn_report::inquiry::Outcome;
use smallvec::SmallVec;

use super::{
    bridges::BridgeHistory,
    cabling::{Cabling, cable, node_at},
    connectivity,
    cpu::{CpuQueue, ReceivedFrame},
    loops::LoopWatch,
    medium::Wire,
    naming::{NameHistory, SimNaming},
    node::{MachineId, SimNode},
    queue::EventQueue,
    scenario::Scenario,
    stability::AddressGuard,
    traffic::{self, COUNT_INTERVAL},
};

/// The network counts as quiet after this long with nothing sent but hellos, beats and probes, and no route changed.
const QUIET_PERIOD: Duration = Duration::from_secs(3);
/// A node that does not forward learns of a change afar only by asking, and has acted on it within this time.
const SURVEY_PERIOD: Duration = Duration::from_secs(12);
/// More timers than this for one node in one instant mean that a machine never lets time pass.
const MAX_SPINS: u32 = 100_000;

/// An entry of the event queue, for one node.
enum QueuedEvent {
    Timer(MachineId),
    /// A timer that was due at this time, when the slow node was busy. It goes before the frames in the socket.
    LateTimer(MachineId, Time),
    /// A slow node takes the next frame from its socket.
    Read,
    /// A node reads its interfaces' counters.
    Count,
    /// Something may be due on a host that is simulated in detail.
    Host,
    /// What a node has to announce may have changed.
    Sharing,
    Probe(PortId, Box<Probe>),
    /// A frame reaches the far ends of these wires. It is decoded once for all of them.
    Frame {
        frame: Arc<Frame>,
        bytes: u32,
        port: PortId,
        wires: SmallVec<[u32; 4]>,
    },
}

/// Counts over all nodes since the start.
#[derive(Clone, Copy, Default)]
pub(super) struct Totals {
    pub frames: u64,
    pub bytes: u64,
    /// The bytes of frames other than hellos, beats and probes.
    pub non_periodic_bytes: u64,
    pub renumbered: u64,
    /// Changes to the kernels: nearly all are to routes.
    pub route_changes: u64,
    pub link_failures: u64,
    pub socket_overflows: u64,
    /// Grows whenever forwarding may have changed.
    pub version: u64,
}

type NoticeListener<'a> = Box<dyn FnMut(Duration, usize, &Notice) + 'a>;

/// Owns the nodes, the clock and the event queue.
///
/// It takes the next timer or frame from the queue, gives it to its machine, and carries out the effects, and the
/// effects of those, before time moves on. It makes no protocol decision.
pub(super) struct Engine<'a> {
    pub scenario: &'a Scenario,
    pub now: Time,
    pub nodes: Vec<SimNode>,
    pub totals: Totals,
    /// How many ETPs each node has put on an interface.
    pub etps_sent: Vec<u64>,
    /// How many ETPs each node's maps have been given.
    pub etps_heard: Vec<u64>,
    /// The last event, route change, notice about a bridge, or frame other than a hello, beat or probe.
    pub last_activity: Time,
    pub last_route_change: Time,
    /// Whether the kernels keep IPv6 routes. Otherwise they keep IPv4.
    pub ipv6: bool,
    /// Misbehaviour of machines that the engine itself saw.
    pub faults: Vec<String>,
    pub guard: AddressGuard,
    pub loops: LoopWatch,
    pub bridges: BridgeHistory,
    pub names: NameHistory,
    pub listener: Option<NoticeListener<'a>>,
    has_probes: bool,
    has_gateways: bool,
    last_action: Time,
    /// The answers that the inquiry under way has not taken yet.
    outcomes: Vec<(u64, Outcome)>,
    queue: EventQueue<(usize, QueuedEvent)>,
    rng: Rng,
    /// The current node's effects that are still to be carried out.
    effects: VecDeque<Output>,
    /// The buffer that a machine writes its effects to.
    output: Vec<Output>,
}

impl<'a> Engine<'a> {
    pub fn new(scenario: &'a Scenario) -> Self {
        let host = |(node, Cabling { ports, wires }): (usize, Cabling)| {
            let cpu = scenario.cpus.get(&node).copied().map(CpuQueue::new);
            let (kernel, sharing) = Default::default();
            SimNode {
                ports,
                sorted_wires: wires.len(),
                wires,
                carried_to: None,
                cpu,
                daemon: None,
                kernel,
                os: None,
                stored: None,
                sharing,
                naming: SimNaming::new(node),
                last_address: None,
            }
        };
        let mut engine = Self {
            scenario,
            now: Time::ZERO,
            nodes: cable(scenario).into_iter().enumerate().map(host).collect(),
            totals: Totals::default(),
            etps_heard: vec![0; scenario.topology.names.len()],
            etps_sent: vec![0; scenario.topology.names.len()],
            last_activity: Time::ZERO,
            last_route_change: Time::ZERO,
            ipv6: scenario.settings.plan.networks().any(|network| network.start().is_ipv6()),
            faults: Vec::new(),
            guard: AddressGuard::default(),
            loops: LoopWatch::default(),
            bridges: BridgeHistory::default(),
            names: NameHistory::default(),
            listener: None,
            has_probes: false,
            has_gateways: false,
            last_action: Time::ZERO,
            outcomes: Vec::new(),
            queue: EventQueue::new(),
            rng: Rng::with_seed(scenario.seed),
            effects: VecDeque::new(),
            output: Vec::new(),
        };
        for node in 0..engine.nodes.len() {
            engine.start(node);
            if !scenario.unwatched.contains(&node) {
                let phase = COUNT_INTERVAL.mul_f64(engine.rng.f64());
                engine.push(Time::ZERO + phase, node, QueuedEvent::Count);
            }
        }
        engine
    }

    pub fn is_alive(&self, node: usize) -> bool {
        self.nodes[node].is_alive()
    }

    /// The nodes that frames from a live node can reach.
    pub fn neighbours(&self, node: usize) -> impl Iterator<Item = usize> {
        connectivity::neighbours(&self.nodes, node)
    }

    /// The nodes to which a node's daemon has a link that is up, in order.
    pub fn used_neighbours(&self, node: usize) -> Vec<usize> {
        let links = self.nodes[node].daemon.iter().flat_map(|daemon| daemon.links.values());
        let up = links.map(|link| link.machine.report(self.now)).filter(|it| it.trouble.is_none());
        let mut used = Vec::from_iter(up.filter_map(|it| node_at(it.endpoint)));
        used.sort_unstable();
        used
    }

    pub fn are_linked(&self, a: usize, b: usize) -> bool {
        self.nodes[a].wire_to(b).is_some_and(|index| !self.nodes[a].wires[index].absent)
    }

    pub fn is_quiet(&self) -> bool {
        let may_survey = self.has_probes && self.now - self.last_action < SURVEY_PERIOD;
        self.now - self.last_activity >= QUIET_PERIOD && !may_survey && self.is_idle()
    }

    pub fn review_addresses(&mut self) {
        if self.guard.wants_review(self.totals.version) && self.is_quiet() {
            self.guard.review(self.now, self.totals.version, self.scenario, &self.nodes);
        }
    }

    /// Whether no machine waits for anything, and each node uses exactly the links that work.
    fn is_idle(&self) -> bool {
        self.nodes.iter().enumerate().all(|(node, host)| {
            let Some(daemon) = &host.daemon else { return true };
            let mut working = Vec::from_iter(self.neighbours(node));
            working.sort_unstable();
            let has_caught_up = host.os.as_ref().is_none_or(|os| os.is_quiet(&host.sharing));
            daemon.is_quiet() && has_caught_up && working == self.used_neighbours(node)
        })
    }

    fn push(&mut self, at: Time, node: usize, due: QueuedEvent) {
        self.queue.push(at.max(self.now), (node, due));
    }

    fn set_timer(&mut self, node: usize, machine: MachineId, at: Option<Time>) {
        if let Some(at) = at {
            self.push(at, node, QueuedEvent::Timer(machine));
        }
    }

    pub fn run_until(&mut self, end: Time) {
        let mut spins = 0;
        while let Some((at, (node, due))) = self.queue.pop(end) {
            if at != self.now {
                spins = 0;
            }
            self.now = at;
            match due {
                QueuedEvent::Timer(machine) => match self.nodes[node].cpu.as_ref().map(|cpu| cpu.free_at) {
                    Some(free_at) if free_at > at => self.push(free_at, node, QueuedEvent::LateTimer(machine, at)),
                    _ => self.fire_timer(node, machine, &mut spins),
                },
                QueuedEvent::LateTimer(machine, due) => {
                    self.report_wait(node, at - due);
                    self.fire_timer(node, machine, &mut spins);
                }
                QueuedEvent::Read => self.read(node),
                QueuedEvent::Host => self.run_host(node),
                QueuedEvent::Sharing => self.configure_prefixes(node),
                QueuedEvent::Probe(port, probe) => self.receive_probe(node, port, *probe),
                QueuedEvent::Count => {
                    for (port, counted) in traffic::count(&self.nodes, node, self.scenario.traffic, at) {
                        self.deliver(node, Output::Radar(RadarInput::Traffic(port, counted)));
                    }
                    self.push(at + COUNT_INTERVAL, node, QueuedEvent::Count);
                }
                QueuedEvent::Frame { frame, bytes, port, wires } => {
                    let from = self.nodes[node].ports[port.0 as usize].endpoint;
                    for wire in wires {
                        let Wire { to, far_port: port, .. } = self.nodes[node].wires[wire as usize];
                        self.arrive(to, ReceivedFrame { port, from, frame: frame.clone(), bytes });
                    }
                }
            }
        }
        self.now = end;
    }

    /// A node's name, quoted for a message.
    pub fn name(&self, node: usize) -> String {
        format!("{:?}", self.scenario.topology.names[node])
    }

    fn fire_timer(&mut self, node: usize, machine: MachineId, spins: &mut u32) {
        let Some(daemon) = &mut self.nodes[node].daemon else { return };
        let timer = daemon.fire_timer(self.now, machine, &mut self.output);
        *spins += u32::from(timer.is_some_and(|timer| timer <= self.now));
        if *spins > MAX_SPINS {
            self.faults.push(format!("a timer of {machine:?} on node {} never stops firing", self.name(node)));
            self.nodes[node].daemon = None;
            *spins = 0;
        }
        self.set_timer(node, machine, timer);
        self.drain(node);
    }

    /// A slow node queues the frame in its socket. Any other handles it at once.
    fn arrive(&mut self, node: usize, arrival: ReceivedFrame) {
        let host = &mut self.nodes[node];
        if host.daemon.is_none() {
            return;
        }
        match &mut host.cpu {
            None => self.receive(node, arrival),
            Some(cpu) => {
                self.totals.socket_overflows += u64::from(!cpu.enqueue(self.now, arrival));
                self.read_soon(node);
            }
        }
    }

    fn read_soon(&mut self, node: usize) {
        if let Some(cpu) = self.nodes[node].cpu.as_mut().filter(|it| !it.is_reading && !it.is_idle()) {
            cpu.is_reading = true;
            let at = cpu.free_at;
            self.push(at, node, QueuedEvent::Read);
        }
    }

    fn read(&mut self, node: usize) {
        let Some(cpu) = &mut self.nodes[node].cpu else { return };
        cpu.is_reading = false;
        let behind_since = cpu.behind_since;
        if cpu.free_at <= self.now
            && let Some(arrival) = cpu.dequeue(self.now)
        {
            self.report_wait(node, self.now - behind_since);
            self.receive(node, arrival);
        }
        self.read_soon(node);
    }

    /// Tells the radar how long work had to wait, from which it learns the node's lag.
    fn report_wait(&mut self, node: usize, wait: Duration) {
        if let Some(input) = RadarInput::waited(wait) {
            self.deliver(node, Output::Radar(input));
        }
    }

    fn receive(&mut self, node: usize, ReceivedFrame { port, from, frame, .. }: ReceivedFrame) {
        let key = LinkKey { port, peer: frame.sender() };
        let Some(daemon) = &mut self.nodes[node].daemon else { return };
        match daemon.links.get_mut(&key) {
            Some(link) => {
                let timer = link.handle(self.now, link::Input::Frame(from, frame), &mut self.output);
                self.set_timer(node, MachineId::Link(key), timer);
                self.drain(node);
            }
            None => self.deliver(node, Output::Radar(RadarInput::Stranger(port, from, frame))),
        }
    }
}
