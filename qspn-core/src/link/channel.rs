//! What all parts of a link read: its two ends, when the neighbour was heard, and how slow the way to it is.

use std::time::Duration;

use qspn_hier::Plan;

use super::{
    messages::{LinkKey, PortCost},
    meter::Meter,
};
use crate::{
    Endpoint, MAX_FRAME, Time,
    load::{Lag, Load, sending_time},
    timing::{LATE, RESTING_HELLO},
    usage::{SharedUsage, UsageView},
    wire::{Hello, Sender},
};

pub(crate) struct LinkSetup {
    pub plan: Plan,
    pub key: LinkKey,
    /// Our port's name in frames.
    pub own: Sender,
    pub endpoint: Endpoint,
    pub cost: PortCost,
    pub load: Load,
    pub usage: Option<SharedUsage>,
    pub random: u64,
}

/// Only the link's machine changes it.
#[derive(Debug)]
pub(super) struct Channel {
    pub plan: Plan,
    /// The hash of `plan`, which the neighbour's has to equal.
    pub digest: u32,
    pub key: LinkKey,
    /// Our port's name in frames.
    pub own: Sender,
    pub endpoint: Endpoint,
    pub last_heard: Time,
    pub meter: Meter,
    pub load: Load,
    /// `None` on a port that is not watched.
    pub usage: Option<SharedUsage>,
    /// The serial number of the port's latest list of stations that has been read.
    stations_seen: u32,
    /// As in the neighbour's latest hello.
    peer_lag: Lag,
    peer_rests: bool,
}

impl Channel {
    pub fn new(now: Time, setup: LinkSetup) -> Self {
        let LinkSetup { plan, key, own, endpoint, cost, load, usage, .. } = setup;
        Self {
            plan,
            digest: plan.digest(),
            key,
            own,
            endpoint,
            last_heard: now,
            meter: Meter::new(cost, usage.is_some()),
            load,
            usage,
            stations_seen: 0,
            peer_lag: Lag::NONE,
            peer_rests: false,
        }
    }

    pub fn note_hello(&mut self, hello: &Hello) {
        (self.peer_lag, self.peer_rests) = (hello.lag, hello.rests);
        // Hellos may be lost in our own socket, which is no fault of the link.
        if self.is_overloaded() {
            self.meter.restart_hello_count();
        }
    }

    pub fn note_down(&mut self) {
        self.meter.restart_hello_count();
        // A port with a link that is down does not rest.
        self.peer_rests = false;
    }

    /// Reads what the radar knows of a watched port, and takes the radio's rate from it.
    pub fn read_usage(&mut self, now: Time) -> Option<UsageView> {
        let view = self.usage.as_ref()?.lock().take_view(now, self.key.peer, self.endpoint);
        (self.meter.capacity, self.meter.has_port_alone) = (view.capacity, view.is_only_link);
        if std::mem::replace(&mut self.stations_seen, view.serials.stations) != view.serials.stations {
            self.meter.note_station(view.station_rate);
        }
        Some(view)
    }

    /// Whether this router is behind with its work.
    pub fn is_overloaded(&self) -> bool {
        !self.load.lag().is_none()
    }

    /// The sum of both ends' lag.
    pub fn lag(&self) -> Duration {
        self.load.lag().span() + self.peer_lag.span()
    }

    /// The same, and the time that a narrow link needs for a frame each way.
    pub fn queueing(&self) -> Duration {
        self.lag() + sending_time(2 * MAX_FRAME, self.meter.narrowest())
    }

    /// How much longer the neighbour's hellos take because its port rests.
    pub fn rest(&self) -> Duration {
        if self.peer_rests { RESTING_HELLO } else { Duration::ZERO }
    }

    /// When the neighbour's next hello counts as late.
    pub fn late_at(&self) -> Time {
        self.late_if_awake() + self.rest()
    }

    /// The same if its port does not rest.
    pub fn late_if_awake(&self) -> Time {
        self.last_heard + LATE + self.lag() + self.queueing()
    }

    pub fn log_ignored(&self, what: &str, reason: &str) {
        tracing::debug!("ignored {what} from {} on port {}: {reason}", self.endpoint, self.key.port.0);
    }
}
