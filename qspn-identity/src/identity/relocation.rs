//! Moves a g-node to another position as a block, so that its members keep their positions inside it.
//!
//! One member leads. It surveys the g-node for a *host*, a free position beside one of its borders; books that position
//! with the eldest of the g-node that it is in; and floods a `Move` through its own g-node. Each member's system then
//! replaces its identity. A *migration* is a move that can take its time, so the old identities forward until the new
//! ones work. After a conflict or a merge the old identities go at once.

use std::time::Duration;

use qspn_core::{
    Time,
    wire::{Answer, Ask, Echo, Explore, Grant, Host, Move, Place, Question, SignalBody},
};
use qspn_hier::{Level, Summary};
use tracing::debug;

use super::{
    context::{IdentityContext, Task, survey_of},
    neighbourhood::Neighbourhood,
};
use crate::{
    messages::SystemEvent,
    notice::{Origin, Refusal},
    timing::{Backoff, ORDER_TIMEOUT, Tries, timeout},
};

/// How long the survey and the booking may take together.
const TIMEOUT: Duration = Duration::from_secs(4);
/// The same for an operator's order. Nothing repeats that, so it gets nearly all the time that the operator waits.
const OPERATOR_TIMEOUT: Duration = ORDER_TIMEOUT.saturating_sub(Duration::from_secs(1));
/// The same for a move in a chain, whose host has room only when all the moves after it are done.
const CHAIN_TIMEOUT: Duration = Duration::from_secs(15);
/// When to ask the host again, after "busy" and after no answer.
const BUSY_RETRY: Duration = Duration::from_millis(100);
const SILENT_RETRY: Duration = Duration::from_millis(1500);
/// Nobody relies yet on the addresses of a network this young.
const YOUNG_NETWORK: Duration = Duration::from_secs(2);
/// A network with at most so many nodes dissolves when it meets a greater one: each of its nodes hooks to that.
const DISSOLVES_WHEN_YOUNG: u32 = 64;
const DISSOLVES_AT_ANY_AGE: u32 = 2;
/// After the first path to another network, its other paths get this long to come.
const MERGE_DELAY: Duration = Duration::from_millis(100);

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
    Surveying,
    Booking { host: Host, ask_at: Time },
}

/// A move that this identity leads.
#[derive(Clone, Copy)]
struct Relocation {
    reason: Reason,
    /// The level of the g-node that moves.
    block: Level,
    /// The level of the position that it gives up: higher than `block` if it is all that its parents hold. If 1.2.* is
    /// the only child of 1.*.*, then moving it frees 1.*.* too.
    vacated: Level,
    progress: Progress,
    /// The survey's, if there is one.
    token: u64,
    /// How often the host has said no. Each time the question changes.
    refusals: u32,
    until: Time,
}

pub(super) struct Relocator {
    current: Option<Relocation>,
    /// Its requests to the host, each with the `refusals` before it.
    requests: Tries<u32>,
    born: Time,
    /// We founded this network, and any other top-level g-node is another network's. That ends when we book one
    /// ourselves, or have met one and stayed once the network was no longer young. A restarted founder cannot know.
    may_merge: bool,
    /// We have seen another network and stayed, so a later view of it is no new meeting.
    has_met: bool,
    /// When to decide whether to enter that other network.
    merge_at: Option<Time>,
    timeouts: Backoff,
}

impl Relocator {
    pub fn new(now: Time, origin: Origin) -> Self {
        let may_merge = origin == Origin::Founded;
        Self {
            current: None,
            requests: Tries::default(),
            born: now,
            may_merge,
            has_met: false,
            merge_at: None,
            timeouts: Backoff::default(),
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        let current = self.current.map(|relocation| match relocation.progress {
            Progress::Surveying => relocation.until,
            Progress::Booking { ask_at, .. } => ask_at.min(relocation.until),
        });
        current.into_iter().chain(self.merge_at).min()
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
        let token = cx.new_token();
        let least = if reason == Reason::Operator { OPERATOR_TIMEOUT } else { Duration::ZERO };
        let until = cx.now + timeout(TIMEOUT + 8 * cx.lag, self.timeouts.failures(cx.now)).max(least);
        let progress = Progress::Surveying;
        self.requests.clear();
        self.current = Some(Relocation { reason, block, vacated: explore.level, progress, token, until, refusals: 0 });
        cx.tasks.push_back(Task::Survey { token, explore: Explore { block: Some(block), ..explore }, via: None });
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
        self.requests.clear();
        self.current = Some(Relocation {
            reason: Reason::Chain,
            block: host.block,
            vacated: host.block,
            progress: Progress::Booking { host, ask_at: cx.now },
            token: 0,
            until: cx.now + CHAIN_TIMEOUT,
            refusals: 0,
        });
    }

    pub fn watch_for_other_network(&mut self, cx: &IdentityContext) {
        let top = cx.neighbourhood.plan.depth() - 1;
        if self.may_merge && top > 0 && !cx.neighbourhood.siblings(top).is_empty() {
            self.merge_at.get_or_insert(cx.now + MERGE_DELAY);
        }
    }

    /// Two networks that meet just exchange routes, each as one top-level g-node. But top-level positions are few, so
    /// the lesser gives its own up if that changes few addresses, or if the top level is nearly full.
    pub fn consider_merge(&mut self, cx: &mut IdentityContext, scarce_at_top: bool) {
        if self.merge_at.take_if(|at| *at <= cx.now).is_none() {
            return;
        }
        let here = &*cx.neighbourhood;
        let top = here.plan.depth() - 1;
        let Some(own) = here.summary(top).filter(|_| self.may_merge && here.is_eldest(top)) else { return };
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
        let Some(relocation) = self.current.as_mut().filter(|relocation| relocation.token == token) else { return };
        if echo.met || echo.contended {
            return self.give_up(cx, Refusal::Busy);
        }
        // A single node that has lost just hooks afresh. While it stayed, it would hide its rival from some members.
        let is_lone_loser = relocation.reason == Reason::Conflict && relocation.block == 0;
        match echo.host {
            Some(host) if !is_lone_loser => relocation.progress = Progress::Booking { host, ask_at: cx.now },
            _ => self.find_no_place(cx, Refusal::NoHost),
        }
    }

    /// Times the move out, or asks its host for a position.
    pub fn wake(&mut self, cx: &mut IdentityContext) {
        let Some(relocation) = &mut self.current else { return };
        if relocation.until <= cx.now {
            self.timeouts.fail(cx.now);
            return match relocation.progress {
                Progress::Surveying => self.give_up(cx, Refusal::NoAnswer),
                Progress::Booking { .. } => self.find_no_place(cx, Refusal::NoAnswer),
            };
        }
        if let Progress::Booking { host, ask_at } = &mut relocation.progress
            && *ask_at <= cx.now
        {
            *ask_at = cx.now + timeout(SILENT_RETRY + 4 * cx.lag, self.timeouts.failures(cx.now));
            let level = host.level + 1;
            // The host also says no if its free positions are all reserved.
            let insists = relocation.refusals % 2 == 1 && relocation.reason != Reason::Conflict;
            let kind = if insists { Question::PlaceIfReserved } else { Question::Place };
            let ask = Ask { gnode: host.gateway.gnode(level), level, question: kind(Place { alone: true }) };
            self.requests.add(cx.ask(None, ask), relocation.refusals);
        }
    }

    pub fn host_answered(&mut self, cx: &mut IdentityContext, token: u64, answer: &Answer) {
        let retry_at = cx.after_about(BUSY_RETRY + 2 * cx.lag);
        let (Some(relocation), Some(&refusals)) = (&mut self.current, self.requests.get(token)) else { return };
        let Relocation { reason, block, vacated, progress: Progress::Booking { host, .. }, .. } = *relocation else {
            return;
        };
        match answer {
            Answer::Granted(grant) if grant.level == host.level => {
                // While a move of a chain waited its turn, its gateway may have left for good.
                let is_adjacent =
                    cx.neighbourhood.peers().any(|peer| peer.member.address.shares(&grant.place, grant.level + 1));
                if reason != Reason::Chain || is_adjacent {
                    let is_migration = matches!(reason, Reason::Operator | Reason::Chain);
                    self.order_move(cx, block, vacated, Some(*grant), is_migration);
                }
                self.current = None;
            }
            // Any grant will do, but this answers a question that we no longer ask.
            _ if refusals != relocation.refusals => {}
            // The peer that showed us the room may have a wrong picture of its g-node while the conflict lasts, and would
            // show it again. So the loser asks for a position one level up, which another eldest books.
            Answer::No(_) if reason == Reason::Conflict && host.level + 1 < cx.neighbourhood.plan.depth() => {
                relocation.refusals += 1;
                relocation.progress =
                    Progress::Booking { host: Host { level: host.level + 1, ..host }, ask_at: cx.now };
            }
            // These can go nowhere else. A chain asks in both ways by turns, since an old eldest knows only one.
            Answer::No(_) if reason == Reason::Chain || (reason == Reason::Operator && refusals == 0) => {
                relocation.refusals += 1;
                relocation.progress = Progress::Booking { host, ask_at: retry_at };
            }
            Answer::No(_) => self.find_no_place(cx, Refusal::NoHost),
            _ if self.requests.is_latest(token) => relocation.progress = Progress::Booking { host, ask_at: retry_at },
            _ => {}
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
        for peer in cx.neighbourhood.peers_inside(order.block) {
            cx.signal(peer, token, SignalBody::Move(order));
        }
        cx.tell_system(SystemEvent::Relocate(cx.neighbourhood.id, Box::new(order)));
    }
}

/// The lowest level whose g-node has all the members of our g-node of `level`. A smaller block fits more hosts.
fn smallest_block(here: &Neighbourhood, level: Level) -> Level {
    (0..level).rev().find(|&inner| !here.siblings(inner).is_empty()).map_or(0, |inner| inner + 1)
}
