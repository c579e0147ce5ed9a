//! The peers on one port. All hear the same ETPs, so this decides what any of them needs, and when.

use std::{sync::Arc, time::Duration};

use qspn_hier::{Coordinate, LevelSet, Summary};
use rustc_hash::{FxHashMap, FxHashSet};

use super::{
    authenticator::{PathAuthenticator, level_starts},
    dead_arcs::DeadArcs,
    hub::HubCoverage,
};
use crate::{
    Pace, Time,
    wire::{Etp, Path},
};

/// However often they are asked for, a port carries no more full ETPs than one in this time, after a burst.
pub(super) const FULL_GAP: Duration = Duration::from_millis(250);
const FULL_BURST: u32 = 16;

/// A change to our advertisement for one g-node.
pub(super) struct PathChange {
    pub gnode: Coordinate,
    pub old: Option<Arc<Path>>,
    pub new: Option<Arc<Path>>,
    /// It is from an earlier round, so a signed path that looks the same may have newer signatures.
    pub was_delayed: bool,
}

impl PathChange {
    /// Whether the path went or got dearer, so that traffic on the old one may be lost.
    fn is_urgent(&self) -> bool {
        self.old.as_ref().is_some_and(|old| self.new.as_ref().is_none_or(|new| new.cost > old.cost))
    }
}

/// Until when ETPs wait, because the listeners lag or the port is narrow.
#[derive(Debug, Default)]
pub(super) struct EtpPause {
    pub routine_until: Time,
    /// For urgent changes and full ETPs.
    pub urgent_until: Time,
}

/// What the listeners knew when a pause began. However many changes come meanwhile, they get only the outcome.
#[derive(Debug)]
pub(super) struct EtpBacklog {
    /// The old advertisements for the g-nodes that have changed since.
    pub paths: FxHashMap<Coordinate, Option<Arc<Path>>>,
    /// The old summaries of our own g-nodes.
    pub own: Vec<Summary>,
    is_urgent: bool,
}

#[derive(Debug, Default)]
pub(super) struct Listeners {
    /// Each peer's largest g-node that we are not in, lowest level first.
    pub gnodes: Vec<Coordinate>,
    pub wants_full: bool,
    full_etps: Pace,
    /// The last token that they have been asked to acknowledge.
    pub asked: u32,
    pub pause: EtpPause,
    pub backlog: Option<Box<EtpBacklog>>,
    /// The hubs among the peers.
    pub coverage: Vec<HubCoverage>,
    /// The destinations whose paths lead through such a hub, and have not been sent.
    pub withheld: FxHashSet<Coordinate>,
}

impl Listeners {
    pub fn add(&mut self, gnode: Coordinate) {
        let key = |gnode: &Coordinate| (gnode.level(), gnode.position());
        if let Err(index) = self.gnodes.binary_search_by_key(&key(&gnode), key) {
            self.gnodes.insert(index, gnode);
        }
    }

    /// Adds the changes to the backlog if there is one or a pause is on. Returns the pause's end if it is still on.
    pub fn defer(&mut self, now: Time, changes: &[PathChange], known_own: &[Summary], has_acks: bool) -> Option<Time> {
        let mut backlog = match self.backlog.take() {
            Some(backlog) => backlog,
            None if now >= self.pause.routine_until => return None,
            None => Box::new(EtpBacklog { paths: FxHashMap::default(), own: known_own.to_vec(), is_urgent: false }),
        };
        for change in changes {
            if [&change.old, &change.new].into_iter().flatten().any(|path| self.can_use(path)) {
                backlog.paths.entry(change.gnode).or_insert_with(|| change.old.clone());
                backlog.is_urgent |= change.is_urgent();
            }
        }
        let until = if backlog.is_urgent || self.wants_full || has_acks {
            self.pause.urgent_until
        } else {
            self.pause.routine_until
        };
        self.backlog = Some(backlog);
        (now < until).then_some(until)
    }

    /// Says whether a full ETP is wanted and may go now, and if so counts it as sent.
    pub fn take_full(&mut self, now: Time) -> bool {
        let is_due = self.wants_full && self.full_etps.admits(now, FULL_BURST, FULL_GAP);
        if is_due {
            self.wants_full = false;
        }
        is_due
    }

    /// Adds the summaries of those of our g-nodes that are a listener's siblings, if they differ from `known`.
    pub fn write_own(
        &self,
        etp: &mut Etp,
        own: &[Summary],
        known: &[Summary],
        mut authenticator: Option<&mut PathAuthenticator>,
    ) {
        let levels: LevelSet = self.gnodes.iter().map(|gnode| gnode.level()).collect();
        for (level, &summary) in (0..).zip(own) {
            if levels.contains(level) && known.get(usize::from(level)) != Some(&summary) {
                etp.own.push((level, summary));
                if let Some(authenticator) = &mut authenticator {
                    etp.claims.push((level, authenticator.end_claim(level, summary)));
                }
            }
        }
    }

    /// Adds a path that the listeners do not hold yet, unless none of them needs it.
    pub fn write_new(
        &mut self,
        etp: &mut Etp,
        gnode: Coordinate,
        path: &Arc<Path>,
        authenticator: Option<&PathAuthenticator>,
    ) {
        if !self.can_use(path) {
            return;
        }
        if self.users(path).all(|user| self.coverage.iter().any(|hub| hub.covers(user, path))) {
            self.withheld.insert(gnode);
        } else {
            etp.paths.push(self.grouped(path, authenticator));
        }
    }

    /// Adds what the listeners must know of a change. A full ETP lists its paths anyway, and gets only the cause.
    pub fn write_change(
        &mut self,
        etp: &mut Etp,
        change: &PathChange,
        dead_arcs: &DeadArcs,
        authenticator: Option<&PathAuthenticator>,
    ) {
        let was_withheld = self.withheld.remove(&change.gnode);
        let old = change.old.as_ref().filter(|path| !was_withheld && self.can_use(path));
        let new = change.new.as_ref().filter(|path| self.can_use(path));
        if !etp.full {
            match (old, new) {
                (None, None) => {}
                (None, Some(new)) => self.write_new(etp, change.gnode, new, authenticator),
                (Some(_), None) => etp.withdrawn.push(change.gnode),
                (Some(old), Some(new)) => {
                    let may_be_signed_anew = change.was_delayed && authenticator.is_some();
                    if may_be_signed_anew || !self.looks_the_same(old, new, authenticator) {
                        etp.paths.push(self.grouped(new, authenticator));
                    }
                }
            }
        }
        if let Some(old) = old {
            dead_arcs.add_causes(old, self.first_visible_hop(old), etp);
        }
    }

    /// The listeners that would take a path. One ignores a path that passes through it, or that ends inside a g-node
    /// which it is outside of.
    fn users(&self, path: &Path) -> impl Iterator<Item = Coordinate> {
        let end = path.hops.last().map_or(0, |hop| hop.gnode.level());
        let in_view = self.gnodes.iter().copied().take_while(move |gnode| gnode.level() <= end);
        in_view.filter(|&gnode| path.hops.iter().all(|hop| hop.gnode != gnode))
    }

    fn can_use(&self, path: &Path) -> bool {
        self.users(path).next().is_some()
    }

    /// By the grouping rule, every listener drops the hops before this one, so they need not be sent.
    fn first_visible_hop(&self, path: &Path) -> usize {
        path.outside(self.gnodes.first().map_or(0, |gnode| gnode.level()))
    }

    /// A path as it is sent.
    fn grouped(&self, path: &Arc<Path>, authenticator: Option<&PathAuthenticator>) -> Arc<Path> {
        let start = self.first_visible_hop(path);
        if start == 0 && authenticator.is_none() {
            return path.clone();
        }
        let proof = authenticator.and_then(|authenticator| authenticator.export(path, start)).map(Box::new);
        Arc::new(Path { hops: path.hops[start..].into(), proof, ..**path })
    }

    /// Whether two paths differ only in what the listeners do not see.
    fn looks_the_same(&self, old: &Path, new: &Path, authenticator: Option<&PathAuthenticator>) -> bool {
        let (old_start, new_start) = (self.first_visible_hop(old), self.first_visible_hop(new));
        let hops = &new.hops[new_start..];
        let proofs = old.proof.as_ref().zip(new.proof.as_ref());
        (old.cost, old.summary, &old.hops[old_start..]) == (new.cost, new.summary, hops)
            && proofs.is_none_or(|(old, new)| old.crossings[old_start..] == new.crossings[new_start..])
            && authenticator.is_none_or(|it| level_starts(hops).all(|at| !it.renewed.contains(&hops[at].arc)))
    }
}
