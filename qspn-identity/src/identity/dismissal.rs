//! A connectivity identity goes once its g-nodes hold together without it.
//!
//! To check that, it sends a survey into one peer, which has to reach all its other peers without passing through it.
//! Those who carry the survey promise to stay a while, and those who are checking themselves do not carry it. So two
//! never go at once, each counting on the other.
//!
//! A bridge ends with a move, so only a bridge may count on another. It marks its survey by seeking itself. Such a survey
//! also passes those who are checking themselves, who set `met` in place of a promise. It can then still show that the
//! bridge is needed. Otherwise the identities of a long bridge would get in each other's way for ever.
//!
//! A main identity is never dismissed. It has this duty only to give such promises.

use std::time::Duration;

use fastrand::Rng;
use qspn_core::{
    Time,
    map::Neighbour,
    parts::{Timer, Waits, bases::REFRESH, jitter},
    wire::{Echo, Explore},
};
use qspn_hier::Level;

use super::{
    context::{IdentityContext, SURVEY_TIMEOUT, Task, survey_of},
    neighbourhood::Neighbourhood,
};
use crate::{
    messages::{Departure, SystemEvent},
    timing::RecentFailures,
};

/// The first check waits this long, for the newcomers that the identity may be there for.
const GRACE: Duration = Duration::from_millis(2500);
/// How long a check may take. It doubles with each check that times out.
const CHECK_TIMEOUTS: Waits = Waits::doubling(SURVEY_TIMEOUT, 3);
/// The wait between a change and the next check. It doubles with each check that times out or meets another.
const RECHECK: Waits = Waits::doubling(Duration::from_millis(500), 6);
/// It also doubles with each check that finds us needed, but only so often. A longest wait with no check forgets those.
const MAX_DOUBLINGS_IF_NEEDED: u32 = 4;
/// The inner identities of a chain check this many times more seldom. Those at its ends nearly always find the same.
const CHAIN_SLOWDOWN: u32 = 4;
/// After so many timeouts the links are too slow for any check, and staying is the safe choice.
const MAX_TIMEOUTS: u32 = 8;
/// Most detours are short, so a first survey goes no more hops than this.
const NEARBY: u16 = 3;

pub(super) struct Dismissal {
    /// False for a main identity.
    applies: bool,
    /// When to check next, if something has changed since the last check.
    due: Timer,
    check: Option<ConnectivityCheck>,
    last_check: Time,
    grace_until: Time,
    /// Until when others count on us.
    promised_until: Time,
    /// The checks that found us needed.
    failures: u32,
    /// The checks in a row that met another identity's check.
    collisions: RecentFailures,
    timeouts: RecentFailures,
}

/// A survey under way, in our g-node of `level`.
#[derive(Clone, Copy)]
struct ConnectivityCheck {
    level: Level,
    token: u64,
    hops: u16,
    until: Time,
}

impl Dismissal {
    pub fn new(now: Time, is_virtual: bool, rng: &mut Rng) -> Self {
        let grace_until = if is_virtual { now + jitter(rng, GRACE) } else { now };
        Self {
            applies: is_virtual,
            due: if is_virtual { Timer::at(grace_until) } else { Timer::default() },
            grace_until,
            check: None,
            last_check: now,
            promised_until: now,
            failures: 0,
            collisions: RecentFailures::default(),
            timeouts: RecentFailures::default(),
        }
    }

    /// The next timer but the periodic one.
    pub fn deadline(&self) -> Option<Time> {
        self.check.map(|check| check.until).or(self.due.deadline())
    }

    pub fn next_periodic_check(&self) -> Option<Time> {
        self.applies.then(|| self.last_check + REFRESH)
    }

    fn check_timeout(&self, now: Time) -> Duration {
        CHECK_TIMEOUTS.after(self.timeouts.count(now))
    }

    /// Identities whose checks get in each other's way spread them over this long.
    fn spread(&self, cx: &IdentityContext) -> Duration {
        let setbacks = self.collisions.count(cx.now).saturating_add(self.timeouts.count(cx.now));
        RECHECK.after(setbacks) * slowdown(cx.neighbourhood)
    }

    /// Whether another identity's check must not count on us.
    pub fn may_leave(&self, cx: &IdentityContext) -> bool {
        *cx.is_leaving || self.check.is_some()
    }

    /// Says whether we can promise to stay for so many seconds, and does so.
    pub fn promise_to_stay(&mut self, cx: &IdentityContext, seconds: u8) -> bool {
        if self.may_leave(cx) {
            return false;
        }
        // It outlasts the check by the time that the outcome takes to reach us, one way.
        let until = cx.now + Duration::from_secs(seconds.into()).min(CHECK_TIMEOUTS.longest) + SURVEY_TIMEOUT / 2;
        self.promised_until = self.promised_until.max(until);
        true
    }

    /// A bridge is being built to or through this identity, which may seem needless until that is done.
    pub fn stay_for(&mut self, cx: &mut IdentityContext, span: Duration) {
        self.promised_until = self.promised_until.max(cx.now + span);
        self.arcs_changed(cx);
    }

    /// Call it when something has changed that may have made this identity needless.
    pub fn schedule_check(&mut self, cx: &mut IdentityContext) {
        if !self.applies {
            return;
        }
        // With no survey to pay for, there is no reason to back off. A long bridge goes from its ends, one by one.
        if needs_no_survey(cx.neighbourhood) {
            self.due.set_by(cx.after_about(RECHECK.first).max(self.grace_until));
        }
        if self.due.is_set() {
            return;
        }
        let slowdown = slowdown(cx.neighbourhood);
        if cx.now - self.last_check > RECHECK.longest * slowdown {
            self.failures = 0;
        }
        let backoff = RECHECK.after(self.failures.min(MAX_DOUBLINGS_IF_NEEDED)) * slowdown;
        self.due.set(cx.after_about(self.spread(cx).max(backoff)));
    }

    /// A check under way counted the peers that we had before, so it starts anew.
    pub fn arcs_changed(&mut self, cx: &mut IdentityContext) {
        self.check = None;
        self.schedule_check(cx);
    }

    pub fn wake(&mut self, cx: &mut IdentityContext) {
        let (now, Some(virtual_level)) = (cx.now, cx.neighbourhood.address.virtual_level()) else { return };
        if *cx.is_leaving {
            return;
        }
        match self.check {
            Some(check) if check.until <= now => {
                self.check = None;
                self.timeouts.add(now);
                if self.timeouts.count(now) <= MAX_TIMEOUTS {
                    self.schedule_check(cx);
                }
            }
            Some(_) => {}
            None if self.due.fire(now) || self.last_check + REFRESH <= now => {
                self.due.cancel();
                self.last_check = now;
                self.consider_leaving(cx, virtual_level);
            }
            None => {}
        }
    }

    fn consider_leaving(&mut self, cx: &mut IdentityContext, virtual_level: Level) {
        let here = &*cx.neighbourhood;
        if here.is_bootstrapping() {
            return self.schedule_check(cx);
        }
        let (parent, depth, covered) = (virtual_level + 1, here.plan.depth(), here.covered_from());
        let is_only_identity = covered > depth;
        let has_real_member = |&level: &Level| here.summary(level).is_some_and(|gnode| gnode.nodes > 0);
        // A g-node with no real member must not keep its position, or it would hide the real holder from this system.
        // Say that we are 1.2.v, with v virtual, and that the last real member of 1.2.* has gone.
        match (parent..=depth).find(has_real_member) {
            // The whole network has no real member.
            None => leave(cx, Departure::Unconditional),
            // 1.*.* has some, and another identity of this system is in there to forward for it.
            Some(level) if level > parent && level >= covered => leave(cx, Departure::Unconditional),
            // None is, so we come back as 1.v.*, directly inside 1.*.*.
            Some(level) if level > parent => leave(cx, Departure::ReplacedAt(level - 1)),
            // From here on, our parent has real members. A system with no address needs us to forward at all.
            Some(_) if is_only_identity => {}
            // Another identity's check counts on us, so ours has to wait.
            Some(_) if cx.now < self.promised_until => {
                self.due.set(self.promised_until + self.spread(cx) * cx.rng.u32(250..=1000) / 1000);
            }
            Some(level) => self.check_from(cx, level, NEARBY, cx.now + self.check_timeout(cx.now)),
        }
    }

    /// Checks our g-nodes from level `from` up, one after another, and leaves if none is left to check.
    fn check_from(&mut self, cx: &mut IdentityContext, from: Level, hops: u16, until: Time) {
        let here = &*cx.neighbourhood;
        let Some(level) = level_to_check(here, from) else {
            return leave(cx, Departure::IfCovered(here.covered_from()));
        };
        let token = cx.new_token();
        let via = cx.rng.choice(cx.neighbourhood.peers_inside(level));
        self.check = Some(ConnectivityCheck { level, token, hops, until });
        let (without, patience) = (Some(cx.neighbourhood.id), self.check_timeout(cx.now).as_secs() as u8);
        let sought = if cx.neighbourhood.is_bridge { without } else { None };
        let explore = Explore { hops_left: hops, without, patience, sought, ..survey_of(level) };
        cx.tasks.push_back(Task::Survey { token, explore, via });
    }

    pub fn surveyed(&mut self, cx: &mut IdentityContext, token: u64, echo: Echo) {
        let Some(check) = self.check.take_if(|check| check.token == token && cx.now < check.until) else { return };
        let (reached, peers) = (echo.neighbours as usize, cx.neighbourhood.peers_inside(check.level).len());
        if reached == peers && !echo.met {
            return self.check_from(cx, check.level + 1, NEARBY, check.until);
        }
        if reached < peers && echo.cut_short && check.hops == NEARBY {
            return self.check_from(cx, check.level, u16::MAX, check.until);
        }
        self.failures += 1;
        // With more than our peers, one of them has yet to notice that its link to us has failed.
        if echo.contended || reached >= peers {
            self.collisions.add(cx.now);
            self.schedule_check(cx);
        } else {
            self.collisions = RecentFailures::default();
        }
    }
}

/// The lowest of our g-nodes from level `from` up that may depend on us. One does not if we have a single peer in it, or
/// none but those in the level below.
fn level_to_check(here: &Neighbourhood, from: Level) -> Option<Level> {
    let peers = |level| here.peers_inside(level).len();
    (from..here.covered_from()).find(|&level| peers(level) > peers(level - 1).max(1))
}

/// A check of a long chain succeeds only if no other meets it, so the inner identities leave room for those at the ends.
fn slowdown(here: &Neighbourhood) -> u32 {
    if is_inside_chain(here) { CHAIN_SLOWDOWN } else { 1 }
}

/// Whether we have just two peers in our g-node, and both are connectivity identities.
fn is_inside_chain(here: &Neighbourhood) -> bool {
    let Some(parent) = here.address.virtual_level().map(|level| level + 1) else { return false };
    let is_virtual = |peer: &Neighbour| here.peer(*peer).is_some_and(|it| it.member.address.virtual_level().is_some());
    let peers = here.peers_inside(parent);
    peers.len() == 2 && peers.iter().all(is_virtual)
}

/// Whether our g-node has no real member left, or we are at a dead end in it.
fn needs_no_survey(here: &Neighbourhood) -> bool {
    let Some(parent) = here.address.virtual_level().map(|level| level + 1) else { return false };
    here.summary(parent).is_some_and(|gnode| gnode.nodes == 0 || level_to_check(here, parent).is_none())
}

pub(super) fn leave(cx: &mut IdentityContext, departure: Departure) {
    *cx.is_leaving = true;
    cx.tell_system(SystemEvent::Dismiss(cx.neighbourhood.id, departure));
}
