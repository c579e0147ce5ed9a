//! Whom a router reaches by no avoided router, and from two of those, whether two routers reach each other.

use qspn_hier::{Address, Level};
use serde::{Deserialize, Serialize};

use crate::messages::{DETOUR, Surroundings};

/// Higher positions are left out, so that all fits a frame.
const MAX_POSITIONS: usize = 256;
pub(crate) const MAX_IDENTITIES: usize = 6;

/// For one identity.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reach {
    pub address: Address,
    /// For each level, lowest first, a bit for each position that it reaches.
    pub levels: Vec<Vec<u32>>,
}

/// Where two routers reach each other.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Meeting {
    /// In the smallest g-node that has both.
    Inside,
    Outside,
}

impl Reach {
    /// One for each of our identities that has routes.
    pub(crate) fn own(cx: &Surroundings) -> Vec<Self> {
        let mut all = Vec::from_iter(cx.address.map(Self::new));
        for route in cx.table.routes().filter(|route| route.cost < DETOUR) {
            let at = all.iter().position(|known| known.address == route.from).unwrap_or(all.len());
            all.extend((at == all.len()).then(|| Self::new(route.from)));
            all[at].add(route.level, route.gnode);
        }
        all.truncate(MAX_IDENTITIES);
        all
    }

    fn new(address: Address) -> Self {
        Self { address, levels: vec![Vec::new(); address.depth().into()] }
    }

    fn add(&mut self, level: Level, gnode: Address) {
        if let Some((at, words)) = bit(gnode, level).zip(self.levels.get_mut(usize::from(level))) {
            words.resize(words.len().max(at / 32 + 1), 0);
            words[at / 32] |= 1 << (at % 32);
        }
    }

    fn words(&self, level: Level) -> &[u32] {
        self.levels.get(usize::from(level)).map_or(&[], Vec::as_slice)
    }

    /// `None` for a position that has no bit.
    fn reaches(&self, other: &Self, level: Level) -> Option<bool> {
        let at = bit(other.address, level)?;
        Some(self.words(level).get(at / 32).is_some_and(|word| word >> (at % 32) & 1 == 1))
    }

    fn overlaps(&self, other: &Self, level: Level, excluded: &[Address]) -> bool {
        let mut common =
            Vec::from_iter(self.words(level).iter().zip(other.words(level)).map(|(ours, theirs)| ours & theirs));
        for at in excluded.iter().filter(|it| it.shares(&self.address, level + 1)).filter_map(|&it| bit(it, level)) {
            common.get_mut(at / 32).into_iter().for_each(|word| *word &= !(1 << (at % 32)));
        }
        common.iter().any(|&word| word != 0)
    }

    /// The g-nodes of the avoided router's `identities` are no place to meet, since it may be what holds them together.
    pub(crate) fn meeting(&self, other: &Self, identities: &[Address]) -> Option<Meeting> {
        let Some(level) = self.address.divergence(&other.address) else { return Some(Meeting::Inside) };
        let is_inside = match (self.reaches(other, level), other.reaches(self, level)) {
            (None, None) => self.overlaps(other, level, identities),
            (there, back) => there != Some(false) && back != Some(false),
        };
        let is_outside = || (level + 1..self.address.depth()).any(|above| self.overlaps(other, above, identities));
        if is_inside { Some(Meeting::Inside) } else { is_outside().then_some(Meeting::Outside) }
    }
}

/// A bridge's virtual position has none.
fn bit(address: Address, level: Level) -> Option<usize> {
    let position = address.position(level);
    Some(u32::from(position) as usize).filter(|&at| !position.is_virtual() && at < MAX_POSITIONS)
}
