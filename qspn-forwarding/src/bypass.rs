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
use qspn_hier::{Address, Level};

use crate::{
    messages::{Crossing, DETOUR, Neighbour, Output, Surroundings},
    tester::RETEST,
    wire::{Note, Part, Survey},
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
    parts: LiteMap<LinkKey, Vec<Part>>,
    /// What the survey before would have had parked. Two have to agree, since the maps may have been changing.
    candidates: Vec<LinkKey>,
    /// Each with the time at which its neighbour could last be reached.
    parked: LiteMap<LinkKey, Time>,
    /// After parking that has brought no bridge.
    pause_until: Option<Time>,
    /// The links that neighbours have parked.
    leases: Timers<LinkKey>,
    leased: Vec<LinkKey>,
}

/// A name for the part that a router is in, within its g-node above `level`.
fn part(address: Address, parts: &[Part], level: Level) -> u32 {
    let own = address.position(level).into();
    parts.get(usize::from(level)).copied().flatten().map_or(own, |least| least.min(own))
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
        let Some(own) = cx.address else { return };
        let mut parts: Vec<Part> = vec![None; cx.plan.depth().into()];
        for (gnode, level, ..) in cx.table.routes().filter(|it| it.2 < DETOUR && own.divergence(&it.0) == Some(it.1)) {
            let (least, position) = (&mut parts[usize::from(level)], gnode.position(level).into());
            *least = Some(least.map_or(position, |least| least.min(position)));
        }
        cx.out.push(Output::Tell(link, Payload::of(&Note::Parts(parts))));
    }

    pub fn note_parts(&mut self, cx: &Surroundings, link: LinkKey, parts: Vec<Part>) {
        if self.survey.is_set() && parts.len() == usize::from(cx.plan.depth()) {
            self.parts.insert(link, parts);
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
        self.parts.clear();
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
        for neighbour in neighbours.iter().filter(|it| !cx.table.next_hops(it.address, 0).is_empty()) {
            if let Some(reached) = self.parked.get_mut(&neighbour.link) {
                *reached = cx.now;
            }
        }
        if self.parked.values().any(|&reached| cx.now - reached >= LEASE) {
            self.parked.clear();
            self.pause_until = Some(cx.now + MESSAGE_LIFE);
        }
    }

    /// The links to one part that only this router joins to another, if there is a way between them outside.
    fn cut_off(&self, cx: &Surroundings, neighbours: &[Neighbour], blocked: &[Crossing]) -> Vec<LinkKey> {
        let Some(own) = cx.address.filter(|_| self.pause_until.is_none_or(|until| until <= cx.now)) else { return Vec::new() };
        let surveyed = neighbours.iter().filter(|it| !self.parked.contains_key(&it.link));
        let surveyed = Vec::from_iter(surveyed.filter_map(|it| Some((it.link, it.address, self.parts.get(&it.link)?))));
        for &(near_link, near, near_parts) in &surveyed {
            for &(far_link, far, far_parts) in &surveyed {
                let Some(level) = near.divergence(&far) else { continue };
                // We keep to the side that is closer to us in the hierarchy, or we would split a lower g-node too.
                let [near_side, far_side] =
                    [(near, near_parts), (far, far_parts)].map(|(it, parts)| (own.divergence(&it), part(it, parts, level)));
                let mut outside = near_parts.iter().zip(far_parts).skip(usize::from(level) + 1);
                let ports = [near_link, far_link].map(|link| Device::Port(link.port));
                if near_side < far_side
                    && near_side.1 != far_side.1
                    && outside.any(|(a, b)| a.is_some() && a == b)
                    && blocked.iter().any(|it| [it.from, it.to] == ports || [it.to, it.from] == ports)
                {
                    let is_in_part = |&&(_, it, parts): &&(_, Address, &Vec<Part>)| {
                        it.shares(&far, level + 1) && !it.shares(&own, level) && part(it, parts, level) == far_side.1
                    };
                    return surveyed.iter().filter(is_in_part).map(|it| it.0).collect();
                }
            }
        }
        Vec::new()
    }
}
