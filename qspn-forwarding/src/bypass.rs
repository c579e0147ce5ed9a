//! Has a g-node bridged round this router, if this router does not forward and alone holds the g-node together.
//!
//! Packets between two members of a g-node never leave it, so no cost can send them round. So the router asks its
//! neighbours whom they reach without it. If two in one g-node are in different *parts* of it, but meet outside, it
//! *parks* its links to one part: both ends drop their arcs. That splits the g-node, which is then bridged as after a cut.

use std::time::Duration;

use litemap::LiteMap;
use qspn_core::{
    Time,
    link::LinkKey,
    parts::{
        Timer, Timers,
        bases::{HELLO_INTERVAL, MESSAGE_LIFE},
        earliest,
    },
    probe::Device,
    wire::overlay::Payload,
};

use crate::{
    messages::{Crossing, Neighbour, Output, Surroundings},
    reach::{MAX_IDENTITIES, Meeting, Reach},
    tester::RETEST,
    wire::{Note, Survey},
};

/// After a change there are so many surveys, half a second apart, and then one in each [`RETEST`].
const QUICK_SURVEYS: u8 = 6;
/// A neighbour parks a link for this long after each survey. It is also how long a parked neighbour may be out of reach.
const LEASE: Duration = RETEST.saturating_mul(3);

#[derive(Default)]
pub(crate) struct Bypass {
    survey: Timer,
    quick_surveys: u8,
    /// The answers to the last survey.
    answers: LiteMap<LinkKey, Vec<Reach>>,
    /// What the survey before would have had parked. Two have to agree, since the maps may have been changing.
    candidates: Vec<LinkKey>,
    /// Each with the time at which its neighbour could last be reached.
    parked: LiteMap<LinkKey, Time>,
    /// In how many surveys in a row a parked neighbour has had no way to the others.
    surveys_apart: u8,
    /// After parking that has brought no bridge.
    pause_until: Option<Time>,
    /// The links that neighbours have parked.
    leases: Timers<LinkKey>,
    leased: Vec<LinkKey>,
}

impl Bypass {
    pub fn parked(&self) -> Vec<LinkKey> {
        self.parked.keys().chain(&self.leased).copied().collect()
    }

    /// The blocked ways have changed.
    pub fn restart(&mut self, now: Time) {
        self.quick_surveys = QUICK_SURVEYS;
        self.survey.set_by(now + HELLO_INTERVAL / 4);
    }

    pub fn answer(&mut self, cx: &mut Surroundings, link: LinkKey, Survey { is_parked }: Survey) {
        self.leased.retain(|&other| other != link);
        if is_parked {
            self.leased.push(link);
            self.leases.set(link, cx.now + LEASE);
        }
        cx.out.push(Output::Tell(link, Payload::of(&Note::Reach(Reach::own(cx)))));
    }

    pub fn note_reach(&mut self, cx: &Surroundings, link: LinkKey, reach: Vec<Reach>) {
        if self.survey.is_set() && reach.len() <= MAX_IDENTITIES && reach.iter().all(|it| cx.plan.admits(&it.address)) {
            self.answers.insert(link, reach);
        }
    }

    pub fn next_duty(&self) -> Option<Time> {
        self.survey.deadline().filter(|_| self.quick_surveys > 0)
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest(&[self.survey.deadline(), self.leases.deadline()])
    }

    pub fn wake(&mut self, cx: &mut Surroundings, blocked: &[Crossing]) {
        while let Some(link) = self.leases.fire(cx.now) {
            self.leased.retain(|&other| other != link);
        }
        if !self.survey.fire(cx.now) {
            return;
        }
        let (neighbours, was_parked) = ((cx.neighbours)(), self.parked.clone());
        let is_blocked = blocked.iter().any(|it| matches!((it.from, it.to), (Device::Port(_), Device::Port(_))));
        self.review_parked(cx, &neighbours, is_blocked);
        let candidates = if is_blocked { self.cut_off(cx, &neighbours, blocked) } else { Vec::new() };
        self.quick_surveys = self.quick_surveys.saturating_sub(1);
        if !candidates.is_empty() {
            self.quick_surveys = QUICK_SURVEYS;
        }
        if std::mem::replace(&mut self.candidates, candidates) == self.candidates {
            self.parked.extend(self.candidates.drain(..).map(|link| (link, cx.now)));
        }
        self.answers.clear();
        for it in neighbours.iter().filter(|it| it.helps && (is_blocked || was_parked.contains_key(&it.link))) {
            let survey = Survey { is_parked: self.parked.contains_key(&it.link) };
            cx.out.push(Output::Tell(it.link, Payload::of(&Note::Survey(survey))));
        }
        match (is_blocked, self.quick_surveys) {
            (false, _) => self.quick_surveys = 0,
            (true, 0) => self.survey.set_in_step(cx.now, RETEST),
            (true, _) => self.survey.set(cx.now + HELLO_INTERVAL / 2 + cx.delay),
        }
    }

    /// A neighbour that no bridge leads to is better off with its arcs: it can then be reached, and be told why.
    fn review_parked(&mut self, cx: &Surroundings, neighbours: &[Neighbour], is_blocked: bool) {
        self.parked.retain(|link, _| is_blocked && neighbours.iter().any(|it| it.link == *link));
        let (parked, others): (Vec<&Neighbour>, Vec<_>) = neighbours.iter().partition(|it| self.parked.contains_key(&it.link));
        let mut apart = Vec::new();
        for far in parked {
            // An answer that was lost tells nothing.
            let meets = |near: &&Neighbour| {
                let both = self.answers.get(&near.link).zip(self.answers.get(&far.link));
                near.helps && both.is_none_or(|(a, b)| a.iter().any(|a| b.iter().any(|b| a.meeting(b).is_some())))
            };
            apart.extend((!others.iter().any(meets)).then_some(far.link));
            if !cx.table.next_hops(far.address, 0).is_empty() {
                self.parked.insert(far.link, cx.now);
            }
        }
        self.surveys_apart = if apart.is_empty() { 0 } else { self.surveys_apart.saturating_add(1) };
        if !apart.is_empty() {
            self.quick_surveys = QUICK_SURVEYS;
        }
        if self.parked.values().any(|&reached| cx.now - reached >= LEASE) {
            self.parked.clear();
            self.pause_until = Some(cx.now + MESSAGE_LIFE);
        } else if self.surveys_apart >= QUICK_SURVEYS {
            self.parked.retain(|link, _| !apart.contains(link));
        }
    }

    /// The links to one part that only this router joins to another, if there is a way between them outside.
    fn cut_off(&self, cx: &Surroundings, neighbours: &[Neighbour], blocked: &[Crossing]) -> Vec<LinkKey> {
        let Some(own) = cx.address.filter(|_| self.pause_until.is_none_or(|until| until <= cx.now)) else { return Vec::new() };
        let ours = Vec::from_iter(cx.table.routes().map(|route| route.from));
        let mut surveyed = Vec::new();
        for neighbour in neighbours.iter().filter(|it| !self.parked.contains_key(&it.link)) {
            let identities = self.answers.get(&neighbour.link).map_or(&[][..], Vec::as_slice);
            // We keep to the side that is closer to us in the hierarchy, or we would split a lower g-node too.
            let distance = identities.iter().map(|it| own.divergence(&it.address)).min();
            surveyed.extend(identities.iter().map(|reach| (distance, neighbour.link, reach)));
        }
        for &(near_distance, near_link, near) in &surveyed {
            for &(far_distance, far_link, far) in &surveyed {
                let ports = [near_link, far_link].map(|link| Device::Port(link.port));
                if let Some(level) = near.address.divergence(&far.address)
                    && near_link != far_link
                    && near_distance <= far_distance
                    && near.meeting(far) == Some(Meeting::Outside)
                    && ours.iter().any(|identity| identity.shares(&far.address, level + 1))
                    && blocked.iter().any(|it| [it.from, it.to] == ports || [it.to, it.from] == ports)
                {
                    let is_in_part = |&&(_, link, it): &&(_, LinkKey, &Reach)| {
                        let is_joined = it.address.shares(&far.address, level + 1) && it.meeting(far) == Some(Meeting::Inside);
                        link == far_link || (link != near_link && is_joined && !it.address.shares(&own, level))
                    };
                    let mut links = Vec::from_iter(surveyed.iter().filter(is_in_part).map(|it| it.1));
                    links.dedup();
                    return links;
                }
            }
        }
        Vec::new()
    }
}
