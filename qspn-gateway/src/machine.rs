//! The machine in the system: it keeps both families' plain ways and the directory, and tells the neighbours of them.
//!
//! A drained router makes its arcs expensive, so that paths go round it. The neighbours whose routes still lead through
//! it tell it so.

use qspn_core::{
    PortId, Time,
    link::LinkKey,
    parts::{
        Throttle, Timer,
        bases::{BATCH_GAP, HELLO_INTERVAL, LINK_ROUND_TRIP},
        earliest,
    },
    wire::{SystemId, overlay::Payload},
};
use qspn_hier::{Address, Cost, Plan};
use qspn_prefix::{OfferedRoute, modes::Family};

use crate::{
    directory::Directory,
    messages::{Neighbour, Output, Surroundings, View},
    way::Way,
    wire::{Distance, Gateway, Note, Offer, Resend, Terms, WayNote},
};

/// So many fit a frame.
const ACKS_PER_NOTE: usize = 128;
const MAX_DEPENDED_ON: usize = 32;

/// What all neighbours have been told.
#[derive(Default, PartialEq)]
struct Told {
    ways: [Option<WayNote>; 2],
    gateways: Vec<Gateway>,
    depends: Vec<SystemId>,
}

pub struct Gateways {
    terms: Terms,
    /// Our last, which lasts through a move.
    address: Option<Address>,
    /// A gateway is listed from when it first shares, so that a restart does not look like a dead line.
    has_shared: bool,
    ways: [Way; 2],
    directory: Directory,
    depends: Vec<SystemId>,
    /// The links over which the neighbours depend on these routers.
    heard_depends: Vec<(LinkKey, Vec<SystemId>)>,
    /// The links to those that take part.
    links: Vec<LinkKey>,
    /// The ports on which to tell all, and whether to ask for all too.
    resends: Vec<(PortId, bool)>,
    review: Timer,
    listing: Throttle,
    /// While a neighbour drains.
    poll: Timer,
    told: Told,
    view: View,
}

impl Gateways {
    pub fn new(seed: u64) -> Self {
        let (terms, address, has_shared, directory, depends, heard_depends, links, resends) = Default::default();
        let (review, listing, poll, told, view) = Default::default();
        let ways = [Way::new(Family::V4, seed as u32), Way::new(Family::V6, (seed >> 32) as u32)];
        Self {
            terms,
            address,
            has_shared,
            ways,
            directory,
            depends,
            heard_depends,
            links,
            resends,
            review,
            listing,
            poll,
            told,
            view,
        }
    }

    pub fn set_terms(&mut self, now: Time, terms: Terms) {
        self.terms = terms;
        self.note_change(now);
    }

    pub fn is_draining(&self) -> bool {
        self.terms.is_draining
    }

    /// Anything in the [`Surroundings`] may have changed.
    pub fn note_change(&mut self, now: Time) {
        self.review.set_by(now);
        self.listing.request(now + BATCH_GAP, LINK_ROUND_TRIP);
    }

    pub fn note_gap(&mut self, now: Time, link: LinkKey) {
        self.resends.push((link.port, true));
        self.note_change(now);
    }

    pub fn receive(&mut self, now: Time, plan: &Plan, link: LinkKey, payload: &Payload) {
        match payload.read() {
            Some(Note::Way(note)) if note.offer.is_none_or(|it| plan.admits(&it.address)) => {
                self.ways[usize::from(!note.is_ipv4)].hear(link, note);
            }
            Some(Note::Acks(tokens)) => self.ways.iter_mut().for_each(|way| way.hear_acks(link, &tokens)),
            Some(Note::Gateway(gateway)) if gateway.fits(plan) => self.directory.hear(link, gateway),
            Some(Note::Listing(ids)) => self.directory.hear_listing(link, &ids),
            Some(Note::Depends(ids)) => {
                self.heard_depends.retain(|it| it.0 != link);
                self.heard_depends.extend((!ids.is_empty()).then_some((link, ids)));
            }
            Some(Note::Resend(_)) if !self.resends.iter().any(|it| it.0 == link.port) => {
                self.resends.push((link.port, false))
            }
            _ => return,
        }
        self.note_change(now);
    }

    pub fn next_duty(&self) -> Option<Time> {
        let [ipv4, ipv6] = self.ways.each_ref().map(Way::deadline);
        earliest(&[self.review.deadline(), self.listing.deadline(), ipv4, ipv6])
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest(&[self.next_duty(), self.poll.deadline()])
    }

    pub fn wake(&mut self, cx: &mut Surroundings) {
        self.review.cancel();
        self.address = cx.address.or(self.address);
        for it in cx.neighbours.iter().filter(|it| it.takes_part && !self.links.contains(&it.link)) {
            self.resends.push((it.link.port, true));
            self.listing.request(cx.now + BATCH_GAP, LINK_ROUND_TRIP);
        }
        self.links = cx.neighbours.iter().filter(|it| it.takes_part).map(|it| it.link).collect();
        self.review_ways(cx);
        let is_listing = self.listing.fire(cx.now) | self.poll.fire(cx.now);
        if is_listing {
            self.review_directory(cx);
        }
        self.send(cx, is_listing);
        self.publish(cx);
    }

    fn review_ways(&mut self, cx: &mut Surroundings) {
        let distance = Distance { rank: self.terms.rank(), cost: Cost(self.terms.cost) };
        for (family, way) in Family::ALL.into_iter().zip(&mut self.ways) {
            let shares = cx.roles[family as usize].shares;
            let own = self.address.filter(|_| shares).map(|address| Offer { distance, id: cx.id, address });
            let is_only = self.directory.known.iter().filter(|it| it.shares[family as usize]).count() == 1;
            let before = way.route.clone();
            way.review(cx, own, is_only);
            if way.route != before {
                cx.out.push(Output::Route(family, way.route.clone()));
            }
        }
    }

    fn review_directory(&mut self, cx: &Surroundings) {
        let shares = cx.roles.map(|role| role.shares);
        self.has_shared |= shares.contains(&true);
        let own = self.address.filter(|_| self.has_shared);
        let (id, cost) = (cx.id, Cost(self.terms.cost));
        self.directory.review(cx, own.map(|address| Gateway { id, address, cost, shares, terms: self.terms.clone() }));

        let draining = || cx.neighbours.iter().filter(|it| it.is_draining);
        self.depends = draining().filter(|it| self.depends_on(cx, it)).map(|it| it.id).take(MAX_DEPENDED_ON).collect();
        if draining().next().is_some() {
            self.poll.set_in_step(cx.now, HELLO_INTERVAL);
        }
    }

    /// A route to the neighbour's own g-node does not count, since the other members tell of theirs.
    fn depends_on(&self, cx: &Surroundings, neighbour: &Neighbour) -> bool {
        let mut beyond =
            cx.table.routes().filter(|it| neighbour.address.is_none_or(|own| !own.shares(&it.gnode, it.level)));
        self.ways.iter().any(|way| way.uses(neighbour.link))
            || beyond.any(|route| route.next_hops().any(|hop| hop == neighbour.hop))
    }

    /// All is told again only `with_resends`, which paces what a neighbour can ask for.
    fn send(&mut self, cx: &mut Surroundings, with_resends: bool) {
        // Nothing is said of a family that has never had a gateway.
        let ways = [0, 1]
            .map(|at| Some(self.ways[at].note()).filter(|note| note.offer.is_some() || self.told.ways[at].is_some()));
        let passes_on = cx.roles.iter().any(|role| role.passes_on);
        let gateways = self.directory.known.iter().filter(|it| passes_on || it.id == cx.id).cloned().collect();
        let old = std::mem::replace(&mut self.told, Told { ways, gateways, depends: self.depends.clone() });
        let resends = if with_resends { std::mem::take(&mut self.resends) } else { Vec::new() };
        let mut ports = Vec::from_iter(self.links.iter().map(|link| link.port));
        ports.dedup();
        for port in ports {
            let is_full = resends.iter().any(|it| it.0 == port);
            let mut notes = self.told.news(&old, is_full);
            notes.extend(resends.contains(&(port, true)).then_some(Note::Resend(Resend {})));
            let acks =
                Vec::from_iter(self.ways.iter_mut().flat_map(|way| way.take_acks(&|link| link.port == port, is_full)));
            notes.extend(acks.chunks(ACKS_PER_NOTE).map(|tokens| Note::Acks(tokens.into())));
            cx.out.extend(notes.iter().map(|note| Output::Send(port, Payload::of(note))));
        }
    }

    fn publish(&mut self, cx: &mut Surroundings) {
        self.heard_depends.retain(|it| self.links.contains(&it.0));
        let depends =
            |it: &&Neighbour| self.heard_depends.iter().any(|(link, ids)| *link == it.link && ids.contains(&cx.id));
        let is_own = self.ways.each_ref().map(|way| way.route == Some(OfferedRoute::Own));
        let view = View {
            id: self.address.map(|_| cx.id),
            gateways: self.directory.known.iter().filter(|it| it.id != cx.id).cloned().collect(),
            plain: self.ways.each_ref().map(|way| way.offer.filter(|offer| offer.id != cx.id)),
            is_own,
            dependents: cx.neighbours.iter().filter(depends).filter_map(|it| it.address).collect(),
        };
        if view != self.view {
            self.view = view.clone();
            cx.out.push(Output::View(view));
        }
    }
}

impl Told {
    fn news(&self, old: &Self, is_full: bool) -> Vec<Note> {
        let mut notes = Vec::new();
        for (new, old) in self.ways.iter().zip(old.ways).filter_map(|(new, old)| Some(((*new)?, old))) {
            // That a token has been acknowledged is no news.
            let is_known =
                old.is_some_and(|old| old.offer == new.offer && (new.token.is_none() || old.token == new.token));
            notes.extend((is_full || !is_known).then_some(Note::Way(new)));
        }
        notes.extend(
            self.gateways.iter().filter(|it| is_full || !old.gateways.contains(it)).cloned().map(Note::Gateway),
        );
        let has_spoken = is_full && self.ways != [None; 2];
        if has_spoken || old.gateways.iter().any(|old| self.gateways.iter().all(|new| new.id != old.id)) {
            notes.push(Note::Listing(self.gateways.iter().map(|it| it.id).collect()));
        }
        if self.depends != old.depends || (is_full && (has_spoken || !self.depends.is_empty())) {
            notes.push(Note::Depends(self.depends.clone()));
        }
        notes
    }
}
