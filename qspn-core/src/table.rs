//! The forwarding table: the maps of all of a system's identities, merged into what the kernel should hold.

use std::sync::Arc;

use litemap::LiteMap;
use qspn_hier::{Address, Block, Coordinate, Cost, IdentityId, Level, Plan};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::{
    Endpoint, PortId,
    kernel::{HostAddress, KernelChange, Lane, NextHop, Route},
    map::Forwarding,
    parts::OrderedMap,
};

/// A change to which identities there are, and what each is to the system.
#[derive(Debug)]
pub enum Reshape {
    /// A new identity. Given a predecessor and a level, it borrows that identity's routes below the level until it has
    /// its own.
    Add(IdentityId, Address, Option<(IdentityId, Level)>),
    /// The identity's own routes have had time to come, so the borrowed ones go.
    Disinherit(IdentityId),
    /// The identity's address is now the system's.
    Promote(IdentityId),
    /// The identity's g-node of this level has moved, and its successor serves the internal addresses in there.
    Retire(IdentityId, Level),
    /// The identity is gone, with its routes and its lane.
    Remove(IdentityId),
    /// Whether packets for internal addresses reach this neighbouring identity by its lane.
    PeerLane(IdentityId, bool),
    /// The interfaces on which the identity has arcs.
    Ports(IdentityId, Vec<PortId>),
}

type PeerHops = Box<[(NextHop, IdentityId)]>;

/// A [`Forwarding`] that shares its gateways with the many others that have the same.
#[derive(Clone, Debug)]
struct StoredRoute {
    cost: Cost,
    gateways: Arc<PeerHops>,
}

/// One identity's part of the table.
#[derive(Debug)]
struct IdentityRoutes {
    address: Address,
    /// Its bootstrap is over. Only then do its prefixes go in, since the routes inside them are known.
    ready: bool,
    routes: FxHashMap<Coordinate, StoredRoute>,
    /// Borrowed from its predecessor, for the g-nodes that its own map has not reported yet.
    inherited: FxHashMap<Coordinate, StoredRoute>,
    /// Its successor serves the internal addresses up to this level. Zero unless it is retiring.
    moved: Level,
    /// The ports on which its lane takes packets.
    ports: Vec<PortId>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct RouteKey {
    /// The identity in whose lane the route is, or `None` for the main table.
    lane: Option<IdentityId>,
    block: Block,
}

/// A route before it is split into one for each IP version.
#[derive(PartialEq)]
struct ResolvedRoute {
    /// With none, the g-node is unreachable.
    next_hops: Vec<NextHop>,
    /// The mesh address that gives the source IP address.
    source: Option<Address>,
}

/// A system's one forwarding table.
///
/// It owns a copy of each identity's routes. It takes changes to those and to the set of identities, and returns the
/// changes that the kernel needs. It has no timers.
#[derive(Debug)]
pub struct Table {
    plan: Plan,
    identities: LiteMap<IdentityId, IdentityRoutes>,
    /// The identity that holds the system's address. It may still be in bootstrap.
    main: Option<IdentityId>,
    /// The peers that take packets for internal addresses by a lane.
    peer_lanes: LiteMap<IdentityId, ()>,
    /// Each distinct set of gateways, for the routes to share.
    gateways: FxHashSet<Arc<PeerHops>>,
}

/// All that the kernel should hold.
#[derive(Default)]
struct KernelView {
    addresses: Vec<HostAddress>,
    lanes: LiteMap<IdentityId, Vec<PortId>>,
    routes: OrderedMap<RouteKey, ResolvedRoute>,
}

/// An address cleared of the upper positions, so that a move that keeps an internal name changes no route.
fn internal_name(address: Address, within: Level) -> Address {
    address.moved(within, &address.gnode(address.depth()))
}

/// One identity's route to a g-node. Wiring between our own crates, and no promise.
#[doc(hidden)]
pub struct GnodeRoute<'a> {
    pub from: Address,
    pub gnode: Address,
    pub level: Level,
    pub cost: Cost,
    route: &'a StoredRoute,
}

impl GnodeRoute<'_> {
    pub fn next_hops(&self) -> impl Iterator<Item = NextHop> {
        self.route.gateways.iter().map(|&(hop, _)| hop)
    }
}

impl Table {
    /// A table with no identities.
    pub fn new(plan: Plan) -> Self {
        Self {
            plan,
            identities: LiteMap::new(),
            main: None,
            peer_lanes: LiteMap::new(),
            gateways: FxHashSet::default(),
        }
    }

    /// Applies the steps together, and returns what changes in the kernel.
    pub fn reshape(&mut self, steps: impl IntoIterator<Item = Reshape>) -> Vec<KernelChange> {
        self.rebuild(|table| {
            for step in steps {
                table.apply(step);
            }
        })
    }

    /// Takes changes from an identity's map. The first call ends its bootstrap, and `promote` then makes it the main.
    pub fn update(
        &mut self,
        id: IdentityId,
        changes: Vec<(Coordinate, Option<Forwarding>)>,
        promote: bool,
    ) -> Vec<KernelChange> {
        let Some(identity) = self.identities.get(&id) else { return Vec::new() };
        if !identity.ready {
            return self.rebuild(|table| {
                table.store(id, changes);
                if promote {
                    table.main = Some(id);
                }
            });
        }
        let mut keys = Vec::new();
        for (gnode, _) in &changes {
            self.keys_of(identity.address.sibling(*gnode), gnode.level(), &mut |key| keys.push(key));
        }
        let before: Vec<_> = keys.iter().map(|&key| self.resolve(key)).collect();
        self.store(id, changes);
        let mut out = Vec::new();
        for (key, before) in keys.into_iter().zip(before) {
            let after = self.resolve(key);
            if after != before {
                self.emit(key, after.map(|next_hops| ResolvedRoute { next_hops, source: self.source(key) }), &mut out);
            }
        }
        out
    }

    /// Where packets for a g-node go, by the longest prefix around it. Wiring between our own crates, and no promise.
    #[doc(hidden)]
    pub fn next_hops(&self, gnode: Address, level: Level) -> Vec<NextHop> {
        let blocks = (level..self.plan.depth()).map(|level| Block { address: gnode.gnode(level), level, within: None });
        blocks.into_iter().find_map(|block| self.resolve(RouteKey { lane: None, block })).unwrap_or_default()
    }

    /// Those of all identities. Wiring between our own crates, and no promise.
    #[doc(hidden)]
    pub fn routes(&self) -> impl Iterator<Item = GnodeRoute<'_>> {
        self.active().flat_map(|(_, it)| {
            it.routes.iter().map(|(&gnode, route)| {
                let (from, level) = (it.address, gnode.level());
                GnodeRoute { from, gnode: from.sibling(gnode).gnode(level), level, cost: route.cost, route }
            })
        })
    }

    fn store(&mut self, id: IdentityId, changes: Vec<(Coordinate, Option<Forwarding>)>) {
        let Some(identity) = self.identities.get_mut(&id) else { return };
        identity.ready = true;
        let known = self.gateways.len();
        for (gnode, forwarding) in changes {
            identity.inherited.remove(&gnode);
            match forwarding {
                Some(Forwarding { cost, gateways }) => {
                    let gateways = self.gateways.get(&gateways).cloned().unwrap_or_else(|| Arc::new(gateways));
                    self.gateways.insert(gateways.clone());
                    identity.routes.insert(gnode, StoredRoute { cost, gateways })
                }
                None => identity.routes.remove(&gnode),
            };
        }
        if self.gateways.len() > known {
            self.gateways.retain(|gateways| Arc::strong_count(gateways) > 1);
        }
    }

    fn apply(&mut self, step: Reshape) {
        match step {
            Reshape::Add(id, address, predecessor) => {
                let routes_below = |(predecessor, level)| {
                    let routes =
                        self.identities.get(&predecessor)?.routes.iter().filter(|(gnode, _)| gnode.level() < level);
                    Some(routes.map(|(&gnode, entry)| (gnode, entry.clone())).collect())
                };
                let inherited = predecessor.and_then(routes_below).unwrap_or_default();
                let routes = FxHashMap::default();
                self.identities
                    .insert(id, IdentityRoutes { address, ready: false, routes, inherited, moved: 0, ports: vec![] });
            }
            Reshape::Disinherit(id) => self.edit(id, |identity| identity.inherited = FxHashMap::default()),
            Reshape::Promote(id) => self.main = Some(id),
            Reshape::Retire(id, level) => self.edit(id, |identity| identity.moved = level),
            Reshape::Remove(id) => drop(self.identities.remove(&id)),
            Reshape::PeerLane(id, true) => drop(self.peer_lanes.insert(id, ())),
            Reshape::PeerLane(id, false) => drop(self.peer_lanes.remove(&id)),
            Reshape::Ports(id, ports) => self.edit(id, |identity| identity.ports = ports),
        }
    }

    fn edit(&mut self, id: IdentityId, edit: impl FnOnce(&mut IdentityRoutes)) {
        if let Some(identity) = self.identities.get_mut(&id) {
            edit(identity);
        }
    }

    fn main(&self) -> Option<&IdentityRoutes> {
        self.identities.get(&self.main?)
    }

    fn in_main(&self, address: &Address, within: Level) -> bool {
        self.main().is_some_and(|main| main.address.shares(address, within))
    }

    /// The identities whose routes count. The main one's do at once, so that internal addresses go on working.
    fn active(&self) -> impl Iterator<Item = (IdentityId, &IdentityRoutes)> {
        let all = self.identities.iter().map(|(&id, identity)| (id, identity));
        all.filter(|(id, identity)| identity.ready || Some(*id) == self.main)
    }

    /// Yields the name of every route to one g-node: the global one, and one for each table that knows it internally.
    fn keys_of(&self, address: Address, level: Level, each: &mut impl FnMut(RouteKey)) {
        each(RouteKey { lane: None, block: Block { address, level, within: None } });
        for within in self.plan.internal_levels().filter(|&within| within >= level) {
            for (id, identity) in self.active().filter(|(_, identity)| identity.address.shares(&address, within)) {
                if Some(id) == self.main || !(self.in_main(&address, within) || within <= identity.moved) {
                    let block = Block { address: internal_name(address, within), level, within: Some(within) };
                    each(RouteKey { lane: (Some(id) != self.main).then_some(id), block });
                }
            }
        }
    }

    /// A route's next hops: none if it is to be unreachable, and `None` if there is to be no such route.
    ///
    /// One of our own g-nodes is unreachable, apart from the more specific routes inside it. For any other, the table
    /// uses the route of the identity with the lowest cost to it. That one's next hops offer less than anything that
    /// this system advertises, so they do not send the packets back.
    fn resolve(&self, RouteKey { lane, block }: RouteKey) -> Option<Vec<NextHop>> {
        let address = match block.within {
            Some(within) => block.address.moved(within, &self.identities.get(&lane.or(self.main)?)?.address),
            None => block.address,
        };
        let mut best: Option<&StoredRoute> = None;
        for (_, identity) in self.active().filter(|(_, identity)| identity.ready || block.within.is_some()) {
            match identity.address.divergence(&address) {
                Some(level) if level > block.level => {}
                Some(level) if level == block.level => {
                    let gnode = address.coordinate(level);
                    let own = identity.routes.get(&gnode).or(identity.inherited.get(&gnode));
                    best = best.into_iter().chain(own.filter(|it| !it.gateways.is_empty())).min_by_key(|it| it.cost);
                }
                _ => return Some(Vec::new()),
            }
        }
        let next_hop = |&(hop, peer): &(NextHop, IdentityId)| match block.within {
            Some(_) if self.peer_lanes.contains_key(&peer) => NextHop { via: Endpoint::Mac(Lane(peer).mac()), ..hop },
            _ => hop,
        };
        let gateways = &best?.gateways;
        let mut next_hops = Vec::with_capacity(gateways.len());
        // Two peers in one system are one next hop, which gets the greater of their weights.
        for shares in gateways.chunk_by(PartialEq::eq) {
            next_hop(&shares[0]).add_to(&mut next_hops, shares.len());
        }
        tiny_sort::unstable::sort(&mut next_hops);
        Some(next_hops)
    }

    fn source(&self, RouteKey { lane, block }: RouteKey) -> Option<Address> {
        let main = self.main().filter(|main| lane.is_none() && (main.ready || block.within.is_some()))?.address;
        Some(block.within.map_or(main, |within| internal_name(main, within)))
    }

    /// Adds the changes that set or remove a route, one for each IP version.
    fn emit(&self, RouteKey { lane, block }: RouteKey, route: Option<ResolvedRoute>, out: &mut Vec<KernelChange>) {
        let source = route.as_ref().filter(|route| !route.next_hops.is_empty()).and_then(|route| route.source);
        let mut sources = source.into_iter().flat_map(|address| self.plan.hosts(address, block.within));
        for prefix in self.plan.prefixes(block) {
            let route =
                route.as_ref().map(|route| Route { next_hops: route.next_hops.clone(), source: sources.next() });
            out.push(KernelChange::Route { lane: lane.map(Lane), prefix, route });
        }
    }

    fn snapshot(&self) -> KernelView {
        let mut snapshot = KernelView::default();
        for (id, identity) in self.active() {
            let is_main = Some(id) == self.main;
            if identity.ready {
                let global = self.plan.hosts(identity.address, None);
                snapshot.addresses.extend(global.map(|ip| HostAddress { ip, current: is_main }));
            }
            if is_main {
                let internal =
                    self.plan.internal_levels().flat_map(|within| self.plan.hosts(identity.address, Some(within)));
                snapshot.addresses.extend(internal.map(|ip| HostAddress { ip, current: false }));
            }
            let own = (0..=self.plan.depth()).map(|level| (identity.address.gnode(level), level));
            let others = identity.routes.keys().chain(identity.inherited.keys());
            for (address, level) in own.chain(others.map(|&gnode| (identity.address.sibling(gnode), gnode.level()))) {
                self.keys_of(address, level, &mut |key| {
                    if let Some(next_hops) = self.resolve(key) {
                        snapshot.routes.insert(key, ResolvedRoute { next_hops, source: self.source(key) });
                    }
                });
            }
        }
        // A lane is there before it is needed: neighbours turn to it as soon as they hear of the identity.
        for (&id, identity) in self.identities.iter().filter(|(_, identity)| !identity.ports.is_empty()) {
            snapshot.lanes.insert(id, identity.ports.clone());
            // Until its routes come, its prefixes are unreachable. The main table would send them to the wrong nodes.
            let address = identity.address;
            for within in
                self.plan.internal_levels().filter(|&within| !identity.ready && !self.in_main(&address, within))
            {
                let block = Block {
                    address: internal_name(address.gnode(within), within),
                    level: within,
                    within: Some(within),
                };
                snapshot
                    .routes
                    .insert(RouteKey { lane: Some(id), block }, ResolvedRoute { next_hops: Vec::new(), source: None });
            }
        }
        tiny_sort::unstable::sort(&mut snapshot.addresses);
        snapshot
    }

    /// Makes a change, and compares the whole table before and after it.
    fn rebuild(&mut self, change: impl FnOnce(&mut Self)) -> Vec<KernelChange> {
        let mut before = self.snapshot();
        change(self);
        let after = self.snapshot();
        let mut out = Vec::new();
        if after.addresses != before.addresses {
            out.push(KernelChange::Addresses(after.addresses));
        }
        for (id, ports) in after.lanes {
            if before.lanes.remove(&id).as_ref() != Some(&ports) {
                out.push(KernelChange::Lane { lane: Lane(id), ports });
            }
        }
        for (key, route) in after.routes {
            if before.routes.remove(&key).as_ref() != Some(&route) {
                self.emit(key, Some(route), &mut out);
            }
        }
        for &key in before.routes.keys() {
            self.emit(key, None, &mut out);
        }
        out.extend(before.lanes.keys().map(|&id| KernelChange::Lane { lane: Lane(id), ports: Vec::new() }));
        out
    }
}

#[cfg(test)]
mod tests {
    use qspn_hier::Position;

    use super::*;

    #[test]
    fn a_lane_in_bootstrap_lets_only_what_it_shares_fall_through_to_the_main_table() {
        let plan = Plan::new("8,4,4".parse().unwrap(), "10.0.0.0/8".parse().ok(), None, true).unwrap();
        let (main, connectivity) = (IdentityId(1), IdentityId(2));
        let home = Address::from_fn(3, |level| Position::from([2, 1, 0][usize::from(level)]));
        let next_door = home.sibling(Coordinate::new(1, 0.into()));
        let mut table = Table::new(plan);
        table.reshape([Reshape::Add(main, home, None)]);
        table.update(main, Vec::new(), true);

        let address = next_door.sibling(Coordinate::new(0, Position::virtual_from(7)));
        let changes =
            table.reshape([Reshape::Add(connectivity, address, None), Reshape::Ports(connectivity, vec![PortId(0)])]);
        let (lane, prefix) = (Lane(connectivity), "10.224.0.0/13".parse().unwrap());
        let route = Some(Route { next_hops: Vec::new(), source: None });
        let ports = vec![PortId(0)];
        assert_eq!(
            changes,
            [KernelChange::Lane { lane, ports }, KernelChange::Route { lane: Some(lane), prefix, route }]
        );
        let once_ready = table.update(connectivity, Vec::new(), false);
        assert!(!once_ready.iter().any(|it| matches!(it, KernelChange::Route { lane: Some(_), .. })), "{once_ready:?}");
    }
}
