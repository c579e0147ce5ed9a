//! Runs the services, and the overlay that carries their requests across the mesh.

use std::{any::Any, net::IpAddr};

use qspn_core::{
    Time,
    kernel::NextHop,
    table::{Reshape, Table},
    wire::{Features, Message, overlay::ServiceNumber},
};
use qspn_hier::{Address, Level, Plan};
use qspn_overlay::{Event, Overlay, PrefixWay, Routes};

use super::{
    registry,
    service::{Change, Service, ServiceContext},
};
use crate::{
    messages::ServiceData,
    system::{context::SystemContext, identities::Identities, neighbours::Neighbours},
};

pub(in crate::system) enum ServiceEvent<'a> {
    Input(ServiceNumber, ServiceData),
    Change(Change<'a>),
    Wake,
    /// The system has dealt with an input or a timer, so the routes that requests follow are up to date.
    Settled,
}

/// The parts of the system that services use.
pub(in crate::system) struct Surroundings<'a> {
    pub neighbours: &'a Neighbours,
    pub identities: &'a Identities,
    pub table: &'a mut Table,
}

pub(in crate::system) struct Services {
    plan: Plan,
    /// It follows the maps from the start, since they report only changes.
    overlay: Box<Overlay>,
    list: Vec<Box<dyn Service>>,
}

impl Services {
    pub fn new(plan: Plan, seed: u64) -> Self {
        Self { plan, overlay: Box::new(Overlay::new(plan, seed.rotate_left(21))), list: registry::all(plan, seed) }
    }

    pub fn find<S: Any>(&self) -> Option<(&S, &Overlay)> {
        let service = self.list.iter().find_map(|service| (&**service as &dyn Any).downcast_ref())?;
        Some((service, &self.overlay))
    }

    pub fn features(&self) -> Features {
        self.list.iter().fold(Features::NONE, |features, service| features | service.features())
    }

    pub fn next_duty(&self) -> Option<Time> {
        self.list.iter().filter_map(|service| service.next_duty(&self.overlay)).chain(self.overlay.next_duty()).min()
    }

    pub fn deadline(&self) -> Option<Time> {
        self.list.iter().filter_map(|service| service.deadline(&self.overlay)).chain(self.overlay.deadline()).min()
    }

    pub fn run(&mut self, system: &mut SystemContext, around: Surroundings, event: ServiceEvent) {
        let (Self { plan, overlay, list }, Surroundings { neighbours, identities, table }) = (self, around);
        let cx = &mut ServiceContext { system, plan: *plan, neighbours, identities, overlay, table };
        match event {
            ServiceEvent::Input(number, data) => {
                if let Some(service) = numbered(list, number) {
                    service.handle(cx, data);
                }
            }
            ServiceEvent::Change(change) => {
                tell_overlay(cx, change);
                list.iter_mut().for_each(|service| service.follow(cx, change));
            }
            ServiceEvent::Wake => {
                cx.overlay.wake(cx.system.now);
                list.iter_mut().for_each(|service| service.wake(cx));
            }
            ServiceEvent::Settled => poll_overlay(cx, list),
        }
    }
}

fn numbered(list: &mut [Box<dyn Service>], number: ServiceNumber) -> Option<&mut Box<dyn Service>> {
    list.iter_mut().find(|service| service.number() == number)
}

fn tell_overlay(cx: &mut ServiceContext, change: Change) {
    let (now, overlay) = (cx.system.now, &mut *cx.overlay);
    match change {
        Change::Identities(reshapes) => {
            for reshape in reshapes {
                match *reshape {
                    Reshape::Add(id, address, _) => overlay.add_identity(id, address),
                    Reshape::Remove(id) => overlay.remove_identity(id),
                    _ => {}
                }
            }
        }
        Change::Link(link) => {
            overlay.set_link(now, link, cx.neighbours.get(link).map(|it| (it.endpoint(), it.features())))
        }
        Change::Message(link, message @ (Message::Request(_) | Message::Response(_) | Message::Bulletin(_))) => {
            overlay.receive(now, link, message);
        }
        Change::Gap(link) => overlay.resynchronise(now, link.port),
        Change::Siblings(id, changes) => overlay.set_siblings(now, id, changes.to_vec()),
        Change::Pacing(pacing) => overlay.set_pacing(pacing),
        Change::Delay(delay) => overlay.set_delay(delay),
        Change::Arcs(_) | Change::Message(..) | Change::Offers(..) => {}
    }
}

/// Does all that the last input or timer has left for the overlay to do.
fn poll_overlay(cx: &mut ServiceContext, list: &mut [Box<dyn Service>]) {
    cx.overlay.set_main(cx.identities.main().filter(|main| main.ready).map(|main| main.id()));
    while let Some(event) = cx.overlay.poll(cx.system.now, &SystemRoutes { table: cx.table, services: list }) {
        match event {
            Event::Send(port, message) => cx.system.send(port, message),
            Event::Request(request) => match numbered(list, request.service) {
                Some(service) => service.receive(cx, Event::Request(request)),
                None => cx.overlay.respond(request.from, None),
            },
            Event::Response((number, _), _) => {
                if let Some(service) = numbered(list, number) {
                    service.receive(cx, event);
                }
            }
            Event::Departure(gnode, level) => {
                list.iter_mut().for_each(|it| it.receive(cx, Event::Departure(gnode, level)))
            }
            Event::ViewChanged => list.iter_mut().for_each(|it| it.receive(cx, Event::ViewChanged)),
        }
    }
}

struct SystemRoutes<'a> {
    table: &'a Table,
    services: &'a [Box<dyn Service>],
}

impl Routes for SystemRoutes<'_> {
    fn toward_gnode(&self, gnode: Address, level: Level) -> Vec<NextHop> {
        self.table.next_hops(gnode, level)
    }

    fn toward_announcer(&self, ip: IpAddr) -> PrefixWay {
        let mut ways = self.services.iter().map(|service| service.way_to(ip));
        ways.find(|way| !matches!(way, PrefixWay::NotAnnounced)).unwrap_or(PrefixWay::NotAnnounced)
    }
}

#[cfg(test)]
mod tests {
    use qspn_core::wire::overlay::Payload;
    use qspn_overlay::{Class, Destination, Failure};

    use super::*;
    use crate::{
        messages::Vacancies, notice::Origin, output::Output, settings::Settings, system::identities::NewIdentity,
    };

    const ECHO: ServiceNumber = ServiceNumber(900);

    /// A whole service. Its input is an address to ask, and its output the response.
    struct Echo;

    impl Service for Echo {
        fn number(&self) -> ServiceNumber {
            ECHO
        }

        fn handle(&mut self, cx: &mut ServiceContext, input: ServiceData) {
            if let Some(router) = input.open() {
                cx.overlay.request_for(cx.system.now, ECHO, Destination::Node(router), Class::Lookup, Payload::of(&7));
            }
        }

        fn receive(&mut self, cx: &mut ServiceContext, event: Event) {
            match event {
                Event::Request(request) => cx.overlay.respond(request.from, Some(request.payload)),
                Event::Response(_, response) => cx.system.out.push(Output::Service(ECHO, ServiceData::new(response))),
                _ => {}
            }
        }
    }

    #[test]
    fn a_service_that_is_only_registered_gets_its_requests_and_responses() {
        let (plan, mut out) = (Plan::default(), Vec::new());
        let [own, absent] = [1, 2].map(|position: u32| Address::from_fn(plan.depth(), |_| position.into()));
        let (mut services, mut identities) = (Services::new(plan, 1), Identities::new(Settings::new(plan), [0; 32]));
        services.list.push(Box::new(Echo));
        let cx = &mut SystemContext { now: Time::ZERO, out: &mut out };
        let new = NewIdentity { address: own, eldership: 0, origin: Origin::Founded, entry: None };
        let id = identities.start(cx, &mut fastrand::Rng::with_seed(1), new, None).ok().unwrap();
        identities.set_vacancies(cx.now, id, Vacancies::default());
        let (reshapes, neighbours, table) =
            (identities.take_changes().reshapes, &Neighbours::new(), &mut Table::new(plan));
        for event in [
            ServiceEvent::Change(Change::Identities(&reshapes)),
            ServiceEvent::Change(Change::Siblings(id, &[])),
            ServiceEvent::Input(ECHO, ServiceData::new(own)),
            ServiceEvent::Settled,
            ServiceEvent::Input(ECHO, ServiceData::new(absent)),
            ServiceEvent::Settled,
        ] {
            services.run(cx, Surroundings { neighbours, identities: &identities, table }, event);
        }
        let response = |output| if let Output::Service(ECHO, data) = output { data.open() } else { None };
        let responses: Vec<Result<Payload, Failure>> = out.into_iter().filter_map(response).collect();
        assert_eq!(responses, [Ok(Payload::of(&7)), Err(Failure::Unreachable)]);
    }
}
