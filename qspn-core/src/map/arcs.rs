//! An identity's arcs, each in a numbered slot so that offers can name it in four bytes.

use std::{ops::Index, time::Duration};

use litemap::LiteMap;
use qspn_hier::{Address, Coordinate, Cost, Hop, IdentityId, Level};
use rustc_hash::FxHashSet;

use super::{floor::PeerAcks, messages::Neighbour};
use crate::{
    Endpoint, PortId,
    kernel::NextHop,
    link::LinkKey,
    wire::{Admission, Sender},
};

/// An arc's index in [`Arcs`]. It is reused once the arc has gone.
pub(super) type ArcSlot = u32;

#[derive(Debug)]
pub(super) struct ArcState {
    pub link: LinkKey,
    pub via: Endpoint,
    pub peer: IdentityId,
    pub address: Address,
    /// The peer's largest g-node that we are not in, and this arc into it.
    pub hop: Hop,
    pub cost: Cost,
    pub round_trip: Duration,
    /// In bits a second. `None` if it is unknown, or the driver takes no weights.
    pub bandwidth: Option<u64>,
    /// How many paths of one hop the peer offers, which is how many peers it has.
    pub one_hop_offers: u32,
    /// A full ETP has come, so that partial ones have something to apply to.
    pub synced: bool,
    /// While a full ETP comes in parts: what was offered before and has not been listed yet.
    pub unlisted: Option<FxHashSet<Coordinate>>,
    pub acks: PeerAcks,
    /// In a signed mesh, the peer's signed statement that we are its peer.
    pub peer_admission: Option<Box<Admission>>,
    /// Ours for the peer, kept so that it is signed only once.
    pub own_admission: Option<Box<Admission>>,
}

impl ArcState {
    /// The level at which the peer's address diverges from ours.
    pub fn level(&self) -> Level {
        self.hop.gnode.level()
    }

    /// A new arc has none, so the map need not be searched for them.
    pub fn may_have_offers(&self) -> bool {
        self.synced || self.unlisted.is_some()
    }

    /// `None` within this system.
    pub fn next_hop(&self) -> Option<NextHop> {
        (self.link != LinkKey::LOCAL).then_some(NextHop { port: self.link.port, via: self.via })
    }

    pub fn neighbour(&self) -> Neighbour {
        Neighbour { port: self.link.port, id: self.peer }
    }
}

#[derive(Debug, Default)]
pub(super) struct Arcs {
    slots: Vec<ArcState>,
    free: Vec<ArcSlot>,
    live: LiteMap<(LinkKey, IdentityId), ArcSlot>,
}

impl Arcs {
    pub fn find(&self, link: LinkKey, peer: IdentityId) -> Option<ArcSlot> {
        self.live.get(&(link, peer)).copied()
    }

    /// The arcs over one link.
    pub fn on(&self, link: LinkKey) -> Vec<ArcSlot> {
        self.live.iter().filter(|((on, _), _)| *on == link).map(|(_, &slot)| slot).collect()
    }

    pub fn on_port(&self, port: PortId) -> impl Iterator<Item = (ArcSlot, &ArcState)> {
        let (Ok(first) | Err(first)) = self.live.find_index(&(LinkKey { port, peer: Sender(0) }, IdentityId(0)));
        let rest = (first..).map_while(|index| self.live.get_indexed(index));
        rest.take_while(move |((link, _), _)| link.port == port).map(|(_, &slot)| (slot, &self[slot]))
    }

    /// Ordered by port.
    pub fn iter(&self) -> impl Iterator<Item = &ArcState> {
        self.live.values().map(|&slot| &self[slot])
    }

    pub fn slots(&self) -> impl Iterator<Item = ArcSlot> {
        self.live.values().copied()
    }

    pub fn get_mut(&mut self, slot: ArcSlot) -> &mut ArcState {
        &mut self.slots[slot as usize]
    }

    pub fn insert(&mut self, arc: ArcState) -> ArcSlot {
        let slot = self.free.pop().unwrap_or(self.slots.len() as ArcSlot);
        self.live.insert((arc.link, arc.peer), slot);
        match self.slots.get_mut(slot as usize) {
            Some(vacant) => *vacant = arc,
            None => self.slots.push(arc),
        }
        slot
    }

    pub fn remove(&mut self, slot: ArcSlot) {
        self.live.remove(&(self[slot].link, self[slot].peer));
        self.free.push(slot);
    }
}

impl Index<ArcSlot> for Arcs {
    type Output = ArcState;

    fn index(&self, slot: ArcSlot) -> &ArcState {
        &self.slots[slot as usize]
    }
}
