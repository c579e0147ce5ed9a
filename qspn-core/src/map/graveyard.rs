//! Arcs that are known to be dead, so that nobody tries one stale path over them after another.

use std::time::Duration;

use qspn_hier::{ArcId, IdentityId};
use rustc_hash::FxHashMap;

use crate::{
    Time,
    wire::{Etp, Obituary, Path},
};

/// By then every path over the arc has been withdrawn. Since a notice deletes nothing, a wrong one does no lasting harm.
const MOURNING: Duration = Duration::from_secs(3);
const MAX_DEAD: usize = 4096;

/// An arc, and in a signed mesh the identity that it starts at.
type Name = (ArcId, Option<IdentityId>);

#[derive(Default)]
pub(super) struct Graveyard(FxHashMap<Name, (Time, Option<Obituary>)>);

impl Graveyard {
    pub fn bury(&mut self, now: Time, arc: ArcId, signed: Option<(IdentityId, Obituary)>) {
        let (owner, obituary) = signed.unzip();
        if self.0.len() < MAX_DEAD {
            self.0.insert((arc, owner), (now + MOURNING, obituary));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn forget(&mut self, now: Time) {
        self.0.retain(|_, (until, _)| *until > now);
    }

    fn graves(&self, path: &Path, start: usize) -> impl Iterator<Item = (ArcId, &(Time, Option<Obituary>))> {
        let owner = |index: usize| Some(path.proof.as_ref()?.crossings.get(index)?.tail);
        let indices = start..path.hops.len();
        indices.filter_map(move |at| Some((path.hops[at].arc, self.0.get(&(path.hops[at].arc, owner(at)))?)))
    }

    /// Until when a path is to be passed over, going by its hops from `start` on.
    pub fn dead_until(&self, path: &Path, start: impl FnOnce() -> usize) -> Option<Time> {
        if self.is_empty() {
            return None;
        }
        self.graves(path, start()).map(|(_, (until, _))| *until).next()
    }

    /// Names the dead arcs of a path as the cause of an ETP.
    pub fn blame(&self, path: &Path, start: usize, etp: &mut Etp) {
        for (arc, (_, obituary)) in self.graves(path, start) {
            match obituary {
                Some(obituary) if !etp.obituaries.contains(obituary) => etp.obituaries.push(obituary.clone()),
                None if !etp.dead.contains(&arc) => etp.dead.push(arc),
                _ => {}
            }
        }
    }
}
