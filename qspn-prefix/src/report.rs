//! The prefixes that a router knows of, and its changes of gateway, for people.

use std::{
    collections::BTreeMap,
    fmt,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    time::Duration,
};

use qspn_core::{Time, kernel::NextHop};
use qspn_hier::{Address, Cost, Level, Prefix};

use crate::{policy::Rejection, router::PrefixRouter, routes::Selection};

/// Changes of gateway that follow each other sooner are told as their net result, so that none can flood the log.
const GATEWAY_GAP: Duration = Duration::from_secs(1);

/// One prefix that this router announces, takes or refuses.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PrefixReport {
    /// The prefix.
    pub prefix: Prefix,
    /// What becomes of it here.
    pub state: PrefixState,
    /// The g-node that it is routed toward or was refused from: an address in it, and its level.
    pub gnode: Option<(Address, Level)>,
    /// To that g-node.
    pub cost: Option<Cost>,
    /// Empty unless it is taken, and for a moment during a repair.
    pub next_hops: Vec<NextHop>,
    /// How many other g-nodes in view hold it. Each may have several owners.
    pub holders: usize,
}

/// What becomes of a prefix at one router.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PrefixState {
    /// This router announces it.
    Announced,
    /// It is routed, and passed on.
    Taken,
    /// It is neither routed nor passed on.
    Refused(Rejection),
}

/// Where a default route of the mesh leads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Gateway {
    /// This router announces it.
    Own,
    /// To this node, which has this IP address in the route's family if the mesh has that family.
    Node(Address, Option<IpAddr>),
    /// To some node in this g-node, of this level.
    Within(Address, Level),
}

/// A default route leads to its first gateway, to another, or to none any more. It prints as a line for the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct GatewayChange {
    /// The default route of one family.
    pub prefix: Prefix,
    /// `None` if none is left.
    pub gateway: Option<Gateway>,
    /// Toward it, or one of several.
    pub next_hop: Option<NextHop>,
}

impl fmt::Display for GatewayChange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the mesh's {} gateway ", if self.prefix.start().is_ipv4() { "IPv4" } else { "IPv6" })?;
        match self.gateway {
            None => f.write_str("is gone, and no other is left"),
            Some(Gateway::Own) => f.write_str("is now this router"),
            Some(Gateway::Node(address, Some(ip))) => write!(f, "is now node {address} ({ip})"),
            Some(Gateway::Node(address, None)) => write!(f, "is now node {address}"),
            Some(Gateway::Within(gnode, level)) => write!(f, "is now in g-node {}", gnode.label(level)),
        }?;
        self.next_hop.map_or(Ok(()), |hop| write!(f, ", via {}", hop.via))
    }
}

/// What has been told of one family's gateway.
#[derive(Clone, Copy, Default)]
pub(crate) struct ToldGateway {
    gateway: Option<Gateway>,
    quiet_until: Time,
    /// A change waits for that time.
    is_behind: bool,
}

impl ToldGateway {
    pub fn deadline(&self) -> Option<Time> {
        self.is_behind.then_some(self.quiet_until)
    }
}

impl PrefixRouter {
    /// `None` during a repair, which may well end at the same gateway.
    fn gateway(&self, prefix: Prefix) -> Option<GatewayChange> {
        let (gateway, next_hop) = match self.routes.selection(prefix) {
            None => (None, None),
            Some(Selection::Own) => (Some(Gateway::Own), None),
            Some(Selection::HeldDown { .. }) => return None,
            Some(Selection::Routed { identity, gnode, next_hops, .. }) => {
                let address = self.identities.get(identity)?.address.sibling(*gnode);
                let ip = || self.plan.hosts(address, None).find(|ip| ip.is_ipv4() == prefix.start().is_ipv4());
                let gateway = match gnode.level() {
                    0 => Gateway::Node(address, ip()),
                    level => Gateway::Within(address.gnode(level), level),
                };
                (Some(gateway), Some(*next_hops.first()?))
            }
        };
        Some(GatewayChange { prefix, gateway, next_hop })
    }

    /// The changes of gateway that are to be told now. Call it after [`PrefixRouter::wake`].
    pub fn take_gateway_changes(&mut self, now: Time) -> Vec<GatewayChange> {
        let mut changes = Vec::new();
        for (family, any) in [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()].into_iter().enumerate() {
            let current = Prefix::new(any, 0).and_then(|prefix| self.gateway(prefix));
            let told = &mut self.told_gateways[family];
            let change = current.filter(|current| current.gateway != told.gateway);
            told.is_behind = change.is_some();
            if let Some(change) = change.filter(|_| told.quiet_until <= now) {
                *told = ToldGateway { gateway: change.gateway, quiet_until: now + GATEWAY_GAP, is_behind: false };
                changes.push(change);
            }
        }
        changes
    }

    /// The first `limit` of those that sort after `start`, in order.
    pub fn report(&self, start: Option<Prefix>, limit: usize) -> Vec<PrefixReport> {
        let mut reports = BTreeMap::new();
        let blank =
            |prefix, state| PrefixReport { prefix, state, gnode: None, cost: None, next_hops: vec![], holders: 0 };
        for (prefix, entry) in self.routes.after(start).take(limit) {
            let mut report = blank(prefix, PrefixState::Taken);
            match entry.selection.as_deref() {
                Some(Selection::Own) => report.state = PrefixState::Announced,
                Some(Selection::Routed { identity, gnode, next_hops, .. }) => {
                    let view = self.identities.get(identity);
                    report.gnode = view.map(|view| (view.address.sibling(*gnode), gnode.level()));
                    report.cost = view.and_then(|view| Some(view.gnode(*gnode)?.cost));
                    report.next_hops = next_hops.to_vec();
                    report.next_hops.dedup();
                }
                Some(Selection::HeldDown { .. }) | None => {}
            }
            reports.insert(prefix, report);
        }
        // Several identities may see one g-node.
        let mut counted = std::collections::BTreeSet::new();
        for view in self.identities.values() {
            for (coordinate, gnode) in view.gnodes() {
                let name = (view.address.sibling(coordinate).gnode(coordinate.level()), coordinate.level());
                let is_own = self.identities.values().any(|own| own.address.shares(&name.0, name.1));
                if is_own || !counted.insert(name) {
                    continue;
                }
                let last = reports.last_key_value().filter(|_| reports.len() >= limit).map(|(&last, _)| last);
                let is_on_page = |&prefix: &Prefix| last.is_none_or(|last| prefix <= last);
                let heard = gnode.offers.iter().filter_map(|offer| view.passed_on(coordinate, offer));
                for prefix in
                    crate::set::sorted(heard.flat_map(|set| set.after(start).take_while(is_on_page).take(limit)))
                {
                    let refused = || {
                        let rejection = self.policy.judge(&self.plan, prefix).err().unwrap_or(Rejection::OverLimit);
                        let state = PrefixState::Refused(rejection);
                        PrefixReport { gnode: Some(name), cost: Some(gnode.cost), ..blank(prefix, state) }
                    };
                    reports.entry(prefix).or_insert_with(refused).holders += 1;
                    if reports.len() > limit {
                        reports.pop_last();
                    }
                }
            }
        }
        reports.into_values().collect()
    }
}
