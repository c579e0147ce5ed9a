//! Who is connected to whom by links that work, whatever the daemons make of them.

use rustc_hash::FxHashSet;

use super::node::SimNode;

/// The nodes that frames from a live node can reach.
pub(super) fn neighbours(nodes: &[SimNode], node: usize) -> impl Iterator<Item = usize> {
    nodes[node].wires.iter().filter(|wire| wire.carries() && nodes[wire.to].is_alive()).map(|wire| wire.to)
}

/// The nodes that can be reached from `start` through those that `admits`, nearest first, with their hop counts.
pub(super) fn reach(nodes: &[SimNode], start: usize, admits: impl Fn(usize) -> bool) -> Vec<(usize, u32)> {
    let (mut found, mut seen) = (vec![(start, 0)], FxHashSet::from_iter([start]));
    let mut next = 0;
    while let Some(&(node, hops)) = found.get(next) {
        next += 1;
        found.extend(neighbours(nodes, node).filter(|&it| admits(it) && seen.insert(it)).map(|it| (it, hops + 1)));
    }
    found
}

/// The connected sets of live nodes.
pub(super) fn components(nodes: &[SimNode]) -> Vec<Vec<usize>> {
    let mut seen = vec![false; nodes.len()];
    let mut components = Vec::new();
    for node in 0..nodes.len() {
        if nodes[node].is_alive() && !seen[node] {
            let component: Vec<_> = reach(nodes, node, |_| true).into_iter().map(|(node, _)| node).collect();
            for &member in &component {
                seen[member] = true;
            }
            components.push(component);
        }
    }
    components
}
