//! Sends probes. One that cannot be sent is as good as lost.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, SocketAddr},
};

use qspn_core::{
    Endpoint,
    kernel::NextHop,
    probe::{Device, Probe},
};
use socket2::{Domain, Socket, Type};

use super::{neighbours, packet};
use crate::{
    interfaces::list::Interfaces,
    netlink::socket::NetlinkSocket,
    packet_socket::{BROADCAST, PacketSocket},
    prefix_kinds::{host_prefix, is_routable},
};

pub struct Sender(PacketSocket);

impl Sender {
    pub fn open() -> io::Result<Self> {
        PacketSocket::open(0).map(Self)
    }

    /// Straight to a neighbour, since routes shun one that has failed its test.
    pub fn through(&self, netlink: &mut NetlinkSocket, interfaces: &Interfaces, hop: NextHop, probes: &[Probe]) {
        let Some(interface) = interfaces.port(hop.port).map(|device| &device.interface) else { return };
        let mac = match hop.via {
            _ if interface.mac.is_none() => Some([0; 6]),
            Endpoint::Mac(mac) => Some(mac),
            Endpoint::Ip(via) => {
                neighbours::list(netlink, &|index, ip| (index, ip) == (interface.index, via)).first().map(|it| it.mac)
            }
        };
        for &Probe { tag, source, destination, uplink } in probes {
            if let Some((mac, source)) = mac.zip(source).filter(|_| is_routable(host_prefix(destination))) {
                // Each is a flow of its own, so that no tracked connection and no one path of several decides.
                let ports = [0x8000 | getrandom::u32().unwrap_or(0) as u16, packet::port(uplink)];
                let ether_type = if destination.is_ipv4() { libc::ETH_P_IP } else { libc::ETH_P_IPV6 };
                self.0.send(interface.index, mac, ether_type as u16, &packet::build(source, destination, ports, tag));
            }
        }
    }

    /// The packet is IPv4 in either family, since only taps read it.
    pub fn broadcast(&self, index: u32, tag: u32) {
        let (from, to) = (Ipv4Addr::UNSPECIFIED.into(), Ipv4Addr::BROADCAST.into());
        self.0.send(index, BROADCAST, libc::ETH_P_IP as u16, &packet::build(from, to, [packet::LAST_PORT; 2], tag));
    }
}

/// As the host's own packets go, through its routes and its firewall.
pub fn send_out(interfaces: &Interfaces, device: Device, probe: Probe) -> io::Result<usize> {
    let to = SocketAddr::new(probe.destination, packet::port(probe.uplink));
    let socket = Socket::new(Domain::for_address(to), Type::DGRAM.nonblocking(), None)?;
    // With a device, IPv4 sends even what it has no route for. That would pass for proof that a route is there.
    if let Device::Edge(index) = device {
        let device = interfaces.device(index).ok_or(io::ErrorKind::NotFound)?;
        socket.bind_device(Some(device.interface.name.as_bytes()))?;
    }
    let hops = u32::from(packet::hop_limit(probe.uplink.is_some()) - 1);
    if to.is_ipv4() { socket.set_ttl_v4(hops) } else { socket.set_unicast_hops_v6(hops) }?;
    if let Some(source) = probe.source {
        match source {
            IpAddr::V4(_) => socket.set_ip_transparent_v4(true),
            IpAddr::V6(_) => socket.set_freebind_v6(true),
        }?;
        socket.bind(&SocketAddr::new(source, 0).into())?;
    }
    socket.send_to(&packet::payload(probe.tag), &to.into())
}
