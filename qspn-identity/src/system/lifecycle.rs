//! Identities start, replace each other and go. An identity's address never changes: a move makes a new one.

use std::time::Duration;

use fastrand::Rng;
use qspn_core::{
    Pacing, Time,
    kernel::KernelChange,
    link::LinkKey,
    parts::{Backoff, Timer, Waits, earliest, jitter},
    wire::{Answer, Grant, Member, Move, Role, Roster, SystemId},
};
use qspn_hier::{Address, Fingerprint, IdentityId, Level, Plan};

use super::{
    bridges::Bridges,
    context::SystemContext,
    hooking::{Hooking, HookingInputs, HookingOutcome},
    identities::{INHERITANCE, Identities, IdentityChanges, NewIdentity},
    neighbours::Neighbours,
    orders::MigrationOrder,
    pacing::PortPacing,
    pleas::{PleaHandler, ReceivedPlea},
    storage::Storage,
};
use crate::{
    messages::{Departure, IdentityEvent, Vacancies},
    notice::{Notice, Origin},
    settings::Settings,
    stored::{Seat, Stored},
};

/// After losing its address a system waits before it hooks, for the maps to show what its own position hid. The wait
/// doubles with each loss that follows another within the second time, so that no address can keep cycling.
const REHOOK_WAITS: Waits = Waits::doubling(Duration::from_millis(100), 6);
const LOSS_MEMORY: Duration = Duration::from_secs(30);

/// The system's identities, and all that starts or ends one.
pub(super) struct Lifecycle {
    plan: Plan,
    rng: Rng,
    identities: Identities,
    /// Set while there is no main identity.
    hooking: Option<Box<Hooking>>,
    pleas: PleaHandler,
    bridges: Bridges,
    pacing: PortPacing,
    storage: Storage,
    address_losses: Backoff,
    pub order: MigrationOrder,
    /// When to remove what an earlier run left in the kernel.
    sweep: Timer,
    /// The roster has changed in something else than its identities.
    has_new_roster: bool,
}

/// What the rest of the system reads.
impl Lifecycle {
    pub fn identities(&self) -> &Identities {
        &self.identities
    }

    pub fn hooking(&self) -> Option<&Hooking> {
        self.hooking.as_deref()
    }

    pub fn bridges(&self) -> &Bridges {
        &self.bridges
    }

    pub fn system(&self) -> SystemId {
        self.storage.system()
    }

    /// How much longer than otherwise messages take here.
    pub fn lag(&self) -> Duration {
        self.pacing.longest_delay()
    }

    pub fn roster(&self, neighbours: &Neighbours) -> Roster {
        let candidate = if self.identities.is_empty() { self.hooking().and_then(Hooking::candidate) } else { None };
        let members = self.identities.members().collect();
        Roster { system: self.system(), wants_reply: false, members, candidate, hub: neighbours.is_hub() }
    }

    /// Hooking and pleas ask in the name of no identity, so their answers are known by the token.
    pub fn awaits(&self, token: u64) -> bool {
        self.pleas.awaits(token) || self.hooking().is_some_and(|hooking| hooking.awaits(token))
    }

    /// The next timer but a bridge's end, and hooking's, which goes on for ever in a system that finds no room.
    pub fn next_duty(&self) -> Option<Time> {
        let Self { identities, pleas, storage, order, sweep, .. } = self;
        earliest(&[identities.deadline(), pleas.deadline(), storage.deadline(), order.deadline(), sweep.deadline()])
    }

    pub fn deadline(&self) -> Option<Time> {
        let [hooking, consent] = [Hooking::deadline, Hooking::consent_due].map(|due| self.hooking().and_then(due));
        earliest(&[self.next_duty(), self.bridges.deadline(), hooking, consent])
    }
}

/// What it is told.
impl Lifecycle {
    pub fn new(now: Time, settings: Settings, stored: Option<Stored>, seed: u64, secret: [u8; 32]) -> Self {
        let (plan, mut rng) = (settings.plan, Rng::with_seed(seed));
        let stored = stored.unwrap_or_else(|| Stored::new(SystemId(rng.u64(..)), None)).within(&plan);
        Self {
            plan,
            identities: Identities::new(settings, secret),
            hooking: Some(Box::new(Hooking::new(now, &mut rng, stored.seat))),
            pleas: PleaHandler::default(),
            bridges: Bridges::new(settings.bridge_time),
            pacing: PortPacing::default(),
            address_losses: Backoff::default(),
            order: MigrationOrder::default(),
            // With no address to resume, the routes that a killed daemon left can only mislead.
            sweep: if stored.seat.is_none() { Timer::at(now) } else { Timer::default() },
            storage: Storage::new(now, stored),
            has_new_roster: false,
            rng,
        }
    }

    pub fn take_changes(&mut self, now: Time) -> IdentityChanges {
        let changes = self.identities.take_changes();
        if changes.has_new_arcs {
            self.storage.identities_changed(now, &self.identities);
        }
        changes
    }

    pub fn take_new_roster(&mut self) -> bool {
        std::mem::take(&mut self.has_new_roster)
    }

    pub fn set_pacing(&mut self, cx: &mut SystemContext, pacing: Pacing) {
        self.pacing.set(cx, &self.identities, pacing);
    }

    /// A neighbour that is slow, or whose link is still coming up, may know of a network. So we do not found one yet.
    pub fn postpone_founding(&mut self, now: Time, delay: Duration) {
        if let Some(hooking) = &mut self.hooking {
            hooking.postpone_founding(now, delay);
        }
    }

    pub fn rosters_changed(&mut self, now: Time, neighbours: &Neighbours) {
        if let Some(hooking) = &mut self.hooking {
            self.has_new_roster |= hooking.rosters_changed(now, neighbours);
        }
    }

    /// Runs all timers but hooking's.
    pub fn wake(&mut self, cx: &mut SystemContext) {
        if self.sweep.fire(cx.now) {
            cx.change_kernel(vec![KernelChange::Sweep]);
        }
        self.order.wake(cx, &self.identities);
        self.storage.wake(cx, &self.identities);
        self.pleas.wake(cx.now);
        self.bridges.expire(cx, &self.identities);
        self.identities.expire(cx);
    }

    pub fn wake_hooking(&mut self, cx: &mut SystemContext, neighbours: &Neighbours) {
        self.with_hooking(cx, neighbours, |hooking, cx, inputs| hooking.wake(cx, inputs));
    }

    pub fn wake_consent(&mut self, now: Time) {
        if let Some(hooking) = &mut self.hooking {
            self.has_new_roster |= hooking.poll_consent(now);
        }
    }

    pub fn receive_plea(&mut self, cx: &mut SystemContext, neighbours: &Neighbours, plea: ReceivedPlea) {
        let has_room_soon = self.identities.staying().any(|member| !member.ready || member.room.contains(0));
        let inputs = &mut HookingInputs { plan: &self.plan, neighbours, lag: self.lag(), rng: &mut self.rng };
        if let Some(new) = self.pleas.receive_plea(cx, inputs, has_room_soon, plea) {
            self.start_identity(cx, new, None);
        }
    }

    pub fn receive_answer(&mut self, cx: &mut SystemContext, neighbours: &Neighbours, token: u64, answer: &Answer) {
        if let Some(new) = self.pleas.answered(&mut self.rng, token, answer) {
            self.start_identity(cx, new, None);
        }
        self.with_hooking(cx, neighbours, |hooking, cx, inputs| hooking.answered(cx.now, inputs, token, answer));
    }

    fn with_hooking(
        &mut self,
        cx: &mut SystemContext,
        neighbours: &Neighbours,
        work: impl FnOnce(&mut Hooking, &mut SystemContext, &mut HookingInputs) -> Option<HookingOutcome>,
    ) {
        let inputs = &mut HookingInputs { plan: &self.plan, neighbours, lag: self.lag(), rng: &mut self.rng };
        match self.hooking.as_mut().and_then(|hooking| work(hooking, cx, inputs)) {
            None => {}
            Some(HookingOutcome::Placed(main)) => {
                self.hooking = None;
                self.start_identity(cx, main, None);
            }
            Some(HookingOutcome::Forward(forwarder)) => _ = self.start_identity(cx, forwarder, None),
            Some(HookingOutcome::Taken(address)) => {
                cx.notice(Notice::Taken(address));
                self.hooking
                    .insert(Box::new(Hooking::new(cx.now, &mut self.rng, None)))
                    .rosters_changed(cx.now, neighbours);
                self.storage.start_afresh(SystemId(self.rng.u64(..)));
                self.sweep.set(cx.now);
                self.has_new_roster = true;
            }
        }
    }

    fn start_identity(
        &mut self,
        cx: &mut SystemContext,
        new: NewIdentity,
        predecessor: Option<(IdentityId, Level)>,
    ) -> Option<IdentityId> {
        let started = self.identities.start(cx, &mut self.rng, new, predecessor);
        let id = started.map_err(|limit| cx.limit_reached(limit)).ok()?;
        self.pacing.tell_new_identity(cx, id);
        if let Some((predecessor, _)) = predecessor {
            self.bridges.inherit(predecessor, id);
        }
        Some(id)
    }

    /// An identity reports its vacancies as soon as it has a map. Says whether this is the first time, which ends its
    /// bootstrap.
    pub fn receive_vacancies(&mut self, cx: &mut SystemContext, id: IdentityId, vacancies: Vacancies) -> bool {
        let is_first = self.identities.set_vacancies(cx.now, id, vacancies);
        let (true, Some(own)) = (is_first, self.identities.get(id)) else { return false };
        let (member, origin) = (own.member(), own.origin());
        if member.role() == Role::Main {
            cx.notice(Notice::Placed(member.address, origin));
            self.storage.store_seat(cx, Seat { address: member.address, eldership: member.fingerprint.eldership });
            if origin == Origin::Migrated {
                self.order.answer(cx, Ok(member.address));
            }
        }
        if origin == Origin::Resumed {
            self.sweep.set(cx.now + INHERITANCE);
        }
        true
    }

    /// Sees that one of our identities is in a g-node, and stays for `span` even if it does not seem needed.
    pub fn join_bridge(&mut self, cx: &mut SystemContext, (gnode, level, span): (Address, Level, Duration)) {
        let inside = self.identities.staying().find(|member| member.address.shares(&gnode, level));
        let id = match inside {
            Some(member) => member.id(),
            None => {
                // If we held this g-node together before, the split is the end of an outage, and nothing is left to heal.
                let origin = if self.storage.holds(gnode, level) { Origin::LeftBehind } else { Origin::Bridge };
                let new = NewIdentity::connectivity(&mut self.rng, gnode, level - 1, origin, level - 1);
                let Some(id) = self.start_identity(cx, new, None) else { return };
                if origin == Origin::Bridge {
                    self.bridges.add(cx.now, id);
                }
                id
            }
        };
        cx.tell_identity(id, IdentityEvent::StayFor(span));
    }

    pub fn order_migration(&mut self, cx: &mut SystemContext, level: Level) {
        self.order.give(cx, &self.plan, &self.identities, level);
    }

    /// Two neighbours with one address have no arc, so there may be no witness that has paths to both. But they see
    /// each other's rosters, and the younger hooks afresh.
    pub fn yield_to_duplicate(&mut self, cx: &mut SystemContext, neighbours: &Neighbours, link: LinkKey) {
        let Some(main) = self.identities.main() else { return };
        let is_elder_duplicate =
            |peer: &Member| peer.address == main.address && !peer.retiring && peer.fingerprint < main.fingerprint;
        if neighbours.members(link).iter().any(is_elder_duplicate) {
            let hook_afresh = Move { block: 0, vacated: 0, grant: None, eldest: 0, migration: false };
            self.relocate(cx, neighbours, main.id(), hook_afresh);
        }
    }

    /// Takes the stored connectivity identities up again, in the g-nodes that a neighbour turns out to be in.
    pub fn resume_connectivity(&mut self, cx: &mut SystemContext, neighbours: &Neighbours, link: LinkKey) {
        for (gnode, level) in self.storage.take_resumable(cx.now, neighbours.members(link)) {
            let new = NewIdentity::connectivity(&mut self.rng, gnode, level - 1, Origin::LeftBehind, level - 1);
            self.start_identity(cx, new, None);
        }
    }

    /// Starts a connectivity identity beside `old`'s g-node of `level`, to carry the traffic that `old` carried.
    fn leave_behind(&mut self, cx: &mut SystemContext, neighbours: &Neighbours, old: &Member, level: Level) {
        let was_bridge = self.identities.get(old.id()).is_some_and(|own| own.origin() == Origin::Bridge);
        let origin = if was_bridge { Origin::Bridge } else { Origin::LeftBehind };
        let entry = neighbours.peer_levels(old).into_iter().min().unwrap_or(0).max(level);
        let new = NewIdentity::connectivity(&mut self.rng, old.address, level, origin, entry);
        if let Some(new) = self.start_identity(cx, new, None) {
            self.bridges.inherit(old.id(), new);
        }
    }

    /// Carries out a g-node's move for one of our identities.
    pub fn relocate(&mut self, cx: &mut SystemContext, neighbours: &Neighbours, id: IdentityId, order: Move) {
        let Some(own) = self.identities.get(id).filter(|own| !own.member().retiring) else { return };
        let (old, depth) = (own.member(), self.plan.depth());
        let is_main = old.role() == Role::Main;
        let successor = order.grant.map(|grant| successor(&old, own.origin(), &order, grant));
        if is_main {
            cx.notice(Notice::Vacating(old.address, order.vacated));
        }
        // The parent that we leave may depend on us to stay connected.
        let leaves_parent = order.vacated + 1 < depth
            && successor.is_none_or(|new| !new.address.shares(&old.address, order.vacated + 1));
        let is_relay = || neighbours.peer_levels(&old).iter().filter(|&&level| level + 1 < depth).count() > 1;
        if leaves_parent && (order.migration || is_relay()) {
            self.leave_behind(cx, neighbours, &old, order.vacated);
        }
        match successor.and_then(|new| self.start_identity(cx, new, Some((id, order.block)))) {
            Some(_) if order.migration => {
                self.identities.retire(cx.now, id, Some(if is_main { order.block } else { 0 }))
            }
            // After a conflict the old address is the winner's, so it goes at once.
            Some(new) => {
                if is_main {
                    self.identities.promote(new);
                }
                self.identities.stop(cx, id);
            }
            None => {
                self.identities.stop(cx, id);
                if is_main {
                    self.hook_afresh(cx);
                }
            }
        }
        self.bridges.forget(id);
        // What an earlier run left in the kernel was for the address that we could not keep.
        if is_main && !old.ready {
            self.sweep.set(cx.now);
        }
    }

    fn hook_afresh(&mut self, cx: &SystemContext) {
        self.address_losses = self.address_losses.recent(cx.now, LOSS_MEMORY);
        let hooking = Hooking::new(cx.now, &mut self.rng, None);
        let wait = jitter(&mut self.rng, self.address_losses.wait(REHOOK_WAITS));
        self.hooking = Some(Box::new(hooking.not_before(cx.now + wait)));
        self.address_losses.fail(cx.now);
    }

    pub fn dismiss(&mut self, cx: &mut SystemContext, neighbours: &Neighbours, id: IdentityId, departure: Departure) {
        let Some(old) = self.identities.get(id).map(|own| own.member()) else { return };
        // Two of our own identities may each have counted on the other.
        if let Departure::IfCovered(level) = departure
            && !self.identities.staying().any(|other| other.id() != id && other.address.shares(&old.address, level))
        {
            return cx.tell_identity(id, IdentityEvent::Stay);
        }
        cx.notice(Notice::IdentityDismissed(old.address));
        if let Departure::ReplacedAt(level) = departure {
            self.leave_behind(cx, neighbours, &old, level);
        }
        self.bridges.forget(id);
        self.identities.retire(cx.now, id, None);
    }
}

/// The identity that replaces `old`. The members of a block keep their order of age, behind the eldership granted.
fn successor(old: &Member, old_origin: Origin, order: &Move, grant: Grant) -> NewIdentity {
    let (address, entry) = (old.address.moved(order.block, &grant.place), Some(grant.level));
    if old.role() != Role::Main {
        return NewIdentity { address, eldership: Fingerprint::YOUNGEST, origin: old_origin, entry };
    }
    let rank = old.fingerprint.eldership.saturating_sub(order.eldest);
    let eldership = grant.eldership.saturating_add(rank).min(Fingerprint::YOUNGEST - 1);
    NewIdentity { address, eldership, origin: if order.migration { Origin::Migrated } else { Origin::Entered }, entry }
}
