//! Keeps the prefix router informed of the system's identities, arcs and messages, and carries out what it yields.

use std::net::IpAddr;

use qspn_core::{
    Time,
    kernel::NextHop,
    link::LinkKey,
    map,
    parts::earliest,
    table::Reshape,
    wire::{Features, overlay::ServiceNumber},
};
use qspn_gateway::{Gateways, Terms};
use qspn_hier::Prefix;
use qspn_overlay::{Event, Overlay, PrefixWay};
use qspn_prefix::{
    PrefixInput, PrefixOutput, PrefixReport, PrefixRouter,
    owners::{OwnerInput, OwnerOutput, Owners, Surroundings},
};

use super::{
    gateways,
    service::{Change, Service, ServiceContext},
};
use crate::{
    limits::Limit,
    messages::{Input, ServiceData, SystemEvent},
    notice::Notice,
    output::Output,
};

impl From<PrefixInput> for Input {
    fn from(input: PrefixInput) -> Self {
        Self::Service(ServiceNumber::PREFIXES, ServiceData::new(input))
    }
}

impl From<OwnerInput> for Input {
    fn from(input: OwnerInput) -> Self {
        Self::Service(ServiceNumber::PREFIXES, ServiceData::new(input))
    }
}

pub(crate) struct PrefixService {
    /// Until the driver's first input of each kind, we neither route prefixes nor ask about them.
    router: Option<Box<PrefixRouter>>,
    owners: Option<Box<Owners>>,
    gateways: Option<Box<Gateways>>,
    seed: u64,
    /// What the driver wants announced, and which of that another LAN has.
    wanted: Vec<Prefix>,
    withdrawn: Vec<Prefix>,
}

impl PrefixService {
    pub fn new(seed: u64) -> Self {
        Self { router: None, owners: None, gateways: None, seed, wanted: Vec::new(), withdrawn: Vec::new() }
    }

    pub fn report(&self, start: Option<Prefix>, limit: usize) -> Vec<PrefixReport> {
        self.router.as_ref().map(|router| router.report(start, limit)).unwrap_or_default()
    }

    fn tell_router(&mut self, cx: &mut ServiceContext, mut input: PrefixInput) {
        if let PrefixInput::Announce(prefixes) = &mut input {
            self.wanted.clone_from(prefixes);
            prefixes.retain(|prefix| !self.withdrawn.contains(prefix));
        }
        let router = self.router.get_or_insert_with(|| start(cx));
        router.handle(cx.system.now, input, &mut |output| carry_out(cx, output));
    }

    fn set_terms(&mut self, cx: &mut ServiceContext, terms: Terms) {
        let gateways = self.gateways.get_or_insert_with(|| Box::new(Gateways::new(self.seed)));
        if terms.is_draining != gateways.is_draining() {
            cx.tell_system(SystemEvent::Draining(terms.is_draining));
        }
        gateways.set_terms(cx.system.now, terms);
    }

    fn run_owners(&mut self, cx: &mut ServiceContext, step: impl FnOnce(&mut Owners, &mut Surroundings)) {
        let (Some(owners), Some(router), all) = (&mut self.owners, &self.router, cx.neighbours) else { return };
        let neighbours = &|| {
            let hops = all.remote().map(|(link, it)| (NextHop { port: link.port, via: it.endpoint() }, it.address()));
            hops.filter_map(|(hop, address)| Some((hop, address?))).collect()
        };
        let mut around = Surroundings { now: cx.system.now, router, overlay: cx.overlay, neighbours, out: Vec::new() };
        step(owners, &mut around);
        for output in around.out {
            match output {
                OwnerOutput::Withdraw(prefixes) => {
                    self.withdrawn = prefixes;
                    self.tell_router(cx, PrefixInput::Announce(self.wanted.clone()));
                }
                OwnerOutput::Avoid(is_so) => cx.tell_system(SystemEvent::InTheWay(is_so)),
                output => cx.tell_driver(ServiceNumber::PREFIXES, output),
            }
        }
    }
}

impl Service for PrefixService {
    fn number(&self) -> ServiceNumber {
        ServiceNumber::PREFIXES
    }

    fn handle(&mut self, cx: &mut ServiceContext, input: ServiceData) {
        if input.is::<PrefixInput>() {
            return input.open().into_iter().for_each(|input| self.tell_router(cx, input));
        }
        self.router.get_or_insert_with(|| start(cx));
        if input.is::<Terms>() {
            return input.open().into_iter().for_each(|terms| self.set_terms(cx, terms));
        }
        self.owners.get_or_insert_with(|| Box::new(Owners::new(self.seed)));
        if let Some(input) = input.open() {
            self.run_owners(cx, |owners, around| owners.handle(around, input));
        }
    }

    fn receive(&mut self, cx: &mut ServiceContext, event: Event) {
        match event {
            Event::Request(request) if self.owners.is_none() => cx.overlay.respond(request.from, None),
            event => self.run_owners(cx, |owners, around| owners.handle_event(around, event)),
        }
    }

    fn follow(&mut self, cx: &mut ServiceContext, change: Change) {
        let (Some(router), now) = (&mut self.router, cx.system.now) else { return };
        if let (Some(owners), Change::Arcs(_)) = (&mut self.owners, change) {
            owners.survey_soon(now);
        }
        if let Some(machine) = &mut self.gateways {
            gateways::follow(machine, cx, change);
        }
        match change {
            Change::Identities(reshapes) => update_identities(cx, router, reshapes),
            Change::Arcs(links) => links.iter().for_each(|&link| update_arcs(cx, router, link)),
            Change::Link(link) if cx.neighbours.get(link).is_none() => router.forget_link(link),
            Change::Message(link, message) => router.receive(now, link, message, &mut |output| carry_out(cx, output)),
            Change::Offers(id, offers) => router.set_offers(now, id, offers.to_vec()),
            Change::Delay(delay) => router.set_delay(delay),
            _ => {}
        }
    }

    fn deadline(&self, _: &Overlay) -> Option<Time> {
        earliest(&[
            self.router.as_ref()?.deadline(),
            self.owners.as_ref().and_then(|it| it.deadline()),
            self.gateways.as_ref().and_then(|it| it.deadline()),
        ])
    }

    fn next_duty(&self, _: &Overlay) -> Option<Time> {
        earliest(&[
            self.router.as_ref()?.next_duty(),
            self.owners.as_ref().and_then(|it| it.next_duty()),
            self.gateways.as_ref().and_then(|it| it.next_duty()),
        ])
    }

    fn wake(&mut self, cx: &mut ServiceContext) {
        let (Some(router), now) = (&mut self.router, cx.system.now) else { return };
        let mut has_work = router.next_duty().is_some_and(|at| at <= now);
        router.wake(now, &mut |output| carry_out(cx, output));
        if let Some(machine) = &mut self.gateways {
            if has_work {
                machine.note_change(now);
            }
            if machine.deadline().is_some_and(|at| at <= now) {
                for (family, route) in gateways::wake(machine, cx, router) {
                    router.set_offered(family, route, &mut |output| carry_out(cx, output));
                    has_work = true;
                }
            }
        }
        for change in router.take_gateway_changes(now) {
            cx.system.notice(Notice::Gateway(Box::new(change)));
        }
        let Some(owners) = &mut self.owners else { return };
        if has_work {
            owners.note_change(now);
        }
        if owners.deadline().is_some_and(|at| at <= now) {
            self.run_owners(cx, Owners::wake);
        }
    }

    fn features(&self) -> Features {
        match (&self.router, &self.gateways) {
            (None, _) => Features::NONE,
            (_, None) => Features::PREFIXES,
            _ => Features::PREFIXES | Features::GATEWAYS,
        }
    }

    fn way_to(&self, ip: IpAddr) -> PrefixWay {
        self.router.as_ref().map_or(PrefixWay::NotAnnounced, |router| router.longest_match(ip))
    }
}

fn start(cx: &mut ServiceContext) -> Box<PrefixRouter> {
    let mut router = Box::new(PrefixRouter::new(cx.plan));
    router.set_delay(cx.overlay.delay());
    for member in cx.identities.members() {
        router.add_identity(member.id(), member.address);
    }
    // Any digests that came before were dropped. An exchange of full ETPs brings them again.
    for link in cx.neighbours.remote().map(|(link, _)| link).chain([LinkKey::LOCAL]) {
        update_arcs(cx, &mut router, link);
        for request in cx.neighbours.exchange_full_etps(cx.system, link) {
            router.receive(cx.system.now, link, &request, &mut |output| carry_out(cx, output));
        }
    }
    router
}

fn carry_out(cx: &mut ServiceContext, output: PrefixOutput) {
    match output {
        PrefixOutput::Send(port, message) => cx.system.send(port, message),
        PrefixOutput::Routes(routes) => cx.system.out.push(Output::AnnouncedRoutes(routes)),
        PrefixOutput::Activated => {
            for member in cx.identities.members() {
                cx.system.tell_map(member.id(), map::Input::ReportOffers);
            }
        }
        PrefixOutput::TooManyAnnounced => cx.system.limit_reached(Limit::Announced),
        PrefixOutput::TooManyHeard => cx.system.limit_reached(Limit::Prefixes),
    }
}

fn update_identities(cx: &mut ServiceContext, router: &mut PrefixRouter, reshapes: &[Reshape]) {
    for reshape in reshapes {
        match *reshape {
            Reshape::Add(id, address, _) => {
                router.add_identity(id, address);
                if router.is_active() {
                    cx.system.tell_map(id, map::Input::ReportOffers);
                }
            }
            Reshape::Remove(id) => router.remove_identity(cx.system.now, id),
            _ => {}
        }
    }
    for member in cx.identities.members().filter(|member| member.retiring && !member.ready) {
        router.drain_identity(cx.system.now, member.id());
    }
}

fn update_arcs(cx: &ServiceContext, router: &mut PrefixRouter, link: LinkKey) {
    let Some(adjacency) = cx.neighbours.get(link) else { return };
    for own in cx.identities.members().map(|member| member.id()) {
        let peers = adjacency.members().iter().filter(|peer| adjacency.has_arc(own, peer.id()));
        router.set_arcs(cx.system.now, own, link, peers.map(|peer| (peer.id(), peer.address)));
    }
}
