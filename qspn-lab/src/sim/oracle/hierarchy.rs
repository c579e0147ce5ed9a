//! The rules of the hierarchy: one holder an address, connected g-nodes, and the cheapest routes that they allow.

use std::collections::BTreeMap;

use rustc_hash::{FxHashMap, FxHashSet};

use super::network::NetworkSnapshot;
use crate::sim::{cabling::node_at, connectivity::reach, kernel::bits};

/// The cost of a clean link. Where any costs more, damping and multipath may add up to this for every hop.
const SLACK: u64 = 100;

fn label(gnode: &[u32]) -> String {
    gnode.iter().map(u32::to_string).collect::<Vec<_>>().join(".")
}

impl NetworkSnapshot<'_> {
    pub(super) fn unplaced(&self) -> Vec<String> {
        let nodes =
            self.components.iter().flatten().filter(|&&node| self.engine.nodes[node].kernel.current().is_none());
        nodes.map(|&node| format!("node {} has no address", self.engine.name(node))).collect()
    }

    pub(super) fn duplicates(&self) -> Vec<String> {
        let mut problems = Vec::new();
        for component in &self.components {
            let mut holders = FxHashMap::default();
            for (node, address) in
                component.iter().filter_map(|&it| Some((it, self.engine.nodes[it].kernel.current()?)))
            {
                if let Some(other) = holders.insert(address, node) {
                    let (a, b) = (self.engine.name(other), self.engine.name(node));
                    problems.push(format!("nodes {a} and {b} share the address {address}"));
                }
            }
        }
        problems
    }

    /// Every g-node of a component, the whole component included, with the nodes that have an identity in it.
    fn gnodes(&self, component: &[usize]) -> BTreeMap<&[u32], Vec<usize>> {
        let mut gnodes = BTreeMap::<_, Vec<usize>>::new();
        for &node in component {
            for gnode in self.identities[node]
                .iter()
                .flat_map(|positions| (0..=positions.len()).map(|length| &positions[..length]))
            {
                let members = gnodes.entry(gnode).or_default();
                if members.last() != Some(&node) {
                    members.push(node);
                }
            }
        }
        gnodes
    }

    /// Whether the members, but for `without`, can reach each other inside the g-node.
    fn is_connected(&self, gnode: &[u32], members: &[usize], without: Option<usize>) -> bool {
        let mut rest = members.iter().copied().filter(|&node| Some(node) != without);
        let Some(first) = rest.next() else { return true };
        reach(&self.engine.nodes, first, |node| Some(node) != without && self.is_in(node, gnode)).len()
            == rest.count() + 1
    }

    pub(super) fn split_gnodes(&self) -> Vec<String> {
        let gnodes =
            self.components.iter().flat_map(|component| self.gnodes(component)).filter(|(gnode, _)| !gnode.is_empty());
        let split = gnodes.filter(|(gnode, members)| !self.is_connected(gnode, members, None));
        split.map(|(gnode, _)| format!("g-node {} is in several pieces", label(gnode))).collect()
    }

    /// A connectivity identity, in a bridge or not, has to be what holds some g-node together. One that is no bridge
    /// may also stay while its g-node has one, since it cannot count on that.
    pub(super) fn needless_identities(&self) -> Vec<String> {
        let mut problems = Vec::new();
        for component in
            self.components.iter().filter(|component| component.iter().any(|&node| self.identities[node].len() > 1))
        {
            let gnodes = self.gnodes(component);
            for &node in component {
                for (index, positions) in self.identities[node].iter().enumerate().filter(|it| it.1.len() < self.depth)
                {
                    let is_only =
                        |gnode: &&[u32]| self.identities[node].iter().filter(|it| it.starts_with(gnode)).count() == 1;
                    let mut own = (0..=positions.len()).map(|length| &positions[..length]).filter(is_only);
                    let is_bridge = self.bridging.contains(&(node, index));
                    let has_bridge =
                        |gnode| self.bridging.iter().any(|&(it, index)| self.identities[it][index].starts_with(gnode));
                    if own.all(|gnode| {
                        self.is_connected(gnode, &gnodes[gnode], Some(node)) && (is_bridge || !has_bridge(gnode))
                    }) {
                        let (name, gnode) = (self.engine.name(node), label(positions));
                        let what = if is_bridge { "bridge" } else { "connectivity identity" };
                        problems.push(format!("node {name} keeps a needless {what} in g-node {gnode}"));
                    }
                }
            }
        }
        problems
    }

    /// No neighbour in the parent may offer a cheaper way to a g-node, unless that way comes back through a g-node
    /// that it has left. Parents in which a node has several identities are not judged: its one table mixes theirs.
    pub(super) fn detours(&self, targets: &[usize]) -> Vec<String> {
        let targets: FxHashSet<_> = targets.iter().collect();
        let link_costs = |node: usize| -> FxHashMap<usize, u64> {
            let links = self.engine.nodes[node].daemon.iter().flat_map(|daemon| daemon.links.values());
            let used = links.map(|link| link.machine.report(self.engine.now)).filter(|link| link.trouble.is_none());
            let mut cheapest = FxHashMap::default();
            for (next, cost) in used.filter_map(|link| Some((node_at(link.endpoint)?, u64::from(link.cost.0)))) {
                cheapest.entry(next).and_modify(|known| *known = cost.min(*known)).or_insert(cost);
            }
            cheapest
        };
        let costs: Vec<_> = (0..self.identities.len()).map(link_costs).collect();
        let uniform = costs.iter().flat_map(FxHashMap::values).all(|&cost| cost == SLACK);
        let mut problems = Vec::new();
        for component in &self.components {
            let gnodes = self.gnodes(component);
            for (gnode, members) in gnodes.iter().filter(|(gnode, _)| !gnode.is_empty()) {
                let parent = &gnodes[&gnode[..gnode.len() - 1]];
                let simple =
                    |&node: &usize| matches!(&self.identities[node][..], [positions] if positions.len() == self.depth);
                let target = members.iter().find(|node| targets.contains(node));
                let Some(address) = target.and_then(|&node| self.engine.nodes[node].kernel.current()) else { continue };
                if parent.iter().all(simple) {
                    let check = DetourCheck { network: self, costs: &costs, address: bits(address), gnode };
                    problems.extend(check.detour(parent, if uniform { 0 } else { SLACK }));
                }
            }
        }
        problems
    }
}

/// Compares the routes to one g-node with what each node's neighbours could offer.
struct DetourCheck<'a> {
    network: &'a NetworkSnapshot<'a>,
    /// For each node, the cost of its cheapest link to each neighbour.
    costs: &'a [FxHashMap<usize, u64>],
    /// The address of one member of the g-node.
    address: u128,
    gnode: &'a [u32],
}

impl DetourCheck<'_> {
    /// The cost and hops of each node's dearest branch into the g-node. Nodes whose packets do not get there are left out.
    fn path_costs(&self, parent: &[usize]) -> FxHashMap<usize, (u64, u64)> {
        let (mut known, mut waiting, mut before) = (FxHashMap::default(), FxHashMap::default(), FxHashMap::default());
        let mut ready: Vec<_> = parent.iter().copied().filter(|&node| self.network.is_in(node, self.gnode)).collect();
        for &node in parent.iter().filter(|&&node| !self.network.is_in(node, self.gnode)) {
            for next in self.network.next_nodes(node, self.address) {
                *waiting.entry(node).or_insert(0) += 1;
                before.entry(next).or_insert_with(Vec::new).push(node);
            }
        }
        while let Some(node) = ready.pop() {
            let next = self.network.next_nodes(node, self.address);
            let via = |next| Some((self.costs[node].get(&next)?, known.get(&next)?));
            let dearest = next.filter_map(via).map(|(link, (cost, hops))| (link + cost, hops + 1)).max();
            let has_arrived = self.network.is_in(node, self.gnode);
            known.insert(node, if has_arrived { (0, 0) } else { dearest.unwrap_or((0, 0)) });
            for earlier in before.remove(&node).unwrap_or_default() {
                let count = waiting.entry(earlier).and_modify(|count| *count -= 1).or_default();
                if *count == 0 {
                    ready.push(earlier);
                }
            }
        }
        known
    }

    /// Whether any branch from `start` enters the g-node `avoid` on its way.
    fn passes(&self, start: usize, avoid: &[u32]) -> bool {
        let (mut stack, mut seen) = (vec![start], FxHashSet::default());
        while let Some(node) = stack.pop() {
            if self.network.is_in(node, avoid) {
                return true;
            }
            if !self.network.is_in(node, self.gnode) {
                stack.extend(self.network.next_nodes(node, self.address).filter(|&next| seen.insert(next)));
            }
        }
        false
    }

    fn detour(&self, parent: &[usize], slack: u64) -> Option<String> {
        let path_costs = self.path_costs(parent);
        let pairs =
            parent.iter().flat_map(|&node| self.costs[node].iter().map(move |(&other, &link)| (node, other, link)));
        let mut better = pairs.filter(|&(node, other, link)| {
            let Some(((own, _), (offer, hops))) = path_costs.get(&node).zip(path_costs.get(&other)) else {
                return false;
            };
            let (here, there) = (&self.network.identities[node][0], &self.network.identities[other][0]);
            let common = here.iter().zip(there).take_while(|(a, b)| a == b).count();
            // A fall of this much is not passed on.
            let withheld = own * (self.network.depth - self.gnode.len()).min(3) as u64 / 32;
            *own > withheld + link + offer + slack * (hops + 1)
                && common < here.len()
                && !self.passes(other, &here[..=common])
        });
        let (node, other, _) = better.next()?;
        let (node, other, gnode) = (self.network.engine.name(node), self.network.engine.name(other), label(self.gnode));
        Some(format!("node {node} has a cheaper way to g-node {gnode}, through node {other}, than the one it takes"))
    }
}
