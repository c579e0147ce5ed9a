//! Probes on a link that is up.
//!
//! They go out in a routine check, which measures the round trip. A link that is not watched by beats relies on them
//! further. There hellos show that the neighbour is alive and measure loss, probes follow a late hello, and the check
//! finds a link that has stopped working in our direction.

use std::time::Duration;

use super::{channel::Channel, loss::tries_needed};
use crate::{
    Time,
    parts::{Waits, bases::HELLO_INTERVAL},
    timing::{LATE, PROBE_GAP},
    trouble::Trouble,
    wire::Padding,
};

/// With a tenth of frames lost each way, this many go unanswered twice in a million times.
const PROBES: u32 = 8;
/// A working link is checked this often.
const CHECK_INTERVAL: Duration = Duration::from_secs(60);
/// One in so many checks uses full-size probes.
const FULL_SIZE_EVERY: u32 = 10;
/// How many extra checks, a second apart, may follow one whose round trip disagrees with those before.
const RECHECKS: u8 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Cause {
    /// A routine check, which only an answer ends.
    Check,
    /// A hello is late. Any frame from the neighbour ends the series.
    Silence,
}

/// The link fails if a series runs out.
#[derive(Debug)]
struct Series {
    sent: u32,
    next: Time,
    cause: Cause,
}

#[derive(Debug)]
pub(super) struct Prober {
    series: Option<Series>,
    next_check: Time,
    check_interval: Duration,
    /// Counts routine checks, to make every tenth at full size.
    checks: u32,
    /// How many checks in a row came early because the round trips disagreed.
    rechecks: u8,
}

impl Prober {
    /// The first check comes early if the handshake gave no round trip to rely on.
    pub fn new(now: Time, channel: &Channel) -> Self {
        let is_measured = !channel.meter.is_unsure() && channel.lag().is_zero();
        let check_interval = if is_measured { CHECK_INTERVAL } else { HELLO_INTERVAL + 8 * channel.lag() };
        Self { series: None, next_check: now + check_interval, check_interval, checks: 0, rechecks: 0 }
    }

    pub fn deadline(&self) -> Time {
        self.series.as_ref().map_or(self.next_check, |series| series.next)
    }

    pub fn is_probing_silence(&self) -> bool {
        self.series.as_ref().is_some_and(|series| series.cause == Cause::Silence)
    }

    pub fn note_heard(&mut self) {
        self.stop(Cause::Silence);
    }

    pub fn check_now(&mut self, now: Time) {
        self.next_check = now;
        self.stop(Cause::Check);
    }

    /// A check that is under way goes on, so that it can still fail.
    pub fn check_unless_checking(&mut self, now: Time) {
        self.next_check = self.next_check.min(now);
    }

    /// Starts a full-size check now, unless the next check is one anyway.
    pub fn check_at_full_size(&mut self, now: Time) {
        if !self.is_check_full_size() {
            self.checks = FULL_SIZE_EVERY - 1;
            self.next_check = now;
            self.series = None;
        }
    }

    fn is_check_full_size(&self) -> bool {
        self.checks % FULL_SIZE_EVERY == FULL_SIZE_EVERY - 1
    }

    /// Ends the series if it has this cause, and says whether it did.
    fn stop(&mut self, cause: Cause) -> bool {
        self.series.take_if(|series| series.cause == cause).is_some()
    }

    /// The size of the probe that is due, or an error if too many went unanswered. Only a watched link has `losses`.
    ///
    /// Probes are counted rather than timed, so a process that was stalled reads its sockets before it gives up.
    pub fn next_probe(
        &mut self,
        now: Time,
        channel: &Channel,
        losses: Option<(f32, f32)>,
    ) -> Result<Option<Padding>, Trouble> {
        let is_silent = losses.is_none() && now >= channel.late_at();
        if is_silent {
            self.stop(Cause::Check);
        }
        if self.series.is_none() && (is_silent || now >= self.next_check) {
            let cause = if is_silent { Cause::Silence } else { Cause::Check };
            self.series = Some(Series { sent: 0, next: now, cause });
        }
        let is_check_full_size = self.is_check_full_size();
        let Some(series) = self.series.as_mut().filter(|series| series.next <= now) else { return Ok(None) };
        let is_check = series.cause == Cause::Check;
        let full_size = is_check && is_check_full_size;
        let extra_for_loss = 4 * channel.meter.recent_losses() + 8 * u32::from(channel.meter.loss_out);
        let limit = match losses {
            Some((loss_in, loss_out)) if full_size => tries_needed(loss_in, loss_out, 14.0).max(2 * PROBES),
            _ => (PROBES + extra_for_loss.min(32)) * if is_check { 2 } else { 1 },
        };
        if series.sent >= limit {
            if losses.is_some() && !full_size {
                self.finish_check(now, channel);
                return Ok(None);
            }
            return Err(match (is_silent, full_size) {
                (true, _) => Trouble::Silent,
                (false, true) => Trouble::DropsFullFrames,
                (false, false) => Trouble::OneWay,
            });
        }
        series.sent += 1;
        let (round_trips, queueing) = ((2 * channel.meter.slowest()).clamp(PROBE_GAP, 2 * LATE), channel.queueing());
        let wait = match series.cause {
            // The neighbour is heard, so the answer may be in a queue. A check backs off, so as not to lengthen that.
            Cause::Check => Waits::doubling(PROBE_GAP, 4).after(series.sent / 2).max(round_trips) + queueing,
            Cause::Silence if series.sent == limit => round_trips + queueing,
            Cause::Silence => PROBE_GAP + channel.lag() / 4,
        };
        series.next = now + wait;
        Ok(Some(if full_size { Padding::Full } else { Padding::None }))
    }

    /// A probe was answered: ends the routine check, if one is running, and sets the time for the next.
    pub fn finish_check(&mut self, now: Time, channel: &Channel) {
        if !self.stop(Cause::Check) {
            return;
        }
        self.checks += 1;
        let is_measured = channel.lag().is_zero();
        let needs_recheck = is_measured && channel.meter.is_unsure() && self.rechecks < RECHECKS;
        self.rechecks = if needs_recheck { self.rechecks + 1 } else { 0 };
        self.check_interval = if needs_recheck {
            HELLO_INTERVAL
        } else if channel.meter.is_slow() || !is_measured {
            // The delay may have been a passing queue, so the interval grows only step by step.
            (2 * self.check_interval).min(CHECK_INTERVAL)
        } else {
            CHECK_INTERVAL
        };
        self.next_check = now + self.check_interval;
    }
}
