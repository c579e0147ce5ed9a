//! Runs the machine for reports on the overlay, and tells it what the system knows of itself and its neighbours.

use std::net::IpAddr;

use qspn_core::{
    Time,
    kernel::NextHop,
    link::LinkKey,
    wire::{Features, Role, overlay::ServiceNumber},
};
use qspn_hier::Address;
use qspn_overlay::{Event, Overlay};
use qspn_report::{
    ReportedLink, Summary, Text, Way, WayEnd,
    service::{ReportInput, Reports, Surroundings},
};

use super::service::{Change, Service, ServiceContext};
use crate::{
    messages::{Input, ServiceData},
    output::Output,
    system::neighbours::Adjacency,
};

impl From<ReportInput> for Input {
    fn from(input: ReportInput) -> Self {
        Self::Service(ServiceNumber::REPORTS, ServiceData::new(input))
    }
}

pub(super) struct ReportService {
    /// Until the driver's first input we give no reports, since it has to write them.
    reports: Option<Box<Reports>>,
    seed: u64,
}

impl ReportService {
    pub fn new(seed: u64) -> Self {
        Self { reports: None, seed }
    }

    fn run(&mut self, cx: &mut ServiceContext, step: impl FnOnce(&mut Reports, &mut Surroundings)) {
        let Some(reports) = &mut self.reports else { return };
        let ServiceContext { system, plan, neighbours, identities, overlay, table } = cx;
        let describe = |overlay: &Overlay, toward: Option<IpAddr>| {
            let id = neighbours.get(LinkKey::LOCAL).and_then(Adjacency::roster).map_or(0, |roster| roster.system.0);
            let address = identities.main().filter(|main| main.ready).map(|main| main.address);
            let links = neighbours.remote().filter(|&(link, _)| !neighbours.has_successor(link));
            let links = links.filter_map(|(link, adjacency)| describe_link(overlay, link, adjacency)).collect();
            let mut summary = Summary { id, address, links, ..Summary::default() };
            if let Some(ip) = toward.filter(|&ip| plan.networks().any(|network| network.contains(ip))) {
                let node = plan.node_at(ip);
                let links = node.map_or(Vec::new(), |node| summary.links_to(&table.next_hops(node, 0)));
                let end = if node.is_some() && node == address { WayEnd::HERE } else { WayEnd::ONWARD };
                summary.way = Some(Way { end, prefix: None, links });
            }
            summary
        };
        let now = system.now;
        let out = &mut |notice| system.out.push(Output::Service(ServiceNumber::REPORTS, ServiceData::new(notice)));
        step(reports, &mut Surroundings { now, overlay, describe: &describe, out });
    }
}

/// A router with a name greets its neighbours with its address and that name.
fn name_of(overlay: &Overlay, link: LinkKey) -> Option<Text> {
    overlay.greeting(link)?.read::<(Address, Option<Text>)>()?.1
}

/// `None` until the neighbour's roster has come.
fn describe_link(overlay: &Overlay, link: LinkKey, adjacency: &Adjacency) -> Option<ReportedLink> {
    let (roster, features) = (adjacency.roster()?, adjacency.features());
    Some(ReportedLink {
        id: roster.system.0,
        address: roster.members.iter().find(|member| member.role() == Role::Main).map(|member| member.address),
        name: name_of(overlay, link),
        release: if features.contains(Features::REPORTS) { 3 } else { 1 + u8::from(features != Features::NONE) },
        ports: (link.port.0 as u16, link.peer.port()),
        local: Some((link, NextHop { port: link.port, via: adjacency.endpoint() })),
        ..ReportedLink::default()
    })
}

impl Service for ReportService {
    fn number(&self) -> ServiceNumber {
        ServiceNumber::REPORTS
    }

    fn handle(&mut self, cx: &mut ServiceContext, input: ServiceData) {
        let Some(input) = input.open() else { return };
        self.reports.get_or_insert_with(|| Box::new(Reports::new(self.seed)));
        self.run(cx, |reports, around| reports.handle(around, input));
    }

    fn follow(&mut self, cx: &mut ServiceContext, change: Change) {
        let (Some(reports), Change::Arcs(links)) = (&mut self.reports, change) else { return };
        for &link in links.iter().filter(|&&link| link != LinkKey::LOCAL) {
            // A link that goes down loses its roster first, while the overlay still has its greeting.
            match cx.neighbours.get(link).and_then(|adjacency| describe_link(cx.overlay, link, adjacency)) {
                Some(described) => reports.note_link(&described),
                None => reports.note_link_down(cx.system.now, link, name_of(cx.overlay, link)),
            }
        }
    }

    fn receive(&mut self, cx: &mut ServiceContext, event: Event) {
        match event {
            Event::Request(request) if self.reports.is_none() => cx.overlay.respond(request.from, None),
            event => self.run(cx, |reports, around| reports.handle_event(around, event)),
        }
    }

    fn deadline(&self, _: &Overlay) -> Option<Time> {
        self.reports.as_ref()?.deadline()
    }

    fn next_duty(&self, _: &Overlay) -> Option<Time> {
        self.reports.as_ref()?.next_duty()
    }

    fn wake(&mut self, cx: &mut ServiceContext) {
        self.run(cx, Reports::wake);
    }

    fn features(&self) -> Features {
        if self.reports.is_some() { Features::REPORTS } else { Features::NONE }
    }
}
