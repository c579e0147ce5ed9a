//! What all neighbours are told: departures, a greeting, and that the overlay is in use. Only routers with names take part.

use litemap::LiteMap;
use qspn_core::{
    PortId, Time,
    link::LinkKey,
    parts::{Timer, bases::BATCH_GAP},
    wire::overlay::{Bulletin, Payload, ServiceNumber},
};

use crate::{departures::Departures, neighbours::Neighbours, view::grace};

/// So many fit a frame, with the default levels.
pub(crate) const DEPARTURES_AT_ONCE: usize = 40;

#[derive(Default)]
pub(crate) struct Bulletins {
    /// None is sent until a service here or elsewhere needs them.
    is_in_use: bool,
    greeting: Option<Payload>,
    timer: Timer,
    /// The ports whose neighbours have yet to hear from us, or to hear our new greeting.
    to_greet: LiteMap<PortId, ()>,
    /// When new neighbours get the departures that they have missed: the first of those on a port, and the last.
    to_update: LiteMap<PortId, (Time, Time)>,
}

impl Bulletins {
    pub fn is_in_use(&self) -> bool {
        self.is_in_use
    }

    pub fn start_use(&mut self, now: Time, neighbours: &Neighbours) {
        if !std::mem::replace(&mut self.is_in_use, true) {
            for link in neighbours.links(ServiceNumber::NAMES) {
                self.resynchronise(now, neighbours, link.port);
            }
        }
    }

    pub fn schedule(&mut self, now: Time, neighbours: &Neighbours) {
        if self.is_in_use && !self.timer.is_set() {
            self.timer.set(now + BATCH_GAP + neighbours.delay);
        }
    }

    pub fn resynchronise(&mut self, now: Time, neighbours: &Neighbours, port: PortId) {
        if self.is_in_use {
            self.to_greet.insert(port, ());
            self.schedule(now, neighbours);
            // By then we see again whatever only we had lost, and need not report that.
            let at = now + grace(neighbours.delay);
            let (first, last) = self.to_update.entry(port).or_insert((at, at));
            (*first, *last) = (at.min(*first), at.max(*last));
        }
    }

    pub fn set_greeting(&mut self, now: Time, neighbours: &Neighbours, greeting: Payload) {
        self.greeting = Some(greeting);
        for link in neighbours.links(ServiceNumber::NAMES) {
            self.to_greet.insert(link.port, ());
        }
        self.schedule(now, neighbours);
    }

    pub fn deadline(&self) -> Option<Time> {
        self.to_update.values().map(|&(first, _)| first).chain(self.timer.deadline()).min()
    }

    /// Gives those that are due.
    pub fn wake(&mut self, now: Time, neighbours: &Neighbours, departures: &mut Departures) -> Vec<(PortId, Bulletin)> {
        let mut due = Vec::new();
        if !self.timer.fire(now) && self.to_update.values().all(|&(first, _)| first > now) {
            return due;
        }
        let mut ports = LiteMap::<PortId, Vec<LinkKey>>::new();
        for link in neighbours.links(ServiceNumber::NAMES) {
            ports.entry(link.port).or_default().push(link);
        }
        for (port, links) in ports {
            let news = departures.news(now, self.to_update.get(&port).is_some_and(|&(first, _)| first <= now));
            let news = Vec::from_iter(news.filter(|it| it.1.is_none_or(|from| links != [from])).map(|it| it.0));
            if self.to_greet.contains_key(&port) {
                due.push((port, Bulletin { departures: Vec::new(), greeting: self.greeting.clone() }));
            }
            for part in news.chunks(DEPARTURES_AT_ONCE) {
                due.push((port, Bulletin { departures: part.to_vec(), greeting: None }));
            }
        }
        departures.mark_sent();
        self.to_greet.clear();
        self.to_update.retain(|_, (_, last)| *last > now);
        for (_, (first, last)) in self.to_update.iter_mut().filter(|(_, (first, _))| *first <= now) {
            *first = *last;
        }
        due
    }
}
