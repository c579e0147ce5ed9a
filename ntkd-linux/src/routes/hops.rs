//! Turns the protocol's next hops into ones that this host's kernel can use.

use std::{cmp::Reverse, net::IpAddr};

use qspn_core::{
    Endpoint, PortId,
    kernel::NextHop,
    lanes::{LaneRouting, RemoteLane},
};
use qspn_hier::Prefix;

use super::gateways::{MacGateways, MacNeighbour};
use crate::{
    addresses::store::Addresses,
    interfaces::list::{Interfaces, NetDevice},
    lanes::state::Lanes,
    netlink::{
        fib::{KernelHop, MAIN_TABLE, RouteSpec},
        message::IpFamily,
    },
    tables::{PrefixTables, TableId},
};

/// The MTU of routes into narrow lanes. IPv6 allows no less, and IPv4's fits a tunnel over any link that has IPv6.
const NARROW_IPV6: u32 = 1280;
const NARROW_IPV4: u32 = 1200;

/// Keeps a multipath route far inside the 16-bit length of its attribute.
const MAX_HOPS: usize = 32;
/// The most that the kernel takes.
const MAX_WEIGHT: usize = 256;

/// Why the kernel does not forward by a route that has next hops.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RouteFault {
    Refused,
    HostWithoutIpv6,
    PortWithoutIpv6(PortId),
    /// IPv6 cannot take an IPv4 gateway.
    Ipv4Peer(PortId),
    /// The port's tunnel is below IPv6's least MTU.
    SmallTunnel(PortId),
    NoNextHop(PortId),
}

/// The next hops and the source address that the protocol gives a route. Many prefixes share one group.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct NextHopGroup {
    /// Each is repeated as often as its weight.
    pub next_hops: Box<[NextHop]>,
    pub source: Option<IpAddr>,
}

/// A view of the host, which resolves a wanted route into one that the kernel can take.
#[derive(Clone, Copy)]
pub struct RouteResolver<'a> {
    pub interfaces: &'a Interfaces,
    pub addresses: &'a Addresses,
    pub gateways: &'a MacGateways,
    pub lanes: &'a Lanes,
    pub prefix_tables: PrefixTables,
}

impl<'a> RouteResolver<'a> {
    pub fn table(self, table: TableId) -> Option<u32> {
        match table {
            TableId::Main => Some(MAIN_TABLE),
            TableId::Lane(lane) => self.lanes.macvlans.table(lane),
            TableId::Transit => Some(self.prefix_tables.transit),
            TableId::Announced => Some(self.prefix_tables.announced),
        }
    }

    fn routing(self, next: NextHop) -> LaneRouting {
        match next.via {
            Endpoint::Mac(mac) => self.lanes.probing.prober().routing(RemoteLane { port: next.port, mac }),
            Endpoint::Ip(_) => LaneRouting::default(),
        }
    }

    /// The device that packets for a next hop leave by, if it is up.
    pub fn device(self, next: NextHop) -> Option<&'a NetDevice> {
        let port = self.interfaces.port(next.port).filter(|device| device.up)?;
        if self.routing(next).tunnelled {
            return self.lanes.tunnels.device(port.interface.index, self.interfaces).or(Some(port));
        }
        Some(port)
    }

    pub fn hop(self, next: NextHop, family: IpFamily) -> Result<KernelHop, RouteFault> {
        let device = self.device(next).ok_or(RouteFault::NoNextHop(next.port))?;
        if family == IpFamily::V6 && !device.ipv6 {
            let fault = if device.tunnel.is_some() { RouteFault::SmallTunnel } else { RouteFault::PortWithoutIpv6 };
            return Err(fault(next.port));
        }
        let index = device.interface.index;
        let gateway = match next.via {
            // A link-local gateway works on a point-to-point device too, and lets IPv6 use it in a multipath route.
            Endpoint::Ip(IpAddr::V6(ip)) if device.ipv6 && ip.is_unicast_link_local() => Some(ip.into()),
            _ if device.point_to_point => None,
            Endpoint::Ip(ip @ IpAddr::V4(_)) if family == IpFamily::V4 => Some(ip),
            Endpoint::Ip(IpAddr::V4(_)) => return Err(RouteFault::Ipv4Peer(next.port)),
            Endpoint::Ip(ip) if device.ipv6 => Some(ip),
            Endpoint::Ip(_) => return Err(RouteFault::PortWithoutIpv6(next.port)),
            Endpoint::Mac(mac) => {
                Some(self.gateways.get(MacNeighbour { index, mac, family }).ok_or(RouteFault::NoNextHop(next.port))?)
            }
        };
        Ok(KernelHop { index, gateway })
    }

    /// Why none of a route's next hops can be used, if it has any.
    pub fn fault(self, prefix: Prefix, group: &NextHopGroup) -> Option<RouteFault> {
        let (family, mut fault) = (IpFamily::of(prefix.start()), None);
        for &next in &group.next_hops {
            if family == IpFamily::V6 && !self.interfaces.has_ipv6() {
                return Some(RouteFault::HostWithoutIpv6);
            }
            fault = Some(self.hop(next, family).err()?);
        }
        fault
    }

    /// The route to install, or `None` if the host lacks its family. With no usable next hop it is unreachable, so that
    /// its packets do not follow a wider route back or out of the mesh.
    pub fn spec(self, table: TableId, prefix: Prefix, group: &NextHopGroup) -> Option<RouteSpec> {
        let family = IpFamily::of(prefix.start());
        if family == IpFamily::V6 && !self.interfaces.has_ipv6() {
            return None;
        }
        let weighted =
            |shares: &[NextHop]| Some((self.hop(shares[0], family).ok()?, shares.len().min(MAX_WEIGHT) as u16));
        let mut hops: Vec<_> = group.next_hops.chunk_by(PartialEq::eq).filter_map(weighted).take(MAX_HOPS).collect();
        // IPv6 refuses a multipath route with a hop that has no gateway.
        if family == IpFamily::V6 && hops.iter().any(|(hop, _)| hop.gateway.is_none()) {
            hops = Vec::from_iter(hops.into_iter().min_by_key(|&(_, weight)| Reverse(weight)));
        }
        let source = group.source.filter(|&ip| IpFamily::of(ip) == family).and_then(|ip| self.addresses.source(ip));
        // A "packet too big" error reaches the sender only if the packet is not yet in a lane, so the main table sets
        // the limit.
        let narrow = table == TableId::Main && group.next_hops.iter().any(|&next| self.routing(next).narrow);
        let mtu = if family == IpFamily::V4 { NARROW_IPV4 } else { NARROW_IPV6 };
        Some(RouteSpec::new(hops, source, narrow.then_some(mtu)))
    }
}
