//! What goes into and comes out of the overlay.

use std::net::IpAddr;

use qspn_core::{
    PortId,
    kernel::NextHop,
    wire::{
        Message,
        overlay::{Payload, ServiceNumber},
    },
};
use qspn_hier::{Address, Level};

/// The system's forwarding, which requests follow as packets do.
#[doc(hidden)]
pub trait Routes {
    /// Empty if there is no route to the g-node.
    fn toward_gnode(&self, gnode: Address, level: Level) -> Vec<NextHop>;

    /// By the longest announced prefix around the address, other than a default route.
    fn toward_announcer(&self, ip: IpAddr) -> PrefixWay;
}

/// Where an announced prefix leads.
#[doc(hidden)]
pub enum PrefixWay {
    NotAnnounced,
    Here,
    Via(Vec<NextHop>),
}

/// Whom a request is for.
#[derive(Clone, Copy, Debug)]
#[doc(hidden)]
pub enum Destination {
    Node(Address),
    /// The holder of this replica of a key.
    Key(u64, u8),
    /// The router that packets for this address go to.
    Ip(IpAddr),
    /// The member of this g-node, of this level, that the key picks.
    Member(Address, Level, u64),
}

/// How a request is treated. Either is repeated while there is no response, for 20 s.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[doc(hidden)]
pub enum Class {
    /// Somebody waits, so it fails at the first relay that has no way on.
    Lookup,
    /// It is repeated then too.
    Upkeep,
}

/// Why a request has no response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[doc(hidden)]
pub enum Failure {
    Unreachable,
    TimedOut,
    /// No router of the mesh has that IP address.
    Outside,
}

/// The way back to an asker.
#[derive(Debug)]
#[doc(hidden)]
pub struct ReturnPath {
    pub(crate) token: u64,
    pub(crate) is_lookup: bool,
    pub(crate) trail: Vec<u16>,
}

impl ReturnPath {
    /// The links that the request has come over, each by its receiver's number.
    pub fn trail(&self) -> &[u16] {
        &self.trail
    }

    /// Whether this router is the asker.
    pub fn is_local(&self) -> bool {
        self.trail.is_empty()
    }
}

/// A request that has arrived. If it gets no response, its asker repeats it.
#[derive(Debug)]
#[doc(hidden)]
pub struct Incoming {
    pub service: ServiceNumber,
    pub from: ReturnPath,
    pub payload: Payload,
    /// The key and replica that it was sent to, if it was.
    pub key: Option<(u64, u8)>,
    /// We only stand in for that replica's holder, since a router that does not take part is in the way.
    pub is_diverted: bool,
}

/// What the overlay yields. The first is for the system, and the others for the services.
#[derive(Debug)]
#[doc(hidden)]
pub enum Event {
    Send(PortId, Message),
    Request(Incoming),
    /// The end of the request of this service with this token. They are a pair, since release 2's programs match two fields.
    Response((ServiceNumber, u64), Result<Payload, Failure>),
    /// Members of this g-node, of this level, may have lost what they held.
    Departure(Address, Level),
    /// Our address or the sizes of the g-nodes in view have changed, so keys may have other holders.
    ViewChanged,
}
