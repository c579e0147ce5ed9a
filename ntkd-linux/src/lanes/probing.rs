//! Drives the [`LaneProber`]: sends and answers its probes, and tells it of the ports.

use std::{
    io, mem,
    os::fd::{AsFd, BorrowedFd},
};

use litemap::LiteMap;
use qspn_core::{
    Endpoint, PortId, Time,
    kernel::LaneLink,
    lanes::{LaneAccess, LanePort, LaneProber, Probe, RemoteLane},
    wire::Features,
};
use tracing::debug;

use super::{
    macvlans::LaneDevices,
    probes::{LaneProbe, ProbeSocket},
    tunnels::Tunnels,
};
use crate::interfaces::{
    devices::MacvlanName,
    list::{Interfaces, NetDevice},
};
use crate::packet_socket::BROADCAST;

/// How many frames are read before other work gets its turn.
const TURN: usize = 64;

#[derive(Default)]
pub struct Probing {
    /// `None` in a mesh without internal addresses.
    socket: Option<io::Result<ProbeSocket>>,
    prober: LaneProber,
    /// The prober has been told something since its last review.
    has_news: bool,
    /// Changes of features that the system has yet to be told.
    unannounced: Vec<(PortId, Features)>,
}

impl Probing {
    pub fn open(&mut self) {
        self.socket = Some(ProbeSocket::open());
    }

    fn socket(&self) -> Option<&ProbeSocket> {
        self.socket.as_ref()?.as_ref().ok()
    }

    pub fn fd(&self) -> Option<BorrowedFd<'_>> {
        self.socket().map(AsFd::as_fd)
    }

    /// Why the socket could not be opened.
    pub fn error(&self) -> Option<&io::Error> {
        self.socket.as_ref()?.as_ref().err()
    }

    pub fn prober(&self) -> &LaneProber {
        &self.prober
    }

    pub fn set_links(&mut self, now: Time, links: &[LaneLink]) {
        self.prober.set_links(now, links);
    }

    pub fn needs_review(&self) -> bool {
        self.has_news
    }

    pub fn take_features(&mut self) -> Vec<(PortId, Features)> {
        mem::take(&mut self.unannounced)
    }

    /// Reads some probes and answers. Returns true if there may be more.
    pub fn receive(&mut self, now: Time, interfaces: &Interfaces, macvlans: &LaneDevices) -> bool {
        for _ in 0..TURN {
            match self.socket().map(ProbeSocket::receive) {
                Some(Ok(Some(probe))) if probe.is_answer => self.note_answer(probe, interfaces),
                Some(Ok(Some(probe))) => self.answer(now, probe, interfaces, macvlans),
                Some(Ok(None)) => {
                    debug!("ignored a frame with the probes' EtherType: it is no probe, or is for another host");
                }
                Some(Err(_)) | None => return false,
            }
        }
        true
    }

    fn answer(&mut self, now: Time, probe: LaneProbe, interfaces: &Interfaces, macvlans: &LaneDevices) {
        let Some(socket) = self.socket() else { return };
        let name = socket.device_name(probe.index).and_then(|name| MacvlanName::parse(&name));
        let is_its_lane = |name: &MacvlanName| macvlans.devices.get(name).is_some_and(|it| it.mac == probe.lane);
        let Some(name) = name.filter(is_its_lane) else {
            return debug!(
                "ignored a probe for {}: it did not come in by that lane's device",
                Endpoint::Mac(probe.lane)
            );
        };
        let (parent, access) = access_of(name.parent, interfaces);
        // Through a tunnel the answer leaves by the macvlan, so that the far end learns where the lane's address is. On
        // the link it leaves by the port, since a switch may forbid a second source address.
        let index = if access == LaneAccess::Tunnel { probe.index } else { parent };
        socket.send(LaneProbe { is_answer: true, index, ..probe });
        for port in ports_on(parent, interfaces) {
            self.prober.note_probe(now, port);
        }
    }

    fn note_answer(&mut self, probe: LaneProbe, interfaces: &Interfaces) {
        let (index, access) = access_of(probe.index, interfaces);
        if let Some(port) = ports_on(index, interfaces).next() {
            self.has_news |= self.prober.note_answer(RemoteLane { port, mac: probe.lane }, access);
        }
    }

    /// Sends the probes that are due.
    pub fn send(&mut self, now: Time, interfaces: &Interfaces, tunnels: &Tunnels) {
        let Some(Ok(socket)) = &self.socket else { return };
        self.prober.wake(now, &mut |Probe { lane, access, is_broadcast }| {
            self.has_news = true;
            let device = interfaces.port(lane.port).and_then(|port| match access {
                LaneAccess::Direct => port.interface.mac.is_some().then_some(port),
                LaneAccess::Tunnel => tunnels.device(port.interface.index, interfaces),
            });
            if let Some(device) = device {
                let remote = if is_broadcast { BROADCAST } else { lane.mac };
                socket.send(LaneProbe { is_answer: false, lane: lane.mac, index: device.interface.index, remote });
            }
        });
    }

    /// Works out the wanted tunnels, the routing into remote lanes and the ports' features. Returns true if the kernel
    /// needs a sync.
    pub fn review(&mut self, now: Time, interfaces: &Interfaces, tunnels: &mut Tunnels) -> bool {
        if self.socket().is_none() {
            return false;
        }
        self.has_news = false;
        let port = |(id, it): (_, &NetDevice)| LanePort { id, mtu: it.interface.mtu, likely_access: likely_access(it) };
        let ports = Vec::from_iter(interfaces.ports().map(port));
        let is_rerouted = self.prober.review(now, &ports, &mut |id, features| self.unannounced.push((id, features)));
        let mut wanted = LiteMap::new();
        for link in self.prober.tunnels() {
            if let Some(port) = interfaces.port(link.port) {
                wanted.insert(port.interface.index, if let Endpoint::Ip(ip) = link.via { Some(ip) } else { None });
            }
        }
        tunnels.want(wanted) || is_rerouted
    }
}

fn ports_on(index: u32, interfaces: &Interfaces) -> impl Iterator<Item = PortId> {
    interfaces.ports().filter(move |(_, device)| device.interface.index == index).map(|(port, _)| port)
}

/// For a port or its tunnel: the port's interface index, and which of the two the device is.
fn access_of(index: u32, interfaces: &Interfaces) -> (u32, LaneAccess) {
    match interfaces.device(index).and_then(|device| device.tunnel) {
        Some(tunnel) => (tunnel.parent, LaneAccess::Tunnel),
        None => (index, LaneAccess::Direct),
    }
}

/// The access that a kind of interface is likely to need.
pub fn likely_access(port: &NetDevice) -> LaneAccess {
    if port.interface.mac.is_none() || port.interface.is_radio { LaneAccess::Tunnel } else { LaneAccess::Direct }
}
