//! The neighbours that take part, and how much may come from each and go out on each port.
//!
//! Requests share a port's stream with the ETPs, and must not hold those up. So what exceeds a budget is dropped, and
//! left to its asker to repeat. Lookups and upkeep have a budget each.

use std::time::Duration;

use litemap::LiteMap;
use qspn_core::{
    Endpoint, Pace, Pacing, PortId, Time,
    kernel::NextHop,
    link::LinkKey,
    wire::{
        Features,
        overlay::{Payload, ServiceNumber},
    },
};

/// The least time that a message counts for.
const GAP: Duration = Duration::from_millis(1);
/// A budget may be overdrawn by this much: that for upkeep, and that for lookups, which cannot wait as long.
const BURSTS: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(3)];

struct Neighbour {
    link: LinkKey,
    endpoint: Endpoint,
    features: Features,
    since: Time,
    budgets: [Pace; 2],
    greeting: Option<Payload>,
}

impl Neighbour {
    fn has_names(&self) -> bool {
        self.features.contains(Features::NAMES)
    }
}

#[derive(Default)]
struct Port {
    budgets: [Pace; 2],
    pacing: Option<Pacing>,
}

#[derive(Default)]
pub(crate) struct Neighbours {
    /// A link's index here is its number in a trail.
    slots: Vec<Option<Neighbour>>,
    ports: LiteMap<PortId, Port>,
    /// This router takes part in names.
    pub we_have_names: bool,
    /// What an exchange with the slowest neighbour takes, beyond that with a fast one.
    pub delay: Duration,
    /// How many messages were over a budget.
    pub dropped: u64,
}

impl Neighbours {
    fn iter(&self) -> impl Iterator<Item = &Neighbour> {
        self.slots.iter().flatten()
    }

    fn get_mut(&mut self, link: LinkKey) -> Option<&mut Neighbour> {
        self.slots.iter_mut().flatten().find(|it| it.link == link)
    }

    /// Says whether it is new among those with names.
    pub fn add(&mut self, now: Time, link: LinkKey, endpoint: Endpoint, features: Features) -> bool {
        let new = Neighbour { link, endpoint, features, since: now, budgets: Default::default(), greeting: None };
        let has_names = new.has_names();
        match self.get_mut(link) {
            Some(known) if known.has_names() == has_names => {
                (known.endpoint, known.features) = (endpoint, features);
                return false;
            }
            Some(known) => *known = new,
            None => match self.slots.iter_mut().find(|slot| slot.is_none()) {
                Some(free) => *free = Some(new),
                None => self.slots.push(Some(new)),
            },
        }
        has_names
    }

    pub fn remove(&mut self, link: LinkKey) {
        if let Some(number) = self.number(link) {
            self.slots[usize::from(number)] = None;
        }
        if self.iter().all(|other| other.link.port != link.port) {
            self.ports.retain(|&port, state| port != link.port || state.pacing.is_some());
        }
    }

    /// Whether we exchange this service's requests with a neighbour. Release 2 relays any service, but hears only
    /// neighbours that have names.
    fn carries(&self, neighbour: &Neighbour, service: ServiceNumber) -> bool {
        let both_have_names = self.we_have_names && neighbour.has_names();
        both_have_names || service != ServiceNumber::NAMES && neighbour.features.contains(Features::OVERLAY)
    }

    /// Those that carry a service.
    pub fn links(&self, service: ServiceNumber) -> impl Iterator<Item = LinkKey> {
        self.iter().filter(move |it| self.carries(it, service)).map(|it| it.link)
    }

    pub fn number(&self, link: LinkKey) -> Option<u16> {
        self.slots.iter().position(|slot| slot.as_ref().is_some_and(|it| it.link == link))?.try_into().ok()
    }

    pub fn link(&self, number: u16) -> Option<LinkKey> {
        Some(self.slots.get(usize::from(number))?.as_ref()?.link)
    }

    /// The link to the first of these that carries the service. A neighbour that has restarted has two for a moment.
    pub fn first_of(&self, service: ServiceNumber, next_hops: &[NextHop]) -> Option<LinkKey> {
        next_hops.iter().find_map(|hop| {
            let links = self.iter().filter(|it| (it.link.port, it.endpoint) == (hop.port, hop.via));
            Some(links.filter(|it| self.carries(it, service)).max_by_key(|it| it.since)?.link)
        })
    }

    pub fn set_greeting(&mut self, link: LinkKey, greeting: &Payload) {
        if let Some(neighbour) = self.get_mut(link) {
            neighbour.greeting = Some(greeting.clone());
        }
    }

    pub fn greeting(&self, link: LinkKey) -> Option<&Payload> {
        self.iter().find(|it| it.link == link)?.greeting.as_ref()
    }

    pub fn greetings(&self) -> impl Iterator<Item = &Payload> {
        self.iter().filter_map(|it| it.greeting.as_ref())
    }

    pub fn set_pacing(&mut self, pacing: Pacing) {
        self.ports.entry(pacing.port).or_default().pacing = Some(pacing).filter(|pacing| !pacing.is_free());
    }

    pub fn lag(&self) -> Duration {
        self.ports.values().filter_map(|port| Some(port.pacing?.lag)).max().unwrap_or_default()
    }

    /// Says whether a message may come over a link, and counts it. A neighbour that keeps its own budget always may.
    pub fn admits(&mut self, now: Time, link: LinkKey, is_lookup: bool) -> bool {
        let passes = self.get_mut(link).is_some_and(|it| it.budgets[usize::from(is_lookup)].admits(now, 8192, GAP / 2));
        self.dropped += u64::from(!passes);
        passes
    }

    /// Says whether a message may go out, and counts it. A response has cost much already, so it may overdraw more.
    pub fn may_send(&mut self, now: Time, port: PortId, is_lookup: bool, is_response: bool) -> bool {
        let Port { budgets, pacing } = self.ports.entry(port).or_default();
        let gap = GAP.max(pacing.map_or(Duration::ZERO, |it| it.lag / 8));
        let burst =
            (BURSTS[usize::from(is_lookup)].as_micros() as u32 / gap.as_micros().try_into().unwrap_or(u32::MAX)).max(3);
        let passes = budgets[usize::from(is_lookup)].admits(now, burst << u32::from(is_response), gap);
        self.dropped += u64::from(!passes);
        passes
    }
}
