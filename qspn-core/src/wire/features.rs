//! What a router can do beyond the first release of the protocol.

use std::ops::BitOr;

use serde::{Deserialize, Serialize};

/// The optional features that a system has on one interface. It tells its neighbours there before each roster.
///
/// A neighbour that has sent none has none. Bits that this release does not know are kept, and mean nothing.
/// Wiring between our own crates, and no promise.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Features {
    bits: u64,
}

impl Features {
    /// What the first release has.
    pub const NONE: Self = Self { bits: 0 };
    /// It probes its neighbours' lanes, and answers probes for its own.
    pub const LANE_PROBES: Self = Self { bits: 1 };
    /// It asks its neighbours to take packets for their lanes through a tunnel too.
    pub const LANE_TUNNEL: Self = Self { bits: 1 << 1 };
    /// Its lanes may lead on to a smaller MTU. A lane cannot tell a packet's source so, since the error would be routed
    /// in another g-node, so packets have to be made small before they enter.
    pub const NARROW_LANES: Self = Self { bits: 1 << 2 };
    /// It routes announced prefixes, and passes them on.
    pub const PREFIXES: Self = Self { bits: 1 << 3 };
    /// It takes part in bridges across split g-nodes.
    pub const BRIDGES: Self = Self { bits: 1 << 4 };
    /// In an election it sends [`Consent`](super::Consent), so its neighbours can wait for that.
    pub const CONSENT: Self = Self { bits: 1 << 5 };
    /// It names those whose rosters it wants in a [`RosterRequest`](super::RosterRequest), and sets `wants_reply` only
    /// for neighbours that do not know those.
    pub const ROSTER_REQUESTS: Self = Self { bits: 1 << 6 };
    /// It holds its share of the table of names, and relays requests for that.
    pub const NAMES: Self = Self { bits: 1 << 7 };
    /// It relays the overlay's requests for any service but names, whether it has that service or not.
    pub const OVERLAY: Self = Self { bits: 1 << 8 };
    /// It answers questions for reports, if only to say that it withholds them.
    pub const REPORTS: Self = Self { bits: 1 << 9 };
    /// It sends probes for a neighbour that tests its own forwarding.
    pub const PROBES: Self = Self { bits: 1 << 10 };
    /// It asks that traffic go round it, so arcs to it on this interface are to cost more.
    pub const AVOID: Self = Self { bits: 1 << 11 };
    /// It has found that it drops packets which come in by this interface.
    pub const DROPS: Self = Self { bits: 1 << 12 };
    /// It tells of gateways one by one.
    pub const GATEWAYS: Self = Self { bits: 1 << 13 };
    /// It is about to be worked on, and wants to know who depends on it.
    pub const DRAINING: Self = Self { bits: 1 << 14 };

    /// Whether all of `other` is among these.
    pub fn contains(self, other: Self) -> bool {
        self.bits & other.bits == other.bits
    }
}

impl BitOr for Features {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self { bits: self.bits | other.bits }
    }
}
