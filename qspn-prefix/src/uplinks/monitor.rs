//! Judges one uplink by the answers to its checks.
//!
//! A change of gateway breaks connections. So an uplink is given up only after many checks in a row are lost, and each
//! failure makes it wait longer before it is shared again.

use std::time::Duration;

/// The time between rounds of checks, and that while a verdict hangs on the next few.
pub(super) const INTERVAL: Duration = Duration::from_secs(1);
pub(super) const SHORT_INTERVAL: Duration = Duration::from_millis(250);
/// Checks count as unanswered after this long.
const SILENCE: Duration = Duration::from_secs(3);
/// How long checks have to be answered after the first failure, the second, and so on.
const HOLD_DOWNS: [u64; 4] = [10, 40, 160, 600];
/// An uplink that works for this long has its failures forgotten.
pub(super) const STABLE: Duration = Duration::from_secs(1800);

/// Wiring between our own crates, and no promise.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UplinkVerdict {
    Unknown,
    Working,
    /// The line works, but not for the mesh's addresses.
    NotMasqueraded,
    Dead,
}

/// Which checks any target has answered since the last round.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default)]
pub struct CheckAnswers {
    pub to_mesh_address: bool,
    pub to_uplink_address: bool,
}

/// The recent answers to one kind of check.
#[derive(Default)]
struct Streak {
    /// From the first answer after a silence to the latest one. `None` during a silence.
    answered: Option<Duration>,
    silent: Duration,
}

impl Streak {
    fn record(&mut self, is_answered: bool, interval: Duration) {
        self.silent = self.silent.saturating_add(interval);
        if is_answered {
            self.answered = Some(self.answered.map_or(Duration::ZERO, |span| span.saturating_add(self.silent)));
            self.silent = Duration::ZERO;
        } else if self.is_silent() {
            self.answered = None;
        }
    }

    fn is_silent(&self) -> bool {
        self.silent >= SILENCE
    }

    fn has_lasted(&self, span: Duration) -> bool {
        self.answered.is_some_and(|answered| answered >= span)
    }
}

/// Wiring between our own crates, and no promise.
///
/// The driver sends a round of checks, waits for [`UplinkMonitor::interval`], and reports the answers to
/// [`UplinkMonitor::finish_round`]. Time is counted in rounds, so a driver that stalls does not lose its uplink by that.
#[doc(hidden)]
pub struct UplinkMonitor {
    verdict: UplinkVerdict,
    mesh_address: Streak,
    uplink_address: Streak,
    failures: usize,
}

impl UplinkMonitor {
    /// An uplink that `is_shared` already, as across a restart, stays so until the checks say otherwise.
    pub fn new(is_shared: bool) -> Self {
        let verdict = if is_shared { UplinkVerdict::Working } else { UplinkVerdict::Unknown };
        Self { verdict, mesh_address: Streak::default(), uplink_address: Streak::default(), failures: 0 }
    }

    pub fn verdict(&self) -> UplinkVerdict {
        self.verdict
    }

    pub fn interval(&self) -> Duration {
        if self.verdict == UplinkVerdict::Unknown || self.is_in_doubt() { SHORT_INTERVAL } else { INTERVAL }
    }

    /// Checks from the uplink's own address only explain a failure, so they are not sent while all is well.
    pub fn checks_uplink_address(&self) -> bool {
        self.verdict != UplinkVerdict::Working || self.is_in_doubt()
    }

    /// Checks are answered again, and the uplink waits out its hold-down.
    pub fn is_recovering(&self) -> bool {
        self.verdict != UplinkVerdict::Working && self.mesh_address.answered.is_some()
    }

    /// Whether checks have been answered for longer than a dead line takes to show.
    pub(super) fn is_proven(&self) -> bool {
        self.mesh_address.has_lasted(SILENCE)
    }

    /// Until its first answer.
    pub(super) fn presume_dead(&mut self) {
        self.verdict = UplinkVerdict::Dead;
    }

    /// The answers so far count for nothing.
    pub(super) fn forget_answers(&mut self) {
        self.mesh_address.answered = None;
    }

    pub(super) fn is_in_doubt(&self) -> bool {
        self.verdict == UplinkVerdict::Working && !self.mesh_address.silent.is_zero()
    }

    /// The default route or its carrier has gone, which needs no check.
    pub fn line_down(&mut self) {
        if self.verdict != UplinkVerdict::Unknown {
            self.fail(UplinkVerdict::Dead);
        }
        self.mesh_address = Streak::default();
        self.uplink_address = Streak::default();
    }

    fn fail(&mut self, verdict: UplinkVerdict) {
        if self.verdict == UplinkVerdict::Working {
            self.failures = (self.failures + 1).min(HOLD_DOWNS.len());
        }
        self.verdict = verdict;
    }

    /// With no other way out, waiting would only keep everybody offline for longer.
    fn hold_down(&self, has_other_gateway: bool) -> Duration {
        match self.failures.checked_sub(1) {
            Some(step) if has_other_gateway => Duration::from_secs(HOLD_DOWNS[step]),
            _ => Duration::ZERO,
        }
    }

    pub fn finish_round(&mut self, answers: CheckAnswers, has_other_gateway: bool) {
        let (interval, hold_down) = (self.interval(), self.hold_down(has_other_gateway));
        self.mesh_address.record(answers.to_mesh_address, interval);
        self.uplink_address.record(answers.to_uplink_address, interval);
        if answers.to_mesh_address && self.mesh_address.has_lasted(hold_down) {
            self.verdict = UplinkVerdict::Working;
        }
        if self.verdict == UplinkVerdict::Working && self.mesh_address.has_lasted(STABLE) {
            self.failures = 0;
        }
        if self.mesh_address.is_silent() {
            // The host's own traffic returns to a dead uplink no sooner than the mesh's would.
            let proof = if self.verdict == UplinkVerdict::Dead { hold_down.max(SILENCE) } else { INTERVAL };
            let line_works = self.uplink_address.has_lasted(proof);
            self.fail(if line_works { UplinkVerdict::NotMasqueraded } else { UplinkVerdict::Dead });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{UplinkVerdict::*, *};

    fn line(works: bool) -> CheckAnswers {
        CheckAnswers { to_mesh_address: works, to_uplink_address: works }
    }

    /// Each change of verdict with its time in seconds. `answers` is asked with the time at which a round is sent.
    fn changes(
        seconds: f64,
        has_other_gateway: bool,
        mut answers: impl FnMut(f64) -> CheckAnswers,
    ) -> Vec<(f64, UplinkVerdict)> {
        let (mut monitor, mut now, mut changes) = (UplinkMonitor::new(false), 0.0, Vec::new());
        while now < seconds {
            let (before, mut answers) = (monitor.verdict(), answers(now));
            answers.to_uplink_address &= monitor.checks_uplink_address();
            now += monitor.interval().as_secs_f64();
            monitor.finish_round(answers, has_other_gateway);
            if monitor.verdict() != before {
                changes.push((now, monitor.verdict()));
            }
        }
        changes
    }

    #[test]
    fn a_dead_line_is_given_up_within_four_seconds_and_returns_after_ten() {
        // It dies just after a check has passed, which is the worst moment.
        let seen = changes(60.0, true, |now| line(!(20.26..30.0).contains(&now)));
        assert_eq!(seen, [(0.25, Working), (24.25, Dead), (41.25, Working)]);
    }

    #[test]
    fn a_line_that_loses_most_checks_is_kept() {
        let mut round = 0;
        let one_in_six = |_| {
            round += 1;
            line(round % 6 == 1)
        };
        assert_eq!(changes(600.0, true, one_in_six), [(0.25, Working)]);
    }

    #[test]
    fn a_flapping_line_stays_out() {
        let verdicts = |up: f64| {
            let seen = changes(3600.0, true, |now| line(now % (up + 5.0) < up));
            Vec::from_iter(seen.into_iter().map(|(_, verdict)| verdict))
        };
        assert_eq!(verdicts(8.0), [Working, Dead]);
        assert_eq!(verdicts(30.0), [Working, Dead, Working, Dead]);
    }

    #[test]
    fn the_only_gateway_and_one_that_was_stable_return_soon() {
        let flaps = |now: f64| now < 100.0 && now % 35.0 >= 30.0;
        let alone = changes(100.0, false, |now| line(!flaps(now)));
        assert_eq!(alone.last(), Some(&(71.25, Working)));
        let later = changes(3100.0, true, |now| line(!flaps(now) && !(3000.0..3005.0).contains(&now)));
        assert_eq!(later.last(), Some(&(3016.25, Working)));
    }

    #[test]
    fn missing_masquerading_is_told_from_a_dead_line() {
        let answers =
            |now| CheckAnswers { to_mesh_address: (10.0..20.0).contains(&now), to_uplink_address: now < 30.0 };
        assert_eq!(
            changes(40.0, true, answers),
            [(3.0, NotMasqueraded), (11.0, Working), (23.0, NotMasqueraded), (33.0, Dead)]
        );
    }

    #[test]
    fn a_lost_route_counts_as_a_failure_at_once() {
        let mut monitor = UplinkMonitor::new(true);
        monitor.line_down();
        monitor.finish_round(line(true), true);
        assert_eq!((monitor.verdict(), monitor.is_recovering()), (Dead, true));
    }
}
