//! Identities start, replace each other and go. An identity's address never changes: a move makes a new one.

use std::time::Duration;

use qspn_core::{
    link::LinkKey,
    parts::jitter,
    wire::{Grant, Member, Move, Role, SystemId},
};
use qspn_hier::{Address, Fingerprint, IdentityId, Level};

use super::{
    context::SystemContext,
    hooking::{Hooking, HookingOutcome},
    identities::{INHERITANCE, NewIdentity},
    machine::{Placement, System},
};
use crate::{
    effect::Effect,
    messages::{Departure, IdentityEvent, Vacancies},
    notice::{Notice, Origin, Refusal},
    stored::Seat,
    timing::ORDER_TIMEOUT,
};

/// After losing its address a system waits this long before it hooks, for the maps to show what its own position hid.
/// The wait doubles with each loss that follows another within the second time, so that no address can keep cycling.
const REHOOK_WAIT: Duration = Duration::from_millis(100);
const LOSS_MEMORY: Duration = Duration::from_secs(30);

impl System {
    pub(super) fn start_identity(
        &mut self,
        cx: &mut SystemContext,
        new: NewIdentity,
        predecessor: Option<(IdentityId, Level)>,
    ) -> Option<IdentityId> {
        match self.identities.start(cx, &mut self.rng, new, predecessor) {
            Ok(id) => {
                self.pacing.tell_new_identity(cx, id);
                if let Some((predecessor, _)) = predecessor {
                    self.bridges.inherit(predecessor, id);
                }
                Some(id)
            }
            Err(limit) => {
                self.counters.limit_reached(cx, limit);
                None
            }
        }
    }

    pub(super) fn follow_hooking(&mut self, cx: &mut SystemContext, outcome: HookingOutcome) {
        match outcome {
            HookingOutcome::Placed(main) => {
                self.placement = Placement::HasMain;
                self.start_identity(cx, main, None);
            }
            HookingOutcome::Forward(forwarder) => _ = self.start_identity(cx, forwarder, None),
            HookingOutcome::Taken(address) => {
                cx.notice(Notice::Taken(address));
                let mut hooking = Hooking::new(cx.now, &mut self.rng, None);
                hooking.rosters_changed(cx.now, &self.neighbours);
                self.placement = Placement::Hooking(Box::new(hooking));
                self.storage.start_afresh(SystemId(self.rng.u64(..)));
                self.sweep_at = Some(cx.now);
                self.rosters.schedule_all(&self.neighbours);
            }
        }
    }

    /// An identity reports its vacancies as soon as it has a map, so the first report ends its bootstrap.
    pub(super) fn receive_vacancies(&mut self, cx: &mut SystemContext, id: IdentityId, vacancies: Vacancies) {
        if self.identities.set_vacancies(cx.now, id, vacancies) {
            self.finish_bootstrap(cx, id);
        }
    }

    fn finish_bootstrap(&mut self, cx: &mut SystemContext, id: IdentityId) {
        let Some(own) = self.identities.get(id) else { return };
        let (member, origin) = (own.member(), own.origin());
        if member.role() == Role::Main {
            cx.notice(Notice::Placed(member.address, origin));
            self.storage.store_seat(cx, Seat { address: member.address, eldership: member.fingerprint.eldership });
            if origin == Origin::Migrated {
                self.answer_order(cx, Ok(member.address));
            }
        }
        if origin == Origin::Resumed {
            self.sweep_at = Some(cx.now + INHERITANCE);
        }
        self.propagate(cx);
        for link in Vec::from_iter(self.neighbours.remote().map(|(link, _)| link)) {
            self.yield_to_duplicate(cx, link);
        }
    }

    /// Two neighbours with one address have no arc, so there may be no witness that has paths to both. But they see
    /// each other's rosters, and the younger hooks afresh.
    pub(super) fn yield_to_duplicate(&mut self, cx: &mut SystemContext, link: LinkKey) {
        let Some(main) = self.identities.main() else { return };
        let is_elder_duplicate =
            |peer: &Member| peer.address == main.address && !peer.retiring && peer.fingerprint < main.fingerprint;
        if self.neighbours.members(link).iter().any(is_elder_duplicate) {
            let hook_afresh = Move { block: 0, vacated: 0, grant: None, eldest: 0, migration: false };
            self.relocate(cx, main.id(), hook_afresh);
        }
    }

    /// Takes the stored connectivity identities up again, in the g-nodes that a neighbour turns out to be in.
    pub(super) fn resume_connectivity(&mut self, cx: &mut SystemContext, link: LinkKey) {
        for (gnode, level) in self.storage.take_resumable(cx.now, self.neighbours.members(link)) {
            let new = NewIdentity::connectivity(&mut self.rng, gnode, level - 1, Origin::LeftBehind, level - 1);
            self.start_identity(cx, new, None);
        }
    }

    /// Sees that one of our identities is in a g-node, and stays for `span` even if it does not seem needed.
    pub(super) fn join_bridge(&mut self, cx: &mut SystemContext, gnode: Address, level: Level, span: Duration) {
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

    /// Starts a connectivity identity beside `old`'s g-node of `level`, to carry the traffic that `old` carried.
    fn leave_behind(&mut self, cx: &mut SystemContext, old: &Member, level: Level) {
        let was_bridge = self.identities.get(old.id()).is_some_and(|own| own.origin() == Origin::Bridge);
        let origin = if was_bridge { Origin::Bridge } else { Origin::LeftBehind };
        let entry = self.neighbours.peer_levels(old).into_iter().min().unwrap_or(0).max(level);
        let new = NewIdentity::connectivity(&mut self.rng, old.address, level, origin, entry);
        if let Some(new) = self.start_identity(cx, new, None) {
            self.bridges.inherit(old.id(), new);
        }
    }

    /// Carries out a g-node's move for one of our identities.
    pub(super) fn relocate(&mut self, cx: &mut SystemContext, id: IdentityId, order: Move) {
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
        let is_relay = || self.neighbours.peer_levels(&old).iter().filter(|&&level| level + 1 < depth).count() > 1;
        if leaves_parent && (order.migration || is_relay()) {
            self.leave_behind(cx, &old, order.vacated);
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
            self.sweep_at = Some(cx.now);
        }
    }

    fn hook_afresh(&mut self, cx: &SystemContext) {
        if cx.now - self.last_address_loss > LOSS_MEMORY {
            self.address_losses = 0;
        }
        let hooking = Hooking::new(cx.now, &mut self.rng, None);
        let wait = jitter(&mut self.rng, REHOOK_WAIT * (1 << self.address_losses.min(6)));
        self.placement = Placement::Hooking(Box::new(hooking.not_before(cx.now + wait)));
        self.address_losses = self.address_losses.saturating_add(1);
        self.last_address_loss = cx.now;
    }

    pub(super) fn dismiss(&mut self, cx: &mut SystemContext, id: IdentityId, departure: Departure) {
        let Some(old) = self.identities.get(id).map(|own| own.member()) else { return };
        // Two of our own identities may each have counted on the other.
        if let Departure::IfCovered(level) = departure
            && !self.identities.staying().any(|other| other.id() != id && other.address.shares(&old.address, level))
        {
            return cx.tell_identity(id, IdentityEvent::Stay);
        }
        cx.notice(Notice::IdentityDismissed(old.address));
        if let Departure::ReplacedAt(level) = departure {
            self.leave_behind(cx, &old, level);
        }
        self.bridges.forget(id);
        self.identities.retire(cx.now, id, None);
    }

    pub(super) fn order_migration(&mut self, cx: &mut SystemContext, level: Level) {
        let highest = self.plan.depth().checked_sub(2);
        let refusal = match self.identities.main().filter(|main| main.ready) {
            _ if highest.is_none_or(|highest| level > highest) => Refusal::Level(highest),
            _ if self.order_until.is_some() => Refusal::Busy,
            None => Refusal::NoAddress,
            Some(main) => {
                self.order_until = Some(cx.now + ORDER_TIMEOUT);
                return cx.tell_identity(main.id(), IdentityEvent::Migrate(level));
            }
        };
        cx.out.push(Effect::Migrated(Err(refusal)));
    }

    /// The operator waits no longer. Once the new identity has started, the move takes place however slow its bootstrap.
    pub(super) fn end_overdue_order(&mut self, cx: &mut SystemContext) {
        let is_migrant =
            |main: &Member| self.identities.get(main.id()).is_some_and(|own| own.origin() == Origin::Migrated);
        let successor = self.identities.main().filter(|main| !main.ready && is_migrant(main));
        self.answer_order(cx, successor.map(|main| main.address).ok_or(Refusal::NoAnswer));
    }

    /// Tells the operator how the order to migrate has ended, if one is waiting.
    pub(super) fn answer_order(&mut self, cx: &mut SystemContext, outcome: Result<Address, Refusal>) {
        if self.order_until.take().is_some() {
            cx.out.push(Effect::Migrated(outcome));
        }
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

#[cfg(test)]
mod tests {
    use qspn_core::Time;
    use qspn_hier::Plan;

    use super::*;
    use crate::{Machine, Settings};

    #[test]
    fn an_order_whose_new_identity_is_still_in_bootstrap_has_not_failed() {
        let (plan, mut out) = (Plan::default(), Vec::new());
        let mut system = System::new(Time::ZERO, Settings::new(plan), None, 1, [0; 32]);
        let address = Address::from_fn(plan.depth(), |_| 1.into());
        let new = NewIdentity { address, eldership: 1, origin: Origin::Migrated, entry: Some(0) };
        system.follow_hooking(&mut SystemContext { now: Time::ZERO, out: &mut out }, HookingOutcome::Placed(new));
        system.order_until = Some(Time::ZERO + ORDER_TIMEOUT);
        system.wake(Time::ZERO + ORDER_TIMEOUT, &mut out);
        assert!(out.iter().any(|effect| matches!(effect, Effect::Migrated(Ok(at)) if *at == address)));
    }
}
