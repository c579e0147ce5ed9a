//! One identity's sets of prefixes: those that its peers pass on, and those that it passes on itself.
//!
//! It takes a g-node's set from each *feasible* peer: one whose offer for that g-node is below the identity's own cost.
//! Costs fall toward the g-node, so sets flow one way, and a withdrawn prefix cannot live on in a circle.

use std::{sync::Arc, time::Duration};

use litemap::LiteMap;
use qspn_core::{
    PortId, Time,
    link::LinkKey,
    map::{FeasibleOffer, GnodeOffers},
    parts::{OrderedMap, OrderedSet, bases::LINK_ROUND_TRIP, earliest},
    wire::{Message, PrefixDigests, SetName},
};
use qspn_hier::{Address, Coordinate, Cost, IdentityId, Level, LevelSet, Prefix};
use rustc_hash::FxHashMap;

use crate::{
    messages::{MAX_ANNOUNCED, PrefixOutput},
    set::{PrefixSet, SetStore, sorted, truncate},
    transfer::{MAX_SET, Supplier},
};

/// One peer may name this many prefixes in all: its siblings' sets, and its own g-node's.
const MAX_PER_ARC: usize = 2 * MAX_SET;
/// So many names fit one message.
const NAMES_PER_MESSAGE: usize = 3000;

/// A peer's set for one g-node.
struct PeerSet {
    digest: u64,
    count: u32,
    /// The last that we have had whole. It stays in use while a newer one is fetched.
    held: Arc<PrefixSet>,
}

struct ArcSets {
    /// The level at which we diverge from the peer.
    level: Level,
    /// The peer's own g-node at that level.
    gnode: Coordinate,
    sets: FxHashMap<Coordinate, PeerSet>,
    /// The sum of their counts.
    total: usize,
}

/// Another g-node in view.
pub(crate) struct Gnode {
    pub cost: Cost,
    nodes: u32,
    pub offers: Vec<FeasibleOffer>,
    /// The prefixes that we take from it.
    pub set: Arc<PrefixSet>,
    /// How many we would take if there were no limit on the whole.
    demand: usize,
    /// Until when prefixes that no peer passes on any more stay in the set.
    grace_until: Option<Time>,
}

/// Why a g-node's set has to be worked out anew.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Trigger {
    Sets,
    Paths,
}

/// Whether an identity's own set has the system's prefixes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum OwnPrefixes {
    Announced,
    Until(Time),
    Absent,
}

/// What a round of work needs from the router.
pub(crate) struct Round<'a> {
    pub now: Time,
    pub delay: Duration,
    pub store: &'a mut SetStore,
    pub accepts: &'a dyn Fn(Prefix) -> bool,
    pub withheld: &'a [Prefix],
    /// How many prefixes are taken for each node of a g-node, if there are too many in all.
    pub quota: Option<usize>,
    pub is_over_limit: bool,
}

pub(crate) struct IdentityView {
    pub address: Address,
    arcs: OrderedMap<(LinkKey, IdentityId), ArcSets>,
    gnodes: OrderedMap<Coordinate, Gnode>,
    dirty: OrderedMap<Coordinate, Trigger>,
    /// The g-nodes for which a feasible peer has named a set that we lack.
    incomplete: OrderedSet<Coordinate>,
    graces: OrderedSet<(Time, Coordinate)>,
    own_prefixes: OwnPrefixes,
    own_is_dirty: bool,
    /// The sets that the peers know us to have, for other g-nodes and our own, and those that they have yet to hear of.
    named: OrderedMap<Coordinate, Arc<PrefixSet>>,
    unnamed: OrderedSet<Coordinate>,
    wants_full: OrderedSet<PortId>,
}

impl IdentityView {
    pub fn new(address: Address) -> Self {
        let (arcs, gnodes, dirty, incomplete, graces, named, unnamed, wants_full) = Default::default();
        let own_prefixes = if address.virtual_level().is_some() { OwnPrefixes::Absent } else { OwnPrefixes::Announced };
        let own_is_dirty = true;
        Self {
            address,
            arcs,
            gnodes,
            dirty,
            incomplete,
            graces,
            own_prefixes,
            own_is_dirty,
            named,
            unnamed,
            wants_full,
        }
    }

    fn arcs_on(&self, link: LinkKey) -> impl Iterator<Item = (&(LinkKey, IdentityId), &ArcSets)> {
        self.arcs.starting_at(&(link, IdentityId(0))).take_while(move |(key, _)| key.0 == link)
    }

    pub fn gnodes(&self) -> impl Iterator<Item = (Coordinate, &Gnode)> {
        self.gnodes.iter().map(|(&coordinate, gnode)| (coordinate, gnode))
    }

    pub fn gnode(&self, coordinate: Coordinate) -> Option<&Gnode> {
        self.gnodes.get(&coordinate)
    }

    /// For each g-node, how many prefixes we would take, and its weight in sharing out the limit.
    pub fn demands(&self) -> impl Iterator<Item = (usize, usize)> {
        self.gnodes.values().filter(|gnode| gnode.demand > 0).map(|gnode| (gnode.demand, gnode.weight()))
    }

    pub fn deadline(&self) -> Option<Time> {
        let withdrawal = if let OwnPrefixes::Until(at) = self.own_prefixes { Some(at) } else { None };
        earliest(&[self.graces.first_key().map(|&(until, _)| until), withdrawal])
    }

    pub fn withdraw_own_at(&mut self, at: Time) {
        if self.own_prefixes == OwnPrefixes::Announced {
            self.own_prefixes = OwnPrefixes::Until(at);
        }
    }

    /// What the peer behind an offer passes on for a g-node.
    pub fn passed_on(&self, gnode: Coordinate, offer: &FeasibleOffer) -> Option<&Arc<PrefixSet>> {
        Some(&self.arcs.get(&(offer.link, offer.peer))?.sets.get(&gnode)?.held)
    }

    pub fn is_announced_by(&self, link: LinkKey, prefix: Prefix) -> bool {
        let mut arcs = self.arcs_on(link).map(|(_, arc)| arc);
        arcs.any(|arc| arc.level == 0 && arc.sets.get(&arc.gnode).is_some_and(|set| set.held.contains(prefix)))
    }

    fn mark(&mut self, gnode: Coordinate, trigger: Trigger) {
        let known = self.dirty.get_or_insert(gnode, trigger);
        *known = trigger.max(*known);
    }

    pub fn mark_all(&mut self) {
        for gnode in Vec::from_iter(self.gnodes.keys().copied()) {
            self.mark(gnode, Trigger::Sets);
        }
        self.own_is_dirty = true;
    }

    /// Takes all the peers over one link.
    pub fn set_arcs(&mut self, link: LinkKey, peers: impl Iterator<Item = (IdentityId, Address)> + Clone) {
        let on_link = self.arcs_on(link);
        let gone = on_link.map(|(&key, _)| key).filter(|&(_, id)| peers.clone().all(|(peer, _)| peer != id));
        // The map is about to withdraw their offers too, and that is when our sets follow.
        for key in Vec::from_iter(gone) {
            self.arcs.remove(&key);
            self.own_is_dirty = true;
        }
        for (peer, address) in peers {
            if let Some(level) = self.address.divergence(&address)
                && !self.arcs.contains_key(&(link, peer))
            {
                let arc = ArcSets { level, gnode: address.coordinate(level), sets: FxHashMap::default(), total: 0 };
                self.arcs.insert((link, peer), arc);
                self.request_full(link.port);
                self.own_is_dirty = true;
            }
        }
    }

    pub fn request_full(&mut self, port: PortId) {
        self.wants_full.add(port);
    }

    pub fn set_offers(
        &mut self,
        store: &SetStore,
        GnodeOffers { gnode: coordinate, cost, nodes, offers }: GnodeOffers,
    ) {
        let set = store.empty();
        let fresh = Gnode { cost, nodes, offers: Vec::new(), set, demand: 0, grace_until: None };
        let gnode = self.gnodes.get_or_insert(coordinate, fresh);
        // A g-node that is out of reach keeps its cost for its grace, since the peers may still count on that.
        let (cost, nodes) = if offers.is_empty() { (gnode.cost, gnode.nodes) } else { (cost, nodes) };
        if offers.is_empty() || (cost, nodes, &offers) != (gnode.cost, gnode.nodes, &gnode.offers) {
            gnode.cost = cost;
            gnode.nodes = nodes;
            gnode.offers = offers;
            self.mark(coordinate, Trigger::Paths);
        }
    }

    /// Says whether all of it was within the limits.
    pub fn receive(&mut self, store: &SetStore, link: LinkKey, digests: &PrefixDigests) -> bool {
        let Some(arc) = self.arcs.get_mut(&(link, digests.from)) else { return true };
        let mut before = FxHashMap::default();
        if digests.full {
            before = std::mem::take(&mut arc.sets);
            arc.total = 0;
        }
        let (mut changed, mut is_within_limits) = (Vec::new(), true);
        for &SetName { gnode, digest, count } in &digests.sets {
            // Lower levels are inside the peer's g-node. Above, its own g-nodes are ours too.
            let is_own = gnode != arc.gnode && gnode == self.address.coordinate(gnode.level());
            if gnode.level() < arc.level || is_own {
                continue;
            }
            let old = arc.sets.remove(&gnode).inspect(|old| arc.total -= old.count as usize).or(before.remove(&gnode));
            let fits = count as usize <= MAX_SET && arc.total + count as usize <= MAX_PER_ARC;
            is_within_limits &= fits;
            if old.as_ref().is_none_or(|old| old.digest != digest) || !fits {
                changed.push(gnode);
            }
            if digest != 0 && count > 0 && fits {
                let held = old.map_or_else(|| store.empty(), |old| old.held);
                arc.sets.insert(gnode, PeerSet { digest, count, held });
                arc.total += count as usize;
            }
        }
        for gnode in changed.into_iter().chain(before.into_keys()) {
            self.mark(gnode, Trigger::Sets);
        }
        is_within_limits
    }

    /// A set has been fetched, which some g-nodes may be waiting for.
    pub fn set_arrived(&mut self) {
        for (gnode, ()) in std::mem::take(&mut self.incomplete) {
            self.mark(gnode, Trigger::Sets);
        }
    }

    /// Adds the sets that we need and lack, with those who have them.
    pub fn wanted(&self, wanted: &mut OrderedMap<u64, Vec<Supplier>>) {
        for coordinate in self.incomplete.keys() {
            for &FeasibleOffer { link, peer, .. } in self.gnodes.get(coordinate).into_iter().flat_map(|it| &it.offers) {
                let set = self.arcs.get(&(link, peer)).and_then(|arc| arc.sets.get(coordinate));
                if let Some(set) = set.filter(|set| set.held.digest() != set.digest) {
                    wanted.get_or_insert(set.digest, Vec::new()).push(Supplier { link, peer, base: set.held.clone() });
                }
            }
        }
    }

    /// Works out the sets that may have changed. Gives their g-nodes, each with the set that it had before.
    pub fn update(&mut self, round: &mut Round) -> Vec<(Coordinate, Arc<PrefixSet>)> {
        while let Some(&(until, gnode)) = self.graces.first_key().filter(|(until, _)| *until <= round.now) {
            self.graces.remove(&(until, gnode));
            self.mark(gnode, Trigger::Sets);
        }
        let mut updated = Vec::new();
        for (coordinate, trigger) in std::mem::take(&mut self.dirty) {
            updated.extend(self.update_gnode(round, coordinate, trigger).map(|before| (coordinate, before)));
        }
        updated
    }

    fn update_gnode(&mut self, round: &mut Round, coordinate: Coordinate, trigger: Trigger) -> Option<Arc<PrefixSet>> {
        self.incomplete.remove(&coordinate);
        let gnode = self.gnodes.get_mut(&coordinate)?;
        let mut passed: Vec<Arc<PrefixSet>> = Vec::new();
        for offer in &gnode.offers {
            let arc = self.arcs.get_mut(&(offer.link, offer.peer));
            let Some(set) = arc.and_then(|arc| arc.sets.get_mut(&coordinate)) else { continue };
            match round.store.get(set.digest) {
                Some(known) if known.len() == set.count as usize => set.held = known,
                // Its count is a lie, which would get round the limits.
                Some(_) => continue,
                None => _ = self.incomplete.add(coordinate),
            }
            if passed.iter().all(|other| other.digest() != set.held.digest()) {
                passed.push(set.held.clone());
            }
        }
        let mut prefixes = sorted(passed.iter().flat_map(|set| set.iter()).filter(|&prefix| (round.accepts)(prefix)));
        // A g-node's count is rounded down at each level, by less than half in all but the deepest hierarchies.
        let most =
            if coordinate.level() == 0 { MAX_ANNOUNCED } else { (2 * MAX_ANNOUNCED).saturating_mul(gnode.weight()) };
        gnode.demand = prefixes.len().min(most);
        let share = round.quota.map_or(most, |quota| quota.saturating_mul(gnode.weight()).min(most));
        round.is_over_limit |= truncate(&mut prefixes, share);
        let mut set = round.store.intern(prefixes);

        let has_shrunk = gnode.set.without(&set).next().is_some();
        gnode.grace_until = match gnode.grace_until {
            Some(until) => Some(until).filter(|&until| has_shrunk && until > round.now),
            // When the paths change, the prefixes that no new path has stay for a few round trips. Most come back by then,
            // as the repair ends or the new peer's sets arrive, and then the rest of the mesh hears nothing.
            None if has_shrunk && trigger == Trigger::Paths => Some(round.now + 4 * (LINK_ROUND_TRIP + round.delay)),
            None => None,
        };
        if let Some(until) = gnode.grace_until {
            self.graces.add((until, coordinate));
            let room = MAX_SET.saturating_sub(set.len());
            set = round.store.intern(Vec::from_iter(gnode.set.without(&set).take(room).chain(set.iter())));
        }
        let before = std::mem::replace(&mut gnode.set, set.clone());
        if gnode.offers.is_empty() && set.is_empty() {
            self.gnodes.remove(&coordinate);
        }
        if before.digest() != set.digest() {
            self.own_is_dirty = true;
        }
        self.name(round, coordinate, set);
        Some(before)
    }

    /// Makes a set the one that we pass on for a g-node.
    fn name(&mut self, round: &mut Round, gnode: Coordinate, mut set: Arc<PrefixSet>) {
        if round.withheld.iter().any(|&prefix| set.contains(prefix)) {
            set = round.store.intern(set.iter().filter(|prefix| !round.withheld.contains(prefix)));
        }
        let digest = set.digest();
        let before = if set.is_empty() { self.named.remove(&gnode) } else { self.named.insert(gnode, set) };
        if before.as_ref().map_or(0, |before| before.digest()) != digest {
            self.unnamed.add(gnode);
            if let Some(before) = before {
                round.store.retain_briefly(round.now, before);
            }
        }
    }

    /// Works out the sets of those of our own g-nodes that a peer is outside of.
    pub fn update_own(&mut self, round: &mut Round, announced: &PrefixSet, damped: &[Prefix]) {
        if matches!(self.own_prefixes, OwnPrefixes::Until(at) if at <= round.now) {
            self.own_prefixes = OwnPrefixes::Absent;
            self.own_is_dirty = true;
        }
        if !std::mem::take(&mut self.own_is_dirty) {
            return;
        }
        let needed: LevelSet = self.arcs.values().map(|arc| arc.level).collect();
        // A connectivity identity has no address, so no path ends at it, or at a virtual g-node around it.
        let virtual_level = self.address.virtual_level();
        for level in 0..self.address.depth() {
            let mut prefixes = Vec::new();
            if needed.contains(level) && virtual_level.is_none_or(|virtual_level| virtual_level < level) {
                let children = self.gnodes().filter(|(gnode, _)| gnode.level() < level);
                let own = if self.own_prefixes == OwnPrefixes::Absent { &PrefixSet::default() } else { announced };
                let own = own.iter().filter(|prefix| !damped.contains(prefix));
                prefixes = sorted(children.flat_map(|(_, gnode)| gnode.set.iter()).chain(own));
                truncate(&mut prefixes, MAX_SET);
            }
            let set = round.store.intern(prefixes);
            self.name(round, self.address.coordinate(level), set);
        }
    }

    /// Tells the peers on each port the digests that are new to them.
    pub fn send_digests(&mut self, id: IdentityId, out: &mut dyn FnMut(PrefixOutput)) {
        let (unnamed, wants_full) = (std::mem::take(&mut self.unnamed), std::mem::take(&mut self.wants_full));
        if unnamed.is_empty() && wants_full.is_empty() {
            return;
        }
        let mut lowest_levels = LiteMap::<_, _>::new();
        for (&(link, _), arc) in self.arcs.iter() {
            let lowest = lowest_levels.entry(link.port).or_insert(arc.level);
            *lowest = arc.level.min(*lowest);
        }
        for (port, lowest) in lowest_levels {
            let full = wants_full.contains_key(&port);
            let gnodes = if full { Vec::from_iter(self.named.keys()) } else { Vec::from_iter(unnamed.keys()) };
            let name = |&gnode: &Coordinate| {
                let (digest, count) = self.named.get(&gnode).map_or((0, 0), |set| (set.digest(), set.len() as u32));
                SetName { gnode, digest, count }
            };
            let names = Vec::from_iter(gnodes.into_iter().filter(|gnode| gnode.level() >= lowest).map(name));
            let mut parts = names.chunks(NAMES_PER_MESSAGE);
            let first = parts.next().or(full.then_some(&[]));
            for (index, part) in first.into_iter().chain(parts).enumerate() {
                let digests = PrefixDigests { from: id, full: full && index == 0, sets: part.to_vec() };
                out(PrefixOutput::Send(port, Message::PrefixDigests(digests)));
            }
        }
    }
}

impl Gnode {
    fn weight(&self) -> usize {
        self.nodes.max(1) as usize
    }
}
