//! Our own requests that have no response yet, and when each is repeated.

use std::time::Duration;

use fastrand::Rng;
use qspn_core::{
    Time,
    parts::{Requests, Waits, bases::LONGEST_ROUND_TRIP},
    wire::overlay::{Payload, ServiceNumber},
};

use crate::messages::{Class, Destination};

/// Between two tries. Links repair their own losses, so a request is lost only with a route or to a budget. The first
/// wait is two round trips, if that is longer.
const RETRIES: Waits = Waits::new(Duration::from_millis(300), Duration::from_secs(6));

pub(crate) struct OwnRequest {
    pub service: ServiceNumber,
    pub destination: Destination,
    pub class: Class,
    pub payload: Payload,
}

pub(crate) struct OwnRequests {
    /// None may be forgotten, since its service waits for its end. The services limit how many they make.
    open: Requests<(OwnRequest, Waits), { usize::MAX }>,
    rng: Rng,
    /// How long responses have taken of late.
    round_trip: Duration,
}

impl OwnRequests {
    pub fn new(seed: u64) -> Self {
        Self { open: Requests::default(), rng: Rng::with_seed(seed), round_trip: Duration::ZERO }
    }

    /// Gives its token. The caller makes the first try.
    pub fn open(&mut self, now: Time, request: OwnRequest) -> u64 {
        let (token, first) = (self.rng.u64(..), (2 * self.round_trip).clamp(RETRIES.first, RETRIES.longest));
        self.open.open(now, token, (request, Waits { first, ..RETRIES })).set(now + first);
        token
    }

    pub fn get(&self, token: u64) -> Option<&OwnRequest> {
        Some(&self.open.get(token)?.purpose.0)
    }

    pub fn len(&self) -> usize {
        self.open.len()
    }

    /// Gives its service, if it was open.
    pub fn close(&mut self, token: u64) -> Option<ServiceNumber> {
        Some(self.open.close(token)?.purpose.0.service)
    }

    /// As [`OwnRequests::close`], for one that has its response.
    pub fn answered(&mut self, now: Time, token: u64) -> Option<ServiceNumber> {
        self.round_trip = (7 * self.round_trip + (now - self.open.get(token)?.started)) / 8;
        self.close(token)
    }

    pub fn deadline(&self) -> Option<Time> {
        self.open.deadline()
    }

    /// Gives the tokens of those to try again, and of those that have timed out and are closed.
    pub fn wake(&mut self, now: Time) -> (Vec<u64>, Vec<(ServiceNumber, u64)>) {
        let (mut repeated, mut timed_out) = (Vec::new(), Vec::new());
        while let Some(request) = self.open.fire(now) {
            if now - request.started >= LONGEST_ROUND_TRIP {
                let token = request.token;
                timed_out.extend(self.close(token).map(|service| (service, token)));
                continue;
            }
            // Spread out, since requests that were dropped together would be again.
            request.timer.set(now + request.purpose.1.after(request.timeouts) * self.rng.u32(48..80) / 64);
            repeated.push(request.token);
        }
        (repeated, timed_out)
    }
}
