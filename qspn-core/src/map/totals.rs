//! The running total of the siblings at one level, so that no change costs a pass over the whole map.

use crate::parts::OrderedMap;
use qspn_hier::{Fingerprint, Summary};

#[derive(Clone, Debug, Default)]
pub(super) struct SiblingTotals {
    nodes: u64,
    /// How many siblings have each. A g-node that is moving shows one fingerprint at two positions.
    fingerprints: OrderedMap<Fingerprint, u32>,
}

impl SiblingTotals {
    pub fn replace(&mut self, old: Option<Summary>, new: Option<Summary>) {
        if old == new {
            return;
        }
        if let Some(new) = new {
            self.nodes += u64::from(new.nodes);
            *self.fingerprints.get_or_insert(new.fingerprint, 0) += 1;
        }
        if let Some(old) = old {
            self.nodes -= u64::from(old.nodes);
            if let Some(count @ 2..) = self.fingerprints.remove(&old.fingerprint) {
                self.fingerprints.insert(old.fingerprint, count - 1);
            }
        }
    }

    /// The eldest fingerprint and the sum of the nodes, unless there is no sibling.
    pub fn total(&self) -> Option<Summary> {
        let fingerprint = *self.fingerprints.first_key()?;
        Some(Summary { fingerprint, nodes: self.nodes.try_into().unwrap_or(u32::MAX) })
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;
    use qspn_hier::IdentityId;

    use super::*;

    #[test]
    fn the_running_total_equals_a_sum_over_all_siblings() {
        for mut rng in (0..50).map(Rng::with_seed) {
            let (mut totals, mut siblings) = (SiblingTotals::default(), [None; 4]);
            for _ in 0..50 {
                let fingerprint = Fingerprint { eldership: rng.u32(..2), id: IdentityId(rng.u64(..2)) };
                let new = rng.bool().then_some(Summary { fingerprint, nodes: rng.u32(..9) });
                totals.replace(std::mem::replace(&mut siblings[rng.usize(..4)], new), new);
                let nodes = siblings.iter().flatten().map(|sibling| sibling.nodes).sum();
                let eldest = siblings.iter().flatten().map(|sibling| sibling.fingerprint).min();
                assert_eq!(totals.total(), eldest.map(|fingerprint| Summary { fingerprint, nodes }));
            }
        }
    }
}
