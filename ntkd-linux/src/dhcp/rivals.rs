//! Finds other DHCP servers on the LANs, by asking for an offer as a client would.
//!
//! It works below IP, so our own server does not hear the question, and no firewall hides the answer.

use std::{io, net::Ipv4Addr};

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W};
use socket2::SockFilter;

use super::plan::ServedLan;
use crate::{
    packet_socket::{BROADCAST, PacketSocket},
    uplinks::echo::checksum,
};

const IPV4: u16 = libc::ETH_P_IP as u16;
/// The lengths of the IP and UDP headers, and the least of a DHCP message.
const HEADERS: usize = 28;
const MESSAGE: usize = 300;

/// A DHCP message from a client that has no address, which asks for its answer by broadcast (RFC 2131).
pub fn client_message(mac: [u8; 6], transaction: u32, options: &[u8]) -> Vec<u8> {
    let mut message = [&[1, 1, 6, 0][..], &transaction.to_be_bytes(), &[0, 0, 0x80, 0], &[0; 16], &mac].concat();
    message.resize(236, 0);
    message.extend([&[99, 130, 83, 99], options, &[255]].concat());
    message.resize(message.len().max(MESSAGE), 0);
    message
}

fn discover(mac: [u8; 6], transaction: u32) -> Vec<u8> {
    let [total, udp] = [HEADERS + MESSAGE, 8 + MESSAGE].map(|length| (length as u16).to_be_bytes());
    let mut header = [&[0x45, 0][..], &total, &[0, 0, 0, 0, 64, 17], &[0; 6], &[255; 4]].concat();
    let sum = checksum(&header).to_be_bytes();
    header[10..12].copy_from_slice(&sum);
    [&header[..], &[0, 68, 0, 67], &udp, &[0, 0], &client_message(mac, transaction, &[53, 1, 1])].concat()
}

/// Every IPv4 packet of the host passes its filter, so it is open only for a search.
pub struct Search {
    socket: PacketSocket,
    transaction: u32,
}

impl Search {
    pub fn open() -> io::Result<Self> {
        let transaction = getrandom::u32().unwrap_or(1);
        // It passes what goes from port 67 to 68 and has our number. Each is an opcode, a skip and an operand.
        let (load, equals) = (BPF_LD | BPF_W | BPF_ABS, BPF_JMP | BPF_JEQ);
        let steps = [
            (load, 0, 20),
            (equals, 3, 67 << 16 | 68),
            (load, 0, 32),
            (equals, 1, transaction),
            (BPF_RET, 0, 64),
            (BPF_RET, 0, 0),
        ];
        let filter = steps.map(|(code, skip, operand)| SockFilter::new(code as u16, 0, skip, operand));
        Ok(Self { socket: PacketSocket::open(IPV4)?.filtered(&filter)?, transaction })
    }

    pub fn ask(&self, lans: &[ServedLan]) {
        for (index, mac) in lans.iter().filter_map(|lan| lan.ipv4.and(Some((lan.index, lan.mac?)))) {
            self.socket.send(index, BROADCAST, IPV4, &discover(mac, self.transaction));
        }
    }

    /// The servers that have answered, each with its interface.
    pub fn answers(&self) -> Vec<(u32, Ipv4Addr)> {
        let frames = (0..256).map_while(|_| self.socket.receive().ok()).filter(|frame| frame.is_for_us());
        frames.filter_map(|it| Some((it.index, Ipv4Addr::from(*it.bytes().get(12..)?.first_chunk::<4>()?)))).collect()
    }
}
