//! The routes in the tables for announced prefixes that follow from the host's own state, and not from the protocol.

use qspn_core::parts::OrderedMap;

use crate::{
    netlink::{
        fib::{RouteChange, RouteDigest, RouteKey, RouteMessage, RouteSpec},
        socket::NetlinkSocket,
    },
    tables::{ANNOUNCED_METRIC, PrefixTables},
};

/// These win over an announced route to the same prefix, or stand in while there is none.
pub const OVERRIDE_METRIC: u32 = ANNOUNCED_METRIC - 1000;
pub const FALLBACK_METRIC: u32 = ANNOUNCED_METRIC + 1000;

pub type WantedRoutes = OrderedMap<RouteKey, RouteSpec>;

/// Whether a route with our mark is one of these.
pub fn is_static(key: RouteKey, tables: PrefixTables) -> bool {
    tables.contains(key.table) && key.metric != ANNOUNCED_METRIC
}

#[derive(Default)]
pub struct StaticRoutes {
    installed: OrderedMap<RouteKey, RouteDigest>,
    pub refused: usize,
}

impl StaticRoutes {
    pub fn set_installed(&mut self, routes: &[RouteMessage]) {
        self.installed = OrderedMap::new();
        for route in routes {
            self.installed.insert(route.key, route.spec.digest());
        }
    }

    pub fn has(&self, key: RouteKey, spec: &RouteSpec) -> bool {
        self.installed.get(&key) == Some(&spec.digest())
    }

    /// Sets the missing routes. This comes before the rules that lead to them.
    pub fn add(&mut self, netlink: &mut NetlinkSocket, wanted: &WantedRoutes) {
        let missing = wanted.iter().filter(|&(&key, spec)| !self.has(key, spec));
        // The narrowest first, so that a wider one never catches their packets.
        let changes = missing.rev().map(|(&key, spec)| RouteChange { key, spec: Some(spec.clone()) }).collect();
        self.refused = self.commit(netlink, changes);
    }

    /// Removes the others. This comes after the rules.
    pub fn prune(&mut self, netlink: &mut NetlinkSocket, wanted: &WantedRoutes) {
        let surplus = self.installed.keys().filter(|key| !wanted.contains_key(key));
        self.refused += self.commit(netlink, surplus.map(|&key| RouteChange { key, spec: None }).collect());
    }

    /// Returns how many the kernel refused.
    fn commit(&mut self, netlink: &mut NetlinkSocket, changes: Vec<RouteChange>) -> usize {
        let mut refused = 0;
        for (change, done) in changes.iter().zip(netlink.commit(&changes)) {
            match &change.spec {
                _ if !done => refused += 1,
                Some(spec) => _ = self.installed.insert(change.key, spec.digest()),
                None => _ = self.installed.remove(&change.key),
            }
        }
        refused
    }
}
