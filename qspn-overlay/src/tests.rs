//! Scripted cases, on a line of routers that hand each other their messages at once.

use std::{net::IpAddr, time::Duration};

use qspn_core::{
    Endpoint, PortId, Time,
    kernel::NextHop,
    link::LinkKey,
    wire::{
        Features, Message,
        overlay::{Bulletin, Departure, Payload, ServiceNumber},
    },
};
use qspn_hier::{Address, Coordinate, Fingerprint, IdentityId, Level, Plan, Summary};

use crate::{Class, Destination, Event, Failure, Overlay, PrefixWay, Routes};

const ID: IdentityId = IdentityId(1);
const UNKNOWN: ServiceNumber = ServiceNumber(0x1234);
const MAC: Endpoint = Endpoint::Mac([2; 6]);

/// What a router has, and says.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Names,
    NoNames,
    /// With names, and with no other feature of the overlay's.
    Release2,
}

impl Kind {
    fn features(self) -> Features {
        match self {
            Self::Names => Features::NAMES | Features::OVERLAY,
            Self::NoNames => Features::OVERLAY,
            Self::Release2 => Features::NAMES,
        }
    }
}

fn at(millis: u64) -> Time {
    Time::ZERO + Duration::from_millis(millis)
}

fn address(node: u32) -> Address {
    Address::from_fn(Plan::default().depth(), |level| if level == 0 { node.into() } else { 0.into() })
}

fn sibling(node: u32, is_there: bool) -> (Coordinate, Option<Summary>) {
    let fingerprint = Fingerprint { eldership: 0, id: IdentityId(node.into()) };
    (Coordinate::new(0, node.into()), is_there.then_some(Summary { fingerprint, nodes: 1 }))
}

/// A port has the number of the neighbour on it.
fn link_to(node: u32) -> LinkKey {
    LinkKey { port: PortId(node), ..LinkKey::LOCAL }
}

/// The routes of the router with this number.
struct Along(u32);

impl Routes for Along {
    fn toward_gnode(&self, gnode: Address, _: Level) -> Vec<NextHop> {
        let next = if u32::from(gnode.position(0)) > self.0 { self.0 + 1 } else { self.0 - 1 };
        vec![NextHop { port: PortId(next), via: MAC }]
    }

    fn toward_announcer(&self, _: IpAddr) -> PrefixWay {
        PrefixWay::NotAnnounced
    }
}

#[derive(Default)]
struct Line {
    routers: Vec<Overlay>,
    /// Each with its sender.
    sent: Vec<(u32, Message)>,
    /// Each request's target and service, and whether that target only stood in.
    arrived: Vec<(u32, ServiceNumber, bool)>,
    ended: Vec<(ServiceNumber, Result<Payload, Failure>)>,
}

impl Line {
    fn new(kinds: &[Kind]) -> Self {
        let mut line = Self::default();
        for (node, &kind) in (0u32..).zip(kinds) {
            let mut overlay = Overlay::new(Plan::default(), node.into());
            if kind != Kind::NoNames {
                overlay.start_service(ServiceNumber::NAMES);
            }
            let others = || (0u32..).zip(kinds).filter(|&(other, _)| other != node);
            overlay.add_identity(ID, address(node));
            overlay.set_siblings(at(0), ID, others().map(|(other, _)| sibling(other, true)).collect());
            overlay.set_main(Some(ID));
            for (other, kind) in others().filter(|&(other, _)| other.abs_diff(node) == 1) {
                overlay.set_link(at(0), link_to(other), Some((MAC, kind.features())));
            }
            line.routers.push(overlay);
        }
        line
    }

    /// Targets echo requests for names and for [`UNKNOWN`], and lack all other services.
    fn run(&mut self, now: Time) {
        self.routers.iter_mut().for_each(|overlay| overlay.wake(now));
        while let Some((node, event)) =
            (0..).zip(&mut self.routers).find_map(|(node, overlay)| Some((node, overlay.poll(now, &Along(node))?)))
        {
            match event {
                Event::Send(port, message) => {
                    self.routers[port.0 as usize].receive(now, link_to(node), &message);
                    self.sent.push((node, message));
                }
                Event::Request(request) => {
                    self.arrived.push((node, request.service, request.is_diverted));
                    let is_served = [ServiceNumber::NAMES, UNKNOWN].contains(&request.service);
                    self.routers[node as usize].respond(request.from, is_served.then_some(request.payload));
                }
                Event::Response((service, _), result) => self.ended.push((service, result)),
                Event::Departure(..) | Event::ViewChanged => {}
            }
        }
    }

    /// The first router asks, with the payload `[7]`.
    fn ask(&mut self, service: ServiceNumber, destination: Destination) -> Result<Payload, Failure> {
        self.routers[0].request_for(at(0), service, destination, Class::Lookup, Payload(vec![7]));
        self.run(at(0));
        let (ended, result) = self.ended.pop().unwrap();
        assert_eq!(ended, service);
        result
    }

    fn ask_last(&mut self, service: ServiceNumber) -> Result<Payload, Failure> {
        self.ask(service, Destination::Node(address(self.routers.len() as u32 - 1)))
    }

    fn payloads_sent(&self) -> Vec<&[u8]> {
        let payloads = self.sent.iter().filter_map(|(_, message)| match message {
            Message::Request(request) => Some(&request.payload),
            Message::Response(response) => response.payload.as_ref(),
            _ => None,
        });
        payloads.map(|payload| &payload.0[..]).collect()
    }
}

#[test]
fn a_relay_passes_on_a_service_that_it_does_not_know() {
    for relay in [Kind::Names, Kind::NoNames, Kind::Release2] {
        let mut line = Line::new(&[Kind::Names, relay, Kind::Names]);
        assert_eq!(line.ask_last(UNKNOWN), Ok(Payload(vec![7])));
        assert_eq!(line.arrived, [(2, UNKNOWN, false)]);
        assert_eq!(line.payloads_sent(), [&[0xc1, 0x12, 0x34, 7][..], &[0xc1, 0x12, 0x34, 7], &[7], &[7]]);
    }
}

#[test]
fn a_request_for_names_has_no_number() {
    let mut line = Line::new(&[Kind::Names, Kind::Release2]);
    assert_eq!(line.ask_last(ServiceNumber::NAMES), Ok(Payload(vec![7])));
    assert_eq!(line.payloads_sent(), [[7], [7]]);
}

#[test]
fn bytes_that_only_look_like_a_number_stay_whole() {
    for bytes in [&[][..], &[0xc1], &[0xc1, 1], &[0xc1, 0, 0, 7]] {
        assert_eq!(Payload(bytes.to_vec()).split_service(), (ServiceNumber::NAMES, bytes));
    }
}

#[test]
fn a_target_that_lacks_the_service_is_unreachable() {
    let mut line = Line::new(&[Kind::NoNames; 3]);
    assert_eq!(line.ask_last(ServiceNumber::LANES), Err(Failure::Unreachable));
    assert_eq!(line.arrived, [(2, ServiceNumber::LANES, false)]);
}

#[test]
fn nothing_is_sent_to_release_2_from_a_router_that_it_would_not_hear() {
    let mut line = Line::new(&[Kind::NoNames, Kind::Release2]);
    assert_eq!((line.ask_last(UNKNOWN), line.sent.len()), (Err(Failure::Unreachable), 0));
}

#[test]
fn a_router_without_names_neither_relays_nor_holds_them() {
    let mut line = Line::new(&[Kind::Names, Kind::NoNames, Kind::Names]);
    assert_eq!(line.ask_last(ServiceNumber::NAMES), Err(Failure::Unreachable));
    for replica in 0..3 {
        assert!(line.ask(ServiceNumber::NAMES, Destination::Key(5, replica)).is_ok());
    }
    line.arrived.sort();
    assert_eq!(line.arrived, [false, true, true].map(|stands_in| (0, ServiceNumber::NAMES, stands_in)));
    assert_eq!(line.sent, []);
}

#[test]
fn a_router_without_names_has_no_bulletins_and_no_timers() {
    let mut line = Line::new(&[Kind::Names, Kind::NoNames, Kind::Names]);
    line.routers[0].start_use(at(0));
    line.routers[1].receive(at(0), link_to(0), &Message::Bulletin(Bulletin { departures: Vec::new(), greeting: None }));
    line.routers[1].set_siblings(at(0), ID, vec![sibling(0, false), sibling(2, false)]);
    assert_eq!((line.routers[1].deadline(), line.routers[1].replicas_here(5)), (None, Some(0b111)));
    line.run(at(2000));
    assert_eq!((line.sent.len(), line.routers[1].is_in_use()), (0, false));
}

#[test]
fn a_neighbour_is_greeted_when_it_starts_names() {
    let mut line = Line::new(&[Kind::Names, Kind::NoNames]);
    line.routers[0].start_use(at(0));
    line.routers[1].start_service(ServiceNumber::NAMES);
    line.routers[0].set_link(at(0), link_to(1), Some((MAC, Kind::Names.features())));
    line.run(at(20));
    assert!(line.routers[1].is_in_use());
}

#[test]
fn a_request_is_repeated_at_growing_intervals_until_it_times_out() {
    let (mut line, mut tries) = (Line::new(&[Kind::Names, Kind::Names]), Vec::new());
    line.routers[1].set_link(at(0), link_to(0), None);
    line.routers[0].request_for(at(0), UNKNOWN, Destination::Node(address(1)), Class::Upkeep, Payload::default());
    line.run(at(0));
    while let Some(now) = line.routers[0].deadline() {
        line.run(now);
        tries.push((now - at(0)).as_millis());
    }
    assert_eq!((tries[0], line.ended), (300, vec![(UNKNOWN, Err(Failure::TimedOut))]));
    for (pair, wait) in tries.windows(2).zip([600, 1200, 2400, 4800, 6000, 6000, 6000]) {
        assert!((wait * 3 / 4..=wait * 5 / 4).contains(&(pair[1] - pair[0])), "{tries:?}");
    }
    assert!(matches!(tries[..], [.., before, last] if before < 20_000 && last >= 20_000), "{tries:?}");
}

#[test]
fn neighbours_that_keep_coming_each_get_the_departures_that_they_missed() {
    let (mut line, mut sent) = (Line::new(&[Kind::Names, Kind::Names, Kind::Names]), Vec::new());
    let departures = vec![Departure { gnode: address(9), level: 0, id: ID, millis: 0 }];
    line.routers[1].receive(at(0), link_to(0), &Message::Bulletin(Bulletin { departures, greeting: None }));
    for millis in (0..8000).step_by(100) {
        if millis <= 4000 && millis % 1000 == 0 {
            line.routers[1].set_link(at(millis), link_to(2), None);
            line.routers[1].set_link(at(millis), link_to(2), Some((MAC, Features::NAMES)));
        }
        line.run(at(millis));
        if line.sent.drain(..).any(|it| matches!(it, (1, Message::Bulletin(it)) if !it.departures.is_empty())) {
            sent.push(millis);
        }
    }
    assert_eq!(sent, [100, 1500, 2500, 3500, 4500, 5500]);
}
