//! Carries questions along the map to a g-node's eldest, and answers back the way they came.

use std::{collections::VecDeque, time::Duration};

use litemap::LiteMap;
use qspn_core::{
    Time,
    map::Neighbour,
    wire::{Answer, Ask, Holder, Nothing, Question, Reply, SignalBody},
};
use qspn_hier::Level;

use super::{Identity, Step};
use crate::{
    Effect,
    system::{Limit, Report},
};

/// How long a relay remembers where a message came from, and so the longest round trip that an exchange can take.
pub(super) const TRAIL_LIFE: Duration = Duration::from_secs(24);
/// Beyond this many, new exchanges are turned away.
pub(crate) const MAX_EXCHANGES: usize = 8192;

/// What is remembered of each exchange for a fixed time.
pub(super) struct Ledger<T> {
    entries: LiteMap<u64, T>,
    expiry: VecDeque<(Time, u64)>,
}

impl<T> Default for Ledger<T> {
    fn default() -> Self {
        Self { entries: LiteMap::new(), expiry: VecDeque::new() }
    }
}

impl<T> Ledger<T> {
    /// False if the token is known already, or the ledger is full.
    pub fn open(&mut self, now: Time, token: u64, entry: T) -> bool {
        let is_new = self.entries.len() < MAX_EXCHANGES && !self.entries.contains_key(&token);
        if is_new {
            self.entries.insert(token, entry);
            self.expiry.push_back((now + TRAIL_LIFE, token));
        }
        is_new
    }

    pub fn get_mut(&mut self, token: u64) -> Option<&mut T> {
        self.entries.get_mut(&token)
    }

    pub fn tokens(&self) -> Vec<u64> {
        self.entries.keys().copied().collect()
    }

    pub fn deadline(&self) -> Option<Time> {
        self.expiry.front().map(|(at, _)| *at)
    }

    pub fn expire(&mut self, now: Time) {
        while let Some(&(_, token)) = self.expiry.front().filter(|(at, _)| *at <= now) {
            self.expiry.pop_front();
            self.entries.remove(&token);
        }
        if self.expiry.is_empty() {
            *self = Self::default();
        }
    }
}

/// Where each question came from: `None` if it is our own.
pub(super) type Trails = Ledger<Option<Neighbour>>;

const BUSY: Answer = Answer::Busy(Nothing {});
pub(super) const NO: Answer = Answer::No(Nothing {});

impl Identity {
    /// Sends a question of our own through a given neighbour.
    pub(super) fn ask_through(&mut self, step: &mut Step, via: Neighbour, ask: Ask) -> u64 {
        let token = self.rng.u64(..);
        self.trails.open(step.now, token, None);
        self.signal(step, via, token, SignalBody::Ask(ask));
        token
    }

    pub(super) fn route(&mut self, step: &mut Step, from: Option<Neighbour>, token: u64, ask: Ask) {
        if self.trails.entries.len() >= MAX_EXCHANGES {
            step.out.push(Effect::report(Report::Refused(Limit::Exchanges)));
        }
        // A question that comes round again has met maps that disagree for the moment.
        if self.own.is_empty() || !self.trails.open(step.now, token, from) {
            return self.reply(step, from, token, BUSY);
        }
        let next = match self.address.divergence(&ask.gnode).filter(|&level| level >= ask.level) {
            Some(level) => match self.siblings(level).get(&ask.gnode.position(level)) {
                Some(sibling) => Some(sibling.via),
                None => return self.reply(step, from, token, NO),
            },
            // Whoever was the eldest a moment ago knows of bookings that its successor has yet to see.
            None if matches!(ask.question, Question::Place(_)) && self.free(ask.level - 1) == 0 => {
                return self.reply(step, from, token, NO);
            }
            None => self.toward_eldest(ask.level),
        };
        if let Some(next) = next {
            return self.signal(step, next, token, SignalBody::Ask(ask));
        }
        let answer = match ask.question {
            Question::Holder(_) => self.summary(ask.level).map(|summary| Answer::Holder(Holder { summary })),
            Question::Place(_) if self.leaving => Some(BUSY),
            Question::Place(_) if self.desk.is_full() => {
                step.out.push(Effect::report(Report::Refused(Limit::Bookings)));
                Some(BUSY)
            }
            Question::Place(place) => Some(self.book(step.now, ask.level - 1, place.alone)),
            Question::Yield(rival) => return self.challenged(step, ask.level, rival.summary),
            Question::Migrate(host) => return self.migrate_in_chain(step, host),
            _ => None,
        };
        self.reply(step, from, token, answer.unwrap_or(NO));
    }

    /// The next hop toward the eldest of our g-node of `level`, unless that is us.
    fn toward_eldest(&self, level: Level) -> Option<Neighbour> {
        let eldest = self.summary(level)?.fingerprint;
        let mut siblings = (0..level).rev().flat_map(|level| self.siblings(level).values());
        siblings.find(|sibling| sibling.summary.fingerprint == eldest).map(|sibling| sibling.via)
    }

    pub(super) fn pass_back(&mut self, step: &mut Step, token: u64, answer: Answer) {
        if let Some(&mut from) = self.trails.get_mut(token) {
            self.reply(step, from, token, answer);
        }
    }

    fn reply(&mut self, step: &mut Step, to: Option<Neighbour>, token: u64, answer: Answer) {
        match (to, answer) {
            (Some(to), answer) => self.signal(step, to, token, SignalBody::Reply(Reply { answer })),
            (None, Answer::Holder(holder)) => self.confirmed(step, token, holder),
            (None, answer) => self.booked(step, token, &answer),
        }
    }
}
