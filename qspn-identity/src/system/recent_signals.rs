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

#[cfg(test)]
mod tests {
    use qspn_core::{
        PortId,
        wire::{Echo, Recheck},
    };

    use super::*;

    fn link(port: u32) -> LinkKey {
        LinkKey { port: PortId(port), ..LinkKey::LOCAL }
    }

    fn signal(token: u64) -> Signal {
        Signal { from: IdentityId(1), to: IdentityId(2), token, body: SignalBody::Echo(Echo::default()) }
    }

    #[test]
    fn only_the_same_signal_over_another_link_is_a_copy() {
        let mut recent = RecentSignals::default();
        assert_eq!(
            [1, 2, 1, 3].map(|port| recent.is_copy(Time::ZERO, link(port), &signal(7))),
            [false, true, false, true]
        );
        let others = [
            signal(8),
            Signal { from: IdentityId(3), ..signal(7) },
            Signal { to: IdentityId(3), ..signal(7) },
            Signal { body: SignalBody::Recheck(Recheck { level: 1 }), ..signal(7) },
        ];
        assert_eq!(others.map(|other| recent.is_copy(Time::ZERO, link(2), &other)), [false; 4]);
        assert!(!recent.is_copy(Time::ZERO + MESSAGE_LIFE, link(2), &signal(7)));
    }

    #[test]
    fn in_a_flood_the_latest_signals_are_still_known() {
        let (mut recent, last) = (RecentSignals::default(), CAPACITY as u64);
        assert!((0..=last).all(|token| !recent.is_copy(Time::ZERO, link(1), &signal(token))));
        assert_eq!([last, 1, 0].map(|token| recent.is_copy(Time::ZERO, link(2), &signal(token))), [true, true, false]);
    }
}
