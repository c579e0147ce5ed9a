//! The routes that the protocol wants, and how far the kernel has them.

use std::{collections::BTreeMap, io, mem, net::IpAddr, sync::Arc};

use litemap::LiteMap;
use qspn_core::{
    Endpoint,
    kernel::{Lane, NextHop, Route},
};
use qspn_hier::Prefix;

use super::{
    addresses::Addresses,
    fib::{self, Digest, Form, Hop, MAIN_TABLE, Place, Step},
    gateways::{Gateways, Peer},
    interfaces::Interfaces,
    lanes::Lanes,
    message::Family,
    netlink::Netlink,
};

/// Keeps a multipath route far inside the 16-bit length of its attribute.
const MAX_HOPS: usize = 32;

/// Routes worked on at a time, which bounds the memory that a large batch takes.
const CHUNK: usize = 64;

type Key = (Option<Lane>, Prefix);

/// The order in which routes are sent. What a lane's table does not match goes on to the main table and the host's
/// addresses, so it is filled before those come to mean other nodes, and emptied after they have ceased to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    LaneRoutes,
    Main,
    LaneRemovals,
}

/// Where a route leads. Many prefixes share one.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Target {
    next_hops: Box<[NextHop]>,
    source: Option<IpAddr>,
}

struct Entry {
    /// `None` until the removal is sent.
    target: Option<Arc<Target>>,
    installed: Option<Digest>,
    refused: bool,
}

#[derive(Default)]
struct Table {
    /// The kernel table that holds what is installed.
    number: Option<u32>,
    entries: BTreeMap<Prefix, Entry>,
}

/// What turns a wanted route into one that the kernel can take.
#[derive(Clone, Copy)]
pub struct Host<'a> {
    pub interfaces: &'a Interfaces,
    pub addresses: &'a Addresses,
    pub gateways: &'a Gateways,
    pub lanes: &'a Lanes,
}

#[derive(Default)]
pub struct Routes {
    metric: u32,
    tables: LiteMap<Option<Lane>, Table>,
    /// Sorted.
    targets: Vec<Arc<Target>>,
    dirty: Vec<Key>,
    /// The set of next hops in use may have changed.
    pub hops_changed: bool,
}

impl Host<'_> {
    fn table(self, lane: Option<Lane>) -> Option<u32> {
        lane.map_or(Some(MAIN_TABLE), |lane| self.lanes.table(lane))
    }

    /// `None` if packets of this family cannot go that way.
    fn hop(self, next: NextHop, family: Family) -> Option<Hop> {
        let link = self.interfaces.port(next.port).filter(|link| link.up && (link.ipv6 || family == Family::V4))?;
        let index = link.interface.index;
        let gateway = match next.via {
            // A link-local gateway works there too, and lets IPv6 use the link in a multipath route.
            Endpoint::Ip(IpAddr::V6(ip)) if link.ipv6 && ip.is_unicast_link_local() => Some(ip.into()),
            _ if link.point_to_point => None,
            Endpoint::Ip(ip @ IpAddr::V4(_)) if family == Family::V4 => Some(ip),
            Endpoint::Ip(ip @ IpAddr::V6(_)) if link.ipv6 => Some(ip),
            Endpoint::Ip(_) => return None,
            Endpoint::Mac(mac) => Some(self.gateways.get(Peer { index, mac, family })?),
        };
        Some(Hop { index, gateway })
    }

    /// With no usable next hop a route is unreachable, lest its packets follow a wider one back or out of the mesh.
    fn form(self, prefix: Prefix, target: &Target) -> Option<Form> {
        let family = Family::of(prefix.start());
        if family == Family::V6 && !self.interfaces.has_ipv6() {
            return None;
        }
        let mut hops: Vec<_> =
            target.next_hops.iter().filter_map(|&next| self.hop(next, family)).take(MAX_HOPS).collect();
        // IPv6 refuses a multipath route with a hop that has no gateway.
        if family == Family::V6 && hops.iter().any(|hop| hop.gateway.is_none()) {
            hops.truncate(1);
        }
        let source = target.source.filter(|&ip| Family::of(ip) == family).and_then(|ip| self.addresses.source(ip));
        Some(Form::new(hops, source))
    }
}

impl Routes {
    pub fn new(metric: u32) -> Self {
        Self { metric, ..Self::default() }
    }

    pub fn want(&mut self, lane: Option<Lane>, prefix: Prefix, route: Option<Route>) {
        let target = route.map(|route| self.share(Target { next_hops: route.next_hops.into(), source: route.source }));
        // The removal of a route that we never set is sent all the same: an earlier daemon may have left it.
        let fresh = Entry { target: None, installed: target.is_none().then_some(Digest::MAX), refused: false };
        let entry = self.tables.entry(lane).or_default().entries.entry(prefix).or_insert(fresh);
        if let Some(old) = mem::replace(&mut entry.target, target).filter(|old| Arc::strong_count(old) == 2) {
            self.targets.retain(|target| !Arc::ptr_eq(target, &old));
            self.hops_changed = true;
        }
        self.dirty.push((lane, prefix));
    }

    fn share(&mut self, target: Target) -> Arc<Target> {
        let index = self.targets.binary_search_by(|known| (**known).cmp(&target)).unwrap_or_else(|index| {
            self.targets.insert(index, Arc::new(target));
            self.hops_changed = true;
            index
        });
        self.targets[index].clone()
    }

    pub fn next_hops(&self) -> impl Iterator<Item = NextHop> {
        self.targets.iter().flat_map(|target| target.next_hops.iter().copied())
    }

    /// Has the next [`Routes::sync`] look at every route.
    pub fn review(&mut self) {
        let keys =
            self.tables.iter().flat_map(|(&lane, table)| table.entries.keys().map(move |&prefix| (lane, prefix)));
        self.dirty = keys.collect();
    }

    pub fn refused(&self) -> usize {
        self.tables.values().flat_map(|table| table.entries.values()).filter(|entry| entry.refused).count()
    }

    /// Learns what is installed, and gives the routes with our mark that are not wanted.
    pub fn survey(&mut self, netlink: &mut Netlink) -> io::Result<Vec<Place>> {
        let mut maimed = Vec::new();
        let mut found = fib::list(netlink, Some(netlink.protocol), |report| {
            let digest = report.form.digest();
            maimed.extend(report.maimed.then_some(Step(report.place, Some(report.form))));
            Some((report.place, digest))
        })?;
        // IPv4 shares next hops between routes, and keeps one dead until all those routes have been without it.
        maimed.retain(|&Step(place, _)| self.entry_at(place).is_some());
        netlink.commit(&maimed);
        self.tables
            .iter_mut()
            .flat_map(|(_, table)| table.entries.values_mut())
            .for_each(|entry| entry.installed = None);
        found.retain(|&(place, digest)| self.entry_at(place).map(|entry| entry.installed = Some(digest)).is_none());
        Ok(found.into_iter().map(|(place, _)| place).collect())
    }

    fn entry_at(&mut self, place: Place) -> Option<&mut Entry> {
        let (_, table) = self.tables.iter_mut().find(|(_, table)| table.number == Some(place.table))?;
        table.entries.get_mut(&place.prefix).filter(|_| place.metric == self.metric)
    }

    /// Whether a route that someone else set or removed is ours, or in the place of one.
    pub fn is_concerned(&mut self, report: &fib::Report, protocol: u8) -> bool {
        report.protocol == protocol || self.entry_at(report.place).is_some()
    }

    /// Sends what has changed among the routes of one stage that were touched. A round goes through all the stages.
    pub fn sync(&mut self, netlink: &mut Netlink, host: Host, stage: Stage) {
        let mut dirty = mem::take(&mut self.dirty);
        for (&lane, table) in &mut self.tables {
            let number = host.table(lane);
            if number != table.number {
                dirty.extend(table.entries.keys().map(|&prefix| (lane, prefix)));
                table.number = number.or(table.number);
            }
        }
        self.dirty = dirty.extract_if(.., |key| self.stage(host, *key) != stage).collect();
        tiny_sort::unstable::sort(&mut dirty);
        dirty.dedup();
        dirty.chunks(CHUNK).for_each(|keys| self.sync_chunk(netlink, host, keys));
        if stage == Stage::LaneRemovals {
            self.tables.retain(|_, table| !table.entries.is_empty());
            self.tables.iter_mut().for_each(|(&lane, table)| table.number = host.table(lane));
        }
    }

    fn stage(&self, host: Host, key: Key) -> Stage {
        match key {
            (None, _) => Stage::Main,
            _ if self.target(host, key).is_some() => Stage::LaneRoutes,
            _ => Stage::LaneRemovals,
        }
    }

    fn target(&self, host: Host, (lane, prefix): Key) -> Option<&Target> {
        host.table(lane).and(self.tables.get(&lane))?.entries.get(&prefix)?.target.as_deref()
    }

    fn sync_chunk(&mut self, netlink: &mut Netlink, host: Host, keys: &[Key]) {
        let wanted = keys.iter().map(|&key| (key, self.target(host, key).and_then(|target| host.form(key.1, target))));
        let refused = self.install(netlink, wanted.collect());
        // The route that could not be replaced may be part of a loop by now.
        self.install(netlink, refused.iter().map(|&key| (key, Some(Form::UNREACHABLE))).collect());
        for key @ (lane, prefix) in keys {
            let Some(table) = self.tables.get_mut(lane) else { continue };
            match table.entries.get_mut(prefix).filter(|entry| entry.target.is_some()) {
                Some(entry) => entry.refused = refused.contains(key),
                None => _ = table.entries.remove(prefix),
            }
        }
    }

    /// Sends the forms that differ from what is installed, and gives the routes that could not be set.
    fn install(&mut self, netlink: &mut Netlink, forms: Vec<(Key, Option<Form>)>) -> Vec<Key> {
        let step = |((lane, prefix), form): (Key, Option<Form>)| {
            let table = self.tables.get(&lane)?;
            let place = Place { table: table.number?, prefix, metric: self.metric };
            let differs = table.entries.get(&prefix)?.installed != form.as_ref().map(Form::digest);
            differs.then_some(((lane, prefix), Step(place, form)))
        };
        let (keys, steps): (Vec<Key>, Vec<Step>) = forms.into_iter().filter_map(step).unzip();
        let mut refused = Vec::new();
        for ((key, Step(_, form)), done) in keys.into_iter().zip(&steps).zip(netlink.commit(&steps)) {
            match self.tables.get_mut(&key.0).and_then(|table| table.entries.get_mut(&key.1)) {
                Some(entry) if done => entry.installed = form.as_ref().map(Form::digest),
                _ => refused.extend(form.as_ref().map(|_| key)),
            }
        }
        refused
    }
}

/// Gives an earlier daemon's routes another source before theirs goes, since IPv4 would delete them along with it.
pub fn rescue_leftovers(netlink: &mut Netlink, addresses: &Addresses) -> io::Result<()> {
    let steps = fib::list(netlink, Some(netlink.protocol), |fib::Report { place, form, .. }| {
        let old = form.source.filter(|&source| addresses.surplus().any(|going| going == source))?;
        Some(Step(place, Some(Form { source: addresses.source(old), ..form })))
    })?;
    netlink.commit(&steps);
    Ok(())
}
