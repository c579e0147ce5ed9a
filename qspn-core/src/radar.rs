//! The sending side of all interfaces: hellos, the numbered streams, and the first word with a stranger.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::Arc,
    time::Duration,
};

use fastrand::Rng;
use qspn_hier::Plan;

use crate::{
    Endpoint, PortId, Time,
    link::{Link, LinkInput, LinkKey, PortCost},
    wire::{Body, Frame, Hello, Message, Probe, Repair, Sender},
};

/// Hellos follow each other after this long, plus up to a tenth, so that neighbours do not fall in step.
pub(crate) const HELLO_INTERVAL: Duration = Duration::from_secs(1);
/// A hello this soon after a burst shows the neighbours whether they lost its end.
const TAIL_HELLO: Duration = Duration::from_millis(100);
/// How long a stream frame can be asked for again.
pub(crate) const HISTORY: Duration = Duration::from_secs(10);
const MAX_HISTORY: usize = 4096;
/// The most links that a system keeps. Beyond it strangers are refused, and working links stay.
pub const MAX_LINKS: usize = 2048;

#[derive(Debug)]
pub enum RadarInput {
    /// An interface is usable, or its cost has changed.
    PortUp(PortId, PortCost),
    PortDown(PortId),
    /// A frame for which the driver knows no link.
    Stranger(PortId, Endpoint, Arc<Frame>),
    Send(PortId, Message),
    FromLink(LinkKey, LinkRequest),
    /// The daemon is about to stop.
    Leave,
}

/// What a link needs from its interface.
#[derive(Debug)]
pub struct LinkRequest(pub(crate) Request);

#[derive(Debug)]
pub(crate) enum Request {
    Probe { to: Endpoint, probe: Probe, padded: bool },
    Repair { to: Endpoint, repair: Repair },
    Resend { to: Endpoint, numbers: Vec<u32> },
    Forget,
}

#[derive(Debug)]
pub enum RadarOutput {
    Transmit {
        port: PortId,
        to: Option<Endpoint>,
        frame: Arc<[u8]>,
    },
    StartLink(Box<Link>),
    ToLink(LinkKey, LinkInput),
    StopLink(LinkKey),
    /// A stranger was turned away because of [`MAX_LINKS`].
    Refused,
}

struct Port {
    sender: Sender,
    cost: PortCost,
    /// The number of the latest stream frame, which is the last of `history`.
    latest: u32,
    history: VecDeque<(Time, Arc<[u8]>)>,
    /// Encoded messages that will share the next frame.
    batch: Vec<u8>,
    hellos: u8,
    early_hello: Option<Time>,
}

pub struct Radar {
    plan: Plan,
    digest: u32,
    rng: Rng,
    /// The part of every [`Sender`] that names this run.
    run: u64,
    ports: BTreeMap<PortId, Port>,
    links: BTreeSet<LinkKey>,
    next_hello: Time,
    /// No port has a batch or an early hello due before this.
    next_chore: Option<Time>,
}

impl Radar {
    pub fn new(plan: Plan, seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let (run, digest) = (rng.u64(1..1 << 48), plan.digest());
        let (ports, links) = Default::default();
        Self { plan, digest, rng, run, ports, links, next_hello: Time::ZERO, next_chore: None }
    }

    pub fn handle(&mut self, now: Time, input: RadarInput, out: &mut impl FnMut(RadarOutput)) {
        match input {
            RadarInput::PortUp(id, cost) => self.port_up(now, id, cost, out),
            RadarInput::PortDown(id) => self.port_down(id, out),
            RadarInput::Stranger(port, from, frame) => self.meet(now, port, from, frame, out),
            RadarInput::Send(id, message) => {
                if let Some(port) = self.ports.get_mut(&id) {
                    port.queue(now, id, &message.encode(), out);
                    self.next_chore = Some(now);
                }
            }
            RadarInput::FromLink(key, request) => self.serve(key, request.0, out),
            RadarInput::Leave => {
                for (id, port) in std::mem::take(&mut self.ports) {
                    // Twice, since nobody will be here to repeat it.
                    (0..2).for_each(|_| out(transmit(id, None, port.sender.goodbye(port.latest))));
                }
            }
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        (!self.ports.is_empty()).then(|| self.next_chore.map_or(self.next_hello, |chore| chore.min(self.next_hello)))
    }

    pub fn wake(&mut self, now: Time, out: &mut impl FnMut(RadarOutput)) {
        // All ports say hello together: one wake-up a second, however many there are.
        let regular = now >= self.next_hello;
        if regular {
            self.next_hello = now + HELLO_INTERVAL + HELLO_INTERVAL * self.rng.u32(0..100) / 1000;
        }
        for (&id, port) in &mut self.ports {
            port.flush(now, id, out);
            if regular || port.early_hello.is_some_and(|at| at <= now) {
                port.hello(now, id, self.digest, out);
            }
        }
        self.next_chore = self.ports.values().filter_map(|port| port.early_hello).min();
    }

    fn links_on(&self, port: PortId) -> Vec<LinkKey> {
        let range = LinkKey { port, peer: Sender(0) }..=LinkKey { port, peer: Sender(u64::MAX) };
        self.links.range(range).copied().collect()
    }

    fn port_up(&mut self, now: Time, id: PortId, cost: PortCost, out: &mut impl FnMut(RadarOutput)) {
        if let Some(port) = self.ports.get_mut(&id) {
            port.cost = cost;
            return self.links_on(id).into_iter().for_each(|key| out(RadarOutput::ToLink(key, LinkInput::Cost(cost))));
        }
        let sender = Sender(self.run << 16 | u64::from(id.0 as u16));
        let (history, batch) = Default::default();
        self.ports.insert(id, Port { sender, cost, latest: 0, history, batch, hellos: 0, early_hello: Some(now) });
        self.next_chore = Some(now);
    }

    fn port_down(&mut self, id: PortId, out: &mut impl FnMut(RadarOutput)) {
        self.ports.remove(&id);
        for key in self.links_on(id) {
            self.links.remove(&key);
            out(RadarOutput::ToLink(key, LinkInput::PortDown));
            out(RadarOutput::StopLink(key));
        }
    }

    fn meet(&mut self, now: Time, id: PortId, from: Endpoint, frame: Arc<Frame>, out: &mut impl FnMut(RadarOutput)) {
        // Two of our own interfaces may share a segment.
        let Some(port) = self.ports.get(&id).filter(|_| frame.sender.0 >> 16 != self.run) else { return };
        let key = LinkKey { port: id, peer: frame.sender };
        if !self.links.contains(&key) {
            match &frame.body {
                Body::Hello(_) => {}
                Body::Probe(probe) if probe.to == port.sender => {}
                _ => return,
            }
            if self.links.len() >= MAX_LINKS {
                return out(RadarOutput::Refused);
            }
            self.links.insert(key);
            out(RadarOutput::StartLink(Box::new(Link::new(now, self.plan, key, port.sender, from, port.cost))));
        }
        out(RadarOutput::ToLink(key, LinkInput::Frame(from, frame)));
    }

    fn serve(&mut self, key: LinkKey, request: Request, out: &mut impl FnMut(RadarOutput)) {
        let Some(port) = self.ports.get(&key.port) else { return };
        match request {
            Request::Probe { to, probe, padded } => {
                out(transmit(key.port, Some(to), port.sender.probe(port.latest, &probe, padded)));
            }
            Request::Repair { to, repair } => {
                out(transmit(key.port, Some(to), port.sender.repair(port.latest, &repair)))
            }
            Request::Resend { to, numbers } => {
                let stored = |number: u32| port.history.iter().nth_back(port.latest.wrapping_sub(number) as usize);
                for (_, frame) in numbers.into_iter().filter_map(stored) {
                    out(transmit(key.port, Some(to), frame.clone()));
                }
            }
            Request::Forget => {
                if self.links.remove(&key) {
                    out(RadarOutput::StopLink(key));
                }
            }
        }
    }
}

fn transmit(port: PortId, to: Option<Endpoint>, frame: impl Into<Arc<[u8]>>) -> RadarOutput {
    RadarOutput::Transmit { port, to, frame: frame.into() }
}

impl Port {
    fn queue(&mut self, now: Time, id: PortId, message: &[u8], out: &mut impl FnMut(RadarOutput)) {
        if self.batch.len() + message.len() > Frame::ROOM {
            self.flush(now, id, out);
        }
        if message.len() <= Frame::ROOM {
            return self.batch.extend_from_slice(message);
        }
        let pieces = message.chunks(Frame::ROOM);
        let last = pieces.len() - 1;
        for (index, piece) in pieces.enumerate() {
            self.emit(now, id, |sender, number| sender.piece(number, index == 0, index == last, piece), out);
        }
    }

    fn flush(&mut self, now: Time, id: PortId, out: &mut impl FnMut(RadarOutput)) {
        if !self.batch.is_empty() {
            let batch = std::mem::take(&mut self.batch);
            self.emit(now, id, |sender, number| sender.messages(number, &batch), out);
        }
    }

    fn emit(
        &mut self,
        now: Time,
        id: PortId,
        build: impl FnOnce(Sender, u32) -> Vec<u8>,
        out: &mut impl FnMut(RadarOutput),
    ) {
        self.latest = self.latest.wrapping_add(1);
        let frame: Arc<[u8]> = build(self.sender, self.latest).into();
        if self.history.len() == MAX_HISTORY {
            self.history.pop_front();
        }
        self.history.push_back((now, frame.clone()));
        self.early_hello = Some(now + TAIL_HELLO);
        out(transmit(id, None, frame));
    }

    fn hello(&mut self, now: Time, id: PortId, digest: u32, out: &mut impl FnMut(RadarOutput)) {
        self.early_hello = None;
        self.hellos = (self.hellos + 1) % 128;
        out(transmit(id, None, self.sender.hello(self.latest, &Hello { digest, count: self.hellos })));
        let expired = self.history.partition_point(|(sent, _)| now - *sent > HISTORY);
        self.history.drain(..expired);
        if self.history.is_empty() {
            self.history.shrink_to_fit();
        }
    }
}
