//! What a prefix is by its bits alone.

use std::net::IpAddr;

use qspn_hier::Prefix;
use qspn_prefix::{covers, modes::Family};

use crate::netlink::message::IpFamily;

pub const LOCAL_TABLE: u32 = libc::RT_TABLE_LOCAL as u32;

/// A route this short is a way to the Internet: a VPN overrides the default route with its two halves.
pub const UPLINK_LENGTH: u8 = 1;

/// No router forwards to these: loopback, link-local, multicast and reserved addresses.
pub const UNROUTABLE: [&str; 6] = ["127.0.0.0/8", "169.254.0.0/16", "224.0.0.0/3", "::/127", "fe80::/10", "ff00::/8"];

pub fn is_routable(prefix: Prefix) -> bool {
    match prefix.start() {
        IpAddr::V4(ip) => !(ip.is_loopback() || ip.is_link_local() || ip.octets()[0] >= 224),
        IpAddr::V6(ip) => !(ip.is_loopback() || ip.is_unicast_link_local() || ip.is_multicast()),
    }
}

/// Whether it lies in RFC 1918, 100.64.0.0/10 or fc00::/7, so that it is no part of the Internet.
pub fn is_private(prefix: Prefix) -> bool {
    match prefix.start() {
        IpAddr::V4(ip) => match ip.octets() {
            [10, ..] => prefix.length() >= 8,
            [100, 64..128, ..] => prefix.length() >= 10,
            [172, 16..32, ..] => prefix.length() >= 12,
            [192, 168, ..] => prefix.length() >= 16,
            _ => false,
        },
        IpAddr::V6(ip) => ip.is_unique_local() && prefix.length() >= 7,
    }
}

pub fn family_of(prefix: Prefix) -> IpFamily {
    IpFamily::of(prefix.start())
}

pub fn overlap(one: Prefix, other: Prefix) -> bool {
    covers(one, other) || covers(other, one)
}

/// The prefix itself, and then each wider one that covers it.
pub fn supernets(prefix: Prefix) -> impl Iterator<Item = Prefix> {
    (0..=prefix.length()).rev().filter_map(move |length| Prefix::around(prefix.start(), length))
}

pub fn default_route(family: IpFamily) -> Prefix {
    Family::from(family).default_route()
}

pub fn host_prefix(ip: IpAddr) -> Prefix {
    Prefix::new(ip, IpFamily::of(ip).width()).expect("it has no bits beyond its length")
}

/// Sorted, and without those that lie in another.
pub fn outermost(mut prefixes: Vec<Prefix>) -> Vec<Prefix> {
    tiny_sort::unstable::sort(&mut prefixes);
    prefixes.dedup_by(|later, earlier| covers(*earlier, *later));
    prefixes
}
