//! Frames that ask whether a lane can be reached, and their answers.
//!
//! They have an EtherType of their own, and go to the lane's hardware address. So a link or a tunnel treats them as it
//! treats the lane's packets, and they need no IP address and no opening in a firewall.

use std::{
    io,
    os::fd::{AsFd, BorrowedFd},
};

use crate::packet_socket::PacketSocket;

/// The second of IEEE's two EtherTypes for local experiments. The raw transport uses the first.
const ETHER_TYPE: u16 = 0x88b6;
const QUESTION: [u8; 4] = *b"ntk?";
const ANSWER: [u8; 4] = *b"ntk!";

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

pub struct ProbeSocket(PacketSocket);

impl ProbeSocket {
    /// It hears all interfaces. This needs CAP_NET_RAW.
    pub fn open() -> io::Result<Self> {
        PacketSocket::open(ETHER_TYPE).map(Self)
    }

    pub fn send(&self, probe: LaneProbe) {
        let kind = if probe.is_answer { ANSWER } else { QUESTION };
        self.0.send(probe.index, probe.remote, ETHER_TYPE, &[&kind[..], &probe.lane].concat());
    }

    /// Fails if there is no frame. Returns `None` for one that is no probe, or is for another host.
    pub fn receive(&self) -> io::Result<Option<LaneProbe>> {
        let frame = self.0.receive()?;
        let Some(&[a, b, c, d, ref lane @ ..]) = frame.bytes().first_chunk::<10>() else { return Ok(None) };
        let kind = [a, b, c, d];
        let probe = LaneProbe { is_answer: kind == ANSWER, lane: *lane, index: frame.index, remote: frame.sender };
        Ok((frame.is_for_us() && [QUESTION, ANSWER].contains(&kind)).then_some(probe))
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
