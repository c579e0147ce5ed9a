//! The limits beyond which a system refuses work. docs/reference/limits.md lists them.

use qspn_core::{
    map::MAX_DESTINATIONS,
    radar::{MAX_LINKS, MAX_STRANGERS},
    wire::{Path, Roster},
};
use qspn_prefix::{MAX_ANNOUNCED, MAX_PREFIXES};

/// Positions that an identity has booked and whose holders have not shown up yet.
pub(crate) const MAX_BOOKINGS: usize = 4096;
/// Questions, surveys or searches that an identity remembers, of each kind.
pub(crate) const MAX_EXCHANGES: usize = 8192;
/// Systems that are added to a g-node to bridge one split.
pub(crate) const MAX_BRIDGE: u16 = 64;
/// Signals that one link may bring at once.
pub(crate) const SIGNAL_BURST: u32 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Limit {
    Links,
    Strangers,
    Hops,
    Bookings,
    Exchanges,
    Destinations,
    Identities,
    Signals,
    Announced,
    Prefixes,
}

impl Limit {
    /// What is limited, and to how many.
    pub fn described(self) -> (&'static str, usize) {
        match self {
            Self::Signals => ("requests in a burst from one neighbour", SIGNAL_BURST as usize),
            Self::Announced => ("prefixes announced by this router", MAX_ANNOUNCED),
            Self::Prefixes => ("prefixes in the mesh, or 1024 for each router,", MAX_PREFIXES),
            Self::Strangers => ("strangers", MAX_STRANGERS),
            Self::Hops => ("hops in a path", Path::MAX_HOPS),
            Self::Bookings => ("bookings", MAX_BOOKINGS),
            Self::Exchanges => ("requests under way", MAX_EXCHANGES),
            Self::Links => ("neighbours", MAX_LINKS),
            Self::Destinations => ("g-nodes in a map", MAX_DESTINATIONS),
            Self::Identities => ("identities", Roster::MAX_MEMBERS),
        }
    }
}
