//! Notifications that tell only part of an object's state. They are laid out as Linux 6.1 writes them.

use super::*;
use crate::{
    interfaces::list::InterfaceMessage,
    netlink::{
        headers::{InterfaceHeader, NeighbourHeader},
        message::{NetlinkMessage, NetlinkRequest},
    },
    routes::gateways::NeighbourMessage,
};

fn with_message<T>(request: NetlinkRequest, read: impl FnOnce(NetlinkMessage) -> T) -> T {
    let mut datagram = Vec::new();
    request.append_to(&mut datagram, 0);
    read(NetlinkMessage::all_in(&datagram).next().unwrap())
}

fn link_message(family: libc::c_int) -> NetlinkRequest {
    let header = InterfaceHeader {
        family: family as u8,
        hardware_type: libc::ARPHRD_ETHER,
        index: 2,
        flags: libc::IFF_UP as u32,
        ..InterfaceHeader::default()
    };
    NetlinkRequest::new(libc::RTM_NEWLINK, 0, &header).text(libc::IFLA_IFNAME, "mesh0")
}

#[test]
fn a_wireless_event_or_a_message_of_one_family_is_no_report_on_the_interface() {
    let is_report = |request| with_message(request, |message| InterfaceMessage::parse(message).is_some());
    assert!(is_report(link_message(libc::AF_UNSPEC).number(libc::IFLA_MTU, 1500)));
    assert!(!is_report(link_message(libc::AF_UNSPEC).bytes(libc::IFLA_WIRELESS, &[8, 0, 0x19, 0x8b, 0, 0, 0, 0])));
    assert!(!is_report(link_message(libc::AF_BRIDGE).number(libc::IFLA_MTU, 1500)));
}

#[test]
fn ipv6_stays_on_when_a_message_does_not_mention_it() {
    on_a_host(|mesh| {
        let mut kernel = open(mesh, 0);
        for family in [libc::AF_UNSPEC, libc::AF_BRIDGE, libc::AF_INET6] {
            assert!(!with_message(link_message(family), |message| kernel.interfaces.update_ipv6(message)));
            assert!(kernel.interfaces.device(2).unwrap().ipv6);
        }
    });
}

#[test]
fn forwarding_and_proxy_entries_are_not_neighbours() {
    let is_neighbour = |family: libc::c_int, flags| {
        let header = NeighbourHeader { family: family as u8, index: 2, flags, ..NeighbourHeader::default() };
        let request = NetlinkRequest::new(libc::RTM_DELNEIGH, 0, &header).bytes(libc::NDA_DST, &[240, 0, 0, 1]);
        with_message(request, |message| NeighbourMessage::parse(message, DEFAULT_PROTOCOL).is_some())
    };
    assert!(is_neighbour(libc::AF_INET, 0));
    assert!(!is_neighbour(libc::AF_BRIDGE, 0) && !is_neighbour(libc::AF_INET, libc::NTF_PROXY));
}

#[test]
fn a_port_that_leaves_a_bridge_is_not_gone() {
    on_a_host(|mesh| {
        ip("link add br0 up type bridge");
        let mut kernel = open(mesh, 0);
        kernel.apply(vec![route("10.1.0.0/16", &[via(0, "fe80::1")]), KernelChange::Sweep]);
        let before = snapshot();
        ip("link set mesh0 master br0");
        settle(&mut kernel);
        assert!(has_problem(&kernel, "mesh0 is a port of the bridge br0"));
        kernel.attach(PortId(2), mesh.index(0, "br0").unwrap());
        assert_eq!(problems(&kernel), [""; 0], "the mesh runs on the bridge too");
        kernel.detach(PortId(2));
        // The bridge announces this with an RTM_DELLINK.
        ip("link set mesh0 nomaster");
        settle(&mut kernel);
        assert_eq!((snapshot(), problems(&kernel)), (before, vec![]));
    });
}
