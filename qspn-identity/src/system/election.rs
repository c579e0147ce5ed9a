//! Systems with no address agree on one of them to found a network, so that a mesh that boots at once becomes one.
//!
//! Each draws an id, and passes on in its roster the lowest that it knows of. A system that has an address counts as
//! id 0, so whoever hears of one, even from afar, founds nothing and waits for its neighbours to hook first.
//!
//! No fixed wait suits all meshes, so a candidate also waits for an echo. A system *consents* once its links are up, all
//! its neighbours name its candidate, and those that are farther from the candidate have consented.

use std::time::Duration;

use qspn_core::{
    Time,
    link::LinkKey,
    parts::bases::{HELLO_INTERVAL, LONGEST_ROUND_TRIP},
    wire::{Candidate, Features},
};

use super::neighbours::{Adjacency, Neighbours};

/// A system that hears of no lower id than its own for this long founds the network.
const ELECTION_TIME: Duration = Duration::from_millis(600);
/// A candidate is passed on no further, so that one which has died is forgotten.
const MAX_HOPS: u8 = 128;
const ADDRESSED: Candidate = Candidate { id: 0, hops: 0 };

pub(super) struct Election {
    own_id: u64,
    candidate: Candidate,
    /// Since when that has been the candidate.
    since: Time,
    /// A neighbour that is slow, or whose link is still coming up, may know a better one. It gets until then.
    postponed_until: Time,
    /// Nobody waits longer for a candidate that does not found, or for slow neighbours. The echo takes no more.
    longest_wait: Duration,
    /// No neighbour keeps us from consenting.
    is_unopposed: bool,
    has_consented: bool,
}

impl Election {
    pub fn new(now: Time, own_id: u64) -> Self {
        Self {
            own_id,
            candidate: Candidate { id: own_id, hops: 0 },
            since: now,
            postponed_until: now + ELECTION_TIME,
            longest_wait: LONGEST_ROUND_TRIP,
            is_unopposed: true,
            has_consented: false,
        }
    }

    pub fn candidate(&self) -> Candidate {
        self.candidate
    }

    /// The candidate that we have consented to.
    pub fn consent(&self) -> Option<u64> {
        self.has_consented.then_some(self.candidate.id)
    }

    /// When to found a network, unless something changes.
    pub fn deadline(&self) -> Option<Time> {
        let latest = self.since + self.longest_wait;
        if self.candidate.id == ADDRESSED.id {
            None
        } else if self.candidate.id == self.own_id && self.is_unopposed {
            Some((self.since + ELECTION_TIME).max(self.postponed_until).min(latest))
        } else {
            Some(latest)
        }
    }

    /// When to consent, unless something changes.
    pub fn consent_due(&self) -> Option<Time> {
        let is_pending = self.is_unopposed && !self.has_consented;
        let is_for_another = ![ADDRESSED.id, self.own_id].contains(&self.candidate.id);
        // Sooner than we would found, so that on fast links the echo delays nothing.
        (is_pending && is_for_another)
            .then(|| Time::ZERO + (self.postponed_until - Time::ZERO).saturating_sub(ELECTION_TIME / 3))
    }

    /// Says whether we have just consented, so that the neighbours need to hear of it.
    pub fn poll_consent(&mut self, now: Time) -> bool {
        let is_due = self.consent_due().is_some_and(|at| at <= now);
        self.has_consented |= is_due;
        is_due
    }

    /// Waits for a neighbour with which an exchange takes `delay`. One that stays slow says so again with its next hello.
    pub fn postpone(&mut self, now: Time, delay: Duration) {
        self.postponed_until = self.postponed_until.max(now + ELECTION_TIME + (4 * delay).min(HELLO_INTERVAL + delay));
    }

    /// Picks the best candidate of the rosters, and says whether the neighbours need to hear of it. They need not if
    /// only the way to it has become shorter.
    pub fn update(&mut self, now: Time, neighbours: &Neighbours) -> bool {
        // With a connectivity identity of our own, we are in a network already.
        let own = neighbours.get(LinkKey::LOCAL).and_then(Adjacency::roster).filter(|own| !own.members.is_empty());
        let heard = neighbours.remote_rosters().chain(own).map(|roster| roster.candidate.unwrap_or(ADDRESSED));
        let heard = heard.filter(|it| it.hops < MAX_HOPS).map(|it| Candidate { hops: it.hops + 1, ..it });
        let best = heard.fold(Candidate { id: self.own_id, hops: 0 }, Candidate::min);
        let has_changed = best.id != self.candidate.id || best.hops > self.candidate.hops;
        if best.id != self.candidate.id {
            self.since = now;
            self.has_consented = false;
        }
        if has_changed {
            self.candidate = best;
        }
        self.longest_wait = LONGEST_ROUND_TRIP + neighbours.longest_round_trip() * MAX_HOPS.into();
        self.is_unopposed = neighbours.remote().all(|(_, neighbour)| self.is_supported_by(neighbour));
        has_changed
    }

    /// A neighbour of the first release never consents, so nobody waits for it.
    fn is_supported_by(&self, neighbour: &Adjacency) -> bool {
        let Some(roster) = neighbour.roster() else { return false };
        let Some(theirs) = roster.candidate else { return true };
        if !neighbour.features().contains(Features::CONSENT) {
            return true;
        }
        theirs.id == self.candidate.id && (theirs.hops <= self.candidate.hops || neighbour.consent() == Some(theirs.id))
    }
}
