//! When the host has to be read again, and when its changes are answered.

use std::{mem, time::Duration};

use qspn_core::{
    Time,
    parts::{Timer, bases::BATCH_GAP, earliest},
};

use crate::{host::routes::RouteNews, schedule::RepairSchedule};

/// Counting the routes that are left out takes at most one part in so many of the time.
const RECOUNT_SHARE: u32 = 100;

#[derive(Default)]
pub struct Staleness {
    /// Otherwise the host, the rules and the static routes have to be read before the next review.
    is_fresh: bool,
    /// When to answer others' changes, and whether the host has to be read then.
    schedule: RepairSchedule,
    awaits_reading: bool,
    /// How long the last reading took, and when to read again only to count the routes that are left out.
    reading_time: Duration,
    recount: Timer,
    /// `None` until the host has been read.
    last_review: Option<Time>,
}

impl Staleness {
    pub fn is_stale(&self) -> bool {
        !self.is_fresh
    }

    pub fn mark_stale(&mut self) {
        self.is_fresh = false;
    }

    pub fn was_ever_read(&self) -> bool {
        self.last_review.is_some()
    }

    pub fn awaits_reading(&self) -> bool {
        self.awaits_reading
    }

    pub fn note_reading(&mut self, start: Time, end: Time) {
        (self.is_fresh, self.reading_time) = (true, end - start);
        self.recount.cancel();
        self.note_review(start);
    }

    pub fn note_review(&mut self, now: Time) {
        self.last_review = Some(now);
    }

    /// Takes the news that someone has changed the host's interfaces, addresses, routes or rules. Returns true if that
    /// calls for a review at once: a new rule may be ahead of ours, and lead the mesh's traffic into a VPN.
    pub fn host_changed(&mut self, now: Time, concerns_rules: bool) -> bool {
        self.route_changed(now, RouteNews::Reread);
        let is_urgent = concerns_rules && self.last_review.is_some_and(|last| now - last >= BATCH_GAP);
        self.is_fresh &= !is_urgent;
        is_urgent
    }

    pub fn route_changed(&mut self, now: Time, news: RouteNews) {
        self.awaits_reading |= news == RouteNews::Reread;
        match news {
            RouteNews::Nothing => {}
            RouteNews::Recount => self.recount.set_by(now + RECOUNT_SHARE * self.reading_time),
            RouteNews::Review | RouteNews::Reread => self.schedule.disturbed(now),
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest(&[self.schedule.deadline(), self.recount.deadline()])
    }

    /// Returns true if others' changes are now to be answered.
    pub fn wake(&mut self, now: Time) -> bool {
        let is_due = self.schedule.is_due(now);
        if is_due {
            self.schedule.ran(now, true);
            self.is_fresh &= !mem::take(&mut self.awaits_reading);
        }
        self.is_fresh &= !self.recount.fire(now);
        is_due
    }
}
