//! What goes into and comes out of the owners' machine.

use qspn_core::{
    Time,
    kernel::NextHop,
    probe::{ProbeOrder, Sighting},
};
use qspn_hier::{Address, Prefix};
use qspn_overlay::Overlay;

use crate::router::PrefixRouter;

/// An announced network that no other LAN may have, and the driver's number for its interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lan {
    pub prefix: Prefix,
    pub device: u32,
}

#[derive(Clone, Debug)]
pub enum OwnerInput {
    Lans(Vec<Lan>),
    Seen(Sighting),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Finding {
    pub kind: FindingKind,
    pub prefix: Prefix,
    /// The other router, if it is known.
    pub other: Option<Address>,
}

/// What the other router has to do with the prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FindingKind {
    /// Its LAN had the network first, so we do not announce ours.
    Yielded,
    /// Its LAN has our network, so it does not announce that.
    Doubled,
    /// Its prefix is a part of our LAN's, and so wins over that.
    InsideLan,
    /// We have its network ourselves, and so keep its prefix from a neighbour.
    InTheWay,
    /// It has our network itself, and so keeps our prefix from others.
    StoppedByClash,
    /// It is on the way to our gateway, or is that, and its `accept` lacks our prefix.
    Filtered,
    /// It is our gateway, and has no route to our prefix for another reason.
    Unreached,
}

impl FindingKind {
    pub(super) fn of(self, prefix: Prefix, other: impl Into<Option<Address>>) -> Finding {
        Finding { kind: self, prefix, other: other.into() }
    }
}

pub enum OwnerOutput {
    Probe(ProbeOrder),
    Findings(Vec<Finding>),
    /// The prefixes that are not to be announced, whatever the driver says.
    Withdraw(Vec<Prefix>),
    /// Whether traffic is to go round this router.
    Avoid(bool),
}

/// What the system lends the machine for one step.
pub struct Surroundings<'a> {
    pub now: Time,
    pub router: &'a PrefixRouter,
    pub overlay: &'a mut Overlay,
    /// With their addresses.
    pub neighbours: &'a dyn Fn() -> Vec<(NextHop, Address)>,
    pub out: Vec<OwnerOutput>,
}

impl Surroundings<'_> {
    /// The neighbour that our packets for a prefix go to.
    pub(super) fn next_router(&self, prefix: Prefix) -> Option<Address> {
        let hop = *self.router.next_hops(prefix)?.first()?;
        (self.neighbours)().into_iter().find(|it| it.0 == hop).map(|it| it.1)
    }
}
