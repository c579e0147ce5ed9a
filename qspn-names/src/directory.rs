//! What addresses are called. The router that has an address is asked, and taken at its word.

use std::{net::IpAddr, time::Duration};

use qspn_core::{
    Pace, Time,
    parts::{
        Requests,
        bases::{MESSAGE_LIFE, REFRESH},
    },
    wire::overlay::Ip,
};
use qspn_hier::{Address, Level};
use qspn_overlay::{Class, Destination, Failure};

use crate::{
    context::Context,
    limits::{MAX_CACHED, MAX_LOOKUPS},
    messages::{NameNotice, Resolution},
    name::Name,
    wire::{Answer, ClientName, NamesOf, Question},
};

/// So many routers are asked for display at once, and then one in each gap.
const PREFETCH_BURST: u32 = 64;
const PREFETCH_GAP: Duration = Duration::from_millis(50);

enum Purpose {
    /// With the driver's number for it.
    Lookup(u64),
    Display(Address),
}

struct Known {
    router: Address,
    name: Option<Name>,
    at: Time,
}

#[derive(Default)]
pub(crate) struct Directory {
    asked: Requests<Purpose, MAX_LOOKUPS>,
    /// The oldest first. A name is shown until [`REFRESH`] has passed, or its router departs.
    known: Vec<Known>,
    prefetches: Pace,
}

impl Directory {
    pub fn is_full(&self) -> bool {
        self.asked.is_full()
    }

    pub fn look_up(&mut self, cx: &mut Context, number: u64, ip: IpAddr) {
        let token = cx.ask(Destination::Ip(ip), Class::Lookup, &Question::NamesOf(NamesOf { ip: Some(Ip(ip)) }));
        self.asked.open(cx.now, token, Purpose::Lookup(number));
    }

    pub fn look_up_client(&mut self, cx: &mut Context, number: u64, router: Address, name: ClientName) {
        let token = cx.ask(Destination::Node(router), Class::Lookup, &Question::Client(name));
        self.asked.open(cx.now, token, Purpose::Lookup(number));
    }

    pub fn prefetch(&mut self, cx: &mut Context, router: Address) {
        // A router is not asked again while its answer may still come.
        let is_recent = self.known.iter().any(|it| it.router == router && cx.now - it.at < MESSAGE_LIFE);
        if !is_recent && !self.is_full() && self.prefetches.admits(cx.now, PREFETCH_BURST, PREFETCH_GAP) {
            let token = cx.ask(Destination::Node(router), Class::Lookup, &Question::NamesOf(NamesOf { ip: None }));
            self.asked.open(cx.now, token, Purpose::Display(router));
            self.note(cx.now, router, None);
        }
    }

    pub fn note(&mut self, now: Time, router: Address, name: Option<Name>) {
        self.known.retain(|it| it.router != router && now - it.at < REFRESH);
        if self.known.len() >= MAX_CACHED {
            self.known.remove(0);
        }
        self.known.push(Known { router, name, at: now });
    }

    pub fn note_departure(&mut self, gnode: Address, level: Level) {
        self.known.retain(|it| !it.router.shares(&gnode, level));
    }

    pub fn known(&self, now: Time) -> impl Iterator<Item = (Address, Name)> {
        self.known.iter().filter(move |it| now - it.at < REFRESH).filter_map(|it| Some((it.router, it.name?)))
    }

    pub fn answered(&mut self, cx: &mut Context, token: u64, answer: Result<Answer, Failure>) {
        let Some(request) = self.asked.close(token) else { return };
        let resolution = match answer {
            Ok(Answer::Names(list)) if list.names.is_empty() => Resolution::Free,
            Ok(Answer::Names(list)) => Resolution::Named(list.names),
            Ok(Answer::Addresses(list)) if list.ips.is_empty() => Resolution::Free,
            Ok(Answer::Addresses(list)) => {
                Resolution::Client(list.ips.iter().take(crate::MAX_HOSTS).map(|ip| ip.0).collect())
            }
            Ok(Answer::Client(name)) => Resolution::ClientNamed(name.client, name.router),
            Err(Failure::Outside) => Resolution::Outside,
            _ => Resolution::NoAnswer,
        };
        match (request.purpose, resolution) {
            (Purpose::Lookup(number), resolution) => (cx.out)(NameNotice::Resolved(number, resolution)),
            (Purpose::Display(router), Resolution::Named(names)) => self.note(cx.now, router, names.first().copied()),
            (Purpose::Display(_), _) => {}
        }
    }
}
