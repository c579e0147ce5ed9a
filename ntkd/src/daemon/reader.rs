//! Reads frames from the ports' sockets and decodes them. Each goes to its sender's link, or to the radar if the sender
//! has none yet.

use std::{
    cell::{Cell, RefCell},
    io::ErrorKind,
    os::fd::OwnedFd,
    rc::Rc,
    sync::Arc,
    time::Instant,
};

use qspn_core::{
    Endpoint, PortId, Transport,
    link::{self, LinkKey},
    radar::{MAX_SIZE_PROBE, RadarInput},
    wire::{Frame, Keyring, Malformed},
};
use qspn_hier::Plan;
use tokio::io::unix::AsyncFd;
use tracing::debug;

use super::{mailbox::Mailboxes, traffic::TrafficSampler};
use crate::view::Counters;

/// How many frames are read before the actors get their turn.
const TURN: usize = 32;

/// What the tasks that read the sockets share.
pub struct FrameReader {
    plan: Plan,
    keys: RefCell<Keyring>,
    mailboxes: Rc<Mailboxes>,
    traffic: Rc<TrafficSampler>,
    /// For one frame at a time, from whichever socket.
    buffer: RefCell<Box<[u8]>>,
    received: Cell<u64>,
    malformed: Cell<u64>,
    unauthenticated: Cell<u64>,
    /// For want of room in a link's queue.
    dropped: Cell<u64>,
}

fn increment(counter: &Cell<u64>) {
    counter.set(counter.get() + 1);
}

impl FrameReader {
    pub fn new(plan: Plan, keys: Keyring, mailboxes: Rc<Mailboxes>, traffic: Rc<TrafficSampler>) -> Self {
        let [received, malformed, unauthenticated, dropped] = Default::default();
        let buffer = RefCell::new(vec![0; MAX_SIZE_PROBE].into());
        Self { plan, keys: keys.into(), mailboxes, traffic, buffer, received, malformed, unauthenticated, dropped }
    }

    pub fn set_keys(&self, keys: Keyring) {
        self.keys.replace(keys);
    }

    /// Fills in the counters that are kept here.
    pub fn fill(&self, counters: &mut Counters) {
        counters.frames_received = self.received.get();
        counters.malformed = self.malformed.get();
        counters.unauthenticated = self.unauthenticated.get();
        counters.dropped = self.dropped.get();
    }

    /// Reads one port's socket until the task is aborted.
    pub async fn run(self: Rc<Self>, port: PortId, socket: AsyncFd<OwnedFd>, transport: Rc<dyn Transport>) {
        // Since when the socket has not been empty.
        let mut behind_since: Option<Instant> = None;
        while let Ok(mut ready) = socket.readable().await {
            // The lag is reported first, so that the links know why these frames are late.
            if let Some(lag) = behind_since.and_then(|since| RadarInput::waited(since.elapsed())) {
                self.mailboxes.radar.send(lag);
            }
            if self.read_turn(port, transport.as_ref()) {
                behind_since = None;
                ready.clear_ready();
                self.traffic.sample_if_nearly_due();
            } else {
                behind_since.get_or_insert_with(Instant::now);
                tokio::task::yield_now().await;
            }
        }
    }

    /// Reads up to [`TURN`] frames. Returns true if the socket is empty.
    fn read_turn(&self, port: PortId, transport: &dyn Transport) -> bool {
        let mut buffer = self.buffer.borrow_mut();
        for _ in 0..TURN {
            match transport.receive_large(&mut buffer) {
                Ok((length, from)) => {
                    self.traffic.note_received(port, length);
                    self.decode(port, from, &buffer[..length]);
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => return true,
                Err(error) if error.kind() == ErrorKind::InvalidData => {
                    increment(&self.malformed);
                    debug!("ignored a frame that the transport could not read: {error}");
                }
                // Reading an error clears it, as after the interface went down.
                Err(error) => debug!("cannot read a frame: {error}"),
            }
        }
        false
    }

    fn decode(&self, port: PortId, from: Endpoint, bytes: &[u8]) {
        match Frame::decode(bytes, &self.plan, &self.keys.borrow()) {
            Ok(frame) if frame.is_oversized() => {
                increment(&self.malformed);
                debug!("ignored an oversized frame from {from}");
            }
            Ok(frame) => self.deliver(port, from, frame),
            Err(Malformed::Locked(trouble)) => {
                increment(&self.unauthenticated);
                debug!("ignored a frame from {from}: {trouble}");
                self.mailboxes.radar.send(RadarInput::Locked(port, from, trouble));
            }
            Err(malformed) => {
                increment(&self.malformed);
                debug!("ignored a malformed frame from {from}: {malformed}");
            }
        }
    }

    fn deliver(&self, port: PortId, from: Endpoint, frame: Frame) {
        let Some(link) = self.mailboxes.links.get(&LinkKey { port, peer: frame.sender() }) else {
            increment(&self.received);
            return self.mailboxes.radar.send(RadarInput::Stranger(port, from, Arc::new(frame)));
        };
        if link.try_send(link::Input::Frame(from, Arc::new(frame))) {
            increment(&self.received);
        } else {
            increment(&self.dropped);
            debug!("ignored a frame from {from}: its link's queue is full");
        }
    }
}
