//! Moves a g-node to another position as a block, so that its members keep their positions inside it.
//!
//! One member leads. It surveys the g-node for a *host*, a free position beside one of its borders; books that position
//! with the eldest of the g-node that it is in; and floods a `Move` through its own g-node. Each member's system then
//! replaces its identity. A *migration* is a move that can take its time, so the old identities forward until the new
//! ones work. After a conflict or a merge the old identities go at once.

use std::time::Duration;

use qspn_core::{
    Time,
    parts::{
        Timer,
        bases::{LINK_ROUND_TRIP, MESH_ROUND_TRIP},
        earliest,
    },
    wire::{Answer, Echo, Explore, Grant, Host, Move, Place, Question, SignalBody},
};
use qspn_hier::{Level, Summary};
use tracing::debug;

use super::{
    context::{IdentityContext, SURVEY_TIMEOUT, Task, survey_of},
    neighbourhood::Neighbourhood,
};
use crate::{
    booking::{Booking, BookingAnswer, position_request, retry_after_busy},
    messages::SystemEvent,
    notice::{Origin, Refusal},
    timing::{ORDER_TIMEOUT, RecentFailures, timeout},
};

/// A move in a chain finds room only when all the moves after it are done. It waits for as long as so many take.
const CHAIN_MOVES: u32 = 10;
/// Nobody relies yet on the addresses of a network this young.
const YOUNG_NETWORK: Duration = Duration::from_secs(2);
/// A network with at most so many nodes dissolves when it meets a greater one: each of its nodes hooks to that.
const DISSOLVES_WHEN_YOUNG: u32 = 64;
const DISSOLVES_AT_ANY_AGE: u32 = 2;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Reason {
    /// A rival holds our position too, and outranks us.
    Conflict,
    /// Our network enters a greater one.
    Merge,
    Operator,
    /// We make room for a newcomer, as one move of a chain.
    Chain,
}

#[derive(Clone, Copy)]
enum Progress {
    Surveying { token: u64 },
    Booking(Host),
}

/// A move that this identity leads.
struct Relocation {
    reason: Reason,
    /// The level of the g-node that moves.
    block: Level,
    /// The level of the position that it gives up: higher than `block` if it is all that its parents hold. If 1.2.* is
    /// the only child of 1.*.*, then moving it frees 1.*.* too.
    vacated: Level,
    progress: Progress,
    /// The requests to the host, each with the `refusals` before it.
    booking: Booking<u32>,
    /// When to send the next, unless an answer is being waited for.
    next_request: Timer,
    /// How often the host has said no. Each time the question changes.
    refusals: u32,
    until: Time,
}

impl Relocation {
    fn new(reason: Reason, block: Level, vacated: Level, progress: Progress, until: Time) -> Self {
        let (booking, next_request) = (Booking::default(), Timer::default());
        Self { reason, block, vacated, progress, booking, next_request, refusals: 0, until }
    }

    fn ask_at(&mut self, time: Time, host: Host) {
        self.progress = Progress::Booking(host);
        self.booking.stop_waiting();
        self.next_request.set(time);
    }
}

pub(super) struct Relocator {
    current: Option<Relocation>,
    born: Time,
    /// We founded this network, and any other top-level g-node is another network's. That ends when we book one
    /// ourselves, or have met one and stayed once the network was no longer young. A restarted founder cannot know.
    may_merge: bool,
    /// We have seen another network and stayed, so a later view of it is no new meeting.
    has_met: bool,
    /// When to decide whether to enter that other network.
    merge: Timer,
    timeouts: RecentFailures,
}

impl Relocator {
    pub fn new(now: Time, origin: Origin) -> Self {
        let may_merge = origin == Origin::Founded;
        Self {
            current: None,
            born: now,
            may_merge,
            has_met: false,
            merge: Timer::default(),
            timeouts: RecentFailures::default(),
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        let Some(Relocation { until, booking, next_request, .. }) = &self.current else { return self.merge.deadline() };
        earliest(&[Some(*until), booking.deadline(), next_request.deadline(), self.merge.deadline()])
    }

    /// A top-level position that we have booked ourselves is part of our network.
    pub fn note_top_level_booking(&mut self) {
        self.may_merge = false;
    }

    fn can_lead(&self, cx: &IdentityContext) -> bool {
        !*cx.is_leaving && self.current.is_none() && !cx.neighbourhood.is_virtual()
    }

    /// Surveys the g-node that `explore` names for a host for the g-node of level `block`.
    fn begin(&mut self, cx: &mut IdentityContext, reason: Reason, block: Level, explore: Explore) {
        // The booking gets as long as the survey.
        let mut wait = timeout(2 * SURVEY_TIMEOUT + 8 * cx.lag, self.timeouts.count(cx.now));
        if reason == Reason::Operator {
            // Nothing repeats an order, so it gets nearly all the time that the operator waits.
            wait = wait.max(ORDER_TIMEOUT * 9 / 10);
        }
        let progress = Progress::Surveying { token: cx.survey(Explore { block: Some(block), ..explore }) };
        self.current = Some(Relocation::new(reason, block, explore.level, progress, cx.now + wait));
    }

    /// A witness says that a live rival holds our position at `level`. The survey also looks for the rival's eldest:
    /// if that is inside our g-node, the two are one, and the witness saw only a change of eldest.
    pub fn yield_to(&mut self, cx: &mut IdentityContext, level: Level, rival: Summary) {
        if !self.can_lead(cx) || !cx.neighbourhood.summary(level).is_some_and(|own| rival.outranks(&own)) {
            return debug!("a request to yield at level {level} is ignored: we are moving already, or are the winner");
        }
        let explore = Explore { sought: Some(rival.fingerprint.id), ..survey_of(level) };
        self.begin(cx, Reason::Conflict, smallest_block(cx.neighbourhood, level), explore);
    }

    pub fn migrate_for_operator(&mut self, cx: &mut IdentityContext, level: Level) {
        if self.can_lead(cx) {
            self.begin(cx, Reason::Operator, level, Explore { adjacent: true, ..survey_of(level) });
        } else {
            cx.tell_system(SystemEvent::MigrationRefused(Refusal::Busy));
        }
    }

    /// The search has chosen the host. It is asked again and again, until the next move of the chain has made room.
    pub fn migrate_in_chain(&mut self, cx: &mut IdentityContext, host: Host) {
        if !self.can_lead(cx) || cx.neighbourhood.address.shares(&host.gateway, host.level + 1) {
            return debug!("a request to migrate is ignored: we are moving already, or are in that g-node");
        }
        let until = cx.now + MESH_ROUND_TRIP * CHAIN_MOVES;
        let relocation = Relocation::new(Reason::Chain, host.block, host.block, Progress::Booking(host), until);
        self.current.insert(relocation).ask_at(cx.now, host);
    }

    pub fn watch_for_other_network(&mut self, cx: &IdentityContext) {
        let top = cx.neighbourhood.plan.depth() - 1;
        if self.may_merge && top > 0 && !cx.neighbourhood.siblings(top).is_empty() {
            // The other paths to that network get a moment to come.
            self.merge.set_by(cx.now + 2 * LINK_ROUND_TRIP);
        }
    }

    /// Two networks that meet just exchange routes, each as one top-level g-node. But top-level positions are few, so
    /// the lesser gives its own up if that changes few addresses, or if the top level is nearly full.
    pub fn consider_merge(&mut self, cx: &mut IdentityContext, scarce_at_top: bool) {
        if !self.merge.fire(cx.now) {
            return;
        }
        let here = &*cx.neighbourhood;
        let top = here.plan.depth() - 1;
        let Some(own) = here.summary(top) else { return };
        if !self.may_merge || !here.is_eldest(top) {
            return;
        }
        let is_young = cx.now - self.born < YOUNG_NETWORK;
        let is_too_late = self.has_met && !is_young;
        self.has_met |= !here.siblings(top).is_empty();
        self.may_merge = is_young || !self.has_met;
        if is_too_late || !self.can_lead(cx) || !here.siblings(top).values().any(|other| other.summary.outranks(&own)) {
            return;
        }
        let block = smallest_block(here, top);
        let dissolves_up_to = if is_young { DISSOLVES_WHEN_YOUNG } else { DISSOLVES_AT_ANY_AGE };
        if own.nodes <= dissolves_up_to {
            self.order_move(cx, block, top, None, false);
        } else if block < top && (is_young || scarce_at_top) {
            self.begin(cx, Reason::Merge, block, Explore { adjacent: true, ..survey_of(top) });
        }
    }

    pub fn surveyed(&mut self, cx: &mut IdentityContext, token: u64, echo: Echo) {
        let is_awaited =
            |it: &&mut Relocation| matches!(it.progress, Progress::Surveying { token: ours } if ours == token);
        let Some(relocation) = self.current.as_mut().filter(is_awaited) else { return };
        if echo.met || echo.contended {
            return self.give_up(cx, Refusal::Busy);
        }
        // A single node that has lost just hooks afresh. While it stayed, it would hide its rival from some members.
        let is_lone_loser = relocation.reason == Reason::Conflict && relocation.block == 0;
        match echo.host {
            Some(host) if !is_lone_loser => relocation.ask_at(cx.now, host),
            _ => self.find_no_place(cx, Refusal::NoHost),
        }
    }

    /// Times the move out, or asks its host for a position.
    pub fn wake(&mut self, cx: &mut IdentityContext) {
        let Some(relocation) = &mut self.current else { return };
        if relocation.until <= cx.now {
            self.timeouts.add(cx.now);
            return match relocation.progress {
                Progress::Surveying { .. } => self.give_up(cx, Refusal::NoAnswer),
                Progress::Booking(_) => self.find_no_place(cx, Refusal::NoAnswer),
            };
        }
        if let Progress::Booking(host) = relocation.progress
            && (relocation.next_request.fire(cx.now) || relocation.booking.timed_out(cx.now).is_some())
        {
            // The host also says no if its free positions are all reserved.
            let insists = relocation.refusals % 2 == 1 && relocation.reason != Reason::Conflict;
            let kind = if insists { Question::PlaceIfReserved } else { Question::Place };
            let ask = position_request(host.gateway, host.level, kind(Place { alone: true }));
            let token = relocation.booking.new_token(cx.rng);
            cx.tasks.push_back(Task::Ask { token, ask, via: None });
            relocation.booking.sent(cx.now, token, relocation.refusals, 4 * cx.lag, self.timeouts.count(cx.now));
        }
    }

    pub fn host_answered(&mut self, cx: &mut IdentityContext, token: u64, answer: &Answer) {
        let retry_at = retry_after_busy(cx.now, cx.rng, cx.lag);
        let Some(relocation) = &mut self.current else { return };
        let Relocation { reason, block, vacated, progress: Progress::Booking(host), .. } = *relocation else { return };
        let Some((refusals, answer)) = relocation.booking.answered(token, answer) else { return };
        match answer {
            BookingAnswer::Granted(grant) if grant.level == host.level => {
                // While a move of a chain waited its turn, its gateway may have left for good.
                let is_adjacent =
                    cx.neighbourhood.peers().any(|peer| peer.member.address.shares(&grant.place, grant.level + 1));
                if reason != Reason::Chain || is_adjacent {
                    let is_migration = matches!(reason, Reason::Operator | Reason::Chain);
                    self.order_move(cx, block, vacated, Some(grant), is_migration);
                }
                self.current = None;
            }
            // Any grant will do, but this answers a question that we no longer ask.
            _ if refusals != relocation.refusals => {}
            BookingAnswer::Busy | BookingAnswer::Granted(_) => relocation.ask_at(retry_at, host),
            // The rest are refusals. The peer that showed us the room may have a wrong picture of its g-node while the
            // conflict lasts, and would show it again. So the loser asks one level up, where another eldest books.
            _ if reason == Reason::Conflict && host.level + 1 < cx.neighbourhood.plan.depth() => {
                relocation.refusals += 1;
                relocation.ask_at(cx.now, Host { level: host.level + 1, ..host });
            }
            // These can go nowhere else. A chain asks in both ways by turns, since an old eldest knows only one.
            _ if reason == Reason::Chain || (reason == Reason::Operator && refusals == 0) => {
                relocation.refusals += 1;
                relocation.ask_at(retry_at, host);
            }
            _ => self.find_no_place(cx, Refusal::NoHost),
        }
    }

    /// Stays where it is. If there is a conflict after all, the witness will tell us again.
    fn give_up(&mut self, cx: &mut IdentityContext, refusal: Refusal) {
        if self.current.take().is_some_and(|relocation| relocation.reason == Reason::Operator) {
            cx.tell_system(SystemEvent::MigrationRefused(refusal));
        }
    }

    /// The loser of a conflict cannot stay, so with no place for the block its members hook one by one.
    fn find_no_place(&mut self, cx: &mut IdentityContext, refusal: Refusal) {
        match self.current.take_if(|relocation| relocation.reason == Reason::Conflict) {
            Some(Relocation { block, vacated, .. }) => self.order_move(cx, block, vacated, None, false),
            None => self.give_up(cx, refusal),
        }
    }

    fn order_move(
        &mut self,
        cx: &mut IdentityContext,
        block: Level,
        vacated: Level,
        grant: Option<Grant>,
        migration: bool,
    ) {
        let eldest = cx.neighbourhood.summary(block).map_or(0, |summary| summary.fingerprint.eldership);
        let token = cx.new_token();
        self.follow_move(cx, token, Move { block, vacated, grant, eldest, migration });
    }

    /// Passes the order on first: once this identity has been replaced, its peers no longer listen to it.
    pub fn follow_move(&mut self, cx: &mut IdentityContext, token: u64, order: Move) {
        if *cx.is_leaving {
            return;
        }
        *cx.is_leaving = true;
        self.current = None;
        cx.flood(order.block, None, token, &SignalBody::Move(order));
        cx.tell_system(SystemEvent::Relocate(cx.neighbourhood.id, Box::new(order)));
    }
}

/// The lowest level whose g-node has all the members of our g-node of `level`. A smaller block fits more hosts.
fn smallest_block(here: &Neighbourhood, level: Level) -> Level {
    (0..level).rev().find(|&inner| !here.siblings(inner).is_empty()).map_or(0, |inner| inner + 1)
}
