//! When to compare the kernel's state with ours: soon, but never in a tight loop with another program.

use std::time::Duration;

use qspn_core::{
    Time,
    parts::{Backoff, Timer, Waits},
};

/// How long a fault may last before `status` shows it. The maps hear of a lost interface after the kernel does, so
/// routes can be unusable for a moment with nothing wrong.
pub const PROBLEM_GRACE: Duration = Duration::from_secs(2);

/// The delay of a repair after someone else's change. The least lets a flush finish, and the most paces a fight with
/// another program.
const PAUSES: Waits = Waits::new(Duration::from_millis(20), Duration::from_secs(1));

/// The delay of another try after the kernel has refused something.
const RETRIES: Waits = Waits::new(Duration::from_millis(500), Duration::from_secs(30));

/// The time of the next repair. Both delays double for as long as their cause comes back.
#[derive(Default)]
pub struct RepairSchedule {
    timer: Timer,
    runs: Backoff,
    refusals: Backoff,
}

impl RepairSchedule {
    pub fn deadline(&self) -> Option<Time> {
        self.timer.deadline()
    }

    pub fn is_due(&self, now: Time) -> bool {
        self.deadline().is_some_and(|at| at <= now)
    }

    pub fn disturbed(&mut self, now: Time) {
        self.runs = self.runs.recent(now, PAUSES.longest);
        self.timer.set_by(now + self.runs.wait(PAUSES));
    }

    pub fn refused(&mut self, now: Time) {
        self.timer.set_by(now + self.refusals.wait(RETRIES));
    }

    /// Notes a repair, and whether the kernel accepted all of it.
    pub fn ran(&mut self, now: Time, success: bool) {
        self.timer.cancel();
        self.runs.fail(now);
        if success {
            self.refusals.reset();
        } else {
            self.refusals.fail(now);
            self.refused(now);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fight_slows_to_one_round_a_second_and_calm_resets_it() {
        let (mut schedule, mut now) = (RepairSchedule::default(), Time::ZERO);
        let mut round = |now: &mut Time| {
            schedule.disturbed(*now);
            let wait = schedule.deadline().unwrap() - *now;
            *now = *now + wait;
            schedule.ran(*now, true);
            wait.as_millis()
        };
        assert_eq!([(); 8].map(|()| round(&mut now)), [20, 40, 80, 160, 320, 640, 1000, 1000]);
        now = now + Duration::from_secs(2);
        assert_eq!(round(&mut now), 20);
    }

    #[test]
    fn retries_back_off_but_do_not_delay_a_repair() {
        let (mut schedule, now) = (RepairSchedule::default(), Time::ZERO);
        for _ in 0..10 {
            schedule.ran(now, false);
        }
        assert_eq!(schedule.deadline(), Some(now + RETRIES.longest));
        let later = now + Duration::from_secs(5);
        schedule.disturbed(later);
        assert_eq!(schedule.deadline(), Some(later + PAUSES.first));
    }
}
