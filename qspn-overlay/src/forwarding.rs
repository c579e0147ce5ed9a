//! The course of a request to its target, and of the response back.

use qspn_core::{
    Time,
    link::LinkKey,
    wire::{
        Message,
        overlay::{
            AnnouncerTarget, Envelope, Ip, KeyTarget, MAX_TRAIL, NeighbourTarget, NodeTarget, Payload, Request,
            Response, Target,
        },
    },
};
use qspn_hier::{Address, Plan};

use crate::{
    messages::{Class, Destination, Event, Failure, Incoming, PrefixWay, ReturnPath, Routes},
    neighbours::Neighbours,
    placement::ALL_REPLICAS,
    requests::OwnRequests,
    routing::{Hop, Router},
    view::Views,
};

/// What one step of a request or response needs. Each gives the event that the step ends in, if any.
pub(crate) struct Forwarder<'a> {
    pub now: Time,
    pub plan: &'a Plan,
    pub views: &'a Views,
    pub routes: &'a dyn Routes,
    pub neighbours: &'a mut Neighbours,
    pub requests: &'a mut OwnRequests,
}

impl Forwarder<'_> {
    pub fn try_request(&mut self, token: u64) -> Option<Event> {
        let request = self.requests.get(token)?;
        let target = match request.destination {
            Destination::Node(address) | Destination::Member(address, ..) if !self.plan.admits(&address) => {
                Target::Unknown
            }
            Destination::Node(address) => Target::Node(NodeTarget { address }),
            Destination::Member(gnode, level, key) => {
                let level = level.min(self.plan.depth());
                Target::Key(KeyTarget { key, replica: 0, gnode, level, together: 1, is_diverted: false })
            }
            Destination::Key(key, replica) => {
                let level = self.plan.depth();
                let gnode = Address::from_fn(level, |_| 0.into());
                Target::Key(KeyTarget { key, replica, gnode, level, together: ALL_REPLICAS, is_diverted: false })
            }
            Destination::Ip(ip) => match self.plan.node_at(ip) {
                Some(address) => Target::Node(NodeTarget { address }),
                None if self.plan.networks().any(|network| network.contains(ip)) => Target::Unknown,
                None if matches!(self.routes.toward_announcer(ip), PrefixWay::NotAnnounced) => {
                    return self.fail(token, Failure::Outside);
                }
                None => Target::Announcer(AnnouncerTarget { ip: Ip(ip) }),
            },
        };
        let path = ReturnPath { token, is_lookup: request.class == Class::Lookup, trail: Vec::new() };
        self.forward(path, target, request.payload.clone().with_service(request.service))
    }

    pub fn forward(&mut self, path: ReturnPath, mut target: Target, payload: Payload) -> Option<Event> {
        let (service, contents) = payload.split_service();
        let router = Router { views: self.views, neighbours: self.neighbours, routes: self.routes, service };
        match router.next_hop(&mut target) {
            Hop::Here => {
                let key = if let Target::Key(key) = target { Some(key) } else { None };
                let (is_diverted, key) = (key.is_some_and(|it| it.is_diverted), key.map(|it| (it.key, it.replica)));
                let payload = Payload(contents.to_vec());
                Some(Event::Request(Incoming { service, from: path, payload, key, is_diverted }))
            }
            Hop::Via(link) if path.trail.len() < MAX_TRAIL => {
                let envelope = self.envelope(link, path, false)?;
                Some(Event::Send(link.port, Message::Request(Request { envelope, target, payload })))
            }
            Hop::Via(_) | Hop::Blocked | Hop::NoRoute => self.pass_back(path, None),
        }
    }

    pub fn tell(&mut self, link: LinkKey, payload: Payload) -> Option<Event> {
        let path = ReturnPath { token: 0, is_lookup: false, trail: Vec::new() };
        let (envelope, target) = (self.envelope(link, path, false)?, Target::Neighbour(NeighbourTarget {}));
        Some(Event::Send(link.port, Message::Request(Request { envelope, target, payload })))
    }

    pub fn pass_back(&mut self, mut path: ReturnPath, payload: Option<Payload>) -> Option<Event> {
        let token = path.token;
        match (path.trail.pop(), payload) {
            (Some(number), payload) => {
                let link = self.neighbours.link(number)?;
                let envelope = self.envelope(link, path, true)?;
                Some(Event::Send(link.port, Message::Response(Response { envelope, payload })))
            }
            (None, Some(payload)) => {
                Some(Event::Response((self.requests.answered(self.now, token)?, token), Ok(payload)))
            }
            (None, None) if self.requests.get(token)?.class == Class::Upkeep => None,
            (None, None) => self.fail(token, Failure::Unreachable),
        }
    }

    fn fail(&mut self, token: u64, failure: Failure) -> Option<Event> {
        Some(Event::Response((self.requests.close(token)?, token), Err(failure)))
    }

    /// `None` if the port's budget is spent.
    fn envelope(&mut self, to: LinkKey, path: ReturnPath, is_back: bool) -> Option<Envelope> {
        let ReturnPath { token, is_lookup, trail } = path;
        let may_send = self.neighbours.may_send(self.now, to.port, is_lookup, is_back);
        may_send.then_some(Envelope { to: to.peer, token, is_lookup, trail })
    }
}
