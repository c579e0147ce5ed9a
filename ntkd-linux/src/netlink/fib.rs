//! Routes as the kernel holds them, to and from netlink.

use std::{
    cmp::Reverse,
    fmt,
    hash::{DefaultHasher, Hash, Hasher},
    io,
    net::IpAddr,
    num::NonZeroU64,
};

use libc::{RTA_GATEWAY, RTA_MULTIPATH, RTA_OIF, RTA_PREFSRC, RTN_UNICAST, RTN_UNREACHABLE};
use qspn_hier::Prefix;

pub use super::next_hop_objects::KernelHop;
use super::{
    headers::{FixedHeader, NextHopHeader, RouteHeader},
    message::{self, Attributes, IpFamily, NetlinkMessage, NetlinkRequest, UPSERT},
    next_hop_objects::NextHopObjects,
    socket::{NetlinkChange, NetlinkSocket},
};

pub const MAIN_TABLE: u32 = libc::RT_TABLE_MAIN as u32;

const RTA_VIA: u16 = 18;
const RTA_NH_ID: u16 = 30;
const RTAX_LOCK: u16 = 1;
const RTAX_MTU: u16 = 2;
const RTNH_F_DEAD: u8 = 1;
const RTNH_F_ONLINK: u8 = 4;

/// What identifies a route in the kernel. Setting a route with the same key replaces it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RouteKey {
    pub table: u32,
    pub prefix: Prefix,
    pub metric: u32,
}

/// All of a route but its key.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct RouteSpec {
    /// `RTN_*`.
    pub kind: u8,
    /// The heaviest first, and otherwise sorted.
    pub hops: Vec<KernelHop>,
    /// Each hop's shares of the flows, from 1 to 256. Empty if they are all the same.
    pub weights: Vec<u16>,
    pub source: Option<IpAddr>,
    pub mtu: Option<u32>,
}

/// A hash of a [`RouteSpec`]. It records what is installed without a second copy of the table.
pub type RouteDigest = NonZeroU64;

/// A route message from the kernel.
pub struct RouteMessage {
    pub key: RouteKey,
    pub protocol: u8,
    pub spec: RouteSpec,
    /// Set if an IPv6 route is only for packets from these addresses.
    pub sources: Option<Prefix>,
    /// The kernel has marked some next hops as dead. `spec` leaves them out.
    pub has_dead_hops: bool,
}

/// Sets a route, or removes it if `spec` is `None`.
pub struct RouteChange {
    pub key: RouteKey,
    pub spec: Option<RouteSpec>,
}

/// One try at changing a route. See [`RouteSpec::fallback`].
pub struct RouteAttempt {
    pub change: RouteChange,
    pub has_fallback: bool,
}

impl RouteSpec {
    pub const UNREACHABLE: Self =
        Self { kind: RTN_UNREACHABLE, hops: Vec::new(), weights: Vec::new(), source: None, mtu: None };

    /// Each hop comes with its weight. One that comes twice gets the greater.
    pub fn new(mut weighted: Vec<(KernelHop, u16)>, source: Option<IpAddr>, mtu: Option<u32>) -> Self {
        if weighted.is_empty() {
            return Self::UNREACHABLE;
        }
        tiny_sort::unstable::sort_by_key(&mut weighted, |&(hop, weight)| (Reverse(weight), hop));
        let mut hops = Vec::with_capacity(weighted.len());
        weighted.retain(|&(hop, _)| {
            let is_new = !hops.contains(&hop);
            hops.extend(is_new.then_some(hop));
            is_new
        });
        let is_uneven = weighted.windows(2).any(|pair| pair[0].1 != pair[1].1);
        let weights = if is_uneven { weighted.iter().map(|&(_, weight)| weight).collect() } else { Vec::new() };
        Self { kind: RTN_UNICAST, hops, weights, source, mtu }
    }

    /// What to send after the kernel has refused this route `refusals` times: first the whole route, and then each of
    /// several next hops alone, since a kernel may lack multipath or reject one of them. `None` once all are tried.
    pub fn fallback(&self, refusals: usize) -> Option<Self> {
        let Some(number) = refusals.checked_sub(1) else { return Some(self.clone()) };
        let hop = *self.hops.get(number)?;
        (self.hops.len() > 1).then(|| Self { hops: vec![hop], weights: Vec::new(), ..*self })
    }

    pub fn digest(&self) -> RouteDigest {
        let mut hasher = DefaultHasher::new();
        self.hash(&mut hasher);
        RouteDigest::MIN | hasher.finish()
    }
}

impl KernelHop {
    /// Any gateway but a link-local one is declared to be on the link, since no route need lead to it.
    fn flags(self) -> u8 {
        match self.gateway {
            Some(IpAddr::V6(ip)) if ip.is_unicast_link_local() => 0,
            Some(_) => RTNH_F_ONLINK,
            None => 0,
        }
    }

    fn write_gateway(self, request: NetlinkRequest, family: IpFamily) -> NetlinkRequest {
        match self.gateway {
            Some(IpAddr::V6(ip)) if family == IpFamily::V4 => {
                request.nest(RTA_VIA, |via| via.raw(&(IpFamily::V6 as u16).to_ne_bytes()).raw(&ip.octets()))
            }
            Some(ip) => request.ip(RTA_GATEWAY, ip),
            None => request,
        }
    }

    fn read(index: u32, attributes: Attributes) -> Self {
        Self { index, gateway: attributes.ip(RTA_GATEWAY).or_else(|| message::ip(attributes.get(RTA_VIA)?.get(2..)?)) }
    }
}

impl NetlinkChange for RouteChange {
    fn request(&self, protocol: u8) -> NetlinkRequest {
        let Self { key: RouteKey { table, prefix, metric }, spec } = self;
        let family = IpFamily::of(prefix.start());
        let start = |kind, flags, scope, route_kind, hop_flags: u8| {
            let header = RouteHeader {
                family: family as u8,
                destination_length: prefix.length(),
                protocol,
                scope,
                kind: route_kind,
                flags: hop_flags.into(),
                ..RouteHeader::default()
            };
            let request = NetlinkRequest::new(kind, flags, &header).ip(libc::RTA_DST, prefix.start());
            request.number(libc::RTA_TABLE, *table).number(libc::RTA_PRIORITY, *metric)
        };
        // A removal matches on the protocol, so it cannot take another's route.
        let Some(spec) = spec else { return start(libc::RTM_DELROUTE, 0, libc::RT_SCOPE_NOWHERE, 0, 0) };
        let only = if let [only] = spec.hops[..] { Some(only) } else { None };
        let mut request =
            start(libc::RTM_NEWROUTE, UPSERT, libc::RT_SCOPE_UNIVERSE, spec.kind, only.map_or(0, KernelHop::flags));
        if let Some(source) = spec.source {
            request = request.ip(RTA_PREFSRC, source);
        }
        if let Some(mtu) = spec.mtu {
            // IPv6 forwards by a route's MTU only if that is locked. In IPv4 a lock would clear "don't fragment".
            let lock = u32::from(family == IpFamily::V6) << RTAX_MTU;
            request = request.nest(libc::RTA_METRICS, |metrics| metrics.number(RTAX_LOCK, lock).number(RTAX_MTU, mtu));
        }
        match only {
            Some(hop) => hop.write_gateway(request.number(RTA_OIF, hop.index), family),
            None if spec.hops.is_empty() => request,
            None => request.nest(RTA_MULTIPATH, |request| {
                spec.hops.iter().enumerate().fold(request, |request, (number, hop)| {
                    let extra_weight = spec.weights.get(number).map_or(0, |weight| (weight - 1) as u8);
                    // `nest` writes the length that starts a `NextHopHeader`. These are its other fields.
                    let flags_and_weight = u16::from_ne_bytes([hop.flags(), extra_weight]);
                    request.nest(flags_and_weight, |next| hop.write_gateway(next.raw(&hop.index.to_ne_bytes()), family))
                })
            }),
        }
    }

    fn is_removal(&self) -> bool {
        self.spec.is_none()
    }
}

impl NetlinkChange for RouteAttempt {
    fn request(&self, protocol: u8) -> NetlinkRequest {
        self.change.request(protocol)
    }

    fn is_removal(&self) -> bool {
        self.change.is_removal()
    }

    fn has_fallback(&self) -> bool {
        self.has_fallback
    }
}

impl fmt::Display for RouteAttempt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.change.fmt(f)
    }
}

impl fmt::Display for RouteChange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} the route to {}", if self.is_removal() { "remove" } else { "set" }, self.key.prefix)
    }
}

impl RouteMessage {
    pub fn parse(message: NetlinkMessage, objects: &NextHopObjects) -> Option<Self> {
        let (header, attributes) = message.split::<RouteHeader>()?;
        if header.flags & libc::RTM_F_CLONED != 0 {
            return None;
        }
        let any = IpFamily::from_byte(header.family)?.unspecified();
        let key = RouteKey {
            table: attributes.number(libc::RTA_TABLE)?,
            prefix: Prefix::new(attributes.ip(libc::RTA_DST).unwrap_or(any), header.destination_length)?,
            metric: attributes.number(libc::RTA_PRIORITY).unwrap_or(0),
        };
        let mut hops = Vec::from_iter(attributes.number(RTA_OIF).map(|index| (KernelHop::read(index, attributes), 1)));
        let mut rest = attributes.get(RTA_MULTIPATH).unwrap_or_default();
        let mut has_dead_hops = false;
        while !rest.is_empty() {
            let (first, others) = rest.split_at_checked(NextHopHeader::read(rest)?.0.length.into())?;
            let (hop, hop_attributes) = NextHopHeader::read(first)?;
            rest = others;
            if hop.flags & RTNH_F_DEAD == 0 {
                hops.push((KernelHop::read(hop.index, Attributes(hop_attributes)), u16::from(hop.extra_weight) + 1));
            } else {
                has_dead_hops = true;
            }
        }
        if hops.is_empty()
            && let Some(id) = attributes.number(RTA_NH_ID)
        {
            hops = objects.hops(id);
        }
        let sources = match header.source_length {
            0 => None,
            length => attributes.ip(libc::RTA_SRC).and_then(|start| Prefix::new(start, length)),
        };
        let mtu = attributes.nested(libc::RTA_METRICS).and_then(|metrics| metrics.number(RTAX_MTU));
        let spec = match header.kind {
            RTN_UNICAST => RouteSpec::new(hops, attributes.ip(RTA_PREFSRC), mtu),
            kind => RouteSpec { kind, ..RouteSpec::UNREACHABLE },
        };
        Some(Self { key, protocol: header.protocol, spec, sources, has_dead_hops })
    }
}

/// Lists the routes of one protocol, or of all, in both families and every table. It keeps what `pick` returns.
pub fn list<T>(
    netlink: &mut NetlinkSocket,
    protocol: Option<u8>,
    pick: impl FnMut(RouteMessage) -> Option<T>,
) -> io::Result<Vec<T>> {
    let is_ours = protocol == Some(netlink.protocol);
    let objects = if is_ours { NextHopObjects::default() } else { NextHopObjects::read(netlink) };
    list_with(netlink, protocol, &objects, pick)
}

/// Like [`list`], for a caller that has read the nexthop objects.
pub fn list_with<T>(
    netlink: &mut NetlinkSocket,
    protocol: Option<u8>,
    objects: &NextHopObjects,
    mut pick: impl FnMut(RouteMessage) -> Option<T>,
) -> io::Result<Vec<T>> {
    let filter = RouteHeader { protocol: protocol.unwrap_or(0), ..RouteHeader::default() };
    netlink.dump(libc::RTM_GETROUTE, &filter, |message| {
        pick(
            RouteMessage::parse(message, objects)
                .filter(|route| protocol.is_none_or(|protocol| route.protocol == protocol))?,
        )
    })
}
