//! What a system keeps across restarts.

use std::time::Duration;

use qspn_core::{
    link::LinkKey,
    wire::{Role, SystemId},
};
use qspn_hier::{Address, Level, Plan};

use super::{Step, System, lifecycle::Birth};
use crate::{Effect, Origin};

/// Connectivity identities are stored once they have stood for this long. Most go sooner, and spare the flash.
const SETTLED: Duration = Duration::from_secs(8);
/// After a power cut, this long may pass until the neighbours in a stored g-node are back.
const DORMANCY: Duration = Duration::from_secs(3600);

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stored {
    pub system: SystemId,
    pub seat: Option<Seat>,
    /// The g-nodes in which the system has connectivity identities, each with its level. Without those, a restart
    /// would split them, and renumber their members.
    pub holds: Vec<(Address, Level)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seat {
    pub address: Address,
    pub eldership: u32,
}

impl Stored {
    pub fn new(system: SystemId, seat: Option<Seat>) -> Self {
        Self { system, seat, holds: Vec::new() }
    }

    /// Without what this network has no place for.
    pub(super) fn within(mut self, plan: &Plan) -> Self {
        let exists = |address: &Address| plan.admits(address) && address.virtual_level().is_none();
        self.seat.take_if(|seat| !exists(&seat.address));
        self.holds.retain(|(gnode, level)| exists(gnode) && (1..=plan.depth()).contains(level));
        self
    }
}

impl System {
    pub(super) fn store(&mut self, step: &mut Step, stored: Stored) {
        if self.stored != stored {
            self.stored = stored.clone();
            step.out.push(Effect::Store(stored));
        }
    }

    pub(super) fn store_holds_later(&mut self, step: &mut Step) {
        let has_any = self.identities.values().any(|own| own.member.role() == Role::Connectivity);
        self.store_at = (has_any || !self.stored.holds.is_empty()).then_some(step.now + SETTLED);
    }

    pub(super) fn store_holds(&mut self, step: &mut Step) {
        let members = self.identities.values().map(|own| own.member).filter(|member| !member.retiring);
        let live =
            members.filter_map(|it| it.address.virtual_level().map(|level| (it.address.gnode(level + 1), level + 1)));
        let mut holds: Vec<_> = live.chain(self.dormant.iter().copied()).collect();
        tiny_sort::unstable::sort(&mut holds);
        holds.dedup();
        self.store(step, Stored { holds, ..self.stored.clone() });
    }

    /// Takes up the stored g-nodes that a neighbour turns out to be in. Alone in one, an identity would only hide it.
    pub(super) fn wake_dormant(&mut self, step: &mut Step, key: LinkKey) {
        if step.now - self.started > DORMANCY {
            self.dormant.clear();
        }
        let members = self.contacts.get(&key).and_then(|it| it.roster.as_ref()).map_or(&[][..], |it| &it.members);
        let is_here = |(gnode, level): &mut (Address, Level)| members.iter().any(|it| it.address.shares(gnode, *level));
        for (gnode, level) in self.dormant.extract_if(.., is_here).collect::<Vec<_>>() {
            let birth = Birth::stand_in(&mut self.rng, gnode, level - 1, Origin::LeftBehind, level - 1);
            self.add(step, birth);
        }
    }
}
