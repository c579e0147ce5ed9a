//! What one interface gets to hear of the map.

use std::sync::Arc;

use qspn_hier::{Coordinate, Level, LevelSet, Summary, outside_part};

use super::destination::Graveyard;
use crate::wire::{Etp, Path};

/// The neighbours on one interface, as the g-nodes that they are to us, lowest level first.
#[derive(Debug, Default)]
pub(super) struct Audience {
    gnodes: Vec<Coordinate>,
    pub wants_full: bool,
}

impl Audience {
    pub fn add(&mut self, gnode: Coordinate) {
        let key = |gnode: &Coordinate| (gnode.level(), gnode.position());
        if let Err(index) = self.gnodes.binary_search_by_key(&key(&gnode), key) {
            self.gnodes.insert(index, gnode);
        }
    }

    fn level(&self) -> Level {
        self.gnodes.first().map_or(0, |gnode| gnode.level())
    }

    /// A path is left out if every listener must ignore it: it ends inside a g-node that the listener is outside of,
    /// or passes through the listener.
    fn hears(&self, path: &Path) -> bool {
        let end = path.hops.last().map_or(0, |hop| hop.gnode.level());
        let mut listeners = self.gnodes.iter().take_while(|gnode| gnode.level() <= end);
        listeners.any(|&gnode| path.hops.iter().all(|hop| hop.gnode != gnode))
    }

    fn grouped(&self, path: &Arc<Path>) -> Arc<Path> {
        match outside_part(&path.hops, self.level()) {
            hops if hops.len() == path.hops.len() => path.clone(),
            hops => Arc::new(Path { hops: hops.into(), cost: path.cost, summary: path.summary }),
        }
    }

    /// Adds the summaries of those of our g-nodes that a listener is beside, if they differ from `told`.
    pub fn tell_own(&self, etp: &mut Etp, own: &[Summary], told: &[Summary]) {
        let levels: LevelSet = self.gnodes.iter().map(|gnode| gnode.level()).collect();
        let news = (0..).zip(own.iter().copied()).filter(|&(level, it)| told.get(usize::from(level)) != Some(&it));
        etp.own.extend(news.filter(|(level, _)| levels.contains(*level)));
    }

    /// Adds what the listeners must know when our path to `gnode` goes from `old` to `new`.
    pub fn tell(&self, etp: &mut Etp, change: &Change, graveyard: &Graveyard) {
        let outside = |path: &'_ Arc<Path>| path.hops.len() - outside_part(&path.hops, self.level()).len();
        let [old, new] = [&change.old, &change.new].map(|path| path.as_ref().filter(|path| self.hears(path)));
        match (old, new) {
            (Some(old), Some(new))
                if (old.cost, old.summary, &old.hops[outside(old)..])
                    == (new.cost, new.summary, &new.hops[outside(new)..]) => {}
            (_, Some(new)) => etp.paths.push(self.grouped(new)),
            (Some(_), None) => etp.withdrawn.push(change.gnode),
            (None, None) => {}
        }
        for hop in old.map_or(&[][..], |old| &old.hops[outside(old)..]) {
            if graveyard.contains_key(&hop.arc) && !etp.dead.contains(&hop.arc) {
                etp.dead.push(hop.arc);
            }
        }
    }
}

pub(super) struct Change {
    pub gnode: Coordinate,
    pub old: Option<Arc<Path>>,
    pub new: Option<Arc<Path>>,
}
