//! Which domain names the responder answers for, and what each stands for.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use qspn_hier::Prefix;
use qspn_names::Query;

/// The domain, and the reverse zones of the mesh's networks.
pub struct Zones {
    pub domain: String,
    pub networks: Vec<Prefix>,
}

/// Where a domain name lies.
#[derive(Clone, Copy)]
pub(super) struct ZonePlace {
    /// How many of its labels come before its zone's apex.
    pub depth: usize,
    pub node: ZoneNode,
}

#[derive(Clone, Copy)]
pub(super) enum ZoneNode {
    Apex,
    /// It has no records, but names below it may. NXDOMAIN would deny those too (RFC 8020).
    Inner,
    /// Nobody can claim it.
    Impossible,
    Lookup(Query),
}

impl Zones {
    /// `labels` are in lower case, without the root's. `None` if the name is in no zone of ours.
    pub(super) fn locate(&self, labels: &[&str]) -> Option<ZonePlace> {
        if let Some(below) = labels.strip_suffix(&Vec::from_iter(self.domain.split('.'))[..]) {
            let node = match below {
                [] => ZoneNode::Apex,
                [label] => label.parse().map_or(ZoneNode::Impossible, |name| ZoneNode::Lookup(Query::Name(name))),
                [client, router] => match (client.parse(), router.parse()) {
                    (Ok(client), Ok(router)) => ZoneNode::Lookup(Query::Client(client, router)),
                    _ => ZoneNode::Impossible,
                },
                _ => ZoneNode::Impossible,
            };
            return Some(ZonePlace { depth: below.len(), node });
        }
        match labels {
            [digits @ .., "in-addr", "arpa"] => self.locate_reverse(digits, true),
            [digits @ .., "ip6", "arpa"] => self.locate_reverse(digits, false),
            _ => None,
        }
    }

    /// Zones part only between labels, so a network such as a /12 is sixteen zones of /16.
    fn locate_reverse(&self, labels: &[&str], is_ipv4: bool) -> Option<ZonePlace> {
        let (bits, whole) = if is_ipv4 { (8, 4) } else { (4, 32) };
        let digits = Vec::from_iter(labels.iter().rev().take(whole).map_while(|label| digit(label, is_ipv4)));
        let number = (0..whole).fold(0, |number, at| number << bits | u128::from(*digits.get(at).unwrap_or(&0)));
        let ip = if is_ipv4 { IpAddr::V4(Ipv4Addr::from(number as u32)) } else { Ipv6Addr::from(number).into() };
        let network = self.networks.iter().find(|network| network.contains(ip));
        let apex = network.map(|network| usize::from(network.length()).div_ceil(bits)).filter(|&apex| apex < whole);
        let is_address = digits.len() == whole && labels.len() == whole;
        let node = match apex {
            // Only a lookup can tell whether an address is in an announced prefix. Its parent stands in for a zone.
            None => return is_address.then_some(ZonePlace { depth: 1, node: ZoneNode::Lookup(Query::Address(ip)) }),
            Some(apex) if digits.len() < apex => return None,
            Some(_) if digits.len() < labels.len() => ZoneNode::Impossible,
            Some(_) if is_address => ZoneNode::Lookup(Query::Address(ip)),
            Some(apex) if digits.len() == apex => ZoneNode::Apex,
            Some(_) => ZoneNode::Inner,
        };
        Some(ZonePlace { depth: labels.len() - apex?, node })
    }
}

/// Each has one spelling, so `01` and `+1` are none.
fn digit(label: &str, is_ipv4: bool) -> Option<u8> {
    if is_ipv4 {
        label.parse().ok().filter(|octet: &u8| octet.to_string() == label)
    } else {
        if label.len() == 1 { u8::from_str_radix(label, 16).ok() } else { None }
    }
}
