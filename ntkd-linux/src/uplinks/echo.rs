//! Sends an uplink's checks, which are ICMP echo requests, and takes their answers.

use std::{
    io::{self, Read},
    net::{IpAddr, SocketAddr},
};

use libc::{BPF_B, BPF_IMM, BPF_IND, BPF_JEQ, BPF_JMP, BPF_LD, BPF_LDX, BPF_MSH, BPF_RET, BPF_W};
use socket2::{Domain, Protocol, SockFilter, Socket, Type};

use crate::packet_socket::PacketSocket;

/// The most packets that one round reads, so that a flood of them cannot hold the thread.
const MAX_ANSWERS: usize = 256;

pub struct EchoSocket {
    socket: Socket,
    is_ipv4: bool,
    /// The random payload of all requests, which tells their answers from other pings'.
    token: u32,
    identifier: u16,
}

impl EchoSocket {
    /// With an interface it sends and hears there alone. Its mark picks the next hop. This needs CAP_NET_RAW.
    pub fn open(source: IpAddr, interface: Option<&str>, mark: u32) -> io::Result<Self> {
        let is_ipv4 = source.is_ipv4();
        let (domain, protocol) =
            if is_ipv4 { (Domain::IPV4, Protocol::ICMPV4) } else { (Domain::IPV6, Protocol::ICMPV6) };
        let socket = Socket::new(domain, Type::RAW.nonblocking(), Some(protocol))?;
        let random = getrandom::u64().map_err(|error| io::Error::other(error.to_string()))?;
        let (token, identifier) = (random as u32, (random >> 32) as u16);
        // IPv6 shows the filter no IP header.
        socket.attach_filter(&if is_ipv4 { echo_filter(None, 0, token) } else { echo_filter(Some(0), 129, token) })?;
        socket.bind(&SocketAddr::new(source, 0).into())?;
        socket.bind_device(interface.map(str::as_bytes))?;
        socket.set_mark(mark)?;
        let echo = Self { socket, is_ipv4, token, identifier };
        // What came before the filter is no answer.
        echo.take_answers();
        Ok(echo)
    }

    /// A check that cannot be sent is as good as lost.
    pub fn send(&mut self, targets: &[IpAddr]) {
        // Each round is a new flow, since a firewall goes on treating an old one as it did at first.
        self.identifier = self.identifier.wrapping_add(1);
        let mut request = [0; 12];
        request[0] = if self.is_ipv4 { 8 } else { 128 };
        request[4..6].copy_from_slice(&self.identifier.to_be_bytes());
        request[8..].copy_from_slice(&self.token.to_be_bytes());
        // The kernel fills in ICMPv6's checksum.
        if self.is_ipv4 {
            let sum = checksum(&request);
            request[2..4].copy_from_slice(&sum.to_be_bytes());
        }
        for &target in targets {
            let _ = self.socket.send_to(&request, &SocketAddr::new(target, 0).into());
        }
    }

    /// Whether any answer has come since this was last asked.
    pub fn take_answers(&self) -> bool {
        (0..MAX_ANSWERS).take_while(|_| (&self.socket).read(&mut [0]).is_ok()).count() > 0
    }
}

/// Hears the requests of an [`EchoSocket`] if they come back in. It has to listen below IP, which drops a packet that has
/// one of the host's own addresses as its source.
pub struct LoopSocket(PacketSocket);

impl LoopSocket {
    pub fn open(echo: &EchoSocket) -> io::Result<Self> {
        let (ether_type, offset, kind) =
            if echo.is_ipv4 { (libc::ETH_P_IP, None, 8) } else { (libc::ETH_P_IPV6, Some(40), 128) };
        PacketSocket::open(ether_type as u16)?.filtered(&echo_filter(offset, kind, echo.token)).map(Self)
    }

    /// Whether any has come in for us since this was last asked, by an interface that `is_mesh`.
    pub fn take_returned(&self, is_mesh: &dyn Fn(u32) -> bool) -> bool {
        let frames = (0..MAX_ANSWERS).map_while(|_| self.0.receive().ok());
        frames.filter(|frame| frame.kind == libc::PACKET_HOST && is_mesh(frame.index)).count() > 0
    }
}

/// RFC 1071, for an even number of bytes.
pub fn checksum(bytes: &[u8]) -> u16 {
    let sum: u32 = bytes.as_chunks().0.iter().map(|&pair| u32::from(u16::from_be_bytes(pair))).sum();
    let folded = (sum & 0xffff) + (sum >> 16);
    !((folded & 0xffff) + (folded >> 16)) as u16
}

/// A classic BPF program that passes only ICMP packets of one type with our token. With no `offset` of the ICMP header,
/// an IPv4 header comes first.
fn echo_filter(offset: Option<u32>, kind: u32, token: u32) -> [SockFilter; 7] {
    let load_offset = if offset.is_some() { BPF_LDX | BPF_IMM } else { BPF_LDX | BPF_B | BPF_MSH };
    // Each is an opcode, how many to skip if a comparison fails, and an operand.
    [
        (load_offset, 0, offset.unwrap_or(0)),
        (BPF_LD | BPF_B | BPF_IND, 0, 0),
        (BPF_JMP | BPF_JEQ, 3, kind),
        (BPF_LD | BPF_W | BPF_IND, 0, 8),
        (BPF_JMP | BPF_JEQ, 1, token),
        (BPF_RET, 0, u32::MAX),
        (BPF_RET, 0, 0),
    ]
    .map(|(code, skip, value)| SockFilter::new(code as u16, 0, skip, value))
}
