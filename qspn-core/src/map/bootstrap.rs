//! A new identity only listens until it knows the g-node that it enters.
//!
//! Otherwise it would advertise that g-node as holding only itself, and others would see a conflict.

use std::time::Duration;

use qspn_hier::Level;

use super::arcs::Arcs;
use crate::{Time, link::LinkKey, parts::bases::LONGEST_ROUND_TRIP};

/// Beside a slow neighbour, bootstrap may last so many of its delays, up to the longest round trip.
const BOOTSTRAP_DELAYS: u32 = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum MapPhase {
    /// Offers are stored, but no round runs.
    Bootstrap {
        /// A peer that diverges from us at this level or below is inside the g-node that we enter.
        entry: Level,
        earliest_end: Time,
        end: Time,
    },
    Running,
}

impl MapPhase {
    /// A peer that diverges from us at `level` has sent a full ETP. One from inside ends the bootstrap.
    pub fn note_full_etp(&mut self, now: Time, level: Level) {
        if let Self::Bootstrap { entry, earliest_end, end } = self
            && level <= *entry
        {
            *end = now.max(*earliest_end);
        }
    }

    /// The phase once the bootstrap's time is up. It goes on if the peers inside may only be slow, by `delay`.
    pub fn after_timeout(self, now: Time, arcs: &Arcs, delay: Duration) -> Self {
        let Self::Bootstrap { entry, earliest_end, .. } = self else { return self };
        let end = earliest_end + (BOOTSTRAP_DELAYS * delay).min(LONGEST_ROUND_TRIP);
        let inside = || arcs.iter().filter(|arc| arc.level() <= entry && arc.link != LinkKey::LOCAL);
        let awaits_first_etp = inside().next().is_some() && inside().all(|arc| !arc.synced);
        if now < end && awaits_first_etp { Self::Bootstrap { entry, earliest_end, end } } else { Self::Running }
    }
}
