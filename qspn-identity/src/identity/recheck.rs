//! Tells the connectivity identities of a g-node when it gains an arc, since that may have made them needless.
//!
//! Their maps need not show it: a link that heals far from a bridge changes no path near it. But a check that found
//! the identity needed has surveyed all members on one side of it, and any arc that joins the sides ends at one of those.
//! So each remembers the survey, and the first to gain an arc floods the news among them, which makes them forget.

use qspn_core::wire::{Recheck, SignalBody};
use qspn_hier::{IdentityId, Level, MAX_LEVELS};

use super::context::IdentityContext;

#[derive(Default)]
pub(super) struct RecheckRelay {
    /// For each of our g-nodes, whether a check has surveyed us since the last such flood.
    is_watched: [bool; MAX_LEVELS + 1],
}

impl RecheckRelay {
    pub fn note_check(&mut self, level: Level) {
        if let Some(is_watched) = self.is_watched.get_mut(usize::from(level)) {
            *is_watched = true;
        }
    }

    /// We have a new peer that diverges from us at `divergence`.
    pub fn note_new_peer(&mut self, cx: &mut IdentityContext, divergence: Level) {
        for level in divergence + 1..=cx.neighbourhood.plan.depth() {
            self.spread(cx, None, level);
        }
    }

    pub fn spread(&mut self, cx: &mut IdentityContext, from: Option<IdentityId>, level: Level) {
        if !self.is_watched.get_mut(usize::from(level)).is_some_and(std::mem::take) {
            return;
        }
        let token = cx.new_token();
        cx.flood(level, from, token, &SignalBody::Recheck(Recheck { level }));
    }
}
