//! Notices another program that keeps undoing our work.

use std::time::{Duration, Instant};

use crate::schedule::PROBLEM_GRACE;

/// The latest streak of repairs. Each repair succeeds, so only their number shows that something is wrong.
#[derive(Default)]
pub struct Interference(Option<Streak>);

struct Streak {
    first: Instant,
    last: Instant,
    repairs: u32,
}

impl Interference {
    /// A streak ends after this long without a repair.
    const CALM: Duration = Duration::from_secs(6);

    pub fn note_repair(&mut self, now: Instant) {
        match &mut self.0 {
            Some(streak) if now - streak.last < Self::CALM => {
                streak.last = now;
                streak.repairs = streak.repairs.saturating_add(1);
            }
            _ => self.0 = Some(Streak { first: now, last: now, repairs: 1 }),
        }
    }

    pub fn lasts(&self, now: Instant) -> bool {
        self.0
            .as_ref()
            .is_some_and(|it| it.repairs >= 3 && it.last - it.first >= PROBLEM_GRACE && now - it.last < Self::CALM)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_repairs_that_go_on_are_interference() {
        let start = Instant::now();
        let lasts = |repairs: &[u64], asked: u64| {
            let (mut interference, at) = (Interference::default(), |ms| start + Duration::from_millis(ms));
            for &ms in repairs {
                interference.note_repair(at(ms));
            }
            interference.lasts(at(asked))
        };
        assert!(!lasts(&[0, 20, 60, 140], 200), "one flush");
        assert!(!lasts(&[0, 60_000, 120_000], 120_000), "now and then");
        assert!(lasts(&[0, 1000, 2000], 2500));
        assert!(!lasts(&[0, 1000, 2000], 8000), "it has stopped");
    }
}
