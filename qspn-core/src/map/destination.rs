//! The offers for one g-node, and the choice among them.

use std::{sync::Arc, time::Duration};

use qspn_hier::{Coordinate, Cost, IdentityId, Level};
use smallvec::SmallVec;

use super::{
    Rivalry,
    arcs::{ArcSlot, ArcState, Arcs},
    authenticator::PathAuthenticator,
    candidate::{Advertisement, CandidatePath, Candidates, FirstHop, Offer, disjoint},
    dead_arcs::DeadArcs,
    weights::{NEAR_EQUAL, Weights, is_worth_using, relative_bandwidth},
};
use crate::{
    Time,
    parts::bases::{BATCH_GAP, LINK_ROUND_TRIP},
    wire::Path,
};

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

/// The time after our path was lost or got dearer, in which the peers' offers may still lead back through us.
#[derive(Clone, Copy, Debug)]
struct HoldDown {
    until: Time,
    /// What we advertised before. An offer below this cannot lead back through us, and is used at once.
    cost: Cost,
    /// The dead arc that caused the loss is known. Then a dearer offer that avoids it is not stale, and is advertised
    /// at once. It still carries no traffic until the hold-down ends, since that peer may be sending some through us.
    is_cause_named: bool,
}

#[derive(Debug)]
pub(super) struct Destination {
    /// Ordered by slot.
    offers: Vec<Offer>,
    pub choice: Option<Choice>,
    hold_down: Option<HoldDown>,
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
}

/// The result of [`Destination::choose`].
pub(super) struct Reselection {
    pub previous: Option<Choice>,
    /// When to choose again, because a hold-down or a dead arc has kept an offer out.
    pub revisit: Option<Time>,
}

fn holder(path: &Path) -> IdentityId {
    path.summary.fingerprint.id
}

impl Destination {
    /// A destination with no offers yet. `path` is the one that will be set first.
    pub fn new(path: &Path) -> Self {
        Self { offers: Vec::new(), choice: None, hold_down: None, holder: holder(path), disputed: false, dirty: false }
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
        if self.hold_down.is_some() || self.disputed {
            return true;
        }
        let Some(choice) = &self.choice else { return true };
        let is_used = slot == choice.slot || choice.first_hops.iter().any(|hop| hop.slot == slot);
        let may_be_weighed = arc.bandwidth.is_some() && offered < choice.advertisement.cost;
        is_used || arc.cost + offered <= choice.limit || may_be_weighed || (came_or_went && choice.has_near_equal)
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
        self.offers.is_empty() && self.choice.is_none() && self.hold_down.is_none()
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

    /// Chooses afresh among the offers. `level` is the destination's.
    pub fn choose(&mut self, level: Level, conditions: &Conditions) -> Reselection {
        self.dirty = false;
        if self.disputed
            && let Some(first) = self.offers.first()
        {
            self.holder = holder(&first.path);
            self.disputed = self.offers.iter().any(|offer| holder(&offer.path) != self.holder);
        }
        let previous = self.choice.take();
        let old = previous.as_ref().map(|choice| &choice.advertisement);
        // How far a cost may drift before it is advertised anew. It grows with the level, and stays below one hop. A
        // signed path has no tolerance, since a cost below the sum of its signed parts would be refused.
        let tolerance =
            Cost(if conditions.authenticator.is_some() { 0 } else { NEAR_EQUAL.0 * u32::from(level.min(3)) });
        self.update_hold_down(old, tolerance, conditions);

        let mut revisit = self.hold_down.map(|hold_down| hold_down.until);
        let mut eligible = Candidates::new();
        for candidate in self.candidates(conditions.arcs) {
            let dead_until = conditions.dead_arcs.dead_until(&candidate.offer.path, || candidate.start());
            let is_held_down = !self.is_loop_free(&candidate) && self.hold_down.is_some_and(|it| !it.is_cause_named);
            // The current path stays until its own peer withdraws it, so a notice from elsewhere opens no gap.
            if is_current(old, &candidate) || (dead_until.is_none() && !is_held_down) {
                eligible.push(candidate);
            } else {
                revisit = revisit.or(dead_until);
            }
        }
        let choice = self.choose_among(&eligible, previous.as_ref(), tolerance, conditions);
        drop(eligible);
        self.choice = choice;
        Reselection { previous, revisit }
    }

    /// Ends a hold-down that has run out, and starts one if the path that we advertise has gone or got dearer.
    fn update_hold_down(&mut self, old: Option<&Advertisement>, tolerance: Cost, conditions: &Conditions) {
        if self.hold_down.is_some_and(|hold_down| hold_down.until > conditions.now) {
            return;
        }
        self.hold_down = None;
        let current = self.candidates(conditions.arcs).find(|candidate| is_current(old, candidate));
        if let Some(old) = old
            && current.is_none_or(|current| current.cost() > old.cost + tolerance)
        {
            let is_cause_named = conditions.dead_arcs.dead_until(&old.to_path(), || 0).is_some();
            // With a named cause our ETP only has to reach the peers. Otherwise their withdrawals have to reach us.
            let wait = if is_cause_named { BATCH_GAP } else { LINK_ROUND_TRIP };
            self.hold_down =
                Some(HoldDown { until: conditions.now + conditions.round_trip + wait, cost: old.cost, is_cause_named });
        }
    }

    pub fn is_loop_free(&self, candidate: &CandidatePath) -> bool {
        self.hold_down.is_none_or(|hold_down| candidate.offer.cost < hold_down.cost)
    }

    fn choose_among(
        &self,
        eligible: &Candidates,
        previous: Option<&Choice>,
        tolerance: Cost,
        conditions: &Conditions,
    ) -> Option<Choice> {
        let old = previous.map(|choice| &choice.advertisement);
        let best = eligible.iter().copied().min_by_key(|candidate| (candidate.cost(), !is_current(old, candidate)))?;
        let advertisement = advertise(best, old, tolerance, conditions.authenticator);
        let limit = best.cost() + NEAR_EQUAL;
        let (mut first_hops, has_near_equal) =
            load_sharing_hops(best, eligible, advertisement.cost, conditions.max_paths);
        let find = |hop: &FirstHop| self.candidates(conditions.arcs).find(|candidate| candidate.first_hop() == *hop);
        if self.hold_down.is_some() {
            // Traffic moves only to paths that cannot loop. With none, it keeps to those in use that are left.
            let used = previous.map_or(&[][..], |choice| &choice.first_hops);
            first_hops
                .retain(|hop| used.contains(hop) || find(hop).is_some_and(|candidate| self.is_loop_free(&candidate)));
            if first_hops.is_empty() {
                first_hops.extend(used.iter().copied().filter(|hop| find(hop).is_some()));
            }
        }
        let mut weights = Weights::default();
        if first_hops.len() > 1 && best.arc.bandwidth.is_some() {
            let bandwidth = |hop| find(hop).map_or(1.0, |candidate| relative_bandwidth(&candidate, &best));
            let previous = previous.filter(|choice| choice.first_hops == first_hops).map(|choice| &choice.weights);
            weights = Weights::new(&SmallVec::<[f32; 8]>::from_iter(first_hops.iter().map(bandwidth)), previous);
        }
        let rivalry = if self.disputed { rivalry(eligible) } else { None };
        Some(Choice { advertisement, first_hops, weights, slot: best.slot(), limit, has_near_equal, rivalry })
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
    tolerance: Cost,
    authenticator: Option<&PathAuthenticator>,
) -> Advertisement {
    let proof = authenticator.and_then(|authenticator| authenticator.extend(best.arc, &best.offer.path, best.start()));
    let mut new = Advertisement::new(best, proof);
    // We must always advertise more than our next hop does, or two routers could point at each other.
    if let Some(old) = old
        && best.offer.cost < old.cost
        && new.cost.0.abs_diff(old.cost.0) <= tolerance.0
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
