//! What routers say to each other for the overlay, which carries services' requests across the mesh. All of it is
//! wiring between our own crates, and no promise.

use std::net::IpAddr;

use qspn_hier::{Address, IdentityId, Level, Plan};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};

use super::{Sender, reader::Reader, writer::write};

/// The most links that a request crosses.
pub const MAX_TRAIL: usize = 255;
/// The most bytes in a payload, with a service's number.
const MAX_PAYLOAD: usize = 2048;
/// Goes before a service's number. No MessagePack value starts with it, so nobody can take what follows for a question
/// about names.
const SERVICE_MARK: u8 = 0xc1;

/// Says which service a request is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ServiceNumber(pub u16);

impl ServiceNumber {
    pub const NAMES: Self = Self(0);
    pub const PREFIXES: Self = Self(1);
    pub const LANES: Self = Self(2);
    pub const REPORTS: Self = Self(3);
    pub const FORWARDING: Self = Self(4);
    pub const GATEWAYS: Self = Self(5);
}

/// What a request and its response have in common.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Envelope {
    /// The interface that is to take it. The others that hear it drop it.
    pub to: Sender,
    /// The asker's name for the exchange.
    pub token: u64,
    /// Lookups have limits of their own, so that they cannot starve a service's upkeep.
    pub is_lookup: bool,
    /// Each relay's own number for the link that the request came over. The response takes them off again.
    pub trail: Vec<u16>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Request {
    pub envelope: Envelope,
    pub target: Target,
    pub payload: Payload,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Response {
    pub envelope: Envelope,
    /// `None` if the request could not be delivered, or was not understood.
    pub payload: Option<Payload>,
}

tagged! {
    /// Where a request goes.
    pub enum Target {
        1 => Node(NodeTarget),
        2 => Key(KeyTarget),
        3 => Announcer(AnnouncerTarget),
        4 => Neighbour(NeighbourTarget),
    }
}

/// The router that takes the envelope.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NeighbourTarget {}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeTarget {
    pub address: Address,
}

/// The holder of one replica of a key, as far as it has been chosen.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyTarget {
    pub key: u64,
    pub replica: u8,
    /// The g-node that the holder is in, and its level.
    pub gnode: Address,
    pub level: Level,
    /// A bit for each replica whose holder is in that g-node.
    pub together: u8,
    /// A router that does not take part was in the way, so another g-node was chosen.
    pub is_diverted: bool,
}

/// The router that announces the longest prefix around this address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AnnouncerTarget {
    pub ip: Ip,
}

/// For all neighbours on an interface. Any bulletin also says that the overlay is in use.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bulletin {
    pub departures: Vec<Departure>,
    /// What the sender's service tells its neighbours, in place of the last.
    pub greeting: Option<Payload>,
}

/// A g-node has gone or has lost its eldest, so what its members held may be lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Departure {
    pub gnode: Address,
    pub level: Level,
    /// The id in the fingerprint that it had.
    pub id: IdentityId,
    /// How long ago that was seen.
    pub millis: u32,
}

/// A service's own value, which relays do not read.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Payload(pub Vec<u8>);

/// An IP address, as a binary string of 4 or 16 bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ip(pub IpAddr);

impl Request {
    pub(super) fn fits(&self, plan: &Plan) -> bool {
        let is_possible = match &self.target {
            Target::Node(node) => plan.admits(&node.address),
            Target::Key(key) => plan.admits(&key.gnode) && key.level <= plan.depth(),
            Target::Announcer(_) | Target::Neighbour(_) | Target::Unknown => true,
        };
        is_possible && self.envelope.trail.len() <= MAX_TRAIL
    }
}

impl Bulletin {
    pub(super) fn fits(&self, plan: &Plan) -> bool {
        self.departures.iter().all(|it| plan.admits(&it.gnode) && it.level <= plan.depth())
    }
}

/// A prefix, as `[start, length]`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Network(pub qspn_hier::Prefix);

impl Serialize for Network {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (Ip(self.0.start()), self.0.length()).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Network {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (Ip(start), length) = Deserialize::deserialize(deserializer)?;
        qspn_hier::Prefix::new(start, length).map(Self).ok_or_else(|| serde::de::Error::custom("not a prefix"))
    }
}

impl Payload {
    pub fn of(value: &impl Serialize) -> Self {
        let mut bytes = Vec::new();
        write(&mut bytes, value);
        Self(bytes)
    }

    /// By the same rules as a frame.
    pub fn read<'a, T: Deserialize<'a>>(&'a self) -> Option<T> {
        Reader(&self.0).read().ok()
    }

    /// What a request for this service carries. The number is inside the payload, since release 2's relays drop any
    /// field that they do not know. Names go without one, as they did then.
    pub fn with_service(self, service: ServiceNumber) -> Self {
        if service == ServiceNumber::NAMES {
            return self;
        }
        Self([&[SERVICE_MARK][..], &service.0.to_be_bytes(), &self.0].concat())
    }

    /// Undoes [`Payload::with_service`].
    pub fn split_service(&self) -> (ServiceNumber, &[u8]) {
        match &self.0[..] {
            [SERVICE_MARK, high, low, rest @ ..] if [*high, *low] != [0, 0] => {
                (ServiceNumber(u16::from_be_bytes([*high, *low])), rest)
            }
            all => (ServiceNumber::NAMES, all),
        }
    }
}

impl Serialize for Payload {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.0)
    }
}

impl<'de> Deserialize<'de> for Payload {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes = serde_bytes::ByteBuf::deserialize(deserializer)?.into_vec();
        if bytes.len() > MAX_PAYLOAD { Err(D::Error::custom("too long for a payload")) } else { Ok(Self(bytes)) }
    }
}

impl Serialize for Ip {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            IpAddr::V4(ip) => serializer.serialize_bytes(&ip.octets()),
            IpAddr::V6(ip) => serializer.serialize_bytes(&ip.octets()),
        }
    }
}

impl<'de> Deserialize<'de> for Ip {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes = serde_bytes::ByteBuf::deserialize(deserializer)?;
        let ipv4 = <[u8; 4]>::try_from(&bytes[..]).map(IpAddr::from);
        let ip = ipv4.or_else(|_| <[u8; 16]>::try_from(&bytes[..]).map(IpAddr::from));
        ip.map(Self).map_err(|_| D::Error::custom("not an IP address"))
    }
}
