//! The clock that this crate's timers and machines run on.

use std::{
    sync::LazyLock,
    time::{Duration, Instant},
};

use qspn_core::Time;

static START: LazyLock<Instant> = LazyLock::new(Instant::now);

pub fn now() -> Time {
    time(Instant::now())
}

pub fn time(instant: Instant) -> Time {
    Time::ZERO + instant.saturating_duration_since(*START)
}

pub fn instant(time: Time) -> Instant {
    *START + Duration::from_micros(time.micros())
}
