//! Chooses the g-node in which a newcomer asks for a position, from the neighbours' rosters.

use std::cmp::Reverse;

use litemap::LiteMap;
use qspn_core::{
    map::Neighbour,
    wire::{Place, Question, SignalBody},
};
use qspn_hier::{Address, Level};

use super::neighbours::{Neighbours, Sponsor};
use crate::booking::position_request;

/// A free position at `level` in a sponsor's g-node. Above level 0, whoever takes it founds a g-node there.
/// It is to a newcomer what a [`Host`](qspn_core::wire::Host) is to a g-node that moves.
#[derive(Clone, Copy)]
pub(super) struct Opening {
    pub sponsor: Neighbour,
    /// The sponsor's.
    pub address: Address,
    pub level: Level,
    /// Few such positions are left.
    pub is_scarce: bool,
    pub sponsor_is_hub: bool,
}

impl Opening {
    /// Asks the g-node's eldest to book it. `alone` says that no neighbour of ours is waiting for a position too.
    pub fn request(&self, alone: bool) -> SignalBody {
        SignalBody::Ask(position_request(self.address, self.level, Question::Place(Place { alone })))
    }

    /// Whether a free position at `level` beside `address` would be in the same g-node as this one.
    pub fn is_same(&self, address: &Address, level: Level) -> bool {
        level == self.level && self.address.shares(address, level + 1)
    }
}

/// The lowest level first. Then a g-node with a real member among our neighbours, since one that joins through a bridge
/// would keep that needed. Then the g-node that we have most links into, then a sponsor that is a main identity.
/// Those for which `avoid` holds, given a sponsor's address and a level, are passed over.
pub(super) fn best_opening(neighbours: &Neighbours, avoid: impl Fn(&Address, Level) -> bool) -> Option<Opening> {
    // One member's word that its g-node is full outweighs another's, who may be seeing only part of it.
    let is_full = |address: &Address, level: Level| {
        let mut full = neighbours.sponsors().filter(|sponsor| !sponsor.member.room.contains(level));
        full.any(|sponsor| sponsor.member.address.shares(address, level + 1))
    };
    let (mut is_usable, mut openings) = (LiteMap::<_, _>::new(), Vec::new());
    for Sponsor { neighbour, member, is_hub } in neighbours.sponsors() {
        let address = member.address;
        let lowest = member.room.iter().find(|&level| {
            let known = is_usable.entry((address.gnode(level + 1), level));
            *known.or_insert_with(|| !avoid(&address, level) && !is_full(&address, level))
        });
        if let Some(level) = lowest {
            let is_scarce = member.scarce.contains(level);
            openings.push(Opening { sponsor: neighbour, address, level, is_scarce, sponsor_is_hub: is_hub });
        }
    }
    let level = openings.iter().map(|opening| opening.level).min()?;
    openings.retain(|opening| opening.level == level);
    tiny_sort::stable::sort_by_key(&mut openings, |opening| {
        (opening.address.gnode(level + 1), opening.address.virtual_level().is_some(), !opening.sponsor_is_hub)
    });
    let by_gnode = openings.chunk_by(|a, b| a.is_same(&b.address, level));
    by_gnode
        .min_by_key(|links| (links[0].address.virtual_level().is_some(), Reverse(links.len())))
        .map(|links| links[0])
}
