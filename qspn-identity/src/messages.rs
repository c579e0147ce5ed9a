//! What a system and its identities are told, by the driver and by the other machines.

use std::{
    any::Any,
    panic::{RefUnwindSafe, UnwindSafe},
    sync::Arc,
    time::Duration,
};

use qspn_core::{
    PortId,
    link::{self, LinkKey},
    map::{Forwarding, GnodeOffers, Neighbour, View},
    radar::Advice,
    wire::{Features, Member, Message, Move, SignalBody, overlay::ServiceNumber},
};
use qspn_hier::{Address, Coordinate, Cost, IdentityId, Level, LevelSet, Summary};

use crate::{
    limits::Limit,
    notice::{Notice, Refusal},
};

/// An input of a [`System`](crate::System).
#[doc(hidden)]
pub enum Input {
    /// An operator's order to move this node's g-node of a level.
    Migrate(Level),
    FromMachine(FromMachine),
    /// The features that depend on the host, for one interface. The neighbours there are told.
    Features(PortId, Features),
    /// Asks that paths of unequal bandwidth share traffic too. From now on a route may list a next hop several times, and
    /// the driver has to give it as many shares of the flows.
    WeighPaths,
    /// The kernel has taken so many batches of changes and of announced routes, since the start. From the first of these
    /// on, the neighbours hear of a route only once the kernel has it.
    KernelTook(u64),
    /// Each service makes these from its own input with `into`.
    Service(ServiceNumber, ServiceData),
}

/// Keeps a [`SystemEvent`] opaque to drivers.
#[derive(Debug)]
pub struct FromMachine(pub(crate) SystemEvent);

/// Has the auto traits that the released types have, so that they can hold one.
pub trait Plain: Any + Send + Sync + UnwindSafe + RefUnwindSafe {}

impl<T: Any + Send + Sync + UnwindSafe + RefUnwindSafe> Plain for T {}

/// What a service and its side in the driver tell each other. Nothing between them needs to know its type.
#[doc(hidden)]
pub struct ServiceData(Box<dyn Plain>);

impl ServiceData {
    pub fn new(value: impl Plain) -> Self {
        Self(Box::new(value))
    }

    pub fn is<T: Any>(&self) -> bool {
        (&*self.0 as &dyn Any).is::<T>()
    }

    /// `None` if it is of another type.
    pub fn open<T: Any>(self) -> Option<T> {
        let value: Box<dyn Any> = self.0;
        value.downcast().ok().map(|value| *value)
    }
}

/// What the other machines tell the system.
#[derive(Debug)]
pub(crate) enum SystemEvent {
    Link(LinkKey, link::Event),
    /// From the service that tests forwarding.
    Detours(qspn_forwarding::Detours),
    /// From the service for prefixes: whether traffic is to go round this router.
    InTheWay(bool),
    Draining(bool),
    /// From the radar, on overload.
    Advice(Advice),
    /// A message from one of our identities to the others.
    Local(Arc<Message>),
    /// What a map says to its peers, which has to stay behind its routes.
    Send(PortId, Box<Message>),
    /// From an identity's map: the g-nodes whose next hops have changed.
    Routes(IdentityId, Vec<(Coordinate, Option<Forwarding>)>),
    /// From an identity's map, once a service has asked for them.
    Offers(IdentityId, Vec<GnodeOffers>),
    /// From an identity's map, for the overlay: the g-nodes whose summaries may have changed.
    Siblings(IdentityId, Vec<(Coordinate, Option<Summary>)>),
    /// An identity's free positions have changed. The first of these also says that its bootstrap is over.
    Vacancies(IdentityId, Vacancies),
    /// The identity's g-node moves, so it has to be replaced.
    Relocate(IdentityId, Box<Move>),
    /// A connectivity identity is no longer needed.
    Dismiss(IdentityId, Departure),
    /// The system lies on the way of a bridge. It has to be in this g-node, and to stay for at least so long.
    JoinBridge(Box<(Address, Level, Duration)>),
    /// The neighbour that has this identity lies on the way of a bridge, and takes no part in those.
    BridgeBlocked(IdentityId),
    Notice(Box<Notice>),
    /// An operator's order to migrate has failed.
    MigrationRefused(Refusal),
    LimitReached(Limit),
    /// A map has refused a path or notice for its signatures.
    Unproved,
}

/// Where an identity's g-nodes have room for newcomers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Vacancies {
    /// The levels with a free position.
    pub room: LevelSet,
    /// The levels at which at most a quarter of the positions are free.
    pub scarce: LevelSet,
}

/// On what terms a connectivity identity goes.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Departure {
    Unconditional,
    /// Only if another identity of this system is still in its g-node of this level, and takes over its arcs.
    IfCovered(Level),
    /// A new connectivity identity, whose position is virtual at this higher level, takes its place.
    ReplacedAt(Level),
}

/// A message for an [`Identity`](crate::Identity) from another machine. A driver only passes it on.
#[derive(Debug)]
pub struct IdentityInput(pub(crate) IdentityEvent);

#[derive(Debug)]
pub(crate) enum IdentityEvent {
    /// From its map.
    View(View),
    /// All the identities over one link that it needs to know of.
    Peers(LinkKey, Vec<Peer>),
    /// A signal from a peer, with the token of its exchange.
    Signal(Neighbour, u64, SignalBody),
    /// Look for a migration path that changes at most so many addresses.
    MakeRoom(u32),
    /// An operator's order to move its g-node of this level.
    Migrate(Level),
    /// The system has declined to dismiss this identity.
    Stay,
    /// A bridge that counts on this identity is being built, and may take so long.
    StayFor(Duration),
    /// This identity is part of a bridge whose time is up.
    EndBridge,
    /// How much longer than otherwise messages take at this system.
    Lag(Duration),
}

/// An identity at the far end of a link, or another one of this system.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Peer {
    pub neighbour: Neighbour,
    pub member: Member,
    /// False if the two cannot exchange routes, since they have one address or another pair is closer.
    pub has_arc: bool,
    /// That of the link to it.
    pub cost: Cost,
    /// Its system takes part in bridges.
    pub knows_bridges: bool,
}
