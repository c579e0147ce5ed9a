//! The kernel's nexthop objects, which FRR and systemd-networkd use. With `nexthop_compat_mode` off, a route that has one
//! is listed with the object's number and no next hops.

use litemap::LiteMap;

use super::{
    headers::NextHopObjectHeader,
    message::{NetlinkMessage, word},
    socket::NetlinkSocket,
};

pub const RTM_NEWNEXTHOP: u16 = 104;
pub const RTM_DELNEXTHOP: u16 = 105;
const RTM_GETNEXTHOP: u16 = 106;
const NHA_ID: u16 = 1;
const NHA_GROUP: u16 = 2;
const NHA_OIF: u16 = 5;
const NHA_GATEWAY: u16 = 6;

/// A next hop as the kernel has it: an interface index, and a gateway unless the interface is point-to-point.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct KernelHop {
    pub index: u32,
    pub gateway: Option<std::net::IpAddr>,
}

enum NextHopObject {
    Single(KernelHop),
    /// Other objects' numbers, with their weights. Groups do not nest.
    Group(Vec<(u32, u16)>),
}

#[derive(Default)]
pub struct NextHopObjects(LiteMap<u32, NextHopObject>);

impl NextHopObjects {
    /// Empty before Linux 5.3, which has none.
    pub fn read(netlink: &mut NetlinkSocket) -> Self {
        let mut objects = LiteMap::new();
        for (id, object) in netlink.dump(RTM_GETNEXTHOP, &NextHopObjectHeader::default(), parse).unwrap_or_default() {
            objects.insert(id, object);
        }
        Self(objects)
    }

    /// With their weights.
    pub fn hops(&self, id: u32) -> Vec<(KernelHop, u16)> {
        let single = |&(id, weight): &(u32, u16)| match self.0.get(&id)? {
            NextHopObject::Single(hop) => Some((*hop, weight)),
            NextHopObject::Group(_) => None,
        };
        match self.0.get(&id) {
            Some(NextHopObject::Group(members)) => members.iter().filter_map(single).collect(),
            _ => Vec::from_iter(single(&(id, 1))),
        }
    }
}

fn parse(message: NetlinkMessage) -> Option<(u32, NextHopObject)> {
    let (_, attributes) = message.split::<NextHopObjectHeader>()?;
    // A `struct nexthop_grp`: the number, and the low and the high byte of the weight less one. A route's hops cannot
    // weigh more than 256.
    let member = |bytes: &[u8]| Some((word(bytes, 0)?, if bytes[5] == 0 { u16::from(bytes[4]) + 1 } else { 256 }));
    let object = match attributes.get(NHA_GROUP) {
        Some(members) => NextHopObject::Group(members.chunks_exact(8).filter_map(member).collect()),
        None => {
            NextHopObject::Single(KernelHop { index: attributes.number(NHA_OIF)?, gateway: attributes.ip(NHA_GATEWAY) })
        }
    };
    Some((attributes.number(NHA_ID)?, object))
}
