//! The time that the machines are given.

use std::time::{Duration, Instant};

use qspn_core::Time;

/// Monotonic, so that a wall clock that starts in 1970 or jumps changes nothing.
#[derive(Clone, Copy)]
pub struct Clock(Instant);

impl Clock {
    pub fn start() -> Self {
        Self(Instant::now())
    }

    pub fn uptime(self) -> Duration {
        self.0.elapsed()
    }

    pub fn time_of(self, instant: Instant) -> Time {
        Time::ZERO + instant.saturating_duration_since(self.0)
    }

    pub fn now(self) -> Time {
        Time::ZERO + self.uptime()
    }
}
