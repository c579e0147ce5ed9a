//! Keeps the stored state up to date, and takes the stored connectivity identities up again after a restart.

use std::time::Duration;

use qspn_core::{
    Time,
    parts::Waits,
    wire::{Member, Role, SystemId},
};
use qspn_hier::{Address, Level};

use super::{context::SystemContext, identities::Identities};
use crate::{
    notice::Origin,
    output::Output,
    stored::{Seat, Stored},
};

/// Connectivity identities are stored once they have lasted for the first of these. Most go sooner, which spares the
/// flash. Each change puts the write off, so that a burst of them takes one, but no further than the longest.
const STORE_DELAY: Waits = Waits::doubling(Duration::from_secs(8), 1);
/// After a power cut, this long may pass until the neighbours in a stored g-node are back.
const RESUME_WINDOW: Duration = Duration::from_secs(3600);
/// A g-node stays stored for this long after its connectivity identity has gone, and so many at most. That may have gone
/// only because the members that needed it were out of reach.
const FORMER_HOLD_LIFE: Duration = Duration::from_secs(30 * 24 * 3600);
const MAX_FORMER_HOLDS: usize = 64;

pub(super) struct Storage {
    stored: Stored,
    /// The stored g-nodes, each with its level, in which no neighbour has been seen yet. A connectivity identity that
    /// was alone in one would only hide the real g-node from this system, so it waits.
    unresumed: Vec<(Address, Level)>,
    /// The stored g-nodes whose identities have gone, and since when. The oldest is first.
    former: Vec<((Address, Level), Time)>,
    started: Time,
    /// When the connectivity identities first and last changed, since they were last stored.
    changed: Option<(Time, Time)>,
}

impl Storage {
    pub fn new(now: Time, stored: Stored) -> Self {
        Self { unresumed: stored.holds.clone(), stored, former: Vec::new(), started: now, changed: None }
    }

    pub fn system(&self) -> SystemId {
        self.stored.system
    }

    pub fn deadline(&self) -> Option<Time> {
        self.changed.map(|(first, last)| (last + STORE_DELAY.first).min(first + STORE_DELAY.longest))
    }

    /// Drops a state that is another router's too, as on a cloned disk.
    pub fn start_afresh(&mut self, system: SystemId) {
        self.stored = Stored::new(system, None);
        self.unresumed.clear();
        self.former.clear();
    }

    /// Whether this system holds that g-node together even with no outage.
    pub fn holds(&self, gnode: Address, level: Level) -> bool {
        self.stored.holds.contains(&(gnode, level))
    }

    pub fn store_seat(&mut self, cx: &mut SystemContext, seat: Seat) {
        self.store(cx, Stored { seat: Some(seat), ..self.stored.clone() });
    }

    pub fn identities_changed(&mut self, now: Time, identities: &Identities) {
        let has_any = identities.members().any(|member| member.role() == Role::Connectivity);
        let first = self.changed.map_or(now, |(first, _)| first);
        self.changed = (has_any || !self.stored.holds.is_empty()).then_some((first, now));
    }

    pub fn wake(&mut self, cx: &mut SystemContext, identities: &Identities) {
        if self.deadline().is_none_or(|at| at > cx.now) {
            return;
        }
        self.changed = None;
        let mut holds = self.unresumed.clone();
        for own in identities.iter().filter(|own| own.origin() != Origin::Bridge) {
            let Member { address, retiring: false, .. } = own.member() else { continue };
            let Some(level) = address.virtual_level() else { continue };
            let hold = (address.gnode(level + 1), level + 1);
            if cx.now - own.born() >= STORE_DELAY.first || self.stored.holds.contains(&hold) {
                holds.push(hold);
            } else {
                self.changed = Some((cx.now, cx.now));
            }
        }
        for &hold in &self.stored.holds {
            if self.former.iter().all(|&(known, _)| known != hold) {
                self.former.push((hold, cx.now));
            }
        }
        self.former.retain(|(hold, since)| !holds.contains(hold) && cx.now - *since < FORMER_HOLD_LIFE);
        self.former.drain(..self.former.len().saturating_sub(MAX_FORMER_HOLDS));
        holds.extend(self.former.iter().map(|&(hold, _)| hold));
        tiny_sort::unstable::sort(&mut holds);
        holds.dedup();
        self.store(cx, Stored { holds, ..self.stored.clone() });
    }

    /// The stored g-nodes that one of these identities is in, and that can now be resumed.
    pub fn take_resumable(&mut self, now: Time, members: &[Member]) -> Vec<(Address, Level)> {
        if now - self.started > RESUME_WINDOW {
            self.unresumed.clear();
        }
        let is_here = |(gnode, level): &mut (Address, Level)| members.iter().any(|it| it.address.shares(gnode, *level));
        self.unresumed.extract_if(.., is_here).collect()
    }

    fn store(&mut self, cx: &mut SystemContext, stored: Stored) {
        if self.stored != stored {
            self.stored = stored.clone();
            cx.out.push(Output::Store(stored));
        }
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;
    use qspn_hier::Plan;

    use super::*;
    use crate::{Settings, system::identities::NewIdentity};

    #[test]
    fn under_churn_a_lasting_identity_is_stored_and_passing_ones_are_not() {
        let (plan, rng, mut out) = (Plan::default(), &mut Rng::with_seed(1), Vec::new());
        let mut identities = Identities::new(Settings::new(plan), [0; 32]);
        let mut storage = Storage::new(Time::ZERO, Stored::new(SystemId(1), None));
        let gnode = |number: u32| Address::from_fn(plan.depth(), |_| number.into()).gnode(1);
        let mut passing = None;
        for step in 0..40 {
            let cx = &mut SystemContext { now: Time::ZERO + Duration::from_secs(3) * step, out: &mut out };
            if let Some(id) = passing {
                identities.stop(cx, id);
            }
            let new = NewIdentity::connectivity(rng, gnode(step), 0, Origin::LeftBehind, 0);
            passing = identities.start(cx, rng, new, None).ok().filter(|_| step > 0);
            storage.identities_changed(cx.now, &identities);
            storage.wake(cx, &identities);
            assert!(step < 6 || storage.holds(gnode(0), 1), "step {step}");
        }
        assert_eq!(out.iter().filter(|effect| matches!(effect, Output::Store(_))).count(), 1);
    }
}
