//! What all neighbours are told: departures, a greeting, and that the overlay is in use. Only routers with names take part.

use std::time::Duration;

use litemap::LiteMap;
use qspn_core::{
    PortId, Time,
    link::LinkKey,
    wire::{
        Message,
        overlay::{Bulletin, ServiceNumber},
    },
};

use crate::{
    machine::{Job, Overlay},
    messages::Event,
};

/// Departures that come together go on together.
const BULLETIN_GAP: Duration = Duration::from_millis(20);
/// So many fit a frame, with the default levels.
const DEPARTURES_AT_ONCE: usize = 40;

impl Overlay {
    pub(crate) fn schedule_bulletin(&mut self, now: Time) {
        if self.is_in_use {
            self.next_bulletin.get_or_insert(now + BULLETIN_GAP + self.delay);
        }
    }

    pub(crate) fn receive_bulletin(&mut self, now: Time, link: LinkKey, bulletin: &Bulletin) {
        self.start_use(now);
        if let Some(greeting) = &bulletin.greeting {
            self.neighbours.set_greeting(link, greeting);
        }
        for &departure in bulletin.departures.iter().take(DEPARTURES_AT_ONCE) {
            if let Some(news) = self.departures.add(now, departure, Some(link)) {
                self.jobs.push_back(Job::Yield(Event::Departure(news.gnode, news.level)));
                self.schedule_bulletin(now);
            }
        }
    }

    pub(crate) fn send_bulletins(&mut self, now: Time) {
        let is_due = self.next_bulletin.take_if(|at| *at <= now).is_some();
        if !is_due && self.to_update.values().all(|&(first, _)| first > now) {
            return;
        }
        let mut ports = LiteMap::<PortId, Vec<LinkKey>>::new();
        for link in self.neighbours.links(ServiceNumber::NAMES) {
            ports.entry(link.port).or_default().push(link);
        }
        for (port, links) in ports {
            let news = self.departures.news(now, self.to_update.get(&port).is_some_and(|&(first, _)| first <= now));
            let news = Vec::from_iter(news.filter(|it| it.1.is_none_or(|from| links != [from])).map(|it| it.0));
            if self.to_greet.contains_key(&port) {
                let bulletin = Bulletin { departures: Vec::new(), greeting: self.greeting.clone() };
                self.jobs.push_back(Job::Yield(Event::Send(port, Message::Bulletin(bulletin))));
            }
            for departures in news.chunks(DEPARTURES_AT_ONCE) {
                let bulletin = Bulletin { departures: departures.to_vec(), greeting: None };
                self.jobs.push_back(Job::Yield(Event::Send(port, Message::Bulletin(bulletin))));
            }
        }
        self.departures.mark_sent();
        self.to_greet.clear();
        self.to_update.retain(|_, (_, last)| *last > now);
        for (_, (first, last)) in self.to_update.iter_mut().filter(|(_, (first, _))| *first <= now) {
            *first = *last;
        }
    }
}

#[cfg(test)]
mod tests {
    use qspn_core::{
        Endpoint,
        wire::{Features, overlay::Departure},
    };
    use qspn_hier::{Address, IdentityId, Plan};

    use super::*;

    #[test]
    fn neighbours_that_keep_coming_each_get_the_departures_that_they_missed() {
        let (plan, at) = (Plan::default(), |millis| Time::ZERO + Duration::from_millis(millis));
        let (mut overlay, mut sent) = (Overlay::new(plan, 1), Vec::new());
        overlay.start_service(ServiceNumber::NAMES);
        overlay.start_use(at(0));
        let gnode = Address::from_fn(plan.depth(), |_| 1.into());
        overlay.departures.add(at(0), Departure { gnode, level: 0, id: IdentityId(1), millis: 0 }, None);
        overlay.departures.mark_sent();
        for millis in (0..8000).step_by(100) {
            if millis <= 4000 && millis % 1000 == 0 {
                let link = LinkKey { port: PortId(0), ..LinkKey::LOCAL };
                overlay.set_link(at(millis), link, None);
                overlay.set_link(at(millis), link, Some((Endpoint::Mac([2; 6]), Features::NAMES)));
            }
            overlay.wake(at(millis));
            let is_news =
                |job| matches!(job, Job::Yield(Event::Send(_, Message::Bulletin(it))) if !it.departures.is_empty());
            sent.extend(overlay.jobs.drain(..).any(is_news).then_some(millis));
        }
        assert_eq!(sent, [1500, 2500, 3500, 4500, 5500]);
    }
}
