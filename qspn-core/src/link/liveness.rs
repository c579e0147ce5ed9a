//! Probes on a link that is up.
//!
//! They go out in a routine check, which measures the round trip. A link that is not watched by beats relies on them
//! further. There hellos show that the neighbour is alive and measure loss, probes follow a late hello, and the check
//! finds a link that has stopped working in our direction.

use std::time::Duration;

use super::{
    Event, Output,
    loss::tries_needed,
    request::PortRequest,
    state::{Established, Link, LinkPhase, ProbeCause, Probing},
    timing::{HELLO_INTERVAL, LATE},
};
use crate::{
    Time,
    trouble::Trouble,
    wire::{Hello, Padding},
};

const PROBE_GAP: Duration = Duration::from_millis(60);
/// With a tenth of frames lost each way, this many go unanswered twice in a million times.
const PROBES: u32 = 8;
/// A working link is checked this often.
const CHECK_INTERVAL: Duration = Duration::from_secs(60);
/// One in so many checks uses full-size probes.
const FULL_SIZE_EVERY: u32 = 10;
/// How many extra checks, a second apart, may follow one whose round trip disagrees with those before.
const RECHECKS: u8 = 8;

impl Established {
    fn is_check_full_size(&self) -> bool {
        self.checks % FULL_SIZE_EVERY == FULL_SIZE_EVERY - 1
    }

    /// Starts a full-size check now, unless the next check is one anyway.
    pub(super) fn check_at_full_size(&mut self, now: Time) {
        if !self.is_check_full_size() {
            self.checks = FULL_SIZE_EVERY - 1;
            self.next_check = now;
            self.probing = None;
        }
    }
}

impl Link {
    pub(super) fn receive_hello(&mut self, now: Time, hello: &Hello, out: &mut impl FnMut(Output)) {
        (self.peer_lag, self.peer_rests) = (hello.lag, hello.rests);
        if !hello.lag.is_none() {
            out(Output::request(PortRequest::Lagging(hello.lag)));
        }
        // While we lag, hellos may be lost in our own socket, which is no fault of the link.
        if !self.load.lag().is_none() {
            self.meter.restart_hello_count();
        }
        let LinkPhase::Up(up) = &mut self.phase else { return };
        let old_grade = self.meter.loss_in;
        let has_missed = self.meter.hello(hello.count);
        if let Some(watch) = &mut up.watch {
            if has_missed {
                watch.note_lost_hello(now);
                self.hasten_beat(now);
            }
        } else if self.meter.loss_in != old_grade {
            // This direction's loss is part of the neighbour's cost, and it learns the grade from a probe.
            up.next_check = now;
            up.stop_probing(ProbeCause::Check);
        }
    }

    /// Sends the probe that is due, or fails the link if too many went unanswered.
    ///
    /// Probes are counted rather than timed, so a process that was stalled reads its sockets before it gives up.
    pub(super) fn check_liveness(&mut self, now: Time, out: &mut impl FnMut(Output)) {
        let is_silent = self.watch().is_none() && now >= self.late_at();
        let (lag, queueing) = (self.lag(), self.delays().queueing);
        let LinkPhase::Up(up) = &mut self.phase else { return };
        if is_silent {
            up.stop_probing(ProbeCause::Check);
        }
        if up.probing.is_none() && (is_silent || now >= up.next_check) {
            let cause = if is_silent { ProbeCause::Silence } else { ProbeCause::Check };
            up.probing = Some(Probing { sent: 0, next: now, cause });
        }
        let is_check_full_size = up.is_check_full_size();
        let Some(probing) = up.probing.as_mut().filter(|probing| probing.next <= now) else { return };
        let is_check = probing.cause == ProbeCause::Check;
        let full_size = is_check && is_check_full_size;
        let extra_for_loss = 4 * self.meter.recent_losses() + 8 * u32::from(self.meter.loss_out);
        let limit = match up.watch.as_ref().map(|watch| watch.losses()) {
            Some((loss_in, loss_out)) if full_size => tries_needed(loss_in, loss_out, 14.0).max(2 * PROBES),
            _ => (PROBES + extra_for_loss.min(32)) * if is_check { 2 } else { 1 },
        };
        if probing.sent >= limit {
            if up.watch.is_some() && !full_size {
                return self.finish_check(now);
            }
            let trouble = match (is_silent, full_size) {
                (true, _) => Trouble::Silent,
                (false, true) => Trouble::DropsFullFrames,
                (false, false) => Trouble::OneWay,
            };
            return self.fail(now, trouble, out);
        }
        probing.sent += 1;
        let round_trips = (2 * self.meter.slowest()).clamp(PROBE_GAP, 2 * LATE);
        let wait = match probing.cause {
            // The neighbour is heard, so the answer may be in a queue. A check backs off, so as not to lengthen that.
            ProbeCause::Check => (PROBE_GAP * (1 << (probing.sent / 2).min(4))).max(round_trips) + queueing,
            ProbeCause::Silence if probing.sent == limit => round_trips + queueing,
            ProbeCause::Silence => PROBE_GAP + lag / 4,
        };
        probing.next = now + wait;
        self.send_probe(now, if full_size { Padding::Full } else { Padding::None }, out);
    }

    /// The first check comes early if the handshake gave no round trip to rely on.
    pub(super) fn first_check_interval(&self) -> Duration {
        let is_measured = !self.meter.is_unsure() && self.lag().is_zero();
        if is_measured { CHECK_INTERVAL } else { HELLO_INTERVAL + 8 * self.lag() }
    }

    /// A probe was answered: ends the routine check, if one is running, and sets the time for the next.
    pub(super) fn finish_check(&mut self, now: Time) {
        let is_measured = self.lag().is_zero();
        let LinkPhase::Up(up) = &mut self.phase else { return };
        if !up.stop_probing(ProbeCause::Check) {
            return;
        }
        up.checks += 1;
        let needs_recheck = is_measured && self.meter.is_unsure() && up.rechecks < RECHECKS;
        up.rechecks = if needs_recheck { up.rechecks + 1 } else { 0 };
        up.check_interval = if needs_recheck {
            HELLO_INTERVAL
        } else if self.meter.is_slow() || !is_measured {
            // The delay may have been a passing queue, so the interval grows only step by step.
            (2 * up.check_interval).min(CHECK_INTERVAL)
        } else {
            CHECK_INTERVAL
        };
        up.next_check = now + up.check_interval;
    }

    /// Tells the system if the link's cost or round trip has changed, and the radar if its bandwidth has.
    pub(super) fn update_quality(&mut self, out: &mut impl FnMut(Output)) {
        let LinkPhase::Up(up) = &mut self.phase else { return };
        let (quality, bandwidth) = (self.meter.quality(self.endpoint, up.watch.as_ref()), self.meter.bandwidth());
        if std::mem::replace(&mut up.bandwidth, bandwidth) != bandwidth {
            out(Output::request(PortRequest::Bandwidth(bandwidth)));
        }
        if quality != up.quality {
            up.quality = quality;
            out(Output::Event(Event::Up(quality)));
        }
    }
}
