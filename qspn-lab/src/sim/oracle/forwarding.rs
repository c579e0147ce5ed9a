//! A node blames its firewall only if that drops, and no gateway that drops stays in use.

use super::network::NetworkSnapshot;

impl NetworkSnapshot<'_> {
    /// Whether any node may have made its arcs dear or dropped them, so that the links alone do not tell the best routes.
    pub(super) fn has_avoided_node(&self) -> bool {
        self.engine.nodes.iter().any(|node| {
            node.is_alive() && (node.sharing.drops || node.sharing.terms.is_draining || !node.sharing.lans.is_empty())
        })
    }

    /// Whether a packet may be lost at a neighbour of this node although another way exists. No way is sought round a
    /// router that drops while it holds some other g-node together too. It only has to say so.
    pub(super) fn excuses_loss_at(&self, node: usize) -> bool {
        self.engine.neighbours(node).any(|next| {
            let sharing = &self.engine.nodes[next].sharing;
            sharing.drops && !sharing.tests.forwarding.blocked.is_empty() && self.identities[next].len() > 1
        })
    }

    pub(super) fn wrong_verdicts(&self) -> Vec<String> {
        let (engine, mut problems) = (self.engine, Vec::new());
        let has_address = |node: usize| engine.nodes[node].kernel.current().is_some();
        for (node, sharing) in self.components.iter().flatten().map(|&node| (node, &engine.nodes[node].sharing)) {
            let helps = |other| has_address(other) && !engine.scenario.unwatched.contains(&other);
            if !sharing.drops && !sharing.tests.forwarding.blocked.is_empty() {
                problems.push(format!("node {} blames a firewall that forwards", engine.name(node)));
            } else if sharing.drops && sharing.has_uplink() && helps(node) && engine.neighbours(node).any(helps) {
                problems.push(format!("node {} shares an uplink that it does not forward to", engine.name(node)));
            }
        }
        problems
    }
}
