//! What goes into and comes out of a map's machine.

use std::{sync::Arc, time::Duration};

use qspn_hier::{Address, Coordinate, Cost, Fingerprint, IdentityId, Level, Summary};

use crate::{
    Pacing, PortId,
    kernel::NextHop,
    link::{LinkKey, Quality},
    signature::Signer,
    wire::Message,
};

/// The most g-nodes that a map holds.
pub const MAX_DESTINATIONS: usize = 1 << 15;

/// A peer: the identity at the other end of an arc. This is enough to send it a message.
///
/// Despite the name it is no router: elsewhere a *neighbour* is a router, and may have several identities.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Neighbour {
    /// The port on which it is heard.
    pub port: PortId,
    /// Its id.
    pub id: IdentityId,
}

/// What a new map needs to know.
#[derive(Debug)]
pub struct MapSetup {
    /// The identity's address.
    pub address: Address,
    /// The identity's eldership and id.
    pub fingerprint: Fingerprint,
    /// Bootstrap ends with a full ETP from a peer that diverges from us at this level or below.
    pub entry: Level,
    /// Without such an ETP, bootstrap ends after this long.
    pub patience: Duration,
    /// Bootstrap lasts at least this long.
    pub delay: Duration,
    /// The most paths that share the traffic for one destination.
    pub max_paths: usize,
    /// Random bits for arc ids and timers.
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
    /// Its id.
    pub id: IdentityId,
    /// Its address.
    pub address: Address,
    /// It is about to go, and should carry only traffic that has no other path.
    pub draining: bool,
}

/// What a driver gives a map.
#[doc(hidden)]
#[derive(Debug)]
pub enum Input {
    /// All arcs over one link.
    Arcs(LinkKey, Quality, Vec<ArcEnd>),
    /// A message that came over a link. The map ignores kinds that are not its business.
    Message(LinkKey, Arc<Message>),
    /// How fast a port can take ETPs.
    Pacing(Pacing),
    /// A link's bits a second, if they are known.
    Bandwidth(LinkKey, Option<u64>),
    /// From now on the map is to keep its offers for [`Map::take_offers`](super::Map::take_offers).
    ReportOffers,
}

/// What a map yields. No ETP, route or view comes out before bootstrap ends.
#[derive(Debug)]
pub enum MapOutput {
    /// A message for a port's stream.
    Send(PortId, Message),
    /// The routes that changed, for the forwarding table. `None` removes one.
    Routes(Vec<(Coordinate, Option<Forwarding>)>),
    /// For the identity.
    View(View),
    /// A path was turned away because of [`MAX_DESTINATIONS`].
    Refused,
    /// A path was turned away because of [`Path::MAX_HOPS`](crate::wire::Path::MAX_HOPS).
    TooLong,
    /// A path or notice was turned away for its signatures.
    Unproved,
}

/// Where an identity sends the traffic for one g-node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Forwarding {
    /// The cost that the identity advertises.
    pub cost: Cost,
    /// The next hops outside this system, each with the peer behind it. A map that has been told its links'
    /// bandwidths repeats each as often as its weight.
    pub gateways: Box<[(NextHop, IdentityId)]>,
}

/// What the identity needs to know of its map.
#[derive(Debug)]
pub struct View {
    /// Its own g-nodes, from itself up to the network.
    pub own: Vec<Summary>,
    /// The siblings that changed. `None` for one that can no longer be reached.
    pub changes: Vec<(Coordinate, Option<Sibling>)>,
}

/// Another g-node in one of the identity's own.
#[derive(Debug, PartialEq, Eq)]
pub struct Sibling {
    /// The peer at the start of the best path to it.
    pub via: Neighbour,
    /// Its fingerprint and size, as that path has them.
    pub summary: Summary,
    /// Set if the offers show two holders of its position.
    pub rivalry: Option<Box<Rivalry>>,
}

/// Two holders of one position, each as the peer that leads to it and the id in its fingerprint.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rivalry {
    /// The one that outranks the other.
    pub winner: (Neighbour, IdentityId),
    /// The one that should move.
    pub loser: (Neighbour, IdentityId),
}
