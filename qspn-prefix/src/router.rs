//! The machine for announced prefixes.

use std::{cell::RefCell, net::IpAddr, sync::Arc, time::Duration};

use litemap::LiteMap;
use qspn_core::{
    Time,
    kernel::NextHop,
    link::LinkKey,
    map::GnodeOffers,
    parts::{OrderedMap, Throttle, Timer, earliest},
    wire::{EtpRequest, Message},
};
use qspn_hier::{Address, Coordinate, IdentityId, Plan, Prefix};
use qspn_overlay::PrefixWay;

use crate::{
    damping::Damping,
    gateway::{GatewayChange, GatewayLog},
    messages::{MAX_ANNOUNCED, MAX_PREFIXES, PrefixInput, PrefixOutput, PrefixRoute},
    modes::Family,
    offered::OfferedRoute,
    policy::{Policy, Rejection, covers},
    routes::{Origin, RouteTable},
    set::{PrefixSet, SetStore, sorted, truncate},
    transfer::Transfers,
    view::{IdentityView, Round},
};

const MAX_CLASHES: usize = 8;
/// The least time between two rounds of messages.
const ROUND_GAP: Duration = Duration::from_millis(5);
/// A draining identity announces our prefixes this much longer, until its successor's have spread. It then withdraws them
/// while its paths still work, so that traffic moves over with no gap.
const HANDOVER: Duration = Duration::from_millis(250);

/// Wiring between our own crates, and no promise: drivers reach it through the system.
///
/// It owns the sets of prefixes of all of a system's identities, and the one route for each prefix. It takes the driver's
/// announcements and policy, the identities' arcs, their maps' offers and the neighbours' messages. It yields messages
/// and routes. Inputs only note what has changed, and [`PrefixRouter::wake`] does the work.
#[doc(hidden)]
pub struct PrefixRouter {
    pub(crate) plan: Plan,
    pub(crate) policy: Policy,
    announced: Arc<PrefixSet>,
    /// Some of the prefixes that were refused for a network of the host's. They may have gone since.
    pub(crate) clashing: Vec<Prefix>,
    pub(crate) identities: LiteMap<IdentityId, IdentityView>,
    pub(crate) routes: RouteTable,
    /// For each family.
    offered: [Option<OfferedRoute>; 2],
    damping: Damping,
    gateway_log: GatewayLog,
    store: SetStore,
    transfers: Transfers,
    /// The sets just fetched, which nothing else holds until the next round.
    arrived: Vec<Arc<PrefixSet>>,
    /// The prefixes to select anew, besides those of the g-nodes that have changed.
    touched: Vec<Prefix>,
    /// Nothing is sent, and the maps report nothing, until a prefix is announced or heard of.
    is_active: bool,
    quota: Option<usize>,
    /// What an exchange with the slowest neighbour takes, beyond that with a fast one.
    delay: Duration,
    /// Of messages.
    rounds: Throttle,
    /// When a map's offers changed, if the routes have not followed yet. They cannot wait for the next round: the
    /// neighbours hear of a better path at once, and would send us traffic that we still send to them.
    offers_changed: Timer,
}

impl PrefixRouter {
    pub fn new(plan: Plan) -> Self {
        let store = SetStore::default();
        Self {
            plan,
            policy: Policy::default(),
            announced: store.empty(),
            clashing: Vec::new(),
            identities: LiteMap::new(),
            routes: RouteTable::default(),
            offered: Default::default(),
            damping: Damping::default(),
            gateway_log: GatewayLog::default(),
            store,
            transfers: Transfers::default(),
            arrived: Vec::new(),
            touched: Vec::new(),
            is_active: false,
            quota: None,
            delay: Duration::ZERO,
            rounds: Throttle::default(),
            offers_changed: Timer::default(),
        }
    }

    pub fn is_active(&self) -> bool {
        self.is_active
    }

    fn activate(&mut self, out: &mut dyn FnMut(PrefixOutput)) {
        if !std::mem::replace(&mut self.is_active, true) {
            out(PrefixOutput::Activated);
        }
    }

    fn schedule_round(&mut self, now: Time) {
        if self.is_active {
            self.rounds.request(now, ROUND_GAP + self.delay / 2);
        }
    }

    fn mark_all(&mut self) {
        for (_, view) in &mut self.identities {
            view.mark_all();
        }
    }

    pub fn handle(&mut self, now: Time, input: PrefixInput, out: &mut dyn FnMut(PrefixOutput)) {
        match input {
            PrefixInput::Policy(policy) if policy == self.policy => return,
            PrefixInput::Policy(policy) => self.policy = policy,
            PrefixInput::Announce(prefixes) => {
                let is_foreign = |&prefix: &Prefix| !self.plan.networks().any(|network| covers(network, prefix));
                let mut prefixes = sorted(prefixes.into_iter().filter(is_foreign));
                if truncate(&mut prefixes, MAX_ANNOUNCED) {
                    out(PrefixOutput::TooManyAnnounced);
                }
                let before = std::mem::replace(&mut self.announced, self.store.intern(prefixes));
                if before.digest() == self.announced.digest() {
                    return;
                }
                self.touched.extend(before.without(&self.announced).chain(self.announced.without(&before)));
                before.without(&self.announced).for_each(|prefix| self.damping.note_withdrawn(now, prefix));
                self.announced.without(&before).for_each(|prefix| self.damping.note_announced(now, prefix));
                self.activate(out);
            }
        }
        self.mark_all();
        self.schedule_round(now);
    }

    /// Where the longest prefix around an address leads, other than a default route.
    pub fn longest_match(&self, ip: IpAddr) -> PrefixWay {
        let selection = (1..=128).rev().find_map(|length| self.routes.selection(Prefix::around(ip, length)?));
        let Some(selection) = selection else { return PrefixWay::NotAnnounced };
        selection.next_hops().map_or(PrefixWay::Here, |next_hops| PrefixWay::Via(next_hops.to_vec()))
    }

    /// Says what this router does with a family's default route: whether it offers its own, takes others', and passes on.
    pub fn default_role(&self, family: Family) -> [bool; 3] {
        let default = family.default_route();
        let (is_own, takes) = (self.announced.contains(default), self.policy.judge(&self.plan, default).is_ok());
        let shares = is_own && self.damping.held().all(|held| held != default);
        // A line that is damped still takes what comes its way, so we must not draw traffic for another.
        [shares, takes && shares == is_own, shares || (takes && !is_own && !self.policy.withheld.contains(&default))]
    }

    /// Whether a neighbour in our own lowest g-node announces a prefix itself. Further out, a relay looks the same.
    pub fn is_announced_by(&self, link: LinkKey, prefix: Prefix) -> bool {
        self.identities.values().any(|view| view.is_announced_by(link, prefix))
    }

    pub fn set_offered(&mut self, family: Family, route: Option<OfferedRoute>, out: &mut dyn FnMut(PrefixOutput)) {
        let prefix = family.default_route();
        let before = self.next_hops(prefix);
        self.offered[family as usize] = route;
        if self.next_hops(prefix) != before {
            out(PrefixOutput::Routes(vec![PrefixRoute { prefix, next_hops: self.next_hops(prefix) }]));
        }
    }

    pub(crate) fn offered(&self, prefix: Prefix) -> Option<&OfferedRoute> {
        self.offered[Family::of(prefix) as usize].as_ref().filter(|_| prefix.length() == 0)
    }

    /// As in a [`PrefixRoute`].
    pub(crate) fn next_hops(&self, prefix: Prefix) -> Option<Arc<[NextHop]>> {
        let by_rule = || Some(self.routes.selection(prefix)?.next_hops()?.into());
        self.offered(prefix).map_or_else(by_rule, OfferedRoute::next_hops)
    }

    pub(crate) fn announced(&self) -> impl Iterator<Item = Prefix> {
        self.announced.iter()
    }

    pub fn set_delay(&mut self, delay: Duration) {
        self.delay = delay;
    }

    pub fn add_identity(&mut self, id: IdentityId, address: Address) {
        self.identities.entry(id).or_insert_with(|| IdentityView::new(address));
    }

    /// The identity is about to go, and its successor works.
    pub fn drain_identity(&mut self, now: Time, id: IdentityId) {
        if self.is_active
            && let Some(view) = self.identities.get_mut(&id)
        {
            view.withdraw_own_at(now + HANDOVER);
        }
    }

    pub fn remove_identity(&mut self, now: Time, id: IdentityId) {
        let Some(view) = self.identities.remove(&id) else { return };
        for prefix in view.gnodes().flat_map(|(_, gnode)| gnode.set.iter()) {
            self.routes.remove_origin(prefix);
            self.touched.push(prefix);
        }
        self.schedule_round(now);
    }

    /// Takes all of an identity's peers over one link.
    pub fn set_arcs(
        &mut self,
        now: Time,
        id: IdentityId,
        link: LinkKey,
        peers: impl Iterator<Item = (IdentityId, Address)> + Clone,
    ) {
        if let Some(view) = self.identities.get_mut(&id) {
            view.set_arcs(link, peers);
            self.schedule_round(now);
        }
    }

    pub fn forget_link(&mut self, link: LinkKey) {
        self.transfers.forget_link(link);
    }

    pub fn set_offers(&mut self, now: Time, id: IdentityId, gnodes: Vec<GnodeOffers>) {
        let Some(view) = self.identities.get_mut(&id) else { return };
        for offers in gnodes {
            view.set_offers(&self.store, offers);
        }
        if self.is_active {
            self.offers_changed.set_by(now);
        }
        self.schedule_round(now);
    }

    pub fn receive(&mut self, now: Time, link: LinkKey, message: &Message, out: &mut dyn FnMut(PrefixOutput)) {
        match message {
            // A peer that needs all our paths, over a new arc or after a gap, needs all our digests too.
            Message::EtpRequest(EtpRequest { to, .. }) => {
                let Some(view) = self.identities.get_mut(to) else { return };
                view.request_full(link.port);
            }
            Message::PrefixDigests(digests) => {
                for (_, view) in &mut self.identities {
                    if !view.receive(&self.store, link, digests) {
                        out(PrefixOutput::TooManyHeard);
                    }
                }
                if !digests.sets.is_empty() {
                    self.activate(out);
                }
            }
            Message::PrefixRequest(request) if self.identities.contains_key(&request.to) => {
                return self.transfers.serve(now, &self.store, link.port, request, out);
            }
            Message::PrefixContents(part) => {
                let Some(set) = self.transfers.receive(&mut self.store, link, part) else { return };
                self.arrived.push(set);
                for (_, view) in &mut self.identities {
                    view.set_arrived();
                }
            }
            _ => return,
        }
        self.schedule_round(now);
    }

    /// The next timer, apart from those that only free memory or are for the log.
    pub fn next_duty(&self) -> Option<Time> {
        earliest(&[self.round_deadline(), self.offers_changed.deadline()])
    }

    fn round_deadline(&self) -> Option<Time> {
        let views = self.identities.values().filter_map(IdentityView::deadline).min();
        earliest(&[self.rounds.deadline(), self.routes.deadline(), self.transfers.deadline(), views])
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest(&[self.next_duty(), self.store.next_expiry(), self.gateway_log.deadline(), self.damping.deadline()])
    }

    /// The changes of gateway that are to be told now. Call it after [`PrefixRouter::wake`].
    pub fn take_gateway_changes(&mut self, now: Time) -> Vec<GatewayChange> {
        let current = |prefix: Prefix| match &self.offered[Family::of(prefix) as usize] {
            Some(route) => GatewayChange::offered(&self.plan, prefix, route),
            None => GatewayChange::current(&self.plan, &self.identities, prefix, self.routes.selection(prefix)),
        };
        self.gateway_log.take_changes(now, &current)
    }

    pub fn wake(&mut self, now: Time, out: &mut dyn FnMut(PrefixOutput)) {
        self.store.expire(now);
        self.release_damped(now);
        if self.next_duty().is_none_or(|at| at > now) {
            return;
        }
        let is_round = self.round_deadline().is_some_and(|at| at <= now);
        self.offers_changed.cancel();
        let mut updated = self.update_sets(now, out);
        let quota = fair_quota(self.identities.values().map(|view| view.demands().collect()));
        if std::mem::replace(&mut self.quota, quota) != quota {
            self.mark_all();
            updated.extend(self.update_sets(now, out));
        }
        // The neighbours first: until they know, they may send traffic back to us.
        if is_round {
            self.send_round(now, out);
        }
        self.select_routes(now, &updated);
        let mut changes = self.routes.take_changes();
        changes.retain(|change| self.offered(change.prefix).is_none());
        self.release_damped(now);
        if !changes.is_empty() {
            out(PrefixOutput::Routes(changes));
        }
    }

    fn release_damped(&mut self, now: Time) {
        let unserved = Vec::from_iter(self.damping.held().filter(|&prefix| self.routes.origins(prefix) == 0));
        if self.damping.release(now, &unserved) {
            self.mark_all();
            self.schedule_round(now);
        }
    }

    fn send_round(&mut self, now: Time, out: &mut dyn FnMut(PrefixOutput)) {
        self.rounds.done(now);
        self.arrived.clear();
        let mut wanted = OrderedMap::new();
        for (&id, view) in &mut self.identities {
            view.send_digests(id, out);
            view.wanted(&mut wanted);
        }
        self.transfers.fetch(now, self.delay, &wanted, out);
    }

    /// Gives the g-nodes whose sets or paths have changed.
    fn update_sets(&mut self, now: Time, out: &mut dyn FnMut(PrefixOutput)) -> Vec<(IdentityId, Coordinate)> {
        // We deliver to a prefix of our own wherever it was meant to go, so passing it on loses nothing.
        let clashing = RefCell::new(self.clashes());
        let accepts = |prefix| {
            let verdict = if self.announced.contains(prefix) { Ok(()) } else { self.policy.judge(&self.plan, prefix) };
            let known = &mut *clashing.borrow_mut();
            if matches!(verdict, Err(Rejection::HostNetwork(_)))
                && known.len() < MAX_CLASHES
                && !known.contains(&prefix)
            {
                known.push(prefix);
            }
            verdict.is_ok()
        };
        let (delay, quota, store) = (self.delay, self.quota, &mut self.store);
        let (withheld, held) = (&self.policy.withheld, Vec::from_iter(self.damping.held()));
        let round = &mut Round { now, delay, store, accepts: &accepts, withheld, quota, is_over_limit: false };
        let mut updated = Vec::new();
        for (&id, view) in &mut self.identities {
            for (coordinate, before) in view.update(round) {
                let after = view.gnode(coordinate).map_or_else(|| round.store.empty(), |gnode| gnode.set.clone());
                for prefix in after.without(&before) {
                    self.routes.add_origin(prefix);
                }
                for prefix in before.without(&after) {
                    self.routes.remove_origin(prefix);
                    self.touched.push(prefix);
                }
                updated.push((id, coordinate));
            }
            view.update_own(round, &self.announced, &held);
        }
        if round.is_over_limit {
            out(PrefixOutput::TooManyHeard);
        }
        self.clashing = clashing.into_inner();
        updated
    }

    fn select_routes(&mut self, now: Time, updated: &[(IdentityId, Coordinate)]) {
        let Self { identities, routes, announced, touched, delay, .. } = self;
        for &(identity, coordinate) in updated {
            let Some((view, gnode)) = identities.get(&identity).and_then(|view| Some((view, view.gnode(coordinate)?)))
            else {
                continue;
            };
            for prefix in gnode.set.iter() {
                // Most have one origin, and need no search for others.
                if routes.origins(prefix) == 1 {
                    let origin = Origin { identity, view, coordinate, gnode };
                    routes.select(now, *delay, prefix, announced.contains(prefix), &[origin]);
                } else {
                    touched.push(prefix);
                }
            }
        }
        touched.extend(std::iter::from_fn(|| routes.poll_released(now)));
        for prefix in sorted(std::mem::take(touched)) {
            let mut origins = Vec::new();
            if routes.origins(prefix) > 0 {
                for (&identity, view) in identities.iter() {
                    let holding = view.gnodes().filter(|(_, gnode)| gnode.set.contains(prefix));
                    origins.extend(holding.map(|(coordinate, gnode)| Origin { identity, view, coordinate, gnode }));
                }
            }
            routes.select(now, *delay, prefix, announced.contains(prefix), &origins);
        }
    }
}

/// If the g-nodes in some identity's view have more than [`MAX_PREFIXES`] between them: the most prefixes for each node
/// that keeps them within it. Those that announce fewer lose none. Each g-node comes as its demand and its nodes.
fn fair_quota(views: impl Iterator<Item = Vec<(usize, usize)>>) -> Option<usize> {
    let quotas = views.filter_map(|demands| {
        let total = |quota: usize| -> usize {
            demands.iter().map(|&(demand, nodes)| demand.min(quota.saturating_mul(nodes))).sum()
        };
        let (mut fits, mut too_many) = (0, MAX_PREFIXES + 1);
        if total(too_many) <= MAX_PREFIXES {
            return None;
        }
        while too_many - fits > 1 {
            let middle = fits.midpoint(too_many);
            if total(middle) <= MAX_PREFIXES {
                fits = middle;
            } else {
                too_many = middle;
            }
        }
        Some(fits.max(1))
    });
    quotas.min()
}
