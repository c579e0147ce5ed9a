//! DNS over UDP.

use std::{
    io::{self, IoSlice, IoSliceMut},
    net::{Ipv6Addr, SocketAddr},
    os::fd::AsRawFd,
    rc::Rc,
};

use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt, sockopt,
};
use socket2::Type;
use tokio::{io::Interest, net::UdpSocket, task::yield_now};
use tracing::debug;

use super::{MAX_QUERY, Responder};
use crate::{control::bind, dns::Carrier, task};

/// How many queries are read before the actors get their turn.
const TURN: usize = 8;
/// How many of one socket's queries may wait for the mesh. More get SERVFAIL at once.
const MAX_WAITING: usize = 256;

/// A client takes a reply only from the address that it has asked, which a wildcard socket has to be told.
struct ReturnPath {
    client: SockaddrStorage,
    asked: Option<ControlMessageOwned>,
}

pub(super) fn bind(address: SocketAddr, only_v6: bool) -> io::Result<UdpSocket> {
    let socket = bind::socket(address, Type::DGRAM, only_v6)?;
    match address {
        SocketAddr::V4(_) => setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?,
        SocketAddr::V6(_) => setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?,
    }
    UdpSocket::from_std(socket.into())
}

fn receive(socket: &UdpSocket, buffer: &mut [u8]) -> io::Result<(usize, ReturnPath)> {
    let (mut parts, mut control) = ([IoSliceMut::new(buffer)], nix::cmsg_space!(libc::in6_pktinfo));
    let message = recvmsg(socket.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::empty())?;
    let client = message.address.ok_or(io::ErrorKind::InvalidData)?;
    Ok((message.bytes, ReturnPath { client, asked: message.cmsgs()?.next() }))
}

/// A reply that finds no room is dropped, and the client asks again. The kernel sends none from a broadcast or
/// multicast address, so a query to many routers at once gets no answer.
fn send(socket: &UdpSocket, reply: &[u8], ReturnPath { client, mut asked }: ReturnPath) {
    // The way back need not leave by the interface that the query came in on, unless the address belongs to that link.
    let source = match &mut asked {
        Some(ControlMessageOwned::Ipv4PacketInfo(info)) => {
            (info.ipi_ifindex, info.ipi_spec_dst) = (0, info.ipi_addr);
            Some(ControlMessage::Ipv4PacketInfo(info))
        }
        Some(ControlMessageOwned::Ipv6PacketInfo(info)) => {
            if !Ipv6Addr::from(info.ipi6_addr.s6_addr).is_unicast_link_local() {
                info.ipi6_ifindex = 0;
            }
            Some(ControlMessage::Ipv6PacketInfo(info))
        }
        _ => None,
    };
    let sent = sendmsg(socket.as_raw_fd(), &[IoSlice::new(reply)], source.as_slice(), MsgFlags::empty(), Some(&client));
    if let Err(error) = sent {
        debug!("cannot send a DNS reply: {error}");
    }
}

pub(super) async fn serve(socket: UdpSocket, responder: &Rc<Responder>) {
    let (socket, mut buffer) = (Rc::new(socket), vec![0; MAX_QUERY]);
    loop {
        for _ in 0..TURN {
            match socket.async_io(Interest::READABLE, || receive(&socket, &mut buffer)).await {
                Ok((length, path)) => answer(&socket, responder, &buffer[..length], path),
                Err(error) => debug!("cannot read a DNS query: {error}"),
            }
        }
        yield_now().await;
    }
}

fn answer(socket: &Rc<UdpSocket>, responder: &Rc<Responder>, query: &[u8], path: ReturnPath) {
    let ipv4 = path.client.as_sockaddr_in().map(|it| it.ip().into());
    let Some(peer) = ipv4.or(path.client.as_sockaddr_in6().map(|it| it.ip().into())) else { return };
    let Some(request) = responder.read(query, Carrier::Udp, peer) else { return };
    // Each query that waits has a weak reference, which counts them and does not keep a closed port taken.
    if responder.has_to_wait(&request) && Rc::weak_count(socket) < MAX_WAITING {
        let (socket, responder, query) = (Rc::downgrade(socket), responder.clone(), query.to_vec());
        task::spawn(async move {
            if let (Some(reply), Some(socket)) =
                (responder.answer(&request, &query, Carrier::Udp, peer).await, socket.upgrade())
            {
                send(&socket, &reply, path);
            }
        });
    } else if let Some(reply) = responder.answer_at_once(&request) {
        send(socket, &reply, path);
    }
}
