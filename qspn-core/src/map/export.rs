//! What each interface gets to hear of the map.

use std::{sync::Arc, time::Duration};

use qspn_hier::{Coordinate, LevelSet, Summary};

use super::{
    Map, MapOutput,
    graveyard::Graveyard,
    notary::{Notary, level_starts},
    way::Advert,
};
use crate::{
    Pace, Time,
    wire::{Etp, Message, Path},
};

/// However often they are asked for, an interface carries no more full ETPs than one in this time, after a burst.
const FULL_GAP: Duration = Duration::from_millis(250);
const FULL_BURST: u32 = 16;

/// The neighbours on one interface.
#[derive(Debug, Default)]
pub(super) struct Audience {
    /// What g-nodes they are to us, lowest level first.
    gnodes: Vec<Coordinate>,
    pub wants_full: bool,
    fulls: Pace,
}

pub(super) struct Change {
    pub gnode: Coordinate,
    pub old: Option<Arc<Path>>,
    pub new: Option<Arc<Path>>,
}

impl Audience {
    pub fn add(&mut self, gnode: Coordinate) {
        let key = |gnode: &Coordinate| (gnode.level(), gnode.position());
        if let Err(index) = self.gnodes.binary_search_by_key(&key(&gnode), key) {
            self.gnodes.insert(index, gnode);
        }
    }

    /// The grouping rule, as far as it holds for all listeners: where the part of a path starts that they may see.
    fn start(&self, path: &Path) -> usize {
        path.outside(self.gnodes.first().map_or(0, |gnode| gnode.level()))
    }

    /// A path is left out if every listener must ignore it: it ends inside a g-node that the listener is outside of,
    /// or passes through the listener.
    fn hears(&self, path: &Path) -> bool {
        let end = path.hops.last().map_or(0, |hop| hop.gnode.level());
        let mut listeners = self.gnodes.iter().take_while(|gnode| gnode.level() <= end);
        listeners.any(|&gnode| path.hops.iter().all(|hop| hop.gnode != gnode))
    }

    fn grouped(&self, path: &Arc<Path>, notary: Option<&Notary>) -> Arc<Path> {
        match (self.start(path), notary) {
            (0, None) => path.clone(),
            (start, notary) => Arc::new(Path {
                hops: path.hops[start..].into(),
                proof: notary.and_then(|notary| notary.export(path, start)).map(Box::new),
                ..**path
            }),
        }
    }

    fn looks_the_same(&self, old: &Path, new: &Path, notary: Option<&Notary>) -> bool {
        let (from, to) = (self.start(old), self.start(new));
        let (hops, proofs) = (&new.hops[to..], old.proof.as_ref().zip(new.proof.as_ref()));
        (old.cost, old.summary, &old.hops[from..]) == (new.cost, new.summary, hops)
            && proofs.is_none_or(|(old, new)| old.crossings[from..] == new.crossings[to..])
            && notary.is_none_or(|notary| level_starts(hops).all(|at| !notary.renewed.contains(&hops[at].arc)))
    }

    /// Adds the summaries of those of our g-nodes that a listener is beside, if they differ from `told`.
    fn tell_own(&self, etp: &mut Etp, own: &[Summary], told: &[Summary], mut notary: Option<&mut Notary>) {
        let levels: LevelSet = self.gnodes.iter().map(|gnode| gnode.level()).collect();
        for (level, &summary) in (0..).zip(own).filter(|&(level, _)| levels.contains(level)) {
            if told.get(usize::from(level)) != Some(&summary) {
                etp.own.push((level, summary));
                etp.claims.extend(notary.as_mut().map(|notary| (level, notary.end(level, summary))));
            }
        }
    }

    /// Adds what the listeners must know of a change to one of our paths.
    fn tell(&self, etp: &mut Etp, change: &Change, graveyard: &Graveyard, notary: Option<&Notary>) {
        let [old, new] = [&change.old, &change.new].map(|path| path.as_ref().filter(|path| self.hears(path)));
        match (old, new) {
            _ if etp.full => {}
            (Some(old), Some(new)) if self.looks_the_same(old, new, notary) => {}
            (_, Some(new)) => etp.paths.push(self.grouped(new, notary)),
            (Some(_), None) => etp.withdrawn.push(change.gnode),
            (None, None) => {}
        }
        old.inspect(|old| graveyard.blame(old, self.start(old), etp));
    }
}

impl Map {
    fn adverts(&self) -> impl Iterator<Item = (Coordinate, &Advert)> {
        self.destinations.iter().filter_map(|(&gnode, destination)| Some((gnode, &destination.choice.as_ref()?.advert)))
    }

    /// In a signed mesh: signs anew what has changed, and counts the paths that this touches as changed too.
    pub(super) fn sign(&mut self, changes: &mut Vec<Change>) {
        let Some(mut notary) = self.notary.take_if(|_| !changes.is_empty()) else { return };
        let choices = self.destinations.values().filter_map(|destination| destination.choice.as_ref());
        notary.sign_leads(choices.map(|choice| (&choice.advert, self.arcs[choice.slot].cost)));
        let known: rustc_hash::FxHashSet<_> = changes.iter().map(|change| change.gnode).collect();
        for (gnode, advert) in self.adverts().filter(|(gnode, _)| !known.contains(gnode)) {
            if advert.hops().any(|hop| notary.renewed.contains(&hop.arc)) {
                let path = Some(advert.to_path());
                changes.push(Change { gnode, old: path.clone(), new: path });
            }
        }
        self.notary = Some(notary);
    }

    pub(super) fn announce(
        &mut self,
        now: Time,
        changes: &[Change],
        told: &[Summary],
        out: &mut impl FnMut(MapOutput),
    ) {
        let mut audiences = std::mem::take(&mut self.audiences);
        if std::mem::take(&mut self.audiences_stale) {
            audiences.iter_mut().for_each(|(_, audience)| audience.gnodes.clear());
            self.arcs.iter().for_each(|arc| audiences.entry(arc.link.port).or_default().add(arc.hop.gnode));
            audiences.retain(|_, audience| !audience.gnodes.is_empty());
        }
        let mut all: Option<Vec<_>> = None;
        for (&port, audience) in &mut audiences {
            let full = audience.wants_full && audience.fulls.admits(now, FULL_BURST, FULL_GAP);
            audience.wants_full &= !full;
            if audience.wants_full {
                self.flush_within(now, FULL_GAP);
            }
            let mut etp = Etp::new(self.id, full);
            audience.tell_own(&mut etp, &self.published, if full { &[] } else { told }, self.notary.as_deref_mut());
            let notary = self.notary.as_deref();
            changes.iter().for_each(|change| audience.tell(&mut etp, change, &self.graveyard, notary));
            if full {
                let all = all.get_or_insert_with(|| self.adverts().map(|(_, advert)| advert.to_path()).collect());
                etp.paths.extend(all.iter().filter(|path| audience.hears(path)).map(|it| audience.grouped(it, notary)));
            }
            if !(etp.own.is_empty() && etp.paths.is_empty() && etp.withdrawn.is_empty()) {
                etp.into_parts().into_iter().for_each(|part| out(MapOutput::Send(port, Message::Etp(part))));
            }
        }
        self.audiences = audiences;
        self.notary.iter_mut().for_each(|notary| notary.renewed.clear());
    }
}
