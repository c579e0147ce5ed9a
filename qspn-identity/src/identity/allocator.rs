//! The eldest member of a g-node books its free positions for newcomers, so that no two take the same.
//!
//! A booking ends when its holder shows up in the map. Nobody else knows of it, so two eldests, as in a split g-node,
//! can book one position twice. That is then settled as a conflict.

use std::time::Duration;

use fastrand::Rng;
use litemap::LiteMap;
use qspn_core::{
    Time,
    parts::{
        SeenSet, Waits,
        bases::{CONVERGENCE, LINK_ROUND_TRIP},
    },
    wire::{Answer, Grant, Nothing},
};
use qspn_hier::{Address, Coordinate, Fingerprint, Level, MAX_LEVELS, Plan, Position, Summary};
use rustc_hash::FxHashMap;
use tracing::debug;

use super::{
    context::{IdentityContext, exchange_table},
    neighbourhood::Neighbourhood,
};
use crate::{
    booking::series,
    limits::{Limit, MAX_BOOKINGS},
    messages::Vacancies,
    notice::Origin,
};

/// A booked position is free again unless its holder shows up in the map within this time. Where holders have been
/// slow, bookings last three times as long as they took.
const BOOKING_LIFE: Waits = Waits::new(CONVERGENCE, Duration::from_secs(60));
/// How many vacated positions are remembered, to be booked last: their holders may be back.
const MAX_VACATED: usize = 256;
/// The path to a holder that we do not know of reaches us within this time. So a new eldest books nothing for this long,
/// and nobody books a vacated position, which may have had a second holder.
const PATH_DELAY: Duration = Duration::from_millis(300);
/// The same after a restart, when the rest of the g-node may still be starting too.
const RESTART: Duration = Duration::from_millis(1500);

pub(super) struct PositionAllocator {
    origin: Origin,
    /// The level of the largest g-node that began with this identity. Nobody has booked in that one before us.
    founded_level: Level,
    /// When each booking was made, and for which series of requests.
    bookings: FxHashMap<Coordinate, (Time, u32)>,
    /// The latest grants, by the series of their requests. On a long way the asker tries again before one arrives.
    grants: SeenSet<u64, (Time, Grant)>,
    /// The longest that a holder has lately taken to show up.
    slowest_holder: Duration,
    /// When each position was last held.
    vacated: LiteMap<Coordinate, Time>,
    /// For each level, when its positions can next be booked.
    open_at: [Time; MAX_LEVELS],
    last_eldership: u32,
}

impl PositionAllocator {
    /// `entry` is the level of the position that was booked for this identity, if one was.
    pub fn new(plan: &Plan, origin: Origin, entry: Option<Level>) -> Self {
        let founded_level = match origin {
            Origin::Founded => plan.depth(),
            Origin::Hooked | Origin::Anchor => entry.unwrap_or(0),
            _ => 0,
        };
        Self {
            origin,
            founded_level,
            bookings: FxHashMap::default(),
            grants: exchange_table(),
            slowest_holder: Duration::ZERO,
            vacated: LiteMap::new(),
            open_at: Default::default(),
            last_eldership: 0,
        }
    }

    /// The map has a path to this position.
    pub fn note_held(&mut self, now: Time, gnode: Coordinate) {
        if let Some((booked, _)) = self.bookings.remove(&gnode) {
            self.slowest_holder = (now - booked).max(self.slowest_holder * 15 / 16);
        }
        self.vacated.remove(&gnode);
    }

    pub fn note_vacated(&mut self, since: Time, gnode: Coordinate) {
        if self.vacated.len() >= MAX_VACATED
            && let Some((&oldest, _)) = self.vacated.iter().min_by_key(|(_, at)| **at)
        {
            self.vacated.remove(&oldest);
        }
        self.vacated.insert(gnode, since);
    }

    /// Pauses booking in the g-nodes that we have just become the eldest of. `before` are our earlier summaries.
    pub fn note_eldership(&mut self, now: Time, here: &Neighbourhood, before: &[Summary]) {
        for level in 0..here.plan.depth() {
            let was_eldest = before.get(usize::from(level) + 1).is_some_and(|parent| parent.fingerprint.id == here.id);
            if was_eldest || !here.is_eldest(level + 1) {
                continue;
            }
            let is_first_view = before.is_empty();
            let pause = if is_first_view && self.origin == Origin::Resumed {
                RESTART
            } else if is_first_view && level < self.founded_level {
                Duration::ZERO
            } else {
                PATH_DELAY
            };
            let open_at = &mut self.open_at[usize::from(level)];
            *open_at = (*open_at).max(now + pause);
        }
    }

    fn booking_life(&self, lag: Duration) -> Duration {
        (BOOKING_LIFE.first + 8 * lag).max(3 * self.slowest_holder).min(BOOKING_LIFE.longest)
    }

    pub fn deadline(&self, lag: Duration) -> Option<Time> {
        self.bookings.values().min().map(|&(booked, _)| booked + self.booking_life(lag))
    }

    /// A position whose holder has not shown up counts as vacated, and so is booked last: the holder may only be late.
    pub fn expire(&mut self, now: Time, lag: Duration) {
        self.grants.expire(now);
        let life = self.booking_life(lag);
        let expired: Vec<_> = self.bookings.extract_if(|_, (booked, _)| *booked + life <= now).collect();
        for (gnode, (booked, _)) in expired {
            self.note_vacated(booked, gnode);
        }
    }

    /// How many positions at `level` in our parent are neither held nor booked by us.
    pub fn free(&self, here: &Neighbourhood, level: Level) -> u32 {
        // Inside a virtual g-node nobody could have an address.
        if here.address.virtual_level().is_some_and(|virtual_level| level < virtual_level) {
            return 0;
        }
        let booked = self.bookings.keys().filter(|gnode| gnode.level() == level).count();
        let own = usize::from(!here.address.position(level).is_virtual());
        here.plan.capacity(level).saturating_sub((here.siblings(level).len() + booked + own) as u32)
    }

    /// Whether a position at `level` is free that has had no holder. One that has may only be out of reach.
    fn has_new_position(&self, here: &Neighbourhood, level: Level) -> bool {
        let vacated = self.vacated.keys().filter(|gnode| gnode.level() == level && !self.bookings.contains_key(gnode));
        self.free(here, level) as usize > vacated.count()
    }

    /// Whether newcomers are to pass over the free positions at `level`, since they can have a new one higher up.
    /// That holds for those that were vacated, and for all that a newcomer would reach through this bridge, which it
    /// would keep needed.
    pub fn is_reserved(&self, here: &Neighbourhood, level: Level) -> bool {
        let is_across_bridge = here.is_bridge && level + 1 < here.covered_from();
        self.free(here, level) > 0
            && (is_across_bridge || !self.has_new_position(here, level))
            && (level + 1..here.plan.depth()).any(|higher| self.has_new_position(here, higher))
    }

    pub fn vacancies(&self, here: &Neighbourhood) -> Vacancies {
        let levels = || (0..here.plan.depth()).filter(|&level| !self.is_reserved(here, level));
        Vacancies {
            room: levels().filter(|&level| self.free(here, level) > 0).collect(),
            scarce: levels().filter(|&level| self.free(here, level) <= here.plan.capacity(level) / 4).collect(),
        }
    }

    /// The answer to a request whose earlier try was granted, unless anybody has held or booked that position since.
    pub fn repeat(&mut self, now: Time, token: u64, level: Level) -> Option<Answer> {
        self.grants.expire(now);
        let (booked, grant) = self.grants.get_mut(&series(token).into()).filter(|(_, grant)| grant.level == level)?;
        let gnode = grant.place.coordinate(level);
        // It has only run out.
        if !self.bookings.contains_key(&gnode) && self.vacated.get(&gnode) == Some(booked) {
            *booked = now;
            self.bookings.insert(gnode, (now, series(token)));
        }
        (self.bookings.get(&gnode)?.1 == series(token)).then_some(Answer::Granted(*grant))
    }

    /// Answers a request for a position at `level`. `is_alone` says that no neighbour of the asker needs one too.
    pub fn book(&mut self, cx: &mut IdentityContext, token: u64, level: Level, is_alone: bool) -> Answer {
        let busy = |reason: &str| {
            debug!("a request for a position at level {level} is answered \"busy\": {reason}");
            Answer::Busy(Nothing {})
        };
        if *cx.is_leaving {
            return busy("this identity is about to go");
        }
        if self.bookings.len() >= MAX_BOOKINGS {
            cx.limit_reached(Limit::Bookings);
            return busy("too many are booked");
        }
        let here = &*cx.neighbourhood;
        if self.free(here, level) == 0 {
            return Answer::No(Nothing {});
        }
        // Connectivity identities have no paths to each other, so with no real member each takes itself for the eldest.
        if here.is_virtual() && level >= self.founded_level {
            return busy("only a real member or the g-node's founder may book");
        }
        if cx.now < self.open_at[usize::from(level)] {
            return busy("earlier bookings have yet to show up");
        }
        let Some(gnode) = self.pick(here, cx.rng, level) else { return Answer::No(Nothing {}) };
        if self.vacated.get(&gnode).is_some_and(|&at| cx.now < at + PATH_DELAY) {
            return busy("the only free position was held a moment ago");
        }
        self.bookings.insert(gnode, (cx.now, series(token)));
        if level > 0 && !is_alone {
            // Time for the next newcomer to hear of the new g-node, and to join that.
            self.open_at[usize::from(level)] = cx.now + 2 * LINK_ROUND_TRIP;
        }
        // Below the booked level the g-node is new, so any positions will do.
        let place = random_address(&here.plan, cx.rng).moved(level, &here.address.sibling(gnode));
        let grant = Grant { place, level, eldership: self.next_eldership(here, level) };
        self.grants.renew(cx.now, series(token).into(), (cx.now, grant));
        Answer::Granted(grant)
    }

    /// Younger than all siblings, so that a newcomer changes no g-node's fingerprint.
    fn next_eldership(&mut self, here: &Neighbourhood, level: Level) -> u32 {
        let known = here.siblings(level).values().map(|sibling| sibling.summary).chain(here.summary(0));
        let real = known.map(|summary| summary.fingerprint.eldership).filter(|&it| it != Fingerprint::YOUNGEST);
        self.last_eldership = real.fold(self.last_eldership, u32::max).min(Fingerprint::YOUNGEST - 2) + 1;
        self.last_eldership
    }

    /// A free position at random, so that parts of a network that grow apart seldom clash when they meet again.
    /// One that was never held comes first, and then the one that was vacated longest ago.
    fn pick(&self, here: &Neighbourhood, rng: &mut Rng, level: Level) -> Option<Coordinate> {
        let capacity = here.plan.capacity(level);
        let start = rng.u32(..capacity);
        let all = (start..capacity).chain(0..start).map(|number| Coordinate::new(level, Position::from(number)));
        let free = all.filter(|gnode| {
            *gnode != here.address.coordinate(level)
                && !here.siblings(level).contains_key(&gnode.position())
                && !self.bookings.contains_key(gnode)
        });
        free.take(MAX_VACATED + 1).min_by_key(|gnode| self.vacated.get(gnode))
    }
}

pub(crate) fn random_address(plan: &Plan, rng: &mut Rng) -> Address {
    Address::from_fn(plan.depth(), |level| rng.u32(..plan.capacity(level)).into())
}
