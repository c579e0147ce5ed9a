//! How a node's own prefixes are divided among its LANs.
//!
//! Each LAN has a number, from 0. Its networks follow from that number and the node's address.

use std::net::IpAddr;

use qspn_hier::Prefix;

/// Clients choose their own addresses only in a network of this length.
pub const IPV6_LENGTH: u8 = 64;
/// A wider IPv4 block is not given out whole, so that a LAN need not shrink when another is added.
const IPV4_SHORTEST: u8 = 24;
/// It has an address for the router and one for a client.
pub const IPV4_LONGEST: u8 = 30;

/// How many LANs fit a node's own prefix of this length.
pub fn capacity(is_ipv4: bool, own_length: u8) -> usize {
    let longest = if is_ipv4 { IPV4_LONGEST } else { IPV6_LENGTH };
    // A number is one byte.
    longest.checked_sub(own_length).map_or(0, |bits| 1 << bits.min(u8::BITS as u8))
}

/// The prefix of `length` that `ip` is in.
pub fn network_of(ip: IpAddr, length: u8) -> Option<Prefix> {
    let start = match ip {
        IpAddr::V4(ip) => IpAddr::V4((ip.to_bits() & !u32::MAX.unbounded_shr(length.into())).into()),
        IpAddr::V6(ip) => IpAddr::V6((ip.to_bits() & !u128::MAX.unbounded_shr(length.into())).into()),
    };
    Prefix::new(start, length)
}

/// The part of the node's `own` prefix for the LAN `number`, if there is room. `numbers` are those of all LANs.
pub fn subnet(own: Prefix, number: u8, numbers: &[u8]) -> Option<Prefix> {
    let capacity = capacity(own.start().is_ipv4(), own.length());
    let fits = |number: u8| usize::from(number) < capacity;
    if !fits(number) {
        return None;
    }
    match own.start() {
        IpAddr::V6(start) => {
            // The first /64 has the node's mesh address, and is given out last.
            let index = (u128::from(number) + 1) % capacity as u128;
            Prefix::new(IpAddr::V6((start.to_bits() | index << 64).into()), IPV6_LENGTH)
        }
        IpAddr::V4(start) => {
            // The number's bits, lowest first, choose halves of the block until no other LAN is in the same half. So a
            // new LAN splits one other's network at most, and no network ever starts at another address.
            let mut halvings = u8::BITS - number.leading_zeros();
            for &other in numbers.iter().filter(|&&other| other != number && fits(other)) {
                halvings = halvings.max((other ^ number).trailing_zeros() + 1);
            }
            let start = start.to_bits() | u32::from(number).reverse_bits() >> own.length();
            Prefix::new(IpAddr::V4(start.into()), (own.length() + halvings as u8).max(IPV4_SHORTEST))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn subnets(own: &str, numbers: &[u8]) -> String {
        let text = |&number| subnet(own.parse().unwrap(), number, numbers).map_or("-".into(), |it| it.to_string());
        Vec::from_iter(numbers.iter().map(text)).join(" ")
    }

    #[test]
    fn the_64_with_the_mesh_address_is_given_out_last() {
        assert_eq!(subnets("fd00:0:0:ff00::/56", &[0, 5]), "fd00:0:0:ff01::/64 fd00:0:0:ff06::/64");
        assert_eq!(subnets("fd00:0:0:2::/63", &[0, 1, 2]), "fd00:0:0:3::/64 fd00:0:0:2::/64 -");
        assert_eq!(subnets("fd00:0:0:2::/64", &[0, 1]), "fd00:0:0:2::/64 -");
        assert_eq!(subnets("fd00::/65", &[0]), "-");
    }

    #[test]
    fn a_new_lan_halves_one_other_at_most() {
        assert_eq!(subnets("10.1.64.0/18", &[0, 1, 2]), "10.1.64.0/24 10.1.96.0/24 10.1.80.0/24");
        assert_eq!(subnets("10.1.2.0/24", &[0]), "10.1.2.0/24");
        assert_eq!(subnets("10.1.2.0/24", &[0, 1]), "10.1.2.0/25 10.1.2.128/25");
        assert_eq!(subnets("10.1.2.0/24", &[0, 1, 2]), "10.1.2.0/26 10.1.2.128/25 10.1.2.64/26");
        assert_eq!(subnets("10.1.2.0/24", &[1]), "10.1.2.128/25");
        assert_eq!(subnets("10.1.2.4/30", &[0, 1]), "10.1.2.4/30 -");
        assert_eq!(subnets("10.1.2.3/32", &[0]), "-");
    }

    #[test]
    fn no_two_lans_overlap_and_none_leaves_the_block() {
        for length in 8..=32 {
            let own = network_of([10, 0, 0, 0].into(), length).unwrap();
            for chosen in 0..=u8::MAX {
                let numbers = [0, 1, 2, 3, 4, 7, 64, 255].into_iter().enumerate();
                let numbers = Vec::from_iter(numbers.filter(|(bit, _)| chosen >> bit & 1 == 1).map(|(_, it)| it));
                let subnets = Vec::from_iter(numbers.iter().filter_map(|&number| subnet(own, number, &numbers)));
                let fitting = numbers.iter().filter(|&&number| usize::from(number) < capacity(true, length));
                assert_eq!(subnets.len(), fitting.count());
                for subnet in &subnets {
                    assert!(own.contains(subnet.start()) && (length..=IPV4_LONGEST).contains(&subnet.length()));
                    assert_eq!(subnets.iter().filter(|other| other.contains(subnet.start())).count(), 1);
                }
            }
        }
    }
}
