//! How long an exchange may take, and how the waits for one grow.

use std::time::Duration;

use qspn_core::{
    Time,
    parts::{Backoff, Requests, Waits},
};

/// How long a relay remembers an exchange, and so the longest round trip that one can take.
pub(crate) const EXCHANGE_LIFE: Duration = Duration::from_secs(24);
/// How long an operator waits for the outcome of an order to migrate.
pub(crate) const ORDER_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a restarted system waits for each thing that it needs: a neighbour, another holder of its address, and a
/// map. It must be back before its neighbours give it up.
pub(crate) const RESUME_WAIT: Duration = Duration::from_millis(250);

/// The latest tries of one question: as many as time out within [`EXCHANGE_LIFE`].
pub(crate) type Tries<T> = Requests<T, 16>;

/// How long to wait for an answer after so many timeouts. The way to an eldest may take seconds on slow links.
pub(crate) fn timeout(first: Duration, timeouts: u32) -> Duration {
    Waits::new(first, EXCHANGE_LIFE).after(timeouts)
}

/// Counts failures, and forgets them after a calm spell.
#[derive(Clone, Copy, Default)]
pub(crate) struct RecentFailures(Backoff);

impl RecentFailures {
    /// Longer than the longest wait that a count leads to, so that failures in a row are never forgotten between them.
    const MEMORY: Duration = Duration::from_secs(120);

    pub fn count(self, now: Time) -> u32 {
        self.0.recent(now, Self::MEMORY).failures()
    }

    pub fn add(&mut self, now: Time) {
        self.0 = self.0.recent(now, Self::MEMORY);
        self.0.fail(now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn failures_in_a_row_add_up_and_a_calm_spell_resets_them() {
        let (mut failures, at) = (RecentFailures::default(), |seconds| Time::ZERO + Duration::from_secs(seconds));
        for seconds in [500, 600, 700] {
            failures.add(at(seconds));
        }
        assert_eq!([820, 821].map(|seconds| failures.count(at(seconds))), [3, 0]);
        failures.add(at(821));
        assert_eq!(failures.count(at(821)), 1);
    }
}
