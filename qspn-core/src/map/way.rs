//! A neighbour's offer as a way of our own, and which of several ways to use together.

use std::sync::Arc;

use qspn_hier::{Cost, Hop, Summary};
use smallvec::SmallVec;

use super::arcs::{ArcState, Slot};
use crate::wire::{Path, Proof};

/// A neighbour's path as it was sent. The grouping rule is applied when it is read.
#[derive(Debug)]
pub(super) struct Offer {
    pub slot: Slot,
    /// The path's, kept here so that comparing offers loads none of them.
    pub cost: Cost,
    pub path: Arc<Path>,
}

/// An offer together with the arc that it came over.
#[derive(Clone, Copy)]
pub(super) struct Way<'a> {
    pub arc: &'a ArcState,
    pub offer: &'a Offer,
}

pub(super) type Ways<'a> = SmallVec<[Way<'a>; 8]>;

/// The grouping rule: a first hop, and then those of the offer that mean something beyond it.
fn joined(first: Hop, offer: &Path) -> impl Iterator<Item = Hop> {
    std::iter::once(first).chain(offer.hops[offer.outside(first.gnode.level())..].iter().copied())
}

impl Way<'_> {
    pub fn slot(&self) -> Slot {
        self.offer.slot
    }

    pub fn cost(&self) -> Cost {
        self.arc.cost + self.offer.cost
    }

    pub fn summary(&self) -> Summary {
        self.offer.path.summary
    }

    /// The first of the offer's hops that means something here.
    pub fn start(&self) -> usize {
        self.offer.path.outside(self.arc.level())
    }

    pub fn hops(&self) -> impl Iterator<Item = Hop> {
        joined(self.arc.hop, &self.offer.path)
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

/// A path of our own. It shares the offer that it extends, since a copy would be a quarter of the map.
#[derive(Debug)]
pub(super) struct Advert {
    pub first: Hop,
    /// It may lag a little behind the truth.
    pub cost: Cost,
    pub proof: Option<Box<Proof>>,
    offer: Arc<Path>,
}

impl Advert {
    pub fn new(way: Way, proof: Option<Proof>) -> Self {
        Self { first: way.arc.hop, cost: way.cost(), proof: proof.map(Box::new), offer: way.offer.path.clone() }
    }

    pub fn summary(&self) -> Summary {
        self.offer.summary
    }

    pub fn hops(&self) -> impl Iterator<Item = Hop> {
        joined(self.first, &self.offer)
    }

    /// Whether they differ in cost at most.
    pub fn goes_like(&self, other: &Self) -> bool {
        self.summary() == other.summary() && self.proof == other.proof && self.hops().eq(other.hops())
    }

    pub fn to_path(&self) -> Arc<Path> {
        let (hops, summary) = (self.hops().collect(), self.summary());
        Arc::new(Path { hops, cost: self.cost, summary, proof: self.proof.clone() })
    }
}

impl PartialEq for Advert {
    fn eq(&self, other: &Self) -> bool {
        self.cost == other.cost && self.goes_like(other)
    }
}

/// Picks up to `count` ways: the best, then those that are `favoured`, then others. One that repeats a picked way
/// counts as three times as dear.
pub(super) fn disjoint<'a>(best: Way<'a>, ways: &[Way<'a>], count: usize, favoured: &[Slot]) -> Ways<'a> {
    let others = ways.iter().filter(|way| way.slot() != best.slot());
    let mut left: Vec<_> = others.map(|way| (*way, way.footprint(), 0)).collect();
    let (mut picked, mut last) = (Ways::from_slice(&[best]), best.footprint());
    while picked.len() < count {
        for (_, bits, overlap) in &mut left {
            // Every way ends at the destination, which is no overlap.
            let common: u32 = bits.iter().zip(last).map(|(own, other)| (own & other).count_ones()).sum();
            let all: u32 = bits.iter().map(|own| own.count_ones()).sum();
            *overlap = (100 * common.saturating_sub(1) / all.saturating_sub(1).max(1)).max(*overlap);
        }
        let score = |&index: &usize| {
            let (way, _, overlap) = left[index];
            (!favoured.contains(&way.slot()), u64::from(way.cost().0) * u64::from(100 + 2 * overlap))
        };
        let Some(index) = (0..left.len()).min_by_key(score) else { break };
        let (way, bits, _) = left.remove(index);
        picked.push(way);
        last = bits;
    }
    picked
}
