//! The router's addresses on its LANs, to and from netlink. The kernel adds the route to each one's network.

use std::{fmt, net::IpAddr};

use libc::{IFA_F_DEPRECATED, IFA_F_NODAD, IFA_F_NOPREFIXROUTE};
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};

use crate::{
    addresses::store::{AddressMessage, IFA_PROTO, IFA_RT_PRIORITY},
    netlink::{
        headers::AddressHeader,
        message::{IpFamily, NetlinkRequest, UPSERT},
        socket::NetlinkChange,
    },
};

/// How long an old IPv6 address stays. dnsmasq advertises the change within 5 s, and again within 20 more. It is no
/// longer, since another router may come to have the address.
const EXPIRY_SECONDS: u32 = 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LanAddressState {
    Current,
    /// The node has moved, and the mesh still delivers to this network.
    Deprecated,
    /// Deprecated, and the kernel is counting down to its removal. It has no route, which would hide the network's
    /// next owner.
    Expiring,
    /// Someone has given it a lifetime or taken its route.
    Altered,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LanAddress {
    pub index: u32,
    pub ip: IpAddr,
    pub length: u8,
}

impl LanAddress {
    pub fn of(message: &AddressMessage) -> Self {
        Self { index: message.index, ip: message.ip, length: message.length }
    }
}

impl LanAddressState {
    /// `has_route` is false if the kernel should have a route to the address's network, and has none.
    pub fn of(message: &AddressMessage, has_route: bool) -> Self {
        if message.is_expiring() {
            Self::Expiring
        } else if !has_route || !message.has(libc::IFA_F_PERMANENT) {
            Self::Altered
        } else if message.has(IFA_F_DEPRECATED) {
            Self::Deprecated
        } else {
            Self::Current
        }
    }
}

pub struct LanAddressChange {
    pub address: LanAddress,
    /// That of the route to its network.
    pub metric: u32,
    pub exists: bool,
    /// `None` removes it.
    pub to: Option<LanAddressState>,
}

impl NetlinkChange for LanAddressChange {
    fn request(&self, protocol: u8) -> NetlinkRequest {
        let LanAddress { index, ip, length } = self.address;
        let (family, scope) = (IpFamily::of(ip), libc::RT_SCOPE_UNIVERSE);
        let header = AddressHeader { family: family as u8, prefix_length: length, flags: 0, scope, index };
        let start =
            |kind, flags| NetlinkRequest::new(kind, flags, &header).ip(libc::IFA_LOCAL, ip).ip(libc::IFA_ADDRESS, ip);
        let (preferred, valid, mut flags) = match self.to {
            None => return start(libc::RTM_DELADDR, 0),
            Some(LanAddressState::Current | LanAddressState::Altered) => (u32::MAX, u32::MAX, 0),
            Some(LanAddressState::Deprecated) => (0, u32::MAX, 0),
            Some(LanAddressState::Expiring) => (0, EXPIRY_SECONDS, IFA_F_NOPREFIXROUTE),
        };
        if family == IpFamily::V6 {
            // Otherwise a client that claims the address could keep the router from using it.
            flags |= IFA_F_NODAD;
        }
        let mut request = start(libc::RTM_NEWADDR, if self.exists { UPSERT } else { NLM_F_CREATE | NLM_F_EXCL });
        if let IpAddr::V4(ip) = ip {
            // DHCP servers pass it on to their clients.
            let broadcast = ip.to_bits() | u32::MAX.unbounded_shr(length.into());
            request = request.ip(libc::IFA_BROADCAST, IpAddr::V4(broadcast.into()));
        }
        request
            .number(libc::IFA_FLAGS, flags)
            .bytes(libc::IFA_CACHEINFO, [preferred, valid, 0, 0].map(u32::to_ne_bytes).as_flattened())
            .number(IFA_RT_PRIORITY, self.metric)
            .bytes(IFA_PROTO, &[protocol])
    }

    fn is_removal(&self) -> bool {
        self.to.is_none()
    }
}

impl fmt::Display for LanAddressChange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let LanAddress { ip, length, .. } = self.address;
        write!(f, "{} the LAN address {ip}/{length}", if self.is_removal() { "remove" } else { "set" })
    }
}
