//! A router's names and its part in the table, for people.

use std::{net::IpAddr, time::Duration};

use qspn_hier::Address;

use crate::{key::KeyId, name::Name};

/// A claim that holds, as others see it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Owner {
    /// The router that has made it, when it was last heard.
    pub router: Address,
    /// Its key.
    pub key: KeyId,
    /// What the name stands for.
    pub addresses: Vec<IpAddr>,
    /// When the name falls free, unless its owner renews it.
    pub free_in: Duration,
}

/// A snapshot of all that one router knows about names.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct NamesReport {
    /// Its key, if it has one.
    pub key: Option<KeyId>,
    /// In the order of their names.
    pub claims: Vec<ClaimReport>,
    /// The names whose records it keeps for the mesh, leaving out those that were given up.
    pub records: Vec<Name>,
    /// What other routers have lately said that they are called, and its own name. It is for display, and not verified.
    /// Wiring between our own crates, and no promise.
    #[doc(hidden)]
    pub known: Vec<(Address, Name)>,
    /// Some router in the mesh has claimed a name.
    pub is_in_use: bool,
    /// How many lookups it has been asked for.
    pub lookups: u64,
    /// Lookups, records and packets that it has turned away because of a limit.
    pub refused: u64,
    /// Records whose signatures did not hold.
    pub forged: u64,
}

/// One name that this router wants.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ClaimReport {
    /// The name.
    pub name: Name,
    /// What it stands for. A router with no address has none of its own to give.
    pub addresses: Vec<IpAddr>,
    /// Whether the router has it.
    pub state: ClaimState,
    /// How long the claim has stood, over restarts too if its holders have remembered it.
    pub age: Duration,
    /// The routers that have said that they keep its record.
    pub holders: Vec<Address>,
}

/// What has become of a claim.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ClaimState {
    /// The router has no address yet, or the holders have not answered.
    Pending,
    /// The name resolves to it.
    Held,
    /// An older claim holds. If that has this router's key, it is a clone's.
    Lost(Owner),
}
