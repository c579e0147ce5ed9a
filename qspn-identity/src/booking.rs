//! Asks an eldest to book a position: for a newcomer, for a sponsor that founds a g-node, or for a g-node that moves.
//!
//! Only the latest request is waited for. A grant for an earlier one is still taken, or its position would stay booked
//! for nobody.

use std::time::Duration;

use fastrand::Rng;
use qspn_core::{
    Time,
    parts::{
        bases::{LINK_ROUND_TRIP, MESH_ROUND_TRIP},
        jitter,
    },
    wire::{Answer, Ask, Grant, Question},
};
use qspn_hier::{Address, Level};

use crate::timing::{Tries, timeout};

/// Addresses a request for a position at `level` to the eldest that books those beside `address`.
pub(crate) fn position_request(address: Address, level: Level, question: Question) -> Ask {
    Ask { gnode: address.gnode(level + 1), level: level + 1, question }
}

/// When to ask again after "busy". By then a newcomer that was ahead of us shows in its sponsor's roster.
pub(crate) fn retry_after_busy(now: Time, rng: &mut Rng, lag: Duration) -> Time {
    now + jitter(rng, 2 * (LINK_ROUND_TRIP + lag))
}

#[derive(Clone, Copy)]
pub(crate) enum BookingAnswer {
    Granted(Grant),
    Refused,
    /// The same, for a request that is no longer waited for.
    RefusedLate,
    Busy,
}

/// The requests for one position, each with what its answer needs.
pub(crate) struct Booking<T>(Tries<T>);

impl<T> Default for Booking<T> {
    fn default() -> Self {
        Self(Tries::default())
    }
}

impl<T: Copy> Booking<T> {
    /// Notes a request that the caller sends. The wait is longer by `delay`, and doubles for each of the `timeouts`.
    pub fn sent(&mut self, now: Time, token: u64, purpose: T, delay: Duration, timeouts: u32) {
        self.stop_waiting();
        self.0.open(now, token, purpose).set(now + timeout(MESH_ROUND_TRIP + delay, timeouts));
    }

    pub fn deadline(&self) -> Option<Time> {
        self.0.deadline()
    }

    pub fn is_waiting(&self) -> bool {
        self.deadline().is_some()
    }

    pub fn stop_waiting(&mut self) {
        self.0.stop_timers();
    }

    pub fn takes_answer(&self, token: u64) -> bool {
        self.0.contains(token)
    }

    /// Ends the wait if its time is up, and gives the purpose of that request.
    pub fn timed_out(&mut self, now: Time) -> Option<T> {
        self.0.fire(now).map(|request| request.purpose)
    }

    /// Any answer to the latest request ends the wait.
    pub fn answered(&mut self, token: u64, answer: &Answer) -> Option<(T, BookingAnswer)> {
        let request = self.0.get(token)?;
        let (purpose, is_awaited) = (request.purpose, request.timer.is_set());
        if is_awaited {
            self.stop_waiting();
        }
        let answer = match answer {
            Answer::Granted(grant) => BookingAnswer::Granted(*grant),
            Answer::No(_) if is_awaited => BookingAnswer::Refused,
            Answer::No(_) => BookingAnswer::RefusedLate,
            // It stays open: a relay of the first release that hears it twice answers the copy "busy", ahead of the grant.
            _ => return is_awaited.then_some((purpose, BookingAnswer::Busy)),
        };
        self.0.close(token);
        Some((purpose, answer))
    }
}
