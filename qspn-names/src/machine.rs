//! The machine for names: it gives each input to the part that it concerns.

use std::{net::IpAddr, time::Duration};

use fastrand::Rng;
use qspn_core::{
    Pace, Time,
    parts::earliest,
    wire::{
        Nothing,
        overlay::{Ip, Payload},
    },
};
use qspn_hier::Plan;
use qspn_overlay::{Event, Failure, Incoming, Overlay};

use crate::{
    clients::Clients,
    context::{Context, Shared},
    directory::Directory,
    holder::{RecordStore, Role},
    limits::LOOKUP_RATE,
    lookup::Verdict,
    messages::{NameInput, NameNotice, Query, Resolution},
    name::Name,
    owner::Claims,
    report::NamesReport,
    resolver::{Asker, Resolver},
    wire::{AddressList, Answer, ClientName, Greeting, NameList, Question},
};

/// The most names that are given for one address.
const MAX_NAMES_OF: usize = 8;

/// Wiring between our own crates, and no promise: drivers reach it through the system.
///
/// It owns this router's claims, its share of the records, and its lookups. It takes the driver's inputs and the
/// overlay's events. It gives the overlay requests and responses, and yields notices.
#[doc(hidden)]
pub struct Names {
    shared: Shared,
    parts: Parts,
}

#[derive(Default)]
struct Parts {
    claims: Claims,
    records: RecordStore,
    resolver: Resolver,
    directory: Directory,
    clients: Clients,
    /// What the neighbours have been told.
    greeting: Option<Greeting>,
    lookup_pace: Pace,
    lookups: u64,
}

type Out<'a> = &'a mut dyn FnMut(NameNotice);

impl Names {
    pub fn new(plan: Plan, seed: u64) -> Self {
        let shared = Shared { plan, rng: Rng::with_seed(seed), signatures: Pace::default(), refused: 0, forged: 0 };
        Self { shared, parts: Parts::default() }
    }

    fn run(&mut self, now: Time, overlay: &mut Overlay, out: Out, work: impl FnOnce(&mut Parts, &mut Context)) {
        let cx = &mut Context { now, overlay, shared: &mut self.shared, out };
        work(&mut self.parts, cx);
        self.parts.advance(cx);
    }

    pub fn handle(&mut self, now: Time, overlay: &mut Overlay, input: NameInput, out: Out) {
        self.run(now, overlay, out, |parts, cx| match input {
            NameInput::Restore(bytes) => parts.claims.restore(cx, bytes),
            NameInput::Configure(settings) => parts.claims.configure(cx, settings),
            NameInput::Lookup(number, query) => {
                if let Some(resolution) = parts.look_up(cx, number, query) {
                    (cx.out)(NameNotice::Resolved(number, resolution));
                }
            }
            NameInput::Clients(clients) => parts.clients = Clients(clients),
            NameInput::Prefetch(routers) => {
                for router in routers {
                    if cx.overlay.is_in_use() && cx.shared.plan.admits(&router) {
                        parts.directory.prefetch(cx, router);
                    }
                }
            }
        });
    }

    pub fn handle_event(&mut self, now: Time, overlay: &mut Overlay, event: Event, out: Out) {
        self.run(now, overlay, out, |parts, cx| match event {
            Event::Request(request) => {
                let answer = parts.answer(cx, &request);
                cx.overlay.respond(request.from, answer.as_ref().map(Payload::of));
            }
            Event::Response((_, token), response) => {
                parts.answered(cx, token, response.and_then(|payload| payload.read().ok_or(Failure::Unreachable)));
            }
            Event::Departure(gnode, level) => {
                parts.claims.note_departure(now, gnode, level);
                parts.records.note_departure(now, gnode, level);
                parts.directory.note_departure(gnode, level);
            }
            Event::ViewChanged => {
                parts.records.schedule_review(now);
                parts.claims.note_new_view(now);
            }
            Event::Send(..) => {}
        });
    }

    /// The next timer, apart from those that come again and again or only free memory.
    pub fn next_duty(&self, overlay: &Overlay) -> Option<Time> {
        let Parts { claims, records, resolver, .. } = &self.parts;
        let claims = overlay.address().and_then(|_| claims.next_duty());
        earliest(&[claims, records.next_duty(), resolver.next_duty()])
    }

    pub fn deadline(&self, overlay: &Overlay) -> Option<Time> {
        let Parts { claims, records, resolver, .. } = &self.parts;
        let claims = overlay.address().and_then(|_| claims.deadline());
        earliest(&[claims, records.deadline(), resolver.deadline()])
    }

    pub fn wake(&mut self, now: Time, overlay: &mut Overlay, out: Out) {
        self.run(now, overlay, out, |parts, cx| {
            parts.records.wake(cx);
            parts.resolver.wake(cx);
        });
    }

    pub fn report(&self, now: Time, overlay: &Overlay) -> NamesReport {
        let Parts { claims, records, directory, greeting, lookups, .. } = &self.parts;
        let greetings = overlay.greetings().filter_map(Payload::read::<Greeting>).chain(greeting.clone());
        let mut known = Vec::from_iter(directory.known(now));
        for Greeting { router, name } in greetings {
            known.retain(|known| known.0 != router);
            known.extend(name.map(|name| (router, name)));
        }
        NamesReport {
            key: claims.key(),
            claims: claims.report(now, &self.shared.plan, overlay.address()),
            records: records.names(now).collect(),
            known,
            is_in_use: overlay.is_in_use(),
            lookups: *lookups,
            refused: self.shared.refused + overlay.dropped(),
            forged: self.shared.forged,
        }
    }
}

impl Parts {
    /// Gives the resolution if it is known at once.
    fn look_up(&mut self, cx: &mut Context, number: u64, query: Query) -> Option<Resolution> {
        self.lookups += 1;
        let (now, router) = (cx.now, cx.overlay.address());
        let gap = Duration::from_secs(1) / LOOKUP_RATE + cx.overlay.lag() / 4;
        let mut admits = || self.lookup_pace.admits(now, 2 * LOOKUP_RATE, gap);
        match query {
            Query::Name(name) | Query::Client(_, name) => {
                let asker = match query {
                    Query::Client(client, _) => Asker::Client(number, client),
                    _ => Asker::Driver(number),
                };
                let own = self.claims.held(name, router).cloned().map(Verdict::Found);
                if let Some(verdict) = own.or(self.resolver.cached(now, name).cloned()) {
                    return self.conclude(cx, name, asker, &verdict);
                }
                if !self.resolver.is_full() && (self.resolver.is_looking_up(name) || admits()) {
                    self.resolver.look_up(cx, name, asker, self.claims.winner(name).cloned());
                    return None;
                }
            }
            Query::Address(ip) => {
                // A host of ours has its name here even if its LAN is not announced.
                if let Some(names) = self.claims.names_of(&cx.shared.plan, router, Some(ip)).filter(|it| !it.is_empty())
                {
                    return Some(Resolution::Named(names));
                }
                if let Some(name) = client_name(&self.clients, &self.claims, cx, ip, true) {
                    return Some(Resolution::ClientNamed(name.client, name.router));
                }
                if !self.directory.is_full() && admits() {
                    self.directory.look_up(cx, number, ip);
                    return None;
                }
            }
        }
        cx.shared.refused += 1;
        Some(Resolution::Busy)
    }

    /// What a verdict on a name comes to for the driver. `None` while a client's router is asked.
    fn conclude(&mut self, cx: &mut Context, name: Name, asker: Asker, verdict: &Verdict) -> Option<Resolution> {
        let (number, client, router) = match (asker, resolution(cx, verdict)) {
            (Asker::Client(number, client), Resolution::Found(owner)) => (number, client, owner.router),
            (_, resolution) => return Some(resolution),
        };
        let name = ClientName { client, router: name };
        if Some(router) == cx.overlay.address() {
            let addresses = self.client_addresses(cx, &name, true);
            return Some(if addresses.is_empty() { Resolution::Free } else { Resolution::Client(addresses) });
        }
        if self.directory.is_full() {
            return Some(Resolution::Busy);
        }
        self.directory.look_up_client(cx, number, router, name);
        None
    }

    /// A name that stands for a host has no clients.
    fn client_addresses(&self, cx: &Context, name: &ClientName, is_local: bool) -> Vec<IpAddr> {
        let own = self.claims.names_of(&cx.shared.plan, cx.overlay.address(), None).unwrap_or_default();
        if own.contains(&name.router) { self.clients.addresses(name.client, is_local) } else { Vec::new() }
    }

    /// `None` for a question that makes no sense.
    fn answer(&mut self, cx: &mut Context, request: &Incoming) -> Option<Answer> {
        let role = request.key.map(|(key, replica)| Role { key, replica, stands_in: request.is_diverted });
        Some(match request.payload.read()? {
            Question::Store(record) => self.records.store(cx, role?, record)?,
            Question::Entrust(question) => self.records.entrust(cx, role?, question)?,
            Question::Fetch(_) => self.records.fetch(cx, role?),
            Question::Confirm(question) => self.claims.confirm(cx, question),
            Question::Recheck(question) => {
                self.claims.recheck(cx, question);
                Answer::Done(Nothing {})
            }
            Question::NamesOf(question) => {
                let ip = question.ip.map(|ip| ip.0);
                let client = ip.and_then(|ip| client_name(&self.clients, &self.claims, cx, ip, false));
                match (self.claims.names_of(&cx.shared.plan, cx.overlay.address(), ip), client) {
                    (Some(names), Some(client)) if names.is_empty() => Answer::Client(client),
                    (Some(names), _) => {
                        Answer::Names(NameList { names: names.into_iter().take(MAX_NAMES_OF).collect() })
                    }
                    (None, _) => Answer::Later(Nothing {}),
                }
            }
            Question::Client(name) => Answer::Addresses(AddressList {
                ips: self.client_addresses(cx, &name, false).into_iter().map(Ip).collect(),
            }),
            Question::Unknown => return None,
        })
    }

    fn answered(&mut self, cx: &mut Context, token: u64, answer: Result<Answer, Failure>) {
        if self.resolver.awaits(token) {
            self.resolver.answered(cx, token, answer.ok());
        } else if self.claims.awaits(token) {
            self.claims.answered(cx, token, answer.ok());
        } else if !self.records.answered(cx, token, answer.as_ref().ok()) {
            self.directory.answered(cx, token, answer);
        }
    }

    /// Passes on what one part has for another. It runs after every input and timer.
    fn advance(&mut self, cx: &mut Context) {
        for (name, asker, verdict) in self.resolver.take_verdicts() {
            match asker {
                Asker::Driver(number) | Asker::Client(number, _) => {
                    if let Some(resolution) = self.conclude(cx, name, asker, &verdict) {
                        (cx.out)(NameNotice::Resolved(number, resolution));
                    }
                }
                Asker::Claim => self.claims.polled(cx, name, &verdict),
            }
        }
        for name in self.claims.advance(cx) {
            self.resolver.look_up(cx, name, Asker::Claim, self.claims.winner(name).cloned());
        }
        let Some(router) = cx.overlay.address() else { return };
        let name = self.claims.names_of(&cx.shared.plan, Some(router), None).and_then(|names| names.first().copied());
        let greeting = Greeting { router, name };
        if self.greeting.as_ref().map_or(name.is_some(), |told| *told != greeting) {
            cx.overlay.set_greeting(cx.now, Payload::of(&greeting));
            self.greeting = Some(greeting);
        }
    }
}

fn client_name(clients: &Clients, claims: &Claims, cx: &Context, ip: IpAddr, is_local: bool) -> Option<ClientName> {
    let client = clients.name(ip, is_local)?;
    Some(ClientName { client, router: *claims.names_of(&cx.shared.plan, cx.overlay.address(), None)?.first()? })
}

fn resolution(cx: &Context, verdict: &Verdict) -> Resolution {
    match verdict {
        Verdict::Found(record) => Resolution::Found(record.owner(cx.now, &cx.shared.plan)),
        Verdict::Reserved(record) => Resolution::Reserved(record.owner(cx.now, &cx.shared.plan)),
        Verdict::Free => Resolution::Free,
        Verdict::NoAnswer => Resolution::NoAnswer,
    }
}
