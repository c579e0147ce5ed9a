//! Which of our identities have arcs to which of a neighbour's, over one link.

use qspn_core::{
    link::{LinkKey, Quality},
    map::{self, ArcEnd, Neighbour},
    wire::{Features, Member, Role},
};
use qspn_forwarding::Parking;
use qspn_hier::IdentityId;

use super::context::SystemContext;
use crate::messages::{IdentityEvent, Peer};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct IdentityPair {
    pub own: IdentityId,
    pub peer: IdentityId,
}

/// Why the arcs over a link are worked out anew, which decides who needs to hear of them even if they are the same.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum PairingCause {
    /// Its cost, or the neighbour's features.
    Link,
    TheirIdentities,
    OurIdentities,
}

/// The identities at both ends of a link.
#[derive(Clone, Copy)]
pub(super) struct LinkEnds<'a> {
    pub link: LinkKey,
    pub quality: Quality,
    pub bandwidth: Option<u64>,
    pub features: Features,
    pub own: &'a [Member],
    pub theirs: &'a [Member],
    /// On this link and others.
    pub parked: &'a [Parking],
}

/// Sorted.
#[derive(Default)]
pub(super) struct LinkArcs(Vec<IdentityPair>);

impl LinkArcs {
    pub fn iter(&self) -> impl Iterator<Item = IdentityPair> {
        self.0.iter().copied()
    }

    pub fn contains(&self, own: IdentityId, peer: IdentityId) -> bool {
        self.0.binary_search(&IdentityPair { own, peer }).is_ok()
    }

    fn of(&self, own: IdentityId) -> &[IdentityPair] {
        &self.0[self.0.partition_point(|arc| arc.own < own)..self.0.partition_point(|arc| arc.own <= own)]
    }

    /// Pairs the identities anew, and tells each of ours and its map what concerns them.
    pub fn update(&mut self, cx: &mut SystemContext, ends: LinkEnds, cause: PairingCause) {
        let LinkEnds { link, quality, bandwidth, features, own, theirs, parked } = ends;
        let knows_bridges = link == LinkKey::LOCAL || features.contains(Features::BRIDGES);
        let mut arcs = if link == LinkKey::LOCAL { all_pairs(own) } else { closest_pairs(own, theirs) };
        // Make before break: a retiring identity keeps the arcs that it has, and gets no new ones.
        let is_retiring = |members: &[Member], id| members.iter().find(|it| it.id() == id).map(|it| it.retiring);
        for arc in self.iter() {
            if let (Some(ours), Some(theirs)) = (is_retiring(own, arc.own), is_retiring(theirs, arc.peer))
                && (ours || theirs)
            {
                arcs.push(arc);
            }
        }
        for parking in parked.iter().filter(|parking| parking.link == link) {
            let holds = |members: &[Member], id| members.iter().any(|it| it.id() == id && parking.holds(&it.address));
            arcs.retain(|arc| !(holds(own, arc.own) && holds(theirs, arc.peer)));
        }
        tiny_sort::unstable::sort(&mut arcs);
        arcs.dedup();
        let before = std::mem::replace(self, Self(arcs));
        for member in own {
            let id = member.id();
            let (has_changed, has_arcs) = (self.of(id) != before.of(id), !self.of(id).is_empty());
            let has_arc = |peer: &Member| self.contains(id, peer.id());
            if has_changed || (has_arcs && cause != PairingCause::OurIdentities) {
                let end = |it: &Member| ArcEnd { id: it.id(), address: it.address, draining: it.retiring && !it.ready };
                let ends = theirs.iter().filter(|peer| has_arc(peer)).map(end).collect();
                cx.tell_map(id, map::Input::Arcs(link, quality, ends));
                if has_arcs && bandwidth.is_some() {
                    cx.tell_map(id, map::Input::Bandwidth(link, bandwidth));
                }
            }
            // The main identity may have to move, so it needs to know of room beyond its arcs too.
            let is_main = member.role() == Role::Main;
            let is_concerned = match cause {
                PairingCause::Link => has_arcs,
                PairingCause::TheirIdentities => is_main || has_arcs,
                PairingCause::OurIdentities => is_main,
            };
            if has_changed || is_concerned {
                let known = theirs.iter().filter(|peer| peer.id() != id && (is_main || has_arc(peer)));
                let neighbour = |peer: &Member| Neighbour { port: link.port, id: peer.id() };
                let peers = known.map(|it| Peer {
                    neighbour: neighbour(it),
                    member: *it,
                    has_arc: has_arc(it),
                    cost: quality.cost,
                    knows_bridges,
                });
                cx.tell_identity(id, IdentityEvent::Peers(link, peers.collect()));
            }
        }
    }
}

/// Pairs the identities that are each other's closest in the hierarchy. Both ends work out the same pairs.
///
/// That keeps every g-node as connected as all pairs would: a pair is left out only for a closer one, and the
/// identities of one system all have arcs to each other.
fn closest_pairs(own: &[Member], theirs: &[Member]) -> Vec<IdentityPair> {
    // From the shorter side, since a hub has dozens of identities and its neighbours mostly one.
    let ours_are_fewer = own.len() <= theirs.len();
    let (few, many) = if ours_are_fewer { (own, theirs) } else { (theirs, own) };
    let mut pairs = Vec::new();
    for a in few {
        if let Some(b) = closest(a, many)
            && closest(b, few).is_some_and(|back| back.id() == a.id())
        {
            let (own, peer) = if ours_are_fewer { (a.id(), b.id()) } else { (b.id(), a.id()) };
            pairs.push(IdentityPair { own, peer });
        }
    }
    pairs
}

/// By the level at which the two diverge, then by how many of them are virtual. The ids break ties alike at both ends.
fn closest<'a>(to: &Member, among: &'a [Member]) -> Option<&'a Member> {
    let distance = |other: &Member| {
        if to.retiring || other.retiring {
            return None;
        }
        let level = to.address.divergence(&other.address)?;
        let virtuals = [to, other].iter().filter(|member| member.role() != Role::Main).count();
        Some((level, virtuals, to.id().0 ^ other.id().0))
    };
    let ranked = among.iter().filter_map(|other| Some((distance(other)?, other)));
    ranked.min_by_key(|&(distance, _)| distance).map(|(_, other)| other)
}

fn all_pairs(members: &[Member]) -> Vec<IdentityPair> {
    let staying = || members.iter().filter(|member| !member.retiring);
    let mut pairs = Vec::new();
    for a in staying() {
        pairs.extend(staying().filter(|b| b.address != a.address).map(|b| IdentityPair { own: a.id(), peer: b.id() }));
    }
    pairs
}
