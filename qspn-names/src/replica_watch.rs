//! A holder's watch over the other holders, while the owner is away and cannot keep it.
//!
//! Without it, restarting the holders one after another would free the name.

use std::time::Duration;

use qspn_core::{
    Time,
    parts::{
        Backoff, Timer, Waits,
        bases::{HELLO_INTERVAL, MESSAGE_LIFE},
    },
};
use qspn_hier::{Address, Level};
use qspn_overlay::REPLICAS;

use crate::{context::Context, record::Record, wire::Answer};

/// After these a holder that has not taken the record is asked again.
pub(crate) const RETRIES: Waits = Waits::new(MESSAGE_LIFE, Duration::from_secs(3600));
/// Holders change, and we hear only of the new ones. So some more are watched than there are.
const MAX_PEERS: usize = 2 * REPLICAS;

pub(crate) struct ReplicaWatch {
    /// The other holders, the latest first.
    peers: Vec<Address>,
    tokens: [Option<u64>; REPLICAS],
    timer: Timer,
    last_sent: Option<Time>,
    backoff: Backoff,
}

impl ReplicaWatch {
    /// It begins by sending the record, to learn who the other holders are.
    pub fn new(start: Time) -> Self {
        let (timer, backoff) = (Timer::at(start), Backoff::default());
        Self { peers: Vec::new(), tokens: [None; REPLICAS], timer, last_sent: None, backoff }
    }

    pub fn is_postponed(&self, now: Time) -> bool {
        self.last_sent.is_none() && self.timer.deadline().is_some_and(|at| at > now)
    }

    pub fn note_peer(&mut self, peer: Address) {
        self.peers.retain(|&known| known != peer);
        self.peers.insert(0, peer);
        self.peers.truncate(MAX_PEERS);
    }

    pub fn note_departure(&mut self, now: Time, gnode: Address, level: Level) {
        if self.last_sent.is_none() || self.peers.iter().any(|peer| peer.shares(&gnode, level)) {
            // However many departures are announced, the record goes out only at a routine pace.
            self.timer.set(self.last_sent.map_or(now, |at| now.max(at + HELLO_INTERVAL)));
        }
    }

    /// Says whether the token was ours.
    pub fn answered(&mut self, now: Time, token: u64, answer: Option<&Answer>) -> bool {
        if self.tokens.iter_mut().find_map(|it| it.take_if(|it| *it == token)).is_none() {
            return false;
        }
        match answer {
            Some(Answer::Stored(stored)) => self.note_peer(stored.holder),
            _ => self.try_later(now),
        }
        // Only once all have it, or one holder that never answers would be asked at the shortest gap for ever.
        if !self.timer.is_set() && self.tokens.iter().all(Option::is_none) {
            self.backoff.reset();
        }
        true
    }

    fn try_later(&mut self, now: Time) {
        if !self.timer.is_set() {
            self.timer.set(self.backoff.retry_at(now, RETRIES));
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.timer.deadline()
    }

    /// Sends the record to the replicas that have no bit in `ours`, if that is due.
    pub fn wake(&mut self, cx: &mut Context, record: &Record, ours: u8) {
        if !self.timer.fire(cx.now) {
            return;
        }
        self.last_sent = Some(cx.now);
        let mut is_crowded = false;
        for (replica, token) in self.tokens.iter_mut().enumerate().filter(|(replica, _)| ours >> replica & 1 == 0) {
            if let Some(earlier) = token.take() {
                cx.overlay.cancel(earlier);
            }
            match cx.has_room() {
                true => *token = Some(cx.entrust(record, replica, true)),
                false => is_crowded = true,
            }
        }
        if is_crowded {
            self.try_later(cx.now);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::Stored;

    /// Has two holders take the record or not, and gives the seconds until the next try.
    fn round(watch: &mut ReplicaWatch, taken: [bool; 2]) -> Option<u64> {
        (watch.timer, watch.tokens) = (Timer::default(), [Some(0), Some(1), None]);
        let holder = Address::from_fn(1, |_| 1.into());
        let stored = Answer::Stored(Stored { holder, stands_in: false, other: None });
        for (token, is_taken) in (0..).zip(taken) {
            assert!(watch.answered(Time::ZERO, token, is_taken.then_some(&stored)));
        }
        watch.deadline().map(|at| (at - Time::ZERO).as_secs())
    }

    #[test]
    fn the_wait_doubles_until_all_holders_have_taken_the_record() {
        let mut watch = ReplicaWatch::new(Time::ZERO);
        let rounds = [[true, false], [false, true], [true, false], [true, true], [false, false]];
        assert_eq!(rounds.map(|taken| round(&mut watch, taken)), [Some(30), Some(60), Some(120), None, Some(30)]);
    }
}
