//! The AllowedIPs of a WireGuard interface. WireGuard picks a peer by them and ignores a route's next hop, and it drops
//! a packet from a peer that is not allowed its source.

use std::{io, net::IpAddr};

use netlink_packet_core::NLM_F_DUMP;
use qspn_hier::Prefix;
use qspn_prefix::covers;

use crate::netlink::{
    generic,
    message::{Attributes, NetlinkMessage},
};

const WG_CMD_GET_DEVICE: u8 = 0;
const WGDEVICE_A_IFINDEX: u16 = 1;
const WGDEVICE_A_PEERS: u16 = 8;
const WGPEER_A_PUBLIC_KEY: u16 = 1;
const WGPEER_A_ALLOWEDIPS: u16 = 9;
const WGALLOWEDIP_A_IPADDR: u16 = 2;
const WGALLOWEDIP_A_CIDR_MASK: u16 = 3;

/// The ranges of each peer, by its public key.
#[derive(Default)]
pub struct AllowedIps(Vec<(Vec<u8>, Vec<Prefix>)>);

impl AllowedIps {
    /// It waits for a lock that the whole host shares.
    pub fn of(index: u32) -> io::Result<Self> {
        let (mut socket, family) = generic::open("wireguard")?;
        let dump = || generic::request(family, NLM_F_DUMP, WG_CMD_GET_DEVICE).number(WGDEVICE_A_IFINDEX, index);
        let mut allowed = Self::default();
        socket.dump_by(&dump, |message| allowed.add(message))?;
        Ok(allowed)
    }

    /// A peer with many ranges is spread over several messages.
    fn add(&mut self, message: NetlinkMessage) -> Option<()> {
        for peer in generic::attributes(message)?.nested(WGDEVICE_A_PEERS)?.items() {
            let key = peer.get(WGPEER_A_PUBLIC_KEY)?;
            let ranges = peer.nested(WGPEER_A_ALLOWEDIPS).into_iter().flat_map(Attributes::items).filter_map(range);
            match self.0.iter_mut().find(|(known, _)| known == key) {
                Some((_, known)) => known.extend(ranges),
                None => self.0.push((key.into(), ranges.collect())),
            }
        }
        Some(())
    }

    pub fn peer_count(&self) -> usize {
        self.0.len()
    }

    /// The peer that a packet for `ip` goes to: the one with the longest range that holds it.
    pub fn peer_for(&self, ip: IpAddr) -> Option<usize> {
        let longest = |ranges: &[Prefix]| ranges.iter().filter(|it| it.contains(ip)).map(Prefix::length).max();
        let matches = self.0.iter().enumerate().filter_map(|(peer, (_, ranges))| Some((longest(ranges)?, peer)));
        matches.max().map(|(_, peer)| peer)
    }

    /// Why packets for `prefix` would not all go to `peer`. Others may have parts of a default route.
    pub fn obstacle(&self, peer: usize, prefix: Prefix) -> Option<WireguardObstacle> {
        let others = self.0.iter().enumerate().filter(|&(other, _)| other != peer);
        let mut theirs = others.flat_map(|(_, (_, ranges))| ranges);
        if !self.0.get(peer).is_some_and(|(_, ranges)| cover_together(ranges, prefix)) {
            Some(WireguardObstacle::NotAllowed)
        } else {
            let is_diverted = prefix.length() > 0
                && (self.peer_for(prefix.start()) != Some(peer) || theirs.any(|&range| covers(prefix, range)));
            is_diverted.then_some(WireguardObstacle::OtherPeer)
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WireguardObstacle {
    NotAllowed,
    OtherPeer,
}

fn range(attributes: Attributes) -> Option<Prefix> {
    Prefix::around(attributes.ip(WGALLOWEDIP_A_IPADDR)?, attributes.byte(WGALLOWEDIP_A_CIDR_MASK)?)
}

fn cover_together(ranges: &[Prefix], prefix: Prefix) -> bool {
    const WHOLE: u128 = 1 << 127;
    let is_outermost = |&range: &Prefix| !ranges.iter().any(|&other| other != range && covers(other, range));
    let parts = ranges.iter().copied().filter(|&range| covers(prefix, range)).filter(is_outermost);
    let shares = parts.map(|part| WHOLE.unbounded_shr((part.length() - prefix.length()).into()));
    ranges.iter().any(|&range| covers(range, prefix)) || shares.fold(0, u128::saturating_add) >= WHOLE
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::netlink::message::NetlinkRequest;

    /// One message for each entry, laid out as linux/wireguard.h says.
    fn allowed(messages: &[(u8, &[&str])]) -> AllowedIps {
        let add_range = |list: NetlinkRequest, text: &&str| {
            let range: Prefix = text.parse().unwrap();
            list.nest(0, |entry| entry.bytes(3, &[range.length()]).ip(2, range.start()))
        };
        let mut allowed = AllowedIps::default();
        for (key, ranges) in messages {
            let peer =
                |it: NetlinkRequest| it.bytes(1, &[*key; 32]).nest(9, |list| ranges.iter().fold(list, add_range));
            let mut datagram = Vec::new();
            generic::request(30, 0, 0).nest(8, |peers| peers.nest(0, peer)).append_to(&mut datagram, 0);
            allowed.add(NetlinkMessage::all_in(&datagram).next().unwrap()).unwrap();
        }
        allowed
    }

    fn obstacle(messages: &[(u8, &[&str])], prefix: &str) -> Option<WireguardObstacle> {
        allowed(messages).obstacle(0, prefix.parse().unwrap())
    }

    #[test]
    fn the_peer_has_to_have_the_whole_prefix() {
        let covers =
            |messages: &[(u8, &[&str])], prefix| obstacle(messages, prefix) != Some(WireguardObstacle::NotAllowed);
        assert!(covers(&[(1, &["0.0.0.0/0"])], "10.0.0.0/8"));
        assert!(!covers(&[(1, &["0.0.0.0/0", "::1/128"])], "::/0"));
        assert!(covers(&[(1, &["0.0.0.0/1"]), (1, &["128.0.0.0/2", "192.0.0.0/2"])], "0.0.0.0/0"));
        assert!(!covers(&[(1, &["0.0.0.0/1"]), (2, &["128.0.0.0/1"])], "0.0.0.0/0"));
        assert!(!covers(&[(1, &["10.0.0.0/9", "10.0.0.0/10", "10.64.0.0/10"])], "10.0.0.0/8"));
        assert!(!covers(&[(1, &["fe80::/64"]), (2, &["0.0.0.0/0"])], "10.0.0.0/8"));
        assert!(!covers(&[], "10.0.0.0/8"));
    }

    #[test]
    fn another_peers_longer_range_takes_the_packets() {
        let beside = |range, prefix| obstacle(&[(1, &["0.0.0.0/0"]), (2, &[range])], prefix);
        assert_eq!(beside("10.9.0.0/24", "10.0.0.0/8"), Some(WireguardObstacle::OtherPeer));
        assert_eq!(beside("192.168.0.0/16", "192.168.7.0/24"), Some(WireguardObstacle::OtherPeer));
        assert_eq!([beside("172.31.0.3/32", "10.0.0.0/8"), beside("172.31.0.3/32", "0.0.0.0/0")], [None; 2]);
        assert_eq!(obstacle(&[(1, &["10.0.0.0/8"]), (2, &["0.0.0.0/0"])], "10.0.0.0/8"), None);
    }
}
