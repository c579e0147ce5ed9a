//! The AllowedIPs of a WireGuard interface. WireGuard picks a peer by them and ignores a route's next hop, and it drops
//! a packet from a peer that is not allowed its source.

use std::io;

use netlink_packet_core::NLM_F_DUMP;
use qspn_hier::Prefix;

use super::{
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

    /// Whether one peer has all of `prefix`, in one range or in several.
    pub fn covers(&self, prefix: Prefix) -> bool {
        self.0.iter().any(|(_, ranges)| covers(ranges, prefix))
    }
}

fn range(attributes: Attributes) -> Option<Prefix> {
    Prefix::around(attributes.ip(WGALLOWEDIP_A_IPADDR)?, attributes.byte(WGALLOWEDIP_A_CIDR_MASK)?)
}

fn covers(ranges: &[Prefix], prefix: Prefix) -> bool {
    const WHOLE: u128 = 1 << 127;
    let holds = |outer: &Prefix, inner: &Prefix| outer.length() <= inner.length() && outer.contains(inner.start());
    let is_outermost = |range: &&Prefix| !ranges.iter().any(|other| other != *range && holds(other, range));
    let parts = ranges.iter().filter(|range| holds(&prefix, range)).filter(is_outermost);
    let shares = parts.map(|part| WHOLE.unbounded_shr((part.length() - prefix.length()).into()));
    ranges.iter().any(|range| holds(range, &prefix)) || shares.fold(0, u128::saturating_add) >= WHOLE
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::kernel::message::NetlinkRequest;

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

    #[test]
    fn one_peer_has_to_have_the_whole_prefix() {
        let covers = |messages: &[(u8, &[&str])], prefix: &str| allowed(messages).covers(prefix.parse().unwrap());
        assert!(covers(&[(1, &["0.0.0.0/0"])], "10.0.0.0/8"));
        assert!(!covers(&[(1, &["0.0.0.0/0", "::1/128"])], "::/0"));
        assert!(covers(&[(1, &["0.0.0.0/1"]), (1, &["128.0.0.0/2", "192.0.0.0/2"])], "0.0.0.0/0"));
        assert!(!covers(&[(1, &["0.0.0.0/1"]), (2, &["128.0.0.0/1"])], "0.0.0.0/0"));
        assert!(!covers(&[(1, &["10.0.0.0/9", "10.0.0.0/10", "10.64.0.0/10"])], "10.0.0.0/8"));
        assert!(!covers(&[], "10.0.0.0/8"));
    }
}
