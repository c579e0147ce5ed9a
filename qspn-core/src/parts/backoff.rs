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
