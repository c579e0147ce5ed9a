//! Our own requests that have no response yet, and when each is repeated.

use std::time::Duration;

use fastrand::Rng;
use litemap::LiteMap;
use qspn_core::{
    Time,
    wire::overlay::{Payload, ServiceNumber},
};

use crate::messages::{Class, Destination};

const PATIENCE: Duration = Duration::from_secs(20);
/// Links repair their own losses, so a request is lost only with a route or to a budget. The time between two tries
/// doubles from the first of these, or from two round trips, up to the second.
const FIRST_GAP: Duration = Duration::from_millis(300);
const LONGEST_GAP: Duration = Duration::from_secs(6);

pub(crate) struct OwnRequest {
    pub service: ServiceNumber,
    pub destination: Destination,
    pub class: Class,
    pub payload: Payload,
    started: Time,
    next_try: Time,
    gap: Duration,
}

pub(crate) struct Requests {
    open: LiteMap<u64, OwnRequest>,
    rng: Rng,
    /// How long responses have taken of late.
    round_trip: Duration,
}

impl Requests {
    pub fn new(seed: u64) -> Self {
        Self { open: LiteMap::new(), rng: Rng::with_seed(seed), round_trip: Duration::ZERO }
    }

    /// Gives its token. The caller makes the first try.
    pub fn open(
        &mut self,
        now: Time,
        service: ServiceNumber,
        destination: Destination,
        class: Class,
        payload: Payload,
    ) -> u64 {
        let (token, gap) = (self.rng.u64(..), (2 * self.round_trip).clamp(FIRST_GAP, LONGEST_GAP));
        self.open
            .insert(token, OwnRequest { service, destination, class, payload, started: now, next_try: now + gap, gap });
        token
    }

    pub fn get(&self, token: u64) -> Option<&OwnRequest> {
        self.open.get(&token)
    }

    pub fn len(&self) -> usize {
        self.open.len()
    }

    pub fn close(&mut self, token: u64) {
        self.open.remove(&token);
    }

    /// Closes it, and gives its service if it was open.
    pub fn answered(&mut self, now: Time, token: u64) -> Option<ServiceNumber> {
        let request = self.open.remove(&token)?;
        self.round_trip = (7 * self.round_trip + (now - request.started)) / 8;
        Some(request.service)
    }

    pub fn deadline(&self) -> Option<Time> {
        self.open.values().map(|request| request.next_try).min()
    }

    /// Gives the tokens of those to try again, and of those that have timed out and are closed.
    pub fn wake(&mut self, now: Time) -> (Vec<u64>, Vec<(ServiceNumber, u64)>) {
        let (mut repeated, mut timed_out) = (Vec::new(), Vec::new());
        for (&token, request) in self.open.iter_mut().filter(|(_, request)| request.next_try <= now) {
            if now - request.started >= PATIENCE {
                timed_out.push((request.service, token));
                continue;
            }
            request.gap = (2 * request.gap).min(LONGEST_GAP);
            // Spread out, since requests that were dropped together would be again.
            request.next_try = now + request.gap * self.rng.u32(48..80) / 64;
            repeated.push(token);
        }
        for &(_, token) in &timed_out {
            self.close(token);
        }
        (repeated, timed_out)
    }
}
