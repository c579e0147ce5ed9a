//! Who reaches whom at one instant: the parts of the network, and delivery between a sample of pairs.

use fastrand::Rng;

use super::{engine::Engine, oracle};

/// How many pairs are tried whenever forwarding has changed.
const PAIRS: usize = 200;

/// The connected sets of live nodes, largest first.
pub(super) fn parts(engine: &Engine) -> Vec<Vec<usize>> {
    let mut parts = oracle::components(engine);
    parts.sort_by_key(|part| std::cmp::Reverse(part.len()));
    parts
}

/// Shares from 0 to 1.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Reach {
    /// Of the pairs that some way joins, those whose routes lead there.
    pub of_connected: f64,
    /// Likewise, of all pairs of live nodes.
    pub of_live: f64,
    /// Of the packets between all pairs of live nodes, those that would arrive if the links lost their share.
    pub packets: f64,
}

struct Pair {
    from: usize,
    to: usize,
    /// Pairs of a small part are drawn more often than those of a large one, and this makes up for it.
    weight: f64,
}

/// Connected pairs. They hold until the next event.
pub(super) struct PairSample {
    pairs: Vec<Pair>,
    /// Of all pairs of live nodes, those that some way joins.
    connected: f64,
}

impl PairSample {
    pub fn draw(engine: &Engine, seed: u64) -> Self {
        let (parts, mut rng) = (oracle::components(engine), Rng::with_seed(seed));
        let nodes = Vec::from_iter(parts.iter().flat_map(|part| part.iter().map(move |&node| (node, part))));
        let pair = |_| {
            let &(from, part) = rng.choice(&nodes)?;
            let to = *rng.choice(part)?;
            Some(Pair { from, to, weight: if from == to { 0.0 } else { part.len() as f64 } })
        };
        let pairs_among = |count: usize| count as f64 * count.saturating_sub(1) as f64;
        let joined: f64 = parts.iter().map(|part| pairs_among(part.len())).sum();
        Self { pairs: (0..PAIRS).filter_map(pair).collect(), connected: joined / pairs_among(nodes.len()).max(1.0) }
    }

    pub fn measure(&self, engine: &Engine) -> Reach {
        let (mut lost, mut routed, mut arriving) = (0, 0.0, 0.0);
        for (flow, pair) in self.pairs.iter().enumerate() {
            let Some(path) = oracle::trace(engine, pair.from, pair.to, flow) else {
                lost += 1;
                continue;
            };
            routed += pair.weight;
            arriving += pair.weight * path.windows(2).map(|hop| passing(engine, hop[0], hop[1])).product::<f64>();
        }
        let total = self.pairs.iter().map(|pair| pair.weight).sum::<f64>().max(1.0);
        Reach {
            of_connected: 1.0 - f64::from(lost) / self.pairs.len().max(1) as f64,
            of_live: self.connected * routed / total,
            packets: self.connected * arriving / total,
        }
    }
}

/// The share of unicast packets that cross a link, after its retries.
fn passing(engine: &Engine, from: usize, to: usize) -> f64 {
    let (node, tries) = (&engine.nodes[from], i32::from(engine.scenario.air.retries) + 1);
    let Some(wire) = node.wire_to(to).map(|index| &node.wires[index]) else { return 0.0 };
    1.0 - wire.unicast_loss.unwrap_or(wire.loss).powi(tries)
}
