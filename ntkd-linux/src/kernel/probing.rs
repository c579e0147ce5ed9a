//! Sends and answers the probes for lanes, and turns their outcome into tunnels, routes and the features that the
//! neighbours are told.

use std::{
    mem,
    os::fd::{AsFd, BorrowedFd},
    time::Instant,
};

use litemap::LiteMap;
use qspn_core::{Endpoint, PortId, kernel::LaneLink, wire::Features};
use tracing::debug;

use super::{state::Kernel, sync::SyncScope};
use crate::{
    interfaces::{devices::MacvlanName, list::NetDevice},
    lanes::{
        links::{LaneLinks, LaneRouting, RemoteLane, TrackedLink, likely_access},
        probes::{BROADCAST, LaneProbe, ProbeSocket},
        reachability::{LaneAccess, Reachability},
    },
};

/// How many frames are read before other work gets its turn.
const TURN: usize = 64;
const ETHERNET_MTU: u32 = 1500;

impl Kernel {
    /// For a mesh with internal addresses. Returns the socket to watch for [`Kernel::on_probes`], if it could be
    /// opened.
    pub fn start_probing(&mut self) -> Option<BorrowedFd<'_>> {
        self.lane_links.socket = Some(ProbeSocket::open());
        self.review_lane_links();
        self.lane_links.socket().map(AsFd::as_fd)
    }

    /// Takes all the links over which lanes are reached, ours and the neighbours'.
    pub fn set_lane_links(&mut self, links: Vec<LaneLink>, now: Instant) {
        let lane_links = &mut self.lane_links;
        let track = |&link: &LaneLink| {
            let known = lane_links.tracked.iter().find(|known| known.link == link);
            TrackedLink { link, since: known.map_or(now, |known| known.since) }
        };
        lane_links.tracked = links.iter().map(track).collect();
        lane_links.remote_lanes.retain(|&lane, _| links.iter().any(|link| RemoteLane::probed(link) == Some(lane)));
        lane_links.last_probed.retain(|&index, _| self.interfaces.is_attached(index));
        self.apply_lane_links();
    }

    /// The ports whose features have changed since this was last asked.
    pub fn take_features(&mut self) -> Vec<(PortId, Features)> {
        mem::take(&mut self.lane_links.unannounced)
    }

    /// When to call [`Kernel::on_probes`] at the latest.
    pub fn probe_deadline(&self, now: Instant) -> Option<Instant> {
        self.lane_links.remote_lanes.values().map(|reachability| reachability.deadline(now)).min()
    }

    /// Reads some probes, and sends those that are due. Returns true if there may be more to read.
    pub fn on_probes(&mut self, now: Instant) -> bool {
        let (mut read, mut learnt) = (0, false);
        while read < TURN
            && let Some(Ok(probe)) = self.lane_links.socket().map(ProbeSocket::receive)
        {
            read += 1;
            match probe {
                Some(probe) if probe.is_answer => learnt |= self.note_answer(probe),
                Some(probe) => self.answer(probe, now),
                None => debug!("ignored a frame with the probes' EtherType: it is no probe, or is for another host"),
            }
        }
        if self.send_probes(now) || learnt {
            self.apply_lane_links();
        }
        read == TURN
    }

    /// For a port or its tunnel: the port's interface index, and which of the two the device is.
    fn access_of(&self, index: u32) -> (u32, LaneAccess) {
        match self.interfaces.device(index).and_then(|device| device.tunnel) {
            Some(tunnel) => (tunnel.parent, LaneAccess::Tunnel),
            None => (index, LaneAccess::Direct),
        }
    }

    fn answer(&mut self, probe: LaneProbe, now: Instant) {
        let Some(socket) = self.lane_links.socket() else { return };
        let name = socket.device_name(probe.index).and_then(|name| MacvlanName::parse(&name));
        let is_its_lane = |name: &MacvlanName| self.lanes.devices.get(name).is_some_and(|it| it.mac == probe.lane);
        let Some(name) = name.filter(is_its_lane) else {
            return debug!(
                "ignored a probe for {}: it did not come in by that lane's device",
                Endpoint::Mac(probe.lane)
            );
        };
        let (port, access) = self.access_of(name.parent);
        // Through a tunnel the answer leaves by the macvlan, so that the far end learns where the lane's address is. On
        // the link it leaves by the port, since a switch may forbid a second source address.
        let index = if access == LaneAccess::Tunnel { probe.index } else { port };
        socket.send(LaneProbe { is_answer: true, index, ..probe });
        self.lane_links.last_probed.insert(port, now);
    }

    /// Returns true if the answer was to one of our probes.
    fn note_answer(&mut self, probe: LaneProbe) -> bool {
        let (index, access) = self.access_of(probe.index);
        let Some((port, _)) = self.interfaces.ports().find(|(_, device)| device.interface.index == index) else {
            return false;
        };
        let Some(reachability) = self.lane_links.remote_lanes.get_mut(&RemoteLane { port, mac: probe.lane }) else {
            return false;
        };
        reachability.note_answer(access);
        true
    }

    /// Sends the probes that are due. Returns true if there were any.
    fn send_probes(&mut self, now: Instant) -> bool {
        let LaneLinks { socket: Some(Ok(socket)), remote_lanes, .. } = &mut self.lane_links else { return false };
        let mut any = false;
        for (&RemoteLane { port, mac: lane }, reachability) in
            remote_lanes.iter_mut().filter(|(_, reachability)| reachability.deadline(now) <= now)
        {
            let send = |device: &NetDevice, remote| {
                socket.send(LaneProbe { is_answer: false, lane, index: device.interface.index, remote });
            };
            if let Some(device) = self.interfaces.port(port) {
                if reachability.tries(LaneAccess::Direct) && device.interface.mac.is_some() {
                    send(device, lane);
                }
                if reachability.tries(LaneAccess::Tunnel)
                    && let Some(tunnel) = self.tunnels.device(device.interface.index, &self.interfaces)
                {
                    send(tunnel, lane);
                    // What the tunnel has learnt may be outdated.
                    if reachability.misses(LaneAccess::Tunnel) {
                        send(tunnel, BROADCAST);
                    }
                }
            }
            reachability.note_probes(now);
            any = true;
        }
        any
    }

    fn apply_lane_links(&mut self) {
        if self.review_lane_links() {
            self.sync(SyncScope { ports: true, ..SyncScope::default() });
            self.retry_failures();
        }
    }

    /// Works out the wanted tunnels, the routing into remote lanes and the ports' features. Returns true if the kernel
    /// needs a sync.
    pub(crate) fn review_lane_links(&mut self) -> bool {
        if self.lane_links.socket().is_none() {
            return false;
        }
        self.track_new_lanes();
        let lane_links = &self.lane_links;
        let (mut tunnels, mut routings) = (LiteMap::new(), LiteMap::new());
        for link in lane_links.links() {
            let lane = RemoteLane::of(link);
            let reachability = lane_links.remote_lanes.get(&lane);
            let is_asked_for = link.is_own && link.features.contains(Features::LANE_TUNNEL);
            if (is_asked_for || reachability.is_some_and(|reachability| reachability.tries(LaneAccess::Tunnel)))
                && let Some(port) = self.interfaces.port(link.port)
            {
                tunnels.insert(port.interface.index, if let Endpoint::Ip(ip) = link.via { Some(ip) } else { None });
            }
            let routing = LaneRouting {
                tunnelled: reachability.is_some_and(|reachability| reachability.access() == LaneAccess::Tunnel),
                narrow: !link.is_own && link.features.contains(Features::NARROW_LANES),
            };
            if routing != LaneRouting::default() {
                routings.insert(lane, routing);
            }
        }
        let changed = tunnels != self.tunnels.wanted || routings != lane_links.routings;
        self.tunnels.wanted = tunnels;
        self.lane_links.routings = routings;
        self.announce();
        changed
    }

    /// Starts to probe new remote lanes. A link can be reported before its port is attached, and then waits for that.
    fn track_new_lanes(&mut self) {
        let lane_links = &mut self.lane_links;
        for lane @ RemoteLane { port, .. } in Vec::from_iter(lane_links.links().filter_map(RemoteLane::probed)) {
            if !lane_links.remote_lanes.contains_key(&lane)
                && let Some(preferred) = self.interfaces.port(port).map(likely_access)
            {
                let first = if lane_links.is_tunnelling(port) { LaneAccess::Tunnel } else { preferred };
                lane_links.remote_lanes.insert(lane, Reachability::new(preferred, first));
            }
        }
    }

    /// Whether a packet that one of our lanes takes in may be too large for the link that it leaves by.
    fn has_narrow_lanes(&self) -> bool {
        let (mut least, mut most) = (u32::MAX, 0);
        for link in self.lane_links.links().filter(|link| link.is_own) {
            if self.lane_links.routings.keys().any(|lane| lane.port == link.port) {
                return true;
            }
            if let Some(port) = self.interfaces.port(link.port) {
                least = least.min(port.interface.mtu);
                most = most.max(port.interface.mtu);
            }
        }
        least < most.min(ETHERNET_MTU)
    }

    /// Works out each port's features, and queues those that have changed for [`Kernel::take_features`].
    fn announce(&mut self) {
        let narrow = if self.has_narrow_lanes() { Features::NARROW_LANES } else { Features::NONE };
        let lane_links = &mut self.lane_links;
        let mut before = mem::take(&mut lane_links.announced);
        for (port, _) in self.interfaces.ports() {
            let tunnel = if lane_links.asks_for_tunnel(port) { Features::LANE_TUNNEL } else { Features::NONE };
            let features = Features::LANE_PROBES | narrow | tunnel;
            lane_links.announced.insert(port, features);
            if before.remove(&port) != Some(features) {
                lane_links.unannounced.push((port, features));
            }
        }
        lane_links.unannounced.extend(before.keys().map(|&port| (port, Features::NONE)));
    }
}
