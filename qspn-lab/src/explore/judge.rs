//! Compares the routes that nodes would use with the cheapest that exist.

use std::{cmp::Reverse, collections::BinaryHeap, time::Duration};

use qspn_core::classic::{Explorer, Sense};

/// How one node fares with the others that it is connected to.
#[derive(Default)]
pub(super) struct RouteCheck {
    pub connected: usize,
    pub missing: Vec<usize>,
    /// Those to which it would take a dearer route than it could.
    pub detours: Vec<usize>,
}

/// Routes are priced at the links' present costs, whatever the node believes.
pub(super) fn judge(nodes: &[Explorer], node: usize, sense: Sense) -> RouteCheck {
    let price = |route: Vec<usize>| {
        let links = route.windows(2).filter_map(|pair| nodes[pair[0]].links().get(&pair[1]));
        links.fold(Duration::ZERO, |sum, link| sum.saturating_add(link.cost(sense)))
    };
    let mut check = RouteCheck::default();
    for (other, least) in cheapest(nodes, node, sense).into_iter().enumerate().filter(|&(other, _)| other != node) {
        let Some(least) = least else { continue };
        check.connected += 1;
        match nodes[node].best_route(other, sense).map(price) {
            None => check.missing.push(other),
            Some(cost) if cost > least => check.detours.push(other),
            Some(_) => {}
        }
    }
    check
}

/// Dijkstra's algorithm.
fn cheapest(nodes: &[Explorer], from: usize, sense: Sense) -> Vec<Option<Duration>> {
    let mut costs = vec![None; nodes.len()];
    costs[from] = Some(Duration::ZERO);
    let mut frontier = BinaryHeap::from([(Reverse(Duration::ZERO), from)]);
    while let Some((Reverse(cost), node)) = frontier.pop() {
        for (&next, link) in nodes[node].links() {
            let through = cost.saturating_add(link.cost(sense));
            if costs[next].is_none_or(|known| through < known) {
                costs[next] = Some(through);
                frontier.push((Reverse(through), next));
            }
        }
    }
    costs
}
