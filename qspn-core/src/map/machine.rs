//! A map's state and timers, and its calls for a driver.

use std::time::Duration;

use fastrand::Rng;
use litemap::LiteMap;
use qspn_hier::{Address, Coordinate, IdentityId, Summary};
use rustc_hash::FxHashMap;

use super::{
    Input, MapOutput, MapSetup, arcs::Arcs, authenticator::PathAuthenticator, bootstrap::MapPhase, dead_arcs::DeadArcs,
    destination::Destination, listeners::Listeners, totals::SiblingTotals,
};
use crate::{
    Pacing, PortId, Time,
    link::LinkKey,
    parts::{OrderedSet, Timer, bases::REFRESH, earliest},
};

/// Takes the place of the batch gap after a withdrawal or a change to an arc, when traffic may be being lost.
pub(super) const URGENT_GAP: Duration = Duration::from_millis(2);

/// The machine that finds one identity's paths.
///
/// It owns the identity's arcs, its peers' offers and its choice among them. It takes changes to the arcs, and the
/// peers' ETPs. It yields ETPs to send, routes for the forwarding table, and a [`View`](super::View) for the identity.
pub struct Map {
    pub(super) address: Address,
    pub(super) id: IdentityId,
    pub(super) max_paths: usize,
    pub(super) rng: Rng,
    pub(super) phase: MapPhase,
    pub(super) arcs: Arcs,
    pub(super) listeners: LiteMap<PortId, Listeners>,
    /// An arc has gone, so `listeners` may name g-nodes that no longer listen.
    pub(super) listeners_stale: bool,
    /// Only for the ports that are slow or narrow.
    pub(super) pacing: LiteMap<PortId, Pacing>,
    pub(super) destinations: FxHashMap<Coordinate, Destination>,
    /// The destinations to choose afresh in the next round.
    pub(super) dirty: Vec<Coordinate>,
    /// The destinations to choose afresh later, when a dead arc expires.
    pub(super) revisits: OrderedSet<(Time, Coordinate)>,
    /// The destinations whose floors are being raised, and the token of the latest raise.
    pub(super) raising: Vec<Coordinate>,
    pub(super) token: u32,
    /// The destinations whose offers have changed since they were last taken. `None` unless they have been asked for.
    pub(super) changed_offers: Option<Vec<Coordinate>>,
    pub(super) dead_arcs: DeadArcs,
    /// Only in a signed mesh.
    pub(super) authenticator: Option<Box<PathAuthenticator>>,
    /// The summaries of our own g-nodes, from the identity itself up to the network.
    pub(super) own: Vec<Summary>,
    /// The same as the peers know it. Its node counts may be out of date.
    pub(super) published: Vec<Summary>,
    pub(super) is_count_unpublished: bool,
    /// When a change in a node count alone may next be published.
    pub(super) next_count: Time,
    /// One for each level.
    pub(super) siblings: Vec<SiblingTotals>,
    pub(super) last_round: Option<Time>,
    pub(super) next_round: Timer,
    /// The papers' periodic full ETP, which mends faults that nothing else notices.
    next_refresh: Time,
}

impl Map {
    /// A map with no arcs, in bootstrap.
    pub fn new(now: Time, setup: MapSetup) -> Self {
        let MapSetup { address, fingerprint, entry, patience, delay, max_paths, seed, signer } = setup;
        let alone = Summary { fingerprint, nodes: address.virtual_level().is_none().into() };
        Self {
            address,
            id: fingerprint.id,
            max_paths: max_paths.max(1),
            rng: Rng::with_seed(seed),
            phase: MapPhase::Bootstrap { entry, earliest_end: now + delay, end: now + patience.max(delay) },
            arcs: Arcs::default(),
            listeners: LiteMap::new(),
            listeners_stale: false,
            pacing: LiteMap::new(),
            destinations: FxHashMap::default(),
            dirty: Vec::new(),
            revisits: OrderedSet::new(),
            raising: Vec::new(),
            token: 0,
            changed_offers: None,
            dead_arcs: DeadArcs::new(),
            authenticator: signer.map(|signer| Box::new(PathAuthenticator::new(signer, address))),
            own: vec![alone; usize::from(address.depth()) + 1],
            published: Vec::new(),
            is_count_unpublished: true,
            next_count: now,
            siblings: vec![SiblingTotals::default(); address.depth().into()],
            last_round: None,
            next_round: Timer::default(),
            next_refresh: now + REFRESH,
        }
    }

    /// The identity whose map this is.
    pub fn id(&self) -> IdentityId {
        self.id
    }

    /// Takes one input. What it changes comes out of the next [`Map::wake`].
    #[doc(hidden)]
    pub fn step(&mut self, now: Time, input: Input, out: &mut impl FnMut(MapOutput)) {
        match input {
            Input::Arcs(link, quality, peers) => self.set_arcs(now, link, quality, &peers, out),
            Input::Message(link, message) => self.receive(now, link, &message, out),
            Input::Pacing(pacing) => self.set_pacing(pacing),
            Input::Bandwidth(link, bandwidth) => self.set_bandwidth(now, link, bandwidth),
            Input::ReportOffers => self.start_reporting_offers(),
        }
    }

    /// When [`Map::wake`] is next due.
    pub fn deadline(&self) -> Option<Time> {
        earliest(&[self.next_work(), Some(self.next_refresh)])
    }

    /// Whether only the periodic update is pending.
    pub fn is_quiet(&self) -> bool {
        self.next_work().is_none()
    }

    fn next_work(&self) -> Option<Time> {
        match self.phase {
            MapPhase::Bootstrap { end, .. } => Some(end),
            MapPhase::Running => {
                let count = self.is_count_unpublished.then_some(self.next_count);
                earliest(&[self.next_round.deadline(), count, self.revisits.first_key().map(|(at, _)| *at)])
            }
        }
    }

    /// Runs a round if one is due. An early call does nothing.
    #[doc(hidden)]
    pub fn run_timers(&mut self, now: Time, out: &mut impl FnMut(MapOutput)) {
        if self.deadline().is_some_and(|deadline| now < deadline) {
            return;
        }
        if self.phase != MapPhase::Running {
            self.phase = self.phase.after_timeout(now, &self.arcs, self.longest_delay());
            if self.phase != MapPhase::Running {
                return;
            }
        }
        if now >= self.next_refresh {
            self.next_refresh = now + REFRESH + REFRESH * self.rng.u32(0..100) / 1000;
            for (_, listeners) in &mut self.listeners {
                listeners.wants_full = true;
            }
        }
        while let Some(&(at, gnode)) = self.revisits.first_key().filter(|(at, _)| *at <= now) {
            self.revisits.remove(&(at, gnode));
            if let Some(destination) = self.destinations.get_mut(&gnode) {
                destination.mark_dirty(gnode, &mut self.dirty);
            }
        }
        self.run_round(now, out);
    }

    /// Asks for a round as soon as `gap` has passed since the last one. So a change after a quiet spell goes at once.
    pub(super) fn schedule_round(&mut self, now: Time, gap: Duration) {
        // Each round costs this router and its kernel work, so one that lags makes fewer and larger ones.
        let own_lag = self.pacing.get(&LinkKey::LOCAL.port).map_or(Duration::ZERO, |pacing| pacing.lag);
        let gap = gap + own_lag / if gap == URGENT_GAP { 4 } else { 2 };
        self.next_round.set_by(self.last_round.map_or(now, |last| now.max(last + gap)));
    }

    /// How much longer than on a fast, idle link an exchange with the slowest neighbour may take.
    pub(super) fn longest_delay(&self) -> Duration {
        self.pacing.values().map(Pacing::delay).max().unwrap_or_default()
    }

    pub(super) fn set_pacing(&mut self, pacing: Pacing) {
        self.pacing.insert(pacing.port, pacing);
        self.pacing.retain(|_, pacing| !pacing.is_free());
    }
}
