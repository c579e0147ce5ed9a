//! The routes that the protocol wants, and how far the kernel has them.

use std::{io, mem, sync::Arc};

use litemap::LiteMap;
use qspn_core::{
    Time,
    kernel::{NextHop, Route},
    parts::OrderedMap,
};
use qspn_hier::Prefix;

use super::hops::{NextHopGroup, RouteFault, RouteResolver};
use crate::{
    addresses::store::Addresses,
    clock,
    netlink::{
        fib::{self, RouteAttempt, RouteChange, RouteDigest, RouteKey, RouteMessage, RouteSpec},
        message::IpFamily,
        socket::NetlinkSocket,
    },
    schedule::PROBLEM_GRACE,
    tables::TableId,
};

/// Routes worked on at a time, which bounds the memory that a large batch takes.
const CHUNK: usize = 64;

/// Recorded as installed when the kernel may hold any route or none, so that the next change is sent for certain.
const UNKNOWN: RouteDigest = RouteDigest::MAX;

/// What identifies a route for the protocol.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct TableRouteId {
    table: TableId,
    prefix: Prefix,
}

/// A route on its way to the kernel. With no `spec` it is a removal.
struct RouteUpdate {
    id: TableRouteId,
    spec: Option<RouteSpec>,
    has_fallback: bool,
}

struct FaultRecord {
    fault: RouteFault,
    /// Since when the route has had a fault of any kind.
    since: Time,
}

/// The routes that share one fault.
pub struct FaultSummary {
    pub fault: RouteFault,
    pub example: Prefix,
    pub count: usize,
}

/// The order in which routes are sent. A packet that a lane's table does not match falls through to the main table and
/// the host's addresses. So a lane's table is filled before those change to mean other nodes, and emptied afterwards.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SyncPhase {
    LaneRoutes,
    Main,
    LaneRemovals,
}

struct RouteRecord {
    /// `None` if the route is withdrawn, and its removal has yet to be sent.
    group: Option<Arc<NextHopGroup>>,
    installed: Option<RouteDigest>,
}

#[derive(Default)]
struct RouteTable {
    /// The number of the kernel's table that the installed routes are in.
    number: Option<u32>,
    entries: OrderedMap<Prefix, RouteRecord>,
}

#[derive(Default)]
pub struct RouteStore {
    metric: u32,
    tables: LiteMap<TableId, RouteTable>,
    /// Each group that some route uses, sorted.
    groups: Vec<Arc<NextHopGroup>>,
    /// The routes that the next sync has to look at.
    dirty: Vec<TableRouteId>,
    faults: OrderedMap<TableRouteId, FaultRecord>,
    /// A refresh has found that a route which we installed is gone or changed.
    pub lost_some: bool,
    /// The set of next hops in use may have changed.
    pub hops_changed: bool,
}

impl RouteStore {
    pub fn new(metric: u32) -> Self {
        Self { metric, ..Self::default() }
    }

    /// Sets or withdraws a route. The kernel gets it with the next [`RouteStore::sync`].
    pub fn want(&mut self, table: TableId, prefix: Prefix, route: Option<Route>) {
        let group =
            route.map(|route| self.intern(NextHopGroup { next_hops: route.next_hops.into(), source: route.source }));
        // The removal of a route that we never set is sent all the same: an earlier daemon may have left it.
        let fresh = RouteRecord { group: None, installed: group.is_none().then_some(UNKNOWN) };
        let entry = self.tables.entry(table).or_default().entries.get_or_insert(prefix, fresh);
        // A count of two is `old` and the list of groups, so no other route uses it.
        if let Some(old) = mem::replace(&mut entry.group, group).filter(|old| Arc::strong_count(old) == 2) {
            self.groups.retain(|group| !Arc::ptr_eq(group, &old));
            self.hops_changed = true;
        }
        self.dirty.push(TableRouteId { table, prefix });
    }

    fn intern(&mut self, group: NextHopGroup) -> Arc<NextHopGroup> {
        let index = self.groups.binary_search_by(|known| (**known).cmp(&group)).unwrap_or_else(|index| {
            self.groups.insert(index, Arc::new(group));
            self.hops_changed = true;
            index
        });
        self.groups[index].clone()
    }

    pub fn next_hops(&self) -> impl Iterator<Item = NextHop> {
        self.groups.iter().flat_map(|group| group.next_hops.iter().copied())
    }

    /// Whether a table is to have any route of a family.
    pub fn has_any(&self, table: TableId, family: IpFamily) -> bool {
        let Some(RouteTable { entries, .. }) = self.tables.get(&table) else { return false };
        let is_of_family = |(prefix, _): &(&Prefix, _)| IpFamily::of(prefix.start()) == family;
        // IPv4 sorts first.
        match family {
            IpFamily::V4 => entries.iter().take_while(is_of_family).any(|(_, entry)| entry.group.is_some()),
            IpFamily::V6 => entries.iter().rev().take_while(is_of_family).any(|(_, entry)| entry.group.is_some()),
        }
    }

    pub fn prefixes(&self, table: TableId) -> Vec<Prefix> {
        self.tables.get(&table).map_or(Vec::new(), |table| table.entries.keys().copied().collect())
    }

    /// Has the next [`RouteStore::sync`] look at every route.
    pub fn mark_all_dirty(&mut self) {
        let keys = self
            .tables
            .iter()
            .flat_map(|(&id, table)| table.entries.keys().map(move |&prefix| TableRouteId { table: id, prefix }));
        self.dirty = keys.collect();
    }

    pub fn refused(&self) -> usize {
        self.faults.values().filter(|record| record.fault == RouteFault::Refused).count()
    }

    /// The faults that routes have had for longer than [`PROBLEM_GRACE`].
    pub fn lasting_faults(&self, now: Time) -> Vec<FaultSummary> {
        let mut summaries: Vec<FaultSummary> = Vec::new();
        for (id, record) in self.faults.iter().filter(|(_, record)| now - record.since >= PROBLEM_GRACE) {
            match summaries.iter_mut().find(|summary| summary.fault == record.fault) {
                Some(summary) => summary.count += 1,
                None => summaries.push(FaultSummary { fault: record.fault, example: id.prefix, count: 1 }),
            }
        }
        summaries
    }

    /// Reads what is installed, and returns the routes with our mark that are not wanted.
    pub fn refresh(&mut self, netlink: &mut NetlinkSocket) -> io::Result<Vec<RouteKey>> {
        let mut without_dead_hops = Vec::new();
        let found = fib::list(netlink, Some(netlink.protocol), |route| {
            let digest = route.spec.digest();
            if route.has_dead_hops {
                without_dead_hops.push(RouteChange { key: route.key, spec: Some(route.spec) });
            }
            Some((route.key, digest))
        })?;
        // IPv4 shares next hops between routes. A dead one comes back to life only after all those routes have been
        // set without it.
        without_dead_hops.retain(|change| self.entry_at(change.key).is_some());
        netlink.commit(&without_dead_hops);

        let (mut expected, mut intact) = (0, 0);
        for &(key, digest) in &found {
            intact += usize::from(self.entry_at(key).is_some_and(|entry| entry.installed == Some(digest)));
        }
        for entry in self.tables.iter_mut().flat_map(|(_, table)| table.entries.values_mut()) {
            expected += usize::from(entry.installed.take().is_some());
        }
        self.lost_some |= intact < expected;

        let mut unwanted = Vec::new();
        for (key, digest) in found {
            match self.entry_at(key) {
                Some(entry) => entry.installed = Some(digest),
                None => unwanted.push(key),
            }
        }
        Ok(unwanted)
    }

    fn entry_at(&mut self, key: RouteKey) -> Option<&mut RouteRecord> {
        let (id, table) = self.tables.iter_mut().find(|(_, table)| table.number == Some(key.table))?;
        if key.metric == id.metric(self.metric) { table.entries.get_mut(&key.prefix) } else { None }
    }

    /// Whether a route that someone else set or removed is ours, or in the place of one.
    pub fn is_concerned(&mut self, route: &RouteMessage, protocol: u8) -> bool {
        route.protocol == protocol || self.entry_at(route.key).is_some()
    }

    /// Sends the dirty routes that belong to one phase. The caller goes through all the phases, in order.
    pub fn sync(&mut self, netlink: &mut NetlinkSocket, resolver: RouteResolver, phase: SyncPhase) {
        let mut dirty = mem::take(&mut self.dirty);
        for (&id, table) in &mut self.tables {
            let number = resolver.table(id);
            if number != table.number {
                dirty.extend(table.entries.keys().map(|&prefix| TableRouteId { table: id, prefix }));
                table.number = number.or(table.number);
            }
        }
        self.dirty = dirty.extract_if(.., |id| self.phase(resolver, *id) != phase).collect();
        tiny_sort::unstable::sort(&mut dirty);
        dirty.dedup();
        for ids in dirty.chunks(CHUNK) {
            self.sync_chunk(netlink, resolver, ids);
        }
        if phase == SyncPhase::LaneRemovals {
            self.tables.retain(|_, table| !table.entries.is_empty());
            for (&id, table) in &mut self.tables {
                table.number = resolver.table(id);
            }
        }
    }

    fn phase(&self, resolver: RouteResolver, id: TableRouteId) -> SyncPhase {
        match id.table {
            TableId::Main | TableId::Transit | TableId::Announced => SyncPhase::Main,
            TableId::Lane(_) if self.group(resolver, id).is_some() => SyncPhase::LaneRoutes,
            TableId::Lane(_) => SyncPhase::LaneRemovals,
        }
    }

    /// `None` if the route is withdrawn, or its lane has no table.
    fn group(&self, resolver: RouteResolver, TableRouteId { table, prefix }: TableRouteId) -> Option<&NextHopGroup> {
        resolver.table(table).and(self.tables.get(&table))?.entries.get(&prefix)?.group.as_deref()
    }

    fn sync_chunk(&mut self, netlink: &mut NetlinkSocket, resolver: RouteResolver, ids: &[TableRouteId]) {
        let refused = self.install_with_fallbacks(netlink, resolver, ids);
        // The old route that could not be replaced may be part of a loop by now.
        let unreachable = |&id| RouteUpdate { id, spec: Some(RouteSpec::UNREACHABLE), has_fallback: false };
        self.install(netlink, refused.iter().map(unreachable).collect());
        for &id in ids {
            let fault = if refused.contains(&id) {
                Some(RouteFault::Refused)
            } else {
                self.group(resolver, id).and_then(|group| resolver.fault(id.prefix, group))
            };
            if let Some(fault) = fault {
                self.faults.get_or_insert(id, FaultRecord { fault, since: clock::now() }).fault = fault;
            } else {
                self.faults.remove(&id);
            }
            if let Some(table) = self.tables.get_mut(&id.table)
                && table.entries.get(&id.prefix).is_some_and(|entry| entry.group.is_none())
            {
                table.entries.remove(&id.prefix);
            }
        }
    }

    /// Sends each route, and then its fallbacks for as long as it is refused. Returns those that ran out of fallbacks.
    fn install_with_fallbacks(
        &mut self,
        netlink: &mut NetlinkSocket,
        resolver: RouteResolver,
        ids: &[TableRouteId],
    ) -> Vec<TableRouteId> {
        let resolve =
            |id: TableRouteId| self.group(resolver, id).and_then(|group| resolver.spec(id.table, id.prefix, group));
        let mut pending = Vec::from_iter(ids.iter().map(|&id| (id, resolve(id))));
        let (mut exhausted, mut refusals) = (Vec::new(), 0);
        while !pending.is_empty() {
            let after = |spec: &Option<RouteSpec>, refusals| spec.as_ref().and_then(|spec| spec.fallback(refusals));
            let updates = pending.iter().map(|(id, spec)| RouteUpdate {
                id: *id,
                spec: after(spec, refusals),
                has_fallback: after(spec, refusals + 1).is_some(),
            });
            let failed = self.install(netlink, updates.collect());
            refusals += 1;
            pending.retain(|(id, _)| failed.contains(id));
            exhausted.extend(pending.extract_if(.., |(_, spec)| after(spec, refusals).is_none()).map(|(id, _)| id));
        }
        exhausted
    }

    /// Sends the updates that differ from what is installed, and returns the routes that could not be set.
    fn install(&mut self, netlink: &mut NetlinkSocket, updates: Vec<RouteUpdate>) -> Vec<TableRouteId> {
        let (mut ids, mut attempts) = (Vec::new(), Vec::new());
        for RouteUpdate { id, spec, has_fallback } in updates {
            if let Some(RouteTable { number: Some(table), entries, .. }) = self.tables.get(&id.table)
                && entries.get(&id.prefix).is_some_and(|entry| entry.installed != spec.as_ref().map(RouteSpec::digest))
            {
                let key = RouteKey { table: *table, prefix: id.prefix, metric: id.table.metric(self.metric) };
                ids.push(id);
                attempts.push(RouteAttempt { change: RouteChange { key, spec }, has_fallback });
            }
        }
        let mut refused = Vec::new();
        for ((id, attempt), done) in ids.into_iter().zip(&attempts).zip(netlink.commit(&attempts)) {
            let Some(entry) = self.tables.get_mut(&id.table).and_then(|table| table.entries.get_mut(&id.prefix)) else {
                continue;
            };
            if done {
                entry.installed = attempt.change.spec.as_ref().map(RouteSpec::digest);
            } else if let Some(spec) = &attempt.change.spec {
                // IPv6 sets a multipath route hop by hop, and a refusal half way takes the old route with it.
                if spec.hops.len() > 1 {
                    entry.installed = Some(UNKNOWN);
                }
                refused.push(id);
            }
        }
        refused
    }
}

/// Gives an earlier daemon's routes another source address before theirs is removed, since IPv4 would delete them along
/// with it.
pub fn rescue_leftovers(netlink: &mut NetlinkSocket, addresses: &Addresses) -> io::Result<()> {
    let changes = fib::list(netlink, Some(netlink.protocol), |RouteMessage { key, spec, .. }| {
        let old = spec.source.filter(|&source| addresses.surplus().any(|going| going == source))?;
        Some(RouteChange { key, spec: Some(RouteSpec { source: addresses.source(old), ..spec }) })
    })?;
    netlink.commit(&changes);
    Ok(())
}
