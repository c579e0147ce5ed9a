//! What goes into and comes out of the prefix router.

use std::sync::Arc;

use qspn_core::{PortId, kernel::NextHop, wire::Message};
use qspn_hier::Prefix;

use crate::policy::Policy;

/// The most prefixes that one router announces, and that others take from it.
pub const MAX_ANNOUNCED: usize = 1024;
/// The most prefixes that a router takes from the whole mesh. Wiring between our own crates, and no promise.
#[doc(hidden)]
pub const MAX_PREFIXES: usize = 32_768;

/// What a driver says. A system takes no part in announced prefixes until it has been given one of these.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum PrefixInput {
    /// All prefixes that this router delivers to, with a default route for each uplink that it shares just now.
    Announce(Vec<Prefix>),
    /// What it takes from others from now on.
    Policy(Policy),
}

/// A change to the route for a prefix that another router announces.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PrefixRoute {
    /// The destination.
    pub prefix: Prefix,
    /// `None` removes the route. With no next hops it is unreachable, so that its packets follow no wider route.
    /// They are weighted as in a [`Route`](qspn_core::kernel::Route).
    pub next_hops: Option<Arc<[NextHop]>>,
}

/// Wiring between our own crates, and no promise.
#[doc(hidden)]
#[derive(Debug)]
pub enum PrefixOutput {
    Send(PortId, Message),
    /// Of several changes to one prefix, the last counts.
    Routes(Vec<PrefixRoute>),
    /// A prefix has been announced or heard of, so from now on the maps have to report their offers.
    Activated,
    /// Prefixes were left out because of [`MAX_ANNOUNCED`], or of [`MAX_PREFIXES`].
    TooManyAnnounced,
    TooManyHeard,
}
