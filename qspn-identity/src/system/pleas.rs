//! Answers the plea of a neighbour that finds no room.
//!
//! The cheapest way changes no address: this system takes a connectivity identity in a g-node with room, or founds a
//! g-node with one, and the neighbour hooks to that. Only where neither can be had do others migrate.

use std::time::Duration;

use fastrand::Rng;
use qspn_core::{
    Time,
    map::Neighbour,
    wire::{Answer, Nothing, Plea, Reply, SignalBody},
};
use qspn_hier::{IdentityId, Level};
use tracing::debug;

use super::{context::SystemContext, hooking::HookingInputs, identities::NewIdentity, openings::best_opening};
use crate::{
    messages::IdentityEvent,
    notice::Origin,
    timing::{Backoff, Tries, timeout},
};

const ANSWER_TIMEOUT: Duration = Duration::from_millis(1500);
/// The most addresses that a migration path may change.
const MAX_BUDGET: u32 = 256;

/// Our request for a position at which to found a g-node.
struct PendingBooking {
    token: u64,
    until: Time,
}

/// A plea, as it came to one of our identities.
pub(super) struct ReceivedPlea {
    pub from: Neighbour,
    pub to: IdentityId,
    pub token: u64,
    pub plea: Plea,
}

#[derive(Default)]
pub(super) struct PleaHandler {
    booking: Option<PendingBooking>,
    /// Requests that were given up. A late grant is taken, or its position would stay booked for nobody.
    overdue: Tries<()>,
    timeouts: Backoff,
}

impl PleaHandler {
    pub fn deadline(&self) -> Option<Time> {
        self.booking.as_ref().map(|booking| booking.until)
    }

    pub fn awaits(&self, token: u64) -> bool {
        self.booking.as_ref().is_some_and(|booking| booking.token == token) || self.overdue.get(token).is_some()
    }

    /// Gives the connectivity identity to start, if one can be had at once. `has_room_soon` says that one of ours has
    /// room or is still starting, in which case the neighbour will learn more from our roster.
    pub fn receive_plea(
        &mut self,
        cx: &mut SystemContext,
        inputs: &mut HookingInputs,
        has_room_soon: bool,
        ReceivedPlea { from, to, token, plea }: ReceivedPlea,
    ) -> Option<NewIdentity> {
        if has_room_soon || self.booking.is_some() {
            debug!("a plea for room from {} is ignored: there is room here, or will be soon", from.id);
            return None;
        }
        let waiting = inputs.neighbours.remote_rosters().filter(|roster| roster.candidate.is_some()).count();
        let serves_several = waiting > 1 || inputs.neighbours.is_hub();
        // Otherwise the neighbour may as well found a g-node at that level by itself.
        let helps = |level: Level| serves_several || plea.level.is_none_or(|own_level| level < own_level);
        match best_opening(inputs.neighbours, |_, _| false).filter(|opening| helps(opening.level)) {
            // A virtual position needs no booking.
            Some(opening) if opening.level == 0 => {
                return Some(NewIdentity::connectivity(inputs.rng, opening.address, 0, Origin::Anchor, 0));
            }
            Some(opening) => {
                let (token, asker) = (inputs.rng.u64(..), IdentityId(inputs.rng.u64(..)));
                let until = cx.now + timeout(ANSWER_TIMEOUT + 8 * inputs.lag, self.timeouts.failures(cx.now));
                self.booking = Some(PendingBooking { token, until });
                cx.signal(asker, opening.sponsor, token, opening.request(false));
            }
            None if plea.level.is_none() => cx.tell_identity(to, IdentityEvent::MakeRoom(plea.budget.min(MAX_BUDGET))),
            None => cx.signal(to, from, token, SignalBody::Reply(Reply { answer: Answer::No(Nothing {}) })),
        }
        None
    }

    /// Gives the identity that founds the booked g-node. After a refusal, those who still need room plead again.
    pub fn answered(&mut self, rng: &mut Rng, token: u64, answer: &Answer) -> Option<NewIdentity> {
        if self.booking.take_if(|booking| booking.token == token).is_none() {
            self.overdue.get(token)?;
        }
        let Answer::Granted(grant) = answer else { return None };
        self.booking = None;
        self.overdue.clear();
        Some(NewIdentity::connectivity(rng, grant.place, 0, Origin::Anchor, grant.level))
    }

    pub fn wake(&mut self, now: Time) {
        if let Some(booking) = self.booking.take_if(|booking| booking.until <= now) {
            self.overdue.add(booking.token, ());
            self.timeouts.fail(now);
        }
    }
}

#[cfg(test)]
mod tests {
    use qspn_core::wire::Grant;
    use qspn_hier::Address;

    use super::*;

    #[test]
    fn a_late_grant_founds_a_gnode_and_a_second_grant_does_not() {
        let (mut handler, rng) = (PleaHandler::default(), &mut Rng::with_seed(1));
        handler.booking = Some(PendingBooking { token: 1, until: Time::ZERO });
        handler.wake(Time::ZERO);
        handler.booking = Some(PendingBooking { token: 2, until: Time::ZERO + ANSWER_TIMEOUT });
        assert!(handler.awaits(1));
        let granted = Answer::Granted(Grant { place: Address::from_fn(2, |_| 1.into()), level: 1, eldership: 1 });
        assert_eq!([1, 2].map(|token| handler.answered(rng, token, &granted).is_some()), [true, false]);
    }
}
