//! How long to wait for an answer, and before trying again.

use std::time::Duration;

use fastrand::Rng;
use qspn_core::Time;

/// How long a relay remembers an exchange, and so the longest round trip that one can take.
pub(crate) const EXCHANGE_LIFE: Duration = Duration::from_secs(24);

/// How long an operator waits for the outcome of an order to migrate.
pub(crate) const ORDER_TIMEOUT: Duration = Duration::from_secs(10);

/// Longer than the longest wait that a count leads to, so that failures in a row are never forgotten between them.
const MEMORY: Duration = Duration::from_secs(120);

/// How long to wait for an answer after so many timeouts. The way to an eldest may take seconds on slow links.
pub(crate) fn timeout(first: Duration, timeouts: u32) -> Duration {
    (first * (1 << timeouts.min(4))).min(EXCHANGE_LIFE)
}

/// Between one and one and a half times `span`, so that neighbours do not act in step.
pub(crate) fn jitter(rng: &mut Rng, span: Duration) -> Duration {
    span + span * rng.u32(0..500) / 1000
}

/// Counts recent failures, so that waits can double with each and return to normal after a calm spell.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Backoff {
    failures: u32,
    last: Time,
}

impl Backoff {
    pub fn failures(self, now: Time) -> u32 {
        if now - self.last > MEMORY { 0 } else { self.failures }
    }

    pub fn fail(&mut self, now: Time) {
        *self = Self { failures: self.failures(now).saturating_add(1), last: now };
    }
}

/// The tokens of a question's latest tries, each with what its answer needs. On a slow way the answer to one try comes
/// after the next has been made.
pub(crate) struct Tries<T>(Vec<(u64, T)>);

impl<T> Default for Tries<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> Tries<T> {
    /// As many as are made within [`EXCHANGE_LIFE`], at 1.5 s each.
    const MOST: usize = 16;

    pub fn add(&mut self, token: u64, entry: T) {
        self.0.truncate(Self::MOST - 1);
        self.0.insert(0, (token, entry));
    }

    pub fn get(&self, token: u64) -> Option<&T> {
        self.0.iter().find(|(known, _)| *known == token).map(|(_, entry)| entry)
    }

    pub fn is_latest(&self, token: u64) -> bool {
        self.0.first().is_some_and(|(latest, _)| *latest == token)
    }

    pub fn clear(&mut self) {
        self.0 = Vec::new();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn failures_in_a_row_add_up_and_a_calm_spell_resets_them() {
        let (mut backoff, at) = (Backoff::default(), |seconds| Time::ZERO + Duration::from_secs(seconds));
        for seconds in [500, 600, 700] {
            backoff.fail(at(seconds));
        }
        assert_eq!([820, 821].map(|seconds| backoff.failures(at(seconds))), [3, 0]);
        backoff.fail(at(821));
        assert_eq!(backoff.failures(at(821)), 1);
    }
}
