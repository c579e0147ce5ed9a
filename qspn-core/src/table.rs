//! The forwarding table: the maps of all of a system's identities, merged into what the kernel should hold.

use std::{collections::BTreeMap, sync::Arc};

use litemap::LiteMap;
use qspn_hier::{Address, Block, Coordinate, Cost, IdentityId, Level, Plan};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::{
    Endpoint, PortId,
    kernel::{HostAddress, KernelChange, Lane, NextHop, Route},
    map::Forwarding,
};

/// A change to which identities there are, and what each is to the system.
#[derive(Debug)]
pub enum Reshape {
    /// A new identity. With an elder and a level, it forwards by the elder's routes below that level meanwhile.
    Add(IdentityId, Address, Option<(IdentityId, Level)>),
    /// The identity's own routes have had time to come.
    Disinherit(IdentityId),
    /// The identity's address is now the system's.
    Promote(IdentityId),
    /// The identity's g-node of this level has moved, and its successor serves the internal addresses in there.
    Retire(IdentityId, Level),
    Remove(IdentityId),
    /// Whether packets for internal addresses reach this neighbouring identity by its lane.
    PeerLane(IdentityId, bool),
    /// The interfaces on which the identity has arcs.
    Ports(IdentityId, Vec<PortId>),
}

type Gateways = Box<[(NextHop, IdentityId)]>;

/// A [`Forwarding`] that shares its gateways with the many others that have the same.
#[derive(Clone, Debug)]
struct Entry {
    cost: Cost,
    gateways: Arc<Gateways>,
}

#[derive(Debug)]
struct Holding {
    address: Address,
    /// Its prefixes go in after its bootstrap, when the routes inside them are known.
    ready: bool,
    routes: FxHashMap<Coordinate, Entry>,
    inherited: FxHashMap<Coordinate, Entry>,
    moved: Level,
    ports: Vec<PortId>,
}

/// A route's name: the identity whose lane it is in, if any, and its g-node.
type Key = (Option<IdentityId>, Block);

#[derive(Debug)]
pub struct Table {
    plan: Plan,
    holdings: LiteMap<IdentityId, Holding>,
    /// The identity that names the system, which may be in bootstrap, and the one whose global address is current.
    main: Option<IdentityId>,
    peer_lanes: LiteMap<IdentityId, ()>,
    gateways: FxHashSet<Arc<Gateways>>,
}

#[derive(Default)]
struct Snapshot {
    addresses: Vec<HostAddress>,
    lanes: LiteMap<IdentityId, Vec<PortId>>,
    /// With the identity that gives the source address.
    routes: BTreeMap<Key, (Vec<NextHop>, Option<Address>)>,
}

/// An address cleared of the upper positions, so that a move that keeps an internal name changes no route.
fn inner(address: Address, within: Level) -> Address {
    address.moved(within, &address.gnode(address.depth()))
}

impl Table {
    pub fn new(plan: Plan) -> Self {
        Self { plan, holdings: LiteMap::new(), main: None, peer_lanes: LiteMap::new(), gateways: FxHashSet::default() }
    }

    pub fn reshape(&mut self, steps: impl IntoIterator<Item = Reshape>) -> Vec<KernelChange> {
        self.rebuild(|table| steps.into_iter().for_each(|step| table.apply(step)))
    }

    /// Takes changes from an identity's map. The first call ends its bootstrap, and `promote` then makes it the main.
    pub fn update(
        &mut self,
        id: IdentityId,
        changes: Vec<(Coordinate, Option<Forwarding>)>,
        promote: bool,
    ) -> Vec<KernelChange> {
        let Some(holding) = self.holdings.get(&id) else { return Vec::new() };
        if !holding.ready {
            return self.rebuild(|table| {
                table.store(id, changes);
                table.main = if promote { Some(id) } else { table.main };
            });
        }
        let mut keys = Vec::new();
        for (gnode, _) in &changes {
            self.keys_of(holding.address.sibling(*gnode), gnode.level(), &mut |key| keys.push(key));
        }
        let before: Vec<_> = keys.iter().map(|&key| self.resolve(key)).collect();
        self.store(id, changes);
        let mut out = Vec::new();
        for (key, before) in keys.into_iter().zip(before) {
            let after = self.resolve(key);
            if after != before {
                self.emit(key, after.map(|hops| (hops, self.source(key))), &mut out);
            }
        }
        out
    }

    fn store(&mut self, id: IdentityId, changes: Vec<(Coordinate, Option<Forwarding>)>) {
        let Some(holding) = self.holdings.get_mut(&id) else { return };
        holding.ready = true;
        let known = self.gateways.len();
        for (gnode, forwarding) in changes {
            holding.inherited.remove(&gnode);
            match forwarding {
                Some(Forwarding { cost, gateways }) => {
                    let gateways = self.gateways.get(&gateways).cloned().unwrap_or_else(|| Arc::new(gateways));
                    self.gateways.insert(gateways.clone());
                    holding.routes.insert(gnode, Entry { cost, gateways })
                }
                None => holding.routes.remove(&gnode),
            };
        }
        if self.gateways.len() > known {
            self.gateways.retain(|gateways| Arc::strong_count(gateways) > 1);
        }
    }

    fn apply(&mut self, step: Reshape) {
        match step {
            Reshape::Add(id, address, elder) => {
                let inner = |(elder, level)| {
                    let routes = self.holdings.get(&elder)?.routes.iter().filter(|(gnode, _)| gnode.level() < level);
                    Some(routes.map(|(&gnode, entry)| (gnode, entry.clone())).collect())
                };
                let (inherited, routes) = (elder.and_then(inner).unwrap_or_default(), Default::default());
                self.holdings.insert(id, Holding { address, ready: false, routes, inherited, moved: 0, ports: vec![] });
            }
            Reshape::Disinherit(id) => self.edit(id, |holding| holding.inherited = FxHashMap::default()),
            Reshape::Promote(id) => self.main = Some(id),
            Reshape::Retire(id, level) => self.edit(id, |holding| holding.moved = level),
            Reshape::Remove(id) => drop(self.holdings.remove(&id)),
            Reshape::PeerLane(id, true) => drop(self.peer_lanes.insert(id, ())),
            Reshape::PeerLane(id, false) => drop(self.peer_lanes.remove(&id)),
            Reshape::Ports(id, ports) => self.edit(id, |holding| holding.ports = ports),
        }
    }

    fn edit(&mut self, id: IdentityId, edit: impl FnOnce(&mut Holding)) {
        self.holdings.get_mut(&id).map(edit);
    }

    fn main(&self) -> Option<&Holding> {
        self.holdings.get(&self.main?)
    }

    fn in_main(&self, address: &Address, within: Level) -> bool {
        self.main().is_some_and(|main| main.address.shares(address, within))
    }

    /// The identities whose routes count. The main one's do at once, so that internal addresses go on working.
    fn active(&self) -> impl Iterator<Item = (IdentityId, &Holding)> {
        let all = self.holdings.iter().map(|(&id, holding)| (id, holding));
        all.filter(|(id, holding)| holding.ready || Some(*id) == self.main)
    }

    /// Yields the name of every route to one g-node: the global one, and one for each table that knows it internally.
    fn keys_of(&self, address: Address, level: Level, each: &mut impl FnMut(Key)) {
        each((None, Block { address, level, within: None }));
        for within in self.plan.internal_levels().filter(|&within| within >= level) {
            for (id, holding) in self.active().filter(|(_, holding)| holding.address.shares(&address, within)) {
                if Some(id) == self.main || !(self.in_main(&address, within) || within <= holding.moved) {
                    each((
                        (Some(id) != self.main).then_some(id),
                        Block { address: inner(address, within), level, within: Some(within) },
                    ));
                }
            }
        }
    }

    /// An own g-node is unreachable but for the routes inside it. Any other is reached as the identity that advertises
    /// it cheapest says, since that one's next hops offer less than anything this system advertises.
    fn resolve(&self, (lane, block): Key) -> Option<Vec<NextHop>> {
        let address = match block.within {
            Some(within) => block.address.moved(within, &self.holdings.get(&lane.or(self.main)?)?.address),
            None => block.address,
        };
        let mut best: Option<&Entry> = None;
        for (_, holding) in self.active().filter(|(_, holding)| holding.ready || block.within.is_some()) {
            match holding.address.divergence(&address) {
                Some(level) if level > block.level => {}
                Some(level) if level == block.level => {
                    let gnode = address.coordinate(level);
                    let own = holding.routes.get(&gnode).or(holding.inherited.get(&gnode));
                    best = best.into_iter().chain(own.filter(|it| !it.gateways.is_empty())).min_by_key(|it| it.cost);
                }
                _ => return Some(Vec::new()),
            }
        }
        let next_hop = |&(hop, peer): &(NextHop, IdentityId)| match block.within {
            Some(_) if self.peer_lanes.contains_key(&peer) => NextHop { via: Endpoint::Mac(Lane(peer).mac()), ..hop },
            _ => hop,
        };
        let mut next_hops: Vec<_> = best?.gateways.iter().map(next_hop).collect();
        tiny_sort::unstable::sort(&mut next_hops);
        next_hops.dedup();
        Some(next_hops)
    }

    fn source(&self, (lane, block): Key) -> Option<Address> {
        let main = self.main().filter(|main| lane.is_none() && (main.ready || block.within.is_some()))?.address;
        Some(block.within.map_or(main, |within| inner(main, within)))
    }

    fn emit(&self, (lane, block): Key, route: Option<(Vec<NextHop>, Option<Address>)>, out: &mut Vec<KernelChange>) {
        let source = route.as_ref().and_then(|(hops, source)| source.filter(|_| !hops.is_empty()));
        let mut sources = source.into_iter().flat_map(|address| self.plan.hosts(address, block.within));
        for prefix in self.plan.prefixes(block) {
            let route = route.as_ref().map(|(hops, _)| Route { next_hops: hops.clone(), source: sources.next() });
            out.push(KernelChange::Route { lane: lane.map(Lane), prefix, route });
        }
    }

    fn snapshot(&self) -> Snapshot {
        let mut snapshot = Snapshot::default();
        for (id, holding) in self.active() {
            let is_main = Some(id) == self.main;
            let global = self.plan.hosts(holding.address, None).filter(|_| holding.ready);
            snapshot.addresses.extend(global.map(|ip| HostAddress { ip, current: is_main }));
            let internal = self.plan.internal_levels().filter(|_| is_main);
            let internal = internal.flat_map(|within| self.plan.hosts(holding.address, Some(within)));
            snapshot.addresses.extend(internal.map(|ip| HostAddress { ip, current: false }));
            let own = (0..=self.plan.depth()).map(|level| (holding.address.gnode(level), level));
            let others = holding.routes.keys().chain(holding.inherited.keys());
            for (address, level) in own.chain(others.map(|&gnode| (holding.address.sibling(gnode), gnode.level()))) {
                self.keys_of(address, level, &mut |key| {
                    snapshot.routes.extend(self.resolve(key).map(|hops| (key, (hops, self.source(key)))));
                });
            }
        }
        // A lane is there before it is needed: neighbours turn to it as soon as they hear of the identity.
        for (&id, holding) in self.holdings.iter().filter(|(_, holding)| !holding.ports.is_empty()) {
            snapshot.lanes.insert(id, holding.ports.clone());
            // So it is closed until its routes come: the main table would take its packets to other nodes.
            let address = holding.address;
            for within in
                self.plan.internal_levels().filter(|&within| !holding.ready && !self.in_main(&address, within))
            {
                let block =
                    Block { address: inner(address.gnode(within), within), level: within, within: Some(within) };
                snapshot.routes.insert((Some(id), block), (Vec::new(), None));
            }
        }
        tiny_sort::unstable::sort(&mut snapshot.addresses);
        snapshot
    }

    fn rebuild(&mut self, change: impl FnOnce(&mut Self)) -> Vec<KernelChange> {
        let mut before = self.snapshot();
        change(self);
        let (after, mut out) = (self.snapshot(), Vec::new());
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
        before.routes.into_keys().for_each(|key| self.emit(key, None, &mut out));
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
        let (main, stand_in) = (IdentityId(1), IdentityId(2));
        let home = Address::from_fn(3, |level| Position::from([2, 1, 0][usize::from(level)]));
        let next_door = home.sibling(Coordinate::new(1, 0.into()));
        let mut table = Table::new(plan);
        table.reshape([Reshape::Add(main, home, None)]);
        table.update(main, Vec::new(), true);

        let address = next_door.sibling(Coordinate::new(0, Position::virtual_from(7)));
        let changes = table.reshape([Reshape::Add(stand_in, address, None), Reshape::Ports(stand_in, vec![PortId(0)])]);
        let (lane, prefix) = (Lane(stand_in), "10.224.0.0/13".parse().unwrap());
        let route = Some(Route { next_hops: Vec::new(), source: None });
        let ports = vec![PortId(0)];
        assert_eq!(
            changes,
            [KernelChange::Lane { lane, ports }, KernelChange::Route { lane: Some(lane), prefix, route }]
        );
        let once_ready = table.update(stand_in, Vec::new(), false);
        assert!(!once_ready.iter().any(|it| matches!(it, KernelChange::Route { lane: Some(_), .. })), "{once_ready:?}");
    }
}
