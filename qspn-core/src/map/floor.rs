//! Keeps the routes to a g-node free of loops while they change.
//!
//! A destination's *floor* is the least cost that a peer may still count on. Traffic moves only to a peer that is
//! *feasible*, which offers less than that, so floors fall along every route. A floor falls at once. To *raise* it, we
//! advertise the higher cost and wait until the peers have acknowledged. One that routes through us does so only once
//! its own floor is above that cost, or it has another next hop. That is DUAL's diffusing computation, in the form of
//! Ray, Guérin, Kwong and Sofia, "Always Acyclic Distributed Path Computation".
//!
//! During a raise, traffic keeps its old way if that is left. A peer that is silent and not feasible holds the raise up
//! until its link is given up. docs/internals/routing.md lists the cases in which packets can still loop.

use std::time::Duration;

use qspn_hier::{Coordinate, Cost};
use rustc_hash::FxHashSet;

use crate::{
    Time,
    parts::bases::{BATCH_GAP, LINK_ROUND_TRIP, LONGEST_ROUND_TRIP},
};

/// Beside a narrow link an answer may stand behind so many frames.
const PATIENCE: u32 = 128;

#[derive(Debug)]
pub(super) struct Raise {
    /// The least that we have advertised since it began.
    pub floor: Cost,
    pub token: u32,
    /// When a peer that acknowledges nothing is taken to have heard.
    pub hold_down_until: Time,
    /// A peer that has not answered by then never will, and counts as one of those.
    pub patience_until: Time,
    /// The dead arc that caused it is known. Then a dearer offer that avoids it is not stale, and is advertised at once.
    pub is_cause_named: bool,
}

impl Raise {
    /// `round_trip` is that of the slowest link.
    pub fn new(now: Time, floor: Cost, token: u32, round_trip: Duration, is_cause_named: bool) -> Self {
        // With a named cause our ETP only has to reach an older peer. Otherwise its withdrawal has to reach us.
        let hold_down_until = now + round_trip + if is_cause_named { BATCH_GAP } else { LINK_ROUND_TRIP };
        let patience_until = now + LONGEST_ROUND_TRIP + PATIENCE * round_trip;
        Self { floor, token, hold_down_until, patience_until, is_cause_named }
    }

    pub fn is_answered_by(&self, peer: &PeerAcks, gnode: Coordinate, now: Time) -> bool {
        if !peer.takes_part {
            return now >= self.hold_down_until;
        }
        !peer.is_stale && peer.acked >= self.token && !peer.excepted.contains(&gnode)
    }
}

/// The acknowledgements over one arc.
#[derive(Debug, Default)]
pub(super) struct PeerAcks {
    /// Releases 1 and 2 do not.
    pub takes_part: bool,
    /// ETPs may have been lost, so acknowledgements say nothing either way until its next full one.
    pub is_stale: bool,
    /// The latest of our tokens that it has acknowledged, and the g-nodes that it has left out.
    pub acked: u32,
    pub excepted: FxHashSet<Coordinate>,
    /// Its latest token, and what we have left out of our acknowledgement. `None` until we have given one.
    pub wanted: u32,
    pub withheld: Option<Vec<Coordinate>>,
}

impl PeerAcks {
    /// Ours may have been lost.
    pub fn repeat(&mut self) {
        self.withheld = None;
    }

    pub fn is_owed(&self) -> bool {
        !self.is_stale && self.wanted != 0 && self.withheld.as_ref().is_none_or(|withheld| !withheld.is_empty())
    }
}
