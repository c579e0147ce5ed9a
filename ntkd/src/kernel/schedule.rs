//! When to compare the kernel's state with ours: soon, but never in a tight loop with another program.

use std::time::{Duration, Instant};

/// After a disturbance. The least lets a flush finish, and the most paces a fight.
const PAUSE: (Duration, Duration) = (Duration::from_millis(20), Duration::from_secs(1));

/// After a refusal.
const RETRY: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(30));

pub struct Schedule {
    pub deadline: Option<Instant>,
    last_run: Option<Instant>,
    pause: Duration,
    retry: Duration,
}

impl Schedule {
    pub fn new() -> Self {
        Self { deadline: None, last_run: None, pause: PAUSE.0, retry: RETRY.0 }
    }

    pub fn disturbed(&mut self, now: Instant) {
        if self.last_run.is_none_or(|last| now.duration_since(last) > PAUSE.1) {
            self.pause = PAUSE.0;
        }
        self.by(now + self.pause);
    }

    pub fn refused(&mut self, now: Instant) {
        self.by(now + self.retry);
    }

    /// Notes a comparison, and whether it left all in order.
    pub fn ran(&mut self, now: Instant, success: bool) {
        (self.deadline, self.last_run) = (None, Some(now));
        self.pause = (self.pause * 2).min(PAUSE.1);
        self.retry = if success { RETRY.0 } else { (self.retry * 2).min(RETRY.1) };
        if !success {
            self.refused(now);
        }
    }

    fn by(&mut self, at: Instant) {
        self.deadline = Some(self.deadline.map_or(at, |deadline| deadline.min(at)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fight_slows_to_one_round_a_second_and_calm_resets_it() {
        let (mut schedule, mut now) = (Schedule::new(), Instant::now());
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
        let (mut schedule, now) = (Schedule::new(), Instant::now());
        (0..10).for_each(|_| schedule.ran(now, false));
        assert_eq!(schedule.deadline, Some(now + RETRY.1));
        let later = now + Duration::from_secs(5);
        schedule.disturbed(later);
        assert_eq!(schedule.deadline, Some(later + PAUSE.0));
    }
}
