//! The overlay's machine: what it is told of the system, and the course of requests, responses and bulletins.

use std::{collections::VecDeque, time::Duration};

use litemap::LiteMap;
use qspn_core::{
    Endpoint, Pacing, PortId, Time,
    link::LinkKey,
    wire::{
        Features, Message,
        overlay::{Departure, Envelope, Payload, ServiceNumber, Target},
    },
};
use qspn_hier::{Address, Coordinate, IdentityId, Plan, Summary};

use crate::{
    departures::Departures,
    messages::{Class, Destination, Event, Failure, ReturnPath, Routes},
    neighbours::Neighbours,
    requests::Requests,
    view::View,
};

/// How long a g-node has to be gone or smaller for that to count. A map sends a count again only after a second.
const GRACE: Duration = Duration::from_millis(1500);
/// A new holder of a key has been given what belongs there after this long. It includes a restart's [`GRACE`].
const SETTLING: Duration = Duration::from_secs(3);
/// On slow links it takes longer, up to this.
const LONGEST_SETTLING: Duration = Duration::from_secs(20);

/// It owns the sizes of the g-nodes in view, our own open requests and the latest departures. It takes the system's
/// identities, views and links, the neighbours' messages and the service's requests. Those only note what is to be done:
/// [`Overlay::poll`] does it, and has to be called after each until it yields nothing.
#[doc(hidden)]
pub struct Overlay {
    pub(crate) plan: Plan,
    pub(crate) views: LiteMap<IdentityId, View>,
    main: Option<IdentityId>,
    pub(crate) neighbours: Neighbours,
    pub(crate) requests: Requests,
    pub(crate) departures: Departures,
    pub(crate) jobs: VecDeque<Job>,
    /// No bulletin is sent until a service here or elsewhere needs them.
    pub(crate) is_in_use: bool,
    pub(crate) greeting: Option<Payload>,
    pub(crate) next_bulletin: Option<Time>,
    /// The ports whose neighbours have yet to hear from us, or to hear our new greeting.
    pub(crate) to_greet: LiteMap<PortId, ()>,
    /// When new neighbours get the departures that they have missed: the first of those on a port, and the last.
    pub(crate) to_update: LiteMap<PortId, (Time, Time)>,
    /// What an exchange with the slowest neighbour takes, beyond that with a fast one.
    pub(crate) delay: Duration,
    pub(crate) dropped: u64,
}

pub(crate) enum Job {
    /// Try one of our own requests.
    Try(u64),
    Forward(ReturnPath, Target, Payload),
    Respond(ReturnPath, Option<Payload>),
    Yield(Event),
}

/// What the system says.
impl Overlay {
    pub fn new(plan: Plan, seed: u64) -> Self {
        Self {
            plan,
            views: LiteMap::new(),
            main: None,
            neighbours: Neighbours::default(),
            requests: Requests::new(seed),
            departures: Departures::default(),
            jobs: VecDeque::new(),
            is_in_use: false,
            greeting: None,
            next_bulletin: None,
            to_greet: LiteMap::new(),
            to_update: LiteMap::new(),
            delay: Duration::ZERO,
            dropped: 0,
        }
    }

    /// This router has a service from now on. Without names it takes no part in bulletins, and needs no timers for its
    /// views.
    pub fn start_service(&mut self, service: ServiceNumber) {
        self.neighbours.we_have_names |= service == ServiceNumber::NAMES;
    }

    pub fn add_identity(&mut self, id: IdentityId, address: Address) {
        self.views.insert(id, View::new(address));
    }

    pub fn remove_identity(&mut self, id: IdentityId) {
        self.views.remove(&id);
    }

    /// The identity that holds the system's address, once it is ready.
    pub fn set_main(&mut self, id: Option<IdentityId>) {
        if std::mem::replace(&mut self.main, id) != id {
            self.jobs.push_back(Job::Yield(Event::ViewChanged));
        }
    }

    /// Takes changes from an identity's map.
    pub fn set_siblings(&mut self, now: Time, id: IdentityId, changes: Vec<(Coordinate, Option<Summary>)>) {
        let (due, settling) = (now + GRACE + 4 * self.delay, self.settling());
        let Some(view) = self.views.get_mut(&id) else { return };
        let mut has_changed = view.set_ready(now);
        view.forget(now, settling);
        for (gnode, summary) in changes {
            has_changed |= view.hear(now, due, gnode, summary);
            if let Some(summary) = summary.filter(|_| !self.departures.is_empty()) {
                self.departures.note_present(view.address.sibling(gnode), gnode.level(), summary.fingerprint.id);
            }
        }
        if !self.neighbours.we_have_names {
            // Nothing here would move for a passing change, so none has to last.
            has_changed |= view.apply_pending(now);
        }
        if has_changed {
            self.jobs.push_back(Job::Yield(Event::ViewChanged));
        }
    }

    /// The neighbour is `None` for a link that is gone.
    pub fn set_link(&mut self, now: Time, link: LinkKey, neighbour: Option<(Endpoint, Features)>) {
        match neighbour {
            Some((endpoint, features))
                if features.contains(Features::NAMES) || features.contains(Features::OVERLAY) =>
            {
                if self.neighbours.add(now, link, endpoint, features) {
                    self.resynchronise(now, link.port);
                }
            }
            _ => self.neighbours.remove(link),
        }
    }

    /// A neighbour on this port may have missed bulletins.
    pub fn resynchronise(&mut self, now: Time, port: PortId) {
        if self.is_in_use {
            self.to_greet.insert(port, ());
            self.schedule_bulletin(now);
            // By then we see again whatever only we had lost, and need not report that.
            let at = now + GRACE + 4 * self.delay;
            let (first, last) = self.to_update.entry(port).or_insert((at, at));
            (*first, *last) = (at.min(*first), at.max(*last));
        }
    }

    pub fn set_pacing(&mut self, pacing: Pacing) {
        self.neighbours.set_pacing(pacing);
    }

    pub fn set_delay(&mut self, delay: Duration) {
        self.delay = delay;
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
            self.dropped += 1;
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

    /// The next timer, apart from those that only free memory or that no service depends on.
    pub fn next_duty(&self) -> Option<Time> {
        let views = self.views.values().filter(|_| self.is_in_use);
        let views =
            views.flat_map(|view| [view.deadline(), view.last_change().map(|at| at + self.settling())]).flatten();
        let updates = self.to_update.values().map(|&(first, _)| first);
        views.chain(updates).chain(self.next_bulletin).chain(self.requests.deadline()).min()
    }

    pub fn deadline(&self) -> Option<Time> {
        self.views.values().filter_map(View::deadline).chain(self.next_duty()).chain(self.departures.deadline()).min()
    }

    pub fn wake(&mut self, now: Time) {
        self.departures.forget(now);
        let (mut departed, settling) = (Vec::new(), self.settling());
        for (_, view) in self.views.iter_mut() {
            view.forget(now, settling);
            if view.wake(now, &mut |gnode, level, id| departed.push(Departure { gnode, level, id, millis: 0 })) {
                self.jobs.push_back(Job::Yield(Event::ViewChanged));
            }
        }
        for departure in departed {
            // Our own service is told even of a repetition.
            self.jobs.push_back(Job::Yield(Event::Departure(departure.gnode, departure.level)));
            if self.departures.add(now, departure, None).is_some() {
                self.schedule_bulletin(now);
            }
        }
        self.send_bulletins(now);
        let (repeated, timed_out) = self.requests.wake(now);
        self.jobs.extend(repeated.into_iter().map(Job::Try));
        self.jobs.extend(timed_out.into_iter().map(|it| Job::Yield(Event::Response(it, Err(Failure::TimedOut)))));
    }

    /// Works until there is something to yield.
    pub fn poll(&mut self, now: Time, routes: &dyn Routes) -> Option<Event> {
        while let Some(job) = self.jobs.pop_front() {
            let event = match job {
                Job::Try(token) => self.try_request(now, routes, token),
                Job::Forward(path, target, payload) => self.forward(now, routes, path, target, payload),
                Job::Respond(path, payload) => self.pass_back(now, path, payload),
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
        let token = self.requests.open(now, service, destination, class, payload);
        self.jobs.push_back(Job::Try(token));
        token
    }

    /// [`Overlay::request_for`] names. Release 2's programs call it so.
    pub fn request(&mut self, now: Time, destination: Destination, class: Class, payload: Payload) -> u64 {
        self.request_for(now, ServiceNumber::NAMES, destination, class, payload)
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

    pub(crate) fn main_view(&self) -> Option<&View> {
        self.views.get(&self.main?).filter(|view| view.is_ready)
    }

    /// The system's, while it has one.
    pub fn address(&self) -> Option<Address> {
        Some(self.main_view()?.address)
    }

    /// A bit for each replica of the key that is ours. `None` while we have no address.
    pub fn replicas_here(&self, key: u64) -> Option<u8> {
        Some(self.main_view()?.replicas(key))
    }

    fn settling(&self) -> Duration {
        (SETTLING + 32 * self.delay).min(LONGEST_SETTLING)
    }

    /// The main identity's view, unless it is new or another network may just have joined ours.
    fn settled_view(&mut self, now: Time) -> Option<&View> {
        let settling = self.settling();
        let view = self.views.get_mut(&self.main?)?;
        view.forget(now, settling);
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
        if !std::mem::replace(&mut self.is_in_use, true) {
            for link in Vec::from_iter(self.neighbours.links(ServiceNumber::NAMES)) {
                self.resynchronise(now, link.port);
            }
        }
    }

    pub fn is_in_use(&self) -> bool {
        self.is_in_use
    }

    /// What all neighbours, present and future, are told.
    pub fn set_greeting(&mut self, now: Time, greeting: Payload) {
        self.greeting = Some(greeting);
        for link in self.neighbours.links(ServiceNumber::NAMES) {
            self.to_greet.insert(link.port, ());
        }
        self.schedule_bulletin(now);
    }

    pub fn greetings(&self) -> impl Iterator<Item = &Payload> {
        self.neighbours.greetings()
    }

    pub fn delay(&self) -> Duration {
        self.delay
    }

    /// How far behind with its work this router is, or its slowest neighbour.
    pub fn lag(&self) -> Duration {
        self.neighbours.lag()
    }

    /// How many messages were over a budget.
    pub fn dropped(&self) -> u64 {
        self.dropped
    }
}
