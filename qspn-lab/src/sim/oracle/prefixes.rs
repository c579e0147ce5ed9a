//! Follows packets for announced prefixes, along every branch.

use std::collections::BTreeSet;

use qspn_hier::Prefix;
use qspn_prefix::owners::FindingKind;
use rustc_hash::FxHashMap;

use super::network::{NetworkSnapshot, SAMPLE};
use crate::sim::{connectivity::reach, engine::Engine};

/// Where the packets from one node end, on the worst branch.
#[derive(Clone, Copy)]
pub(in crate::sim) enum PrefixFate {
    /// At an owner. With several branches, this is the first one's.
    Arrives(usize),
    Lost(usize),
    Loops(usize),
}

/// Follows the routes for exactly this prefix. `known` keeps the result for each node passed.
pub(in crate::sim) fn follow(
    engine: &Engine,
    prefix: Prefix,
    from: usize,
    known: &mut FxHashMap<usize, PrefixFate>,
) -> PrefixFate {
    if let Some(&fate) = known.get(&from) {
        return fate;
    }
    // A packet that comes back here before we are done has looped.
    known.insert(from, PrefixFate::Loops(from));
    let node = &engine.nodes[from];
    let mut fate = None;
    if node.delivers(prefix) {
        fate = Some(PrefixFate::Arrives(from));
    } else {
        for &next in node.kernel.announced.get(&prefix).into_iter().flatten() {
            let is_linked = engine.neighbours(from).any(|neighbour| neighbour == next);
            let branch = if is_linked { follow(engine, prefix, next, known) } else { PrefixFate::Lost(from) };
            fate = match (fate, branch) {
                (None, _) | (_, PrefixFate::Loops(_)) | (Some(PrefixFate::Arrives(_)), PrefixFate::Lost(_)) => {
                    Some(branch)
                }
                _ => fate,
            };
        }
    }
    let fate = fate.unwrap_or(PrefixFate::Lost(from));
    known.insert(from, fate);
    fate
}

impl NetworkSnapshot<'_> {
    /// Every route must lead to an owner. Every node must have one, unless there is no owner or a filter is in the way.
    pub(super) fn prefix_deliveries(&self, rng: &mut fastrand::Rng) -> Vec<String> {
        let (engine, mut problems) = (self.engine, Vec::new());
        for component in &self.components {
            let nodes = || component.iter().map(|&node| &engine.nodes[node]);
            let announced = nodes().flat_map(|node| node.sharing.announced());
            let routed = nodes().flat_map(|node| node.kernel.announced.keys().copied());
            let has_filter = nodes().any(|node| node.sharing.filters);
            for prefix in rng.choose_multiple(BTreeSet::from_iter(announced.chain(routed)), 10 * SAMPLE) {
                // A LAN's router may keep another's prefix from others, if it says so.
                let is_told = nodes().any(|node| node.sharing.has_found(FindingKind::InTheWay, prefix));
                let is_filtered = has_filter && prefix.length() > 0;
                problems.extend(self.prefix_problem(component, prefix, is_filtered || is_told));
                let mut lans = component.iter().filter(|&&node| {
                    let host = &engine.nodes[node];
                    host.kernel.current().is_some()
                        && host.sharing.lans.contains(&prefix)
                        && host.sharing.announces(prefix)
                });
                if let Some((&a, &b)) = lans.next().zip(lans.next()).filter(|_| !is_filtered) {
                    problems.push(format!(
                        "nodes {} and {} both announce their LAN's {prefix}",
                        engine.name(a),
                        engine.name(b)
                    ));
                }
            }
        }
        problems
    }

    fn prefix_problem(&self, component: &[usize], prefix: Prefix, is_filtered: bool) -> Option<String> {
        let (engine, mut known) = (self.engine, FxHashMap::default());
        let has_address = |node: usize| engine.nodes[node].kernel.current().is_some();
        // As for the mesh's own addresses, nodes with no address neither count nor relay.
        let mut served = BTreeSet::new();
        for &owner in
            component.iter().filter(|&&node| has_address(node) && engine.nodes[node].sharing.announces(prefix))
        {
            if !is_filtered && !served.contains(&owner) {
                served.extend(reach(&engine.nodes, owner, has_address).into_iter().map(|(node, _)| node));
            }
        }
        for &node in component {
            let has_route = engine.nodes[node].kernel.announced.contains_key(&prefix);
            let is_served = served.contains(&node) && !engine.nodes[node].sharing.lans.contains(&prefix);
            let (how, at) = match follow(engine, prefix, node, &mut known) {
                PrefixFate::Loops(at) => ("loop", at),
                PrefixFate::Lost(at) if has_route || is_served => ("are lost", at),
                _ => continue,
            };
            return Some(format!(
                "packets from node {} to {prefix} {how} at node {}",
                engine.name(node),
                engine.name(at)
            ));
        }
        None
    }
}
