//! The course of a request to its target, and of the response back.

use qspn_core::{
    Time,
    link::LinkKey,
    wire::{
        Message,
        overlay::{
            AnnouncerTarget, Envelope, Ip, KeyTarget, MAX_TRAIL, NodeTarget, Payload, Request, Response, Target,
        },
    },
};
use qspn_hier::Address;

use crate::{
    machine::Overlay,
    messages::{Class, Destination, Event, Failure, Incoming, PrefixWay, ReturnPath, Routes},
    placement::ALL_REPLICAS,
    routing::{Hop, Router},
};

impl Overlay {
    pub(crate) fn try_request(&mut self, now: Time, routes: &dyn Routes, token: u64) -> Option<Event> {
        let request = self.requests.get(token)?;
        let service = request.service;
        let target = match request.destination {
            Destination::Node(address) => Target::Node(NodeTarget { address }),
            Destination::Key(key, replica) => {
                let level = self.plan.depth();
                let gnode = Address::from_fn(level, |_| 0.into());
                Target::Key(KeyTarget { key, replica, gnode, level, together: ALL_REPLICAS, is_diverted: false })
            }
            Destination::Ip(ip) => match self.plan.node_at(ip) {
                Some(address) => Target::Node(NodeTarget { address }),
                None if self.plan.networks().any(|network| network.contains(ip)) => Target::Unknown,
                None if matches!(routes.toward_announcer(ip), PrefixWay::NotAnnounced) => {
                    self.requests.close(token);
                    return Some(Event::Response((service, token), Err(Failure::Outside)));
                }
                None => Target::Announcer(AnnouncerTarget { ip: Ip(ip) }),
            },
        };
        let path = ReturnPath { token, is_lookup: request.class == Class::Lookup, trail: Vec::new() };
        self.forward(now, routes, path, target, request.payload.clone().with_service(service))
    }

    pub(crate) fn forward(
        &mut self,
        now: Time,
        routes: &dyn Routes,
        path: ReturnPath,
        mut target: Target,
        payload: Payload,
    ) -> Option<Event> {
        let (service, contents) = payload.split_service();
        match (Router { overlay: self, routes, service }).next_hop(&mut target) {
            Hop::Here => {
                let key = if let Target::Key(key) = target { Some(key) } else { None };
                let (is_diverted, key) = (key.is_some_and(|it| it.is_diverted), key.map(|it| (it.key, it.replica)));
                Some(Event::Request(Incoming {
                    service,
                    from: path,
                    payload: Payload(contents.to_vec()),
                    key,
                    is_diverted,
                }))
            }
            Hop::Via(link) if path.trail.len() < MAX_TRAIL => {
                let envelope = self.envelope(now, link, path, payload.0.len(), false)?;
                Some(Event::Send(link.port, Message::Request(Request { envelope, target, payload })))
            }
            Hop::Via(_) | Hop::Blocked | Hop::NoRoute => self.pass_back(now, path, None),
        }
    }

    pub(crate) fn pass_back(&mut self, now: Time, mut path: ReturnPath, payload: Option<Payload>) -> Option<Event> {
        let token = path.token;
        match (path.trail.pop(), payload) {
            (Some(number), payload) => {
                let link = self.neighbours.link(number)?;
                let envelope = self.envelope(now, link, path, payload.as_ref().map_or(0, |it| it.0.len()), true)?;
                Some(Event::Send(link.port, Message::Response(Response { envelope, payload })))
            }
            (None, Some(payload)) => Some(Event::Response((self.requests.answered(now, token)?, token), Ok(payload))),
            (None, None) if self.requests.get(token)?.class == Class::Upkeep => None,
            (None, None) => {
                let service = self.requests.get(token)?.service;
                self.requests.close(token);
                Some(Event::Response((service, token), Err(Failure::Unreachable)))
            }
        }
    }

    /// `None` if the port's budget is spent.
    fn envelope(&mut self, now: Time, to: LinkKey, path: ReturnPath, bytes: usize, is_back: bool) -> Option<Envelope> {
        let ReturnPath { token, is_lookup, trail } = path;
        if !self.neighbours.may_send(now, to.port, bytes, is_lookup, is_back) {
            self.dropped += 1;
            return None;
        }
        Some(Envelope { to: to.peer, token, is_lookup, trail })
    }
}
