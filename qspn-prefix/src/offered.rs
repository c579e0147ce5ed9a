//! Default routes that follow the gateways' own offers, and so take the place of the rule for other prefixes.

use std::sync::Arc;

use qspn_core::kernel::NextHop;
use qspn_hier::{Address, Cost};

/// Wiring between our own crates, and no promise.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum OfferedRoute {
    /// By this router's own line.
    Own,
    Via {
        gateway: Address,
        cost: Cost,
        next_hops: Arc<[NextHop]>,
    },
    /// Until the neighbours know that the way is lost.
    Unreachable,
}

impl OfferedRoute {
    /// As in a [`PrefixRoute`](crate::PrefixRoute).
    pub fn next_hops(&self) -> Option<Arc<[NextHop]>> {
        match self {
            Self::Own => None,
            Self::Via { next_hops, .. } => Some(next_hops.clone()),
            Self::Unreachable => Some(Arc::default()),
        }
    }
}
