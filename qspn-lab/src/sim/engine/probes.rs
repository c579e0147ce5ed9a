//! Sends the probes that test forwarding, and shows the nodes what their kernels do with them.
//!
//! Nodes test nothing until a run has a firewall or a LAN, since large runs would only pay for it.

use std::net::IpAddr;

use qspn_core::{
    PortId,
    probe::{Device, LISTENING, Probe, ProbeOrder, Sighting},
};
use qspn_forwarding::{Edge, Input};
use qspn_identity::driver::Output;
use qspn_prefix::owners::{Lan, OwnerInput, OwnerOutput};

use super::{Engine, QueuedEvent};
use crate::sim::{
    connectivity::lane_owner,
    kernel::{Gateway, bits},
};

/// One stands for all of a node's lines, in both families.
const UPLINK: u32 = 0;
/// Without the headers that the wire adds.
const PROBE_BYTES: usize = 8;

impl Engine<'_> {
    /// Tells a node what it has to test. A node that knows no beats is of a release that knows no probes either.
    pub(super) fn configure_tests(&mut self, node: usize) {
        if self.has_probes && !self.scenario.unwatched.contains(&node) {
            let sharing = &self.nodes[node].sharing;
            let host = if self.ipv6 { IpAddr::from([0x2001, 0xdb8, 0, 0, 0, 0, 0, 1]) } else { [192, 0, 2, 1].into() };
            let uplink = Edge { device: UPLINK, host, uplink: Some(0), takes_answers: false };
            let edges = Vec::from_iter((!sharing.lines.is_empty()).then_some(uplink));
            let lans = sharing.lans.iter().map(|&prefix| Lan { prefix, device: 1 }).collect();
            self.deliver(node, Output::System(Input::Configure(true, edges).into()));
            self.deliver(node, Output::System(OwnerInput::Lans(lans).into()));
        }
    }

    pub(super) fn note_firewall_change(&mut self, node: usize) {
        if !self.scenario.unwatched.contains(&node) {
            self.deliver(node, Output::System(Input::FirewallChanged.into()));
        }
    }

    pub(super) fn take_forwarding_output(&mut self, node: usize, output: qspn_forwarding::Output) {
        match output {
            qspn_forwarding::Output::Probe(order) => self.obey(node, order),
            qspn_forwarding::Output::Findings(findings) => {
                self.nodes[node].sharing.tests.forwarding = findings;
                self.last_activity = self.now;
                self.push(self.now, node, QueuedEvent::Sharing);
            }
            _ => {}
        }
    }

    pub(super) fn take_owner_output(&mut self, node: usize, output: OwnerOutput) {
        match output {
            OwnerOutput::Probe(order) => self.obey(node, order),
            OwnerOutput::Findings(findings) => {
                self.nodes[node].sharing.tests.prefixes = findings;
                self.last_activity = self.now;
            }
            _ => {}
        }
    }

    fn obey(&mut self, node: usize, order: ProbeOrder) {
        match order {
            ProbeOrder::Listen => self.nodes[node].sharing.tests.listens_until = Some(self.now + LISTENING),
            ProbeOrder::Through(hop, probes) => {
                let host = &self.nodes[node];
                let mut wires = host.ports[hop.port.0 as usize].wires.iter().map(|&index| index as usize);
                let Some(index) = wires.find(|&index| host.wires[index].far_endpoint == hop.via) else { return };
                for probe in probes {
                    let wire = &mut self.nodes[node].wires[index];
                    let (to, port) = (wire.to, wire.far_port);
                    for at in wire.arrivals(self.now, PROBE_BYTES, true, &self.scenario.air, &mut self.rng) {
                        self.push(at, to, QueuedEvent::Probe(port, Box::new(probe)));
                    }
                }
            }
            ProbeOrder::Out(device, probe) if self.exits(node, probe).contains(&device) => {
                self.show(node, probe, device, true)
            }
            // No two nodes share a LAN, so nobody hears a broadcast.
            ProbeOrder::Out(..) | ProbeOrder::Broadcast(..) => {}
        }
    }

    pub(super) fn receive_probe(&mut self, node: usize, port: PortId, probe: Probe) {
        self.show(node, probe, Device::Port(port), false);
        if !self.nodes[node].sharing.drops {
            self.exits(node, probe).into_iter().for_each(|device| self.show(node, probe, device, true));
        }
        self.drain(node);
    }

    /// All that the kernel could send it out by. It keeps one family, whose routes stand for both.
    fn exits(&self, node: usize, probe: Probe) -> Vec<Device> {
        let (plan, host) = (self.scenario.settings.plan, &self.nodes[node]);
        let Some(address) = plan.node_at(probe.destination) else { return vec![Device::Edge(UPLINK)] };
        let ip = plan.hosts(address, None).find(|ip| ip.is_ipv6() == self.ipv6);
        let gateways = ip.and_then(|ip| host.kernel.main.lookup(bits(ip))).unwrap_or_default();
        let is_next = |&wire: &u32| {
            let to = host.wires[wire as usize].to;
            gateways.iter().any(|&gateway| match gateway {
                Gateway::Node(next) => next as usize == to,
                Gateway::Lane(mac) => lane_owner(&self.nodes, node, mac) == Some(to),
            })
        };
        let ports = (0..).zip(&host.ports).filter(|(_, port)| port.wires.iter().any(is_next));
        ports.map(|(number, _)| Device::Port(PortId(number))).collect()
    }

    fn show(&mut self, node: usize, Probe { tag, .. }: Probe, device: Device, is_outgoing: bool) {
        if self.nodes[node].sharing.tests.listens_until.is_some_and(|until| self.now < until) {
            self.output
                .push(Output::System(Input::Seen(Sighting { tag, device, is_outgoing, is_answer: false }).into()));
        }
    }
}
