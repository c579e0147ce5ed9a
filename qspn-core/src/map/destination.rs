//! The offers for one g-node, and the choice among them.

use std::{sync::Arc, time::Duration};

use qspn_hier::{ArcId, Cost, Hop};
use smallvec::SmallVec;

use super::{
    Rivalry,
    arcs::{ArcState, Arcs, Slot},
    graveyard::Graveyard,
    notary::Notary,
};
use crate::{Time, wire::Path};

/// How long our bad news needs to reach the neighbours, and how long its cause's other effects do, on fast links.
const CAUTION: Duration = Duration::from_millis(20);
pub(super) const HOLD: Duration = Duration::from_millis(50);
/// Paths this close to the best share its traffic.
const NEAR_EQUAL: Cost = Cost(Cost::HOP.0 / 4);

/// A neighbour's path as it was sent. The grouping rule is applied when it is read.
#[derive(Debug)]
struct Offer {
    slot: Slot,
    path: Arc<Path>,
}

#[derive(Clone, Debug)]
pub(super) struct Choice {
    /// What we advertise. Its cost may lag a little behind the truth.
    pub path: Arc<Path>,
    /// The first hops that traffic takes, in a fixed order.
    pub gateways: SmallVec<[(ArcId, Slot); 2]>,
    pub slot: Slot,
    pub rivalry: Option<Box<Rivalry>>,
}

/// The time after bad news. An offer below the cost before it cannot lead back through us, and any other may.
#[derive(Clone, Copy, Debug)]
struct Setback {
    until: Time,
    cost: Cost,
    /// Then a dearer offer that avoids the cause is sound, and is advertised at once. It carries traffic only when the
    /// neighbours have heard, since they may be sharing theirs with us. With no cause named it may be stale, and waits.
    is_named: bool,
}

#[derive(Debug, Default)]
pub(super) struct Destination {
    /// Ordered by slot.
    offers: Vec<Offer>,
    pub choice: Option<Choice>,
    setback: Option<Setback>,
    pub dirty: bool,
}

pub(super) struct Conditions<'a> {
    pub now: Time,
    pub arcs: &'a Arcs,
    pub graveyard: &'a Graveyard,
    pub notary: Option<&'a Notary>,
    /// That of the slowest link, and zero if all are fast.
    pub round_trip: Duration,
    pub max_paths: usize,
}

/// An offer together with the arc that it came over.
#[derive(Clone, Copy)]
pub(super) struct Way<'a> {
    pub slot: Slot,
    pub arc: &'a ArcState,
    offer: &'a Path,
}

type Ways<'a> = SmallVec<[Way<'a>; 8]>;

impl Way<'_> {
    pub fn cost(&self) -> Cost {
        self.arc.cost + self.offer.cost
    }

    /// The grouping rule: the first of the offer's hops that means something here.
    fn start(&self) -> usize {
        self.offer.outside(self.arc.level())
    }

    pub fn hops(&self) -> impl Iterator<Item = Hop> {
        std::iter::once(self.arc.hop).chain(self.offer.hops[self.start()..].iter().copied())
    }

    /// The g-nodes and arcs on the way, hashed into bits so that two ways compare in a few instructions.
    fn footprint(&self) -> [u64; 4] {
        let mut bits = [0; 4];
        for mark in self.hops().flat_map(|hop| [hop.gnode.into(), hop.arc.0]) {
            let bit = mark.wrapping_mul(0x9e37_79b1) >> 24;
            bits[bit as usize / 64] |= 1 << (bit % 64);
        }
        bits
    }
}

impl Destination {
    /// Sets or withdraws one arc's offer, and says whether that changed anything.
    pub fn offer(&mut self, slot: Slot, path: Option<&Arc<Path>>) -> bool {
        match (self.offers.binary_search_by_key(&slot, |offer| offer.slot), path) {
            (Ok(index), Some(path)) => return std::mem::replace(&mut self.offers[index].path, path.clone()) != *path,
            (Ok(index), None) => drop(self.offers.remove(index)),
            (Err(index), Some(path)) => {
                // Most nodes have few neighbours, and doubling would waste half.
                self.offers.reserve_exact(if self.offers.len() < 16 { 1 } else { 0 });
                self.offers.insert(index, Offer { slot, path: path.clone() });
            }
            (Err(_), None) => return false,
        }
        true
    }

    pub fn is_offered_by(&self, slot: Slot) -> bool {
        self.offers.binary_search_by_key(&slot, |offer| offer.slot).is_ok()
    }

    pub fn is_empty(&self) -> bool {
        self.offers.is_empty() && self.choice.is_none() && self.setback.is_none()
    }

    pub fn paths(&self) -> impl Iterator<Item = &Arc<Path>> {
        self.offers.iter().map(|offer| &offer.path).chain(self.choice.as_ref().map(|choice| &choice.path))
    }

    pub fn heap_bytes(&self) -> usize {
        self.offers.capacity() * size_of::<Offer>()
    }

    fn ways<'a>(&'a self, arcs: &'a Arcs) -> impl Iterator<Item = Way<'a>> {
        let ways = self.offers.iter().map(|offer| Way { slot: offer.slot, arc: &arcs[offer.slot], offer: &offer.path });
        ways.filter(|way| way.cost() < Cost::INFINITE)
    }

    /// The paths in use and their backups, best first.
    pub fn kept<'a>(&'a self, arcs: &'a Arcs, max_paths: usize) -> Ways<'a> {
        let ways: Ways = self.ways(arcs).collect();
        let best = ways.iter().find(|way| self.choice.as_ref().is_some_and(|choice| choice.slot == way.slot));
        best.map(|&best| disjoint(best, &ways, max_paths)).unwrap_or_default()
    }

    /// Chooses afresh. Gives the choice before, and when to look again because an offer was set aside.
    pub fn choose(&mut self, conditions: &Conditions) -> (Option<Choice>, Option<Time>) {
        let Conditions { now, arcs, graveyard, .. } = *conditions;
        let before = self.choice.take();
        let old = before.as_ref().map(|choice| &choice.path);
        let is_incumbent = |way: &Way| old.and_then(|path| path.hops.first()) == Some(&way.arc.hop);

        self.setback.take_if(|setback| setback.until <= now);
        if let Some(old) = old.filter(|_| self.setback.is_none())
            && self.ways(arcs).find(is_incumbent).is_none_or(|way| way.cost() > old.cost + tolerance(old))
        {
            let is_named = graveyard.dead_until(old, 0).is_some();
            let until = now + conditions.round_trip + if is_named { CAUTION } else { HOLD };
            self.setback = Some(Setback { until, cost: old.cost, is_named });
        }
        let is_safe = |way: &Way| self.setback.is_none_or(|setback| way.offer.cost < setback.cost);
        let is_sound = |way: &Way| is_safe(way) || self.setback.is_some_and(|setback| setback.is_named);

        // The incumbent stays until its own neighbour says otherwise: a notice from elsewhere opens no gap.
        let mut revisit = self.setback.map(|setback| setback.until);
        let mut ways = Ways::new();
        for way in self.ways(arcs) {
            let dead_until = graveyard.dead_until(way.offer, way.start());
            if is_incumbent(&way) || (dead_until.is_none() && is_sound(&way)) {
                ways.push(way);
            } else {
                revisit = revisit.or(dead_until);
            }
        }
        let best = ways.iter().copied().min_by_key(|way| (way.cost(), !is_incumbent(way)));
        let choice = best.map(|best| {
            let path = advertised(best, old, conditions.notary);
            let mut gateways = gateways(best, &ways, path.cost, conditions.max_paths);
            if self.setback.is_some() {
                let way = |gateway: &(ArcId, Slot)| self.ways(arcs).find(|way| (way.arc.hop.arc, way.slot) == *gateway);
                let used = before.as_ref().map_or(&[][..], |choice| &choice.gateways);
                gateways.retain(|it| used.contains(it) || way(it).is_some_and(|way| is_safe(&way)));
                if gateways.is_empty() {
                    gateways.extend(used.iter().copied().filter(|it| way(it).is_some()));
                }
            }
            Choice { path, gateways, slot: best.slot, rivalry: rivalry(&ways) }
        });
        drop(ways);
        self.choice = choice;
        (before, revisit)
    }
}

/// How far a cost may drift before it is news. It grows with the level, and stays below one hop. A signed path has
/// none: a cost that lagged behind its signed parts would be refused.
fn tolerance(path: &Path) -> Cost {
    let end = path.hops.last().filter(|_| path.proof.is_none());
    Cost(NEAR_EQUAL.0 * end.map_or(0, |hop| u32::from(hop.gnode.level().min(3))))
}

fn advertised(best: Way, old: Option<&Arc<Path>>, notary: Option<&Notary>) -> Arc<Path> {
    let proof = notary.and_then(|notary| notary.extend(best.arc, best.offer, best.start())).map(Box::new);
    let still_good = |old: &&Arc<Path>| {
        // We must always advertise more than our next hop does, or two routers could point at each other.
        best.cost().0.abs_diff(old.cost.0) <= tolerance(old).0
            && best.offer.cost < old.cost
            && best.offer.summary == old.summary
            && proof == old.proof
            && best.hops().eq(old.hops.iter().copied())
    };
    let kept = old.filter(still_good).cloned();
    kept.unwrap_or_else(|| {
        Arc::new(Path { hops: best.hops().collect(), cost: best.cost(), summary: best.offer.summary, proof })
    })
}

/// Only a neighbour that offers less than we advertise may carry traffic: costs then fall along every branch.
fn gateways<'a>(best: Way<'a>, ways: &Ways<'a>, advertised: Cost, max_paths: usize) -> SmallVec<[(ArcId, Slot); 2]> {
    let shares_load = |way: &Way| {
        way.cost() <= best.cost() + NEAR_EQUAL
            && way.offer.cost < advertised
            && way.offer.summary.fingerprint == best.offer.summary.fingerprint
    };
    let mut chosen: Ways = ways.iter().copied().filter(shares_load).collect();
    if chosen.len() > 1 && ways.len() > max_paths {
        chosen = disjoint(best, ways, max_paths).into_iter().filter(shares_load).collect();
    }
    let mut gateways: SmallVec<_> = chosen.iter().map(|way| (way.arc.hop.arc, way.slot)).collect();
    gateways.sort_unstable();
    gateways
}

/// Picks up to `count` ways, starting from the best. One that repeats a picked way counts as three times as dear.
fn disjoint<'a>(best: Way<'a>, ways: &Ways<'a>, count: usize) -> Ways<'a> {
    let others = ways.iter().filter(|way| way.slot != best.slot);
    let mut left: SmallVec<[_; 8]> = others.map(|way| (*way, way.footprint(), 0)).collect();
    let (mut picked, mut last) = (Ways::from_slice(&[best]), best.footprint());
    while picked.len() < count {
        for (_, bits, overlap) in &mut left {
            // Every way ends at the destination, which is no overlap.
            let common: u32 = bits.iter().zip(last).map(|(own, other)| (own & other).count_ones()).sum();
            let all: u32 = bits.iter().map(|own| own.count_ones()).sum();
            *overlap = (100 * common.saturating_sub(1) / all.saturating_sub(1).max(1)).max(*overlap);
        }
        let score = |&index: &usize| u64::from(left[index].0.cost().0) * u64::from(100 + 2 * left[index].2);
        let Some(index) = (0..left.len()).min_by_key(score) else { break };
        let (way, bits, _) = left.remove(index);
        picked.push(way);
        last = bits;
    }
    picked
}

/// Where the routers that reach one holder of a position meet those that reach another, someone sees both.
fn rivalry(ways: &Ways) -> Option<Box<Rivalry>> {
    let winner = ways.iter().reduce(|a, b| if b.offer.summary.outranks(&a.offer.summary) { b } else { a })?;
    let id = |way: &Way| way.offer.summary.fingerprint.id;
    let loser = ways.iter().find(|way| id(way) != id(winner))?;
    let side = |way: &Way| (way.arc.neighbour(), id(way));
    Some(Box::new(Rivalry { winner: side(winner), loser: side(loser) }))
}
