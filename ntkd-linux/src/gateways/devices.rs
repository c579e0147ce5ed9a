//! The two ends of the tunnels to gateways, which are VXLANs between mesh addresses. They carry only the way out.
//!
//! One device leads to all gateways. Each has a made-up next hop on it, whose neighbour entry gives the gateway's hardware
//! address, whose forwarding entry gives its mesh address.

use std::{
    io,
    net::{IpAddr, Ipv6Addr},
};

use libc::{IFLA_IFNAME, IFLA_INFO_KIND, IFLA_LINKINFO, RTM_NEWLINK};
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};

use crate::{
    interfaces::devices::{IFLA_VXLAN_ID, IFLA_VXLAN_LEARNING, IFLA_VXLAN_LOCAL6, IFLA_VXLAN_PORT, forbid_addresses},
    netlink::{
        headers::{InterfaceHeader, NeighbourHeader},
        message::{IpFamily, NetlinkRequest, UPSERT},
        socket::NetlinkSocket,
    },
    sysctls::tuning::Tuning,
};

/// One above the protocol's default.
pub const PORT: u16 = 28_277;
/// "ntg" in ASCII.
const VNI: u32 = 0x6e_7467;
/// The first byte of a gateway's hardware address, which makes it a local one.
const LOCAL: u8 = 0x6e;

/// For a tunnel in this family, over Ethernet. Linux lowers it for a narrower way.
pub fn mtu(outer: IpFamily) -> u32 {
    if outer == IpFamily::V4 { 1450 } else { 1430 }
}

pub fn next_hop(family: IpFamily, slot: usize) -> IpAddr {
    let number = slot as u8 + 1;
    if family == IpFamily::V4 {
        [169, 254, 110, number].into()
    } else {
        [0xfe80, 0, 0, 0, 0, 0, 0x6e74, number.into()].into()
    }
}

fn mac_of(key: u64) -> [u8; 6] {
    let [_, _, _, a, b, c, d, e] = key.to_be_bytes();
    [LOCAL, a, b, c, d, e]
}

pub fn key_in([_, a, b, c, d, e]: [u8; 6]) -> u64 {
    u64::from_be_bytes([0, 0, 0, a, b, c, d, e])
}

/// Makes a gateway's end if it has a `key`, and otherwise the end that leads to gateways.
pub fn create(
    netlink: &mut NetlinkSocket,
    tuning: &mut Tuning,
    name: &str,
    outer: IpFamily,
    key: Option<u64>,
) -> io::Result<()> {
    let start = |flags, device_flags| {
        NetlinkRequest::new(RTM_NEWLINK, flags, &InterfaceHeader::setting(device_flags)).text(IFLA_IFNAME, name)
    };
    // Every VXLAN listens. One that only sends gets a number that nobody knows.
    let vni =
        if key.is_some() { VNI } else { getrandom::u32().map_err(|error| io::Error::other(error.to_string()))? >> 8 };
    let mut request = start(NLM_F_CREATE | NLM_F_EXCL, libc::IFF_NOARP).number(libc::IFLA_MTU, mtu(outer));
    if let Some(key) = key {
        request = request.bytes(libc::IFLA_ADDRESS, &mac_of(key));
    }
    netlink.attempt(request.nest(IFLA_LINKINFO, |info| {
        info.text(IFLA_INFO_KIND, "vxlan").nest(libc::IFLA_INFO_DATA, |data| {
            let data = data
                .number(IFLA_VXLAN_ID, vni)
                .bytes(IFLA_VXLAN_PORT, &PORT.to_be_bytes())
                .bytes(IFLA_VXLAN_LEARNING, &[0]);
            if outer == IpFamily::V6 { data.ip(IFLA_VXLAN_LOCAL6, Ipv6Addr::UNSPECIFIED.into()) } else { data }
        })
    }))?;
    tuning.tune_lane(name, true);
    forbid_addresses(netlink, name);
    netlink.attempt(start(0, libc::IFF_UP)).inspect_err(|_| delete(netlink, name))
}

pub fn delete(netlink: &mut NetlinkSocket, name: &str) {
    let _ =
        netlink.attempt(NetlinkRequest::new(libc::RTM_DELLINK, 0, &InterfaceHeader::default()).text(IFLA_IFNAME, name));
}

fn forwarding_entry(kind: u16, flags: u16, index: u32, key: u64) -> NetlinkRequest {
    let (family, state) = (libc::AF_BRIDGE as u8, libc::NUD_PERMANENT);
    let header = NeighbourHeader { family, index, state, flags: libc::NTF_SELF, ..NeighbourHeader::default() };
    NetlinkRequest::new(kind, flags, &header).bytes(libc::NDA_LLADDR, &mac_of(key))
}

fn neighbour_entry(kind: u16, flags: u16, index: u32, hop: IpAddr) -> NetlinkRequest {
    let (family, state) = (IpFamily::of(hop) as u8, libc::NUD_PERMANENT);
    NetlinkRequest::new(kind, flags, &NeighbourHeader { family, index, state, ..NeighbourHeader::default() })
        .ip(libc::NDA_DST, hop)
}

/// Leads a next hop on the device `index` to a gateway.
pub fn connect(netlink: &mut NetlinkSocket, index: u32, hop: IpAddr, key: u64, gateway: IpAddr) -> io::Result<()> {
    netlink.attempt(
        forwarding_entry(libc::RTM_NEWNEIGH, UPSERT, index, key).ip(libc::NDA_DST, gateway).number(libc::NDA_VNI, VNI),
    )?;
    netlink.attempt(neighbour_entry(libc::RTM_NEWNEIGH, UPSERT, index, hop).bytes(libc::NDA_LLADDR, &mac_of(key)))
}

/// With the `key`, no other next hop leads to that gateway.
pub fn disconnect(netlink: &mut NetlinkSocket, index: u32, hop: IpAddr, key: Option<u64>) {
    let _ = netlink.attempt(neighbour_entry(libc::RTM_DELNEIGH, 0, index, hop));
    let _ = key.map(|key| netlink.attempt(forwarding_entry(libc::RTM_DELNEIGH, 0, index, key)));
}
