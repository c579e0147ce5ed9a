//! How far a router is behind with its work. A router that falls behind says so in its hellos, and then it and its
//! neighbours send less and wait longer, since every repeated or abandoned exchange would add to the load.
//!
//! The *lag* is the longest time of late by which a timer fired late, or for which a socket was not empty. While there
//! is lag:
//!
//! - A link sends at most a beat a second, and waits longer for beats, answers and repairs. Neither the delay nor the
//!   frames lost in our own socket count toward its cost.
//! - A new link waits its turn to come up, once the neighbour has answered.
//! - A map pauses between ETPs on a port for the lag of the slowest neighbour there, or half that for lost or worse
//!   paths, and then sends only the net result. If its own router lags, it works in larger batches.
//! - A system sends fewer rosters, and waits longer before it founds a network, gives up a bootstrap or a booking, or
//!   reports a conflict.

use std::{
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicU8, Ordering::Relaxed},
    },
    time::Duration,
};

use serde::{Deserialize, Serialize};

use crate::{MAX_FRAME, Pace, PortId, Time, timing::LATE};

/// Shorter waits are ordinary scheduling.
pub(crate) const NOTICEABLE: Duration = Duration::from_millis(32);
/// About how many bytes go before a message on the wire, from the Ethernet header on.
pub(crate) const FRAME_HEADERS: usize = 80;
/// So many links may come up at once. Each further one waits for the gap, and for a share of our lag.
const ADMISSION_BURST: u32 = 16;
const ADMISSION_GAP: Duration = Duration::from_millis(2);

/// How long work waits at a router, in grades: none, and then 64 ms doubling up to 4 s.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Lag(u8);

impl Lag {
    pub const NONE: Self = Self(0);
    const HIGHEST: u8 = 7;

    /// Rounds up.
    pub fn of(wait: Duration) -> Self {
        (0..Self::HIGHEST).map(Self).find(|lag| wait < NOTICEABLE * (1 << lag.0)).unwrap_or(Self(Self::HIGHEST))
    }

    pub fn is_none(&self) -> bool {
        *self == Self::NONE
    }

    pub fn span(self) -> Duration {
        if self.is_none() { Duration::ZERO } else { NOTICEABLE * (1 << self.0.min(Self::HIGHEST)) }
    }
}

/// The highest lag of late. It rises at once and falls slowly, so that load does not return in a burst.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct PeakLag {
    lag: Lag,
    since: Time,
}

impl PeakLag {
    pub fn get(self) -> Lag {
        self.lag
    }

    pub fn note(&mut self, now: Time, lag: Lag) {
        if lag >= self.lag {
            *self = Self { lag: lag.min(Lag(Lag::HIGHEST)), since: now };
        }
    }

    /// A lag that has not been seen again by the time that a hello is late falls to a quarter.
    pub fn decay(&mut self, now: Time) {
        while !self.lag.is_none() && now >= self.since + LATE {
            *self = Self { lag: Lag(self.lag.0.saturating_sub(2)), since: self.since + LATE };
        }
    }
}

/// This system's lag, which the radar sets and its links read, and the pace at which those may come up.
///
/// It is shared, since a message to each of a hub's links at each change would be load too.
#[derive(Clone, Debug, Default)]
pub(crate) struct Load(Arc<SharedLoad>);

#[derive(Debug, Default)]
struct SharedLoad {
    lag: AtomicU8,
    admissions: Mutex<Pace>,
}

impl Load {
    pub fn lag(&self) -> Lag {
        Lag(self.0.lag.load(Relaxed))
    }

    pub fn set_lag(&self, lag: Lag) {
        self.0.lag.store(lag.0, Relaxed);
    }

    /// Lets one more link come up, or says when to ask again.
    pub fn admit(&self, now: Time) -> Result<(), Time> {
        let gap = ADMISSION_GAP + self.lag().span() / 32;
        let mut admissions = self.0.admissions.lock().unwrap_or_else(PoisonError::into_inner);
        if admissions.admits(now, ADMISSION_BURST, gap) { Ok(()) } else { Err(now + gap * ADMISSION_BURST / 2) }
    }
}

/// How fast the neighbours on one interface can take ETPs. For [`LinkKey::LOCAL`](crate::link::LinkKey::LOCAL)'s
/// port, it is this system's own lag. Wiring between our own crates, and no promise.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Pacing {
    /// The interface.
    pub port: PortId,
    /// How far the slowest of them is behind.
    pub lag: Duration,
    /// In bits a second, if the interface is narrow enough for that to matter.
    pub bandwidth: Option<u64>,
}

impl Pacing {
    pub(crate) fn free(port: PortId) -> Self {
        Self { port, lag: Duration::ZERO, bandwidth: None }
    }

    /// How much longer than on a fast and idle link it takes to get a frame to them.
    pub fn delay(&self) -> Duration {
        self.lag + sending_time(MAX_FRAME, self.bandwidth)
    }

    /// Whether ETPs may go at any pace.
    pub fn is_free(&self) -> bool {
        *self == Self::free(self.port)
    }
}

/// How long a link of this many bits a second is busy with so many bytes.
pub(crate) fn sending_time(bytes: usize, bandwidth: Option<u64>) -> Duration {
    bandwidth.map_or(Duration::ZERO, |bits| Duration::from_micros(8_000_000 * bytes as u64 / bits.max(1)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lag_rises_at_once_and_falls_while_it_is_not_seen() {
        let at = |millis| Time::ZERO + Duration::from_millis(millis);
        let spans = [31, 32, 100, 60_000].map(|millis| Lag::of(Duration::from_millis(millis)).span().as_millis());
        assert_eq!(spans, [0, 64, 128, 4096]);
        let mut peak = PeakLag::default();
        peak.note(at(0), Lag(200));
        peak.note(at(500), Lag(2));
        let spans = [1100, 2200, 3700, 9000].map(|millis| {
            peak.decay(at(millis));
            peak.get().span().as_millis()
        });
        assert_eq!(spans, [4096, 1024, 64, 0]);
    }

    #[test]
    fn links_are_admitted_more_slowly_by_a_router_that_lags() {
        let admitted_in_a_second = |lag| {
            let load = Load::default();
            load.set_lag(lag);
            (0..1000).filter(|&millis| load.admit(Time::ZERO + Duration::from_millis(millis)).is_ok()).count()
        };
        assert_eq!([Lag::NONE, Lag(5)].map(admitted_in_a_second), [515, 45]);
    }
}
