//! Which lossy links the daemons cannot keep up. Such a link joins two nodes on paper, and is no way between them.

use std::{collections::BTreeMap, time::Duration};

use qspn_core::Time;

use super::engine::Engine;

const SAMPLE_GAP: Duration = Duration::from_secs(1);
/// A link has this many samples to come up, after the boot or a repair.
const GRACE_SAMPLES: u32 = 5;
/// A link is unreliable if it is down in more than one sample of so many.
const TOLERANCE: u32 = 10;

/// One end's record of a link.
#[derive(Default)]
struct Uptime {
    /// For how many samples in a row it could have been up, and the number of the last of them.
    streak: u32,
    last_sample: u32,
    judged: u32,
    down: u32,
}

#[derive(Default)]
pub(super) struct LinkReliability {
    ends: BTreeMap<(usize, usize), Uptime>,
    samples: u32,
    next_sample: Time,
}

impl LinkReliability {
    pub fn sample(&mut self, engine: &Engine) {
        if engine.now < self.next_sample {
            return;
        }
        self.next_sample = engine.now + SAMPLE_GAP;
        self.samples += 1;
        for node in (0..engine.nodes.len()).filter(|&node| engine.is_alive(node)) {
            let used = engine.used_neighbours(node);
            for neighbour in engine.neighbours(node) {
                let end = self.ends.entry((node, neighbour)).or_default();
                end.streak = if end.last_sample + 1 >= self.samples { end.streak + 1 } else { 1 };
                end.last_sample = self.samples;
                if end.streak > GRACE_SAMPLES {
                    end.judged += 1;
                    end.down += u32::from(used.binary_search(&neighbour).is_err());
                }
            }
        }
    }

    /// Each as its two ends, the lower first, in order.
    pub fn unreliable(&self) -> Vec<(usize, usize)> {
        let ends = self.ends.iter().filter(|(_, end)| end.down * TOLERANCE > end.judged);
        let mut links = Vec::from_iter(ends.map(|(&(a, b), _)| (a.min(b), a.max(b))));
        links.sort_unstable();
        links.dedup();
        links
    }
}
