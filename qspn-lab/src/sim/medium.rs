//! What happens to a frame between two nodes.

use std::time::Duration;

use fastrand::Rng;
use qspn_core::{Endpoint, PortId, Time, lanes::LaneAccess};
use smallvec::SmallVec;

use crate::topology::Topology;

/// The Ethernet, IPv6 and UDP headers that a frame travels behind.
pub(super) const HEADERS: usize = 14 + 40 + 8;
/// A reordered frame is held back by up to this long.
const MAX_REORDER_DELAY: Duration = Duration::from_millis(30);

/// Every interface's MTU, and what IPv6 and UDP take of it.
pub(super) const MTU: usize = 1500;
pub(super) const OVERHEAD: usize = 40 + 8;
/// A link pauses once in this time.
const PAUSE_PERIOD: Duration = Duration::from_secs(10);
/// A download starts once in this time and twice its queue's length, and keeps the queue full for a tenth of it.
const DOWNLOAD_PERIOD: Duration = Duration::from_secs(20);

/// How a node's links map to its interfaces.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Medium {
    /// One interface a node, heard by all its neighbours.
    Radio,
    /// One interface a link.
    Wired,
}

/// The qualities of links. The topology can override delay, loss and bandwidth link by link.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Air {
    /// Whether a node's links share an interface.
    pub medium: Medium,
    /// One way.
    pub delay: Duration,
    /// The share of frames lost, from 0 to 1.
    pub loss: f64,
    /// In bits a second. With none, a frame takes no time to send.
    pub bandwidth: Option<u64>,
    /// The share of frames that arrive twice.
    pub duplication: f64,
    /// The share of frames that arrive up to 30 ms late.
    pub reordering: f64,
    /// How often a unicast frame that was lost is sent again, as radios do. Multicast never is.
    pub retries: u8,
    /// Each link loses all frames for this long in every ten seconds, as a radio does that scans.
    pub pause: Duration,
    /// On every eighth link a download starts and stops, and fills a queue of this length.
    pub queue: Duration,
}

impl Air {
    /// Radio, unless links have bandwidths of their own: a daemon knows only its interfaces' speeds.
    pub(super) fn for_topology(topology: &Topology) -> Self {
        let medium = if topology.links.iter().any(|it| it.bandwidth.is_some()) { Medium::Wired } else { Medium::Radio };
        Self {
            medium,
            delay: Duration::from_millis(1),
            loss: 0.0,
            bandwidth: None,
            duplication: 0.0,
            reordering: 0.0,
            retries: 0,
            pause: Duration::ZERO,
            queue: Duration::ZERO,
        }
    }
}

/// One direction of a link.
pub(super) struct Wire {
    pub to: usize,
    pub far_port: PortId,
    pub far_endpoint: Endpoint,
    pub cut: bool,
    /// One end has been carried away. Unlike a cut, no repair undoes that.
    pub absent: bool,
    pub delay: Duration,
    pub loss: f64,
    pub bandwidth: Option<u64>,
    /// When the frames queued so far will have been sent.
    pub busy_until: Time,
    /// In place of `loss` for unicast frames.
    pub unicast_loss: Option<f64>,
    /// Larger packets are dropped.
    pub largest_packet: usize,
    /// The share of packets over 1,300 bytes that is lost besides.
    pub large_loss: f64,
    /// The ways into a lane whose frames it drops.
    pub blocked: &'static [LaneAccess],
    /// Keeps the links' pauses and downloads out of step.
    pub offset: Duration,
    /// The length of the queue that a download fills in this direction. Zero if there is none.
    pub queue: Duration,
    /// The other direction has one.
    pub brings_download: bool,
}

impl Wire {
    pub fn new(
        to: usize,
        far_port: PortId,
        far_endpoint: Endpoint,
        delay: Duration,
        loss: f64,
        bandwidth: Option<u64>,
    ) -> Self {
        Self {
            to,
            far_port,
            far_endpoint,
            cut: false,
            absent: false,
            delay,
            loss,
            bandwidth,
            busy_until: Time::ZERO,
            unicast_loss: None,
            largest_packet: MTU,
            large_loss: 0.0,
            blocked: &[],
            offset: Duration::ZERO,
            queue: Duration::ZERO,
            brings_download: false,
        }
    }

    pub fn carries(&self) -> bool {
        !self.cut && !self.absent && self.loss < 1.0
    }

    fn time_into(&self, period: Duration, now: Time) -> Duration {
        Duration::from_micros((now + self.offset).micros() % period.as_micros() as u64)
    }

    /// How long a frame waits behind a download. The queue grows by a second in each second, as in TCP's slow start.
    pub fn queueing(&self, now: Time) -> Duration {
        if self.queue.is_zero() {
            return Duration::ZERO;
        }
        let queue = self.queue.min(Duration::from_secs(3600));
        let elapsed = self.time_into(DOWNLOAD_PERIOD + 2 * queue, now);
        elapsed.min(queue).min((2 * queue + DOWNLOAD_PERIOD / 10).saturating_sub(elapsed))
    }

    /// Sends a frame, and gives the arrival time of each copy: none if it is lost, two if it is duplicated.
    pub fn arrivals(
        &mut self,
        now: Time,
        bytes: usize,
        is_unicast: bool,
        air: &Air,
        rng: &mut Rng,
    ) -> SmallVec<[Time; 2]> {
        let mut happens = |share: f64| share > 0.0 && rng.f64() < share;
        let sending = self.bandwidth.map_or(0, |rate| 8_000_000 * (bytes + HEADERS) as u64 / rate.max(1));
        self.busy_until = self.busy_until.max(now) + Duration::from_micros(sending);
        let retried = || self.unicast_loss.unwrap_or(self.loss.powi(1 + i32::from(air.retries)));
        let loss = if is_unicast { retried() } else { self.loss };
        let is_paused = !air.pause.is_zero() && self.time_into(PAUSE_PERIOD, now) < air.pause;
        let is_too_large =
            bytes + OVERHEAD > self.largest_packet || (bytes + OVERHEAD > 1300 && happens(self.large_loss));
        let is_lost = self.cut || self.absent || is_paused || is_too_large || happens(loss);
        let copies = if is_lost { 0 } else { 1 + usize::from(happens(air.duplication)) };
        let due = self.busy_until + self.queueing(now) + self.delay;
        let arrival = |_| {
            let late = air.reordering > 0.0 && rng.f64() < air.reordering;
            due + if late { MAX_REORDER_DELAY.mul_f64(rng.f64()) } else { Duration::ZERO }
        };
        (0..copies).map(arrival).collect()
    }
}
