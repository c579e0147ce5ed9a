//! What each duty of an identity gets to work with, and how it hands work to another.

use std::{collections::VecDeque, time::Duration};

use fastrand::Rng;
use qspn_core::{
    PortId, Time,
    map::Neighbour,
    parts::{SeenSet, jitter},
    wire::{Answer, Ask, Echo, Explore, Message, Signal, SignalBody},
};
use qspn_hier::{IdentityId, Level};

use super::neighbourhood::Neighbourhood;
use crate::{
    limits::{Limit, MAX_EXCHANGES},
    messages::SystemEvent,
    notice::Notice,
    timing::EXCHANGE_LIFE,
};

/// How long a survey of a g-node may take on fast links.
pub(super) const SURVEY_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) enum IdentityOutput {
    Send(PortId, Message),
    ToSystem(SystemEvent),
}

/// Work that one duty leaves for another. The identity does it before it takes its next input.
pub(super) enum Task {
    /// Send a question of our own: through the given peer, or else along the map.
    Ask { token: u64, ask: Ask, via: Option<Neighbour> },
    /// A question of our own has been answered.
    Answered { token: u64, answer: Answer },
    /// Start a survey: toward the given peer, or else toward all inside the g-node.
    Survey { token: u64, explore: Explore, via: Option<Neighbour> },
    /// A survey of our own is complete.
    Surveyed { token: u64, explore: Explore, echo: Echo },
}

/// The state that all duties share.
pub(super) struct Shared {
    pub neighbourhood: Neighbourhood,
    pub rng: Rng,
    /// The system has been told to replace or dismiss this identity, which from then on only relays.
    pub is_leaving: bool,
    /// Messages are late by about this much at each hop, so whatever waits for one waits longer.
    pub lag: Duration,
}

/// One input or timer being handled.
pub(super) struct IdentityContext<'a> {
    pub now: Time,
    pub neighbourhood: &'a mut Neighbourhood,
    pub rng: &'a mut Rng,
    pub is_leaving: &'a mut bool,
    pub lag: Duration,
    pub tasks: VecDeque<Task>,
    out: &'a mut dyn FnMut(IdentityOutput),
}

impl<'a> IdentityContext<'a> {
    pub fn new(now: Time, shared: &'a mut Shared, out: &'a mut dyn FnMut(IdentityOutput)) -> Self {
        let Shared { neighbourhood, rng, is_leaving, lag } = shared;
        Self { now, neighbourhood, rng, is_leaving, lag: *lag, tasks: VecDeque::new(), out }
    }

    /// Names a new exchange.
    pub fn new_token(&mut self) -> u64 {
        self.rng.u64(..)
    }

    /// The time after a little more than `span`, so that neighbours do not act in step.
    pub fn after_about(&mut self, span: Duration) -> Time {
        self.now + jitter(self.rng, span)
    }

    pub fn signal(&mut self, to: Neighbour, token: u64, body: SignalBody) {
        let signal = Signal { from: self.neighbourhood.id, to: to.id, token, body };
        (self.out)(IdentityOutput::Send(to.port, Message::Signal(signal)));
    }

    /// Passes a flood on inside our g-node of `level`, but not back to the peer that it came from.
    pub fn flood(&mut self, level: Level, from: Option<IdentityId>, token: u64, body: &SignalBody) {
        for peer in self.neighbourhood.peers_inside(level) {
            if Some(peer.id) != from {
                self.signal(peer, token, body.clone());
            }
        }
    }

    pub fn tell_system(&mut self, event: SystemEvent) {
        (self.out)(IdentityOutput::ToSystem(event));
    }

    /// Asks a question of our own: through the given peer, or else along the map. Gives its token.
    pub fn ask(&mut self, via: Option<Neighbour>, ask: Ask) -> u64 {
        let token = self.new_token();
        self.tasks.push_back(Task::Ask { token, ask, via });
        token
    }

    /// Starts a survey toward all our peers inside the g-node. Gives its token.
    pub fn survey(&mut self, explore: Explore) -> u64 {
        let token = self.new_token();
        self.tasks.push_back(Task::Survey { token, explore, via: None });
        token
    }

    pub fn notice(&mut self, notice: Notice) {
        self.tell_system(SystemEvent::Notice(Box::new(notice)));
    }

    pub fn limit_reached(&mut self, limit: Limit) {
        self.tell_system(SystemEvent::LimitReached(limit));
    }
}

/// Remembers the exchanges that pass through an identity by their tokens, so that late copies and answers are known.
pub(super) fn exchange_table<T>() -> SeenSet<u64, T> {
    SeenSet::new(EXCHANGE_LIFE, MAX_EXCHANGES)
}

/// A survey of the whole g-node of `level` that asks nothing yet.
pub(super) fn survey_of(level: Level) -> Explore {
    Explore { level, hops_left: u16::MAX, sought: None, without: None, block: None, adjacent: false, patience: 0 }
}
