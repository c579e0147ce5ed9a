//! Outages change no address. Unlike the other invariants, this one is judged all through a run.

use std::{collections::BTreeSet, net::IpAddr};

use qspn_core::Time;
use qspn_identity::{Notice, Obstacle};

use super::{connectivity::components, node::SimNode, scenario::Scenario};
use crate::{
    events::Action,
    text::{EXAMPLES, seconds},
};

/// Knows whether addresses have to stay just now, and keeps the changes that came all the same.
///
/// They have to from when the network is settled: quiet, connected, and every live node placed. That lasts until
/// something happens that may rightly move a node, and begins again when the network has settled anew.
#[derive(Default)]
pub(super) struct AddressGuard {
    /// Since when addresses have to stay.
    pub since: Option<Time>,
    /// The nodes whose stored state is not their own, or is out of date, so that their next start may clash.
    may_clash: BTreeSet<usize>,
    /// The engine's version when the network was last found quiet but not settled.
    unsettled_at: Option<u64>,
    problems: Vec<String>,
    changes: usize,
}

impl AddressGuard {
    /// Whether a review could change anything. `version` is the engine's.
    pub fn wants_review(&self, version: u64) -> bool {
        self.since.is_none() && self.unsettled_at != Some(version)
    }

    /// Puts the guard in force if the network, which is quiet, has settled.
    pub fn review(&mut self, now: Time, version: u64, scenario: &Scenario, nodes: &[SimNode]) {
        let all_bridge = (0..nodes.len()).all(|node| !scenario.settings_of(node).bridge_time.is_zero());
        let is_placed = |&node: &usize| nodes[node].kernel.current().is_some();
        if all_bridge
            && nodes.iter().all(|node| !node.sharing.drops)
            && matches!(&components(nodes)[..], [all] if all.iter().all(is_placed))
        {
            self.may_clash.extend((0..nodes.len()).filter(|&node| !nodes[node].is_alive() && may_clash(nodes, node)));
            self.since = Some(now);
        } else {
            self.unsettled_at = Some(version);
        }
    }

    /// Called before the action is carried out.
    pub fn acted(&mut self, action: Action, nodes: &[SimNode]) {
        match action {
            Action::Start(node) if nodes[node].daemon.is_none() => {
                if self.may_clash.remove(&node) || nodes[node].stored.as_ref().is_none_or(|it| it.seat.is_none()) {
                    self.since = None;
                }
            }
            Action::Forget(node) | Action::Clone(_, node) => self.state_replaced(node),
            // The way round a firewall is a split like any other, but one that a bridge need not span.
            Action::Migrate(..) | Action::Forward(_, false) => self.since = None,
            Action::Cut(..) | Action::Restore(..) | Action::Kill(_) | Action::Start(_) | Action::Roam(..) => {}
            Action::Announce(..) | Action::Withdraw(..) | Action::Uplink(..) | Action::Filter(..) => {}
            Action::Backup(..) | Action::Drain(..) => {}
            Action::Claim(..) | Action::Release(..) | Action::Lookup(..) | Action::Forward(..) | Action::Lan(..) => {}
        }
    }

    pub fn state_replaced(&mut self, node: usize) {
        self.may_clash.insert(node);
        self.since = None;
    }

    /// A split that no bridge can span, or that outlasts its bridge, ends with a move by design.
    pub fn noticed(&mut self, notice: &Notice) {
        // Attempts that all fail are no limit of the design, but a fault.
        if matches!(notice, Notice::NoBridge(_, _, Obstacle::TooLong(_)) | Notice::BridgeExpired(..)) {
            self.since = None;
        }
    }

    pub fn address_changed(&mut self, now: Time, name: &str, from: IpAddr, to: IpAddr) {
        let Some(since) = self.since else { return };
        self.changes += 1;
        if self.problems.len() < EXAMPLES {
            let [now, since] = [now, since].map(seconds);
            self.problems.push(format!(
                "node {name:?} changed its address from {from} to {to} at {now:.3} s, \
                 with nothing but outages since the network settled at {since:.1} s"
            ));
        }
    }

    /// The first few changes, and how many came after those.
    pub fn problems(&self) -> (Vec<String>, usize) {
        (self.problems.clone(), self.changes - self.problems.len())
    }
}

/// Whether another node has this one's stored address or system id, as it may after a long absence.
fn may_clash(nodes: &[SimNode], node: usize) -> bool {
    let held = |host: &SimNode| host.stored.as_ref().and_then(|it| Some((it.system, it.seat?.address)));
    let Some((system, address)) = held(&nodes[node]) else { return true };
    let mut others = nodes.iter().enumerate().filter(|&(other, _)| other != node).filter_map(|(_, host)| held(host));
    others.any(|other| other.0 == system || other.1 == address)
}

#[cfg(test)]
mod tests {
    use qspn_hier::Plan;
    use qspn_identity::driver::{Input, Output};

    use crate::{
        sim::{Scenario, Simulation},
        topology::Topology,
    };

    /// The protocol gives the guard nothing to find, so a node is made to move behind its back.
    #[test]
    fn it_finds_an_address_that_changes_for_no_reason() {
        let plan = Plan::for_levels("8,4".parse().unwrap()).unwrap();
        let scenario = Scenario::new(Topology::load("line:6", 1).unwrap(), plan, 1);
        let mut simulation = Simulation::new(&scenario);
        simulation.settle();
        let addresses = |it: &Simulation| Vec::from_iter(it.engine.nodes.iter().map(|it| it.kernel.current().unwrap()));
        let before = addresses(&simulation);
        let moved = (0..6).find(|&node| {
            simulation.engine.deliver(node, Output::System(Input::Migrate(0)));
            simulation.settle();
            addresses(&simulation) != before
        });
        let node = moved.expect("no node has room to move to");
        let (from, to) = (before[node], addresses(&simulation)[node]);
        let problems = simulation.finish().problems;
        let expected = format!("node \"{node}\" changed its address from {from} to {to} at ");
        assert!(matches!(&problems[..], [only] if only.starts_with(&expected)), "{problems:#?}");
    }
}
