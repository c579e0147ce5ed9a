//! What the silence of a watched link means.
//!
//! A late beat starts a *burst* of beats that ask for an answer. If a few go unanswered the link is *suspect*: it turns
//! dear, and traffic takes another way if there is one. Only a much longer silence takes it down. Any unicast frame ends
//! the silence, and not just an answer, since behind a long queue answers come late but keep coming.

use std::time::Duration;

use super::{Output, loss::tries_needed, state::Link};
use crate::{Time, trouble::Trouble};

/// A beat is late after this long, and a twentieth of its interval.
const SLACK: Duration = Duration::from_millis(20);
/// The time between a burst's first beats on a busy link, and between all others.
const QUICK_GAP: Duration = Duration::from_millis(20);
const SLOW_GAP: Duration = Duration::from_millis(60);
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
const FIRST_HOLD: Duration = Duration::from_millis(500);
const LONGEST_HOLD: Duration = Duration::from_secs(16);
const HOLD_MEMORY: Duration = Duration::from_secs(60);
/// A link that has paused and come back, as a radio does for a scan, may pause as long again without suspicion.
const LONGEST_PATIENCE: Duration = Duration::from_millis(800);
const PATIENCE_MEMORY: Duration = Duration::from_secs(300);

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

#[derive(Debug)]
pub(super) struct Suspicion {
    /// When the neighbour has promised its next beat.
    beat_due: Time,
    /// When to start a burst unless any frame comes first.
    check_at: Option<Time>,
    burst: Option<Burst>,
    /// The link is heard again, or only the neighbour misses us. It is suspect until this time.
    held_until: Option<Time>,
    hold: Duration,
    last_suspected: Time,
    patience: Duration,
    last_pause: Time,
}

impl Suspicion {
    pub fn new(beat_due: Time) -> Self {
        Self {
            beat_due,
            check_at: None,
            burst: None,
            held_until: None,
            hold: Duration::ZERO,
            last_suspected: Time::ZERO,
            patience: Duration::ZERO,
            last_pause: Time::ZERO,
        }
    }

    pub fn is_suspect(&self) -> bool {
        self.is_deaf() || self.held_until.is_some()
    }

    pub fn is_deaf(&self) -> bool {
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
        self.check_at = Some(at);
    }

    pub fn start_burst(&mut self, now: Time) {
        self.burst.get_or_insert(Burst { since: now, sent: 0, next: now, is_overdue: false, has_successor: false });
    }

    /// The neighbour seems to have restarted. Until this link is down, questions for its earlier run are lost.
    pub fn note_successor(&mut self, now: Time) {
        self.start_burst(now);
        self.burst = self.burst.map(|burst| Burst { has_successor: true, ..burst });
    }

    /// Takes any frame from the neighbour.
    pub fn note_heard(&mut self, now: Time, is_unicast: bool) {
        self.check_at = None;
        let Some(burst) = self.burst.filter(|_| is_unicast) else { return };
        let pause = now - burst.since;
        if burst.is_overdue {
            self.patience = (2 * self.patience).max(pause * 5 / 4).min(LONGEST_PATIENCE);
            self.hold(now);
        }
        if pause >= self.patience / 2 {
            self.last_pause = now;
        }
        self.burst = None;
        self.beat_due = self.beat_due.max(now + SLOW_GAP);
    }

    /// Keeps the link suspect for a while from now.
    pub fn hold(&mut self, now: Time) {
        if self.held_until.is_none() {
            let is_repeated = now - self.last_suspected < HOLD_MEMORY;
            self.hold = if is_repeated { (2 * self.hold).clamp(FIRST_HOLD, LONGEST_HOLD) } else { FIRST_HOLD };
        }
        self.last_suspected = now;
        self.held_until = Some(now + self.hold);
    }

    fn next_request(&self, interval: Duration) -> Time {
        let late_at = self.beat_due + SLACK + interval / 20;
        self.burst.map_or(self.check_at.map_or(late_at, |at| at.min(late_at)), |burst| burst.next)
    }

    pub fn deadline(&self, interval: Duration) -> Time {
        self.held_until.into_iter().fold(self.next_request(interval), Time::min)
    }
}

impl Link {
    /// Sends the burst's next beat if that is due, and suspects or fails the link if too many went unanswered.
    ///
    /// They are counted as well as timed, so a process that was stalled reads its sockets before it gives up.
    pub(super) fn check_silence(&mut self, now: Time, out: &mut impl FnMut(Output)) {
        let (lag, queueing, round_trip) = (self.lag(), self.delays().queueing, self.meter.usual_round_trip());
        let (last_heard, bandwidth) = (self.last_heard, self.meter.bandwidth());
        let Some(watch) = self.watch_mut() else { return };
        watch.suspicion.held_until.take_if(|until| *until <= now);
        if now < watch.suspicion.next_request(watch.interval) {
            return;
        }
        let (is_busy, (loss_in, loss_out)) = (watch.is_busy(), watch.losses());
        let may_be_queued = watch.share.usage.lock().may_be_queued(now, bandwidth);
        let suspicion = &mut watch.suspicion;
        if now - suspicion.last_pause > PATIENCE_MEMORY {
            suspicion.patience = Duration::ZERO;
        }
        suspicion.start_burst(now);
        let Some(burst) = &mut suspicion.burst else { return };
        let tries = |least, certainty| tries_needed(loss_in, loss_out, certainty).clamp(least, MOST_TRIES);
        let to_suspect = if is_busy { tries(TRIES_BUSY, 9.0) } else { tries(TRIES_CALM, 12.0) };
        let (silence, is_heard) = (now - burst.since, last_heard > burst.since);
        let allowance = 2 * round_trip + 2 * queueing + 2 * lag;
        let (dead_after, to_fail) = match (burst.has_successor && !is_heard, is_heard || may_be_queued) {
            (true, _) => (DEAD_AFTER, TRIES_TO_FAIL),
            (false, true) => (DEAD_AFTER_IF_BUSY + suspicion.patience, tries(TRIES_TO_FAIL, 16.0)),
            (false, false) => (DEAD_AFTER + suspicion.patience, tries(TRIES_TO_FAIL, 16.0)),
        };
        if burst.sent >= to_fail && silence >= dead_after + 2 * allowance {
            return self.fail(now, if is_heard { Trouble::OneWay } else { Trouble::Silent }, out);
        }
        burst.is_overdue |= burst.sent >= to_suspect && silence >= allowance + suspicion.patience;
        let gap = match burst.sent {
            sent if is_busy && sent < to_suspect => QUICK_GAP,
            _ if silence < DEAD_AFTER => SLOW_GAP,
            _ => 2 * SLOW_GAP,
        };
        burst.sent += 1;
        burst.next = now + gap.max(round_trip / 3) + queueing / 4;
        self.send_beat(now, true, out);
    }
}
