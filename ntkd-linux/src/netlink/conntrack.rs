//! Lists and deletes the entries of netfilter's connection tracking.

use std::{fmt, fs, io, net::IpAddr};

use super::{
    headers::NetfilterHeader,
    message::{Attributes, IpFamily, NetlinkMessage, NetlinkRequest},
    socket::{NetlinkChange, NetlinkSocket},
};

/// `IPCTNL_MSG_CT_*` of the subsystem `NFNL_SUBSYS_CTNETLINK`.
const GET: u16 = 0x101;
const DELETE: u16 = 0x102;
const CTA_TUPLE_ORIG: u16 = 1;
const CTA_TUPLE_REPLY: u16 = 2;
const CTA_MARK: u16 = 8;
const CTA_ID: u16 = 12;
const CTA_ZONE: u16 = 18;
const CTA_TUPLE_IP: u16 = 1;

/// The addresses of a tracked connection, as its first packet had them and as its replies have them.
#[derive(Clone, Copy)]
pub struct Flow {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub reply_source: IpAddr,
    pub reply_destination: IpAddr,
}

struct Deletion {
    family: IpFamily,
    tuple: Vec<u8>,
    id: Option<u32>,
    zone: Option<[u8; 2]>,
}

impl NetlinkChange for Deletion {
    fn request(&self, _: u8) -> NetlinkRequest {
        let mut request = NetlinkRequest::new(DELETE, 0, &header(self.family));
        request = request.bytes(CTA_TUPLE_ORIG | libc::NLA_F_NESTED as u16, &self.tuple);
        // The id spares an entry that has been made anew since the listing.
        if let Some(id) = self.id {
            request = request.number(CTA_ID, id);
        }
        if let Some(zone) = self.zone {
            request = request.bytes(CTA_ZONE, &zone);
        }
        request
    }

    fn is_removal(&self) -> bool {
        true
    }
}

impl fmt::Display for Deletion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("delete a tracked connection")
    }
}

fn header(family: IpFamily) -> NetfilterHeader {
    NetfilterHeader { family: family as u8, ..NetfilterHeader::default() }
}

/// Asking by netlink would make a kernel load connection tracking where nobody uses it.
pub fn has_entries() -> bool {
    fs::read_to_string("/proc/sys/net/netfilter/nf_conntrack_count").is_ok_and(|count| count.trim() != "0")
}

/// Entries that have been listed, and the socket to delete them by.
pub struct Selection(NetlinkSocket, Vec<Deletion>);

impl Selection {
    pub fn count(&self) -> usize {
        self.1.len()
    }

    pub fn delete(self) -> io::Result<()> {
        let Self(mut socket, deletions) = self;
        socket.commit(&deletions);
        if socket.take_failure() { Err(io::Error::other(socket.last_failure)) } else { Ok(()) }
    }
}

/// `is_picked` gets each entry with its mark. It takes milliseconds even with few entries, since the kernel walks all its buckets.
pub fn select(family: IpFamily, is_picked: &dyn Fn(Flow, u32) -> bool) -> io::Result<Selection> {
    let (source, destination) = if family == IpFamily::V4 { (1, 2) } else { (3, 4) };
    let ends = |tuple: Attributes| {
        let addresses = tuple.nested(CTA_TUPLE_IP)?;
        addresses.ip(source).zip(addresses.ip(destination))
    };
    let pick = |message: NetlinkMessage| {
        let (_, attributes) = message.split::<NetfilterHeader>()?;
        let tuple = attributes.nested(CTA_TUPLE_ORIG)?;
        let (source, destination) = ends(tuple)?;
        let (reply_source, reply_destination) = ends(attributes.nested(CTA_TUPLE_REPLY)?)?;
        let mark = attributes.number(CTA_MARK).map_or(0, u32::from_be);
        is_picked(Flow { source, destination, reply_source, reply_destination }, mark).then(|| Deletion {
            family,
            tuple: tuple.0.to_vec(),
            id: attributes.number(CTA_ID),
            zone: attributes.get(CTA_ZONE).and_then(|zone| zone.try_into().ok()),
        })
    };
    let mut socket = NetlinkSocket::open_netfilter()?;
    let deletions = socket.dump(GET, &header(family), pick)?;
    Ok(Selection(socket, deletions))
}
