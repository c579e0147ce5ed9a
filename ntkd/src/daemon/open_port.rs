//! One interface that is routed on: it sends frames there, and tells the radar of the interface's cost and MTU.

use std::rc::Rc;

use actix_rt::task::JoinHandle;
use qspn_core::{
    Endpoint, MAX_FRAME, PortId, Transport,
    link::PortCost,
    radar::{PacketSize, Radar, RadarInput},
    wire::Frame,
};
use tracing::debug;

use super::{mailbox::Mailbox, send_health::SendHealth};
use crate::{kernel::Interface, settings::InterfaceSettings, view::Counters};

pub(super) struct OpenPort {
    pub id: PortId,
    pub interface: Interface,
    pub settings: InterfaceSettings,
    pub transport: Rc<dyn Transport>,
    pub reader: JoinHandle<()>,
    pub send_health: SendHealth,
    /// The MTU and the transport's overhead, as the radar last heard of them.
    reported_size: Option<(u32, Option<usize>)>,
}

impl OpenPort {
    pub fn new(
        id: PortId,
        interface: Interface,
        settings: InterfaceSettings,
        transport: Rc<dyn Transport>,
        reader: JoinHandle<()>,
        radar: &Mailbox<Radar>,
    ) -> Self {
        let send_health = SendHealth::default();
        let mut port = Self { id, interface, settings, transport, reader, send_health, reported_size: None };
        radar.send(RadarInput::PortUp(id, port.cost()));
        port.report_size(radar);
        port
    }

    fn cost(&self) -> PortCost {
        self.settings.cost(self.interface.speed_mbit)
    }

    /// Takes the changes that need no new socket.
    pub fn update(&mut self, interface: Interface, settings: InterfaceSettings, radar: &Mailbox<Radar>) {
        self.transport.set_peers(&settings.peers);
        self.send_health.set_peers(&settings.peers);
        let old_cost = self.cost();
        (self.interface, self.settings) = (interface, settings);
        if self.cost() != old_cost {
            radar.send(RadarInput::PortUp(self.id, self.cost()));
        }
        self.report_size(radar);
    }

    /// Tells the radar how large a frame can be, if that has changed.
    pub fn report_size(&mut self, radar: &Mailbox<Radar>) {
        let (mtu, overhead) = (self.interface.mtu, self.transport.overhead());
        if self.reported_size.replace((mtu, overhead)) != Some((mtu, overhead)) {
            radar.send(RadarInput::Watch(self.id, overhead.map(|overhead| PacketSize::new(mtu as usize, overhead))));
        }
    }

    /// Sends a frame, and returns in how many packets it left.
    pub fn send(&mut self, to: Option<Endpoint>, frame: &[u8], counters: &mut Counters) -> usize {
        let name = &self.interface.name;
        let outcome = match to {
            // A size probe that cannot leave is a finding about the link, and no fault of the interface.
            Some(to) if frame.len() > MAX_FRAME => {
                let outcome = self.transport.send_large(to, frame);
                outcome.inspect_err(|error| debug!("cannot send {} bytes to {to} on {name}: {error}", frame.len()))
            }
            _ => {
                let outcome = match to {
                    Some(to) if Frame::is_beat(frame) => self.transport.send_beat(to, frame),
                    _ => self.transport.send(to, frame),
                };
                counters.send_errors += u64::from(outcome.is_err());
                self.send_health.note(&self.interface, &outcome);
                outcome
            }
        };
        let mut packets = 1;
        if to.is_none() {
            let errors = self.transport.peer_errors();
            self.send_health.note_peers(name, &errors);
            packets += self.settings.peers.len().saturating_sub(errors.len());
        }
        if outcome.is_err() {
            return 0;
        }
        counters.frames_sent += 1;
        counters.bytes_sent += frame.len() as u64;
        packets
    }
}
