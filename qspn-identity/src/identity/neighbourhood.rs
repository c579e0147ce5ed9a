//! What an identity knows of its surroundings: its g-nodes and their siblings from its map, and its peers from the system.

use litemap::LiteMap;
use qspn_core::{
    link::LinkKey,
    map::{Neighbour, Sibling},
    parts::OrderedMap,
    wire::{Explore, Host},
};
use qspn_hier::{Address, Coordinate, IdentityId, Level, Plan, Position, Summary};

use crate::{messages::Peer, settings::Settings};

/// Another g-node in one of our parents, and the first hop of the best path to it.
pub(super) struct SiblingRoute {
    pub via: Neighbour,
    pub summary: Summary,
}

pub(super) struct Neighbourhood {
    pub plan: Plan,
    pub builds_bridges: bool,
    /// This identity is part of a bridge.
    pub is_bridge: bool,
    pub id: IdentityId,
    pub address: Address,
    /// Its g-nodes by level, from itself up to the network. Empty during bootstrap.
    own: Vec<Summary>,
    /// For each level, the other g-nodes in our parent.
    siblings: Vec<OrderedMap<Position, SiblingRoute>>,
    peers: LiteMap<LinkKey, Vec<Peer>>,
}

impl Neighbourhood {
    pub fn new(settings: &Settings, id: IdentityId, address: Address, is_bridge: bool) -> Self {
        let (plan, builds_bridges) = (settings.plan, settings.builds_bridges());
        let siblings = (0..plan.depth()).map(|_| OrderedMap::new()).collect();
        Self { plan, builds_bridges, is_bridge, id, address, own: Vec::new(), siblings, peers: LiteMap::new() }
    }

    /// Gives the summaries that these replace.
    pub fn set_own(&mut self, own: Vec<Summary>) -> Vec<Summary> {
        std::mem::replace(&mut self.own, own)
    }

    /// Says whether it has just come into view.
    pub fn set_sibling(&mut self, gnode: Coordinate, sibling: Option<&Sibling>) -> bool {
        let Some(level) = self.siblings.get_mut(usize::from(gnode.level())) else { return false };
        let before = match sibling {
            Some(&Sibling { via, summary, .. }) => level.insert(gnode.position(), SiblingRoute { via, summary }),
            None => level.remove(&gnode.position()),
        };
        before.is_none() && sibling.is_some()
    }

    /// Says whether an arc has come or gone, or its peer has begun to retire.
    pub fn set_peers(&mut self, link: LinkKey, peers: Vec<Peer>) -> bool {
        let arcs = |peers: &[Peer]| -> Vec<_> {
            peers.iter().filter(|peer| peer.has_arc).map(|peer| (peer.neighbour, peer.member.retiring)).collect()
        };
        let after = arcs(&peers);
        let before = if peers.is_empty() { self.peers.remove(&link) } else { self.peers.insert(link, peers) };
        arcs(&before.unwrap_or_default()) != after
    }

    /// The lowest level at which we diverge from one of `peers` that has no arc to us over `link` yet.
    pub fn closest_new_peer(&self, link: LinkKey, peers: &[Peer]) -> Option<Level> {
        let known = self.peers.get(&link).map_or(&[][..], Vec::as_slice);
        let is_new =
            |peer: &&Peer| peer.has_arc && !known.iter().any(|it| it.has_arc && it.neighbour == peer.neighbour);
        peers.iter().filter(is_new).filter_map(|peer| self.address.divergence(&peer.member.address)).min()
    }

    pub fn is_bootstrapping(&self) -> bool {
        self.own.is_empty()
    }

    /// A connectivity identity has a virtual position, and so no IP address.
    pub fn is_virtual(&self) -> bool {
        self.address.virtual_level().is_some()
    }

    /// Our g-node of `level`, once bootstrap is over.
    pub fn summary(&self, level: Level) -> Option<Summary> {
        self.own.get(usize::from(level)).copied()
    }

    /// A g-node has the fingerprint of its eldest member.
    pub fn is_eldest(&self, level: Level) -> bool {
        self.summary(level).is_some_and(|summary| summary.fingerprint.id == self.id)
    }

    pub fn siblings(&self, level: Level) -> &OrderedMap<Position, SiblingRoute> {
        const NONE: &OrderedMap<Position, SiblingRoute> = &OrderedMap::new();
        self.siblings.get(usize::from(level)).unwrap_or(NONE)
    }

    /// Those that are not retiring.
    pub fn peers(&self) -> impl Iterator<Item = &Peer> {
        self.peers.values().flatten().filter(|peer| !peer.member.retiring)
    }

    /// The lowest level at which another identity of this system is in our g-node, and so would take our arcs over.
    /// It is above the top if there is no other.
    pub fn covered_from(&self) -> Level {
        let own = self.peers().filter(|peer| peer.neighbour.port == LinkKey::LOCAL.port);
        let divergences = own.filter_map(|peer| self.address.divergence(&peer.member.address));
        divergences.min().unwrap_or(self.plan.depth()) + 1
    }

    /// A peer, as it is known over the cheapest link to it.
    pub fn peer(&self, neighbour: Neighbour) -> Option<&Peer> {
        self.peers.values().flatten().filter(|peer| peer.neighbour == neighbour).min_by_key(|peer| peer.cost)
    }

    /// The identities inside our g-node of `level` that we have arcs to, once each.
    pub fn peers_inside(&self, level: Level) -> Vec<Neighbour> {
        let inside = self.peers().filter(|peer| peer.has_arc && self.address.shares(&peer.member.address, level));
        let mut peers: Vec<_> = inside.map(|peer| peer.neighbour).collect();
        tiny_sort::stable::sort_by_key(&mut peers, |peer| peer.id);
        peers.dedup_by_key(|peer| peer.id);
        peers
    }

    pub fn has_peer_inside(&self, level: Level, id: IdentityId) -> bool {
        self.peers_inside(level).iter().any(|peer| peer.id == id)
    }

    /// The best free position for a g-node of level `block`, beside a peer outside the g-node that `explore` is in.
    pub fn adjacent_host(&self, explore: &Explore, block: Level) -> Option<Host> {
        let hosts = self.peers().filter_map(|peer| {
            let gateway = peer.member.address;
            let divergence = self.address.divergence(&gateway).filter(|&level| level >= explore.level)?;
            // A g-node that has to get inside a neighbouring one has no other choice than a reserved position.
            let fits = |&level: &Level| match explore.adjacent {
                true => {
                    level < divergence
                        && (peer.member.room.contains(level) || peer.member.has_only_reserved_room(level))
                }
                false => peer.member.room.contains(level),
            };
            Some(Host { gateway, level: (block..self.plan.depth()).find(fits)?, block })
        });
        self.best_host(explore, hosts)
    }

    /// Staying in the parent comes first, since leaving it may split it. Then the lowest level, then a real gateway.
    pub fn best_host(&self, explore: &Explore, hosts: impl IntoIterator<Item = Host>) -> Option<Host> {
        hosts.into_iter().min_by_key(|host| {
            let stays = host.level <= explore.level && self.address.shares(&host.gateway, explore.level + 1);
            (!stays, host.level, host.gateway.virtual_level().is_some())
        })
    }
}
