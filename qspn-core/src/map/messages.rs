//! What goes into and comes out of a map's machine.

use std::{sync::Arc, time::Duration};

use qspn_hier::{Address, Coordinate, Cost, Fingerprint, IdentityId, Level, Summary};

use crate::{
    PortId,
    kernel::NextHop,
    link::{LinkKey, Quality},
    signature::Signer,
    wire::Message,
};

/// An identity at the other end of an arc: enough to send it a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Neighbour {
    pub port: PortId,
    pub id: IdentityId,
}

#[derive(Debug)]
pub struct MapSetup {
    pub address: Address,
    pub fingerprint: Fingerprint,
    /// Bootstrap ends with a full ETP from a neighbour that diverges from us at this level or below,
    pub entry: Level,
    /// or after this long.
    pub patience: Duration,
    /// It lasts at least this long.
    pub delay: Duration,
    pub max_paths: usize,
    pub seed: u64,
    /// In a signed mesh, the key that the fingerprint's id is made from.
    pub signer: Option<Signer>,
}

impl MapSetup {
    /// An unsigned map that enters at level 0 and does not wait for its neighbours.
    pub fn new(address: Address, fingerprint: Fingerprint) -> Self {
        let (patience, delay) = (Duration::ZERO, Duration::ZERO);
        Self { address, fingerprint, entry: 0, patience, delay, max_paths: 4, seed: 1, signer: None }
    }
}

/// The identity at the far end of an arc.
#[derive(Clone, Copy, Debug)]
pub struct ArcEnd {
    pub id: IdentityId,
    pub address: Address,
    /// It is about to go, and should carry only what has no other way.
    pub draining: bool,
}

#[derive(Debug)]
pub enum MapInput {
    /// All arcs over one link.
    Arcs(LinkKey, Quality, Vec<ArcEnd>),
    Message(LinkKey, Arc<Message>),
}

/// Nothing but requests for ETPs comes out before bootstrap ends.
#[derive(Debug)]
pub enum MapOutput {
    Send(PortId, Message),
    Routes(Vec<(Coordinate, Option<Forwarding>)>),
    View(View),
    /// A path was turned away because of [`MAX_DESTINATIONS`](super::MAX_DESTINATIONS).
    Refused,
    /// A path was turned away because of [`Path::MAX_HOPS`](crate::wire::Path::MAX_HOPS).
    TooLong,
    /// A path or notice was turned away for its signatures.
    Unproved,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Forwarding {
    /// As advertised.
    pub cost: Cost,
    /// Those outside this system, with the identity behind each.
    pub gateways: Box<[(NextHop, IdentityId)]>,
}

/// What the identity needs to know of its map.
#[derive(Debug)]
pub struct View {
    /// Its own g-nodes, from itself up to the network.
    pub own: Vec<Summary>,
    pub changes: Vec<(Coordinate, Option<Sibling>)>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Sibling {
    pub via: Neighbour,
    pub summary: Summary,
    pub rivalry: Option<Box<Rivalry>>,
}

/// Two holders of one position: the way to each, and its fingerprint's id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rivalry {
    pub winner: (Neighbour, IdentityId),
    pub loser: (Neighbour, IdentityId),
}
