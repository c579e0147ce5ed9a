//! Route netlink messages as bytes.
//!
//! Attributes are read in place and only when asked for. A typed model of all of rtnetlink would outweigh the daemon.

use std::net::IpAddr;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE, NLM_F_REQUEST, NetlinkBuffer, NlasIterator};
use qspn_prefix::modes::Family;

use super::headers::FixedHeader;

/// The size of `struct nlmsghdr`.
const NLMSG_HDRLEN: usize = 16;

/// Adds an object or overwrites it in place.
pub const UPSERT: u16 = NLM_F_CREATE | NLM_F_REPLACE;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum IpFamily {
    V4 = libc::AF_INET as isize,
    V6 = libc::AF_INET6 as isize,
}

impl From<IpFamily> for Family {
    fn from(family: IpFamily) -> Self {
        if family == IpFamily::V4 { Self::V4 } else { Self::V6 }
    }
}

impl IpFamily {
    /// Its place in [`Family::ALL`].
    pub fn index(self) -> usize {
        Family::from(self) as usize
    }

    pub fn of(ip: IpAddr) -> Self {
        if ip.is_ipv4() { Self::V4 } else { Self::V6 }
    }

    pub fn from_byte(byte: u8) -> Option<Self> {
        [Self::V4, Self::V6].into_iter().find(|&family| family as u8 == byte)
    }

    pub fn unspecified(self) -> IpAddr {
        if self == Self::V4 { [0u8; 4].into() } else { [0u8; 16].into() }
    }

    /// The length of a host's prefix.
    pub fn width(self) -> u8 {
        if self == Self::V4 { 32 } else { 128 }
    }

    /// As /proc/sys/net and our settings spell it.
    pub fn name(self) -> &'static str {
        if self == Self::V4 { "ipv4" } else { "ipv6" }
    }
}

/// A message for the kernel, built attribute by attribute.
pub struct NetlinkRequest(Vec<u8>);

impl NetlinkRequest {
    pub fn new(kind: u16, flags: u16, header: &impl FixedHeader) -> Self {
        let mut bytes = Vec::with_capacity(128);
        // The `nlmsghdr`. Its length and sequence number are filled in by `append_to`, and its sender stays zero.
        bytes.extend([0; 4]);
        bytes.extend([kind, flags | NLM_F_REQUEST].map(u16::to_ne_bytes).as_flattened());
        bytes.extend([0; 8]);
        header.write(&mut bytes);
        Self(bytes)
    }

    pub fn raw(mut self, bytes: &[u8]) -> Self {
        self.0.extend(bytes);
        self
    }

    /// Appends a 16-bit length, `kind`, and whatever `fill` appends. Attributes and next hops both have this layout.
    pub fn nest(self, kind: u16, fill: impl FnOnce(Self) -> Self) -> Self {
        let start = self.0.len();
        let Self(mut bytes) = fill(self.raw(&[0; 2]).raw(&kind.to_ne_bytes()));
        let length = (bytes.len() - start) as u16;
        bytes[start..start + 2].copy_from_slice(&length.to_ne_bytes());
        bytes.resize(bytes.len().next_multiple_of(4), 0);
        Self(bytes)
    }

    pub fn bytes(self, kind: u16, value: &[u8]) -> Self {
        self.nest(kind, |request| request.raw(value))
    }

    pub fn number(self, kind: u16, value: u32) -> Self {
        self.bytes(kind, &value.to_ne_bytes())
    }

    pub fn text(self, kind: u16, value: &str) -> Self {
        self.nest(kind, |request| request.raw(value.as_bytes()).raw(&[0]))
    }

    pub fn ip(self, kind: u16, ip: IpAddr) -> Self {
        self.bytes(kind, &octets(ip))
    }

    /// Appends the finished message to a datagram.
    pub fn append_to(&self, datagram: &mut Vec<u8>, sequence: u32) {
        datagram.extend((self.0.len() as u32).to_ne_bytes());
        datagram.extend(&self.0[4..8]);
        datagram.extend(sequence.to_ne_bytes());
        datagram.extend(&self.0[12..]);
    }
}

/// A message from the kernel: an answer or a notification.
#[derive(Clone, Copy)]
pub struct NetlinkMessage<'a> {
    pub kind: u16,
    pub flags: u16,
    pub sequence: u32,
    pub payload: &'a [u8],
}

impl<'a> NetlinkMessage<'a> {
    pub fn all_in(mut datagram: &'a [u8]) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let header = NetlinkBuffer::new(datagram).ok()?;
            let length = header.length() as usize;
            let payload = datagram.get(NLMSG_HDRLEN..length)?;
            datagram = datagram.get(length.next_multiple_of(4)..).unwrap_or_default();
            Some(Self {
                kind: header.message_type(),
                flags: header.flags(),
                sequence: header.sequence_number(),
                payload,
            })
        })
    }

    /// The fixed header, and the attributes that follow it.
    pub fn split<H: FixedHeader>(self) -> Option<(H, Attributes<'a>)> {
        H::read(self.payload).map(|(header, rest)| (header, Attributes(rest)))
    }
}

#[derive(Clone, Copy)]
pub struct Attributes<'a>(pub &'a [u8]);

impl<'a> Attributes<'a> {
    pub fn get(self, kind: u16) -> Option<&'a [u8]> {
        NlasIterator::new(self.0).ok()?.find(|found| found.kind_bare() == kind).map(|found| found.value())
    }

    pub fn kinds(self) -> impl Iterator<Item = u16> {
        NlasIterator::new(self.0).into_iter().flatten().map(|found| found.kind_bare())
    }

    /// The entries of a list, whose kinds mean nothing.
    pub fn items(self) -> impl Iterator<Item = Self> {
        NlasIterator::new(self.0).into_iter().flatten().map(|found| Self(found.value()))
    }

    pub fn nested(self, kind: u16) -> Option<Self> {
        self.get(kind).map(Self)
    }

    pub fn byte(self, kind: u16) -> Option<u8> {
        self.get(kind)?.first().copied()
    }

    pub fn number(self, kind: u16) -> Option<u32> {
        word(self.get(kind)?, 0)
    }

    pub fn text(self, kind: u16) -> Option<std::borrow::Cow<'a, str>> {
        self.get(kind)?.split(|&byte| byte == 0).next().map(String::from_utf8_lossy)
    }

    pub fn ip(self, kind: u16) -> Option<IpAddr> {
        ip(self.get(kind)?)
    }
}

/// The 32-bit number at an offset.
pub fn word(bytes: &[u8], at: usize) -> Option<u32> {
    bytes.get(at..)?.first_chunk().copied().map(u32::from_ne_bytes)
}

pub fn ip(bytes: &[u8]) -> Option<IpAddr> {
    <[u8; 4]>::try_from(bytes).map(IpAddr::from).or(<[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

pub fn octets(ip: IpAddr) -> Vec<u8> {
    match ip {
        IpAddr::V4(ip) => ip.octets().into(),
        IpAddr::V6(ip) => ip.octets().into(),
    }
}
