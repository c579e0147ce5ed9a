//! Counts what is turned away because of a limit, and names each limit once.

use qspn_core::{
    map::MAX_DESTINATIONS,
    radar::{MAX_LINKS, MAX_STRANGERS},
    wire::{Path, Roster},
};

use super::{Step, System, hearing::SIGNAL_BURST};
use crate::{
    Notice,
    identity::{MAX_BOOKINGS, MAX_EXCHANGES},
};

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
}

impl System {
    pub(super) fn refuse(&mut self, step: &mut Step, limit: Limit) {
        let count = self.refused.entry(limit).or_default();
        *count += 1;
        if *count == 1 {
            step.notice(match limit {
                Limit::Signals => Notice::LimitReached("requests in a burst from one neighbour", SIGNAL_BURST as usize),
                Limit::Strangers => Notice::LimitReached("strangers", MAX_STRANGERS),
                Limit::Hops => Notice::LimitReached("hops in a path", Path::MAX_HOPS),
                Limit::Bookings => Notice::LimitReached("bookings", MAX_BOOKINGS),
                Limit::Exchanges => Notice::LimitReached("requests under way", MAX_EXCHANGES),
                Limit::Links => Notice::LimitReached("neighbours", MAX_LINKS),
                Limit::Destinations => Notice::LimitReached("g-nodes in a map", MAX_DESTINATIONS),
                Limit::Identities => Notice::LimitReached("identities", Roster::MAX_MEMBERS),
            });
        }
    }
}
