use std::time::Duration;

use crate::Time;

/// Lets a burst of events pass, and then one in each gap.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pace {
    /// When the events so far would have passed, at one in each gap.
    paid_at: Time,
}

impl Pace {
    /// Says whether an event may pass now, and counts it if so.
    pub fn admits(&mut self, now: Time, burst: u32, gap: Duration) -> bool {
        let paid_at = self.paid_at.max(now) + gap;
        let passes = paid_at <= now + gap * burst;
        if passes {
            self.paid_at = paid_at;
        }
        passes
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    #[test]
    fn a_burst_passes_and_then_one_in_each_gap() {
        let (mut pace, gap) = (Pace::default(), Duration::from_secs(1));
        let mut passing = |seconds| (0..9).filter(|_| pace.admits(Time::ZERO + gap * seconds, 3, gap)).count();
        assert_eq!([0, 0, 1, 3, 100].map(&mut passing), [3, 0, 1, 2, 3]);
    }

    #[test]
    fn it_admits_what_a_bucket_of_tokens_would() {
        for mut rng in (0..100).map(Rng::with_seed) {
            let (burst, gap) = (rng.u32(..6), rng.u32(1..20));
            let (mut pace, mut now, milli) = (Pace::default(), Time::ZERO, Duration::from_millis(1));
            // In milliseconds, of which an event costs a gap.
            let mut saved = burst * gap;
            for _ in 0..200 {
                let pause = if rng.u8(..20) == 0 { rng.u32(..10 * gap) } else { rng.u32(..=gap) };
                (now, saved) = (now + pause * milli, (saved + pause).min(burst * gap));
                assert_eq!(pace.admits(now, burst, gap * milli), saved >= gap);
                saved = saved.checked_sub(gap).unwrap_or(saved);
            }
        }
    }
}
