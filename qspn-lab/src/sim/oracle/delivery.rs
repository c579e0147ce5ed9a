//! Follows packets through the kernels, along every branch of every multipath route.

use fastrand::Rng;
use rustc_hash::FxHashMap;

use super::{SAMPLE, World, reach};
use crate::sim::{
    engine::Engine,
    kernel::{Gate, Mac, bits},
};

/// A packet at a node, and the lane that it came in by.
type Stop = (usize, Option<Mac>);

enum Fate<'a> {
    Delivered,
    Forwarded(&'a [Gate]),
}

fn fate<'a>(engine: &'a Engine, (node, lane): Stop, address: u128) -> Fate<'a> {
    let kernel = &engine.hosts[node].kernel;
    match lane.and_then(|lane| kernel.lanes.get(&lane)?.lookup(address)) {
        Some(gates) => Fate::Forwarded(gates),
        None if kernel.holds(address) => Fate::Delivered,
        None => Fate::Forwarded(kernel.main.lookup(address).unwrap_or_default()),
    }
}

/// Where a packet sent through a gate comes out, if the link works.
fn through(engine: &Engine, node: usize, gate: Gate) -> Option<Stop> {
    let host = &engine.hosts[node];
    match gate {
        Gate::Node(next) => {
            let wire = &host.wires[host.wire_to(next as usize)?];
            (wire.carries() && engine.is_alive(wire.to)).then_some((wire.to, None))
        }
        Gate::Lane(mac) => {
            engine.neighbours(node).find(|&it| engine.hosts[it].kernel.open.contains(&mac)).map(|it| (it, Some(mac)))
        }
    }
}

/// One flow's way from a node to another's address, if it arrives.
pub(in crate::sim) fn trace(engine: &Engine, from: usize, to: usize, flow: usize) -> Option<Vec<usize>> {
    const HOP_LIMIT: usize = 1024;
    engine.hosts.get(from)?.kernel.current()?;
    let (address, mut stop, mut way) = (bits(engine.hosts.get(to)?.kernel.current()?), (from, None), vec![from]);
    while let Fate::Forwarded(gates) = fate(engine, stop, address) {
        let gate = gates.get(flow.checked_rem(gates.len())?).filter(|_| way.len() < HOP_LIMIT)?;
        stop = through(engine, stop.0, *gate)?;
        way.push(stop.0);
    }
    (stop.0 == to).then_some(way)
}

#[derive(Clone, Copy, PartialEq)]
enum End {
    /// At the target, after this many hops on average.
    Arrives(f64),
    Lost(usize),
    Loops(usize),
}

/// The ends of all packets for one address.
struct Walk<'a> {
    engine: &'a Engine<'a>,
    address: u128,
    target: Option<usize>,
    known: FxHashMap<Stop, End>,
}

impl Walk<'_> {
    /// Depth first without recursion, since a network may be thousands of hops across.
    fn from(&mut self, node: usize) -> End {
        let mut stack = vec![((node, None), false)];
        while let Some((stop, expanded)) = stack.pop() {
            if !expanded && self.known.contains_key(&stop) {
                continue;
            }
            let end = match fate(self.engine, stop, self.address) {
                Fate::Delivered if Some(stop.0) == self.target => End::Arrives(0.0),
                Fate::Delivered | Fate::Forwarded([]) => End::Lost(stop.0),
                Fate::Forwarded(gates) => {
                    let next = gates.iter().map(|&gate| through(self.engine, stop.0, gate));
                    if expanded {
                        let ends = next.map(|next| next.map_or(End::Lost(stop.0), |next| self.known[&next]));
                        ends.fold(End::Arrives(1.0), |sum, end| match (sum, end) {
                            (End::Arrives(sum), End::Arrives(hops)) => End::Arrives(sum + hops / gates.len() as f64),
                            (End::Loops(_), _) | (End::Lost(_), End::Arrives(_)) => sum,
                            _ => end,
                        })
                    } else {
                        // Whoever meets this mark before it is replaced has come round in a circle.
                        stack.push((stop, true));
                        stack.extend(next.flatten().map(|next| (next, false)));
                        End::Loops(stop.0)
                    }
                }
            };
            self.known.insert(stop, end);
        }
        self.known[&(node, None)]
    }
}

impl World<'_> {
    fn walk(&self, address: u128, target: Option<usize>) -> Walk<'_> {
        Walk { engine: self.engine, address, target, known: FxHashMap::default() }
    }

    fn complaint(&self, end: End, what: &str, from: usize, to: usize) -> Option<String> {
        let name = |node| self.engine.name(node);
        let (how, at) = match end {
            End::Arrives(_) => return None,
            End::Lost(at) => ("are lost", at),
            End::Loops(at) => ("loop", at),
        };
        Some(format!("packets from node {} to {what} of node {} {how} at node {}", name(from), name(to), name(at)))
    }

    /// What does not arrive, and the mean stretch of what does. Nodes with no address neither count nor relay.
    pub(super) fn deliveries(&self, targets: &[usize]) -> (Vec<String>, f64) {
        let address = |node: usize| self.engine.hosts[node].kernel.current();
        let (mut problems, mut sum, mut pairs) = (Vec::new(), 0.0, 0u64);
        for (target, ip) in targets.iter().filter_map(|&target| Some((target, address(target)?))) {
            let (mut walk, mut complaint) = (self.walk(bits(ip), Some(target)), None);
            for (source, shortest) in reach(self.engine, target, |node| address(node).is_some()).into_iter().skip(1) {
                match walk.from(source) {
                    End::Arrives(hops) => (sum, pairs) = (sum + hops / f64::from(shortest), pairs + 1),
                    end => complaint = complaint.or_else(|| self.complaint(end, "the address", source, target)),
                }
            }
            problems.extend(complaint);
        }
        (problems, if pairs == 0 { 1.0 } else { sum / pairs as f64 })
    }

    /// An internal address must lead to its holder from everywhere in the g-node that it is relative to.
    pub(super) fn internal_deliveries(&self, targets: &[usize]) -> Vec<String> {
        let main = |node: usize| self.places[node].iter().find(|place| place.len() == self.depth);
        let mut problems = Vec::new();
        for (target, place) in targets.iter().filter_map(|&target| Some((target, main(target)?))) {
            let addresses = self.engine.hosts[target].kernel.addresses.iter().filter(|address| !address.current);
            // The lowest level's address has the highest top position.
            for (level, address) in (1..self.depth).zip(addresses.rev()) {
                let (mut walk, gnode) = (self.walk(bits(address.ip), Some(target)), &place[..self.depth - level]);
                let members = reach(self.engine, target, |node| self.is_in(node, gnode)).into_iter().map(|it| it.0);
                let mut sources = members.filter(|&node| main(node).is_some_and(|it| it.starts_with(gnode)));
                problems
                    .extend(sources.find_map(|it| self.complaint(walk.from(it), "an internal address", it, target)));
            }
        }
        problems
    }

    /// Packets for addresses that nobody holds must die out.
    pub(super) fn stray_loops(&self, rng: &mut Rng) -> Vec<String> {
        let nodes = self.parts.concat();
        let mut problems = Vec::new();
        for _ in 0..SAMPLE.min(2 * nodes.len()) {
            let table = &self.engine.hosts[nodes[rng.usize(..nodes.len())]].kernel.main;
            let Some((start, length, _)) = table.iter().nth(rng.usize(..table.len().max(1))) else { continue };
            let mut walk = self.walk(start | rng.u128(..).checked_shr(length.into()).unwrap_or(0), None);
            if let Some(End::Loops(at)) = nodes.iter().map(|&it| walk.from(it)).find(|end| matches!(end, End::Loops(_)))
            {
                problems.push(format!("packets for a vacant address loop at node {}", self.engine.name(at)));
            }
        }
        problems
    }

    /// The next nodes of a packet for `address`.
    pub(super) fn next_nodes(&self, node: usize, address: u128) -> impl Iterator<Item = usize> {
        let gates = self.engine.hosts[node].kernel.main.lookup(address).unwrap_or_default();
        gates.iter().filter_map(move |&gate| through(self.engine, node, gate)).map(|(next, _)| next)
    }
}
