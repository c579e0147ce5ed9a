//! Lets each signal through once. With several ports on one switch, a system hears it over a link on each.
//!
//! Rosters and ETPs are about a link, so each copy counts. A signal is for an identity, which would take a copy for a
//! request that has gone round in a circle, and refuse it.

use std::mem::{Discriminant, discriminant};

use qspn_core::{
    Time,
    link::LinkKey,
    parts::{SeenSet, bases::MESSAGE_LIFE},
    wire::{Signal, SignalBody},
};
use qspn_hier::IdentityId;

/// In a flood, the latest so many are remembered.
const CAPACITY: usize = 2048;

#[derive(Clone, PartialEq, Eq, Hash)]
struct SignalKey {
    from: IdentityId,
    to: IdentityId,
    token: u64,
    kind: Discriminant<SignalBody>,
    /// A search comes again whenever it has found a cheaper way.
    changed: u32,
}

/// The link that each signal first came over.
pub(super) struct RecentSignals(SeenSet<SignalKey, LinkKey>);

impl Default for RecentSignals {
    fn default() -> Self {
        Self(SeenSet::new(MESSAGE_LIFE, CAPACITY))
    }
}

impl RecentSignals {
    pub fn is_copy(&mut self, now: Time, link: LinkKey, signal: &Signal) -> bool {
        self.0.expire(now);
        let changed = match &signal.body {
            SignalBody::Search(search) | SignalBody::Found(search) => search.changed,
            _ => 0,
        };
        let Signal { from, to, token, .. } = *signal;
        let key = SignalKey { from, to, token, kind: discriminant(&signal.body), changed };
        if let Some((_, &first)) = self.0.get(&key) {
            return first != link;
        }
        self.0.make_room();
        self.0.insert(now, key, link);
        false
    }
}
