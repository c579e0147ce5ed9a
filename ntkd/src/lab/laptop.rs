//! The demo's laptop. It asks for its lease itself, so that the demo needs no DHCP client.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket},
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use qspn_lab::mesh::Mesh;
use socket2::{Domain, Socket, Type};

use crate::kernel::dhcp_client_message;

pub const NAME: &str = "laptop";
const MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
const PATIENCE: Duration = Duration::from_secs(60);
/// The numbers of DHCP's options, and of its kinds of message (RFC 2132).
const HOST_NAME: u8 = 12;
const WANTED_ADDRESS: u8 = 50;
const KIND: u8 = 53;
const DISCOVER: u8 = 1;
const REQUEST: u8 = 3;

/// Sends a message until one of the same transaction offers an address. Gives that, and the server.
fn exchange(socket: &UdpSocket, transaction: u32, options: &[u8]) -> Result<(Ipv4Addr, Ipv4Addr)> {
    let (start, mut reply) = (Instant::now(), [0; 1500]);
    loop {
        ensure!(start.elapsed() < PATIENCE, "the laptop still has no lease after a minute");
        socket.send_to(&dhcp_client_message(MAC, transaction, options), (Ipv4Addr::BROADCAST, 67))?;
        while let Ok((_, from)) = socket.recv_from(&mut reply) {
            let offered = Ipv4Addr::new(reply[16], reply[17], reply[18], reply[19]);
            if let IpAddr::V4(server) = from.ip()
                && reply[4..8] == transaction.to_be_bytes()
                && !offered.is_unspecified()
            {
                return Ok((offered, server));
            }
        }
    }
}

/// Gets a lease for a host, and puts it to use. The server is taken for the router.
pub fn join(mesh: &Mesh, host: usize) -> Result<Ipv4Addr> {
    let socket = mesh.inside(host, || Socket::new(Domain::IPV4, Type::DGRAM, None))??;
    let interface = mesh.interfaces(host).concat();
    // A host with no address has no way back to the server, so this filter would drop the offer.
    for name in ["all", &interface] {
        mesh.inside(host, || std::fs::write(format!("/proc/sys/net/ipv4/conf/{name}/rp_filter"), "0"))??;
    }
    socket.bind_device(Some(interface.as_bytes()))?;
    socket.set_broadcast(true)?;
    socket.set_read_timeout(Some(Duration::from_secs(1)))?;
    socket.bind(&SocketAddr::from((Ipv4Addr::UNSPECIFIED, 68)).into())?;
    let socket = UdpSocket::from(socket);
    let (offered, _) = exchange(&socket, 1, &[KIND, 1, DISCOVER])?;
    let request = [
        &[KIND, 1, REQUEST, WANTED_ADDRESS, 4][..],
        &offered.octets(),
        &[HOST_NAME, NAME.len() as u8],
        NAME.as_bytes(),
    ];
    let (leased, router) = exchange(&socket, 2, &request.concat())?;
    mesh.set_up_ipv4(host, leased, router)?;
    Ok(leased)
}
