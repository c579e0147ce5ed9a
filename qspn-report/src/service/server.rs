//! Gives this router's reports out: whom to answer when, and in which pages.

use std::{hash::BuildHasher, time::Duration};

use qspn_core::{
    Pace, Time,
    parts::{Requests, SeenSet, bases::LONGEST_ROUND_TRIP},
    wire::overlay::Payload,
};
use qspn_overlay::{Overlay, ReturnPath};
use rustc_hash::FxBuildHasher;

use crate::{
    question::{Failure, Topic},
    wire::{Bytes, Page, PageRequest, PageResponse, Refusal},
};

/// With its envelope and a trail of some tens of hops, a page fits one frame.
const PAGE: usize = 1000;
/// Writing a report takes about as long as `ntkd status`, on the thread that routes. So each asker gets one in this
/// time after a burst, and all together twice as many.
const ASKER_GAP: Duration = Duration::from_millis(100);
const ASKER_BURST: u32 = 20;
const MAX_ASKERS: usize = 64;
/// The reports that the driver may be writing for others. As many again may be for this router itself.
const MAX_REMOTE_DRAFTS: usize = 8;
/// Of all reports whose later pages may still be asked for.
const MAX_KEPT_BYTES: usize = 1 << 20;

pub(super) enum Asker {
    /// With the driver's number for its question.
    Driver(u64),
    Overlay(ReturnPath),
}

pub(super) struct Server {
    /// The reports that the driver is writing.
    drafts: Requests<(Asker, Topic), { 2 * MAX_REMOTE_DRAFTS }>,
    kept: Requests<Vec<u8>, 32>,
    /// By the way that their questions come, which a router cannot choose beyond its own part.
    askers: SeenSet<u64, Pace>,
    all_askers: Pace,
}

pub(super) fn refuse(overlay: &mut Overlay, to: ReturnPath, reason: Failure) {
    overlay.respond(to, Some(Payload::of(&PageResponse::Refusal(Refusal { reason: reason as u8 }))));
}

fn send_page(overlay: &mut Overlay, to: ReturnPath, report: &[u8], offset: usize) {
    let bytes = Bytes::from(report.get(offset..).and_then(|rest| rest.chunks(PAGE).next()).unwrap_or_default());
    overlay.respond(to, Some(Payload::of(&PageResponse::Page(Page { length: report.len() as u32, bytes }))));
}

impl Server {
    pub fn new() -> Self {
        let askers = SeenSet::new(ASKER_GAP * ASKER_BURST, MAX_ASKERS);
        Self { drafts: Requests::default(), kept: Requests::default(), askers, all_askers: Pace::default() }
    }

    /// Answers for a report that has been begun already. Otherwise it gives the way back, for a new one.
    pub fn continue_report(
        &mut self,
        now: Time,
        overlay: &mut Overlay,
        from: ReturnPath,
        request: &PageRequest,
    ) -> Option<ReturnPath> {
        if let Some(kept) = self.kept.close(request.report) {
            send_page(overlay, from, &kept.purpose, request.offset as usize);
            self.keep(now, request.report, kept.purpose);
        } else if request.offset > 0 {
            refuse(overlay, from, Failure::Expired);
        } else if !self.drafts.contains(request.report) {
            return Some(from);
        }
        None
    }

    /// Says whether a report may be written for this asker now, and counts it.
    pub fn admits(&mut self, now: Time, asker: &Asker) -> bool {
        let Asker::Overlay(path) = asker else { return !self.drafts.is_full() };
        let key = FxBuildHasher.hash_one(path.trail());
        self.askers.expire(now);
        let mut pace = self.askers.get(&key).map_or(Pace::default(), |(_, pace)| *pace);
        let passes = self.drafts.len() < MAX_REMOTE_DRAFTS
            && pace.admits(now, ASKER_BURST, ASKER_GAP)
            && self.all_askers.admits(now, 2 * ASKER_BURST, ASKER_GAP / 2);
        passes && self.askers.renew(now, key, pace)
    }

    pub fn begin(&mut self, now: Time, ticket: u64, asker: Asker, topic: Topic) {
        self.drafts.open(now, ticket, (asker, topic)).set(now + LONGEST_ROUND_TRIP);
    }

    /// Whether the report is for another router.
    pub fn is_for_others(&self, ticket: u64) -> bool {
        self.drafts.get(ticket).is_some_and(|draft| matches!(&draft.purpose.0, Asker::Overlay(it) if !it.is_local()))
    }

    /// Sends the first page. If the driver is the asker, it gives the answer for that instead.
    pub fn finish(
        &mut self,
        now: Time,
        overlay: &mut Overlay,
        ticket: u64,
        report: Vec<u8>,
    ) -> Option<(u64, Result<Vec<u8>, Failure>)> {
        let (asker, topic) = self.drafts.close(ticket)?.purpose;
        match asker {
            Asker::Driver(number) => return Some((number, Ok(report))),
            Asker::Overlay(to) if report.len() > topic.limit() => refuse(overlay, to, Failure::TooLong),
            Asker::Overlay(to) => {
                send_page(overlay, to, &report, 0);
                if report.len() > PAGE {
                    self.keep(now, ticket, report);
                }
            }
        }
        None
    }

    fn keep(&mut self, now: Time, ticket: u64, report: Vec<u8>) {
        self.kept.open(now, ticket, report).set(now + LONGEST_ROUND_TRIP);
        let mut bytes: usize = self.kept.iter().map(|kept| kept.purpose.len()).sum();
        self.kept.retain(|oldest| {
            let fits = bytes <= MAX_KEPT_BYTES;
            bytes -= if fits { 0 } else { oldest.purpose.len() };
            fits
        });
    }

    pub fn deadline(&self) -> Option<Time> {
        self.drafts.deadline().into_iter().chain(self.kept.deadline()).min()
    }

    /// Drops what has waited too long. Gives the driver's own questions among that.
    pub fn wake(&mut self, now: Time) -> Vec<u64> {
        let mut unanswered = Vec::new();
        while let Some(ticket) = self.drafts.fire(now).map(|draft| draft.token) {
            if let Some((Asker::Driver(number), _)) = self.drafts.close(ticket).map(|draft| draft.purpose) {
                unanswered.push(number);
            }
        }
        while let Some(ticket) = self.kept.fire(now).map(|kept| kept.token) {
            self.kept.close(ticket);
        }
        unanswered
    }
}
