//! The offers for one g-node, and the choice among them.

use std::{sync::Arc, time::Duration};

use qspn_hier::{Coordinate, Cost, IdentityId};
use smallvec::SmallVec;

use super::{
    Rivalry,
    arcs::{ArcSlot, ArcState, Arcs},
    authenticator::PathAuthenticator,
    candidate::{Advertisement, CandidatePath, Candidates, FirstHop, Offer, disjoint},
    dead_arcs::DeadArcs,
    floor::Raise,
    weights::{NEAR_EQUAL, Weights, is_worth_using, relative_bandwidth},
};
use crate::{Time, wire::Path};

type FirstHops = SmallVec<[FirstHop; 2]>;

/// What we advertise and use for one g-node.
#[derive(Debug)]
pub(super) struct Choice {
    pub advertisement: Advertisement,
    /// The arcs that traffic takes, in a fixed order.
    pub first_hops: FirstHops,
    pub weights: Weights,
    /// The arc of the best path.
    pub slot: ArcSlot,
    /// No dearer path is used, unless it is dearer only for its bandwidth.
    limit: Cost,
    /// Another path is good enough to share the traffic.
    has_near_equal: bool,
    pub rivalry: Option<Box<Rivalry>>,
}

impl Choice {
    /// How many shares of the traffic a path gets. Zero if it is not in use.
    pub fn weight_of(&self, candidate: &CandidatePath) -> u8 {
        self.first_hops.iter().position(|&hop| hop == candidate.first_hop()).map_or(0, |index| self.weights.get(index))
    }
}

#[derive(Debug)]
pub(super) struct Destination {
    /// Ordered by slot.
    offers: Vec<Offer>,
    pub choice: Option<Choice>,
    /// The least cost that a peer may still count on. See [`floor`](super::floor).
    floor: Cost,
    pub raise: Option<Box<Raise>>,
    /// The id in the fingerprint of all offers, unless they are `disputed`.
    holder: IdentityId,
    /// The offers may lead to different holders of the position.
    disputed: bool,
    /// It is in the map's list for the next round.
    dirty: bool,
}

/// What a choice depends on, besides the offers.
pub(super) struct Conditions<'a> {
    pub now: Time,
    pub arcs: &'a Arcs,
    pub dead_arcs: &'a DeadArcs,
    pub authenticator: Option<&'a PathAuthenticator>,
    /// That of the slowest link, and zero if all are fast.
    pub round_trip: Duration,
    pub max_paths: usize,
    /// For a raise that begins now.
    pub token: u32,
}

/// How far a cost may drift before it is advertised anew. It holds the destination's level, and grows with that.
#[derive(Clone, Copy)]
struct Tolerance(u32);

impl Tolerance {
    /// A rise has to stay below one hop, since costs must fall along a route. A fall may be a share of the whole, so it
    /// travels only as far as it matters, and the rise that undoes it no farther. Costs are not rounded up besides,
    /// since each hop would add to the rounding.
    fn covers(self, old: Cost, new: Cost) -> bool {
        let step = if new < old { NEAR_EQUAL.0.max(old.0 / 32) } else { NEAR_EQUAL.0 };
        old.0.abs_diff(new.0) <= self.0 * step
    }
}

/// The result of [`Destination::choose`].
pub(super) struct Reselection {
    pub previous: Option<Choice>,
    /// When to choose again, because a dead arc has kept an offer out.
    pub revisit: Option<Time>,
}

fn holder(path: &Path) -> IdentityId {
    path.summary.fingerprint.id
}

impl Destination {
    /// A destination with no offers yet. `path` is the one that will be set first.
    pub fn new(path: &Path) -> Self {
        Self {
            offers: Vec::new(),
            choice: None,
            floor: Cost::INFINITE,
            raise: None,
            holder: holder(path),
            disputed: false,
            dirty: false,
        }
    }

    /// Sets or withdraws one arc's offer, and says whether that changed anything.
    pub fn set_offer(&mut self, slot: ArcSlot, path: Option<&Arc<Path>>) -> bool {
        let offer = |path: &Arc<Path>| Offer { slot, cost: path.cost, path: path.clone() };
        self.disputed |= path.is_some_and(|path| holder(path) != self.holder);
        match (self.offers.binary_search_by_key(&slot, |offer| offer.slot), path) {
            (Ok(at), Some(path)) if self.offers[at].cost == path.cost && self.offers[at].path == *path => return false,
            (Ok(at), Some(path)) => self.offers[at] = offer(path),
            (Ok(at), None) => drop(self.offers.remove(at)),
            (Err(at), Some(path)) => {
                // Most nodes have few neighbours, and doubling would waste half.
                if self.offers.len() == self.offers.capacity() {
                    self.offers.reserve_exact(1.max(self.offers.len() / 8));
                }
                self.offers.insert(at, offer(path));
            }
            (Err(_), None) => return false,
        }
        true
    }

    /// Whether the choice may change now that the offer over an arc has this cost. Most changes are to paths too dear
    /// to use. But even such a path, if it came or went, may change which of several near-equal ones are picked.
    pub fn is_affected_by(&self, slot: ArcSlot, arc: &ArcState, offered: Cost, came_or_went: bool) -> bool {
        if self.raise.is_some() || self.disputed {
            return true;
        }
        let Some(choice) = &self.choice else { return true };
        let is_used = slot == choice.slot || choice.first_hops.iter().any(|hop| hop.slot == slot);
        let may_be_weighed = arc.bandwidth.is_some() && offered < choice.advertisement.cost;
        let needs_raise = (self.floor..choice.advertisement.cost).contains(&offered);
        is_used
            || needs_raise
            || arc.cost + offered <= choice.limit
            || may_be_weighed
            || (came_or_went && choice.has_near_equal)
    }

    /// Adds this destination, which is `gnode`, to the list for the next round, once.
    pub fn mark_dirty(&mut self, gnode: Coordinate, list: &mut Vec<Coordinate>) {
        if !self.dirty {
            self.dirty = true;
            list.push(gnode);
        }
    }

    pub fn is_offered_by(&self, slot: ArcSlot) -> bool {
        self.offer_of(slot).is_some()
    }

    pub fn offer_of(&self, slot: ArcSlot) -> Option<&Path> {
        Some(&self.offers[self.offers.binary_search_by_key(&slot, |offer| offer.slot).ok()?].path)
    }

    pub fn is_empty(&self) -> bool {
        self.offers.is_empty() && self.choice.is_none() && self.raise.is_none()
    }

    pub fn paths(&self) -> impl Iterator<Item = &Arc<Path>> {
        self.offers.iter().map(|offer| &offer.path)
    }

    pub fn heap_bytes(&self) -> usize {
        self.offers.capacity() * size_of::<Offer>()
    }

    pub fn candidates<'a>(&'a self, arcs: &'a Arcs) -> impl Iterator<Item = CandidatePath<'a>> {
        self.offers
            .iter()
            .map(|offer| CandidatePath { arc: &arcs[offer.slot], offer })
            .filter(|candidate| candidate.cost() < Cost::INFINITE)
    }

    /// The paths in use and the best backups, for people. All offers are kept, whatever `max_paths` is.
    pub fn paths_for_report<'a>(&'a self, arcs: &'a Arcs, max_paths: usize) -> Candidates<'a> {
        let Some(choice) = &self.choice else { return Candidates::new() };
        let candidates: Candidates = self.candidates(arcs).collect();
        let used: Vec<_> = choice.first_hops.iter().map(|hop| hop.slot).collect();
        let best = candidates.iter().find(|candidate| choice.slot == candidate.slot());
        best.map(|&best| disjoint(best, &candidates, max_paths, &used)).unwrap_or_default()
    }

    /// Chooses afresh among the offers for this destination, which is `gnode`.
    pub fn choose(&mut self, gnode: Coordinate, conditions: &Conditions) -> Reselection {
        self.dirty = false;
        if self.disputed
            && let Some(first) = self.offers.first()
        {
            self.holder = holder(&first.path);
            self.disputed = self.offers.iter().any(|offer| holder(&offer.path) != self.holder);
        }
        let previous = self.choice.take();
        let old = previous.as_ref().map(|choice| &choice.advertisement);
        // A signed path has no tolerance, since a cost below the sum of its signed parts would be refused.
        let tolerance = Tolerance(if conditions.authenticator.is_some() { 0 } else { gnode.level().min(3).into() });
        let is_cause_named = self.raise.as_ref().is_some_and(|raise| raise.is_cause_named)
            || old.is_some_and(|old| {
                !conditions.dead_arcs.is_empty() && conditions.dead_arcs.dead_until(&old.to_path(), || 0).is_some()
            });
        self.end_raise(gnode, conditions);
        let mut revisit = self.select(previous.as_ref(), is_cause_named, tolerance, conditions);
        if self.raise.is_none() && self.needs_raise(conditions.arcs) {
            let Conditions { now, token, round_trip, .. } = *conditions;
            self.raise = Some(Box::new(Raise::new(now, self.cost(), token, round_trip, is_cause_named)));
            if self.end_raise(gnode, conditions) {
                revisit = self.select(previous.as_ref(), is_cause_named, tolerance, conditions);
            }
        }
        Reselection { previous, revisit }
    }

    /// Sets the choice, and lowers the floor to it. Gives the time at which a dead arc no longer keeps an offer out.
    fn select(
        &mut self,
        previous: Option<&Choice>,
        is_cause_named: bool,
        tolerance: Tolerance,
        conditions: &Conditions,
    ) -> Option<Time> {
        let old = previous.map(|choice| &choice.advertisement);
        let (mut live, mut revisit) = (Candidates::new(), None);
        for candidate in self.candidates(conditions.arcs) {
            match conditions.dead_arcs.dead_until(&candidate.offer.path, || candidate.start()) {
                // The current path stays until its own peer withdraws it, so a notice from elsewhere opens no gap.
                Some(until) if !is_current(old, &candidate) => revisit = revisit.or(Some(until)),
                _ => live.push(candidate),
            }
        }
        let rivalry = if self.disputed { rivalry(&live) } else { None };
        // With no cause named, an offer that is not feasible may be as stale as ours was.
        let eligible = live.iter().copied().filter(|it| is_cause_named || self.is_feasible(it) || is_current(old, it));
        let best = eligible.min_by_key(|candidate| (candidate.cost(), !is_current(old, candidate)));
        let choice =
            best.map(|best| Choice { rivalry, ..self.choice_with(best, &live, previous, tolerance, conditions) });
        drop(live);
        self.choice = choice;
        let cost = self.cost();
        self.floor = self.floor.min(cost);
        if let Some(raise) = &mut self.raise {
            raise.floor = raise.floor.min(cost);
        }
        revisit
    }

    /// What we advertise.
    fn cost(&self) -> Cost {
        self.choice.as_ref().map_or(Cost::INFINITE, |choice| choice.advertisement.cost)
    }

    /// A raise costs every peer a message, so the floor stays until it keeps an offer out, or there is no route.
    fn needs_raise(&self, arcs: &Arcs) -> bool {
        let barred = self.floor..self.cost();
        !barred.is_empty() && (self.choice.is_none() || self.candidates(arcs).any(|it| barred.contains(&it.offer.cost)))
    }

    /// Says whether there was one that nobody had yet to answer.
    fn end_raise(&mut self, gnode: Coordinate, conditions: &Conditions) -> bool {
        let is_answered = self.raise.is_some() && self.awaited(gnode, conditions.arcs, conditions.now).next().is_none();
        self.raise.take_if(|_| is_answered).map(|raise| self.floor = raise.floor).is_some()
    }

    /// The peers that have yet to answer the raise.
    ///
    /// A feasible one is not among them, so a repair does not wait for the neighbour that has died. That one cannot
    /// route through us before it has raised its own floor, and our answer to that comes behind our new cost.
    pub fn awaited(&self, gnode: Coordinate, arcs: &Arcs, now: Time) -> impl Iterator<Item = ArcSlot> {
        arcs.slots().filter(move |&slot| {
            let (arc, Some(raise)) = (&arcs[slot], &self.raise) else { return false };
            let is_feasible = || arc.acks.takes_part && self.offer_of(slot).is_some_and(|path| path.cost < self.floor);
            arc.level() <= gnode.level() && !raise.is_answered_by(&arc.acks, gnode, now) && !is_feasible()
        })
    }

    /// Whether traffic still takes an arc whose peer is no longer feasible.
    pub fn depends_on(&self, slot: ArcSlot) -> bool {
        let is_used = self.choice.as_ref().is_some_and(|choice| choice.first_hops.iter().any(|hop| hop.slot == slot));
        is_used && self.offer_of(slot).is_some_and(|path| path.cost >= self.floor)
    }

    pub fn is_feasible(&self, candidate: &CandidatePath) -> bool {
        candidate.offer.cost < self.floor
    }

    fn choice_with<'a>(
        &'a self,
        best: CandidatePath<'a>,
        live: &Candidates<'a>,
        previous: Option<&Choice>,
        tolerance: Tolerance,
        conditions: &Conditions<'a>,
    ) -> Choice {
        let old = previous.map(|choice| &choice.advertisement);
        let advertisement = advertise(best, old, tolerance, conditions.authenticator);
        let limit = best.cost() + NEAR_EQUAL;
        let (mut first_hops, has_near_equal) = load_sharing_hops(best, live, advertisement.cost, conditions.max_paths);
        let find = |hop: &FirstHop| self.candidates(conditions.arcs).find(|candidate| candidate.first_hop() == *hop);
        if advertisement.cost > self.floor {
            // Traffic moves only to paths that cannot loop. If none is good enough, it takes the best of those and of
            // the ones in use, whose peers wait for us.
            let used = previous.map_or(&[][..], |choice| &choice.first_hops);
            first_hops.retain(|hop| find(hop).is_some_and(|candidate| self.is_feasible(&candidate)));
            if first_hops.is_empty() {
                let safe = live.iter().copied().filter(|it| self.is_feasible(it)).chain(used.iter().filter_map(find));
                first_hops.extend(safe.min_by_key(CandidatePath::cost).map(|candidate| candidate.first_hop()));
            }
        }
        let mut weights = Weights::default();
        if first_hops.len() > 1 && best.arc.bandwidth.is_some() {
            let bandwidth = |hop| find(hop).map_or(1.0, |candidate| relative_bandwidth(&candidate, &best));
            let previous = previous.filter(|choice| choice.first_hops == first_hops).map(|choice| &choice.weights);
            weights = Weights::new(&SmallVec::<[f32; 8]>::from_iter(first_hops.iter().map(bandwidth)), previous);
        }
        Choice { advertisement, first_hops, weights, slot: best.slot(), limit, has_near_equal, rivalry: None }
    }
}

/// Whether a candidate starts with the arc that we have been advertising.
fn is_current(advertised: Option<&Advertisement>, candidate: &CandidatePath) -> bool {
    advertised.is_some_and(|advertised| advertised.first == candidate.arc.hop)
}

/// The advertisement for the best path. It keeps the old cost if nothing else has changed and that is close enough.
fn advertise(
    best: CandidatePath,
    old: Option<&Advertisement>,
    tolerance: Tolerance,
    authenticator: Option<&PathAuthenticator>,
) -> Advertisement {
    let proof = authenticator.and_then(|authenticator| authenticator.extend(best.arc, &best.offer.path, best.start()));
    let mut new = Advertisement::new(best, proof);
    // We must always advertise more than our next hop does, or two routers could point at each other.
    if let Some(old) = old
        && best.offer.cost < old.cost
        && tolerance.covers(old.cost, new.cost)
        && old.has_same_path(&new)
    {
        new.cost = old.cost;
    }
    new
}

/// Only a peer that offers less than we advertise may carry traffic: costs then fall along every branch.
///
/// Also says whether there were several to pick from.
fn load_sharing_hops<'a>(
    best: CandidatePath<'a>,
    candidates: &Candidates<'a>,
    advertised: Cost,
    max_paths: usize,
) -> (FirstHops, bool) {
    let shares_load = |candidate: &CandidatePath| {
        candidate.offer.cost < advertised
            && is_worth_using(candidate, &best)
            && candidate.summary().fingerprint == best.summary().fingerprint
    };
    let mut chosen: Candidates = candidates.iter().copied().filter(shares_load).collect();
    let are_several = chosen.len() > 1;
    if are_several && candidates.len() > max_paths {
        chosen = disjoint(best, candidates, max_paths, &[]).into_iter().filter(shares_load).collect();
    }
    let mut first_hops: FirstHops = chosen.iter().map(|candidate| candidate.first_hop()).collect();
    tiny_sort::unstable::sort(&mut first_hops);
    (first_hops, are_several)
}

/// Finds the two nearest holders of the position among the offers, each by its cheapest path. Unless the holders are
/// adjacent, some router sees both: one at the border between the routers that reach one and those that reach the other.
///
/// A holder with no real member does not count, since it is about to go.
fn rivalry(candidates: &Candidates) -> Option<Box<Rivalry>> {
    let id = |candidate: &CandidatePath| holder(&candidate.offer.path);
    let real = || candidates.iter().filter(|candidate| candidate.summary().nodes > 0);
    let nearest = real().min_by_key(|candidate| candidate.cost())?;
    let other = real().filter(|candidate| id(candidate) != id(nearest)).min_by_key(|candidate| candidate.cost())?;
    let (winner, loser) =
        if other.summary().outranks(&nearest.summary()) { (other, nearest) } else { (nearest, other) };
    let side = |candidate: &CandidatePath| (candidate.arc.neighbour(), id(candidate));
    Some(Box::new(Rivalry { winner: side(winner), loser: side(loser) }))
}
