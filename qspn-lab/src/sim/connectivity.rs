//! Who is connected to whom by links that work, whatever the daemons make of them.

use qspn_core::lanes::LaneAccess;
use rustc_hash::FxHashSet;

use super::{kernel::Mac, medium::Wire, node::SimNode};

/// The nodes that frames from a live node can reach.
pub(super) fn neighbours(nodes: &[SimNode], node: usize) -> impl Iterator<Item = usize> {
    nodes[node].wires.iter().filter(|wire| wire.carries() && nodes[wire.to].is_alive()).map(|wire| wire.to)
}

/// Whether what is sent over a wire to a lane's hardware address gets into that lane.
pub(super) fn leads_into_lane(nodes: &[SimNode], wire: &Wire, lane: Mac, access: LaneAccess) -> bool {
    let far = &nodes[wire.to];
    let has_access = access == LaneAccess::Direct || far.kernel.tunnels.ports.contains(&wire.far_port);
    wire.carries() && far.is_alive() && far.kernel.open.contains(&lane) && has_access && !wire.blocked.contains(&access)
}

/// The neighbour that gets a node's packets for a lane.
pub(super) fn lane_owner(nodes: &[SimNode], node: usize, lane: Mac) -> Option<usize> {
    let access = nodes[node].kernel.access(lane);
    nodes[node].wires.iter().find(|wire| leads_into_lane(nodes, wire, lane, access)).map(|wire| wire.to)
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
