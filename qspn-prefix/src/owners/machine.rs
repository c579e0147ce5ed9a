//! The owners' machine: which of its parts gets each input, and what it answers other routers.

use std::time::Duration;

use fastrand::Rng;
use qspn_core::{
    Time,
    parts::{
        Pace, Throttle,
        bases::{HELLO_INTERVAL, LINK_ROUND_TRIP, REFRESH},
    },
    wire::overlay::{Network, Payload},
};
use qspn_hier::{Address, Prefix};
use qspn_overlay::{Event, Incoming};

use super::{
    asking::{LEASE, Search},
    clashes::Clash,
    gateways::{GatewayCheck, WANTED},
    messages::{Finding, FindingKind, OwnerInput, OwnerOutput, Surroundings},
    rivals::OwnLan,
    wire::{Answer, Question, Reason},
};
use crate::{
    modes::Family,
    policy::{Rejection, covers},
    routes::Selection,
};

const MAX_LANS: usize = 64;
const MAX_COMPLAINTS: usize = 8;
const MAX_WATCHED: usize = 4096;
/// Between two answers, after a burst. An asker repeats its question.
const ANSWER_GAP: Duration = Duration::from_millis(5);
const ANSWER_BURST: u32 = 512;

/// A prefix that its owner has asked this gateway about.
struct Watched {
    prefix: Prefix,
    owner: Address,
    was_routed: bool,
    since: Time,
}

pub struct Owners {
    rng: Rng,
    lans: Vec<OwnLan>,
    gateways: [GatewayCheck; 2],
    clashes: Vec<Clash>,
    /// From relays, each until it runs out.
    complaints: Vec<(Prefix, Address, Time)>,
    /// Sorted by prefix.
    watched: Vec<Watched>,
    review: Throttle,
    answers: Pace,
    /// What the system has been told: the findings, the withdrawn prefixes, and whether to go round us.
    told: (Vec<Finding>, Vec<Prefix>, bool),
}

impl Owners {
    pub fn new(seed: u64) -> Self {
        let (lans, clashes, complaints, watched, review, answers, told) = Default::default();
        let gateways = Family::ALL.map(|family| GatewayCheck::new(family.default_route()));
        Self { rng: Rng::with_seed(seed), lans, gateways, clashes, complaints, watched, review, answers, told }
    }

    pub fn handle(&mut self, cx: &mut Surroundings, input: OwnerInput) {
        match input {
            OwnerInput::Seen(sighting) => return self.lans.iter_mut().for_each(|lan| lan.note(sighting)),
            OwnerInput::Lans(lans) => {
                self.lans.retain(|known| lans.contains(&known.lan));
                for lan in lans.into_iter().take(MAX_LANS) {
                    if self.lans.iter().all(|known| known.lan.prefix != lan.prefix) {
                        self.lans.push(OwnLan::new(cx.now, lan, self.rng.u32(..)));
                    }
                }
            }
        }
        self.note_change(cx.now);
        self.publish(cx);
    }

    /// The prefixes or their routes may have changed.
    pub fn note_change(&mut self, now: Time) {
        self.review.request(now + LINK_ROUND_TRIP, HELLO_INTERVAL / 4);
    }

    /// The links have changed, so a neighbour may have lost a prefix that we refuse.
    pub fn survey_soon(&mut self, now: Time) {
        self.clashes.iter_mut().for_each(|clash| clash.survey_soon(now));
    }

    pub fn handle_event(&mut self, cx: &mut Surroundings, event: Event) {
        match event {
            Event::Request(_) if !self.answers.admits(cx.now, ANSWER_BURST, ANSWER_GAP) => {}
            Event::Request(Incoming { from, payload, .. }) => {
                let answer = payload.read().and_then(|question| self.answer(cx, question));
                cx.overlay.respond(from, answer.map(|answer| Payload::of(&answer)));
            }
            Event::Response((_, token), response) => {
                let is_sound = |it: &Answer| it.next.iter().chain([&it.router]).all(|it| cx.router.plan.admits(it));
                let answer = response.ok().and_then(|payload| payload.read()).filter(is_sound);
                self.lans.iter_mut().for_each(|lan| lan.take(cx, token, &answer));
                self.gateways.iter_mut().for_each(|check| check.take(cx, token, &answer));
                self.clashes.iter_mut().for_each(|clash| clash.take(cx, token, &answer));
            }
            _ => return,
        }
        self.publish(cx);
    }

    fn answer(&mut self, cx: &mut Surroundings, question: Question) -> Option<Answer> {
        let Question { asker, prefix: Network(prefix), wanted, claim, is_complaint, is_nudge } = question;
        let (own, router) = (cx.overlay.address().filter(|_| cx.router.plan.admits(&asker))?, cx.router);
        let is_owner = router.routes.selection(prefix) == Some(&Selection::Own);
        let wanted = || wanted.iter().take(2 * WANTED).map(|network| network.0);
        if is_owner && prefix.length() == 0 {
            wanted().for_each(|prefix| self.watch(cx, prefix, asker));
        }
        if is_owner && is_nudge {
            self.gateways[Family::of(prefix) as usize].check_soon(cx.now);
        }
        if is_owner && is_complaint {
            self.complaints.retain(|it| (it.0, it.1) != (prefix, asker));
            self.complaints.truncate(MAX_COMPLAINTS - 1);
            self.complaints.push((prefix, asker, cx.now + LEASE));
        }
        let reason = |prefix| match router.policy.judge(&router.plan, prefix) {
            Err(Rejection::HostNetwork(_)) => Reason::CLASH,
            Err(Rejection::NotAccepted) => Reason::FILTER,
            _ => Reason::UNHEARD,
        };
        let lan = self.lans.iter_mut().find(|it| it.lan.prefix == prefix && asker != own);
        Some(Answer {
            router: own,
            is_owner,
            holder: router.chosen_holder(prefix).or_else(|| router.holders(prefix).first().copied()),
            next: cx.next_router(prefix),
            missing: wanted()
                .find(|&it| !router.has_route(it) || (it == prefix && !router.passes_on(it)))
                .map(|it| (Network(it), reason(it))),
            claim: lan.zip(claim).map(|(lan, claim)| lan.answer(cx, own, asker, claim)),
        })
    }

    fn watch(&mut self, cx: &Surroundings, prefix: Prefix, owner: Address) {
        let watched = Watched { prefix, owner, was_routed: cx.router.has_route(prefix), since: cx.now };
        match self.watched.binary_search_by_key(&prefix, |it| it.prefix) {
            Ok(at) => self.watched[at] = watched,
            Err(at) if self.watched.len() < MAX_WATCHED => self.watched.insert(at, watched),
            Err(_) => {}
        }
    }

    /// The next timer, apart from those that come again and again.
    pub fn next_duty(&self) -> Option<Time> {
        let is_busy = self.lans.iter().any(OwnLan::is_busy)
            || self.gateways.iter().any(GatewayCheck::is_busy)
            || self.clashes.iter().any(Clash::is_busy);
        if is_busy { self.deadline() } else { self.review.deadline() }
    }

    pub fn deadline(&self) -> Option<Time> {
        let (lans, clashes) = (self.lans.iter().map(OwnLan::deadline), self.clashes.iter().map(Clash::deadline));
        let parts = lans.chain(clashes).chain(self.gateways.iter().map(GatewayCheck::deadline));
        parts.chain([self.review.deadline()]).flatten().chain(self.complaints.iter().map(|it| it.2)).min()
    }

    pub fn wake(&mut self, cx: &mut Surroundings) {
        if self.review.fire(cx.now) {
            self.review(cx);
        }
        self.complaints.retain(|it| it.2 > cx.now);
        self.lans.iter_mut().for_each(|lan| lan.wake(cx));
        self.gateways.iter_mut().for_each(|check| check.wake(cx));
        self.clashes.iter_mut().for_each(|clash| clash.wake(cx));
        self.publish(cx);
    }

    fn review(&mut self, cx: &mut Surroundings) {
        self.lans.iter_mut().for_each(|lan| lan.review(cx));
        self.gateways.iter_mut().for_each(|check| check.review(cx));
        self.complaints.retain(|it| cx.router.routes.selection(it.0) == Some(&Selection::Own));
        let clashing = cx.router.clashes();
        self.clashes.retain(|clash| clashing.contains(&clash.prefix));
        self.survey_soon(cx.now);
        for prefix in clashing {
            if self.clashes.iter().all(|clash| clash.prefix != prefix) {
                self.clashes.push(Clash::new(cx.now, prefix));
            }
        }
        for Clash { prefix, is_inside_lan, .. } in &mut self.clashes {
            // A host route is most likely meant.
            let is_network = prefix.length() < if prefix.start().is_ipv4() { 32 } else { 128 };
            let holds_it =
                |own: &OwnLan| !own.is_withdrawn && own.lan.prefix != *prefix && covers(own.lan.prefix, *prefix);
            *is_inside_lan = is_network && self.lans.iter().any(holds_it);
        }
        let mut nudged = Vec::new();
        self.watched.retain(|it| {
            let has_changed = cx.router.has_route(it.prefix) != it.was_routed;
            let whom = (it.owner, Family::of(it.prefix));
            if let Some(own) = cx.overlay.address().filter(|_| has_changed && !nudged.contains(&whom)) {
                nudged.push(whom);
                Search::start(cx, (it.owner, 0), Question { is_nudge: true, ..Question::new(own, it.prefix) });
            }
            !has_changed && cx.now - it.since < 2 * REFRESH
        });
    }

    fn publish(&mut self, cx: &mut Surroundings) {
        let mut findings = Vec::from_iter(self.lans.iter().filter_map(OwnLan::finding));
        findings.extend(self.clashes.iter().filter_map(Clash::finding));
        findings
            .extend(self.complaints.iter().map(|&(prefix, relay, _)| FindingKind::StoppedByClash.of(prefix, relay)));
        for finding in self.gateways.iter().filter_map(|check| check.finding) {
            if !findings.contains(&finding) {
                findings.push(finding);
            }
        }
        let withdrawn = Vec::from_iter(self.lans.iter().filter(|it| it.is_withdrawn).map(|it| it.lan.prefix));
        let is_avoided = self.clashes.iter().any(|clash| clash.is_avoided);
        let old = std::mem::replace(&mut self.told, (findings, withdrawn, is_avoided));
        cx.out.extend((old.0 != self.told.0).then(|| OwnerOutput::Findings(self.told.0.clone())));
        cx.out.extend((old.1 != self.told.1).then(|| OwnerOutput::Withdraw(self.told.1.clone())));
        cx.out.extend((old.2 != is_avoided).then_some(OwnerOutput::Avoid(is_avoided)));
    }
}
