//! What a scenario does to the network: faults, repairs, and the start of a daemon.

use std::collections::BTreeMap;

use qspn_core::{
    PortId,
    link::PortCost,
    radar::{PacketSize, Radar, RadarInput},
};
use qspn_identity::{
    System,
    driver::{Input, Output},
};
use qspn_report::service::Disclosure;

use super::Engine;
use crate::{
    events::Action,
    sim::{
        medium::{MTU, OVERHEAD},
        node::{MachineId, SimDaemon, Timed},
        roaming::{carry, for_both_ways},
        scenario::Scenario,
        sharing::Line,
    },
};

impl Engine<'_> {
    pub fn act(&mut self, action: Action) {
        (self.last_activity, self.last_action) = (self.now, self.now);
        self.totals.version += 1;
        self.guard.acted(action, &self.nodes);
        self.act_on_names(action);
        if matches!(action, Action::Uplink(..) | Action::Drain(..)) {
            self.start_gateways();
        }
        if matches!(action, Action::Forward(..) | Action::Lan(..)) && !std::mem::replace(&mut self.has_probes, true) {
            (0..self.nodes.len()).for_each(|node| self.configure_tests(node));
        }
        match action {
            Action::Claim(..) | Action::Release(..) | Action::Lookup(..) => {}
            Action::Cut(a, b) => for_both_ways(&mut self.nodes, a, b, |wire| wire.cut = true),
            Action::Restore(a, b) => for_both_ways(&mut self.nodes, a, b, |wire| wire.cut = false),
            Action::Roam(node, near) if node != near => self.roam(node, near),
            Action::Roam(..) => {}
            Action::Kill(node) => {
                let host = &mut self.nodes[node];
                (host.daemon, host.os) = (None, None);
                (host.kernel, host.sharing.tests) = Default::default();
                if let Some(cpu) = &mut host.cpu {
                    cpu.power_off();
                }
            }
            Action::Start(node) if !self.is_alive(node) => self.start(node),
            Action::Start(_) => {}
            Action::Forget(node) => {
                self.nodes[node].stored = None;
                self.nodes[node].last_address = None;
            }
            Action::Clone(from, to) => {
                self.nodes[to].stored = self.nodes[from].stored.clone();
                self.nodes[to].last_address = None;
            }
            Action::Migrate(node, level) => self.deliver(node, Output::System(Input::Migrate(level))),
            Action::Announce(node, _)
            | Action::Withdraw(node, _)
            | Action::Uplink(node, _)
            | Action::Lan(node, _)
            | Action::Backup(node, _)
            | Action::Drain(node, _)
            | Action::Filter(node, _) => {
                self.nodes[node].sharing.apply(action);
                self.configure_prefixes(node);
                self.configure_tests(node);
            }
            Action::Forward(node, _) => {
                self.nodes[node].sharing.apply(action);
                self.note_firewall_change(node);
            }
        }
    }

    fn roam(&mut self, node: usize, near: usize) {
        self.nodes[node].carried_to = self.nodes[near].carried_to.or(Some(near));
        for (end, port) in carry(&mut self.nodes, &self.scenario.air, node, near) {
            self.port_up(end, port);
            self.review_host_soon(end);
        }
    }

    fn port_up(&mut self, node: usize, port: PortId) {
        let told = self.nodes[node].ports[port.0 as usize].cost;
        let cost = if self.scenario.hides_speeds { PortCost::Measured(None) } else { told };
        self.deliver(node, Output::Radar(RadarInput::PortUp(port, cost)));
        if !self.scenario.unwatched.contains(&node) {
            self.deliver(node, Output::Radar(RadarInput::Watch(port, Some(PacketSize::new(MTU, OVERHEAD)))));
        }
    }

    fn start_gateways(&mut self) {
        if !std::mem::replace(&mut self.has_gateways, true) {
            (0..self.nodes.len()).for_each(|node| self.configure_prefixes(node));
        }
    }

    pub fn set_line(&mut self, node: usize, number: usize, line: Line) {
        self.start_gateways();
        self.last_activity = self.now;
        self.nodes[node].sharing.lines.insert(number, line);
        self.configure_prefixes(node);
    }

    pub(super) fn configure_prefixes(&mut self, node: usize) {
        // A large run that shares nothing would only pay for it.
        let Scenario { unwatched, without_offers, .. } = self.scenario;
        if self.has_gateways && !unwatched.contains(&node) && !without_offers.contains(&node) {
            self.deliver(node, Output::System(self.nodes[node].sharing.terms.clone().into()));
        }
        if self.nodes[node].os.is_some() {
            return self.review_host_soon(node);
        }
        for input in self.nodes[node].sharing.inputs() {
            self.deliver(node, Output::System(input.into()));
        }
    }

    pub(super) fn start(&mut self, node: usize) {
        let (settings, host) = (self.scenario.settings_of(node), &mut self.nodes[node]);
        let radar = Timed::new(Radar::new(settings.plan, self.scenario.keys.clone(), self.rng.u64(..)));
        let secret = std::array::from_fn(|_| self.rng.u8(..));
        let mut system = Timed::new(System::new(self.now, settings, host.stored.clone(), self.rng.u64(..), secret));
        let timer = system.rearm();
        host.daemon = Some(SimDaemon { radar, system, links: Default::default(), identities: BTreeMap::new() });
        self.set_timer(node, MachineId::System, timer);
        self.deliver(node, Output::System(Input::WeighPaths));
        self.start_host(node);
        self.configure_prefixes(node);
        self.configure_tests(node);
        self.start_names(node);
        self.set_disclosure(node, Disclosure::Full);
        for port in 0..self.nodes[node].ports.len() as u32 {
            self.port_up(node, PortId(port));
        }
    }
}
