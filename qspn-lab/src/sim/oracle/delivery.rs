//! Follows packets through the kernels, along every branch of every multipath route.

use fastrand::Rng;
use rustc_hash::FxHashMap;

use super::network::{NetworkSnapshot, SAMPLE};
use crate::sim::{
    connectivity::{lane_owner, reach},
    engine::Engine,
    kernel::{Gateway, Mac, bits},
};

/// A packet at a node, and the lane that it came in by.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct PacketAt {
    node: usize,
    lane: Option<Mac>,
}

impl PacketAt {
    /// Outside any lane.
    fn at(node: usize) -> Self {
        Self { node, lane: None }
    }
}

/// What one kernel does with a packet. With no gateways, it drops it.
enum ForwardingDecision<'a> {
    Delivered,
    Forwarded(&'a [Gateway]),
}

fn forward<'a>(engine: &'a Engine, PacketAt { node, lane }: PacketAt, address: u128) -> ForwardingDecision<'a> {
    let kernel = &engine.nodes[node].kernel;
    match lane.and_then(|lane| kernel.lanes.get(&lane)?.lookup(address)) {
        Some(gateways) => ForwardingDecision::Forwarded(gateways),
        None if kernel.holds(address) => ForwardingDecision::Delivered,
        None => ForwardingDecision::Forwarded(kernel.main.lookup(address).unwrap_or_default()),
    }
}

/// Where a packet sent to a gateway arrives, if the link works.
fn through(engine: &Engine, node: usize, gateway: Gateway) -> Option<PacketAt> {
    let host = &engine.nodes[node];
    match gateway {
        Gateway::Node(next) => {
            let wire = &host.wires[host.wire_to(next as usize)?];
            (wire.carries() && engine.is_alive(wire.to)).then_some(PacketAt::at(wire.to))
        }
        Gateway::Lane(mac) => lane_owner(&engine.nodes, node, mac).map(|it| PacketAt { node: it, lane: Some(mac) }),
    }
}

/// Like [`through`], unless the next node's firewall drops the packet.
fn passed_on(engine: &Engine, node: usize, gateway: Gateway, address: u128) -> Option<PacketAt> {
    let is_let_in = |&next: &PacketAt| {
        !engine.nodes[next.node].sharing.drops
            || matches!(forward(engine, next, address), ForwardingDecision::Delivered)
    };
    through(engine, node, gateway).filter(is_let_in)
}

/// The nodes that one flow passes to another node's address, if it arrives. `flow` picks among multipath gateways.
pub(in crate::sim) fn trace(engine: &Engine, from: usize, to: usize, flow: usize) -> Option<Vec<usize>> {
    const HOP_LIMIT: usize = 1024;
    engine.nodes.get(from)?.kernel.current()?;
    let address = bits(engine.nodes.get(to)?.kernel.current()?);
    let mut packet = PacketAt::at(from);
    let mut path = vec![from];
    while let ForwardingDecision::Forwarded(gateways) = forward(engine, packet, address) {
        if gateways.is_empty() || path.len() >= HOP_LIMIT {
            return None;
        }
        packet = passed_on(engine, packet.node, gateways[flow % gateways.len()], address)?;
        path.push(packet.node);
    }
    (packet.node == to).then_some(path)
}

/// What finally becomes of a packet. Of several branches, the worst counts.
#[derive(Clone, Copy, PartialEq)]
enum PacketFate {
    /// At the target, after this many hops on average, and at most.
    Arrives(f64, u32),
    /// Dropped at this node, or delivered to it wrongly.
    Lost(usize),
    Loops(usize),
}

/// Follows packets for one address, and remembers the result from each node on the way.
struct DeliveryCheck<'a> {
    engine: &'a Engine<'a>,
    address: u128,
    target: Option<usize>,
    known: FxHashMap<PacketAt, PacketFate>,
}

impl DeliveryCheck<'_> {
    /// Depth first without recursion, since a network may be thousands of hops across.
    fn from(&mut self, node: usize) -> PacketFate {
        let mut stack = vec![(PacketAt::at(node), false)];
        while let Some((packet, expanded)) = stack.pop() {
            if !expanded && self.known.contains_key(&packet) {
                continue;
            }
            let end = match forward(self.engine, packet, self.address) {
                ForwardingDecision::Delivered if Some(packet.node) == self.target => PacketFate::Arrives(0.0, 0),
                ForwardingDecision::Delivered | ForwardingDecision::Forwarded([]) => PacketFate::Lost(packet.node),
                ForwardingDecision::Forwarded(gateways) => {
                    let next =
                        gateways.iter().map(|&gateway| passed_on(self.engine, packet.node, gateway, self.address));
                    if expanded {
                        let ends =
                            next.map(|next| next.map_or(PacketFate::Lost(packet.node), |next| self.known[&next]));
                        ends.fold(PacketFate::Arrives(1.0, 0), |sum, end| match (sum, end) {
                            (PacketFate::Arrives(sum, most), PacketFate::Arrives(hops, longest)) => {
                                PacketFate::Arrives(sum + hops / gateways.len() as f64, most.max(longest + 1))
                            }
                            (PacketFate::Loops(_), _) | (PacketFate::Lost(_), PacketFate::Arrives(..)) => sum,
                            _ => end,
                        })
                    } else {
                        // Marked as a loop until its branches are done: a branch that meets the mark has come back here.
                        stack.push((packet, true));
                        stack.extend(next.flatten().map(|next| (next, false)));
                        PacketFate::Loops(packet.node)
                    }
                }
            };
            self.known.insert(packet, end);
        }
        self.known[&PacketAt::at(node)]
    }
}

impl NetworkSnapshot<'_> {
    fn check(&self, address: u128, target: Option<usize>) -> DeliveryCheck<'_> {
        DeliveryCheck { engine: self.engine, address, target, known: FxHashMap::default() }
    }

    fn problem(&self, end: PacketFate, what: &str, from: usize, to: usize) -> Option<String> {
        let name = |node| self.engine.name(node);
        let (how, at) = match end {
            PacketFate::Arrives(..) => return None,
            PacketFate::Lost(at) if self.excuses_loss_at(at) => return None,
            PacketFate::Lost(at) => ("are lost", at),
            PacketFate::Loops(at) => ("loop", at),
        };
        Some(format!("packets from node {} to {what} of node {} {how} at node {}", name(from), name(to), name(at)))
    }

    /// What does not arrive, the mean stretch of what does, and its most hops. Nodes that do not relay are only targets.
    pub(super) fn deliveries(&self, targets: &[usize]) -> (Vec<String>, f64, u32) {
        let address = |node: usize| self.engine.nodes[node].kernel.current();
        let (mut problems, mut sum, mut pairs, mut longest) = (Vec::new(), 0.0, 0u64, 0);
        for (target, ip) in targets.iter().filter_map(|&target| Some((target, address(target)?))) {
            let (mut check, mut problem) = (self.check(bits(ip), Some(target)), None);
            for (source, shortest) in
                reach(&self.engine.nodes, target, |node| self.engine.nodes[node].relays()).into_iter().skip(1)
            {
                match check.from(source) {
                    PacketFate::Arrives(hops, most) => {
                        longest = longest.max(most);
                        sum += hops / f64::from(shortest);
                        pairs += 1;
                    }
                    end => problem = problem.or_else(|| self.problem(end, "the address", source, target)),
                }
            }
            problems.extend(problem);
        }
        (problems, if pairs == 0 { 0.0 } else { sum / pairs as f64 }, longest)
    }

    /// An internal address must lead to its holder from everywhere in the g-node that it is relative to.
    pub(super) fn internal_deliveries(&self, targets: &[usize]) -> Vec<String> {
        let main = |node: usize| self.identities[node].iter().find(|positions| positions.len() == self.depth);
        let mut problems = Vec::new();
        for (target, positions) in targets.iter().filter_map(|&target| Some((target, main(target)?))) {
            let addresses = self.engine.nodes[target].kernel.addresses.iter().filter(|address| !address.current);
            // The lowest level's address has the highest top position.
            for (level, address) in (1..self.depth).zip(addresses.rev()) {
                let (mut check, gnode) = (self.check(bits(address.ip), Some(target)), &positions[..self.depth - level]);
                let members = reach(&self.engine.nodes, target, |node| {
                    self.is_in(node, gnode) && !self.engine.nodes[node].sharing.drops
                })
                .into_iter()
                .map(|it| it.0);
                let mut sources = members.filter(|&node| main(node).is_some_and(|it| it.starts_with(gnode)));
                problems.extend(sources.find_map(|it| self.problem(check.from(it), "an internal address", it, target)));
            }
        }
        problems
    }

    /// Packets for addresses that nobody holds must die out.
    pub(super) fn stray_loops(&self, rng: &mut Rng) -> Vec<String> {
        let nodes = self.components.concat();
        let mut problems = Vec::new();
        for _ in 0..SAMPLE.min(2 * nodes.len()) {
            let table = &self.engine.nodes[nodes[rng.usize(..nodes.len())]].kernel.main;
            let Some((start, length, _)) = table.iter().nth(rng.usize(..table.len().max(1))) else { continue };
            let mut check = self.check(start | rng.u128(..).checked_shr(length.into()).unwrap_or(0), None);
            if let Some(PacketFate::Loops(at)) =
                nodes.iter().map(|&it| check.from(it)).find(|end| matches!(end, PacketFate::Loops(_)))
            {
                problems.push(format!("packets for a vacant address loop at node {}", self.engine.name(at)));
            }
        }
        problems
    }

    /// The next nodes of a packet for `address`.
    pub(super) fn next_nodes(&self, node: usize, address: u128) -> impl Iterator<Item = usize> {
        let gateways = self.engine.nodes[node].kernel.main.lookup(address).unwrap_or_default();
        gateways.iter().filter_map(move |&gateway| through(self.engine, node, gateway)).map(|next| next.node)
    }
}
