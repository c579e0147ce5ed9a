//! The routes that a node knows, and the interesting-information rule.

use std::{iter::successors, time::Duration};

use rustc_hash::FxHashMap;

use super::{
    Disjointness, Keep, Node, Packet,
    disjoint::{Counters, Inner},
};

/// The direction in which a route's cost was measured.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sense {
    /// Towards the node that knows the route.
    Download,
    Upload,
}

/// A route's place in [`Memory::tree`].
type RouteId = usize;

#[derive(Clone, Copy, Debug)]
struct Kept {
    route: RouteId,
    cost: Duration,
    /// The inverse of its efficiency: the cost in seconds, raised by any penalty.
    weight: f64,
}

/// A node on the route that is being read, and the cost up to it.
struct Step {
    node: Node,
    cost: Duration,
    route: Option<RouteId>,
}

#[derive(Debug)]
pub(super) struct Memory {
    owner: Node,
    sense: Sense,
    keep: Keep,
    /// Each route as a shorter one and one more node. Whole copies would take the cube of a line's length.
    tree: Vec<(Option<RouteId>, Node)>,
    ids: FxHashMap<(Option<RouteId>, Node), RouteId>,
    /// By destination. The lightest comes first, unless all are kept.
    kept: FxHashMap<Node, Vec<Kept>>,
}

impl Memory {
    pub fn new(owner: Node, sense: Sense, keep: Keep) -> Self {
        Self { owner, sense, keep, tree: Vec::new(), ids: FxHashMap::default(), kept: FxHashMap::default() }
    }

    /// Learns from a packet that ends at this node, and says whether it was interesting.
    pub fn read(&mut self, packet: &mut Packet) -> bool {
        let counting =
            matches!((self.keep, self.sense), (Keep::Best(_, Some(Disjointness::Counters)), Sense::Download));
        let (mut path, mut known, mut interesting) = (Vec::<Step>::new(), Vec::new(), false);
        let mut places = FxHashMap::default();
        let walk = packet.walk(self.sense);
        places.reserve(walk.len());
        for (node, cost) in walk {
            // A cycle in the body is no part of the routes to what lies beyond it.
            if let Some(&place) = places.get(&node)
                && path.get(place).is_some_and(|step: &Step| step.node == node)
            {
                path.truncate(place + 1);
                continue;
            }
            if places.insert(node, path.len()).is_none() && counting {
                known.push((node, self.kept.get(&node).map_or(0, Vec::len)));
            }
            let cost = path.last().map_or(cost, |step| step.cost.saturating_add(cost));
            path.push(Step { node, cost, route: None });
            interesting |= self.offer(&mut path, counting.then_some(&packet.counters));
        }
        known.into_iter().for_each(|(destination, count)| packet.counters.write(destination, count));
        interesting
    }

    fn offer(&mut self, path: &mut [Step], counters: Option<&Counters>) -> bool {
        let Some(&Step { node: destination, cost, .. }) = path.last() else { return false };
        let Keep::Best(limit, disjointness) = self.keep else {
            let (before, route) = (self.tree.len(), self.intern(path));
            let fresh = route.filter(|&route| route >= before).map(|route| Kept { route, cost, weight: 0.0 });
            self.kept.entry(destination).or_default().extend(fresh);
            return fresh.is_some();
        };
        let limit = usize::from(limit.get());
        let bar =
            self.kept.get(&destination).and_then(|kept| kept.get(limit - 1)).map_or(f64::INFINITY, |it| it.weight);
        // A penalty only adds weight, and most routes fail without one.
        if cost.as_secs_f64() >= bar {
            return false;
        }
        let Some(route) = self.intern(path) else { return false };
        let kept = self.kept.get(&destination).map_or(&[][..], Vec::as_slice);
        if kept.iter().any(|it| it.route == route && it.cost <= cost) {
            return false;
        }
        let novelty = if disjointness == Some(Disjointness::Similarity) {
            let others = kept.iter().filter(|it| it.route != route).map(|it| self.backwards(it.route).skip(1));
            Inner::new(self.backwards(route).skip(1)).novelty(others)
        } else {
            counters.map_or(1.0, |counters| counters.novelty(destination))
        };
        let weight = cost.as_secs_f64() / novelty;
        if novelty <= 0.0 || weight >= bar {
            return false;
        }
        let kept = self.kept.entry(destination).or_default();
        kept.retain(|it| it.route != route);
        kept.insert(kept.partition_point(|it| it.weight <= weight), Kept { route, cost, weight });
        kept.truncate(limit);
        true
    }

    fn intern(&mut self, path: &mut [Step]) -> Option<RouteId> {
        let done = path.iter().rposition(|step| step.route.is_some());
        let mut route = done.and_then(|at| path[at].route);
        for step in &mut path[done.map_or(0, |at| at + 1)..] {
            let branch = (route, step.node);
            route = Some(*self.ids.entry(branch).or_insert_with(|| {
                self.tree.push(branch);
                self.tree.len() - 1
            }));
            step.route = route;
        }
        route
    }

    /// From the destination to the first hop.
    fn backwards(&self, route: RouteId) -> impl Iterator<Item = Node> + Clone {
        successors(Some(route), |&at| self.tree[at].0).map(|at| self.tree[at].1)
    }

    fn nodes(&self, route: RouteId) -> Vec<Node> {
        let mut nodes: Vec<_> = self.backwards(route).chain([self.owner]).collect();
        nodes.reverse();
        nodes
    }

    pub fn routes(&self, destination: Node) -> impl ExactSizeIterator<Item = Vec<Node>> {
        self.kept.get(&destination).map_or(&[][..], Vec::as_slice).iter().map(|kept| self.nodes(kept.route))
    }

    pub fn best(&self, destination: Node) -> Option<Vec<Node>> {
        self.kept.get(&destination)?.iter().min_by_key(|kept| kept.cost).map(|kept| self.nodes(kept.route))
    }
}
