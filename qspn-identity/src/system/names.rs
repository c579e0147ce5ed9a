//! Keeps the overlay informed of the system's identities, links and routes, and runs the machine for names on it.

use std::net::IpAddr;

use qspn_core::{
    Pacing, Time,
    kernel::NextHop,
    link::LinkKey,
    table::{Reshape, Table},
    wire::{Features, Message, overlay::ServiceNumber},
};
use qspn_hier::{Address, Coordinate, IdentityId, Level, Plan, Summary};
use qspn_names::{NameInput, Names, NamesReport};
use qspn_overlay::{Event, Overlay, PrefixWay, Routes};
use qspn_prefix::PrefixRouter;

use super::{context::SystemContext, machine::System, neighbours::Neighbours};
use crate::{effect::Effect, notice::Notice};

pub(super) struct NameService {
    /// It follows the maps from the start, since they report only changes.
    overlay: Box<Overlay>,
    /// Until the driver's first input we neither take part nor say that we could.
    names: Option<Box<Names>>,
    seed: u64,
}

struct SystemRoutes<'a> {
    table: &'a Table,
    prefixes: Option<&'a PrefixRouter>,
}

impl Routes for SystemRoutes<'_> {
    fn toward_gnode(&self, gnode: Address, level: Level) -> Vec<NextHop> {
        self.table.next_hops(gnode, level)
    }

    fn toward_announcer(&self, ip: IpAddr) -> PrefixWay {
        self.prefixes.map_or(PrefixWay::NotAnnounced, |router| router.longest_match(ip))
    }
}

impl NameService {
    pub fn new(plan: Plan, seed: u64) -> Self {
        Self { overlay: Box::new(Overlay::new(plan, seed.rotate_left(21))), names: None, seed: seed.rotate_left(42) }
    }

    pub fn update_identities(&mut self, reshapes: &[Reshape]) {
        for reshape in reshapes {
            match *reshape {
                Reshape::Add(id, address, _) => self.overlay.add_identity(id, address),
                Reshape::Remove(id) => self.overlay.remove_identity(id),
                _ => {}
            }
        }
    }

    pub fn set_siblings(&mut self, now: Time, id: IdentityId, changes: Vec<(Coordinate, Option<Summary>)>) {
        self.overlay.set_siblings(now, id, changes);
    }

    pub fn update_link(&mut self, now: Time, link: LinkKey, neighbours: &Neighbours) {
        self.overlay.set_link(now, link, neighbours.get(link).map(|it| (it.endpoint(), it.features())));
    }

    pub fn note_gap(&mut self, now: Time, link: LinkKey) {
        self.overlay.resynchronise(now, link.port);
    }

    pub fn set_pacing(&mut self, pacing: Pacing) {
        self.overlay.set_pacing(pacing);
    }

    pub fn set_delay(&mut self, delay: std::time::Duration) {
        self.overlay.set_delay(delay);
    }

    pub fn receive(&mut self, now: Time, link: LinkKey, message: &Message) {
        if self.names.is_some() {
            self.overlay.receive(now, link, message);
        }
    }

    pub fn next_duty(&self) -> Option<Time> {
        self.names.as_ref()?.next_duty(&self.overlay).into_iter().chain(self.overlay.next_duty()).min()
    }

    pub fn deadline(&self) -> Option<Time> {
        self.names.as_ref()?.deadline(&self.overlay).into_iter().chain(self.overlay.deadline()).min()
    }

    pub fn wake(&mut self, cx: &mut SystemContext) {
        if let Some(names) = &mut self.names {
            self.overlay.wake(cx.now);
            names.wake(cx.now, &mut self.overlay, &mut |notice| cx.out.push(Effect::Notice(Notice::Names(notice))));
        }
    }
}

impl System {
    pub(super) fn configure_names(&mut self, cx: &mut SystemContext, input: NameInput) {
        let NameService { overlay, names, seed } = &mut self.name_service;
        let names = names.get_or_insert_with(|| {
            self.rosters.announce_support(&self.neighbours, Features::NAMES);
            overlay.start_service(ServiceNumber::NAMES);
            Box::new(Names::new(self.plan, *seed))
        });
        names.handle(cx.now, overlay, input, &mut |notice| cx.out.push(Effect::Notice(Notice::Names(notice))));
    }

    /// Does all that the last input or timer has left for the overlay to do.
    pub(super) fn run_names(&mut self, cx: &mut SystemContext) {
        let NameService { overlay, names, .. } = &mut self.name_service;
        overlay.set_main(self.identities.main().filter(|main| main.ready).map(|main| main.id()));
        let routes = SystemRoutes { table: &self.table, prefixes: self.prefixes.as_deref() };
        while let Some(event) = overlay.poll(cx.now, &routes) {
            match (event, &mut *names) {
                (Event::Send(port, message), _) => cx.send(port, message),
                (Event::Request(request), _) if request.service != ServiceNumber::NAMES => {
                    overlay.respond(request.from, None)
                }
                (event, Some(names)) => {
                    let out = &mut |notice| cx.out.push(Effect::Notice(Notice::Names(notice)));
                    names.handle_event(cx.now, overlay, event, out);
                }
                (_, None) => {}
            }
        }
    }

    /// Its claims and its part in the table of names. It is empty until the first [`NameInput`].
    pub fn names(&self, now: Time) -> NamesReport {
        let NameService { overlay, names, .. } = &self.name_service;
        names.as_ref().map(|names| names.report(now, overlay)).unwrap_or_default()
    }
}
