//! What a router tells all its neighbours on an interface. Each gets it in order, or learns of a gap.

use qspn_core::{
    tagged,
    wire::{
        SystemId,
        overlay::{Ip, Payload},
    },
};
use qspn_hier::{Address, Cost, Plan};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};

pub const MAX_NAMES: usize = 4;
pub const MAX_TARGETS: usize = 8;
const LONGEST_NAME: usize = 63;

tagged! {
    pub enum Note {
        1 => Way(WayNote),
        /// The tokens of ways that the sender has acted on.
        2 => Acks(Vec<u32>),
        3 => Gateway(Gateway),
        /// The gateways of earlier notes that still hold.
        4 => Listing(Vec<SystemId>),
        /// The neighbours that drain, and that the sender's routes lead through all the same.
        5 => Depends(Vec<SystemId>),
        /// Tell me all again.
        6 => Resend(Resend),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Resend {}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WayNote {
    pub is_ipv4: bool,
    pub offer: Option<Offer>,
    /// Set if the sender waits for an acknowledgement.
    pub token: Option<u32>,
}

/// The lesser is the better.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Distance {
    /// As [`Terms::rank`] gives it.
    pub rank: u8,
    pub cost: Cost,
}

/// The gateway that a router's plain way ends at.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Offer {
    pub distance: Distance,
    pub id: SystemId,
    pub address: Address,
}

/// What a gateway says of itself.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terms {
    /// Of its line.
    pub cost: u32,
    pub is_backup: bool,
    /// It holds for a relay too.
    pub is_draining: bool,
    pub ends_tunnels: bool,
    #[serde(serialize_with = "write_names", deserialize_with = "read_names")]
    pub names: Vec<String>,
    /// Hosts beyond its line that answer pings.
    pub targets: Vec<Ip>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Gateway {
    pub id: SystemId,
    pub address: Address,
    /// Of the whole way, with its line.
    pub cost: Cost,
    /// Whether it shares an uplink just now, in IPv4 and in IPv6.
    pub shares: [bool; 2],
    pub terms: Terms,
}

/// As binary strings, since a frame has no others.
fn write_names<S: Serializer>(names: &[String], serializer: S) -> Result<S::Ok, S::Error> {
    Vec::from_iter(names.iter().map(|name| Payload(name.clone().into_bytes()))).serialize(serializer)
}

fn read_names<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    Vec::<Payload>::deserialize(deserializer)?
        .into_iter()
        .map(|name| String::from_utf8(name.0).map_err(D::Error::custom))
        .collect()
}

impl Terms {
    /// A gateway is used only while none of a lower rank can be reached.
    pub fn rank(&self) -> u8 {
        if self.is_draining { 2 } else { self.is_backup.into() }
    }
}

impl Gateway {
    pub(crate) fn fits(&self, plan: &Plan) -> bool {
        let Terms { names, targets, .. } = &self.terms;
        plan.admits(&self.address)
            && names.len() <= MAX_NAMES
            && names.iter().all(|name| name.len() <= LONGEST_NAME)
            && targets.len() <= MAX_TARGETS
    }

    /// By one of its names, or its id.
    pub fn is_called(&self, word: &str) -> bool {
        self.terms.names.iter().chain([&self.id.to_string()]).any(|name| name.eq_ignore_ascii_case(word))
    }
}
