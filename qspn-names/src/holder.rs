//! This router's share of the table: it keeps records, and hands them over when their names pass to other holders.
//!
//! Records are kept only in memory. If all three holders go at once while the owner is off, the name is free and the
//! claim's age is lost. When networks meet, a claim whose owner is off keeps its name only if one of its holders still
//! holds it afterwards.

use std::time::Duration;

use litemap::LiteMap;
use qspn_core::{
    Time,
    parts::{Timer, bases::LINK_ROUND_TRIP, earliest},
    wire::Nothing,
};
use qspn_hier::{Address, Level};
use qspn_overlay::{ALL_REPLICAS, Class, REPLICAS};

use crate::{
    context::Context,
    limits::MAX_RECORDS,
    name::Name,
    record::{Record, WireRecord, key_of},
    replica_watch::{RETRIES, ReplicaWatch},
    wire::{Answer, Entrust, Fetched, Recheck, Stored},
};

/// The most handovers at a time.
const MAX_HANDOVERS: usize = 64;

struct Kept {
    record: Record,
    /// A bit for each replica that it was stored as.
    replicas: u8,
    /// Those of them for which we only stand in. Handing those over would bring them back here.
    stands_in: u8,
    /// The token of a handover, and its replica.
    handover: Option<(u64, usize)>,
    /// Set while the owner is away.
    watch: Option<Box<ReplicaWatch>>,
}

/// A replica of a key that a question was sent to.
#[derive(Clone, Copy)]
pub(crate) struct Role {
    pub key: u64,
    pub replica: u8,
    pub stands_in: bool,
}

#[derive(Default)]
pub(crate) struct RecordStore {
    /// By the names' keys. Two names with one key, which would take 2^32 tries to find, would compete as one.
    records: LiteMap<u64, Kept>,
    review: Timer,
    /// For handovers that have failed, and watches that wait.
    retry: Timer,
}

impl RecordStore {
    pub fn names(&self, now: Time) -> impl Iterator<Item = Name> {
        let records = self.records.values().map(|kept| &kept.record);
        records.filter(move |record| !record.is_release && !record.is_expired(now)).map(|record| record.name)
    }

    pub fn fetch(&mut self, cx: &mut Context, role: Role) -> Answer {
        let record = self.records.get(&role.key).map(|kept| &kept.record).filter(|it| !it.is_expired(cx.now));
        let is_sure = !role.stands_in
            && (record.is_some() || self.records.len() < MAX_RECORDS || self.names(cx.now).count() < MAX_RECORDS)
            && cx.overlay.has_long_held(cx.now, role.key, role.replica);
        Answer::Fetched(Fetched { record: record.map(|record| record.to_wire(cx.now)), is_sure })
    }

    /// `None` for a record that is not sound, or not for this key.
    pub fn store(&mut self, cx: &mut Context, role: Role, wire: WireRecord) -> Option<Answer> {
        let (later, now) = (Some(Answer::Later(Nothing {})), cx.now);
        let Some(holder) = cx.overlay.address() else { return later };
        let bit = (usize::from(role.replica) < REPLICAS).then(|| 1 << role.replica)?;
        let copy = self.records.get(&role.key).map(|kept| &kept.record).filter(|it| it.is_copied_in(&wire));
        // A copy keeps the time of the first, so that replaying it prolongs nothing.
        let record = match copy {
            Some(copy) => copy.clone(),
            None if cx.affords_signature() => cx.verify(wire).filter(|record| key_of(record.name) == role.key)?,
            None => return later,
        };
        if !self.records.contains_key(&role.key) {
            if !self.make_room(now) {
                cx.shared.refused += 1;
                return later;
            }
            self.records.insert(
                role.key,
                Kept { record: record.clone(), replicas: 0, stands_in: 0, handover: None, watch: None },
            );
        }
        let kept = self.records.get_mut(&role.key)?;
        let is_vacant = kept.record.is_expired(now) && !record.is_same_claim(&kept.record);
        if !record.is_expired(now) && (is_vacant || record.replaces(&kept.record)) {
            let old = std::mem::replace(&mut kept.record, record.clone());
            kept.watch = None;
            if !old.is_release && !old.is_expired(now) && !old.is_same_claim(&record) && old.router != record.router {
                cx.tell_to_recheck(old.router, old.name, ALL_REPLICAS);
            }
        }
        // Its owner is back, or a holder that takes it for present hands it over.
        if record.is_same_claim(&kept.record) {
            kept.watch.take_if(|watch| watch.is_postponed(now));
        }
        // Our own handover has come back. The owner has to know, since it alone asks a stand-in again.
        if role.stands_in && kept.replicas & !kept.stands_in & bit != 0 && !kept.record.is_release {
            cx.tell_to_recheck(kept.record.router, kept.record.name, bit);
        }
        kept.replicas |= bit;
        kept.stands_in = if role.stands_in { kept.stands_in | bit } else { kept.stands_in & !bit };
        // Whoever has just been told that we keep it counts on that, whatever a handover under way is answered.
        if let Some((token, _)) = kept.handover.take_if(|handover| handover.1 == usize::from(role.replica)) {
            cx.overlay.cancel(token);
        }
        let is_that = kept.record.is_same_claim(&record) && kept.record.serial == record.serial;
        let other = (!is_that).then(|| kept.record.to_wire(now));
        self.schedule_review(now);
        Some(Answer::Stored(Stored { holder, stands_in: role.stands_in, other }))
    }

    /// As [`RecordStore::store`], for a record whose owner is away.
    pub fn entrust(&mut self, cx: &mut Context, role: Role, question: Entrust) -> Option<Answer> {
        let answer = self.store(cx, role, question.record)?;
        if let (Answer::Stored(Stored { other: None, .. }), Some(kept)) = (&answer, self.records.get_mut(&role.key)) {
            let watch = kept.watch.get_or_insert_with(|| Box::new(ReplicaWatch::new(cx.now)));
            if let Some(peer) = question.holder {
                watch.note_peer(peer);
            }
        }
        Some(answer)
    }

    pub fn note_departure(&mut self, now: Time, gnode: Address, level: Level) {
        let mut has_work = false;
        for (_, kept) in self.records.iter_mut().filter(|(_, kept)| !kept.record.is_release) {
            let is_owner = kept.record.router.shares(&gnode, level);
            match &mut kept.watch {
                Some(_) if is_owner && level == 0 => continue,
                Some(watch) => watch.note_departure(now, gnode, level),
                // A router that goes alone has most likely restarted, and will send all its records itself.
                None if is_owner && level == 0 => kept.watch = Some(Box::new(ReplicaWatch::new(now + RETRIES.first))),
                None if is_owner => kept.watch = Some(Box::new(ReplicaWatch::new(now))),
                None => continue,
            }
            has_work = true;
        }
        if has_work {
            self.schedule_review(now);
        }
    }

    /// Releases and expired records stay while there is room, since they keep older ones from being replayed.
    fn make_room(&mut self, now: Time) -> bool {
        if self.records.len() >= MAX_RECORDS {
            self.records.retain(|_, kept| !kept.record.is_release && !kept.record.is_expired(now));
        }
        self.records.len() < MAX_RECORDS
    }

    pub fn schedule_review(&mut self, now: Time) {
        if !self.records.is_empty() {
            // The other routers' maps get a moment to follow a change, before records are handed over.
            self.review.set_by(now + 4 * LINK_ROUND_TRIP);
        }
    }

    /// Says whether the token was of a handover, or a watch's.
    pub fn answered(&mut self, cx: &mut Context, token: u64, answer: Option<&Answer>) -> bool {
        if self.records.iter_mut().filter_map(|(_, it)| it.watch.as_mut()).any(|it| it.answered(cx.now, token, answer))
        {
            self.schedule_review(cx.now);
            return true;
        }
        let is_awaited = |kept: &Kept| kept.handover.is_some_and(|handover| handover.0 == token);
        let Some((&key, kept)) = self.records.iter_mut().find(|(_, kept)| is_awaited(kept)) else { return false };
        let (Some((_, replica)), Some(Answer::Stored(stored))) = (kept.handover.take(), answer) else {
            self.retry.set_by(cx.now + RETRIES.first);
            return true;
        };
        kept.replicas &= !(1 << replica);
        // The owner has to know its holders, to tell when one has departed.
        if !kept.record.is_release {
            let dropped = stored.other.as_ref().map(|_| kept.record.to_wire(cx.now));
            cx.send_recheck(kept.record.router, Recheck { name: kept.record.name, replicas: 1 << replica, dropped });
        }
        if kept.replicas == 0 {
            self.records.remove(&key);
        }
        self.schedule_review(cx.now);
        true
    }

    pub fn next_duty(&self) -> Option<Time> {
        self.review.deadline()
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest(&[self.review.deadline(), self.retry.deadline()])
    }

    pub fn wake(&mut self, cx: &mut Context) {
        let now = cx.now;
        let (is_review, is_retry) = (self.review.fire(now), self.retry.fire(now));
        if !is_review && !is_retry {
            return;
        }
        self.records.retain(|_, kept| now - kept.record.expiry() < Duration::from_millis(kept.record.life));
        let mut under_way = self.records.values().filter(|kept| kept.handover.is_some()).count();
        for (&key, kept) in self.records.iter_mut().filter(|(_, kept)| !kept.record.is_expired(now)) {
            let Some(ours) = cx.overlay.replicas_here(key) else { return };
            if ours != 0
                && let Some(watch) = &mut kept.watch
            {
                watch.wake(cx, &kept.record, ours);
                if let Some(at) = watch.deadline() {
                    self.retry.set_by(at);
                }
            }
            let passed = kept.replicas & !kept.stands_in & !ours;
            if passed != 0 && kept.handover.is_none() && under_way < MAX_HANDOVERS {
                let replica = passed.trailing_zeros() as usize;
                let token = match kept.watch {
                    Some(_) => cx.entrust(&kept.record, replica, false),
                    None => cx.store(&kept.record, replica, Class::Upkeep),
                };
                kept.handover = Some((token, replica));
                under_way += 1;
            }
        }
    }
}
