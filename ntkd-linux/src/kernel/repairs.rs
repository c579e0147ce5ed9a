//! When the next repair is due, and what the past ones show.

use std::time::Duration;

use qspn_core::Time;

use crate::schedule::{PROBLEM_GRACE, RepairSchedule};

/// A streak of repairs ends after this long without one.
const CALM: Duration = Duration::from_secs(6);

#[derive(Default)]
pub struct Repairs {
    pub schedule: RepairSchedule,
    /// The latest that undid another program's work. Each succeeds, so only their number shows that something is wrong.
    streak: Option<Streak>,
    /// Since when every reading of the kernel's state has failed.
    unread_since: Option<Time>,
}

struct Streak {
    first: Time,
    last: Time,
    repairs: u32,
}

impl Repairs {
    pub fn note_reading(&mut self, now: Time, has_succeeded: bool) {
        self.unread_since = if has_succeeded { None } else { self.unread_since.or(Some(now)) };
    }

    pub fn cannot_read(&self, now: Time) -> bool {
        self.unread_since.is_some_and(|since| now - since >= PROBLEM_GRACE)
    }

    pub fn note_interference(&mut self, now: Time) {
        match &mut self.streak {
            Some(streak) if now - streak.last < CALM => {
                streak.last = now;
                streak.repairs = streak.repairs.saturating_add(1);
            }
            _ => self.streak = Some(Streak { first: now, last: now, repairs: 1 }),
        }
    }

    /// Whether another program keeps undoing our work.
    pub fn has_interference(&self, now: Time) -> bool {
        let lasts = |it: &Streak| it.repairs >= 3 && it.last - it.first >= PROBLEM_GRACE && now - it.last < CALM;
        self.streak.as_ref().is_some_and(lasts)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_repairs_that_go_on_are_interference() {
        let lasts = |times: &[u64], asked: u64| {
            let (mut repairs, at) = (Repairs::default(), |ms| Time::ZERO + Duration::from_millis(ms));
            for &ms in times {
                repairs.note_interference(at(ms));
            }
            repairs.has_interference(at(asked))
        };
        assert!(!lasts(&[0, 20, 60, 140], 200), "one flush");
        assert!(!lasts(&[0, 60_000, 120_000], 120_000), "now and then");
        assert!(lasts(&[0, 1000, 2000], 2500));
        assert!(!lasts(&[0, 1000, 2000], 8000), "it has stopped");
    }
}
