//! The times that both ends of a link rely on.

use std::time::Duration;

use crate::{Time, parts::bases::HELLO_INTERVAL};

/// The time between the hellos of a port that rests.
pub(crate) const RESTING_HELLO: Duration = Duration::from_secs(10);
/// After this much silence a hello is late. Its sender may add a tenth to the interval, so as not to fall in step.
pub(crate) const LATE: Duration = HELLO_INTERVAL.saturating_add(Duration::from_millis(200));
/// The time between probes or beats to a neighbour that does not answer.
pub(crate) const PROBE_GAP: Duration = Duration::from_millis(60);
/// The longest time between two beats.
pub(crate) const IDLE_BEAT: Duration = Duration::from_secs(5);
/// How long a sender keeps a stream frame, so that it can be asked for again.
pub(crate) const HISTORY: Duration = Duration::from_secs(5);
/// A silent neighbour is forgotten after this long, and so is a skipped gap.
pub(crate) const FORGET_AFTER: Duration = Duration::from_secs(30);

/// The next moment after `now` at which the idle links of one run of the daemon beat. They do so together, and with the
/// hellos of ports that rest, so that the router and its neighbours wake once for all.
pub(crate) fn next_idle_beat(now: Time, run: u64) -> Time {
    let period = IDLE_BEAT.as_micros() as u64;
    now + (IDLE_BEAT - Duration::from_micros((now.micros() % period + run) % period))
}
