//! Keeps the prefix router informed of the system's identities, arcs and messages, and carries out what it yields.

use std::net::IpAddr;

use qspn_core::{
    Time,
    link::LinkKey,
    map,
    table::Reshape,
    wire::{Features, overlay::ServiceNumber},
};
use qspn_hier::Prefix;
use qspn_overlay::{Overlay, PrefixWay};
use qspn_prefix::{PrefixInput, PrefixOutput, PrefixReport, PrefixRouter};

use super::service::{Change, Service, ServiceContext};
use crate::{
    limits::Limit,
    messages::{Input, ServiceData},
    notice::Notice,
    output::Output,
};

impl From<PrefixInput> for Input {
    fn from(input: PrefixInput) -> Self {
        Self::Service(ServiceNumber::PREFIXES, ServiceData::new(input))
    }
}

/// Until the driver's first input we neither route prefixes nor say that we could.
#[derive(Default)]
pub(crate) struct PrefixService(Option<Box<PrefixRouter>>);

impl PrefixService {
    pub fn report(&self, start: Option<Prefix>, limit: usize) -> Vec<PrefixReport> {
        self.0.as_ref().map(|router| router.report(start, limit)).unwrap_or_default()
    }
}

impl Service for PrefixService {
    fn number(&self) -> ServiceNumber {
        ServiceNumber::PREFIXES
    }

    fn handle(&mut self, cx: &mut ServiceContext, input: ServiceData) {
        if let Some(input) = input.open() {
            let router = self.0.get_or_insert_with(|| start(cx));
            router.handle(cx.system.now, input, &mut |output| carry_out(cx, output));
        }
    }

    fn follow(&mut self, cx: &mut ServiceContext, change: Change) {
        let (Some(router), now) = (&mut self.0, cx.system.now) else { return };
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
        self.0.as_ref()?.deadline()
    }

    fn next_duty(&self, _: &Overlay) -> Option<Time> {
        self.0.as_ref()?.next_duty()
    }

    fn wake(&mut self, cx: &mut ServiceContext) {
        let (Some(router), now) = (&mut self.0, cx.system.now) else { return };
        router.wake(now, &mut |output| carry_out(cx, output));
        for change in router.take_gateway_changes(now) {
            cx.system.notice(Notice::Gateway(Box::new(change)));
        }
    }

    fn features(&self) -> Features {
        if self.0.is_some() { Features::PREFIXES } else { Features::NONE }
    }

    fn way_to(&self, ip: IpAddr) -> PrefixWay {
        self.0.as_ref().map_or(PrefixWay::NotAnnounced, |router| router.longest_match(ip))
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
