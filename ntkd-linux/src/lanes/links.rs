//! What is known of the links over which lanes are reached, ours and the neighbours'.

use std::{io, time::Instant};

use litemap::LiteMap;
use qspn_core::{PortId, kernel::LaneLink, wire::Features};

use super::{
    probes::ProbeSocket,
    reachability::{LaneAccess, Reachability},
};
use crate::interfaces::list::NetDevice;

/// A neighbour's lane: our port toward it, and its hardware address.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct RemoteLane {
    pub port: PortId,
    pub mac: [u8; 6],
}

impl RemoteLane {
    pub fn of(link: &LaneLink) -> Self {
        Self { port: link.port, mac: link.lane.mac() }
    }

    /// The lane at the far end of a link, if there is one and it answers probes.
    pub fn probed(link: &LaneLink) -> Option<Self> {
        (!link.is_own && link.features.contains(Features::LANE_PROBES)).then(|| Self::of(link))
    }
}

/// What routes have to know of a neighbour's lane.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct LaneRouting {
    pub tunnelled: bool,
    /// It needs a small MTU. See [`Features::NARROW_LANES`].
    pub narrow: bool,
}

pub struct TrackedLink {
    pub link: LaneLink,
    /// Since when the neighbour has had its present features.
    pub since: Instant,
}

#[derive(Default)]
pub struct LaneLinks {
    /// `None` in a mesh without internal addresses.
    pub socket: Option<io::Result<ProbeSocket>>,
    pub tracked: Vec<TrackedLink>,
    pub remote_lanes: LiteMap<RemoteLane, Reachability>,
    /// When a probe for one of our lanes last came, by the port's interface index.
    pub last_probed: LiteMap<u32, Instant>,
    /// Only those that differ from the default.
    pub routings: LiteMap<RemoteLane, LaneRouting>,
    /// The features that each port has.
    pub announced: LiteMap<PortId, Features>,
    /// Changes of features that the system has yet to be told.
    pub unannounced: Vec<(PortId, Features)>,
}

impl LaneLinks {
    pub fn routing(&self, lane: RemoteLane) -> LaneRouting {
        self.routings.get(&lane).copied().unwrap_or_default()
    }

    pub fn socket(&self) -> Option<&ProbeSocket> {
        self.socket.as_ref()?.as_ref().ok()
    }

    pub fn links(&self) -> impl Iterator<Item = &LaneLink> {
        self.tracked.iter().map(|tracked| &tracked.link)
    }

    fn remote_lanes_on(&self, port: PortId) -> impl Iterator<Item = &Reachability> {
        self.remote_lanes.iter().filter(move |(lane, _)| lane.port == port).map(|(_, reachability)| reachability)
    }

    /// Whether traffic for some lane leaves this port through its tunnel.
    pub fn is_tunnelling(&self, port: PortId) -> bool {
        self.remote_lanes_on(port).any(|reachability| reachability.access() == LaneAccess::Tunnel)
    }

    /// Whether we probe through this port's tunnel, so that the neighbours need one too.
    pub fn asks_for_tunnel(&self, port: PortId) -> bool {
        self.remote_lanes_on(port).any(|reachability| reachability.tries(LaneAccess::Tunnel))
    }
}

/// The access that a kind of interface is likely to need.
pub fn likely_access(port: &NetDevice) -> LaneAccess {
    if port.interface.mac.is_none() || port.interface.is_radio { LaneAccess::Tunnel } else { LaneAccess::Direct }
}
