//! What happens to a frame between two nodes.

use std::{
    net::{IpAddr, Ipv6Addr},
    time::Duration,
};

use fastrand::Rng;
use qspn_core::{Endpoint, PortId, Time, link::PortCost};
use smallvec::SmallVec;

use crate::topology::Topology;

/// The Ethernet, IPv6 and UDP headers that a frame travels behind.
pub(super) const HEADERS: usize = 14 + 40 + 8;
/// A reordered frame is held back by up to this long.
const STRAGGLE: Duration = Duration::from_millis(30);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Medium {
    /// One interface a node, heard by all its neighbours.
    Radio,
    /// One interface a link.
    Wired,
}

/// The qualities of every link that the topology says nothing about, and faults for all.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Air {
    pub medium: Medium,
    pub delay: Duration,
    pub loss: f64,
    /// In bits a second. With none, a frame takes no time to send.
    pub bandwidth: Option<u64>,
    pub duplication: f64,
    pub reordering: f64,
}

impl Air {
    /// Radio, unless links have bandwidths of their own: a daemon knows only its interfaces' speeds.
    pub(super) fn for_topology(topology: &Topology) -> Self {
        let medium = if topology.links.iter().any(|it| it.bandwidth.is_some()) { Medium::Wired } else { Medium::Radio };
        Self { medium, delay: Duration::from_millis(1), loss: 0.0, bandwidth: None, duplication: 0.0, reordering: 0.0 }
    }
}

/// One direction of a link.
pub(super) struct Wire {
    pub to: usize,
    /// Our place among the far node's wires.
    pub back: usize,
    pub cut: bool,
    pub delay: Duration,
    loss: f64,
    bandwidth: Option<u64>,
    busy_until: Time,
}

impl Wire {
    pub fn carries(&self) -> bool {
        !self.cut && self.loss < 1.0
    }

    /// When each copy of a frame arrives.
    pub fn arrivals(&mut self, now: Time, bytes: usize, air: &Air, rng: &mut Rng) -> SmallVec<[Time; 2]> {
        let mut happens = |share: f64| share > 0.0 && rng.f64() < share;
        let sending = self.bandwidth.map_or(0, |rate| 8_000_000 * (bytes + HEADERS) as u64 / rate.max(1));
        self.busy_until = self.busy_until.max(now) + Duration::from_micros(sending);
        let copies = if self.cut || happens(self.loss) { 0 } else { 1 + usize::from(happens(air.duplication)) };
        let arrival = |_| {
            let late = air.reordering > 0.0 && rng.f64() < air.reordering;
            self.busy_until + self.delay + if late { STRAGGLE.mul_f64(rng.f64()) } else { Duration::ZERO }
        };
        (0..copies).map(arrival).collect()
    }
}

/// Each node's wires, ordered by the node at the far end.
pub(super) fn wires(topology: &Topology, air: &Air) -> Vec<Vec<Wire>> {
    let mut wires: Vec<Vec<Wire>> = topology.names.iter().map(|_| Vec::new()).collect();
    let mut links = topology.links.clone();
    links.sort_by_key(|link| (link.a.min(link.b), link.a.max(link.b)));
    for link in links {
        let (delay, loss) = (link.delay.unwrap_or(air.delay), link.loss.unwrap_or(air.loss));
        let bandwidth = link.bandwidth.or(air.bandwidth);
        for (from, to, back) in [(link.a, link.b, wires[link.b].len()), (link.b, link.a, wires[link.a].len())] {
            wires[from].push(Wire { to, back, cut: false, delay, loss, bandwidth, busy_until: Time::ZERO });
        }
    }
    wires
}

impl Air {
    pub(super) fn port(&self, wire: usize) -> PortId {
        PortId(if self.medium == Medium::Radio { 0 } else { wire as u32 })
    }

    pub(super) fn ports(&self, wires: &[Wire]) -> Vec<(PortId, PortCost)> {
        match self.medium {
            Medium::Radio => vec![(PortId(0), PortCost::Measured(self.bandwidth))],
            Medium::Wired => (0..).zip(wires).map(|(at, it)| (PortId(at), PortCost::Measured(it.bandwidth))).collect(),
        }
    }
}

pub(super) fn endpoint_of(node: usize) -> Endpoint {
    Endpoint::Ip(Ipv6Addr::from_bits(0xfe80 << 112 | node as u128).into())
}

pub(super) fn node_at(endpoint: Endpoint) -> Option<usize> {
    match endpoint {
        Endpoint::Ip(IpAddr::V6(ip)) => Some(ip.to_bits() as u32 as usize),
        _ => None,
    }
}
