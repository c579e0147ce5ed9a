//! Collects other routers' reports, a page at a time.

use std::time::Duration;

use qspn_core::{
    Time,
    parts::Requests,
    wire::overlay::{Payload, ServiceNumber},
};
use qspn_hier::{Address, Level};
use qspn_overlay::{Class, Destination, Overlay};

use crate::{
    question::{Ask, Failure, Topic, Whom},
    summary::Summary,
    wire::{Page, PageRequest, PageResponse},
};

/// Of all reports that are under way.
const MAX_BYTES: usize = 2 << 20;

struct Fetch {
    /// The driver's.
    number: u64,
    destination: Destination,
    request: PageRequest,
    patience: Duration,
    bytes: Vec<u8>,
}

/// By the overlay's tokens.
#[derive(Default)]
pub(super) struct Fetcher(Requests<Fetch, 256>);

/// Whether a whole report is what its topic promises. Only the driver can read a command's.
fn is_sound(topic: Topic, report: &Payload) -> bool {
    match topic {
        Topic::SUMMARY => report.read::<Summary>().is_some(),
        Topic::SIBLINGS => report.read::<Vec<(Address, Level, u32)>>().is_some(),
        _ => true,
    }
}

impl Fetcher {
    /// `report` has to be random.
    pub fn start(
        &mut self,
        now: Time,
        overlay: &mut Overlay,
        (number, ask, patience): (u64, Ask, Duration),
        report: u64,
    ) -> Result<(), Failure> {
        let destination = match ask.whom {
            _ if self.0.is_full() => return Err(Failure::Busy),
            Some(Whom::Router(address)) => Destination::Node(address),
            Some(Whom::Member((gnode, level, pick))) => Destination::Member(gnode, level, pick.into()),
            Some(Whom::Holder(ip)) => Destination::Ip(ip.0),
            _ => return Err(Failure::Unsupported),
        };
        let request = PageRequest { topic: ask.topic.0, argument: ask.argument, report, offset: 0 };
        self.request_page(now, overlay, Fetch { number, destination, request, patience, bytes: Vec::new() });
        Ok(())
    }

    fn request_page(&mut self, now: Time, overlay: &mut Overlay, fetch: Fetch) {
        let payload = Payload::of(&fetch.request);
        let token = overlay.request_for(now, ServiceNumber::REPORTS, fetch.destination, Class::Lookup, payload);
        let until = now + fetch.patience + 16 * overlay.delay();
        self.0.open(now, token, fetch).set(until);
    }

    /// Gives the driver's number and the outcome, once a report is whole or has failed.
    pub fn receive(
        &mut self,
        now: Time,
        overlay: &mut Overlay,
        token: u64,
        response: Result<Payload, qspn_overlay::Failure>,
    ) -> Option<(u64, Result<Vec<u8>, Failure>)> {
        let mut fetch = self.0.close(token)?.purpose;
        let (number, topic) = (fetch.number, Topic(fetch.request.topic));
        let Page { length, bytes } = match page_of(response) {
            Ok(page) => page,
            Err(failure) => return Some((number, Err(failure))),
        };
        let length = length as usize;
        fetch.bytes.extend_from_slice(&bytes);
        let held: usize = self.0.iter().map(|other| other.purpose.bytes.len()).sum();
        // Short pages would keep an asker busy for long.
        let is_short = fetch.bytes.len() < length && bytes.len() < 256;
        if length > topic.limit() || fetch.bytes.len() > length || is_short {
            Some((number, Err(Failure::Malformed)))
        } else if fetch.bytes.len() == length {
            let report = Payload(fetch.bytes);
            Some((number, if is_sound(topic, &report) { Ok(report.0) } else { Err(Failure::Malformed) }))
        } else if held + fetch.bytes.len() > MAX_BYTES {
            Some((number, Err(Failure::Busy)))
        } else {
            fetch.request.offset = fetch.bytes.len() as u32;
            self.request_page(now, overlay, fetch);
            None
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.0.deadline()
    }

    /// Gives the number of one whose patience has run out.
    pub fn give_up(&mut self, now: Time, overlay: &mut Overlay) -> Option<u64> {
        let token = self.0.fire(now)?.token;
        overlay.cancel(token);
        Some(self.0.close(token)?.purpose.number)
    }
}

fn page_of(response: Result<Payload, qspn_overlay::Failure>) -> Result<Page, Failure> {
    match response.map(|payload| payload.read()) {
        Ok(Some(PageResponse::Page(page))) => Ok(page),
        Ok(Some(PageResponse::Refusal(refusal))) if refusal.reason < 16 => Err(Failure::from_number(refusal.reason)),
        Ok(Some(_)) => Err(Failure::Unsupported),
        Ok(None) => Err(Failure::Malformed),
        Err(qspn_overlay::Failure::Unreachable) => Err(Failure::Unreachable),
        Err(qspn_overlay::Failure::TimedOut) => Err(Failure::NoAnswer),
        Err(qspn_overlay::Failure::Outside) => Err(Failure::Outside),
    }
}
