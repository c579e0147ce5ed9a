//! One family's plain way: a distance vector to whichever gateway is nearest, with no loop at any time.
//!
//! A router's *floor* is the least distance that a neighbour may still count on. It takes only a neighbour that is
//! *feasible*, which is nearer than that. To take another it first *raises* the floor: it tells its greater distance, and
//! waits until all have acknowledged. A neighbour that depends on it does so only once it has raised its own. That is
//! DUAL's diffusing computation, in the form of Ray, Guérin, Kwong and Sofia, "Always Acyclic Distributed Path Computation".
//!
//! A gateway of release 2 makes no offer. Its neighbours in its own lowest g-node make one for it, since across a
//! border a relay looks the same. Elsewhere it loses to any newer gateway, even a backup.

use litemap::LiteMap;
use qspn_core::{
    Time,
    kernel::NextHop,
    link::{LinkKey, SUSPECT},
    parts::{
        Waits,
        bases::{CONVERGENCE, LONGEST_ROUND_TRIP},
    },
    wire::SystemId,
};
use qspn_hier::Cost;
use qspn_prefix::{OfferedRoute, is_far_cheaper, modes::Family};

use crate::{
    messages::{Neighbour, Surroundings},
    wire::{Distance, Offer, WayNote},
};

const NOWHERE: Distance = Distance { rank: u8::MAX, cost: Cost(u32::MAX) };
/// Ways to one gateway that are this close share the traffic.
const NEAR_EQUAL: Cost = Cost(Cost::HOP.0 / 4);
/// A raise that takes longer has met a neighbour that does not answer, or a circle of routers that wait for each other.
/// Or one that is slow, so each raise that runs out gives the next more time.
const PATIENCE: Waits = Waits::new(CONVERGENCE, LONGEST_ROUND_TRIP);

fn distance(offer: Option<Offer>) -> Distance {
    offer.map_or(NOWHERE, |offer| offer.distance)
}

#[derive(Clone, Copy, Default)]
struct Heard {
    /// The neighbour's, which may have several links to us.
    id: Option<SystemId>,
    offer: Option<Offer>,
    /// Its last token, and whether we have acknowledged that.
    token: Option<(u32, bool)>,
}

#[derive(Clone, Copy)]
struct Candidate {
    /// `None` for our own line.
    via: Option<(LinkKey, NextHop)>,
    /// The neighbour's own distance.
    heard: Distance,
    /// With the link to it.
    offer: Offer,
    is_suspect: bool,
}

impl Candidate {
    fn link(&self) -> LinkKey {
        self.via.map_or(LinkKey::LOCAL, |(link, _)| link)
    }
}

pub(crate) struct Way {
    family: Family,
    heard: LiteMap<LinkKey, Heard>,
    /// The link to the next hop, or [`LinkKey::LOCAL`]. It stays while we wait to let go of one that has no way any more.
    successor: Option<LinkKey>,
    /// Where it leads.
    pub offer: Option<Offer>,
    pub route: Option<OfferedRoute>,
    told: Option<Offer>,
    floor: Distance,
    /// While the floor is raised: to what, and when to give up waiting.
    raise: Option<(Distance, Time)>,
    /// How many raises in a row have run out.
    timeouts: u32,
    token: u32,
    /// Those that have not acknowledged the last raise.
    waiting: Vec<LinkKey>,
}

impl Way {
    pub fn new(family: Family, token: u32) -> Self {
        let (heard, successor, offer, route, told, raise, waiting) = Default::default();
        Self { family, heard, successor, offer, route, told, floor: NOWHERE, raise, timeouts: 0, token, waiting }
    }

    pub fn hear(&mut self, link: LinkKey, WayNote { offer, token, .. }: WayNote) {
        let heard = self.heard.entry(link).or_default();
        heard.offer = offer.filter(|offer| offer.distance.rank < NOWHERE.rank);
        heard.token = token.map(|token| (token, false)).or(heard.token);
    }

    pub fn hear_acks(&mut self, link: LinkKey, tokens: &[u32]) {
        self.waiting.retain(|&other| other != link || !tokens.contains(&self.token));
    }

    pub fn note(&self) -> WayNote {
        WayNote {
            is_ipv4: self.family == Family::V4,
            offer: self.told,
            token: (!self.waiting.is_empty()).then_some(self.token),
        }
    }

    /// The tokens to acknowledge now on some links. With `again`, also those that have been.
    pub fn take_acks(&mut self, is_on_port: &dyn Fn(LinkKey) -> bool, again: bool) -> Vec<u32> {
        let mut tokens = Vec::new();
        // An acknowledgement does not say which link it is for, so it has to hold for all to that neighbour.
        let used = self.successor.and_then(|link| self.heard.get(&link)).copied();
        for (_, heard) in self.heard.iter_mut().filter(|(link, _)| is_on_port(**link)) {
            let is_held =
                used.is_some_and(|it| it.id == heard.id && distance(it.offer).max(distance(heard.offer)) >= self.floor);
            if let Some((token, is_acked)) = heard.token.as_mut().filter(|it| if it.1 { again } else { !is_held }) {
                tokens.push(*token);
                *is_acked = true;
            }
        }
        tokens
    }

    pub fn deadline(&self) -> Option<Time> {
        self.raise.map(|(_, until)| until)
    }

    pub fn uses(&self, link: LinkKey) -> bool {
        self.successor == Some(link) && self.offer.is_some()
    }

    /// A suspect link may only be pausing, which is no reason to break connections. So it counts only if `is_only_gateway`.
    fn candidates(&self, cx: &Surroundings, own: Option<Offer>, is_only_gateway: bool) -> Vec<Candidate> {
        let of = |it: &Neighbour| {
            let older = it.address.filter(|_| it.is_gateway[self.family as usize]);
            let older =
                older.map(|address| Offer { distance: Distance { rank: 0, cost: Cost(0) }, id: it.id, address });
            let theirs = if it.takes_part { self.heard.get(&it.link)?.offer } else { older }
                .filter(|offer| offer.id != cx.id)?;
            let cost = theirs.distance.cost
                + it.cost?.max(Cost(1))
                + if it.is_suspect && is_only_gateway { SUSPECT } else { Cost(0) };
            let offer = Offer { distance: Distance { cost, ..theirs.distance }, ..theirs };
            let via = Some((it.link, it.hop));
            (cost > theirs.distance.cost).then_some(Candidate {
                via,
                heard: theirs.distance,
                offer,
                is_suspect: it.is_suspect,
            })
        };
        let own = own.map(|offer| Candidate {
            via: None,
            heard: Distance { cost: Cost(0), ..offer.distance },
            offer,
            is_suspect: false,
        });
        let takes = cx.roles[self.family as usize].takes;
        own.into_iter().chain(cx.neighbours.iter().filter(|_| takes).filter_map(of)).collect()
    }

    fn is_feasible(&self, candidate: &Candidate) -> bool {
        let is_late = self.raise.is_none() && self.waiting.contains(&candidate.link());
        candidate.via.is_none() || (candidate.heard < self.floor && !is_late)
    }

    /// A change of gateway breaks connections. So the way in use stays while its next hop is nearer than we could be by
    /// any other, and no other is far cheaper.
    fn wanted<'a>(&self, all: &'a [Candidate], current: Option<&'a Candidate>) -> Option<&'a Candidate> {
        let best =
            all.iter().min_by_key(|it| (it.is_suspect && Some(it.link()) != self.successor, it.offer.distance))?;
        let Some(current) = current else { return Some(best) };
        let (ours, least) = (current.offer.distance, best.offer.distance);
        let stands_in = |it: &&Candidate| {
            current.is_suspect && !it.is_suspect && it.offer.id == current.offer.id && it.heard <= ours
        };
        let stays = ours.rank == least.rank && current.heard < least && !is_far_cheaper(least.cost, ours.cost);
        Some(all.iter().filter(stands_in).min_by_key(|it| it.offer.distance).unwrap_or(if stays {
            current
        } else {
            best
        }))
    }

    pub fn review(&mut self, cx: &Surroundings, own: Option<Offer>, is_only_gateway: bool) {
        let neighbour = |link| cx.neighbours.iter().find(|it| it.link == link);
        self.heard.retain(|&link, _| neighbour(link).is_some());
        for (&link, heard) in &mut self.heard {
            heard.id = neighbour(link).map(|it| it.id);
        }
        self.waiting.retain(|&link| neighbour(link).is_some());
        let all = self.candidates(cx, own, is_only_gateway);
        // A raise that nobody has to acknowledge ends at once, and then there is a new choice.
        for _ in 0..3 {
            if let Some((floor, until)) = self.raise {
                let is_answered = self.waiting.iter().all(|&link| neighbour(link).is_none_or(|it| it.is_suspect));
                if is_answered || until <= cx.now {
                    (self.floor, self.raise) = (floor, None);
                    self.timeouts = if is_answered { 0 } else { self.timeouts.saturating_add(1) };
                    self.successor.take_if(|_| !is_answered);
                }
            }
            if !self.choose(cx, &all) {
                break;
            }
        }
    }

    /// Says whether a raise has begun.
    fn choose(&mut self, cx: &Surroundings, all: &[Candidate]) -> bool {
        let current = all.iter().find(|it| Some(it.link()) == self.successor);
        let wanted = self.wanted(all, current);
        // Rather a moment with no way than one by a gateway that is about to be left.
        let leads_there =
            |it: &&Candidate| self.is_feasible(it) && wanted.is_some_and(|wanted| wanted.offer.id == it.offer.id);
        let next_best = || all.iter().filter(leads_there).min_by_key(|it| (it.is_suspect, it.offer.distance));
        let taken = wanted.filter(|it| self.is_feasible(it)).or(current).or_else(next_best);
        self.successor = taken.map(Candidate::link).or(self.successor.filter(|_| self.floor < NOWHERE));
        self.offer = taken.map(|it| it.offer);

        // The floor has to be above both.
        let beyond = taken.into_iter().chain(wanted).filter(|it| it.via.is_some()).map(|it| it.heard).max();
        let offer = taken.filter(|_| cx.roles[self.family as usize].passes_on).map(|taken| {
            let distance = wanted.map_or(taken.offer.distance, |it| it.offer.distance.max(taken.offer.distance));
            Offer { distance, ..taken.offer }
        });
        let is_close = self.told.zip(offer).is_some_and(|(old, new)| {
            let change = old.distance.cost.0.abs_diff(new.distance.cost.0);
            (old.id, old.address, old.distance.rank) == (new.id, new.address, new.distance.rank)
                && change <= old.distance.cost.0 / 16
                && Some(old.distance) > beyond
        });
        if !is_close {
            self.told = offer;
        }
        let told = distance(self.told);
        self.floor = self.floor.min(told);
        self.route = self.route_by(all, taken);
        if let Some((floor, _)) = &mut self.raise {
            *floor = told.min(*floor);
            return false;
        }
        let needs_raise = told > self.floor && (taken.is_none() || beyond >= Some(self.floor));
        if needs_raise {
            (self.raise, self.token) =
                (Some((told, cx.now + PATIENCE.after(self.timeouts) + 32 * cx.delay)), self.token.wrapping_add(1));
            self.waiting = cx.neighbours.iter().filter(|it| it.takes_part).map(|it| it.link).collect();
        }
        needs_raise
    }

    fn route_by(&self, all: &[Candidate], taken: Option<&Candidate>) -> Option<OfferedRoute> {
        let Some(taken) = taken else { return (self.floor < NOWHERE).then_some(OfferedRoute::Unreachable) };
        let (Some((_, hop)), Offer { distance, id, address }) = (taken.via, taken.offer) else {
            return Some(OfferedRoute::Own);
        };
        let is_as_good = |it: &&Candidate| {
            let is_near = it.offer.distance <= Distance { cost: distance.cost + NEAR_EQUAL, ..distance };
            it.offer.id == id && is_near && !it.is_suspect && self.is_feasible(it)
        };
        let mut next_hops =
            Vec::from_iter(all.iter().filter(is_as_good).filter_map(|it| Some(it.via?.1)).take(8).chain([hop]));
        tiny_sort::unstable::sort(&mut next_hops);
        next_hops.dedup();
        Some(OfferedRoute::Via { gateway: address, cost: distance.cost, next_hops: next_hops.into() })
    }
}
