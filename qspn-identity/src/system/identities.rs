//! This system's own identities: one main identity that holds its address, any number of connectivity identities that
//! only forward, and for a moment those that are retiring.

use std::time::Duration;

use fastrand::Rng;
use litemap::LiteMap;
use qspn_core::{
    Time,
    map::{Map, MapSetup},
    parts::bases::CONVERGENCE,
    signature::Signer,
    table::Reshape,
    wire::{Member, Role, Roster},
};
use qspn_hier::{Address, Coordinate, Fingerprint, IdentityId, Level, Position};

use super::context::SystemContext;
use crate::{
    identity::Identity,
    limits::Limit,
    messages::Vacancies,
    notice::{Notice, Origin},
    output::Output,
    settings::Settings,
    timing::RESUME_WAIT,
};

/// With internal addresses, a migrated identity is not ready before this. When it is, the main table gives those
/// addresses their meaning in the new g-node. The old g-node's neighbours need this long to hear of the move and send
/// their packets into the old identity's lane, which has a table of its own. Sooner, one could reach the wrong node.
const LANE_CHANGE: Duration = Duration::from_secs(1);
/// How long after bootstrap the routes of a predecessor, or of an earlier run, are used where none has been learnt.
pub(super) const INHERITANCE: Duration = Duration::from_secs(2);
/// A retiring identity waits this long for the others to be ready. For its successors it waits again and again: their
/// maps end a bootstrap in any case, but take longer beside a slow neighbour.
const RETIREMENT: Duration = Duration::from_secs(4);
/// It goes this long after they are.
const DRAINING: Duration = Duration::from_millis(500);

/// An identity that is to be started.
#[derive(Clone, Copy)]
pub(super) struct NewIdentity {
    pub address: Address,
    pub eldership: u32,
    pub origin: Origin,
    /// The level of the position at which it joins existing g-nodes, unless it founds a network. Its bootstrap waits for
    /// a peer that diverges from it at or below that level, since only such a peer knows all its siblings.
    pub entry: Option<Level>,
}

impl NewIdentity {
    /// A connectivity identity at a virtual position beside `address`'s g-node of `level`.
    pub fn connectivity(rng: &mut Rng, address: Address, level: Level, origin: Origin, entry: Level) -> Self {
        let address = address.sibling(Coordinate::new(level, Position::virtual_from(rng.u32(..))));
        Self { address, eldership: Fingerprint::YOUNGEST, origin, entry: Some(entry) }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum IdentityPhase {
    /// It waits for its first map, and advertises nothing.
    Bootstrapping,
    Ready,
    /// It has been replaced, and forwards as before until its successors are ready.
    Retiring {
        since: Time,
        until: Time,
    },
    /// Its arcs have turned dear, so that traffic leaves it before it goes.
    Draining {
        until: Time,
    },
}

pub(super) struct OwnIdentity {
    fingerprint: Fingerprint,
    address: Address,
    origin: Origin,
    born: Time,
    phase: IdentityPhase,
    vacancies: Vacancies,
    /// When the routes that it took over from its predecessor lapse.
    inherits_until: Option<Time>,
}

impl OwnIdentity {
    /// As the neighbours see it.
    pub fn member(&self) -> Member {
        let Self { fingerprint, address, phase, vacancies: Vacancies { room, scarce }, .. } = *self;
        let ready = matches!(phase, IdentityPhase::Ready | IdentityPhase::Retiring { .. });
        Member { fingerprint, address, retiring: self.ends_at().is_some(), ready, room, scarce }
    }

    pub fn origin(&self) -> Origin {
        self.origin
    }

    pub fn born(&self) -> Time {
        self.born
    }

    fn ends_at(&self) -> Option<Time> {
        match self.phase {
            IdentityPhase::Bootstrapping | IdentityPhase::Ready => None,
            IdentityPhase::Retiring { until, .. } | IdentityPhase::Draining { until } => Some(until),
        }
    }
}

/// What has changed among the identities, for `System::propagate`.
#[derive(Default)]
pub(super) struct IdentityChanges {
    /// What the table has to know.
    pub reshapes: Vec<Reshape>,
    /// One has started, begun to retire or stopped, which changes arcs.
    pub has_new_arcs: bool,
    /// One has become ready, or its vacancies have changed.
    pub has_new_status: bool,
}

pub(super) struct Identities {
    settings: Settings,
    all: LiteMap<IdentityId, OwnIdentity>,
    /// In a signed mesh, each identity's key is derived from this and its number.
    secret: [u8; 32],
    started: u64,
    changes: IdentityChanges,
}

impl Identities {
    pub fn new(settings: Settings, secret: [u8; 32]) -> Self {
        Self { settings, all: LiteMap::new(), secret, started: 0, changes: IdentityChanges::default() }
    }

    pub fn take_changes(&mut self) -> IdentityChanges {
        std::mem::take(&mut self.changes)
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn get(&self, id: IdentityId) -> Option<&OwnIdentity> {
        self.all.get(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = &OwnIdentity> {
        self.all.values()
    }

    pub fn members(&self) -> impl Iterator<Item = Member> {
        self.iter().map(OwnIdentity::member)
    }

    /// Those that are not retiring.
    pub fn staying(&self) -> impl Iterator<Item = Member> {
        self.members().filter(|member| !member.retiring)
    }

    pub fn main(&self) -> Option<Member> {
        self.members().find(|member| member.role() == Role::Main)
    }

    pub fn deadline(&self) -> Option<Time> {
        self.iter().flat_map(|own| [own.ends_at(), own.inherits_until]).flatten().min()
    }

    /// Starts an identity and its map. With a predecessor and a level, it uses that one's routes below the level until
    /// it has its own.
    pub fn start(
        &mut self,
        cx: &mut SystemContext,
        rng: &mut Rng,
        new: NewIdentity,
        predecessor: Option<(IdentityId, Level)>,
    ) -> Result<IdentityId, Limit> {
        let (NewIdentity { address, eldership, origin, entry }, Settings { plan, max_paths, .. }) =
            (new, self.settings);
        let is_virtual = address.virtual_level().is_some();
        // One place stays free for a main identity, and one for its successor.
        if is_virtual && self.all.len() + 2 >= Roster::MAX_MEMBERS {
            return Err(Limit::Identities);
        }
        self.started += 1;
        let signer = plan.scheme().map(|scheme| Signer::derive(scheme, &self.secret, self.started));
        let id = signer.as_ref().map_or(IdentityId(rng.u64(..)), Signer::id);
        let fingerprint = Fingerprint { eldership, id };
        let own = OwnIdentity {
            fingerprint,
            address,
            origin,
            born: cx.now,
            phase: IdentityPhase::Bootstrapping,
            vacancies: Vacancies::default(),
            inherits_until: predecessor.map(|_| cx.now + CONVERGENCE + INHERITANCE),
        };
        // How long it waits for its first full ETP, before it takes itself to be alone in its g-node.
        let patience = match origin {
            Origin::Founded => Duration::ZERO,
            Origin::Resumed => RESUME_WAIT,
            _ => CONVERGENCE,
        };
        let changes_lanes = origin == Origin::Migrated && plan.has_internal_addresses();
        let delay = if changes_lanes { LANE_CHANGE } else { Duration::ZERO };
        let seed = rng.u64(..);
        let setup =
            MapSetup { address, fingerprint, entry: entry.unwrap_or(0), patience, delay, max_paths, seed, signer };
        let identity = Identity::new(cx.now, &self.settings, &own.member(), origin, entry, rng.u64(..));
        cx.out.push(Output::StartIdentity(Box::new(identity), Box::new(Map::new(cx.now, setup))));
        if is_virtual {
            cx.notice(Notice::IdentityAdded(address, origin));
        }
        self.all.insert(id, own);
        self.changes.reshapes.push(Reshape::Add(id, address, predecessor));
        self.changes.has_new_arcs = true;
        Ok(id)
    }

    /// Takes an identity's word on its free positions. Says whether that ends its bootstrap.
    pub fn set_vacancies(&mut self, now: Time, id: IdentityId, vacancies: Vacancies) -> bool {
        let Some(own) = self.all.get_mut(&id).filter(|own| own.ends_at().is_none()) else { return false };
        let was_bootstrapping = own.phase == IdentityPhase::Bootstrapping;
        own.phase = IdentityPhase::Ready;
        own.vacancies = vacancies;
        if was_bootstrapping && own.member().role() == Role::Main && own.inherits_until.is_some() {
            own.inherits_until = Some(now + INHERITANCE);
        }
        self.changes.has_new_status = true;
        self.drain_if_replaced(now);
        was_bootstrapping
    }

    /// Makes an identity's address the system's at once, though it is still in bootstrap.
    pub fn promote(&mut self, id: IdentityId) {
        self.changes.reshapes.push(Reshape::Promote(id));
    }

    /// `moved` is the level of its g-node that has moved along with it, if one has. The successor serves the internal
    /// addresses in there.
    pub fn retire(&mut self, now: Time, id: IdentityId, moved: Option<Level>) {
        let Some(own) = self.all.get_mut(&id) else { return };
        let until = now + RETIREMENT;
        own.phase = if own.member().ready {
            IdentityPhase::Retiring { since: now, until }
        } else {
            IdentityPhase::Draining { until }
        };
        if let Some(level) = moved {
            self.changes.reshapes.push(Reshape::Retire(id, level));
        }
        self.changes.has_new_arcs = true;
        self.drain_if_replaced(now);
    }

    /// Once no successor is in bootstrap, the retiring identities start to drain.
    fn drain_if_replaced(&mut self, now: Time) {
        if self.iter().any(|own| own.phase == IdentityPhase::Bootstrapping) {
            return;
        }
        for (_, own) in &mut self.all {
            own.phase = match own.phase {
                IdentityPhase::Retiring { .. } => IdentityPhase::Draining { until: now + DRAINING },
                IdentityPhase::Draining { until } => IdentityPhase::Draining { until: until.min(now + DRAINING) },
                other => other,
            };
        }
    }

    pub fn stop(&mut self, cx: &mut SystemContext, id: IdentityId) {
        self.all.remove(&id);
        cx.out.push(Output::StopIdentity(id));
        self.changes.reshapes.push(Reshape::Remove(id));
        self.changes.has_new_arcs = true;
    }

    /// Ends the inheritances and retirements whose time is up.
    pub fn expire(&mut self, cx: &mut SystemContext) {
        let mut ended = Vec::new();
        // A successor starts before its predecessor retires.
        let oldest_unready =
            self.iter().filter(|own| own.phase == IdentityPhase::Bootstrapping).map(|own| own.born).min();
        for (&id, own) in &mut self.all {
            if own.inherits_until.take_if(|at| *at <= cx.now).is_some() {
                match own.phase {
                    IdentityPhase::Bootstrapping => own.inherits_until = Some(cx.now + INHERITANCE),
                    _ => self.changes.reshapes.push(Reshape::Disinherit(id)),
                }
            }
            if let IdentityPhase::Retiring { since, until } = &mut own.phase
                && *until <= cx.now
                && oldest_unready.is_some_and(|born| born <= *since)
            {
                *until = cx.now + RETIREMENT;
            }
            if own.ends_at().is_some_and(|at| at <= cx.now) {
                ended.push(id);
            }
        }
        for id in ended {
            self.stop(cx, id);
        }
    }
}

#[cfg(test)]
mod tests {
    use qspn_hier::Plan;

    use super::*;

    fn at(millis: u64) -> Time {
        Time::ZERO + Duration::from_millis(millis)
    }

    fn start(identities: &mut Identities, now: Time, number: u32, old: Option<IdentityId>) -> IdentityId {
        let address = Address::from_fn(Plan::default().depth(), |_| number.into());
        let new = NewIdentity { address, eldership: 0, origin: Origin::Migrated, entry: Some(0) };
        let (cx, rng) = (&mut SystemContext { now, out: &mut Vec::new() }, &mut Rng::with_seed(number.into()));
        identities.start(cx, rng, new, old.map(|old| (old, 0))).ok().unwrap()
    }

    fn run_until(identities: &mut Identities, end: Time) {
        while let Some(now) = identities.deadline().filter(|&now| now <= end) {
            identities.expire(&mut SystemContext { now, out: &mut Vec::new() });
        }
    }

    fn with_one_ready() -> (Identities, IdentityId) {
        let mut identities = Identities::new(Settings::new(Plan::default()), [0; 32]);
        let id = start(&mut identities, at(0), 1, None);
        identities.set_vacancies(at(0), id, Vacancies::default());
        (identities, id)
    }

    #[test]
    fn an_old_identity_and_its_routes_outlast_the_slowest_bootstrap() {
        let (mut identities, old) = with_one_ready();
        let new = start(&mut identities, at(0), 2, Some(old));
        identities.retire(at(0), old, Some(0));
        run_until(&mut identities, at(19_900));
        assert!(identities.get(old).is_some_and(|own| own.member().ready));
        assert!(!identities.take_changes().reshapes.iter().any(|it| matches!(it, Reshape::Disinherit(_))));
        identities.set_vacancies(at(19_900), new, Vacancies::default());
        let mut is_there_at = |millis| {
            run_until(&mut identities, at(millis));
            identities.get(old).is_some()
        };
        assert_eq!([20_399, 20_400].map(&mut is_there_at), [true, false]);
    }

    #[test]
    fn an_identity_that_starts_later_does_not_keep_a_retiring_one() {
        let (mut identities, old) = with_one_ready();
        let new = start(&mut identities, at(0), 2, Some(old));
        identities.retire(at(0), old, Some(0));
        start(&mut identities, at(10), 3, None);
        identities.set_vacancies(at(20), new, Vacancies::default());
        run_until(&mut identities, at(4000));
        assert!(identities.get(old).is_none());
    }
}
