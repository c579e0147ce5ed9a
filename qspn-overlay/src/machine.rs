//! The overlay's machine: what it is told of the system, and what the services ask of it.

use std::{collections::VecDeque, time::Duration};

use qspn_core::{
    Endpoint, Pacing, PortId, Time,
    link::LinkKey,
    parts::earliest,
    wire::{
        Features, Message,
        overlay::{Bulletin, Departure, Envelope, Payload, ServiceNumber, Target},
    },
};
use qspn_hier::{Address, Coordinate, IdentityId, Level, Plan, Summary};

use crate::{
    bulletins::{Bulletins, DEPARTURES_AT_ONCE},
    departures::Departures,
    forwarding::Forwarder,
    messages::{Class, Destination, Event, Failure, ReturnPath, Routes},
    neighbours::Neighbours,
    requests::{OwnRequest, OwnRequests},
    view::{View, Views, grace, settling},
};

/// It owns the sizes of the g-nodes in view, our own open requests and the latest departures. It takes the system's
/// identities, views and links, the neighbours' messages and the services' requests. Those only note what is to be done:
/// [`Overlay::poll`] does it, and has to be called after each until it yields nothing.
#[doc(hidden)]
pub struct Overlay {
    plan: Plan,
    views: Views,
    neighbours: Neighbours,
    requests: OwnRequests,
    departures: Departures,
    bulletins: Bulletins,
    jobs: VecDeque<Job>,
}

enum Job {
    /// Try one of our own requests.
    Try(u64),
    Forward(ReturnPath, Target, Payload),
    Respond(ReturnPath, Option<Payload>),
    Tell(LinkKey, Payload),
    Yield(Event),
}

/// What the system says.
impl Overlay {
    pub fn new(plan: Plan, seed: u64) -> Self {
        Self {
            plan,
            views: Views::default(),
            neighbours: Neighbours::default(),
            requests: OwnRequests::new(seed),
            departures: Departures::default(),
            bulletins: Bulletins::default(),
            jobs: VecDeque::new(),
        }
    }

    /// This router has a service from now on. Without names it takes no part in bulletins, and needs no timers for its
    /// views.
    pub fn start_service(&mut self, service: ServiceNumber) {
        self.neighbours.we_have_names |= service == ServiceNumber::NAMES;
    }

    pub fn add_identity(&mut self, id: IdentityId, address: Address) {
        self.views.all.insert(id, View::new(address));
    }

    pub fn remove_identity(&mut self, id: IdentityId) {
        self.views.all.remove(&id);
    }

    /// The identity that holds the system's address, once it is ready.
    pub fn set_main(&mut self, id: Option<IdentityId>) {
        if std::mem::replace(&mut self.views.main, id) != id {
            self.jobs.push_back(Job::Yield(Event::ViewChanged));
        }
    }

    /// Takes changes from an identity's map.
    pub fn set_siblings(&mut self, now: Time, id: IdentityId, changes: Vec<(Coordinate, Option<Summary>)>) {
        let Some(view) = self.views.all.get_mut(&id) else { return };
        // Without names no record would move for a passing change, so none has to last.
        let due = if self.neighbours.we_have_names { now + grace(self.neighbours.delay) } else { now };
        let mut has_changed = view.set_ready(now);
        view.forget(now, settling(self.neighbours.delay));
        for (gnode, summary) in changes {
            has_changed |= view.hear(now, due, gnode, summary);
            if let Some(summary) = summary {
                self.departures.note_present(view.address.sibling(gnode), gnode.level(), summary.fingerprint.id);
            }
        }
        if due == now {
            has_changed |= view.wake(now, &mut |_, _, _| {});
        }
        if has_changed {
            self.jobs.push_back(Job::Yield(Event::ViewChanged));
        }
    }

    /// The neighbour is `None` for a link that is gone.
    pub fn set_link(&mut self, now: Time, link: LinkKey, neighbour: Option<(Endpoint, Features)>) {
        let takes_part =
            |features: Features| features.contains(Features::NAMES) || features.contains(Features::OVERLAY);
        match neighbour.filter(|&(_, features)| takes_part(features)) {
            Some((endpoint, features)) if self.neighbours.add(now, link, endpoint, features) => {
                self.resynchronise(now, link.port)
            }
            Some(_) => {}
            None => self.neighbours.remove(link),
        }
    }

    /// A neighbour on this port may have missed bulletins.
    pub fn resynchronise(&mut self, now: Time, port: PortId) {
        self.bulletins.resynchronise(now, &self.neighbours, port);
    }

    pub fn set_pacing(&mut self, pacing: Pacing) {
        self.neighbours.set_pacing(pacing);
    }

    pub fn set_delay(&mut self, delay: Duration) {
        self.neighbours.delay = delay;
    }

    pub fn receive(&mut self, now: Time, link: LinkKey, message: &Message) {
        let Some(number) = self.neighbours.number(link) else { return };
        let service = match message {
            Message::Request(request) => Some(request.payload.split_service().0),
            Message::Bulletin(_) => Some(ServiceNumber::NAMES),
            _ => None,
        };
        if service.is_some_and(|service| self.neighbours.links(service).all(|other| other != link)) {
            return;
        }
        let is_lookup = message.envelope().is_some_and(|envelope| envelope.is_lookup);
        if !self.neighbours.admits(now, link, is_lookup) {
            return;
        }
        let path =
            |Envelope { token, trail, .. }: &Envelope| ReturnPath { token: *token, is_lookup, trail: trail.clone() };
        match message {
            Message::Request(request) => {
                let mut path = path(&request.envelope);
                path.trail.push(number);
                self.jobs.push_back(Job::Forward(path, request.target.clone(), request.payload.clone()));
            }
            Message::Response(response) => {
                self.jobs.push_back(Job::Respond(path(&response.envelope), response.payload.clone()));
            }
            Message::Bulletin(bulletin) => self.receive_bulletin(now, link, bulletin),
            _ => {}
        }
    }

    fn receive_bulletin(&mut self, now: Time, link: LinkKey, bulletin: &Bulletin) {
        self.start_use(now);
        if let Some(greeting) = &bulletin.greeting {
            self.neighbours.set_greeting(link, greeting);
        }
        for &departure in bulletin.departures.iter().take(DEPARTURES_AT_ONCE) {
            if let Some(news) = self.departures.add(now, departure, Some(link)) {
                self.jobs.push_back(Job::Yield(Event::Departure(news.gnode, news.level)));
                self.bulletins.schedule(now, &self.neighbours);
            }
        }
    }

    /// The next timer, apart from those that only free memory or that no service depends on.
    pub fn next_duty(&self) -> Option<Time> {
        if !self.is_in_use() {
            return self.requests.deadline();
        }
        let settled = self.views.all.values().filter_map(View::last_change).min().map(|at| at + settling(self.delay()));
        earliest(&[self.views.deadline(), settled, self.bulletins.deadline(), self.requests.deadline()])
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest(&[self.next_duty(), self.views.deadline(), self.departures.deadline()])
    }

    pub fn wake(&mut self, now: Time) {
        self.departures.forget(now);
        let mut departed = Vec::new();
        for (_, view) in self.views.all.iter_mut() {
            view.forget(now, settling(self.neighbours.delay));
            if view.wake(now, &mut |gnode, level, id| departed.push(Departure { gnode, level, id, millis: 0 })) {
                self.jobs.push_back(Job::Yield(Event::ViewChanged));
            }
        }
        for departure in departed {
            // Our own services are told even of a repetition.
            self.jobs.push_back(Job::Yield(Event::Departure(departure.gnode, departure.level)));
            if self.departures.add(now, departure, None).is_some() {
                self.bulletins.schedule(now, &self.neighbours);
            }
        }
        for (port, bulletin) in self.bulletins.wake(now, &self.neighbours, &mut self.departures) {
            self.jobs.push_back(Job::Yield(Event::Send(port, Message::Bulletin(bulletin))));
        }
        let (repeated, timed_out) = self.requests.wake(now);
        self.jobs.extend(repeated.into_iter().map(Job::Try));
        self.jobs.extend(timed_out.into_iter().map(|it| Job::Yield(Event::Response(it, Err(Failure::TimedOut)))));
    }

    /// Works until there is something to yield.
    pub fn poll(&mut self, now: Time, routes: &dyn Routes) -> Option<Event> {
        let Self { plan, views, neighbours, requests, .. } = self;
        let mut forwarder = Forwarder { now, plan, views, routes, neighbours, requests };
        while let Some(job) = self.jobs.pop_front().or_else(|| forwarder.requests.next_to_send(now).map(Job::Try)) {
            let event = match job {
                Job::Try(token) => forwarder.try_request(token),
                Job::Forward(path, target, payload) => forwarder.forward(path, target, payload),
                Job::Respond(path, payload) => forwarder.pass_back(path, payload),
                Job::Tell(link, payload) => forwarder.tell(link, payload),
                Job::Yield(event) => Some(event),
            };
            if event.is_some() {
                return event;
            }
        }
        self.jobs.shrink_to(2);
        None
    }
}

/// What a service asks.
impl Overlay {
    /// Gives the token of the one [`Event::Response`] that follows.
    pub fn request_for(
        &mut self,
        now: Time,
        service: ServiceNumber,
        destination: Destination,
        class: Class,
        payload: Payload,
    ) -> u64 {
        self.requests.open(now, OwnRequest { service, destination, class, payload })
    }

    /// [`Overlay::request_for`] names. Release 2's programs call it so.
    pub fn request(&mut self, now: Time, destination: Destination, class: Class, payload: Payload) -> u64 {
        self.request_for(now, ServiceNumber::NAMES, destination, class, payload)
    }

    /// Sends a neighbour a request that wants no response, and is not repeated.
    pub fn tell(&mut self, link: LinkKey, service: ServiceNumber, payload: Payload) {
        self.jobs.push_back(Job::Tell(link, payload.with_service(service)));
    }

    /// The link to the asker, if that is a neighbour and nobody has relayed its request.
    pub fn link_to(&self, asker: &ReturnPath) -> Option<LinkKey> {
        let [number] = asker.trail[..] else { return None };
        self.neighbours.link(number)
    }

    /// The request is not repeated any more.
    pub fn cancel(&mut self, token: u64) {
        self.requests.close(token);
    }

    pub fn open_requests(&self) -> usize {
        self.requests.len()
    }

    /// With no payload, the asker takes us for unreachable. That is the response for a service that this router lacks.
    pub fn respond(&mut self, to: ReturnPath, payload: Option<Payload>) {
        self.jobs.push_back(Job::Respond(to, payload));
    }

    /// The system's, while it has one.
    pub fn address(&self) -> Option<Address> {
        Some(self.views.main_view()?.address)
    }

    /// The g-nodes in the main identity's view, each with its level and its number of nodes.
    pub fn siblings(&self) -> Vec<(Address, Level, u32)> {
        self.views.main_view().map(View::siblings).unwrap_or_default()
    }

    /// A bit for each replica of the key that is ours. `None` while we have no address.
    pub fn replicas_here(&self, key: u64) -> Option<u8> {
        Some(self.views.main_view()?.replicas(key))
    }

    /// The main identity's view, unless it is new or another network may just have joined ours.
    fn settled_view(&mut self, now: Time) -> Option<&View> {
        let view = self.views.all.get_mut(&self.views.main?)?;
        view.forget(now, settling(self.neighbours.delay));
        (!view.is_unsettled()).then_some(view)
    }

    /// Whether we have had our address for a while, and the network has not just grown.
    pub fn is_settled(&mut self, now: Time) -> bool {
        self.settled_view(now).is_some()
    }

    /// Whether this replica has been ours for so long that all that belongs here has come.
    pub fn has_long_held(&mut self, now: Time, key: u64, replica: u8) -> bool {
        self.settled_view(now).is_some_and(|view| view.former_replicas(key).unbounded_shr(replica.into()) & 1 == 1)
    }

    /// Until when a departure of this node could go unannounced, since one around it has only just been.
    pub fn muted_until(&self, now: Time, node: Address) -> Option<Time> {
        self.departures.muted_until(now, node)
    }

    /// From now on the whole mesh announces departures.
    pub fn start_use(&mut self, now: Time) {
        self.bulletins.start_use(now, &self.neighbours);
    }

    pub fn is_in_use(&self) -> bool {
        self.bulletins.is_in_use()
    }

    /// What all neighbours, present and future, are told.
    pub fn set_greeting(&mut self, now: Time, greeting: Payload) {
        self.bulletins.set_greeting(now, &self.neighbours, greeting);
    }

    pub fn greeting(&self, link: LinkKey) -> Option<&Payload> {
        self.neighbours.greeting(link)
    }

    pub fn greetings(&self) -> impl Iterator<Item = &Payload> {
        self.neighbours.greetings()
    }

    pub fn delay(&self) -> Duration {
        self.neighbours.delay
    }

    /// How far behind with its work this router is, or its slowest neighbour.
    pub fn lag(&self) -> Duration {
        self.neighbours.lag()
    }

    /// How many messages were over a budget.
    pub fn dropped(&self) -> u64 {
        self.neighbours.dropped
    }
}
