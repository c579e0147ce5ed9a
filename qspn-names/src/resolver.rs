//! The lookups of names that are under way, who waits for each, and the latest verdicts.

use std::time::Duration;

use qspn_core::{Time, parts::earliest};

use crate::{
    context::Context,
    limits::{MAX_CACHED, MAX_LOOKUPS},
    lookup::{Lookup, Verdict},
    name::Name,
    record::Record,
    wire::Answer,
};

/// A verdict is given again for this long, which covers a program that asks for A and then for AAAA.
const FRESH: Duration = Duration::from_millis(500);
/// A lookup that has taken longer has outlasted its DNS client. Its verdict is kept as long again, for the next try.
const SLOW: Duration = Duration::from_secs(4);
/// A record is remembered for this long, to save checking its signature again.
const MEMORY: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Asker {
    /// With its number for the lookup.
    Driver(u64),
    /// The same, for the client of this name at the router that is looked up.
    Client(u64, Name),
    /// Our own lost claim.
    Claim,
}

struct Cached {
    name: Name,
    verdict: Verdict,
    fresh_until: Time,
}

#[derive(Default)]
pub(crate) struct Resolver {
    lookups: Vec<Lookup>,
    askers: Vec<(Name, Asker)>,
    /// The oldest first.
    cache: Vec<Cached>,
    /// For [`Resolver::take_verdicts`].
    verdicts: Vec<(Name, Asker, Verdict)>,
    /// When the lookups were last advanced.
    advanced: Time,
}

impl Resolver {
    pub fn cached(&self, now: Time, name: Name) -> Option<&Verdict> {
        Some(&self.cache.iter().find(|it| it.name == name && now < it.fresh_until)?.verdict)
    }

    pub fn is_looking_up(&self, name: Name) -> bool {
        self.lookups.iter().any(|lookup| lookup.name == name && !lookup.has_verdict)
    }

    pub fn is_full(&self) -> bool {
        self.askers.len().max(self.lookups.len()) >= MAX_LOOKUPS
    }

    /// `winner` is the record that we have lost the name to, if we have.
    pub fn look_up(&mut self, cx: &mut Context, name: Name, asker: Asker, winner: Option<Record>) {
        self.askers.push((name, asker));
        if !self.is_looking_up(name) {
            let checked = self.cache.iter().find(|it| it.name == name).and_then(|it| match &it.verdict {
                Verdict::Found(record) | Verdict::Reserved(record) => Some(record.clone()),
                Verdict::Free | Verdict::NoAnswer => None,
            });
            self.lookups.push(Lookup::start(cx, name, checked, winner));
        }
    }

    pub fn awaits(&self, token: u64) -> bool {
        self.lookups.iter().any(|lookup| lookup.awaits(token))
    }

    pub fn answered(&mut self, cx: &mut Context, token: u64, answer: Option<Answer>) {
        let Some(index) = self.lookups.iter().position(|lookup| lookup.awaits(token)) else { return };
        let verdict = self.lookups[index].answered(cx, token, answer);
        self.note(cx.now, index, verdict);
        self.lookups.retain(|lookup| !lookup.is_over());
    }

    fn note(&mut self, now: Time, index: usize, verdict: Option<Verdict>) {
        let (Some(verdict), &Lookup { name, started, .. }) = (verdict, &self.lookups[index]) else { return };
        for (_, asker) in self.askers.extract_if(.., |asker| asker.0 == name) {
            self.verdicts.push((name, asker, verdict.clone()));
        }
        self.cache.retain(|it| it.name != name);
        if self.cache.len() >= MAX_CACHED {
            self.cache.remove(0);
        }
        let is_slow = now - started > SLOW && matches!(verdict, Verdict::Found(_) | Verdict::Free);
        self.cache.push(Cached { name, verdict, fresh_until: now + if is_slow { now - started } else { FRESH } });
    }

    pub fn take_verdicts(&mut self) -> Vec<(Name, Asker, Verdict)> {
        std::mem::take(&mut self.verdicts)
    }

    pub fn next_duty(&self) -> Option<Time> {
        self.lookups.iter().filter_map(|lookup| lookup.deadline(self.advanced)).min()
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest(&[self.next_duty(), self.cache.last().map(|it| it.fresh_until + MEMORY)])
    }

    pub fn wake(&mut self, cx: &mut Context) {
        self.advanced = cx.now;
        for index in 0..self.lookups.len() {
            let verdict = self.lookups[index].advance(cx);
            self.note(cx.now, index, verdict);
        }
        self.lookups.retain(|lookup| !lookup.is_over());
        self.cache.retain(|it| cx.now < it.fresh_until + MEMORY);
        if self.cache.is_empty() {
            self.cache.shrink_to_fit();
            self.lookups.shrink_to_fit();
        }
    }
}
