//! The service's machine: which of its parts gets each input.

use std::net::IpAddr;

use fastrand::Rng;
use qspn_core::{
    Time,
    link::LinkKey,
    parts::earliest,
    wire::overlay::{Ip, Payload},
};
use qspn_overlay::{Event, Incoming, Overlay};

use super::{
    fetcher::Fetcher,
    lost::LostLinks,
    messages::{Disclosure, Order, ReportInput, ReportNotice, Subject},
    server::{self, Asker, Server},
};
use crate::{
    question::{Failure, Topic},
    summary::{ReportedLink, Summary},
    wire::{PageRequest, Text},
};

/// Gives the id, the address and the links, and the way to an address if that is in the mesh's range.
type Describe<'a> = &'a dyn Fn(&Overlay, Option<IpAddr>) -> Summary;

/// What the system lends the service for one step.
pub struct Surroundings<'a> {
    pub now: Time,
    pub overlay: &'a mut Overlay,
    pub describe: Describe<'a>,
    pub out: &'a mut dyn FnMut(ReportNotice),
}

pub struct Reports {
    disclosure: Disclosure,
    run: u32,
    rng: Rng,
    server: Server,
    fetcher: Fetcher,
    lost: LostLinks,
}

impl Reports {
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let (disclosure, fetcher, lost) = Default::default();
        Self { disclosure, run: rng.u32(..), rng, server: Server::new(), fetcher, lost }
    }

    pub fn handle(&mut self, cx: &mut Surroundings, input: ReportInput) {
        match input {
            ReportInput::Configure(disclosure) => self.disclosure = disclosure,
            ReportInput::Ask(number, ask, _) if ask.whom.is_none() => {
                let (asker, ticket) = (Asker::Driver(number), self.rng.u64(..));
                match self.server.admits(cx.now, &asker) {
                    true => self.begin(cx, asker, ticket, ask.topic, &ask.argument),
                    false => (cx.out)(ReportNotice::Answered(number, Err(Failure::Busy))),
                }
            }
            ReportInput::Ask(number, ask, patience) => {
                let report = self.rng.u64(..);
                if let Err(failure) = self.fetcher.start(cx.now, cx.overlay, (number, ask, patience), report) {
                    (cx.out)(ReportNotice::Answered(number, Err(failure)));
                }
            }
            ReportInput::Summary(ticket, mut summary) => {
                if self.disclosure != Disclosure::Full && self.server.is_for_others(ticket) {
                    summary.reduce_to_basics();
                }
                self.finish(cx, ticket, Payload::of(&summary).0);
            }
            ReportInput::Command(ticket, answer) => self.finish(cx, ticket, answer),
        }
    }

    pub fn handle_event(&mut self, cx: &mut Surroundings, event: Event) {
        match event {
            Event::Request(request) => self.serve(cx, request),
            Event::Response((_, token), response) => {
                if let Some((number, outcome)) = self.fetcher.receive(cx.now, cx.overlay, token, response) {
                    (cx.out)(ReportNotice::Answered(number, outcome));
                }
            }
            _ => {}
        }
    }

    fn serve(&mut self, cx: &mut Surroundings, Incoming { from, payload, .. }: Incoming) {
        let Some(request) = payload.read::<PageRequest>() else { return cx.overlay.respond(from, None) };
        let topic = Topic(request.topic);
        let is_disclosed = match self.disclosure {
            Disclosure::Off => false,
            Disclosure::Basic => topic != Topic::COMMAND,
            Disclosure::Full => true,
        };
        if ![Topic::SUMMARY, Topic::SIBLINGS, Topic::COMMAND].contains(&topic) {
            return server::refuse(cx.overlay, from, Failure::Unsupported);
        }
        if !is_disclosed && !from.is_local() {
            return server::refuse(cx.overlay, from, Failure::Withheld);
        }
        let Some(from) = self.server.continue_report(cx.now, cx.overlay, from, &request) else { return };
        let asker = Asker::Overlay(from);
        match self.server.admits(cx.now, &asker) {
            true => self.begin(cx, asker, request.report, topic, &request.argument),
            false => (cx.out)(ReportNotice::Throttled),
        }
    }

    fn begin(&mut self, cx: &mut Surroundings, asker: Asker, ticket: u64, topic: Topic, argument: &[u8]) {
        self.server.begin(cx.now, ticket, asker, topic);
        let subject = match topic {
            Topic::SIBLINGS => return self.finish(cx, ticket, Payload::of(&cx.overlay.siblings()).0),
            Topic::SUMMARY => {
                let toward = Payload(argument.into()).read().map(|Ip(ip)| ip);
                let mut summary = Box::new((cx.describe)(cx.overlay, toward));
                (summary.run, summary.release, summary.lost) = (self.run, crate::RELEASE, self.lost.report(cx.now));
                let outside = if summary.way.is_none() { toward } else { None };
                Subject::Summary(summary, outside)
            }
            _ => Subject::Command(argument.into()),
        };
        (cx.out)(ReportNotice::Wanted(Order { ticket, is_local: !self.server.is_for_others(ticket), subject }));
    }

    fn finish(&mut self, cx: &mut Surroundings, ticket: u64, report: Vec<u8>) {
        if let Some((number, outcome)) = self.server.finish(cx.now, cx.overlay, ticket, report) {
            (cx.out)(ReportNotice::Answered(number, outcome));
        }
    }

    /// A link is up, or its neighbour has another address.
    pub fn note_link(&mut self, link: &ReportedLink) {
        if let Some((key, hop)) = link.local {
            self.lost.note_up(key, link.id, link.address, hop);
        }
    }

    pub fn note_link_down(&mut self, now: Time, link: LinkKey, name: Option<Text>) {
        self.lost.note_down(now, link, name);
    }

    /// Those that somebody waits for.
    pub fn next_duty(&self) -> Option<Time> {
        self.fetcher.deadline()
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest(&[self.fetcher.deadline(), self.server.deadline()])
    }

    pub fn wake(&mut self, cx: &mut Surroundings) {
        let mut unanswered = self.server.wake(cx.now);
        unanswered.extend(std::iter::from_fn(|| self.fetcher.give_up(cx.now, cx.overlay)));
        for number in unanswered {
            (cx.out)(ReportNotice::Answered(number, Err(Failure::NoAnswer)));
        }
    }
}
