//! Looks for a forwarding loop after every change to a kernel. A new one has to pass through the node that changed.

use std::time::Duration;

use qspn_core::Time;
use qspn_hier::Prefix;
use rustc_hash::FxHashSet;
use smallvec::SmallVec;

use super::{
    kernel::{Gateway, bits},
    node::SimNode,
    scenario::Scenario,
};
use crate::events::Action;

/// In a larger network this would take most of the run's time.
pub(super) const MOST_WATCHED_NODES: usize = 500;

/// What an identity has advertised may be in use for this long after it or its link has gone.
const HANDOVER: Duration = Duration::from_secs(8);

/// What a route is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Routed {
    Gnode(Prefix),
    Announced(Prefix),
}

#[derive(Clone)]
pub(super) struct Loop {
    pub routed: Routed,
    pub nodes: Vec<usize>,
    pub since: Time,
}

#[derive(Default)]
pub(super) struct LoopWatch {
    open: Vec<Loop>,
    /// When an identity last came or went, or a node gave up a link that works. Others may count on it still.
    pub last_handover: Time,
    pub count: u64,
    pub longest: Duration,
}

/// Over the links that work. Lanes are left out.
fn next_nodes(nodes: &[SimNode], node: usize, routed: Routed) -> SmallVec<[usize; 4]> {
    let host = &nodes[node];
    let mut next = match routed {
        Routed::Announced(prefix) if host.delivers(prefix) => SmallVec::new(),
        Routed::Announced(prefix) => host.kernel.announced.get(&prefix).into_iter().flatten().copied().collect(),
        Routed::Gnode(prefix) if host.kernel.holds(bits(prefix.start())) => SmallVec::new(),
        Routed::Gnode(prefix) => {
            let gateways = host.kernel.main.lookup(bits(prefix.start())).unwrap_or_default();
            gateways
                .iter()
                .filter_map(|&it| if let Gateway::Node(next) = it { Some(next as usize) } else { None })
                .collect()
        }
    };
    next.retain(|next| host.wire_to(*next).is_some_and(|wire| host.wires[wire].carries()));
    next
}

/// The nodes of a way that leads from `start` back to it, on any branch.
fn loop_through(nodes: &[SimNode], start: usize, routed: Routed) -> Option<Vec<usize>> {
    let (mut way, mut seen) = (vec![(start, next_nodes(nodes, start, routed))], FxHashSet::default());
    loop {
        match way.last_mut()?.1.pop() {
            Some(next) if next == start => return Some(way.into_iter().map(|(node, _)| node).collect()),
            Some(next) if seen.insert(next) => way.push((next, next_nodes(nodes, next, routed))),
            Some(_) => {}
            None => drop(way.pop()),
        }
    }
}

impl LoopWatch {
    /// Takes the routes that have changed at a node, and gives the loops that are new.
    pub fn review(&mut self, now: Time, nodes: &[SimNode], node: usize, changed: &[Routed]) -> Vec<Loop> {
        self.open.retain(|it| {
            self.longest = self.longest.max(now - it.since);
            it.nodes.iter().any(|&node| loop_through(nodes, node, it.routed).is_some())
        });
        let known = self.open.len();
        for &routed in changed {
            if self.open.iter().all(|it| it.routed != routed) {
                self.open.extend(loop_through(nodes, node, routed).map(|nodes| Loop { routed, nodes, since: now }));
            }
        }
        self.count += (self.open.len() - known) as u64;
        self.open[known..].to_vec()
    }

    /// Whether the protocol promises that there is no such loop. docs/internals/routing.md gives the exceptions.
    pub fn is_ruled_out(&self, found: &Loop, scenario: &Scenario, nodes: &[SimNode]) -> bool {
        let has_one_identity = |&node: &usize| nodes[node].daemon.as_ref().is_some_and(|it| it.identities.len() == 1);
        let actions = || scenario.events.iter().map(|event| event.action);
        let is_covered = match found.routed {
            Routed::Gnode(_) => true,
            Routed::Announced(prefix) if prefix.length() == 0 => {
                scenario.without_offers.is_empty() && scenario.unwatched.is_empty()
            }
            Routed::Announced(prefix) => {
                actions()
                    .filter(|it| matches!(it, Action::Announce(_, it) | Action::Lan(_, it) if *it == prefix))
                    .count()
                    == 1
            }
        };
        is_covered && found.since - self.last_handover > HANDOVER && found.nodes.iter().all(has_one_identity)
    }
}
