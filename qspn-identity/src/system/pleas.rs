//! Answers the plea of a neighbour that finds no room.
//!
//! The cheapest way changes no address: this system takes a connectivity identity in a g-node with room, or founds a
//! g-node with one, and the neighbour hooks to that. Only where neither can be had do others migrate.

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
    booking::{Booking, BookingAnswer},
    messages::IdentityEvent,
    notice::Origin,
    timing::RecentFailures,
};

/// The most addresses that a migration path may change.
const MAX_BUDGET: u32 = 256;

/// A plea, as it came to one of our identities.
pub(super) struct ReceivedPlea {
    pub from: Neighbour,
    pub to: IdentityId,
    pub token: u64,
    pub plea: Plea,
}

#[derive(Default)]
pub(super) struct PleaHandler {
    /// For a position at which to found a g-node.
    booking: Booking<()>,
    timeouts: RecentFailures,
}

impl PleaHandler {
    pub fn deadline(&self) -> Option<Time> {
        self.booking.deadline()
    }

    pub fn awaits(&self, token: u64) -> bool {
        self.booking.takes_answer(token)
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
        if has_room_soon || self.booking.is_waiting() {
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
                let (token, asker) = (self.booking.new_token(inputs.rng), IdentityId(inputs.rng.u64(..)));
                self.booking.sent(cx.now, token, (), 8 * inputs.lag, self.timeouts.count(cx.now));
                cx.signal(asker, opening.sponsor, token, opening.request(false));
            }
            None if plea.level.is_none() => cx.tell_identity(to, IdentityEvent::MakeRoom(plea.budget.min(MAX_BUDGET))),
            None => cx.signal(to, from, token, SignalBody::Reply(Reply { answer: Answer::No(Nothing {}) })),
        }
        None
    }

    /// Gives the identity that founds the booked g-node. After a refusal, those who still need room plead again.
    pub fn answered(&mut self, rng: &mut Rng, token: u64, answer: &Answer) -> Option<NewIdentity> {
        let ((), BookingAnswer::Granted(grant)) = self.booking.answered(token, answer)? else { return None };
        self.booking = Booking::default();
        Some(NewIdentity::connectivity(rng, grant.place, 0, Origin::Anchor, grant.level))
    }

    pub fn wake(&mut self, now: Time) {
        if self.booking.timed_out(now).is_some() {
            self.timeouts.add(now);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use qspn_core::{parts::bases::MESH_ROUND_TRIP, wire::Grant};
    use qspn_hier::Address;

    use super::*;

    fn granted() -> Answer {
        Answer::Granted(Grant { place: Address::from_fn(2, |_| 1.into()), level: 1, eldership: 1 })
    }

    #[test]
    fn a_late_grant_founds_a_gnode_and_a_second_grant_does_not() {
        let (mut handler, rng) = (PleaHandler::default(), &mut Rng::with_seed(1));
        handler.booking.sent(Time::ZERO, 1, (), Duration::ZERO, 0);
        handler.wake(Time::ZERO + MESH_ROUND_TRIP);
        assert!(handler.deadline().is_none() && handler.awaits(1));
        handler.booking.sent(Time::ZERO + MESH_ROUND_TRIP, 2, (), Duration::ZERO, 1);
        assert_eq!([1, 2].map(|token| handler.answered(rng, token, &granted()).is_some()), [true, false]);
    }

    #[test]
    fn a_grant_that_comes_after_busy_founds_a_gnode() {
        let (mut handler, rng) = (PleaHandler::default(), &mut Rng::with_seed(1));
        handler.booking.sent(Time::ZERO, 1, (), Duration::ZERO, 0);
        let answers = [Answer::Busy(Nothing {}), granted()];
        assert_eq!(answers.map(|answer| handler.answered(rng, 1, &answer).is_some()), [false, true]);
    }
}
