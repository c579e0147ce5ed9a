//! A node's kernel: it takes the daemon's changes and forwards by longest prefix. It keeps one IP version.

use std::{collections::BTreeMap, net::IpAddr, rc::Rc};

use qspn_core::{
    Endpoint, PortId,
    kernel::{HostAddress, KernelChange, NextHop},
    lanes::LaneAccess,
};
use qspn_hier::Prefix;
use qspn_prefix::{PrefixRoute, modes::RoutingMode};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::cabling::node_at;

pub(super) type Mac = [u8; 6];

/// Where a route sends a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Gateway {
    /// To this neighbour.
    Node(u32),
    /// To whichever neighbour has opened the lane with this hardware address.
    Lane(Mac),
}

fn gateway(hop: &NextHop) -> Option<Gateway> {
    match hop.via {
        Endpoint::Mac(mac) => Some(Gateway::Lane(mac)),
        via => node_at(via).map(|node| Gateway::Node(node as u32)),
    }
}

/// An address as a number, aligned left so that one prefix mask serves both IP versions.
pub(super) fn bits(ip: IpAddr) -> u128 {
    match ip {
        IpAddr::V4(ip) => u128::from(ip.to_bits()) << 96,
        IpAddr::V6(ip) => ip.to_bits(),
    }
}

/// One routing table, by prefix length and then by the start of the prefix.
#[derive(Default)]
pub(super) struct RouteTable(BTreeMap<u8, FxHashMap<[u8; 16], Rc<GatewayList>>>);

type GatewayList = SmallVec<[Gateway; 2]>;

impl RouteTable {
    /// The gateways of the longest matching prefix. An unreachable route has none.
    pub fn lookup(&self, address: u128) -> Option<&[Gateway]> {
        let mask = |length: u8| !u128::MAX.checked_shr(length.into()).unwrap_or(0);
        self.0
            .iter()
            .rev()
            .find_map(|(&length, routes)| routes.get(&(address & mask(length)).to_be_bytes()))
            .map(|gateways| &gateways[..])
    }

    /// Each route's start, prefix length and gateways.
    pub fn iter(&self) -> impl Iterator<Item = (u128, u8, &[Gateway])> {
        self.0.iter().flat_map(|(&length, routes)| {
            routes.iter().map(move |(&start, gateways)| (u128::from_be_bytes(start), length, &gateways[..]))
        })
    }

    pub fn len(&self) -> usize {
        self.0.values().map(FxHashMap::len).sum()
    }
}

/// What becomes of traffic from the mesh to the Internet.
#[derive(Clone, Default)]
pub(super) struct Rules {
    /// For IPv4 and IPv6.
    pub modes: [RoutingMode; 2],
    /// The numbers of the lines that it may leave by.
    pub shared: Vec<usize>,
}

#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct Tunnels {
    /// The ports that have one.
    pub ports: Vec<PortId>,
    /// The neighbours' lanes that are reached through them.
    pub lanes: Vec<Mac>,
}

/// What a daemon asks of its kernel in one go.
pub(super) enum KernelJob {
    Changes(Vec<KernelChange>),
    PrefixRoutes(Vec<PrefixRoute>),
    Rules(Rules),
    Tunnels(Tunnels),
}

impl KernelJob {
    pub fn has_routes(&self) -> bool {
        matches!(self, Self::Changes(_) | Self::PrefixRoutes(_))
    }
}

#[derive(Default)]
pub(super) struct SimKernel {
    pub addresses: Vec<HostAddress>,
    pub main: RouteTable,
    /// The table for packets that arrive on each lane.
    pub lanes: BTreeMap<Mac, RouteTable>,
    /// The next nodes for each prefix that others announce, of both IP versions.
    pub announced: BTreeMap<Prefix, SmallVec<[usize; 2]>>,
    /// The lanes on which this node accepts packets.
    pub open: Vec<Mac>,
    /// This and `tunnels` are set only on a host that is simulated in detail.
    pub rules: Rules,
    pub tunnels: Tunnels,
    /// The gateway lists in use. Many routes have the same one, so sharing saves memory.
    shared: Vec<Rc<GatewayList>>,
}

impl SimKernel {
    /// The node's global address.
    pub fn current(&self) -> Option<IpAddr> {
        self.addresses.iter().find(|address| address.current).map(|address| address.ip)
    }

    /// How packets are sent into a neighbour's lane.
    pub fn access(&self, lane: Mac) -> LaneAccess {
        if self.tunnels.lanes.contains(&lane) { LaneAccess::Tunnel } else { LaneAccess::Direct }
    }

    pub fn holds(&self, address: u128) -> bool {
        self.addresses.iter().any(|own| bits(own.ip) == address)
    }

    fn share(&mut self, gateways: GatewayList) -> Rc<GatewayList> {
        if let Some(known) = self.shared.iter().find(|known| ***known == gateways) {
            return known.clone();
        }
        let gateways = Rc::new(gateways);
        self.shared.retain(|known| Rc::strong_count(known) > 1);
        self.shared.push(gateways.clone());
        gateways
    }

    pub fn apply_prefix_route(&mut self, route: &PrefixRoute) {
        match &route.next_hops {
            Some(hops) => self.announced.insert(route.prefix, hops.iter().filter_map(|hop| node_at(hop.via)).collect()),
            None => self.announced.remove(&route.prefix),
        };
    }

    pub fn apply(&mut self, change: KernelChange, ipv6: bool) {
        match change {
            KernelChange::Addresses(mut addresses) => {
                addresses.retain(|address| address.ip.is_ipv6() == ipv6);
                self.addresses = addresses;
            }
            KernelChange::Route { lane, prefix, route } if prefix.start().is_ipv6() == ipv6 => {
                let gateways = route.map(|route| self.share(route.next_hops.iter().filter_map(gateway).collect()));
                let table = lane.map_or(&mut self.main, |lane| self.lanes.entry(lane.mac()).or_default());
                let (routes, start) = (table.0.entry(prefix.length()).or_default(), bits(prefix.start()).to_be_bytes());
                match gateways {
                    Some(gateways) => routes.insert(start, gateways),
                    None => routes.remove(&start),
                };
                self.lanes.retain(|_, table| table.len() > 0);
            }
            KernelChange::Lane { lane, ports } => {
                self.open.retain(|mac| *mac != lane.mac());
                if !ports.is_empty() {
                    self.open.push(lane.mac());
                }
            }
            KernelChange::Route { .. } | KernelChange::Sweep => {}
        }
    }
}
