//! The links and nodes whose failure alone would cut others off, or take their Internet away.
//!
//! This is a property of the graph, since the daemon finds any way that is left. One depth-first search finds them all.

use std::{cmp::Reverse, ops::Range};

use serde::Serialize;

use super::scenario::Scenario;
use crate::{events::Action, topology::Topology};

/// How many of the nodes that are cut off are named.
pub(super) const EXAMPLES: usize = 5;

#[derive(Clone, Debug, Serialize)]
pub(super) struct WeakPoint {
    /// The node, or the two ends of the link.
    pub nodes: Vec<String>,
    /// How many other nodes would be outside the largest part that is left.
    pub cut_off: usize,
    pub cut_off_examples: Vec<String>,
    /// How many other nodes would no longer reach a gateway. `None` if the network has no gateway.
    pub without_internet: Option<usize>,
    /// The link's ends, or the node twice.
    #[serde(skip)]
    pub place: (usize, usize),
}

/// A depth-first search of one part. Nodes go by the order in which it met them, so a subtree is a range.
struct SearchTree {
    nodes: Vec<usize>,
    parent: Vec<usize>,
    /// Where each subtree ends.
    end: Vec<usize>,
    /// The earliest node that a subtree has a link to, apart from the link to its parent.
    earliest: Vec<usize>,
}

impl SearchTree {
    /// Without recursion, since a network may be thousands of hops across.
    fn from(root: usize, neighbours: &[Vec<usize>], order: &mut [Option<usize>]) -> Self {
        let mut tree = Self { nodes: vec![root], parent: vec![0], end: vec![0], earliest: vec![0] };
        order[root] = Some(0);
        let mut stack = vec![(0, neighbours[root].iter())];
        while let Some((here, unvisited)) = stack.last_mut() {
            let (here, new) = (*here, tree.nodes.len());
            match unvisited.next().map(|&node| (node, order[node])) {
                Some((_, Some(met))) if met == tree.parent[here] => {}
                Some((_, Some(met))) => tree.earliest[here] = tree.earliest[here].min(met),
                Some((node, None)) => {
                    order[node] = Some(new);
                    tree.nodes.push(node);
                    tree.parent.push(here);
                    tree.end.push(new);
                    tree.earliest.push(new);
                    stack.push((new, neighbours[node].iter()));
                }
                None => {
                    let parent = tree.parent[here];
                    tree.end[here] = new;
                    tree.earliest[parent] = tree.earliest[parent].min(tree.earliest[here]);
                    stack.pop();
                }
            }
        }
        tree
    }

    /// The subtrees below a node that have no link past it.
    fn hanging_from(&self, node: usize) -> Vec<Range<usize>> {
        let within = |child: &usize| *child < self.end[node];
        let children = std::iter::successors(Some(node + 1).filter(within), |&it| Some(self.end[it]).filter(within));
        children.filter(|&child| self.earliest[child] >= node).map(|child| child..self.end[child]).collect()
    }
}

struct PartAnalysis<'a> {
    names: &'a [String],
    tree: SearchTree,
    /// How many gateways come before each place in the tree's order.
    gateways_before: Vec<usize>,
    has_gateways: bool,
}

impl PartAnalysis<'_> {
    /// What a failure does that parts `subtrees` from each other and from the rest. `failed` is the node, if it is one.
    fn failure(&self, place: (usize, usize), failed: Option<usize>, subtrees: &[Range<usize>]) -> Option<WeakPoint> {
        let (mut rest, mut start) = (Vec::new(), 0);
        for taken in failed.map(|node| node..node + 1).iter().chain(subtrees) {
            rest.push(start..taken.start);
            start = taken.end;
        }
        rest.push(start..self.tree.nodes.len());
        let size = |piece: &&[Range<usize>]| piece.iter().map(Range::len).sum::<usize>();
        let has_gateway = |it: &Range<usize>| self.gateways_before[it.end] > self.gateways_before[it.start];
        let mut pieces = Vec::from_iter([&rest[..]].into_iter().chain(subtrees.chunks(1)));
        pieces.sort_by_key(|piece| Reverse(size(piece)));
        let had_internet = has_gateway(&(0..self.tree.nodes.len()));
        let offline = pieces.iter().filter(|piece| had_internet && !piece.iter().any(has_gateway)).map(size).sum();
        let cut_off = pieces[1..].iter().map(size).sum();
        let name = |at: usize| self.names[self.tree.nodes[at]].clone();
        (cut_off + offline > 0).then(|| WeakPoint {
            nodes: [place.0, place.1].into_iter().take(if failed.is_some() { 1 } else { 2 }).map(name).collect(),
            cut_off,
            cut_off_examples: pieces[1..]
                .iter()
                .copied()
                .flatten()
                .cloned()
                .flatten()
                .take(EXAMPLES)
                .map(name)
                .collect(),
            without_internet: self.has_gateways.then_some(offline),
            place: (self.tree.nodes[place.0], self.tree.nodes[place.1]),
        })
    }

    fn add_to(&self, found: &mut Vec<WeakPoint>) {
        for (node, &parent) in self.tree.parent.iter().enumerate() {
            found.extend(self.failure((node, node), Some(node), &self.tree.hanging_from(node)));
            if self.tree.earliest[node] > parent {
                found.extend(self.failure((parent, node), None, std::slice::from_ref(&(node..self.tree.end[node]))));
            }
        }
    }
}

/// The worst comes first. Gateways are the nodes whose uplink any event brings up. The links in `unreliable`, which is
/// sorted, are no way round a failure.
pub(super) fn rank(scenario: &Scenario, unreliable: &[(usize, usize)]) -> Vec<WeakPoint> {
    let Topology { names, links, .. } = &scenario.topology;
    let working = links.iter().filter(|link| {
        link.loss.unwrap_or(scenario.air.loss) < 1.0 && unreliable.binary_search(&(link.a, link.b)).is_err()
    });
    let neighbours = Topology::from_links(names.len(), working.map(|link| (link.a, link.b))).neighbours();
    let mut is_gateway = vec![false; names.len()];
    for event in &scenario.events {
        if let Action::Uplink(node, true) = event.action {
            is_gateway[node] = true;
        }
    }
    let (mut found, mut order, has_gateways) = (Vec::new(), vec![None; names.len()], is_gateway.contains(&true));
    for root in 0..names.len() {
        if order[root].is_none() {
            let tree = SearchTree::from(root, &neighbours, &mut order);
            let mut gateways_before = vec![0];
            for (at, &node) in tree.nodes.iter().enumerate() {
                gateways_before.push(gateways_before[at] + usize::from(is_gateway[node]));
            }
            PartAnalysis { names, tree, gateways_before, has_gateways }.add_to(&mut found);
        }
    }
    let harm = |it: &WeakPoint| (it.cut_off.max(it.without_internet.unwrap_or(0)), it.cut_off);
    found.sort_by_key(|it| (Reverse(harm(it)), it.place));
    found
}

#[cfg(test)]
mod tests {
    use std::{collections::BTreeSet, time::Duration};

    use super::*;
    use crate::events::Event;

    /// Takes the link or node out, and looks.
    fn by_trial(topology: &Topology, gateways: &[usize], (a, b): (usize, usize)) -> (usize, usize) {
        let is_lost = |x, y| if a == b { x == a || y == a } else { (x, y) == (a, b) };
        let left = topology.links.iter().map(|it| (it.a, it.b)).filter(|&(x, y)| !is_lost(x, y));
        let before = topology.parts().into_iter().find(|part| part.contains(&a)).unwrap();
        let mut pieces = Topology::from_links(topology.names.len(), left).parts();
        pieces.retain(|piece| before.contains(&piece[0]) && !(a == b && piece[0] == a));
        let is_online = |nodes: &[usize]| gateways.iter().any(|it| nodes.contains(it));
        let offline = pieces.iter().filter(|piece| is_online(&before) && !is_online(piece));
        (pieces.iter().skip(1).map(Vec::len).sum(), offline.map(Vec::len).sum())
    }

    #[test]
    fn the_ranking_is_what_taking_each_out_shows() {
        for seed in 0..300 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let count = rng.usize(1..14);
            let links = Vec::from_iter((0..rng.usize(..2 * count)).map(|_| (rng.usize(..count), rng.usize(..count))));
            let (topology, gateways) =
                (Topology::from_links(count, links), rng.choose_multiple(0..count, seed as usize % 3));
            let mut scenario = Scenario::new(topology.clone(), qspn_hier::Plan::default(), 1);
            let uplink = |&node| Event { at: Duration::ZERO, action: Action::Uplink(node, true) };
            scenario.events = gateways.iter().map(uplink).collect();
            let places = (0..count).map(|node| (node, node)).chain(topology.links.iter().map(|it| (it.a, it.b)));
            let tried = places.map(|place| (place, by_trial(&topology, &gateways, place)));
            let expected = BTreeSet::from_iter(tried.filter(|(_, harm)| *harm != (0, 0)));
            let ranked = rank(&scenario, &[]);
            let found = ranked.iter().map(|it| {
                let (a, b) = it.place;
                ((a.min(b), a.max(b)), (it.cut_off, it.without_internet.unwrap_or(0)))
            });
            assert_eq!(BTreeSet::from_iter(found), expected, "seed {seed}");
            assert!(ranked.is_sorted_by_key(|it| Reverse(it.cut_off.max(it.without_internet.unwrap_or(0)))));
        }
    }
}
