//! The links over which lanes are reached, ours and the neighbours', and what their probes have shown.
//!
//! A router whose lanes lead on to a smaller MTU says so, and its neighbours' routes into those lanes get a small MTU.
//! Two adjacent routers with lanes can keep each other at that MTU until one of them has no lanes left.

use std::mem;

use litemap::LiteMap;

use super::reachability::{LaneAccess, PROBE_INTERVAL, Reachability};
use crate::{PortId, Time, kernel::LaneLink, wire::Features};

const ETHERNET_MTU: u32 = 1500;
/// A lane of ours is out of a neighbour's reach once so many of its probes have failed to come.
const PROBES_TO_MISS: u32 = 3;

/// A port that has an interface.
#[derive(Clone, Copy, Debug)]
pub struct LanePort {
    pub id: PortId,
    pub mtu: u32,
    /// What its kind of interface is likely to need.
    pub likely_access: LaneAccess,
}

/// A neighbour's lane: our port toward it, and its hardware address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RemoteLane {
    pub port: PortId,
    pub mac: [u8; 6],
}

impl RemoteLane {
    fn of(link: &LaneLink) -> Self {
        Self { port: link.port, mac: link.lane.mac() }
    }

    /// The lane at the far end of a link, if there is one and it answers probes.
    fn probed(link: &LaneLink) -> Option<Self> {
        (!link.is_own && link.features.contains(Features::LANE_PROBES)).then(|| Self::of(link))
    }
}

/// One to send. It is dropped if the port lacks that access.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Probe {
    pub lane: RemoteLane,
    pub access: LaneAccess,
    /// It goes to all hosts, and not to the lane's hardware address.
    pub is_broadcast: bool,
}

/// What routes have to know of a neighbour's lane.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LaneRouting {
    pub tunnelled: bool,
    /// It needs a small MTU. See [`Features::NARROW_LANES`].
    pub narrow: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct TrackedLink {
    pub link: LaneLink,
    /// Since when the neighbour has had its present features.
    pub since: Time,
}

#[derive(Default)]
pub struct LaneProber {
    tracked: Vec<TrackedLink>,
    remote_lanes: LiteMap<RemoteLane, Reachability>,
    /// When a probe for one of our lanes last came.
    last_probed: LiteMap<PortId, Time>,
    /// As of the last review, and only those that differ from the default.
    routings: LiteMap<RemoteLane, LaneRouting>,
    /// What the neighbours on each port have been told.
    features: LiteMap<PortId, Features>,
}

impl LaneProber {
    /// Takes all the links, ours and the neighbours'.
    pub fn set_links(&mut self, now: Time, links: &[LaneLink]) {
        let track = |&link: &LaneLink| {
            self.tracked.iter().copied().find(|known| known.link == link).unwrap_or(TrackedLink { link, since: now })
        };
        self.tracked = links.iter().map(track).collect();
        self.remote_lanes.retain(|&lane, _| links.iter().any(|link| RemoteLane::probed(link) == Some(lane)));
    }

    /// The driver has answered a probe for one of our lanes.
    pub fn note_probe(&mut self, now: Time, port: PortId) {
        self.last_probed.insert(port, now);
    }

    /// Returns true if the answer is to one of our probes.
    pub fn note_answer(&mut self, lane: RemoteLane, access: LaneAccess) -> bool {
        self.remote_lanes.get_mut(&lane).map(|reachability| reachability.note_answer(access)).is_some()
    }

    pub fn deadline(&self) -> Option<Time> {
        self.remote_lanes.values().map(Reachability::deadline).min()
    }

    /// Yields the probes that are due.
    pub fn wake(&mut self, now: Time, send: &mut dyn FnMut(Probe)) {
        for (&lane, reachability) in self.remote_lanes.iter_mut().filter(|(_, it)| it.deadline() <= now) {
            for access in [LaneAccess::Direct, LaneAccess::Tunnel].into_iter().filter(|&it| reachability.tries(it)) {
                send(Probe { lane, access, is_broadcast: false });
                // What the tunnel has learnt may be outdated.
                if access == LaneAccess::Tunnel && reachability.misses(access) {
                    send(Probe { lane, access, is_broadcast: true });
                }
            }
            reachability.note_probes(now);
        }
    }

    /// Takes all ports, and yields the features of those that have new ones. Returns true if a routing has changed.
    pub fn review(&mut self, now: Time, ports: &[LanePort], announce: &mut dyn FnMut(PortId, Features)) -> bool {
        self.last_probed.retain(|&id, _| find(ports, id).is_some());
        self.track_new_lanes(now, ports);
        let mut routings = LiteMap::new();
        for link in self.links() {
            let routing = LaneRouting {
                tunnelled: self.reachability(link).is_some_and(|it| it.access() == LaneAccess::Tunnel),
                narrow: !link.is_own && link.features.contains(Features::NARROW_LANES),
            };
            if routing != LaneRouting::default() {
                routings.insert(RemoteLane::of(link), routing);
            }
        }
        let has_changed = mem::replace(&mut self.routings, routings) != self.routings;
        self.announce(ports, announce);
        has_changed
    }

    /// A link can be reported before its port has an interface, and then waits for that.
    fn track_new_lanes(&mut self, now: Time, ports: &[LanePort]) {
        for lane in Vec::from_iter(self.links().filter_map(RemoteLane::probed)) {
            if !self.remote_lanes.contains_key(&lane)
                && let Some(port) = find(ports, lane.port)
            {
                let first = if self.is_tunnelling(port.id) { LaneAccess::Tunnel } else { port.likely_access };
                self.remote_lanes.insert(lane, Reachability::new(now, port.likely_access, first));
            }
        }
    }

    fn announce(&mut self, ports: &[LanePort], announce: &mut dyn FnMut(PortId, Features)) {
        let narrow = if self.has_narrow_lanes(ports) { Features::NARROW_LANES } else { Features::NONE };
        let mut before = mem::take(&mut self.features);
        for port in ports {
            // If we probe through this port's tunnel, the neighbours need one too.
            let asks_for_tunnel = self.remote_lanes_on(port.id).any(|it| it.tries(LaneAccess::Tunnel));
            let tunnel = if asks_for_tunnel { Features::LANE_TUNNEL } else { Features::NONE };
            let features = Features::LANE_PROBES | narrow | tunnel;
            self.features.insert(port.id, features);
            if before.remove(&port.id) != Some(features) {
                announce(port.id, features);
            }
        }
        for &port in before.keys() {
            announce(port, Features::NONE);
        }
    }

    /// Whether a packet that one of our lanes takes in may be too large for the link that it leaves by.
    fn has_narrow_lanes(&self, ports: &[LanePort]) -> bool {
        let (mut least, mut most) = (u32::MAX, 0);
        for link in self.links().filter(|link| link.is_own) {
            if self.routings.keys().any(|lane| lane.port == link.port) {
                return true;
            }
            if let Some(port) = find(ports, link.port) {
                least = least.min(port.mtu);
                most = most.max(port.mtu);
            }
        }
        least < most.min(ETHERNET_MTU)
    }

    /// The links whose ports need a tunnel.
    pub fn tunnels(&self) -> impl Iterator<Item = &LaneLink> {
        self.links().filter(|link| {
            let is_asked_for = link.is_own && link.features.contains(Features::LANE_TUNNEL);
            is_asked_for || self.reachability(link).is_some_and(|it| it.tries(LaneAccess::Tunnel))
        })
    }

    pub fn routing(&self, lane: RemoteLane) -> LaneRouting {
        self.routings.get(&lane).copied().unwrap_or_default()
    }

    pub fn tracked(&self) -> &[TrackedLink] {
        &self.tracked
    }

    /// Whether traffic for some lane leaves this port through its tunnel.
    pub fn is_tunnelling(&self, port: PortId) -> bool {
        self.remote_lanes_on(port).any(|it| it.access() == LaneAccess::Tunnel)
    }

    /// Whether our probes get no answer or, for a lane of ours, those of a neighbour that asks for a tunnel do not come.
    pub fn is_silent(&self, now: Time, TrackedLink { link, since }: TrackedLink) -> bool {
        if !link.is_own {
            return self.reachability(&link).is_some_and(Reachability::is_silent);
        }
        let last = self.last_probed.get(&link.port).map_or(since, |&probed| probed.max(since));
        link.features.contains(Features::LANE_TUNNEL) && now - last >= PROBES_TO_MISS * PROBE_INTERVAL
    }

    fn links(&self) -> impl Iterator<Item = &LaneLink> {
        self.tracked.iter().map(|tracked| &tracked.link)
    }

    fn reachability(&self, link: &LaneLink) -> Option<&Reachability> {
        self.remote_lanes.get(&RemoteLane::of(link))
    }

    fn remote_lanes_on(&self, port: PortId) -> impl Iterator<Item = &Reachability> {
        self.remote_lanes.iter().filter(move |(lane, _)| lane.port == port).map(|(_, reachability)| reachability)
    }
}

fn find(ports: &[LanePort], id: PortId) -> Option<&LanePort> {
    ports.iter().find(|port| port.id == id)
}
