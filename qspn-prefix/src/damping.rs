//! Keeps a prefix that comes and goes from the mesh, while another router can serve it.

use std::time::Duration;

use litemap::LiteMap;
use qspn_core::{
    Time,
    parts::{Backoff, Waits, bases::REFRESH},
};
use qspn_hier::Prefix;

/// A prefix may be withdrawn so often before it is damped.
const TOLERATED: u32 = 2;
/// How long it has to stay then.
const HOLDS: Waits = Waits::new(Duration::from_secs(10), Duration::from_secs(160));
/// So many prefixes are remembered. Beyond that they are passed on as they come.
const MAX_REMEMBERED: usize = 256;

#[derive(Default)]
pub(crate) struct Damping {
    /// The withdrawals of each, and until when it is held.
    records: LiteMap<Prefix, (Backoff, Option<Time>)>,
}

impl Damping {
    pub fn note_withdrawn(&mut self, now: Time, prefix: Prefix) {
        self.records.retain(|_, (withdrawals, _)| withdrawals.recent(now, REFRESH).failures() > 0);
        if self.records.len() < MAX_REMEMBERED || self.records.contains_key(&prefix) {
            let (withdrawals, held_until) = self.records.entry(prefix).or_default();
            withdrawals.fail(now);
            *held_until = None;
        }
    }

    pub fn note_announced(&mut self, now: Time, prefix: Prefix) {
        if let Some((withdrawals, held_until)) = self.records.get_mut(&prefix) {
            let excess = withdrawals.recent(now, REFRESH).failures().checked_sub(TOLERATED + 1);
            *held_until = excess.map(|excess| now + HOLDS.after(excess));
        }
    }

    pub fn held(&self) -> impl Iterator<Item = Prefix> {
        self.records.iter().filter(|(_, (_, held_until))| held_until.is_some()).map(|(&prefix, _)| prefix)
    }

    pub fn deadline(&self) -> Option<Time> {
        self.records.values().filter_map(|&(_, held_until)| held_until).min()
    }

    /// Lets go of those whose time is up, and of those that are `unserved`. Says whether there were any.
    pub fn release(&mut self, now: Time, unserved: &[Prefix]) -> bool {
        let records = self.records.iter_mut();
        records
            .filter_map(|(prefix, (_, held))| held.take_if(|until| *until <= now || unserved.contains(prefix)))
            .count()
            > 0
    }
}
