//! Makes room in a full g-node by finding a migration path: a chain of adjacent full g-nodes that ends at one with room.
//! One child of each g-node moves into the next, which frees a position in the first.
//!
//! The search floods outward with the moves so far, and is passed on again whenever it arrives at a lower cost, counted
//! in changed addresses. A path that reaches room goes back the way that the search came.

use qspn_core::{
    Time,
    map::Neighbour,
    parts::{
        SeenSet,
        bases::{LINK_ROUND_TRIP, MESH_ROUND_TRIP},
    },
    wire::{Ask, Explore, Host, Question, Search, SignalBody, Step},
};

use super::context::{IdentityContext, exchange_table, survey_of};
use crate::limits::Limit;

/// A search that has passed through this identity.
struct Visit {
    /// The peer that it came from at the lowest cost. `None` if it is our own.
    from: Option<Neighbour>,
    cost: u32,
    /// The cost of the best path that we have sent back.
    best_found: u32,
}

/// A search of our own, while its paths come in.
struct Collection {
    until: Time,
    best: Option<Search>,
}

pub(super) struct RoomSearch {
    visits: SeenSet<u64, Visit>,
    collection: Option<Collection>,
    /// The moves of the last path are under way until then.
    busy_until: Time,
}

impl RoomSearch {
    pub fn new() -> Self {
        Self { visits: exchange_table(), collection: None, busy_until: Time::ZERO }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.collection.as_ref().map(|collection| collection.until)
    }

    pub fn next_expiry(&self) -> Option<Time> {
        self.visits.deadline()
    }

    /// Searches at every level at once, since a newcomer can use a position that is freed at any.
    pub fn start(&mut self, cx: &mut IdentityContext, budget: u32) {
        if self.collection.is_some() || cx.now < self.busy_until {
            return;
        }
        // Paths get the time to come from four links away, and as much again for each doubling of the budget.
        let until = cx.now + 4 * LINK_ROUND_TRIP * (1 + budget.checked_ilog2().unwrap_or(0)).min(10);
        self.collection = Some(Collection { until, best: None });
        for level in cx.neighbourhood.address.virtual_level().unwrap_or(0)..cx.neighbourhood.plan.depth() - 1 {
            let token = cx.new_token();
            self.receive_search(cx, None, token, Search { level, changed: 0, budget, steps: Vec::new() });
        }
    }

    /// The search has reached our g-node of level `search.level + 1`, which needs room for its last move.
    pub fn receive_search(&mut self, cx: &mut IdentityContext, from: Option<Neighbour>, token: u64, search: Search) {
        self.visits.insert(cx.now, token, Visit { from, cost: u32::MAX, best_found: u32::MAX });
        let Some(visit) = self.visits.get_mut(&token) else { return cx.limit_reached(Limit::Exchanges) };
        if search.changed >= visit.cost {
            return;
        }
        visit.from = from;
        visit.cost = search.changed;
        for peer in cx.neighbourhood.peers_inside(search.level + 1) {
            if Some(peer) != from {
                cx.signal(peer, token, SignalBody::Search(search.clone()));
            }
        }
        if !*cx.is_leaving && !cx.neighbourhood.is_virtual() {
            self.offer_to_move(cx, token, &search);
        }
    }

    /// Adds a move of our own g-node: into an adjacent one with room, which ends the path, or else into each full one.
    fn offer_to_move(&mut self, cx: &mut IdentityContext, token: u64, search: &Search) {
        let (here, level) = (&*cx.neighbourhood, search.level);
        let Some(block) = here.summary(level) else { return };
        let (changed, mover) = (search.changed.saturating_add(block.nodes), here.address);
        if changed > search.budget || search.steps.len() >= Search::MAX_STEPS {
            return;
        }
        let extended = |host| {
            let steps = search.steps.iter().copied().chain([Step { mover, host }]).collect();
            Search { changed, steps, ..*search }
        };
        if let Some(host) = here.adjacent_host(&Explore { adjacent: true, ..survey_of(level) }, level) {
            return self.receive_found(cx, token, extended(host));
        }
        let mut entered: Vec<_> = search.steps.iter().map(|step| step.mover).chain([mover]).collect();
        let mut onward = Vec::new();
        for peer in here.peers().filter(|peer| peer.member.address.virtual_level().is_none_or(|it| it <= level)) {
            let gateway = peer.member.address;
            if entered.iter().all(|address| !address.shares(&gateway, level + 1)) {
                entered.push(gateway);
                onward.push((peer.neighbour, Host { gateway, level, block: level }));
            }
        }
        for (peer, host) in onward {
            cx.signal(peer, token, SignalBody::Search(extended(host)));
        }
    }

    /// Only a path cheaper than those sent back before goes further, which also stops one that would circle.
    pub fn receive_found(&mut self, cx: &mut IdentityContext, token: u64, path: Search) {
        let Some(visit) = self.visits.get_mut(&token).filter(|visit| path.changed < visit.best_found) else { return };
        visit.best_found = path.changed;
        if let Some(from) = visit.from {
            cx.signal(from, token, SignalBody::Found(path));
        } else if let Some(Collection { best, .. }) = &mut self.collection {
            *best = best.take().into_iter().chain([path]).min_by_key(|it| (it.changed, it.steps.len(), it.level));
        } else if cx.now >= self.busy_until {
            // It comes from further away than we waited for.
            self.collection = Some(Collection { until: cx.now, best: Some(path) });
        }
    }

    /// Tells all movers of the best path at once. Each moves when its host has room, so a failure leaves nothing to undo.
    pub fn wake(&mut self, cx: &mut IdentityContext) {
        self.visits.expire(cx.now);
        let ended = self.collection.take_if(|collection| collection.until <= cx.now);
        let Some(path) = ended.and_then(|collection| collection.best) else { return };
        // The movers are told, and then each books its position in turn.
        self.busy_until = cx.now + MESH_ROUND_TRIP * (1 + path.steps.len() as u32);
        for Step { mover, host } in path.steps {
            cx.ask(None, Ask { gnode: mover, level: 0, question: Question::Migrate(host) });
        }
    }
}
