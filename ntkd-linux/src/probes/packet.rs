//! Probes as bytes: a UDP packet whose payload is a mark and a tag.

use std::net::IpAddr;

use crate::netlink::message::{self, IpFamily};

/// Probes go to this port and the 16 after it. A rule picks the uplink under test by the port.
pub const FIRST_PORT: u16 = 28_256;
pub const LAST_PORT: u16 = FIRST_PORT + 16;
const MARK: [u8; 4] = *b"ntkp";
const UDP: u8 = libc::IPPROTO_UDP as u8;
const UDP_LENGTH: u8 = 16;

pub fn port(uplink: Option<u8>) -> u16 {
    uplink.map_or(LAST_PORT, |slot| (FIRST_PORT + u16::from(slot)).min(LAST_PORT))
}

/// A probe for an uplink has one hop beyond the router under test, so that it goes no further than the provider. Others
/// are for the mesh's own addresses, and go on to them: a packet that expires there would look like a loop.
pub fn hop_limit(is_for_uplink: bool) -> u8 {
    if is_for_uplink { 2 } else { 64 }
}

pub fn payload(tag: u32) -> Vec<u8> {
    [MARK, tag.to_be_bytes()].concat()
}

/// With its IP header.
pub fn build(source: IpAddr, destination: IpAddr, ports: [u16; 2], tag: u32) -> Vec<u8> {
    let hop_limit = hop_limit(ports[1] != LAST_PORT);
    let addresses = [source, destination].map(message::octets).concat();
    let mut udp = [ports.map(u16::to_be_bytes).as_flattened(), &[0, UDP_LENGTH, 0, 0], &payload(tag)].concat();
    let sum = crate::uplinks::echo::checksum(&[&addresses[..], &[0, UDP, 0, UDP_LENGTH], &udp].concat());
    // Zero would mean that there is none.
    udp[6..8].copy_from_slice(&if sum == 0 { u16::MAX } else { sum }.to_be_bytes());
    if destination.is_ipv6() {
        return [&[0x60, 0, 0, 0, 0, UDP_LENGTH, UDP, hop_limit][..], &addresses, &udp].concat();
    }
    let mut header = [&[0x45, 0, 0, 20 + UDP_LENGTH, 0, 0, 0x40, 0, hop_limit, UDP, 0, 0][..], &addresses].concat();
    let sum = crate::uplinks::echo::checksum(&header);
    header[10..12].copy_from_slice(&sum.to_be_bytes());
    [header, udp].concat()
}

#[derive(Debug, PartialEq, Eq)]
pub struct Parsed {
    pub family: IpFamily,
    pub tag: u32,
    /// It is an ICMP error that quotes a probe.
    pub is_answer: bool,
}

/// The family, the protocol, and what follows the IP header.
fn split(packet: &[u8]) -> Option<(IpFamily, u8, &[u8])> {
    match packet.first()? >> 4 {
        4 => Some((IpFamily::V4, *packet.get(9)?, packet.get(20..)?)),
        6 => Some((IpFamily::V6, *packet.get(6)?, packet.get(40..)?)),
        _ => None,
    }
}

pub fn parse(packet: &[u8]) -> Option<Parsed> {
    let (family, protocol, rest) = split(packet)?;
    let is_answer = protocol != UDP;
    let udp = if is_answer { split(rest.get(8..)?)?.2 } else { rest };
    let tag = udp.get(8..)?.strip_prefix(&MARK)?.first_chunk()?;
    Some(Parsed { family, tag: u32::from_be_bytes(*tag), is_answer })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_probe_and_an_error_about_it_read_back_and_a_part_of_either_does_not() {
        for (ip, family, header, protocol_at) in [("10.0.0.1", IpFamily::V4, 20, 9), ("fd00::1", IpFamily::V6, 40, 6)] {
            let probe = build(ip.parse().unwrap(), ip.parse().unwrap(), [1, LAST_PORT], 7);
            let mut error = [&probe[..header], &[0; 8], &probe].concat();
            error[protocol_at] = 1;
            for (packet, is_answer) in [(probe, false), (error, true)] {
                assert_eq!(parse(&packet), Some(Parsed { family, tag: 7, is_answer }));
                assert!((0..packet.len()).all(|length| parse(&packet[..length]).is_none()));
            }
        }
    }
}
