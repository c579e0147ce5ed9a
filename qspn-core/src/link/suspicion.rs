//! What the silence of a watched link means.
//!
//! A late beat starts a *burst* of beats that ask for an answer. If a few go unanswered the link is *suspect*: it turns
//! dear, and traffic takes another way if there is one. Only a much longer silence takes it down. Any unicast frame ends
//! the silence, and not just an answer, since behind a long queue answers come late but keep coming.
//!
//! A burst also starts when traffic begins, when a new link comes up at the same address, and when a neighbour stays
//! silent after our port has sent news. The counts below rise with the link's loss, and the times with its round trip.

use std::time::Duration;

use super::{channel::Channel, loss::tries_needed};
use crate::{
    Time,
    parts::{Timer, Waits, earliest},
    timing::PROBE_GAP,
    trouble::Trouble,
};

/// The time between a burst's first beats on a busy link. A beat is late after as long, and a twentieth of its interval.
const QUICK_GAP: Duration = Duration::from_millis(20);
/// How many have to go unanswered on a clean link. One that is not busy can afford to be surer.
const TRIES_BUSY: u32 = 3;
const TRIES_CALM: u32 = 8;
const TRIES_TO_FAIL: u32 = 12;
const MOST_TRIES: u32 = 100;
/// The silence that takes a fast link down.
const DEAD_AFTER: Duration = Duration::from_millis(1200);
/// The same while multicast frames or users' packets still come in.
const DEAD_AFTER_IF_BUSY: Duration = Duration::from_secs(5);
/// A link that is back stays dear for this long, and twice as long with each suspicion that follows soon.
const HOLD: Waits = Waits::new(Duration::from_millis(500), Duration::from_secs(16));
const HOLD_MEMORY: Duration = Duration::from_secs(60);
/// A link that has paused and come back, as a radio does for a scan, may pause as long again without suspicion.
const LONGEST_PAUSE: Duration = Duration::from_millis(800);
const PAUSE_MEMORY: Duration = Duration::from_secs(300);

#[derive(Clone, Copy, Debug)]
struct Burst {
    since: Time,
    sent: u32,
    next: Time,
    /// It has gone on for so long that the link is suspect.
    is_overdue: bool,
    /// Another link has come up at the same address, so no queue or pause explains the silence.
    has_successor: bool,
}

/// What decides how long a silence may last.
pub(super) struct Circumstances {
    /// The traffic is such that a pause of half a second would be felt.
    pub is_busy: bool,
    /// The neighbour's frames may be waiting behind users' packets.
    pub may_be_queued: bool,
    /// The shares of frames that may be lost on the way in and on the way out.
    pub losses: (f32, f32),
}

#[derive(Debug)]
pub(super) struct Suspicion {
    /// When the neighbour has promised its next beat.
    beat_due: Time,
    /// When to start a burst unless any frame comes first.
    check: Timer,
    burst: Option<Burst>,
    /// The link is heard again, or only the neighbour misses us. It is suspect until this time.
    held: Timer,
    hold: Duration,
    last_suspected: Time,
    allowed_pause: Duration,
    last_pause: Time,
}

impl Suspicion {
    pub fn new(beat_due: Time) -> Self {
        Self {
            beat_due,
            check: Timer::default(),
            burst: None,
            held: Timer::default(),
            hold: Duration::ZERO,
            last_suspected: Time::ZERO,
            allowed_pause: Duration::ZERO,
            last_pause: Time::ZERO,
        }
    }

    pub fn is_suspect(&self) -> bool {
        self.is_unanswered() || self.held.is_set()
    }

    pub fn is_unanswered(&self) -> bool {
        self.burst.is_some_and(|burst| burst.is_overdue)
    }

    pub fn is_bursting(&self) -> bool {
        self.burst.is_some()
    }

    pub fn beat_due(&self) -> Time {
        self.beat_due
    }

    pub fn expect_beat(&mut self, due: Time) {
        self.beat_due = due;
    }

    pub fn check_at(&mut self, at: Time) {
        self.check.set(at);
    }

    pub fn start_burst(&mut self, now: Time) {
        self.burst.get_or_insert(Burst { since: now, sent: 0, next: now, is_overdue: false, has_successor: false });
    }

    /// The neighbour seems to have restarted. Until this link is down, questions for its earlier run are lost.
    pub fn note_successor(&mut self, now: Time) {
        self.start_burst(now);
        self.burst = self.burst.map(|burst| Burst { has_successor: true, ..burst });
    }

    pub fn has_successor(&self) -> bool {
        self.burst.is_some_and(|burst| burst.has_successor)
    }

    /// Takes any frame from the neighbour.
    pub fn note_heard(&mut self, now: Time, is_unicast: bool) {
        self.check.cancel();
        let (Some(burst), true) = (self.burst, is_unicast) else { return };
        let pause = now - burst.since;
        if burst.is_overdue {
            self.allowed_pause = (2 * self.allowed_pause).max(pause * 5 / 4).min(LONGEST_PAUSE);
            self.hold(now);
        }
        if pause >= self.allowed_pause / 2 {
            self.last_pause = now;
        }
        self.burst = None;
        self.beat_due = self.beat_due.max(now + PROBE_GAP);
    }

    /// Keeps the link suspect for a while from now.
    pub fn hold(&mut self, now: Time) {
        if !self.held.is_set() {
            let is_repeated = now - self.last_suspected < HOLD_MEMORY;
            self.hold = if is_repeated { (2 * self.hold).clamp(HOLD.first, HOLD.longest) } else { HOLD.first };
        }
        self.last_suspected = now;
        self.held.set(now + self.hold);
    }

    fn next_request(&self, interval: Duration) -> Time {
        let late_at = self.beat_due + QUICK_GAP + interval / 20;
        self.burst.map_or(self.check.deadline().map_or(late_at, |at| at.min(late_at)), |burst| burst.next)
    }

    pub fn deadline(&self, interval: Duration) -> Option<Time> {
        earliest(&[self.held.deadline(), Some(self.next_request(interval))])
    }

    /// Ends a hold that is over, and says whether a beat that asks for an answer is due.
    pub fn fire(&mut self, now: Time, interval: Duration) -> bool {
        self.held.fire(now);
        now >= self.next_request(interval)
    }

    /// Counts such a beat. If too many went unanswered, the link turns suspect, and later this is an error.
    ///
    /// They are counted as well as timed, so a process that was stalled reads its sockets before it gives up.
    pub fn count_request(&mut self, now: Time, channel: &Channel, circumstances: Circumstances) -> Result<(), Trouble> {
        let Circumstances { is_busy, may_be_queued, losses: (loss_in, loss_out) } = circumstances;
        if now - self.last_pause > PAUSE_MEMORY {
            self.allowed_pause = Duration::ZERO;
        }
        self.start_burst(now);
        let Some(burst) = &mut self.burst else { return Ok(()) };
        let tries = |least, certainty| tries_needed(loss_in, loss_out, certainty).clamp(least, MOST_TRIES);
        let to_suspect = if is_busy { tries(TRIES_BUSY, 9.0) } else { tries(TRIES_CALM, 12.0) };
        let (silence, is_heard) = (now - burst.since, channel.last_heard > burst.since);
        let (round_trip, queueing) = (channel.meter.usual_round_trip(), channel.queueing());
        let allowance = 2 * (round_trip + queueing + channel.lag());
        let (dead_after, to_fail) = match (burst.has_successor && !is_heard, is_heard || may_be_queued) {
            (true, _) => (DEAD_AFTER, TRIES_TO_FAIL),
            (false, true) => (DEAD_AFTER_IF_BUSY + self.allowed_pause, tries(TRIES_TO_FAIL, 16.0)),
            (false, false) => (DEAD_AFTER + self.allowed_pause, tries(TRIES_TO_FAIL, 16.0)),
        };
        if burst.sent >= to_fail && silence >= dead_after + 2 * allowance {
            return Err(if is_heard { Trouble::OneWay } else { Trouble::Silent });
        }
        burst.is_overdue |= burst.sent >= to_suspect && silence >= allowance + self.allowed_pause;
        let gap = match burst.sent {
            sent if is_busy && sent < to_suspect => QUICK_GAP,
            _ if silence < DEAD_AFTER => PROBE_GAP,
            _ => 2 * PROBE_GAP,
        };
        burst.sent += 1;
        burst.next = now + gap.max(round_trip / 3) + queueing / 4;
        Ok(())
    }
}
