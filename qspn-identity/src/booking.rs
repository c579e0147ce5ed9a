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

/// The part of a token that the tries of one booking share.
pub(crate) fn series(token: u64) -> u32 {
    token as u32
}

/// When to ask again after "busy". By then a newcomer that was ahead of us shows in its sponsor's roster.
pub(crate) fn retry_after_busy(now: Time, rng: &mut Rng, lag: Duration) -> Time {
    now + jitter(rng, 2 * (LINK_ROUND_TRIP + lag))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
    /// One for the next request. All that are open share their [`series`], so that the eldest books one position for them.
    pub fn new_token(&self, rng: &mut Rng) -> u64 {
        let token = rng.u64(..);
        self.0.iter().next().map_or(token, |first| token << u32::BITS | u64::from(series(first.token)))
    }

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

#[cfg(test)]
mod tests {
    use qspn_core::wire::Nothing;

    use super::*;
    use crate::timing::EXCHANGE_LIFE;

    #[test]
    fn only_the_latest_request_is_waited_for_and_each_is_settled_once() {
        let grant = Grant { place: Address::from_fn(2, |_| 1.into()), level: 1, eldership: 7 };
        let answers =
            [Answer::Granted(grant), Answer::No(Nothing {}), Answer::Busy(Nothing {}), Answer::Unsupported(Nothing {})];
        for mut rng in (0..200).map(Rng::with_seed) {
            let (mut booking, mut now) = (Booking::default(), Time::ZERO);
            let (mut open, mut awaited, mut sent) = (Vec::new(), None, 0);
            for _ in 0..40 {
                now = now + MESH_ROUND_TRIP / 2 * rng.u32(..2);
                let token = rng.u64(sent.max(3) - 3..=sent);
                match rng.u8(..8) {
                    0 | 1 if sent < 16 => {
                        booking.sent(now, sent, 10 * sent, Duration::ZERO, 0);
                        open.push(sent);
                        awaited = Some((sent, now + MESH_ROUND_TRIP));
                        sent += 1;
                    }
                    2 => {
                        booking.stop_waiting();
                        awaited = None;
                    }
                    3 | 4 => {
                        let ended = awaited.take_if(|(_, until)| *until <= now);
                        assert_eq!(booking.timed_out(now), ended.map(|(token, _)| 10 * token));
                    }
                    _ => {
                        let answer = &answers[rng.usize(..answers.len())];
                        let was_awaited = awaited.take_if(|(latest, _)| *latest == token).is_some();
                        let expected = match answer {
                            _ if !open.contains(&token) => None,
                            Answer::Granted(_) => Some(BookingAnswer::Granted(grant)),
                            Answer::No(_) if was_awaited => Some(BookingAnswer::Refused),
                            Answer::No(_) => Some(BookingAnswer::RefusedLate),
                            _ => was_awaited.then_some(BookingAnswer::Busy),
                        };
                        assert_eq!(booking.answered(token, answer), expected.map(|it| (10 * token, it)));
                        if matches!(answer, Answer::Granted(_) | Answer::No(_)) {
                            open.retain(|&other| other != token);
                        }
                    }
                }
                assert_eq!(booking.deadline(), awaited.map(|(_, until)| until));
                assert_eq!(booking.is_waiting(), awaited.is_some());
                assert_eq!(Vec::from_iter((0..=sent).filter(|&token| booking.takes_answer(token))), open);
            }
        }
    }

    #[test]
    fn the_wait_doubles_with_each_timeout_while_relays_remember_the_request() {
        let waits = [0, 1, 3, 4, u32::MAX].map(|timeouts| {
            let mut booking = Booking::default();
            booking.sent(Time::ZERO, 1, (), Duration::from_millis(500), timeouts);
            booking.deadline().unwrap() - Time::ZERO
        });
        assert_eq!(waits[..3], [2, 4, 16].map(Duration::from_secs));
        assert_eq!(waits[3..], [EXCHANGE_LIFE; 2]);
    }

    #[test]
    fn after_busy_it_waits_for_two_round_trips_and_up_to_half_as_long_again() {
        for mut rng in (0..100).map(Rng::with_seed) {
            let lag = rng.u64(..1000);
            let wait = retry_after_busy(Time::ZERO, &mut rng, Duration::from_millis(lag)) - Time::ZERO;
            assert!((100 + 2 * lag..150 + 3 * lag).contains(&(wait.as_millis() as u64)), "{wait:?} at {lag} ms");
        }
    }
}
