//! Who reaches whom at one instant: the parts of the network, and delivery between a sample of pairs.

use fastrand::Rng;
use rustc_hash::FxHashSet;

use super::{connectivity::components, engine::Engine, oracle};
use crate::topology::Topology;

/// How many pairs are tried whenever forwarding has changed. A network with no more has them all tried.
const PAIRS: usize = 200;

/// The connected sets of live nodes, largest first.
pub(super) fn parts(engine: &Engine) -> Vec<Vec<usize>> {
    let mut parts = components(&engine.nodes);
    parts.sort_by_key(|part| std::cmp::Reverse(part.len()));
    parts
}

/// The live nodes that only `links` join to the `largest` part.
pub(super) fn depending_on(engine: &Engine, largest: &[usize], links: &[(usize, usize)]) -> Vec<usize> {
    let working = largest.iter().flat_map(|&a| engine.neighbours(a).map(move |b| (a.min(b), a.max(b))));
    let others = working.filter(|link| links.binary_search(link).is_err());
    let members: FxHashSet<usize> = largest.iter().copied().collect();
    let pieces = Topology::from_links(engine.nodes.len(), others).parts();
    pieces.into_iter().filter(|piece| members.contains(&piece[0])).skip(1).flatten().collect()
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
    /// No pair that was tried has failed, and no node that was tried lacks an address.
    pub is_complete: bool,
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
        let (parts, mut rng) = (components(&engine.nodes), Rng::with_seed(seed));
        let nodes = Vec::from_iter(parts.iter().flat_map(|part| part.iter().map(move |&node| (node, part))));
        let pair = |_| {
            let &(from, part) = rng.choice(&nodes)?;
            let to = *rng.choice(part)?;
            Some(Pair { from, to, weight: if from == to { 0.0 } else { part.len() as f64 } })
        };
        let pairs_among = |count: usize| count as f64 * count.saturating_sub(1) as f64;
        let joined: f64 = parts.iter().map(|part| pairs_among(part.len())).sum();
        let pairs = if joined <= PAIRS as f64 {
            let all = nodes.iter().flat_map(|&(from, part)| part.iter().map(move |&to| (from, to)));
            all.map(|(from, to)| Pair { from, to, weight: f64::from(from != to) }).collect()
        } else {
            (0..PAIRS).filter_map(pair).collect()
        };
        Self { pairs, connected: joined / pairs_among(nodes.len()).max(1.0) }
    }

    pub fn measure(&self, engine: &Engine) -> Reach {
        let (mut is_complete, mut routed, mut arriving) = (true, 0.0, 0.0);
        for (flow, pair) in self.pairs.iter().enumerate() {
            let Some(path) = oracle::trace(engine, pair.from, pair.to, flow) else {
                is_complete = false;
                continue;
            };
            routed += pair.weight;
            arriving += pair.weight * path.windows(2).map(|hop| passing(engine, hop[0], hop[1])).product::<f64>();
        }
        let total = self.pairs.iter().map(|pair| pair.weight).sum::<f64>().max(1.0);
        Reach {
            of_connected: if is_complete { 1.0 } else { routed / total },
            of_live: self.connected * routed / total,
            packets: self.connected * arriving / total,
            is_complete,
        }
    }
}

/// The share of unicast packets that cross a link, after its retries.
fn passing(engine: &Engine, from: usize, to: usize) -> f64 {
    let (node, tries) = (&engine.nodes[from], i32::from(engine.scenario.air.retries) + 1);
    let Some(wire) = node.wire_to(to).map(|index| &node.wires[index]) else { return 0.0 };
    1.0 - wire.unicast_loss.unwrap_or(wire.loss).powi(tries)
}
