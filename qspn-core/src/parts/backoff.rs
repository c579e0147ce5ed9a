//! Waits that double with each failure.

use std::time::Duration;

use fastrand::Rng;

use crate::Time;

/// The first wait, and the one at which the doubling ends.
#[derive(Clone, Copy, Debug)]
pub struct Waits {
    pub first: Duration,
    pub longest: Duration,
}

impl Waits {
    pub const fn new(first: Duration, longest: Duration) -> Self {
        Self { first, longest }
    }

    /// They double so many times.
    pub const fn doubling(first: Duration, times: u32) -> Self {
        Self { first, longest: first.saturating_mul(2u32.saturating_pow(times)) }
    }

    pub fn after(self, failures: u32) -> Duration {
        Self::doubling(self.first, failures).longest.min(self.longest)
    }
}

/// Counts failures in a row.
#[derive(Clone, Copy, Debug, Default)]
pub struct Backoff {
    failures: u32,
    last: Time,
}

impl Backoff {
    pub fn failures(self) -> u32 {
        self.failures
    }

    /// The same, where nothing tells of a success: a calm spell longer than `memory` counts as one.
    pub fn recent(self, now: Time, memory: Duration) -> Self {
        if now - self.last > memory { Self::default() } else { self }
    }

    /// The wait that the failures so far have earned.
    pub fn wait(self, waits: Waits) -> Duration {
        waits.after(self.failures)
    }

    pub fn fail(&mut self, now: Time) {
        *self = Self { failures: self.failures.saturating_add(1), last: now };
    }

    /// Counts a failure, and gives the time of the next try.
    pub fn retry_at(&mut self, now: Time, waits: Waits) -> Time {
        let time = now + self.wait(waits);
        self.fail(now);
        time
    }

    pub fn reset(&mut self) {
        *self = Self::default();
    }
}

/// Between one and one and a half times `span`, so that neighbours do not act in step.
pub fn jitter(rng: &mut Rng, span: Duration) -> Duration {
    span + span * rng.u32(0..500) / 1000
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_double_up_to_the_longest_and_never_overflow() {
        for mut rng in (0..100).map(Rng::with_seed) {
            let [first, longest] = [1..2000, 1..100_000].map(|range| Duration::from_millis(rng.u64(range)));
            let (waits, mut expected) = (Waits::new(first, longest), first.min(longest));
            for failures in (0..70).chain([u32::MAX]) {
                assert_eq!(waits.after(failures), expected);
                expected = (2 * expected).min(longest);
            }
            let (times, failures) = (rng.u32(..10), rng.u32(..20));
            assert_eq!(Waits::doubling(first, times).after(failures), first * (1 << failures.min(times)));
        }
        assert_eq!(Waits::doubling(Duration::MAX, 3).after(2), Duration::MAX);
    }

    #[test]
    fn failures_add_up_until_a_success_or_a_calm_spell() {
        let second = Duration::from_secs(1);
        let (waits, memory) = (Waits::doubling(second, 3), 4 * second);
        for mut rng in (0..100).map(Rng::with_seed) {
            let (mut backoff, mut failures, mut now) = (Backoff::default(), Vec::new(), Time::ZERO);
            for _ in 0..60 {
                now = now + rng.u32(..4) * second;
                let wait = second * (1 << failures.len().min(3));
                assert_eq!((backoff.failures() as usize, backoff.wait(waits)), (failures.len(), wait));
                match rng.u8(..10) {
                    0 => {
                        backoff.reset();
                        failures.clear();
                    }
                    1..=4 => {
                        backoff = backoff.recent(now, memory);
                        if failures.iter().all(|&at| at + memory < now) {
                            failures.clear();
                        }
                    }
                    5..=7 => {
                        assert_eq!(backoff.retry_at(now, waits), now + wait);
                        failures.push(now);
                    }
                    _ => {
                        backoff.fail(now);
                        failures.push(now);
                    }
                }
            }
        }
    }

    #[test]
    fn jitter_spreads_over_half_of_the_span_and_never_shortens_it() {
        let mut rng = Rng::with_seed(1);
        let mut tenths = [0; 5];
        for _ in 0..1000 {
            let span = Duration::from_millis(rng.u64(1..100_000));
            let wait = jitter(&mut rng, span);
            assert!((span..span * 3 / 2).contains(&wait), "{wait:?} for {span:?}");
            tenths[(10 * (wait - span).as_nanos() / span.as_nanos()) as usize] += 1;
        }
        assert!(tenths.iter().all(|count| (150..250).contains(count)), "{tenths:?}");
    }
}
