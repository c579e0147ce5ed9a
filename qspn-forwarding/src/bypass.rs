//! Has a g-node bridged round this router, if this router does not forward and alone holds the g-node together.
//!
//! Packets between two members of a g-node never leave it, so no cost can send them round. So the router asks its
//! neighbours whom they reach without it. If two in one g-node are in different parts of it, but meet outside, it
//! *parks* its links to one part: both ends drop their arcs in that g-node. That splits the g-node, which is then bridged as after a cut.
//!
//! If the firewall outlasts the bridge's time, one part gets new addresses.

use std::time::Duration;

use litemap::LiteMap;
use qspn_core::{
    Time,
    link::LinkKey,
    parts::{
        Backoff, Timer, Timers, Waits,
        bases::{HELLO_INTERVAL, MESSAGE_LIFE, REFRESH},
        earliest,
    },
    probe::Device,
    wire::overlay::Payload,
};
use qspn_hier::{Address, Level};

use crate::{
    messages::{Crossing, Neighbour, Output, Parking, Surroundings},
    reach::{MAX_IDENTITIES, Meeting, Reach},
    tester::RETEST,
    wire::{Note, Survey},
};

/// After a change there are so many surveys, half a second apart, and then one in each [`RETEST`].
const QUICK_SURVEYS: u8 = 6;
/// A neighbour parks a link for this long after each survey.
const LEASE: Duration = RETEST.saturating_mul(3);
/// A part that no bridge has joined in this time gets its arcs back: it can then be reached, and be told why.
const PATIENCE: Duration = MESSAGE_LIFE;
const MAX_CUTS: usize = 16;
/// Between two tries that bring no bridge.
const PAUSES: Waits = Waits::new(MESSAGE_LIFE.saturating_mul(2), REFRESH);

/// A part of a g-node that we have cut off.
#[derive(Clone, PartialEq, Eq)]
struct Cut {
    gnode: (Address, Level),
    /// The link to a neighbour in another part.
    near: LinkKey,
    /// The links to this part. The first is the one that is compared with `near`.
    far: Vec<LinkKey>,
}

#[derive(Default)]
pub(crate) struct Bypass {
    survey: Timer,
    quick_surveys: u8,
    /// Each neighbour's last, with its time. A slow link takes only a few notes at a time.
    answers: LiteMap<LinkKey, (Time, Vec<Reach>)>,
    surveyed_at: Time,
    /// What the survey before would have cut. The next has to agree, since the maps may have been changing.
    candidate: Option<Cut>,
    /// Each with the time since which no bridge is known to join it.
    cuts: Vec<(Cut, Option<Time>)>,
    failures: Backoff,
    pause_until: Option<Time>,
    /// The links that neighbours have parked.
    leases: Timers<LinkKey>,
    leased: Vec<Parking>,
}

impl Bypass {
    pub fn parked(&self) -> Vec<Parking> {
        self.own_parking().chain(self.leased.iter().copied()).collect()
    }

    fn own_parking(&self) -> impl Iterator<Item = Parking> {
        self.cuts.iter().flat_map(|(cut, _)| cut.far.iter().map(|&link| Parking { link, gnode: cut.gnode }))
    }

    /// The blocked ways have changed.
    pub fn restart(&mut self, now: Time) {
        self.quick_surveys = QUICK_SURVEYS;
        self.survey.set_by(now + HELLO_INTERVAL / 4);
    }

    pub fn answer(&mut self, cx: &mut Surroundings, link: LinkKey, Survey { parked }: Survey) {
        self.leased.retain(|it| it.link != link);
        for gnode in parked.into_iter().take(MAX_CUTS).filter(|it| cx.plan.admits(&it.0) && it.1 <= cx.plan.depth()) {
            self.leased.push(Parking { link, gnode });
            self.leases.set(link, cx.now + LEASE);
        }
        cx.out.push(Output::Tell(link, Payload::of(&Note::Reach(Reach::own(cx)))));
    }

    pub fn note_reach(&mut self, cx: &Surroundings, link: LinkKey, reach: Vec<Reach>) {
        if self.survey.is_set() && reach.len() <= MAX_IDENTITIES && reach.iter().all(|it| cx.plan.admits(&it.address)) {
            self.answers.insert(link, (cx.now, reach));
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
            self.leased.retain(|it| it.link != link);
        }
        if !self.survey.fire(cx.now) {
            return;
        }
        let (neighbours, was_parked) = ((cx.neighbours)(), Vec::from_iter(self.own_parking()));
        let is_blocked = blocked.iter().any(|it| matches!((it.from, it.to), (Device::Port(_), Device::Port(_))));
        if !is_blocked {
            (self.cuts, self.answers, self.failures, self.pause_until) = Default::default();
        }
        self.answers.retain(|_, (at, _)| cx.now - *at < LEASE);
        self.review_cuts(cx, &neighbours);
        let candidate = self.find_cut(cx, &neighbours, blocked);
        let is_unsettled = candidate.is_some() || self.cuts.iter().any(|(_, apart_since)| apart_since.is_some());
        self.quick_surveys = if is_unsettled { QUICK_SURVEYS } else { self.quick_surveys.saturating_sub(1) };
        let is_fresh = |link| self.answers.get(link).is_some_and(|(at, _)| *at >= self.surveyed_at);
        let is_confirmed =
            candidate.as_ref().is_some_and(|cut| is_fresh(&cut.near) && cut.far.iter().take(1).all(is_fresh));
        if std::mem::replace(&mut self.candidate, candidate) == self.candidate && is_confirmed {
            self.cuts.extend(self.candidate.take().map(|cut| (cut, Some(cx.now))));
        }
        let is_asked = |it: &&Neighbour| it.helps && (is_blocked || was_parked.iter().any(|old| old.link == it.link));
        self.send_surveys(cx, neighbours.iter().filter(is_asked).map(|it| it.link).collect());
        match (is_blocked, self.quick_surveys) {
            (false, _) => self.quick_surveys = 0,
            // Out of step with the probes, with which it shares a link's budget.
            (true, 0) => self.survey.set(cx.now + RETEST.mul_f32(0.9)),
            (true, _) => self.survey.set(cx.now + HELLO_INTERVAL / 2 + cx.delay),
        }
    }

    /// First to those that a cut hangs on, and then to those not heard from for longest.
    fn send_surveys(&mut self, cx: &mut Surroundings, mut links: Vec<LinkKey>) {
        let cuts = || self.cuts.iter().map(|(cut, _)| cut).chain(&self.candidate);
        tiny_sort::stable::sort_by_key(&mut links, |link| {
            (!cuts().any(|cut| cut.near == *link || cut.far.contains(link)), self.answers.get(link).map(|it| it.0))
        });
        for link in links {
            let parked = self.own_parking().filter(|it| it.link == link).map(|it| it.gnode).collect();
            cx.out.push(Output::Tell(link, Payload::of(&Note::Survey(Survey { parked }))));
        }
        self.surveyed_at = cx.now;
    }

    /// Undoes the cuts that have lost their purpose, and those that no bridge spans.
    fn review_cuts(&mut self, cx: &Surroundings, neighbours: &[Neighbour]) {
        self.cuts.retain_mut(|(Cut { gnode, near, far }, apart_since)| {
            far.retain(|&link| neighbours.iter().any(|it| it.link == link));
            // A bridge that leans on us would be dismissed beyond that point.
            for (link, (_, identities)) in self.answers.iter().filter(|(link, _)| *link != near) {
                let is_bridge = |it: &Reach| {
                    it.address.shares(&gnode.0, gnode.1)
                        && it.address.virtual_level().is_some_and(|level| level + 1 == gnode.1)
                };
                if !far.is_empty() && !far.contains(link) && identities.iter().any(is_bridge) {
                    far.push(*link);
                }
            }
            let Some(&far) = far.first().filter(|_| neighbours.iter().any(|it| it.link == *near)) else { return false };
            let members = |link| {
                let all = self.answers.get(&link).filter(|(at, _)| *at >= self.surveyed_at)?.1.iter();
                Some(Vec::from_iter(all.filter(|it| it.address.shares(&gnode.0, gnode.1))))
            };
            let is_joined = match members(*near).zip(members(far)) {
                Some((near, far)) if near.is_empty() || far.is_empty() => return false,
                Some((near, far)) => {
                    near.iter().any(|a| far.iter().any(|b| a.meeting(b, &[]) == Some(Meeting::Inside)))
                }
                None => false,
            };
            *apart_since = (!is_joined).then(|| apart_since.unwrap_or(cx.now));
            let has_failed = apart_since.is_some_and(|since| cx.now - since >= PATIENCE + 16 * cx.delay);
            if has_failed {
                self.pause_until = Some(self.failures.retry_at(cx.now, PAUSES));
            }
            !has_failed
        });
    }

    /// One part that only this router joins to another, if there is a way between them outside.
    fn find_cut(&self, cx: &Surroundings, neighbours: &[Neighbour], blocked: &[Crossing]) -> Option<Cut> {
        let own = cx
            .address
            .filter(|_| self.cuts.len() < MAX_CUTS && self.pause_until.is_none_or(|until| until <= cx.now))?;
        let (mut ours, mut surveyed) = (Vec::from_iter(cx.table.routes().map(|route| route.from)), Vec::new());
        ours.dedup();
        for neighbour in neighbours {
            let identities = self.answers.get(&neighbour.link).map_or(&[][..], |(_, identities)| identities);
            // We keep to the side that is closer to us in the hierarchy, or we would split a lower g-node too.
            let distance = identities.iter().map(|it| own.divergence(&it.address)).min();
            let is_parked = |it: &&Reach| {
                self.own_parking().any(|parking| parking.link == neighbour.link && parking.holds(&it.address))
            };
            surveyed
                .extend(identities.iter().filter(|it| !is_parked(it)).map(|reach| (distance, neighbour.link, reach)));
        }
        for &(near_distance, near_link, near) in &surveyed {
            for &(far_distance, far_link, far) in &surveyed {
                let ports = [near_link, far_link].map(|link| Device::Port(link.port));
                if let Some(level) = near.address.divergence(&far.address)
                    && near_link != far_link
                    && near_distance <= far_distance
                    && near.meeting(far, &ours) == Some(Meeting::Outside)
                    && ours.iter().any(|identity| identity.shares(&far.address, level + 1))
                    && blocked.iter().any(|it| [it.from, it.to] == ports || [it.to, it.from] == ports)
                {
                    let mut links = vec![far_link];
                    for &(_, link, it) in &surveyed {
                        let is_in_part = it.address.shares(&far.address, level + 1)
                            && !it.address.shares(&own, level)
                            && it.meeting(far, &ours) == Some(Meeting::Inside);
                        links.extend((is_in_part && link != near_link && !links.contains(&link)).then_some(link));
                    }
                    return Some(Cut { gnode: (far.address.gnode(level + 1), level + 1), near: near_link, far: links });
                }
            }
        }
        None
    }
}
