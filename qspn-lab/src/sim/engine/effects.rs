//! Carries out what a node's machines yield: inputs for each other, frames, and changes to the kernel.

use std::sync::Arc;

use qspn_core::{
    Endpoint, PortId, Time, map,
    radar::RadarInput,
    wire::{Frame, Message, overlay::ServiceNumber},
};
use qspn_identity::{Notice, driver::Output};
use qspn_names::NameNotice;
use smallvec::SmallVec;

use super::{Engine, QueuedEvent};
use crate::sim::{
    cabling::node_at,
    kernel::KernelJob,
    medium::{HEADERS, MTU, OVERHEAD},
    node::{IdentityMachines, MachineId, Timed},
};

impl Engine<'_> {
    pub fn deliver(&mut self, node: usize, effect: Output) {
        self.output.push(effect);
        self.drain(node);
    }

    /// Carries out a node's effects, first in first out, until none is left.
    pub(super) fn drain(&mut self, node: usize) {
        loop {
            self.effects.extend(self.output.drain(..));
            let Some(effect) = self.effects.pop_front() else { return };
            if let Some((machine, timer)) = self.carry_out(node, effect) {
                self.set_timer(node, machine, timer);
            }
        }
    }

    /// If the effect is an input for a machine, gives that machine and the timer event that it now needs.
    fn carry_out(&mut self, node: usize, effect: Output) -> Option<(MachineId, Option<Time>)> {
        let (now, host, out) = (self.now, &mut self.nodes[node], &mut self.output);
        let daemon = host.daemon.as_mut()?;
        self.etps_sent[node] += u64::from(matches!(effect, Output::Radar(RadarInput::Send(_, Message::Etp(_)))));
        if matches!(effect, Output::StartIdentity(..) | Output::StopIdentity(_)) {
            self.loops.last_handover = now;
        }
        match effect {
            Output::Radar(input) => return Some((MachineId::Radar, daemon.radar.handle(now, input, out))),
            Output::System(input) => return Some((MachineId::System, daemon.system.handle(now, input, out))),
            Output::Link(key, input) => {
                return Some((MachineId::Link(key), daemon.links.get_mut(&key)?.handle(now, input, out)));
            }
            Output::Identity(id, input) => {
                return Some((
                    MachineId::Identity(id),
                    daemon.identities.get_mut(&id)?.identity.handle(now, input, out),
                ));
            }
            Output::Map(id, input) => {
                self.etps_heard[node] +=
                    u64::from(matches!(&input, map::Input::Message(_, it) if matches!(**it, Message::Etp(_))));
                return Some((MachineId::Map(id), daemon.identities.get_mut(&id)?.map.handle(now, input, out)));
            }
            Output::StartLink(link) => drop(daemon.links.insert(link.key(), Timed::new(*link))),
            Output::StopLink(key) => drop(daemon.links.remove(&key)),
            Output::StartIdentity(identity, map) => {
                let (id, mut identity, mut map) = (identity.id(), Timed::new(*identity), Timed::new(*map));
                let (identity_timer, map_timer) = (identity.rearm(), map.rearm());
                daemon.identities.insert(id, IdentityMachines { identity, map });
                self.set_timer(node, MachineId::Identity(id), identity_timer);
                self.set_timer(node, MachineId::Map(id), map_timer);
            }
            Output::StopIdentity(id) => drop(daemon.identities.remove(&id)),
            Output::Transmit { port, to, frame } => self.transmit(node, port, to, &frame),
            Output::Kernel(changes) => self.change_kernel(node, KernelJob::Changes(changes)),
            Output::Store(stored) => host.stored = Some(stored),
            Output::AnnouncedRoutes(routes) => self.change_kernel(node, KernelJob::PrefixRoutes(routes)),
            Output::LaneLinks(links) => self.set_lane_links(node, &links),
            Output::Service(ServiceNumber::REPORTS, data) => self.take_report_notice(node, data.open()?),
            Output::Service(ServiceNumber::FORWARDING, data) => self.take_forwarding_output(node, data.open()?),
            Output::Service(ServiceNumber::GATEWAYS, data) => host.sharing.view = data.open()?,
            Output::Service(ServiceNumber::PREFIXES, data) => self.take_owner_output(node, data.open()?),
            Output::Service(_, data) => match data.open()? {
                notice @ NameNotice::Claim(..) => self.take_notice(node, &Notice::Names(notice)),
                notice => self.take_name_notice(node, notice),
            },
            Output::Notice(notice) => self.take_notice(node, &notice),
            Output::Migrated(_) => {}
        }
        None
    }

    fn take_notice(&mut self, node: usize, notice: &Notice) {
        self.totals.link_failures += u64::from(matches!(notice, Notice::LinkDown(..) | Notice::LinkReplaced(..)));
        if let Notice::LinkDown(_, endpoint, _) = *notice
            && self.neighbours(node).any(|next| Some(next) == node_at(endpoint))
        {
            self.loops.last_handover = self.now;
        }
        self.guard.noticed(notice);
        // A bridge may expire just as the run falls quiet. Then the move is still to come.
        if self.bridges.noticed(self.now, node, notice) {
            self.last_activity = self.now;
        }
        if let Some(listener) = &mut self.listener {
            listener(self.now - Time::ZERO, node, notice);
        }
    }

    /// Sends a frame to one endpoint or, with no `to`, to all on the port.
    fn transmit(&mut self, node: usize, port: PortId, to: Option<Endpoint>, bytes: &[u8]) {
        self.totals.frames += 1;
        self.totals.bytes += (bytes.len() + HEADERS) as u64;
        let frame = match Frame::decode(bytes, &self.scenario.settings.plan, &self.scenario.keys) {
            Ok(frame) if !frame.is_oversized() && bytes.len() + OVERHEAD <= MTU => Arc::new(frame),
            _ => {
                self.faults.push(format!("node {} sent a frame that is too long or malformed", self.name(node)));
                return;
            }
        };
        if frame.is_news() {
            self.totals.non_periodic_bytes += (bytes.len() + HEADERS) as u64;
            // A node that does not forward keeps asking its neighbours. An election shows only in its frames.
            if !self.has_probes || self.nodes[node].kernel.current().is_none() {
                self.last_activity = self.now;
            }
        }
        let (air, host, length) = (&self.scenario.air, &mut self.nodes[node], bytes.len() as u32);
        if let Some(cpu) = &mut host.cpu {
            cpu.spend(self.now, length);
        }
        let mut copies = SmallVec::<[(Time, u32); 16]>::new();
        for &index in &host.ports[port.0 as usize].wires {
            let wire = &mut host.wires[index as usize];
            if to.is_none_or(|to| to == wire.far_endpoint) {
                copies.extend(
                    wire.arrivals(self.now, bytes.len(), to.is_some(), air, &mut self.rng)
                        .into_iter()
                        .map(|at| (at, index)),
                );
            }
        }
        for together in copies.chunk_by(|a, b| a.0 == b.0) {
            let wires = together.iter().map(|copy| copy.1).collect();
            self.push(together[0].0, node, QueuedEvent::Frame { frame: frame.clone(), bytes: length, port, wires });
        }
    }
}
