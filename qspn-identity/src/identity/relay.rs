//! Carries a question along the map to a g-node, and inside it to the eldest member. Each relay remembers where the
//! question came from, so the answer goes back the same way, even to an asker that has no address yet.
//!
//! Relays also do their part for a bridge: they measure its way as a witness inspects a holder, and join it as the
//! answer to the order to build comes back. So it grows from both ends, and each new identity has a peer to learn from.

use std::time::Duration;

use qspn_core::{
    Time,
    link::LinkKey,
    map::Neighbour,
    parts::SeenSet,
    wire::{Answer, Ask, Construction, Nothing, Question, Reply, SignalBody},
};
use qspn_hier::{Coordinate, Level};
use tracing::debug;

use super::{
    allocator::PositionAllocator,
    context::{IdentityContext, Task, exchange_table},
    neighbourhood::Neighbourhood,
};
use crate::{limits::Limit, messages::SystemEvent, timing::EXCHANGE_LIFE};

/// Where a question came from, and so where its answer goes.
#[derive(Clone, Copy)]
pub(super) enum Asker {
    Ourselves,
    Peer(Neighbour),
}

/// A question that has passed here.
struct Exchange {
    asker: Asker,
    /// For an order to build a bridge: the sibling that we are to join once it is agreed.
    bridge: Option<(Coordinate, Construction)>,
}

pub(super) struct Relay {
    askers: SeenSet<u64, Exchange>,
}

impl Relay {
    pub fn new() -> Self {
        Self { askers: exchange_table() }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.askers.deadline()
    }

    pub fn expire(&mut self, now: Time) {
        self.askers.expire(now);
    }

    /// Sends a question of our own through a given peer, wherever the map would lead.
    pub fn ask_through(&mut self, cx: &mut IdentityContext, via: Neighbour, token: u64, ask: Ask) {
        self.askers.insert(cx.now, token, Exchange { asker: Asker::Ourselves, bridge: None });
        self.pass_on(cx, via, token, ask);
    }

    fn pass_on(&mut self, cx: &mut IdentityContext, next: Neighbour, token: u64, mut ask: Ask) {
        let here = &*cx.neighbourhood;
        if is_about_bridges(&ask) {
            let Some(peer) = here.peer(next) else { return self.pass_back(cx, token, Answer::No(Nothing {})) };
            if !peer.knows_bridges {
                cx.tell_system(SystemEvent::BridgeBlocked(next.id));
                return self.pass_back(cx, token, Answer::Unsupported(Nothing {}));
            }
            let divergence = here.address.divergence(&ask.gnode);
            match (&mut ask.question, self.askers.get_mut(&token)) {
                (Question::Inspect(inspect), _) if divergence >= Some(inspect.disputed) => {
                    inspect.way.links = inspect.way.links.saturating_add((next.port != LinkKey::LOCAL.port).into());
                    inspect.way.cost = inspect.way.cost + peer.cost;
                }
                (Question::BuildBridge(work), Some(exchange))
                    if here.builds_bridges && divergence == Some(ask.level) =>
                {
                    exchange.bridge = Some((ask.gnode.coordinate(ask.level), *work));
                }
                _ => {}
            }
        }
        cx.signal(next, token, SignalBody::Ask(ask));
    }

    /// Passes a question on, or refuses it. Gives it back if it has arrived, and is ours to answer.
    pub fn forward(
        &mut self,
        cx: &mut IdentityContext,
        allocator: &PositionAllocator,
        asker: Asker,
        token: u64,
        ask: Ask,
    ) -> Option<Ask> {
        if self.askers.is_full() {
            cx.limit_reached(Limit::Exchanges);
        }
        // A question that comes round again has met maps that disagree for the moment.
        if cx.neighbourhood.is_bootstrapping() || !self.askers.insert(cx.now, token, Exchange { asker, bridge: None }) {
            debug!("question {token:x} is answered \"busy\": we have no map yet, too many questions, or had it before");
            reply(cx, asker, token, Answer::Busy(Nothing {}));
            return None;
        }
        let here = &*cx.neighbourhood;
        let next = match here.address.divergence(&ask.gnode).filter(|&level| level >= ask.level) {
            // We are outside the g-node.
            Some(level) => here.siblings(level).get(&ask.gnode.position(level)).map(|sibling| sibling.via),
            // Any member that sees no room refuses: a former eldest knows of bookings that the new one has yet to see.
            None if matches!(ask.question, Question::Place(_)) && allocator.free(here, ask.level - 1) == 0 => None,
            None if matches!(ask.question, Question::BuildBridge(_)) => return Some(ask),
            None => match toward_eldest(here, ask.level) {
                None => return Some(ask),
                // We stand in for an eldest that such a question would not reach.
                Some(next) if is_about_bridges(&ask) && here.peer(next).is_some_and(|it| !it.knows_bridges) => {
                    return Some(ask);
                }
                next => next,
            },
        };
        match next {
            Some(next) => self.pass_on(cx, next, token, ask),
            None => {
                debug!("question {token:x} is answered \"no\": {} is out of reach or full", ask.gnode.label(ask.level));
                reply(cx, asker, token, Answer::No(Nothing {}));
            }
        }
        None
    }

    pub fn pass_back(&mut self, cx: &mut IdentityContext, token: u64, answer: Answer) {
        let Some(Exchange { asker, bridge }) = self.askers.get_mut(&token) else {
            return debug!("an answer is ignored: question {token:x} did not pass here, or too long ago");
        };
        if let (Some((gnode, work)), Answer::Agreed(_)) = (bridge.take(), &answer) {
            let bridge = (cx.neighbourhood.address.sibling(gnode), gnode.level(), time_to_stay(work));
            cx.tell_system(SystemEvent::JoinBridge(Box::new(bridge)));
        }
        reply(cx, *asker, token, answer);
    }
}

fn is_about_bridges(ask: &Ask) -> bool {
    matches!(ask.question, Question::Inspect(_) | Question::OfferBridge(_) | Question::BuildBridge(_))
}

/// How long the identities on and at the ends of a new bridge stay, needed or not.
pub(super) fn time_to_stay(work: Construction) -> Duration {
    (2 * Duration::from_millis(work.millis.into())).min(EXCHANGE_LIFE)
}

pub(super) fn reply(cx: &mut IdentityContext, to: Asker, token: u64, answer: Answer) {
    match to {
        Asker::Peer(peer) => cx.signal(peer, token, SignalBody::Reply(Reply { answer })),
        Asker::Ourselves => cx.tasks.push_back(Task::Answered { token, answer }),
    }
}

/// The next hop toward the eldest of our g-node of `level`, unless that is us. It is in the sibling, at some level
/// below, that has the same fingerprint as the g-node.
fn toward_eldest(here: &Neighbourhood, level: Level) -> Option<Neighbour> {
    let eldest = here.summary(level)?.fingerprint;
    let mut siblings = (0..level).rev().flat_map(|level| here.siblings(level).values());
    siblings.find(|sibling| sibling.summary.fingerprint == eldest).map(|sibling| sibling.via)
}
