//! The simulator's driver: it does for virtual nodes what the actors do in the daemon.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use fastrand::Rng;
use qspn_core::{
    Endpoint, PortId, Time,
    link::{LinkInput, LinkKey},
    map::MapInput,
    radar::{PacketSize, Radar, RadarInput},
    wire::{Frame, Message},
};
use qspn_identity::{Effect, Notice, System, SystemInput};
use qspn_names::NameNotice;
use smallvec::SmallVec;

use super::{
    QUIET_PERIOD,
    bridges::BridgeHistory,
    cabling::{Cabling, cable, node_at},
    cpu::{CpuQueue, ReceivedFrame},
    kernel::SimKernel,
    medium::{HEADERS, MTU, OVERHEAD, Wire},
    naming::{NameHistory, SimNaming},
    node::{IdentityMachines, MachineId, SimDaemon, SimNode, Timed},
    oracle::AddressGuard,
    queue::EventQueue,
    roaming::{carry, for_both_ways},
    scenario::Scenario,
    traffic::{self, COUNT_INTERVAL},
};
use crate::events::Action;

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
    pub bridges: BridgeHistory,
    pub names: NameHistory,
    pub listener: Option<NoticeListener<'a>>,
    queue: EventQueue<(usize, QueuedEvent)>,
    rng: Rng,
    /// The current node's effects that are still to be carried out.
    effects: VecDeque<Effect>,
    /// The buffer that a machine writes its effects to.
    output: Vec<Effect>,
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
            bridges: BridgeHistory::default(),
            names: NameHistory::default(),
            listener: None,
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
        self.nodes[node].daemon.is_some()
    }

    /// The nodes that frames from a live node can reach.
    pub fn neighbours(&self, node: usize) -> impl Iterator<Item = usize> {
        self.nodes[node].wires.iter().filter(|wire| wire.carries() && self.is_alive(wire.to)).map(|wire| wire.to)
    }

    pub fn are_linked(&self, a: usize, b: usize) -> bool {
        self.nodes[a].wire_to(b).is_some_and(|index| !self.nodes[a].wires[index].absent)
    }

    pub fn is_quiet(&self) -> bool {
        self.now - self.last_activity >= QUIET_PERIOD && self.is_idle()
    }

    /// Whether no machine waits for anything, and each node uses exactly the links that work.
    fn is_idle(&self) -> bool {
        self.nodes.iter().enumerate().all(|(node, host)| {
            let Some(daemon) = &host.daemon else { return true };
            let links = daemon.links.values().map(|link| link.machine.report(self.now));
            let mut used: Vec<_> =
                links.filter(|it| it.trouble.is_none()).filter_map(|it| node_at(it.endpoint)).collect();
            let mut working = Vec::from_iter(self.neighbours(node));
            used.sort_unstable();
            working.sort_unstable();
            daemon.is_quiet() && working == used
        })
    }

    pub fn act(&mut self, action: Action) {
        self.last_activity = self.now;
        self.totals.version += 1;
        self.guard.acted(action, &self.nodes);
        self.act_on_names(action);
        match action {
            Action::Claim(..) | Action::Release(..) | Action::Lookup(..) => {}
            Action::Cut(a, b) => for_both_ways(&mut self.nodes, a, b, |wire| wire.cut = true),
            Action::Restore(a, b) => for_both_ways(&mut self.nodes, a, b, |wire| wire.cut = false),
            Action::Roam(node, near) if node != near => self.roam(node, near),
            Action::Roam(..) => {}
            Action::Kill(node) => {
                let host = &mut self.nodes[node];
                host.daemon = None;
                host.kernel = SimKernel::default();
                if let Some(cpu) = &mut host.cpu {
                    cpu.power_off();
                }
            }
            Action::Start(node) if !self.is_alive(node) => self.start(node),
            Action::Start(_) => {}
            Action::Forget(node) => {
                self.nodes[node].stored = None;
                self.nodes[node].last_address = None;
            }
            Action::Clone(from, to) => {
                self.nodes[to].stored = self.nodes[from].stored.clone();
                self.nodes[to].last_address = None;
            }
            Action::Migrate(node, level) => self.deliver(node, Effect::System(SystemInput::Migrate(level))),
            Action::Announce(node, _)
            | Action::Withdraw(node, _)
            | Action::Uplink(node, _)
            | Action::Filter(node, _) => {
                self.nodes[node].sharing.apply(action);
                self.configure_prefixes(node);
            }
        }
    }

    fn roam(&mut self, node: usize, near: usize) {
        self.nodes[node].carried_to = self.nodes[near].carried_to.or(Some(near));
        for (end, port) in carry(&mut self.nodes, &self.scenario.air, node, near) {
            self.port_up(end, port);
        }
    }

    fn port_up(&mut self, node: usize, port: PortId) {
        let cost = self.nodes[node].ports[port.0 as usize].cost;
        self.deliver(node, Effect::Radar(RadarInput::PortUp(port, cost)));
        if !self.scenario.unwatched.contains(&node) {
            self.deliver(node, Effect::Radar(RadarInput::Watch(port, Some(PacketSize::new(MTU, OVERHEAD)))));
        }
    }

    fn configure_prefixes(&mut self, node: usize) {
        for input in self.nodes[node].sharing.inputs() {
            self.deliver(node, Effect::System(SystemInput::Prefixes(input)));
        }
    }

    fn start(&mut self, node: usize) {
        let (settings, host) = (self.scenario.settings_of(node), &mut self.nodes[node]);
        let radar = Timed::new(Radar::new(settings.plan, self.scenario.keys.clone(), self.rng.u64(..)));
        let secret = std::array::from_fn(|_| self.rng.u8(..));
        let mut system = Timed::new(System::new(self.now, settings, host.stored.clone(), self.rng.u64(..), secret));
        let timer = system.rearm();
        host.daemon = Some(SimDaemon { radar, system, links: Default::default(), identities: BTreeMap::new() });
        self.set_timer(node, MachineId::System, timer);
        self.deliver(node, Effect::System(SystemInput::WeighPaths));
        self.configure_prefixes(node);
        self.start_names(node);
        for port in 0..self.nodes[node].ports.len() as u32 {
            self.port_up(node, PortId(port));
        }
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
                QueuedEvent::Count => {
                    for (port, counted) in traffic::count(&self.nodes, node, self.scenario.traffic, at) {
                        self.deliver(node, Effect::Radar(RadarInput::Traffic(port, counted)));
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
            self.deliver(node, Effect::Radar(input));
        }
    }

    fn receive(&mut self, node: usize, ReceivedFrame { port, from, frame, .. }: ReceivedFrame) {
        let key = LinkKey { port, peer: frame.sender() };
        let Some(daemon) = &mut self.nodes[node].daemon else { return };
        match daemon.links.get_mut(&key) {
            Some(link) => {
                let timer = link.handle(self.now, LinkInput::Frame(from, frame), &mut self.output);
                self.set_timer(node, MachineId::Link(key), timer);
                self.drain(node);
            }
            None => self.deliver(node, Effect::Radar(RadarInput::Stranger(port, from, frame))),
        }
    }

    pub fn deliver(&mut self, node: usize, effect: Effect) {
        self.output.push(effect);
        self.drain(node);
    }

    /// Carries out a node's effects, first in first out, until none is left.
    fn drain(&mut self, node: usize) {
        loop {
            self.effects.extend(self.output.drain(..));
            let Some(effect) = self.effects.pop_front() else { return };
            if let Some((machine, timer)) = self.carry_out(node, effect) {
                self.set_timer(node, machine, timer);
            }
        }
    }

    /// If the effect is an input for a machine, gives that machine and the timer event that it now needs.
    fn carry_out(&mut self, node: usize, effect: Effect) -> Option<(MachineId, Option<Time>)> {
        let (now, host, out) = (self.now, &mut self.nodes[node], &mut self.output);
        let daemon = host.daemon.as_mut()?;
        self.etps_sent[node] += u64::from(matches!(effect, Effect::Radar(RadarInput::Send(_, Message::Etp(_)))));
        match effect {
            Effect::Radar(input) => return Some((MachineId::Radar, daemon.radar.handle(now, input, out))),
            Effect::System(input) => return Some((MachineId::System, daemon.system.handle(now, input, out))),
            Effect::Link(key, input) => {
                return Some((MachineId::Link(key), daemon.links.get_mut(&key)?.handle(now, input, out)));
            }
            Effect::Identity(id, input) => {
                return Some((
                    MachineId::Identity(id),
                    daemon.identities.get_mut(&id)?.identity.handle(now, input, out),
                ));
            }
            Effect::Map(id, input) => {
                self.etps_heard[node] +=
                    u64::from(matches!(&input, MapInput::Message(_, it) if matches!(**it, Message::Etp(_))));
                return Some((MachineId::Map(id), daemon.identities.get_mut(&id)?.map.handle(now, input, out)));
            }
            Effect::StartLink(link) => drop(daemon.links.insert(link.key(), Timed::new(*link))),
            Effect::StopLink(key) => drop(daemon.links.remove(&key)),
            Effect::StartIdentity(identity, map) => {
                let (id, mut identity, mut map) = (identity.id(), Timed::new(*identity), Timed::new(*map));
                let (identity_timer, map_timer) = (identity.rearm(), map.rearm());
                daemon.identities.insert(id, IdentityMachines { identity, map });
                self.set_timer(node, MachineId::Identity(id), identity_timer);
                self.set_timer(node, MachineId::Map(id), map_timer);
            }
            Effect::StopIdentity(id) => drop(daemon.identities.remove(&id)),
            Effect::Transmit { port, to, frame } => self.transmit(node, port, to, &frame),
            Effect::Kernel(changes) => {
                self.totals.route_changes += changes.len() as u64;
                for change in changes {
                    host.kernel.apply(change, self.ipv6);
                }
                if let Some(address) = host.kernel.current()
                    && let Some(before) = host.last_address.replace(address).filter(|&before| before != address)
                {
                    self.totals.renumbered += 1;
                    self.guard.address_changed(now, &self.scenario.topology.names[node], before, address);
                }
                self.totals.version += 1;
                self.last_activity = now;
                self.last_route_change = now;
            }
            Effect::Store(stored) => host.stored = Some(stored),
            Effect::Notice(Notice::PrefixRoutes(routes)) => {
                for route in &routes {
                    host.kernel.apply_prefix_route(route);
                }
                self.last_activity = now;
                self.last_route_change = now;
            }
            Effect::Notice(Notice::Names(notice @ (NameNotice::Resolved(..) | NameNotice::Store(_)))) => {
                self.take_name_notice(node, notice);
            }
            Effect::Notice(notice) => {
                self.totals.link_failures += u64::from(matches!(notice, Notice::LinkDown(..)));
                self.guard.noticed(&notice);
                // A bridge may expire just as the run falls quiet. Then the move is still to come.
                if self.bridges.noticed(now, node, &notice) {
                    self.last_activity = now;
                }
                if let Some(listener) = &mut self.listener {
                    listener(now - Time::ZERO, node, &notice);
                }
            }
            Effect::Migrated(_) => {}
        }
        None
    }

    /// Sends a frame to one endpoint or, with no `to`, to all on the port.
    fn transmit(&mut self, node: usize, port: PortId, to: Option<Endpoint>, bytes: &[u8]) {
        self.totals.frames += 1;
        self.totals.bytes += (bytes.len() + HEADERS) as u64;
        let frame = match Frame::decode(bytes, &self.scenario.settings.plan, &self.scenario.keys) {
            Ok(frame) if !frame.is_oversized() && bytes.len() + OVERHEAD <= MTU => Arc::new(frame),
            _ => {
                self.faults.push(format!("node {} sent a frame that is too long or malformed", self.name(node)));
                return;
            }
        };
        if frame.is_news() {
            self.totals.non_periodic_bytes += (bytes.len() + HEADERS) as u64;
            self.last_activity = self.now;
        }
        let (air, host, length) = (&self.scenario.air, &mut self.nodes[node], bytes.len() as u32);
        if let Some(cpu) = &mut host.cpu {
            cpu.spend(self.now, length);
        }
        let mut copies = SmallVec::<[(Time, u32); 16]>::new();
        for &index in &host.ports[port.0 as usize].wires {
            let wire = &mut host.wires[index as usize];
            if to.is_none_or(|to| to == wire.far_endpoint) {
                copies.extend(
                    wire.arrivals(self.now, bytes.len(), to.is_some(), air, &mut self.rng)
                        .into_iter()
                        .map(|at| (at, index)),
                );
            }
        }
        for together in copies.chunk_by(|a, b| a.0 == b.0) {
            let wires = together.iter().map(|copy| copy.1).collect();
            self.push(together[0].0, node, QueuedEvent::Frame { frame: frame.clone(), bytes: length, port, wires });
        }
    }
}
