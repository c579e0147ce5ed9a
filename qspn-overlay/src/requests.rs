//! Our own requests that have no response yet, and when each is repeated.

use std::{collections::VecDeque, time::Duration};

use fastrand::Rng;
use qspn_core::{
    Time,
    parts::{
        Request, Requests, Waits,
        bases::{LONGEST_ROUND_TRIP, MESH_ROUND_TRIP},
    },
    wire::overlay::{Payload, ServiceNumber},
};

use crate::messages::{Class, Destination};

/// Between two tries. Links repair their own losses, so a request is lost only with a route or to a budget. The first
/// wait is two round trips, if that is longer.
const RETRIES: Waits = Waits::new(Duration::from_millis(300), Duration::from_secs(6));

/// How many requests for upkeep may be under way. It grows by one with each quick response, shrinks by one
/// with a slow one, and halves with a timeout.
const WINDOW: [usize; 2] = [8, 256];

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
    window: usize,
    /// The open ones that wait for room in the window. Nobody waits for upkeep, and there may be hundreds at once.
    unsent: VecDeque<u64>,
}

impl OwnRequests {
    pub fn new(seed: u64) -> Self {
        Self {
            open: Requests::default(),
            rng: Rng::with_seed(seed),
            round_trip: Duration::ZERO,
            window: WINDOW[0],
            unsent: VecDeque::new(),
        }
    }

    /// Gives its token. [`OwnRequests::next_to_send`] says when to make the first try.
    pub fn open(&mut self, now: Time, request: OwnRequest) -> u64 {
        let token = self.rng.u64(..);
        match request.class {
            Class::Upkeep => self.unsent.push_back(token),
            Class::Lookup => {
                self.unsent.insert(self.unsent.iter().take_while(|&&it| !self.is_upkeep(it)).count(), token)
            }
        }
        self.open.open(now, token, (request, RETRIES));
        token
    }

    fn is_upkeep(&self, token: u64) -> bool {
        self.get(token).is_some_and(|request| request.class == Class::Upkeep)
    }

    pub fn next_to_send(&mut self, now: Time) -> Option<u64> {
        let token = *self.unsent.front()?;
        // One that is still silent after its second try has most likely lost its way, and loads no link.
        let is_under_way = |it: &&Request<(OwnRequest, Waits)>| {
            it.timer.is_set() && it.timeouts < 2 && it.purpose.0.class == Class::Upkeep
        };
        if self.is_upkeep(token) && self.open.iter().filter(is_under_way).count() >= self.window {
            return None;
        }
        let (request, _) = self.open.close(token)?.purpose;
        self.unsent.pop_front();
        let first = (2 * self.round_trip).clamp(RETRIES.first, RETRIES.longest);
        self.open.open(now, token, (request, Waits { first, ..RETRIES })).set(now + first);
        Some(token)
    }

    pub fn get(&self, token: u64) -> Option<&OwnRequest> {
        Some(&self.open.get(token)?.purpose.0)
    }

    pub fn len(&self) -> usize {
        self.open.len()
    }

    /// Gives its service, if it was open.
    pub fn close(&mut self, token: u64) -> Option<ServiceNumber> {
        self.unsent.retain(|&other| other != token);
        Some(self.open.close(token)?.purpose.0.service)
    }

    /// As [`OwnRequests::close`], for one that has its response.
    pub fn answered(&mut self, now: Time, token: u64) -> Option<ServiceNumber> {
        let request = self.open.get(token)?;
        // It rises at once, or the requests behind this one would all be repeated. But an answer to one that was repeated
        // may be to the last try, so that at most doubles it.
        let most = if request.timeouts == 0 { Duration::MAX } else { RETRIES.first.max(2 * self.round_trip) };
        let sample = (now - request.started).min(most);
        self.round_trip = sample.max((7 * self.round_trip + sample) / 8);
        if request.timeouts > 0 || now - request.started > MESH_ROUND_TRIP / 3 {
            self.window = (self.window - 1).max(WINDOW[0]);
        } else if !self.unsent.is_empty() && now > request.started {
            self.window = (self.window + 1).min(WINDOW[1]);
        }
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
        if !repeated.is_empty() {
            self.window = (self.window / 2).max(WINDOW[0]);
        }
        (repeated, timed_out)
    }
}
