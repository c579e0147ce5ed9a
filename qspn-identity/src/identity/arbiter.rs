//! The eldest of a split g-node's lesser part picks one of the bridges that witnesses offer it.
//!
//! Each witness offers the sum of its paths to the two parts, so the least offer is the shortest way between them. While
//! the offers come in, a survey looks for the rival inside our own part. If it is there, the g-node is not split: its
//! members only disagree on their eldest, as they do while a smaller g-node inside is.
//!
//! When a bridge's time is up, its identities tell all members as they go. The split that follows then ends with a move.

use std::time::Duration;

use litemap::LiteMap;
use qspn_core::{
    Time,
    parts::{SeenSet, Timers, Waits, bases::LINK_ROUND_TRIP},
    wire::{Answer, BridgeEnd, BridgeOffer, Echo, Explore, Nothing, SignalBody},
};
use qspn_hier::{IdentityId, Level};

use super::{
    context::{IdentityContext, SURVEY_TIMEOUT, exchange_table, survey_of},
    dismissal::leave,
    relay::{Asker, reply},
};
use crate::{
    messages::Departure,
    notice::{Notice, Obstacle},
    timing::EXCHANGE_LIFE,
};

/// A witness that cannot build a bridge gives way for this long to one that may: after an offer it does not make us
/// move, and if its own way is too long it waits for a shorter one.
pub(super) const BRIDGE_PRECEDENCE: Duration = Duration::from_secs(5);
/// After so many bridges in a row that joined nothing, and so long, a move is better than a lasting split.
const MAX_ATTEMPTS: u32 = 8;
const LONGEST_TRY: Duration = Duration::from_secs(60);
/// After a bridge's end its g-nodes get no other for this long.
const BAN: Duration = Duration::from_secs(30);

/// The offers for one rival, while they come in.
struct Collection {
    best: (BridgeOffer, Asker, u64),
    /// The token of the survey, until that has come back.
    survey: Option<u64>,
    collected_at: Time,
    survey_timeout: Time,
}

/// The split of one of our g-nodes.
struct Split {
    rival: IdentityId,
    since: Time,
    last_offer: Time,
    collection: Option<Collection>,
    /// The bridges agreed to so far, of which the last should stand by this time.
    attempts: u32,
    built_at: Time,
}

pub(super) struct BridgeArbiter {
    splits: LiteMap<Level, Split>,
    /// Until when each of our g-nodes gets no bridge.
    bans: Timers<Level>,
    ends_heard: SeenSet<u64>,
}

impl Collection {
    fn deadline(&self) -> Time {
        if self.survey.is_some() { self.survey_timeout } else { self.collected_at }
    }
}

impl BridgeArbiter {
    pub fn new() -> Self {
        Self { splits: LiteMap::new(), bans: Timers::default(), ends_heard: exchange_table() }
    }

    pub fn deadline(&self) -> Option<Time> {
        let collections = self.splits.values().filter_map(|split| split.collection.as_ref().map(Collection::deadline));
        collections.chain(self.bans.deadline()).min()
    }

    pub fn next_expiry(&self) -> Option<Time> {
        self.ends_heard.deadline()
    }

    /// Whether a bridge to this rival is on offer or being built.
    pub fn is_bridging(&self, now: Time, level: Level, rival: IdentityId) -> bool {
        let split = self.splits.get(&level).filter(|split| split.rival == rival);
        split.is_some_and(|split| now < split.last_offer.max(split.built_at) + BRIDGE_PRECEDENCE)
    }

    /// A g-node of `level` has come into view, so the bridges for those above it may have worked.
    pub fn note_new_sibling(&mut self, now: Time, level: Level) {
        for (_, split) in self.splits.iter_mut().filter(|(above, _)| **above > level) {
            (split.attempts, split.since) = (0, now);
        }
    }

    /// Says whether a bridge is to be had. If not, our part has to move.
    pub fn take_offer(
        &mut self,
        cx: &mut IdentityContext,
        level: Level,
        offer: BridgeOffer,
        asker: Asker,
        token: u64,
    ) -> bool {
        let (now, rival) = (cx.now, offer.rival.fingerprint.id);
        if !cx.neighbourhood.builds_bridges || self.bans.get(&level).is_some() {
            return false;
        }
        let new = || Split { rival, since: now, last_offer: now, collection: None, attempts: 0, built_at: now };
        let split = self.splits.entry(level).or_insert_with(new);
        if let Some(collection) = &mut split.collection {
            if split.rival == rival && offer.cost < collection.best.0.cost {
                collection.best = (offer, asker, token);
            }
            return true;
        }
        if now < split.built_at && split.attempts > 0 {
            return true;
        }
        if now - split.last_offer > LONGEST_TRY {
            *split = new();
        }
        split.rival = rival;
        if split.attempts >= MAX_ATTEMPTS && now - split.since > LONGEST_TRY {
            self.splits.remove(&level);
            self.bans.set(level, now + BAN);
            cx.notice(Notice::NoBridge(cx.neighbourhood.address.gnode(level), level, Obstacle::Failed));
            return false;
        }
        split.last_offer = now;
        split.collection = Some(Collection {
            best: (offer, asker, token),
            survey: Some(cx.survey(Explore { sought: Some(rival), ..survey_of(level) })),
            // The witnesses start together, so their offers come close after each other.
            collected_at: now + LINK_ROUND_TRIP + cx.lag,
            survey_timeout: now + (SURVEY_TIMEOUT + 2 * building_time(&offer)).min(EXCHANGE_LIFE / 2),
        });
        true
    }

    /// Says whether the survey was ours.
    pub fn surveyed(&mut self, token: u64, echo: Echo) -> bool {
        for (_, split) in &mut self.splits {
            if let Some(collection) = split.collection.as_mut().filter(|it| it.survey == Some(token)) {
                collection.survey = None;
                if echo.met {
                    split.collection = None;
                    split.attempts = 0;
                }
                return true;
            }
        }
        false
    }

    /// Agrees to the best offer. A survey that has not come back does not stop that, since a bridge does no harm.
    pub fn wake(&mut self, cx: &mut IdentityContext) {
        self.ends_heard.expire(cx.now);
        while self.bans.fire(cx.now).is_some() {}
        for (_, split) in &mut self.splits {
            if let Some(Collection { best: (offer, asker, token), .. }) =
                split.collection.take_if(|collection| collection.deadline() <= cx.now)
            {
                split.built_at =
                    cx.now + Waits::doubling(building_time(&offer), 5).after(split.attempts).min(EXCHANGE_LIFE);
                split.attempts += 1;
                reply(cx, asker, token, Answer::Agreed(Nothing {}));
            }
        }
    }

    /// This identity is part of a bridge whose time is up. It tells the g-nodes that may depend on it, and goes.
    pub fn end_bridge(&mut self, cx: &mut IdentityContext) {
        let here = &*cx.neighbourhood;
        let end = BridgeEnd { address: here.address, highest: here.covered_from().min(here.plan.depth()) - 1 };
        let token = cx.new_token();
        self.spread_end(cx, None, token, end);
        if !*cx.is_leaving {
            leave(cx, Departure::Unconditional);
        }
    }

    pub fn spread_end(&mut self, cx: &mut IdentityContext, from: Option<IdentityId>, token: u64, end: BridgeEnd) {
        let own = cx.neighbourhood.address;
        if !own.shares(&end.address, end.highest) || !self.ends_heard.insert(cx.now, token, ()) {
            return;
        }
        for level in (1..=end.highest).filter(|&level| own.shares(&end.address, level)) {
            self.bans.set(level, cx.now + BAN);
            self.splits.remove(&level);
        }
        cx.flood(end.highest, from, token, &SignalBody::BridgeEnd(end));
    }
}

fn building_time(offer: &BridgeOffer) -> Duration {
    Duration::from_millis(offer.work.millis.into())
}
