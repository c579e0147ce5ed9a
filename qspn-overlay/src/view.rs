//! The g-nodes that one identity sees, by size.
//!
//! During a repair a g-node may vanish or shrink for a moment, and keys should not move for that. So growth counts at
//! once, and any other change only when it has lasted.

use std::time::Duration;

use litemap::LiteMap;
use qspn_core::{
    Time,
    parts::bases::{CONVERGENCE, LONGEST_ROUND_TRIP, MESH_ROUND_TRIP},
};
use qspn_hier::{Address, Coordinate, Fingerprint, IdentityId, Level, Summary};

use crate::placement::{ALL_REPLICAS, Child, assign, replicas_at};

/// How long a g-node has to be gone or smaller for that to count: until news of another path would have come. A map
/// sends a count again only after a second.
pub(crate) fn grace(delay: Duration) -> Duration {
    MESH_ROUND_TRIP + 4 * delay
}

/// A new holder of a key has been given what belongs there after this long. It includes a restart's [`grace`].
pub(crate) fn settling(delay: Duration) -> Duration {
    (CONVERGENCE + 32 * delay).min(LONGEST_ROUND_TRIP)
}

/// Those of all the system's identities.
#[derive(Default)]
pub(crate) struct Views {
    pub all: LiteMap<IdentityId, View>,
    /// The identity that holds the system's address.
    pub main: Option<IdentityId>,
}

impl Views {
    pub fn main_view(&self) -> Option<&View> {
        self.all.get(&self.main?).filter(|view| view.is_ready)
    }

    pub fn deadline(&self) -> Option<Time> {
        self.all.values().filter_map(View::deadline).min()
    }

    /// The view of an identity inside this g-node: the main one's if it can be.
    pub fn inside(&self, gnode: &Address, level: Level) -> Option<&View> {
        let mut views = self.main_view().into_iter().chain(self.all.values());
        views.find(|view| view.is_ready && view.address.shares(gnode, level))
    }
}

/// A g-node with real nodes in it.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Sibling {
    gnode: Coordinate,
    nodes: u32,
    id: IdentityId,
}

/// A size that a g-node has had until lately.
#[derive(Clone, Copy)]
struct Former {
    nodes: u32,
    until: Time,
}

pub(crate) struct View {
    pub address: Address,
    /// Its map's first view has come.
    pub is_ready: bool,
    /// When that was, until it is forgotten.
    new_since: Option<Time>,
    /// In the order of their coordinates.
    siblings: Vec<Sibling>,
    /// The nodes of the siblings at each level.
    totals: Vec<u64>,
    /// What the map says of a sibling instead, and when that will count.
    pending: LiteMap<Coordinate, (Time, Option<Sibling>)>,
    /// The siblings that have shrunk or gone.
    shrunk: LiteMap<Coordinate, Former>,
    /// Our own g-nodes that have grown, by level.
    grown: LiteMap<Level, Former>,
}

impl View {
    pub fn new(address: Address) -> Self {
        let (siblings, pending, shrunk, grown) = Default::default();
        Self {
            address,
            is_ready: false,
            new_since: None,
            siblings,
            totals: vec![0; address.depth().into()],
            pending,
            shrunk,
            grown,
        }
    }

    /// Notes that its map has reported, and says whether that is the first time.
    pub fn set_ready(&mut self, now: Time) -> bool {
        let is_first = !std::mem::replace(&mut self.is_ready, true);
        if is_first {
            self.new_since = Some(now);
        }
        is_first
    }

    fn find(&self, gnode: Coordinate) -> Result<usize, usize> {
        self.siblings.binary_search_by_key(&gnode, |sibling| sibling.gnode)
    }

    /// The size of our g-node of `level`, rounded as the map does for those outside it.
    fn own_nodes(&self, level: Level) -> u32 {
        let fingerprint = Fingerprint { eldership: 0, id: IdentityId(0) };
        let mut own = Summary { fingerprint, nodes: self.address.virtual_level().is_none().into() };
        for &total in self.totals.iter().take(level.into()) {
            own = own.with([Summary { fingerprint, nodes: total.try_into().unwrap_or(u32::MAX) }]);
        }
        own.nodes
    }

    /// Takes what the map says of a sibling. A change that has to last counts at `due`. Says whether one counts now.
    pub fn hear(&mut self, now: Time, due: Time, gnode: Coordinate, summary: Option<Summary>) -> bool {
        let heard = summary.filter(|it| it.nodes > 0 && gnode.level() < self.address.depth());
        let heard = heard.map(|it| Sibling { gnode, nodes: it.nodes, id: it.fingerprint.id });
        let mut known = self.find(gnode).ok().map(|index| self.siblings[index]);
        let larger = heard.filter(|heard| known.is_none_or(|known| heard.nodes > known.nodes));
        if let Some(larger) = larger {
            known = Some(Sibling { id: known.unwrap_or(larger).id, ..larger });
            self.replace(now, gnode, known);
        }
        let earlier = self.pending.remove(&gnode);
        if heard != known {
            self.pending.insert(gnode, (earlier.map_or(due, |earlier| earlier.0), heard));
        }
        larger.is_some()
    }

    /// Gives what it was.
    fn replace(&mut self, now: Time, gnode: Coordinate, new: Option<Sibling>) -> Option<Sibling> {
        let place = self.find(gnode);
        let old = place.ok().map(|index| self.siblings.remove(index));
        if let Some(new) = new {
            self.siblings.insert(place.unwrap_or_else(|index| index), new);
        }
        let [before, after] = [old, new].map(|sibling| sibling.map_or(0, |it| it.nodes));
        let parents = gnode.level() + 1..=self.address.depth();
        let own_before = Vec::from_iter(parents.clone().map(|level| self.own_nodes(level)));
        let total = &mut self.totals[usize::from(gnode.level())];
        *total = *total + u64::from(after) - u64::from(before);
        if after < before {
            let nodes = self.shrunk.get(&gnode).map_or(before, |former| former.nodes.max(before));
            self.shrunk.insert(gnode, Former { nodes, until: now });
        }
        for (level, before) in parents.zip(own_before) {
            if self.own_nodes(level) > before {
                let nodes = self.grown.get(&level).map_or(before, |former| former.nodes.min(before));
                self.grown.insert(level, Former { nodes, until: now });
            }
        }
        old
    }

    pub fn deadline(&self) -> Option<Time> {
        self.pending.values().map(|pending| pending.0).min()
    }

    /// Lets the changes count that have lasted. Yields each sibling that has gone or has another eldest, with the id that
    /// it had. Says whether there was any change.
    pub fn wake(&mut self, now: Time, departed: &mut dyn FnMut(Address, Level, IdentityId)) -> bool {
        let due = Vec::from_iter(self.pending.iter().filter(|it| it.1.0 <= now).map(|(&gnode, it)| (gnode, it.1)));
        self.pending.retain(|_, pending| pending.0 > now);
        for &(gnode, new) in &due {
            if let Some(old) = self.replace(now, gnode, new).filter(|old| new.is_none_or(|new| new.id != old.id)) {
                departed(self.address.sibling(gnode), gnode.level(), old.id);
            }
        }
        !due.is_empty()
    }

    /// The latest change that has not been forgotten.
    pub fn last_change(&self) -> Option<Time> {
        self.shrunk.values().chain(self.grown.values()).map(|former| former.until).chain(self.new_since).max()
    }

    /// Forgets the changes that are older than this.
    pub fn forget(&mut self, now: Time, settling: Duration) {
        self.new_since.take_if(|since| now - *since >= settling);
        self.shrunk.retain(|_, former| now - former.until < settling);
        self.grown.retain(|_, former| now - former.until < settling);
    }

    /// Those that the map has now.
    pub fn siblings(&self) -> Vec<(Address, Level, u32)> {
        let present = self.siblings.iter().filter(|it| !matches!(self.pending.get(&it.gnode), Some((_, None))));
        present.map(|it| (self.address.sibling(it.gnode).gnode(it.gnode.level()), it.gnode.level(), it.nodes)).collect()
    }

    /// The children of our g-node above `level` that have real nodes, our own among them.
    pub fn children(&self, level: Level) -> Vec<Child> {
        let siblings = self.siblings.iter().filter(|it| it.gnode.level() == level);
        let own = (self.address.position(level), self.own_nodes(level));
        siblings.map(|it| (it.gnode.position(), it.nodes)).chain([own]).filter(|child| child.1 > 0).collect()
    }

    /// As [`View::children`], with the sizes of late that were the least in our favour.
    fn former_children(&self, level: Level) -> Vec<Child> {
        let (mut children, own) = (self.children(level), self.address.position(level));
        let shrunk = self.shrunk.iter().filter(|(gnode, _)| gnode.level() == level);
        let former = shrunk.map(|(gnode, former)| (gnode.position(), former.nodes));
        for (position, nodes) in former.chain(self.grown.get(&level).map(|former| (own, former.nodes))) {
            match children.iter_mut().find(|child| child.0 == position) {
                Some(child) if position == own => child.1 = child.1.min(nodes),
                Some(child) => child.1 = child.1.max(nodes),
                None => children.push((position, nodes)),
            }
        }
        children
    }

    fn replicas_among(&self, key: u64, children: fn(&Self, Level) -> Vec<Child>) -> u8 {
        let mut together = ALL_REPLICAS;
        for level in (0..self.address.depth()).rev() {
            together = replicas_at(&assign(key, together, level, &children(self, level)), self.address.position(level));
        }
        together
    }

    /// A bit for each replica of the key that is this identity's.
    pub fn replicas(&self, key: u64) -> u8 {
        self.replicas_among(key, Self::children)
    }

    /// Those of them that were its own before the sizes changed that have not been [forgotten](View::forget).
    pub fn former_replicas(&self, key: u64) -> u8 {
        self.replicas(key) & self.replicas_among(key, Self::former_children)
    }

    /// Whether it is new or the network has grown, and that has not been forgotten.
    pub fn is_unsettled(&self) -> bool {
        self.new_since.is_some() || self.grown.contains_key(&self.address.depth())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> Time {
        Time::ZERO + Duration::from_secs(seconds)
    }

    fn summary(id: u64) -> Option<Summary> {
        Some(Summary { fingerprint: Fingerprint { eldership: 0, id: IdentityId(id) }, nodes: 1 })
    }

    /// Node 0 of ten.
    fn view() -> View {
        let mut view = View::new(Address::from_fn(1, |_| 0.into()));
        for node in 1..10 {
            assert!(view.hear(at(0), at(1), Coordinate::new(0, node.into()), summary(node.into())));
        }
        view.forget(at(9), Duration::from_secs(3));
        view
    }

    #[test]
    fn only_a_loss_or_a_restart_that_lasts_is_a_departure() {
        let (mut view, mut departed) = (view(), Vec::new());
        for (node, heard) in [(1, None), (2, None), (3, summary(33)), (2, summary(2))] {
            assert!(!view.hear(at(10), at(11), Coordinate::new(0, node.into()), heard));
        }
        assert_eq!((view.children(0).len(), view.deadline()), (10, Some(at(11))));
        view.wake(at(11), &mut |_, _, id| departed.push(id.0));
        assert_eq!((view.children(0).len(), view.deadline(), departed), (9, None, vec![1, 3]));
    }

    #[test]
    fn keys_that_were_anothers_a_moment_ago_are_told_apart() {
        let mut view = view();
        let before = Vec::from_iter((0..500).map(|key| view.replicas(key)));
        view.hear(at(10), at(11), Coordinate::new(0, 1.into()), None);
        view.wake(at(11), &mut |_, _, _| {});
        assert!((0..500).any(|key| view.replicas(key) & !before[key as usize] != 0));
        assert!((0..500).all(|key| view.former_replicas(key) == view.replicas(key) & before[key as usize]));
        view.forget(at(14), Duration::from_secs(3));
        assert!((0..500).all(|key| view.former_replicas(key) == view.replicas(key)));
    }
}
