//! The network devices that ntkd makes for lanes: macvlans and VXLANs. How they are named, made and recognised.

use std::{fmt, net::IpAddr};

use libc::{IFLA_IFNAME, IFLA_INFO_KIND, IFLA_LINKINFO, RTM_NEWLINK};
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};

use crate::netlink::{
    headers::InterfaceHeader,
    message::{Attributes, IpFamily, NetlinkRequest},
    socket::{NetlinkChange, NetlinkSocket},
};

/// One below the protocol's default. VXLAN's standard port may be in use with options that cannot share a socket.
pub const TUNNEL_UDP_PORT: u16 = 28_275;
/// "ntk" in ASCII.
const VNI: u32 = 0x6e_746b;
/// Bounds the forwarding entries that a neighbour can make a VXLAN learn.
const MAX_ENTRIES: u32 = 4096;

pub const IFLA_VXLAN_ID: u16 = 1;
const IFLA_VXLAN_LINK: u16 = 3;
pub const IFLA_VXLAN_LEARNING: u16 = 7;
const IFLA_VXLAN_LIMIT: u16 = 9;
pub const IFLA_VXLAN_PORT: u16 = 15;
const IFLA_VXLAN_GROUP6: u16 = 16;
pub const IFLA_VXLAN_LOCAL6: u16 = 17;

const FIRST_TABLE: u32 = 28_000;

/// With three digits, a device's name fits the kernel's 15 bytes.
const SLOTS: u16 = 1000;

const IFLA_INET6_ADDR_GEN_MODE: u16 = 8;
const IN6_ADDR_GEN_MODE_NONE: u8 = 1;

/// A lane's number on this host, which its routing table and its macvlans' names are made from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LaneSlot(u16);

impl LaneSlot {
    pub fn all() -> impl Iterator<Item = Self> {
        (0..SLOTS).map(Self)
    }

    pub fn table(self) -> u32 {
        FIRST_TABLE + u32::from(self.0)
    }

    pub fn of_table(table: u32) -> Option<Self> {
        u16::try_from(table.checked_sub(FIRST_TABLE)?).ok().filter(|&slot| slot < SLOTS).map(Self)
    }
}

/// The name marks a macvlan as ours, and tells a later daemon all that it needs to adopt it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct MacvlanName {
    pub slot: LaneSlot,
    pub parent: u32,
}

impl MacvlanName {
    pub fn parse(text: &str) -> Option<Self> {
        let (slot, parent) = text.strip_prefix("ntk")?.split_once('-')?;
        let slot = slot.parse().ok().filter(|&slot| slot < SLOTS).map(LaneSlot)?;
        Some(Self { slot, parent: u32::from_str_radix(parent, 16).ok()? }).filter(|name| name.to_string() == text)
    }
}

impl fmt::Display for MacvlanName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ntk{}-{:x}", self.slot.0, self.parent)
    }
}

/// The state of a lane's macvlan.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Macvlan {
    pub mac: [u8; 6],
    pub up: bool,
}

/// The interface that a VXLAN runs over, and its outer addresses.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Tunnel {
    pub parent: u32,
    pub local: IpAddr,
    pub remote: IpAddr,
}

pub fn tunnel_name(parent: u32) -> String {
    format!("ntkv-{parent:x}")
}

/// A gateway's end of its tunnels, and the end that leads to gateways.
pub const GATEWAY_IN: &str = "ntkg-in";
pub const GATEWAY_OUT: &str = "ntkg-out";

pub fn is_gateway_tunnel(name: &str) -> bool {
    [GATEWAY_IN, GATEWAY_OUT].contains(&name)
}

impl Tunnel {
    /// From a VXLAN's name and attributes. The name marks it as ours.
    pub fn parse(device: &str, data: Attributes) -> Option<Self> {
        let parent = data.number(IFLA_VXLAN_LINK).filter(|&parent| tunnel_name(parent) == device)?;
        Some(Self { parent, local: data.ip(IFLA_VXLAN_LOCAL6)?, remote: data.ip(IFLA_VXLAN_GROUP6)? })
    }
}

#[derive(Clone, Copy)]
pub enum DeviceAction {
    CreateMacvlan { parent: u32, mac: [u8; 6] },
    CreateVxlan { tunnel: Tunnel, learns: bool },
    BringUp,
    Delete,
}

/// A change to one of our devices.
pub struct DeviceChange {
    /// The kind of device, for the log.
    kind: &'static str,
    name: String,
    action: DeviceAction,
}

impl DeviceChange {
    pub fn macvlan(name: MacvlanName, action: DeviceAction) -> Self {
        Self { kind: "macvlan", name: name.to_string(), action }
    }

    /// For the tunnel over the interface `parent`.
    pub fn tunnel(parent: u32, action: DeviceAction) -> Self {
        Self { kind: "VXLAN", name: tunnel_name(parent), action }
    }
}

impl NetlinkChange for DeviceChange {
    fn request(&self, _: u8) -> NetlinkRequest {
        let start = |kind, flags, device_flags| {
            NetlinkRequest::new(kind, flags, &InterfaceHeader::setting(device_flags)).text(IFLA_IFNAME, &self.name)
        };
        let create = || start(RTM_NEWLINK, NLM_F_CREATE | NLM_F_EXCL, libc::IFF_NOARP);
        match self.action {
            DeviceAction::CreateMacvlan { parent, mac } => create()
                .number(libc::IFLA_LINK, parent)
                .bytes(libc::IFLA_ADDRESS, &mac)
                .nest(IFLA_LINKINFO, |info| info.text(IFLA_INFO_KIND, "macvlan")),
            DeviceAction::CreateVxlan { tunnel, learns } => create().nest(IFLA_LINKINFO, |info| {
                info.text(IFLA_INFO_KIND, "vxlan").nest(libc::IFLA_INFO_DATA, |data| {
                    data.number(IFLA_VXLAN_ID, VNI)
                        .number(IFLA_VXLAN_LINK, tunnel.parent)
                        .ip(IFLA_VXLAN_LOCAL6, tunnel.local)
                        .ip(IFLA_VXLAN_GROUP6, tunnel.remote)
                        .bytes(IFLA_VXLAN_PORT, &TUNNEL_UDP_PORT.to_be_bytes())
                        .bytes(IFLA_VXLAN_LEARNING, &[learns.into()])
                        .number(IFLA_VXLAN_LIMIT, MAX_ENTRIES)
                })
            }),
            DeviceAction::BringUp => start(RTM_NEWLINK, 0, libc::IFF_UP),
            DeviceAction::Delete => start(libc::RTM_DELLINK, 0, 0),
        }
    }

    fn is_removal(&self) -> bool {
        matches!(self.action, DeviceAction::Delete)
    }
}

impl fmt::Display for DeviceChange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} the {} {}", if self.is_removal() { "remove" } else { "set up" }, self.kind, self.name)
    }
}

/// Keeps a device that is still down from giving itself a link-local address.
pub fn forbid_addresses(netlink: &mut NetlinkSocket, device: &str) {
    let request = NetlinkRequest::new(RTM_NEWLINK, 0, &InterfaceHeader::default()).text(IFLA_IFNAME, device);
    // A device has no IPv6 state to set on a kernel without IPv6, or below its least MTU.
    let _ = netlink.attempt(request.nest(libc::IFLA_AF_SPEC, |families| {
        families.nest(IpFamily::V6 as u16, |ipv6| ipv6.bytes(IFLA_INET6_ADDR_GEN_MODE, &[IN6_ADDR_GEN_MODE_NONE]))
    }));
}
