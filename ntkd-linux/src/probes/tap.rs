//! Sees probes come in and go out, below the firewall.

use std::io;

use libc::{BPF_ABS, BPF_ALU, BPF_B, BPF_H, BPF_JEQ, BPF_JGE, BPF_JGT, BPF_JMP, BPF_LD, BPF_RET, BPF_RSH};
use qspn_core::probe::{Device, Sighting};
use socket2::SockFilter;

use super::packet::{self, FIRST_PORT, LAST_PORT, Parsed};
use crate::{
    blocking,
    interfaces::list::Interfaces,
    netlink::message::IpFamily,
    packet_socket::{Frame, PacketSocket},
};

/// The most frames that one turn reads, so that a flood of them cannot hold the thread.
const MAX_FRAMES: usize = 256;

/// Every packet of the host passes its filter, so it is open only during tests.
pub struct Tap(PacketSocket);

impl Tap {
    pub fn open() -> io::Result<Self> {
        PacketSocket::open(libc::ETH_P_ALL as u16)?.filtered(&filter()).map(Self)
    }

    pub fn take(&self, interfaces: &Interfaces) -> impl Iterator<Item = Sighting> {
        (0..MAX_FRAMES).map_while(|_| self.0.receive().ok()).filter_map(|frame| sighting(&frame, interfaces))
    }

    /// Closing a packet socket waits until all CPUs have let go of it, and routes must not wait for that.
    pub fn close(self) {
        let _ = blocking::start(|| drop(self));
    }
}

fn sighting(frame: &Frame, interfaces: &Interfaces) -> Option<Sighting> {
    let Parsed { family, tag, is_answer } = packet::parse(frame.bytes())?;
    let (device, is_outgoing) = (interfaces.device(frame.index)?, frame.kind == libc::PACKET_OUTGOING);
    // What an interface without IPv6 drops is a problem of its own, and not the firewall's doing.
    let is_taken = frame.is_for_us() && (family == IpFamily::V4 || device.ipv6);
    let index = device.tunnel.map_or(frame.index, |tunnel| tunnel.parent);
    let port = interfaces.ports().find(|(_, device)| device.interface.index == index);
    let device = port.map_or(Device::Edge(index), |(port, _)| Device::Port(port));
    (is_outgoing || is_taken).then_some(Sighting { tag, device, is_outgoing, is_answer })
}

/// A classic BPF program that passes UDP packets for the probes' ports, and ICMP packets that may quote one.
fn filter() -> Vec<SockFilter> {
    let step = |code: u32, yes, no, value| SockFilter::new(code as u16, yes, no, value);
    let load = |size, at| step(BPF_LD | BPF_ABS | size, 0, 0, at);
    let (udp, mut program) = (libc::IPPROTO_UDP, Vec::new());
    // Each case is an IP version, the place and the number of a protocol, and the place of the destination port.
    for (version, at, protocol, port_at) in
        [(4, 9, udp, 22), (6, 6, udp, 42), (4, 9, libc::IPPROTO_ICMP, 50), (6, 6, libc::IPPROTO_ICMPV6, 90)]
    {
        program.extend([
            load(BPF_B, 0),
            step(BPF_ALU | BPF_RSH, 0, 0, 4),
            step(BPF_JMP | BPF_JEQ, 0, 6, version),
            load(BPF_B, at),
            step(BPF_JMP | BPF_JEQ, 0, 4, protocol as u32),
            load(BPF_H, port_at),
            step(BPF_JMP | BPF_JGE, 0, 2, FIRST_PORT.into()),
            step(BPF_JMP | BPF_JGT, 1, 0, LAST_PORT.into()),
            step(BPF_RET, 0, 0, u32::MAX),
        ]);
    }
    program.push(step(BPF_RET, 0, 0, 0));
    program
}
