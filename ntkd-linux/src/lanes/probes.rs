//! Frames that ask whether a lane can be reached, and their answers.
//!
//! They have an EtherType of their own, and go to the lane's hardware address. So a link or a tunnel treats them as it
//! treats the lane's packets, and they need no IP address and no opening in a firewall.

use std::{
    io,
    mem::MaybeUninit,
    os::fd::{AsFd, BorrowedFd},
};

use libc::sockaddr_ll;
use socket2::{Domain, Protocol, SockAddr, SockAddrStorage, Socket, Type};

/// The second of IEEE's two EtherTypes for local experiments. The raw transport uses the first.
const ETHER_TYPE: u16 = 0x88b6;
const QUESTION: [u8; 4] = *b"ntk?";
const ANSWER: [u8; 4] = *b"ntk!";

pub const BROADCAST: [u8; 6] = [0xff; 6];

#[derive(Clone, Copy)]
pub struct LaneProbe {
    pub is_answer: bool,
    /// The lane's hardware address.
    pub lane: [u8; 6],
    /// The device that it came in by or leaves by.
    pub index: u32,
    /// The hardware address that it came from or goes to.
    pub remote: [u8; 6],
}

pub struct ProbeSocket(Socket);

impl ProbeSocket {
    /// It hears all interfaces. This needs CAP_NET_RAW.
    pub fn open() -> io::Result<Self> {
        let protocol = Protocol::from(i32::from(ETHER_TYPE.to_be()));
        Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), Some(protocol)).map(Self)
    }

    /// A probe that cannot be sent is as good as lost.
    pub fn send(&self, probe: LaneProbe) {
        let mut storage = SockAddrStorage::zeroed();
        let address = as_packet_address(&mut storage);
        address.sll_family = libc::AF_PACKET as u16;
        address.sll_protocol = ETHER_TYPE.to_be();
        address.sll_ifindex = probe.index as i32;
        address.sll_halen = 6;
        address.sll_addr[..6].copy_from_slice(&probe.remote);
        #[expect(unsafe_code, reason = "socket2 has no constructor for packet addresses")]
        // SAFETY: the family and the length are those of the `sockaddr_ll` just written.
        let to = unsafe { SockAddr::new(storage, size_of::<sockaddr_ll>() as libc::socklen_t) };
        let kind = if probe.is_answer { ANSWER } else { QUESTION };
        let _ = self.0.send_to(&[&kind[..], &probe.lane].concat(), &to);
    }

    /// Fails if there is no frame. Returns `None` for one that is no probe, or is for another host.
    pub fn receive(&self) -> io::Result<Option<LaneProbe>> {
        let mut bytes = [MaybeUninit::new(0); 10];
        let (length, from) = self.0.recv_from(&mut bytes)?;
        #[expect(unsafe_code, reason = "socket2 reads only into memory that may be uninitialised")]
        // SAFETY: all were initialised above.
        let [a, b, c, d, lane @ ..] = bytes.map(|byte| unsafe { byte.assume_init() });
        let address = *as_packet_address(&mut from.as_storage());
        let [remote @ .., _, _] = address.sll_addr;
        let kind = [a, b, c, d];
        let is_ours = [libc::PACKET_HOST, libc::PACKET_BROADCAST].contains(&address.sll_pkttype);
        let is_probe = length == bytes.len() && [QUESTION, ANSWER].contains(&kind);
        let probe = LaneProbe { is_answer: kind == ANSWER, lane, index: address.sll_ifindex as u32, remote };
        Ok((is_ours && is_probe).then_some(probe))
    }

    pub fn device_name(&self, index: u32) -> Option<String> {
        rustix::net::netdevice::index_to_name(&self.0, index).ok()
    }
}

impl AsFd for ProbeSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

#[expect(unsafe_code, reason = "socket2 has no view of packet addresses")]
pub fn as_packet_address(storage: &mut SockAddrStorage) -> &mut sockaddr_ll {
    // SAFETY: `sockaddr_ll` is one of the platform's socket addresses, and any bytes are a valid one.
    unsafe { storage.view_as() }
}
