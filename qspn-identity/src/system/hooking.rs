//! How a system with no main identity gets an address.
//!
//! - With a stored address, it sends a question toward that address, and resumes it unless a live holder answers.
//! - Beside a neighbour that has an address, it *hooks*: it picks an [`Opening`] from the rosters, and asks the eldest of
//!   that g-node, through the neighbour, to book a position. Where there is no room it pleads with a neighbour to make some.
//! - With neither, it founds a network if it wins the [`Election`].
//!
//! Along a chain each newcomer waits for the one before it, and for an eldest that is ever farther away. So the time
//! for a g-node to fill grows with the square of its length. Passing requests on before having an address would make
//! that linear. But more newcomers then queue for a g-node than it has room for, and some end up changing their
//! addresses.

use std::time::Duration;

use fastrand::Rng;
use qspn_core::{
    Time,
    link::LinkKey,
    map::Neighbour,
    parts::{
        Timer, Waits,
        bases::{CONVERGENCE, MESH_ROUND_TRIP},
        earliest, jitter,
    },
    wire::{Answer, Ask, Candidate, Grant, Nothing, Plea, Question, SignalBody},
};
use qspn_hier::{Address, IdentityId, Level, Plan};
use tracing::debug;

use super::{
    context::SystemContext,
    election::Election,
    identities::NewIdentity,
    neighbours::Neighbours,
    openings::{Opening, best_opening},
};
use crate::{
    booking::{Booking, BookingAnswer, retry_after_busy},
    identity::random_address,
    notice::{Notice, Origin},
    stored::Seat,
    timing::RESUME_WAIT,
};

/// After one neighbour's roster, the others' get this long to come.
const ROSTER_WAIT: Duration = Duration::from_millis(3);
/// After so many timeouts any other opening is better than the one that does not answer.
const MAX_TIMEOUTS: u32 = 4;
/// Before founding a g-node we wait up to this long, in case a neighbour founds one for us both.
const FOUNDING_WAIT: Duration = Duration::from_millis(400);
/// A g-node that had no room is not asked again for the first of these. One that refuses twice in a row has room only in
/// the neighbours' eyes, and gets the longest, which outlasts the wait for a sponsor.
const AVOIDANCE: Waits = Waits::new(Duration::from_millis(700), Duration::from_secs(5));
/// After this many pleas in vain, each with twice the budget of the last, there is no room.
const MAX_PLEAS: u32 = 7;
/// The time between pleas grows by the first with each. It is the longest once there is no room.
const PLEA_GAPS: Waits = Waits::new(Duration::from_millis(600), Duration::from_secs(20));

#[derive(Clone, Copy)]
enum HookingState {
    /// We have a stored address, and wait for a neighbour through which to verify it.
    Resuming(Seat),
    /// We have asked whether another node holds the stored address.
    Verifying { seat: Seat, token: u64 },
    /// We look at the rosters at the next try, or when a request for a position times out.
    Choosing,
    /// We have asked a neighbour to make room. It answers only to refuse: success shows in its roster.
    Pleading { token: u64 },
}

/// While there is no room at level 0, so that someone has to found a g-node.
#[derive(Clone, Copy)]
struct FoundingWait {
    not_before: Time,
    /// Until then we would rather have the sponsor do it.
    sponsor_until: Time,
}

/// What the system has to do next.
pub(super) enum HookingOutcome {
    /// Start this main identity. Hooking is over.
    Placed(NewIdentity),
    /// Start this connectivity identity, and go on. With no address we can still forward between our neighbours.
    Forward(NewIdentity),
    /// The stored address is another node's. Start over without it.
    Taken(Address),
}

/// What hooking needs of the rest of the system.
pub(super) struct HookingInputs<'a> {
    pub plan: &'a Plan,
    pub neighbours: &'a Neighbours,
    pub rng: &'a mut Rng,
    pub lag: Duration,
}

pub(super) struct Hooking {
    /// Stands as the sender of our questions, since we have no identity yet.
    id: IdentityId,
    state: HookingState,
    election: Election,
    /// Off while we wait for a position to be booked, or for a roster to change.
    next_try: Timer,
    /// We ask nothing before this.
    earliest: Time,
    /// Each request with the time at which it went.
    booking: Booking<(Opening, Time)>,
    /// The openings that were refused or did not answer, and until when to pass them over.
    avoided: Vec<(Opening, Time)>,
    last_refused: Option<Opening>,
    founding_wait: Option<FoundingWait>,
    timeouts: u32,
    pleas: u32,
    last_plea: Time,
}

impl Hooking {
    pub fn new(now: Time, rng: &mut Rng, stored: Option<Seat>) -> Self {
        let id = IdentityId(rng.u64(1..));
        let (state, wait) = match stored {
            Some(seat) => (HookingState::Resuming(seat), RESUME_WAIT),
            None => (HookingState::Choosing, ROSTER_WAIT),
        };
        Self {
            id,
            state,
            election: Election::new(now, id.0),
            next_try: Timer::at(now + wait),
            earliest: now,
            booking: Booking::default(),
            avoided: Vec::new(),
            last_refused: None,
            founding_wait: None,
            timeouts: 0,
            pleas: 0,
            last_plea: now,
        }
    }

    /// The same, but it asks for no position before `time`.
    pub fn not_before(self, time: Time) -> Self {
        Self { earliest: time, ..self }
    }

    pub fn is_resuming(&self) -> bool {
        matches!(self.state, HookingState::Resuming(_) | HookingState::Verifying { .. })
    }

    pub fn has_no_room(&self) -> bool {
        self.pleas > MAX_PLEAS
    }

    /// Whether only a change elsewhere can help.
    pub fn is_stuck(&self) -> bool {
        self.deadline().is_none() || (self.has_no_room() && self.election.deadline().is_none())
    }

    /// Our candidate for founding a network. While resuming we name none, so the neighbours treat us as addressed.
    pub fn candidate(&self) -> Option<Candidate> {
        (!self.is_resuming()).then(|| self.election.candidate())
    }

    pub fn postpone_founding(&mut self, now: Time, delay: Duration) {
        self.election.postpone(now, delay);
    }

    pub fn consent(&self) -> Option<u64> {
        self.election.consent()
    }

    /// Says whether the neighbours need to hear of our consent.
    pub fn poll_consent(&mut self, now: Time) -> bool {
        self.election.poll_consent(now)
    }

    pub fn consent_due(&self) -> Option<Time> {
        self.election.consent_due()
    }

    fn founds_at(&self) -> Option<Time> {
        if self.is_resuming() { None } else { self.election.deadline() }
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest(&[self.next_try.deadline(), self.booking.deadline(), self.founds_at()])
    }

    /// That of our question about the stored address, or of our plea.
    fn token(&self) -> Option<u64> {
        match self.state {
            HookingState::Resuming(_) | HookingState::Choosing => None,
            HookingState::Verifying { token, .. } | HookingState::Pleading { token } => Some(token),
        }
    }

    pub fn awaits(&self, token: u64) -> bool {
        self.token() == Some(token) || self.booking.takes_answer(token)
    }

    /// Says whether our candidate has changed, so that the neighbours need our roster.
    pub fn rosters_changed(&mut self, now: Time, neighbours: &Neighbours) -> bool {
        let has_changed = self.election.update(now, neighbours);
        let awaits_answer = matches!(self.state, HookingState::Verifying { .. }) || self.booking.is_waiting();
        if !awaits_answer && neighbours.sponsors().next().is_some() {
            self.next_try.set_by(now + ROSTER_WAIT);
        }
        has_changed
    }

    pub fn wake(&mut self, cx: &mut SystemContext, inputs: &mut HookingInputs) -> Option<HookingOutcome> {
        if self.deadline().is_none_or(|at| at > cx.now) {
            return None;
        }
        if let HookingState::Resuming(seat) | HookingState::Verifying { seat, .. } = self.state {
            return self.resume(cx, inputs, seat);
        }
        if self.founds_at().is_some_and(|at| at <= cx.now) {
            let address = random_address(inputs.plan, inputs.rng);
            let founder = NewIdentity { address, eldership: 0, origin: Origin::Founded, entry: None };
            return Some(HookingOutcome::Placed(founder));
        }
        if cx.now < self.earliest {
            self.next_try.set(self.earliest);
            return None;
        }
        self.state = HookingState::Choosing;
        if let Some((opening, _)) = self.booking.timed_out(cx.now) {
            self.booking_timed_out(cx.now, inputs.neighbours, opening);
        }
        self.avoided.retain(|&(_, until)| until > cx.now);
        let is_avoided =
            |address: &Address, level: Level| self.avoided.iter().any(|(it, _)| it.is_same(address, level));
        match best_opening(inputs.neighbours, is_avoided) {
            Some(opening) => {
                self.take_opening(cx, inputs, opening);
                None
            }
            None => self.plead_for_migration(cx, inputs),
        }
    }

    /// Gives the question's token.
    fn ask(&self, cx: &mut SystemContext, rng: &mut Rng, to: Neighbour, body: SignalBody) -> u64 {
        let token = rng.u64(..);
        cx.signal(self.id, to, token, body);
        token
    }

    /// Only a `Holder` answer proves the address taken. "No", "busy" and silence count as free: a route left from our own
    /// last run leads to no answer, and we must be back before the neighbours give us up. A wrong guess is settled
    /// later, as a conflict.
    fn resume(&mut self, cx: &mut SystemContext, inputs: &mut HookingInputs, seat: Seat) -> Option<HookingOutcome> {
        let Seat { address, eldership } = seat;
        let sponsors = inputs.neighbours.sponsors();
        let closest = sponsors.map(|sponsor| (address.divergence(&sponsor.member.address), sponsor.neighbour)).min();
        if let (HookingState::Resuming(_), Some((_, sponsor))) = (self.state, closest) {
            let ask = Ask { gnode: address, level: 0, question: Question::Holder(Nothing {}) };
            self.state =
                HookingState::Verifying { seat, token: self.ask(cx, inputs.rng, sponsor, SignalBody::Ask(ask)) };
            self.next_try.set(cx.now + RESUME_WAIT);
            return None;
        }
        let entry = closest.and_then(|(level, _)| level);
        Some(HookingOutcome::Placed(NewIdentity { address, eldership, origin: Origin::Resumed, entry }))
    }

    /// Silence may only mean a long way, so another g-node is tried only if it has room at as low a level.
    fn booking_timed_out(&mut self, now: Time, neighbours: &Neighbours, opening: Opening) {
        self.timeouts = self.timeouts.saturating_add(1);
        let other = best_opening(neighbours, |address, level| opening.is_same(address, level));
        if other.is_some_and(|other| other.level <= opening.level) || self.timeouts > MAX_TIMEOUTS {
            self.avoided.push((opening, now + AVOIDANCE.first));
        }
    }

    fn take_opening(&mut self, cx: &mut SystemContext, inputs: &mut HookingInputs, opening: Opening) {
        let now = cx.now;
        let is_alone = inputs.neighbours.remote_rosters().all(|roster| roster.candidate.is_none());
        if opening.level == 0 {
            self.founding_wait = None;
        } else {
            let not_before = now + FOUNDING_WAIT * inputs.rng.u32(200..1000) / 1000;
            // A sponsor gets the time for two tries at a booking.
            let sponsor_until = now + 2 * MESH_ROUND_TRIP;
            let wait = self.founding_wait.get_or_insert(FoundingWait { not_before, sponsor_until });
            if now < wait.not_before {
                self.next_try.set(wait.not_before);
                return;
            }
            // A g-node that we create and no neighbour joins stays a single node, and wastes a position.
            // Created by the sponsor, it also serves the sponsor's other neighbours.
            let is_wasteful = opening.is_scarce || (is_alone && (opening.sponsor_is_hub || opening.level > 1));
            if is_wasteful && now < wait.sponsor_until {
                wait.not_before = now + jitter(inputs.rng, FOUNDING_WAIT);
                self.next_try.set(wait.not_before);
                let plea = SignalBody::Plea(Plea { level: Some(opening.level), budget: 0 });
                self.state = HookingState::Pleading { token: self.ask(cx, inputs.rng, opening.sponsor, plea) };
                return;
            }
        }
        self.next_try.cancel();
        let token = self.booking.new_token(inputs.rng);
        cx.signal(self.id, opening.sponsor, token, opening.request(is_alone));
        self.booking.sent(now, token, (opening, now), 8 * inputs.lag, self.timeouts);
    }

    fn next_plea(&self) -> Time {
        self.last_plea + if self.has_no_room() { PLEA_GAPS.longest } else { PLEA_GAPS.first * self.pleas }
    }

    /// No adjacent g-node has room, so others have to move.
    fn plead_for_migration(&mut self, cx: &mut SystemContext, inputs: &mut HookingInputs) -> Option<HookingOutcome> {
        let HookingInputs { plan, neighbours, rng, .. } = inputs;
        let Some(sponsor) = rng.choice(Vec::from_iter(neighbours.sponsors().map(|sponsor| sponsor.neighbour))) else {
            self.next_try.cancel();
            return None;
        };
        let mut outcome = None;
        // Still without an address after one plea, we may be all that joins our neighbours. So we forward between them
        // from a virtual top-level position. No `Origin` says that, and the nearest is `LeftBehind`.
        let has_no_identity = neighbours.members(LinkKey::LOCAL).is_empty();
        if self.pleas > 0 && has_no_identity && neighbours.remote_rosters().count() > 1 {
            let (top, anywhere) = (plan.depth() - 1, random_address(plan, rng));
            outcome =
                Some(HookingOutcome::Forward(NewIdentity::connectivity(rng, anywhere, top, Origin::LeftBehind, top)));
        }
        if cx.now >= self.next_plea() {
            let plea = SignalBody::Plea(Plea { level: None, budget: 2 << self.pleas.min(MAX_PLEAS) });
            self.state = HookingState::Pleading { token: self.ask(cx, rng, sponsor, plea) };
            self.pleas = self.pleas.saturating_add(1);
            self.last_plea = cx.now;
            if self.pleas == MAX_PLEAS + 1 {
                cx.notice(Notice::NoRoom);
            }
        }
        self.next_try.set(self.avoided.iter().map(|&(_, until)| until).fold(self.next_plea(), Time::min));
        outcome
    }

    pub fn answered(
        &mut self,
        now: Time,
        inputs: &mut HookingInputs,
        token: u64,
        answer: &Answer,
    ) -> Option<HookingOutcome> {
        if self.token() != Some(token) {
            let ((opening, asked), answer) = self.booking.answered(token, answer)?;
            return self.booking_answered(now, inputs, opening, now - asked, answer);
        }
        match (self.state, answer) {
            (HookingState::Verifying { seat, .. }, Answer::Holder(_)) => {
                return Some(HookingOutcome::Taken(seat.address));
            }
            (HookingState::Verifying { .. }, _) => self.next_try.set(now),
            // The sponsor will not found a g-node, so we do.
            (HookingState::Pleading { .. }, Answer::No(_)) if self.founding_wait.is_some() => {
                self.founding_wait = Some(FoundingWait { not_before: now, sponsor_until: now });
                self.try_again(now);
            }
            _ => debug!("the answer to our plea {token:x} is ignored: it changes nothing"),
        }
        None
    }

    fn booking_answered(
        &mut self,
        now: Time,
        inputs: &mut HookingInputs,
        opening: Opening,
        round_trip: Duration,
        answer: BookingAnswer,
    ) -> Option<HookingOutcome> {
        match answer {
            BookingAnswer::Granted(grant) => return self.granted(now, inputs.neighbours, opening, grant),
            BookingAnswer::Refused | BookingAnswer::RefusedLate => {
                let is_again =
                    self.last_refused.replace(opening).is_some_and(|it| it.is_same(&opening.address, opening.level));
                // It has to last until the g-nodes above have answered too.
                let span = if is_again { AVOIDANCE.longest } else { AVOIDANCE.first } + 4 * round_trip;
                self.avoided.push((opening, now + span));
                if answer == BookingAnswer::Refused {
                    self.try_again(now);
                }
            }
            BookingAnswer::Busy => {
                let at = retry_after_busy(now, inputs.rng, inputs.lag);
                if let Some(wait) = &mut self.founding_wait {
                    wait.not_before = at;
                }
                self.try_again(at);
            }
        }
        None
    }

    fn granted(
        &mut self,
        now: Time,
        neighbours: &Neighbours,
        opening: Opening,
        grant: Grant,
    ) -> Option<HookingOutcome> {
        // In the line 0.0 - us - 0.1, the eldest 0.0 cannot see 0.1, and grants us that address. We would lose it to our
        // neighbour and be granted it again, for ever. So we hook elsewhere, and from there witness that 0.* is split.
        let mut members = neighbours.remote_rosters().flat_map(|roster| &roster.members);
        if members.any(|member| member.address == grant.place && !member.retiring) {
            debug!("the grant of {} is ignored: a neighbour has that address", grant.place);
            // Long enough for several tries at a place elsewhere.
            self.avoided.push((opening, now + 5 * CONVERGENCE));
            self.try_again(now);
            return None;
        }
        let (address, eldership, entry) = (grant.place, grant.eldership, Some(opening.level));
        Some(HookingOutcome::Placed(NewIdentity { address, eldership, origin: Origin::Hooked, entry }))
    }

    fn try_again(&mut self, at: Time) {
        self.state = HookingState::Choosing;
        self.booking.stop_waiting();
        self.next_try.set(at);
    }
}
