//! When to compare the kernel's state with ours: soon, but never in a tight loop with another program.

use std::time::{Duration, Instant};

/// How long a fault may last before `status` shows it. The maps hear of a lost interface after the kernel does, so
/// routes can be unusable for a moment with nothing wrong.
pub const PROBLEM_GRACE: Duration = Duration::from_secs(2);

/// The delay of a repair after someone else's change. The least lets a flush finish, and the most paces a fight with
/// another program.
const MIN_PAUSE: Duration = Duration::from_millis(20);
const MAX_PAUSE: Duration = Duration::from_secs(1);

/// The delay of another try after the kernel has refused something.
const MIN_RETRY: Duration = Duration::from_millis(500);
const MAX_RETRY: Duration = Duration::from_secs(30);

/// The time of the next repair. Both delays double for as long as their cause comes back.
pub struct RepairSchedule {
    pub deadline: Option<Instant>,
    last_run: Option<Instant>,
    pause: Duration,
    retry: Duration,
}

impl RepairSchedule {
    pub fn new() -> Self {
        Self { deadline: None, last_run: None, pause: MIN_PAUSE, retry: MIN_RETRY }
    }

    pub fn disturbed(&mut self, now: Instant) {
        if self.last_run.is_none_or(|last| now.duration_since(last) > MAX_PAUSE) {
            self.pause = MIN_PAUSE;
        }
        self.run_by(now + self.pause);
    }

    pub fn refused(&mut self, now: Instant) {
        self.run_by(now + self.retry);
    }

    /// Notes a repair, and whether the kernel accepted all of it.
    pub fn ran(&mut self, now: Instant, success: bool) {
        self.deadline = None;
        self.last_run = Some(now);
        self.pause = (self.pause * 2).min(MAX_PAUSE);
        self.retry = if success { MIN_RETRY } else { (self.retry * 2).min(MAX_RETRY) };
        if !success {
            self.refused(now);
        }
    }

    fn run_by(&mut self, at: Instant) {
        self.deadline = Some(self.deadline.map_or(at, |deadline| deadline.min(at)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fight_slows_to_one_round_a_second_and_calm_resets_it() {
        let (mut schedule, mut now) = (RepairSchedule::new(), Instant::now());
        let mut round = |now: &mut Instant| {
            schedule.disturbed(*now);
            let wait = schedule.deadline.unwrap() - *now;
            *now += wait;
            schedule.ran(*now, true);
            wait.as_millis()
        };
        assert_eq!([(); 8].map(|()| round(&mut now)), [20, 40, 80, 160, 320, 640, 1000, 1000]);
        now += Duration::from_secs(2);
        assert_eq!(round(&mut now), 20);
    }

    #[test]
    fn retries_back_off_but_do_not_delay_a_repair() {
        let (mut schedule, now) = (RepairSchedule::new(), Instant::now());
        for _ in 0..10 {
            schedule.ran(now, false);
        }
        assert_eq!(schedule.deadline, Some(now + MAX_RETRY));
        let later = now + Duration::from_secs(5);
        schedule.disturbed(later);
        assert_eq!(schedule.deadline, Some(later + MIN_PAUSE));
    }
}
