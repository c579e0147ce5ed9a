//! The system's state, for people and for tests.

use std::time::Duration;

use qspn_core::{
    Time,
    link::LinkKey,
    wire::{Features, Member, SystemId},
};
use qspn_hier::Address;

use super::{bridges::BridgeReport, counters::Counters, lifecycle::Lifecycle, neighbours::Neighbours};
use crate::notice::Origin;

/// How far a system is on its way to an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Phase {
    /// Checking that nobody else holds the stored address.
    Resuming,
    /// Waiting for a neighbour with an address, or to found a network.
    Listening,
    /// Asking a neighbour's g-node for a position.
    Hooking,
    /// No g-node within reach has a free position. It keeps trying.
    NoRoom,
    /// It has a position, and waits for a neighbour's map.
    Bootstrapping,
    /// It has an address and routes.
    Placed,
}

/// A snapshot of a [`System`](crate::System).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SystemReport {
    /// The router's name for people.
    pub system: SystemId,
    /// How far it is on its way to an address.
    pub phase: Phase,
    /// That of its main identity, once it is ready.
    pub address: Option<Address>,
    /// All of its identities.
    pub identities: Vec<IdentityReport>,
    /// One for each working link whose roster has come.
    pub neighbours: Vec<NeighbourReport>,
    /// Messages that named what this network does not have.
    pub unsound: u64,
    /// Paths and notices whose signatures did not hold, or were outdated.
    pub unproved: u64,
    /// Sealed frames that came a second time.
    pub replayed: u64,
    /// What was turned away because of a limit.
    pub refused: u64,
    /// How often a neighbour was asked for its whole state, because frames were lost for good.
    pub resyncs: u64,
}

/// One identity of this system.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct IdentityReport {
    /// What the neighbours are told of it.
    pub member: Member,
    /// Why it exists.
    pub origin: Origin,
    /// The time since it started.
    pub age: Duration,
    /// How many arcs it has to other systems.
    pub arcs: usize,
    /// Set if it is part of a bridge.
    pub bridge: Option<BridgeReport>,
}

/// The system at the other end of a working link.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NeighbourReport {
    /// The link.
    pub link: LinkKey,
    /// Its name for people.
    pub system: SystemId,
    /// Its identities.
    pub members: Vec<Member>,
    /// What it can do beyond the first release. Wiring between our own crates, and no promise.
    #[doc(hidden)]
    pub features: Features,
    /// How long ago it lay on the way of a bridge, if it takes no part in those.
    pub blocked_bridge: Option<Duration>,
}

impl SystemReport {
    pub(super) fn new(now: Time, lifecycle: &Lifecycle, neighbours: &Neighbours, counters: &Counters) -> Self {
        let address = lifecycle.identities().main().filter(|main| main.ready).map(|main| main.address);
        let phase = match lifecycle.hooking() {
            None if address.is_some() => Phase::Placed,
            None => Phase::Bootstrapping,
            Some(hooking) if hooking.is_resuming() => Phase::Resuming,
            Some(_) if neighbours.sponsors().next().is_none() => Phase::Listening,
            Some(hooking) if hooking.has_no_room() => Phase::NoRoom,
            Some(_) => Phase::Hooking,
        };
        let identities = lifecycle.identities().iter().map(|own| {
            let (member, arcs) = (own.member(), neighbours.remote().flat_map(|(_, adjacency)| adjacency.arcs()));
            let arcs = arcs.filter(|arc| arc.own == member.id()).count();
            let bridge = lifecycle.bridges().report(now, member.id(), member.address);
            IdentityReport { member, origin: own.origin(), age: now - own.born(), arcs, bridge }
        });
        let neighbours = neighbours.remote().filter_map(|(link, adjacency)| {
            let (roster, features) = (adjacency.roster()?, adjacency.features());
            let blocked_bridge = adjacency.blocked_bridge().map(|at| now - at);
            Some(NeighbourReport {
                link,
                system: roster.system,
                members: roster.members.clone(),
                features,
                blocked_bridge,
            })
        });
        Self {
            system: lifecycle.system(),
            phase,
            address,
            identities: identities.collect(),
            neighbours: neighbours.collect(),
            unsound: counters.unsound,
            unproved: counters.unproved,
            replayed: counters.replayed,
            refused: counters.refused(),
            resyncs: counters.resyncs,
        }
    }
}
