//! Rosters, in which a system lists its identities for its neighbours.

use std::fmt;

use qspn_hier::{Address, Fingerprint, IdentityId, Level, LevelSet, Plan};
use serde::{Deserialize, Serialize};

use super::Sender;

/// A router's name for people. It is stored, so it outlives restarts and moves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct SystemId(pub u64);

impl fmt::Display for SystemId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// What a system tells its neighbours about itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Roster {
    /// The sender.
    pub system: SystemId,
    /// The sender has a new link on this interface, and asks for the rosters of those who hear it.
    pub wants_reply: bool,
    /// Its identities.
    pub members: Vec<Member>,
    /// While the sender has no address, the system that it expects to found a network.
    pub candidate: Option<Candidate>,
    /// The sender has many neighbours, and those that have no other link should join its g-nodes.
    pub hub: bool,
}

impl Roster {
    /// A roster with more identities is refused.
    pub const MAX_MEMBERS: usize = 512;

    pub(super) fn fits(&self, plan: &Plan) -> bool {
        self.members.len() <= Self::MAX_MEMBERS && self.members.iter().all(|member| plan.admits(&member.address))
    }
}

/// Asks some of the neighbours on an interface for their rosters. [`Roster::wants_reply`] asks all, and a hub with a
/// hundred neighbours would hear from each of them a hundred times as they come up.
/// Wiring between our own crates, and no promise.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RosterRequest {
    /// The interfaces that are to answer.
    pub to: Vec<Sender>,
}

impl RosterRequest {
    /// A request to these interfaces.
    pub fn new(to: Vec<Sender>) -> Self {
        Self { to }
    }
}

/// The sender, and all that have heard of a [`Candidate`] through it, know of no better one.
/// Wiring between our own crates, and no promise.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Consent {
    /// The candidate's id.
    pub candidate: u64,
}

impl Consent {
    /// Consent to this candidate.
    pub fn new(candidate: u64) -> Self {
        Self { candidate }
    }
}

/// One identity of a system.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    /// Its eldership and id.
    pub fingerprint: Fingerprint,
    /// Its address, which never changes.
    pub address: Address,
    /// It keeps its arcs until its successors work, and takes no new ones.
    pub retiring: bool,
    /// Its bootstrap is over. A retiring identity clears this when traffic should leave it.
    pub ready: bool,
    /// The levels at which its g-nodes have a free position.
    pub room: LevelSet,
    /// The levels at which few free positions are left.
    pub scarce: LevelSet,
}

/// What an identity is to its system.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Holds the system's address.
    Main,
    /// Only forwards, at a virtual position.
    Connectivity,
    /// Has been replaced, and forwards until its successors work.
    Retiring,
}

impl Member {
    /// The identity's id.
    pub fn id(&self) -> IdentityId {
        self.fingerprint.id
    }

    /// Whether the free positions at `level` are all kept for members that are out of reach. Such a level is neither in
    /// `room` nor in `scarce`, while a full one is in `scarce`.
    #[doc(hidden)]
    pub fn has_only_reserved_room(&self, level: Level) -> bool {
        self.ready && !self.room.contains(level) && !self.scarce.contains(level)
    }

    /// What the identity is to its system.
    pub fn role(&self) -> Role {
        match (self.retiring, self.address.virtual_level()) {
            (true, _) => Role::Retiring,
            (false, None) => Role::Main,
            (false, Some(_)) => Role::Connectivity,
        }
    }
}

/// The would-be founder of a network, and how far away it is. The least wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Candidate {
    /// Zero stands for any system that has an address already.
    pub id: u64,
    /// How many links away it is.
    pub hops: u8,
}
