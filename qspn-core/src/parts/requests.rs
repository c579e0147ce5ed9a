//! Our questions that are under way, by their tokens.
//!
//! A question that is due again stays open, since on a slow way its answer comes after the next try has been made. The
//! owner may repeat it under the same token, or open another beside it.

use super::timers::Timer;
use crate::Time;

#[derive(Clone, Debug)]
pub struct Request<T> {
    pub token: u64,
    /// What the owner needs in order to repeat it, or to use its answer.
    pub purpose: T,
    pub started: Time,
    /// When to stop waiting for its answer. It is off at first.
    pub timer: Timer,
    /// How often the timer has fired.
    pub timeouts: u32,
}

/// Holds the latest `MOST`, which must not be 0. It searches, so it is for a few hundred.
#[derive(Clone, Debug)]
pub struct Requests<T, const MOST: usize> {
    /// The oldest first.
    open: Vec<Request<T>>,
}

impl<T, const MOST: usize> Default for Requests<T, MOST> {
    fn default() -> Self {
        Self { open: Vec::new() }
    }
}

impl<T, const MOST: usize> Requests<T, MOST> {
    pub fn len(&self) -> usize {
        self.open.len()
    }

    pub fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.open.len() >= MOST
    }

    /// Replaces one with the same token, and forgets the oldest if there is no room. Gives its timer, to be set.
    pub fn open(&mut self, now: Time, token: u64, purpose: T) -> &mut Timer {
        const { assert!(MOST > 0) };
        self.close(token);
        if self.is_full() {
            self.open.remove(0);
        }
        let index = self.open.len();
        self.open.push(Request { token, purpose, started: now, timer: Timer::default(), timeouts: 0 });
        &mut self.open[index].timer
    }

    pub fn get(&self, token: u64) -> Option<&Request<T>> {
        self.open.iter().find(|request| request.token == token)
    }

    pub fn contains(&self, token: u64) -> bool {
        self.get(token).is_some()
    }

    /// Whether none that is still open was opened after it.
    pub fn is_latest(&self, token: u64) -> bool {
        self.open.last().is_some_and(|request| request.token == token)
    }

    /// The oldest first.
    pub fn iter(&self) -> impl Iterator<Item = &Request<T>> {
        self.open.iter()
    }

    /// Gives it, unless it was closed or forgotten before. So a second answer finds nothing.
    pub fn close(&mut self, token: u64) -> Option<Request<T>> {
        let index = self.open.iter().position(|request| request.token == token)?;
        Some(self.open.remove(index))
    }

    pub fn retain(&mut self, is_kept: impl FnMut(&Request<T>) -> bool) {
        self.open.retain(is_kept);
    }

    pub fn clear(&mut self) {
        *self = Self::default();
    }

    /// Turns all timers off. Answers that still come find their requests open.
    pub fn stop_timers(&mut self) {
        self.open.iter_mut().for_each(|request| request.timer.cancel());
    }

    pub fn deadline(&self) -> Option<Time> {
        self.open.iter().filter_map(|request| request.timer.deadline()).min()
    }

    /// Gives one that is due, the lowest token first, with its timer off and the timeout counted. It stays open.
    pub fn fire(&mut self, now: Time) -> Option<&mut Request<T>> {
        let due = self.open.iter_mut().filter(|request| request.timer.deadline().is_some_and(|time| time <= now));
        let request = due.min_by_key(|request| request.token)?;
        request.timer.cancel();
        request.timeouts = request.timeouts.saturating_add(1);
        Some(request)
    }
}

#[cfg(test)]
mod tests {
    use std::{collections::BTreeMap, time::Duration};

    use fastrand::Rng;

    use super::*;

    fn at(seconds: u64) -> Time {
        Time::ZERO + Duration::from_secs(seconds)
    }

    #[test]
    fn the_latest_tries_are_known_however_late_their_answers_come() {
        let mut requests = Requests::<u64, 4>::default();
        for tries in 0..12 {
            assert_eq!((requests.len() as u64, requests.is_full()), (tries.min(4), tries >= 4));
            for token in 0..12 {
                let is_known = token < tries && token + 4 >= tries;
                let found = requests.get(token).map(|request| (request.purpose, request.started));
                assert_eq!(found, is_known.then_some((10 * token, at(token))));
                assert_eq!(requests.is_latest(token), token + 1 == tries);
            }
            requests.open(at(tries), tries, 10 * tries).set(at(tries + 1));
        }
        requests.stop_timers();
        assert_eq!((requests.len(), requests.deadline()), (4, None));
        requests.clear();
        assert!(requests.is_empty());
    }

    #[test]
    fn each_is_answered_once_and_leaves_the_others_open() {
        for mut rng in (0..100).map(Rng::with_seed) {
            let (mut requests, mut model) = (Requests::<u32, 8>::default(), BTreeMap::new());
            for step in 0..40 {
                let (opens, token) = (rng.bool(), rng.u64(..6));
                if opens {
                    requests.open(Time::ZERO, token, step);
                    model.insert(token, step);
                } else {
                    assert_eq!(requests.close(token).map(|request| request.purpose), model.remove(&token));
                }
                assert_eq!((requests.len(), requests.is_empty()), (model.len(), model.is_empty()));
                assert_eq!(requests.contains(token), opens);
            }
            requests.retain(|request| request.token < 3);
            model.retain(|&token, _| token < 3);
            assert!(requests.iter().map(|request| request.purpose).is_sorted());
            assert_eq!(BTreeMap::from_iter(requests.iter().map(|it| (it.token, it.purpose))), model);
        }
    }

    #[test]
    fn those_that_are_due_fire_once_in_the_order_of_their_tokens() {
        for mut rng in (0..100).map(Rng::with_seed) {
            let (mut requests, mut model) = (Requests::<(), 8>::default(), BTreeMap::new());
            for _ in 0..12 {
                let (token, due) = (rng.u64(..8), at(rng.u64(..9)));
                requests.open(Time::ZERO, token, ()).set(due);
                model.insert(token, due);
            }
            for now in [0, 3, 4, 9].map(at) {
                assert_eq!(requests.deadline(), model.values().min().copied());
                let fired = std::iter::from_fn(|| requests.fire(now).map(|it| (it.token, it.timeouts)));
                let due = model.iter().filter(|&(_, &due)| due <= now).map(|(&token, _)| (token, 1));
                assert_eq!(Vec::from_iter(fired.take(9)), Vec::from_iter(due));
                model.retain(|_, due| *due > now);
            }
            assert_eq!(requests.deadline(), None);
        }
    }
}
