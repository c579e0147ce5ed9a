//! Made-up gateways for neighbours known only by hardware address.
//!
//! A route cannot name a hardware address. It names an IP address that no host has, and a permanent neighbour entry
//! maps that to the hardware address, so that neither ARP nor neighbour discovery is needed.

use std::{
    fmt, io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

use litemap::LiteMap;

use crate::netlink::{
    headers::NeighbourHeader,
    message::{IpFamily, NetlinkMessage, NetlinkRequest, UPSERT},
    socket::{NetlinkChange, NetlinkSocket},
};

/// The first byte of an IPv4 gateway. The range is reserved, so no real neighbour is in it.
pub const IPV4_PREFIX: u8 = 240;

/// In an IPv6 gateway, the four bytes before the hardware address. They put it outside fe80::/64, where real ones are.
pub const IPV6_MARK: u32 = 0x6e74_6b64;

const NDA_PROTOCOL: u16 = 12;

/// A neighbour that needs a gateway in one family.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct MacNeighbour {
    pub index: u32,
    pub mac: [u8; 6],
    pub family: IpFamily,
}

/// What identifies an entry in the kernel's neighbour table.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct NeighbourKey {
    index: u32,
    ip: IpAddr,
}

/// A neighbour entry with our mark.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NeighbourEntry {
    Permanent([u8; 6]),
    /// Someone has changed it, so that it can expire or has no hardware address.
    Altered,
}

/// A neighbour message from the kernel.
pub struct NeighbourMessage {
    pub key: NeighbourKey,
    /// `None` if the entry was removed, or is not ours.
    pub entry: Option<NeighbourEntry>,
}

/// The gateways that routes need, and the neighbour entries that the kernel has for them.
#[derive(Default)]
pub struct MacGateways {
    wanted: LiteMap<MacNeighbour, IpAddr>,
    installed: LiteMap<NeighbourKey, NeighbourEntry>,
}

/// Sets an entry, or removes it if `mac` is `None`.
struct NeighbourChange {
    key: NeighbourKey,
    mac: Option<[u8; 6]>,
}

impl NetlinkChange for NeighbourChange {
    fn request(&self, protocol: u8) -> NetlinkRequest {
        let NeighbourKey { index, ip } = self.key;
        let family = IpFamily::of(ip) as u8;
        let header = NeighbourHeader { family, index, state: libc::NUD_PERMANENT, ..NeighbourHeader::default() };
        match self.mac {
            None => NetlinkRequest::new(libc::RTM_DELNEIGH, 0, &header).ip(libc::NDA_DST, ip),
            Some(mac) => NetlinkRequest::new(libc::RTM_NEWNEIGH, UPSERT, &header)
                .ip(libc::NDA_DST, ip)
                .bytes(libc::NDA_LLADDR, &mac)
                .bytes(NDA_PROTOCOL, &[protocol]),
        }
    }

    fn is_removal(&self) -> bool {
        self.mac.is_none()
    }
}

impl fmt::Display for NeighbourChange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} the neighbour entry {}", if self.is_removal() { "remove" } else { "set" }, self.key.ip)
    }
}

impl NeighbourMessage {
    pub fn parse(message: NetlinkMessage, protocol: u8) -> Option<Self> {
        let (header, attributes) = message.split::<NeighbourHeader>()?;
        // Bridges and VXLANs report their forwarding entries in these messages too. A proxy entry is another object
        // than the neighbour with its address.
        if IpFamily::from_byte(header.family).is_none() || header.flags & libc::NTF_PROXY != 0 {
            return None;
        }
        let key = NeighbourKey { index: header.index, ip: attributes.ip(libc::NDA_DST)? };
        let entry = match attributes.get(libc::NDA_LLADDR).and_then(|mac| mac.try_into().ok()) {
            Some(mac) if header.state == libc::NUD_PERMANENT => NeighbourEntry::Permanent(mac),
            _ => NeighbourEntry::Altered,
        };
        let is_ours = attributes.byte(NDA_PROTOCOL) == Some(protocol) && message.kind == libc::RTM_NEWNEIGH;
        Some(Self { key, entry: is_ours.then_some(entry) })
    }
}

impl MacNeighbour {
    /// The gateway is derived from the hardware address, so that a restarted daemon finds its entries again. IPv4 has
    /// too few bits for the whole address, so when two collide the next `attempt` is used.
    fn gateway(self, attempt: u32) -> IpAddr {
        let mac = self.mac.into_iter().fold(0, |all, byte| all << 8 | u64::from(byte));
        match self.family {
            IpFamily::V6 => Ipv6Addr::from_bits(0xfe80 << 112 | u128::from(IPV6_MARK) << 48 | u128::from(mac)).into(),
            IpFamily::V4 => {
                let low = ((mac ^ mac >> 24) as u32).wrapping_add(attempt) & 0xff_ffff;
                Ipv4Addr::from_bits(u32::from(IPV4_PREFIX) << 24 | low).into()
            }
        }
    }
}

impl MacGateways {
    pub fn get(&self, neighbour: MacNeighbour) -> Option<IpAddr> {
        self.wanted.get(&neighbour).copied()
    }

    /// Gives each of `neighbours`, which are sorted, a gateway, and forgets all others.
    pub fn want(&mut self, neighbours: Vec<MacNeighbour>) {
        self.wanted.retain(|neighbour, _| neighbours.binary_search(neighbour).is_ok());
        let mut taken = self.wanted_keys();
        for neighbour in neighbours {
            self.wanted.entry(neighbour).or_insert_with(|| {
                let mut claim = |ip| {
                    let key = NeighbourKey { index: neighbour.index, ip };
                    match self.installed.get(&key) {
                        Some(&NeighbourEntry::Permanent(mac)) if mac != neighbour.mac => false,
                        _ => taken.insert(key, ()).is_none(),
                    }
                };
                let attempts = if neighbour.family == IpFamily::V4 { 0..1 << 24 } else { 0..0 };
                attempts.map(|attempt| neighbour.gateway(attempt)).find(|&ip| claim(ip)).unwrap_or(neighbour.gateway(0))
            });
        }
    }

    fn wanted_keys(&self) -> LiteMap<NeighbourKey, ()> {
        let mut keys = LiteMap::new();
        for (neighbour, &ip) in &self.wanted {
            keys.insert(NeighbourKey { index: neighbour.index, ip }, ());
        }
        keys
    }

    pub fn refresh(&mut self, netlink: &mut NetlinkSocket) -> io::Result<()> {
        let protocol = netlink.protocol;
        let ours = |message: NetlinkMessage| {
            let NeighbourMessage { key, entry } = NeighbourMessage::parse(message, protocol)?;
            Some((key, entry?))
        };
        let entries = netlink.dump(libc::RTM_GETNEIGH, &NeighbourHeader::default(), ours)?;
        self.installed.clear();
        for (key, entry) in entries {
            self.installed.insert(key, entry);
        }
        Ok(())
    }

    /// Whether a notified entry differs from the one on record.
    pub fn differs(&self, key: NeighbourKey, notified: Option<NeighbourEntry>) -> bool {
        self.installed.get(&key).copied() != notified
    }

    fn missing(&self) -> impl Iterator<Item = NeighbourChange> {
        self.wanted.iter().filter_map(|(neighbour, &ip)| {
            let key = NeighbourKey { index: neighbour.index, ip };
            let is_installed = self.installed.get(&key) == Some(&NeighbourEntry::Permanent(neighbour.mac));
            (!is_installed).then_some(NeighbourChange { key, mac: Some(neighbour.mac) })
        })
    }

    /// Adds the missing entries. This comes before the routes that use them.
    pub fn add(&mut self, netlink: &mut NetlinkSocket) {
        self.commit(netlink, self.missing().collect());
    }

    /// Removes the entries that are no longer wanted. This comes after routes have stopped using them.
    pub fn prune(&mut self, netlink: &mut NetlinkSocket) {
        let wanted = self.wanted_keys();
        let surplus = self.installed.keys().filter(|key| !wanted.contains_key(*key));
        self.commit(netlink, surplus.map(|&key| NeighbourChange { key, mac: None }).collect());
    }

    pub fn refused(&self) -> usize {
        self.missing().count()
    }

    fn commit(&mut self, netlink: &mut NetlinkSocket, changes: Vec<NeighbourChange>) {
        for (change, _) in changes.iter().zip(netlink.commit(&changes)).filter(|&(_, done)| done) {
            match change.mac {
                Some(mac) => self.installed.insert(change.key, NeighbourEntry::Permanent(mac)),
                None => self.installed.remove(&change.key),
            };
        }
    }
}
