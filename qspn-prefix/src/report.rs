//! The prefixes that a router knows of, for people and for other routers that ask.

use qspn_core::{
    kernel::NextHop,
    parts::{OrderedMap, OrderedSet},
};
use qspn_hier::{Address, Cost, Level, Prefix};

use crate::{modes::Family, offered::OfferedRoute, policy::Rejection, router::PrefixRouter, routes::Selection};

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

impl PrefixRouter {
    /// The other g-nodes in view that have a prefix, whether or not we take it. The lowest come first.
    pub(crate) fn holders(&self, prefix: Prefix) -> Vec<(Address, Level)> {
        let mut holders = Vec::new();
        for view in self.identities.values() {
            for (coordinate, gnode) in view.gnodes() {
                let mut heard = gnode.offers.iter().filter_map(|offer| view.passed_on(coordinate, offer));
                if heard.any(|set| set.contains(prefix)) {
                    holders.push((view.address.sibling(coordinate).gnode(coordinate.level()), coordinate.level()));
                }
            }
        }
        let is_own = |gnode: &Address, level| self.identities.values().any(|own| own.address.shares(gnode, level));
        holders.retain(|(gnode, level)| gnode.virtual_level().is_none() && !is_own(gnode, *level));
        tiny_sort::unstable::sort_by_key(&mut holders, |&(gnode, level)| (level, gnode));
        holders.dedup();
        holders
    }

    /// The g-node that a prefix is routed toward.
    pub(crate) fn chosen_holder(&self, prefix: Prefix) -> Option<(Address, Level)> {
        if let Some(route) = self.offered(prefix) {
            return if let OfferedRoute::Via { gateway, .. } = route { Some((*gateway, 0)) } else { None };
        }
        let Selection::Routed { identity, gnode, .. } = self.routes.selection(prefix)? else { return None };
        Some((self.identities.get(identity)?.address.sibling(*gnode).gnode(gnode.level()), gnode.level()))
    }

    pub(crate) fn has_route(&self, prefix: Prefix) -> bool {
        self.routes.selection(prefix).is_some() || self.offered(prefix).is_some()
    }

    /// Whether each identity has a prefix to pass on. A bridge's may lack what the router has by another.
    pub(crate) fn passes_on(&self, prefix: Prefix) -> bool {
        self.announced().any(|own| own == prefix)
            || self.identities.values().all(|view| view.gnodes().any(|(_, gnode)| gnode.set.contains(prefix)))
    }

    /// Some of the others' prefixes that lie in a network of the host's.
    pub(crate) fn clashes(&self) -> Vec<Prefix> {
        let is_refused = |&prefix: &Prefix| {
            matches!(self.policy.judge(&self.plan, prefix), Err(Rejection::HostNetwork(_)))
                && self.announced().all(|own| own != prefix)
                && !self.holders(prefix).is_empty()
        };
        self.clashing.iter().copied().filter(is_refused).collect()
    }

    /// The first `limit` of those that sort after `start`, in order.
    pub fn report(&self, start: Option<Prefix>, limit: usize) -> Vec<PrefixReport> {
        let mut reports = OrderedMap::new();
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
        for prefix in Family::ALL.map(Family::default_route).into_iter().filter(|&prefix| Some(prefix) > start) {
            let is_on_page = reports.len() < limit || reports.last_key() >= Some(&prefix);
            if let Some(OfferedRoute::Via { gateway, cost, next_hops }) = self.offered(prefix).filter(|_| is_on_page) {
                let (gnode, cost, next_hops) = (Some((*gateway, 0)), Some(*cost), next_hops.to_vec());
                reports.insert(prefix, PrefixReport { gnode, cost, next_hops, ..blank(prefix, PrefixState::Taken) });
            }
        }
        // Several identities may see one g-node.
        let mut counted = OrderedSet::new();
        for view in self.identities.values() {
            for (coordinate, gnode) in view.gnodes() {
                let name = (view.address.sibling(coordinate).gnode(coordinate.level()), coordinate.level());
                let is_own = self.identities.values().any(|own| own.address.shares(&name.0, name.1));
                if is_own || !counted.add(name) {
                    continue;
                }
                let last = if reports.len() < limit { None } else { reports.last_key().copied() };
                let is_on_page = |&prefix: &Prefix| last.is_none_or(|last| prefix <= last);
                let heard = gnode.offers.iter().filter_map(|offer| view.passed_on(coordinate, offer));
                for prefix in
                    crate::set::sorted(heard.flat_map(|set| set.after(start).take_while(is_on_page).take(limit)))
                {
                    let rejection = self.policy.judge(&self.plan, prefix).err().unwrap_or(Rejection::OverLimit);
                    let state = PrefixState::Refused(rejection);
                    let refused = PrefixReport { gnode: Some(name), cost: Some(gnode.cost), ..blank(prefix, state) };
                    reports.get_or_insert(prefix, refused).holders += 1;
                    if reports.len() > limit
                        && let Some(&last) = reports.last_key()
                    {
                        reports.remove(&last);
                    }
                }
            }
        }
        reports.into_iter().map(|(_, report)| report).collect()
    }
}
