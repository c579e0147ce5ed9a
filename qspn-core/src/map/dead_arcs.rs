//! Arcs that are known to be dead, so that nobody tries one stale path over them after another.

use qspn_hier::{ArcId, IdentityId};

use crate::{
    Time,
    parts::{SeenSet, bases::CONVERGENCE},
    wire::{Etp, Obituary, Path},
};

const MAX_DEAD: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct DeadArcKey {
    arc: ArcId,
    /// In a signed mesh, the identity at which the arc starts. Only that one can declare it dead.
    owner: Option<IdentityId>,
}

/// In a signed mesh, each has its owner's notice, to be passed on.
pub(super) struct DeadArcs(SeenSet<DeadArcKey, Option<Obituary>>);

impl DeadArcs {
    /// An arc counts as dead until every path over it has been withdrawn. A notice deletes no offer, so a wrong one
    /// does no harm beyond that time.
    pub fn new() -> Self {
        Self(SeenSet::new(CONVERGENCE, MAX_DEAD))
    }

    pub fn insert(&mut self, now: Time, arc: ArcId) {
        self.0.renew(now, DeadArcKey { arc, owner: None }, None);
    }

    pub fn insert_signed(&mut self, now: Time, owner: IdentityId, obituary: Obituary) {
        self.0.renew(now, DeadArcKey { arc: obituary.arc, owner: Some(owner) }, Some(obituary));
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn expire(&mut self, now: Time) {
        self.0.expire(now);
    }

    /// The dead arcs on a path, from its hop `start` on.
    fn on_path(&self, path: &Path, start: usize) -> impl Iterator<Item = (ArcId, Time, &Option<Obituary>)> {
        (start..path.hops.len()).filter_map(move |index| {
            let arc = path.hops[index].arc;
            let owner = path.proof.as_ref().and_then(|proof| proof.crossings.get(index)).map(|crossing| crossing.tail);
            let (until, obituary) = self.0.get(&DeadArcKey { arc, owner })?;
            Some((arc, until, obituary))
        })
    }

    /// If a path crosses a dead arc from its hop `start` on: until when that arc counts as dead.
    pub fn dead_until(&self, path: &Path, start: impl FnOnce() -> usize) -> Option<Time> {
        if self.is_empty() {
            return None;
        }
        self.on_path(path, start()).next().map(|(_, until, _)| until)
    }

    /// Names the dead arcs of a path in an ETP, as the cause of its change.
    pub fn add_causes(&self, path: &Path, start: usize, etp: &mut Etp) {
        for (arc, _, obituary) in self.on_path(path, start) {
            match obituary {
                Some(obituary) if !etp.obituaries.contains(obituary) => etp.obituaries.push(obituary.clone()),
                None if !etp.dead.contains(&arc) => etp.dead.push(arc),
                _ => {}
            }
        }
    }
}
