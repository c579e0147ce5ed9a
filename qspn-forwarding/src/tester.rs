//! Runs the trials: when a way is new, when the firewall has changed, often while one is blocked, and rarely otherwise.

use std::time::Duration;

use fastrand::Rng;
use litemap::LiteMap;
use qspn_core::{
    PortId, Time,
    link::LinkKey,
    parts::{
        Throttle, Timer,
        bases::{HELLO_INTERVAL, LINK_ROUND_TRIP, MESSAGE_LIFE, REFRESH},
        earliest,
    },
    probe::{Device, Probe, ProbeOrder, Sighting},
    wire::overlay::{Ip, Payload},
};

use crate::{
    crossings::{self, Method, Origin},
    messages::{Crossing, Edge, Findings, Output, Surroundings},
    trial::{Trial, Verdict},
    wire::{Note, WantedProbe},
};

const ROUND: Duration = LINK_ROUND_TRIP.saturating_mul(2);
/// After a change, so that one review serves a burst of them.
const SETTLING: Duration = LINK_ROUND_TRIP.saturating_mul(4);
/// Between tests of a way that is blocked.
pub(crate) const RETEST: Duration = Duration::from_secs(5);
pub(crate) const MAX_TRIALS: usize = 32;
/// So many blocked ways are tried in a turn. Once one is open, all are.
const RETESTS: usize = 4;

pub(crate) struct Tester {
    rng: Rng,
    pub is_on: bool,
    pub edges: Vec<Edge>,
    /// For the ways that have been tested, or are waiting or under way.
    verdicts: LiteMap<Crossing, Verdict>,
    waiting: Vec<(Crossing, Method)>,
    trials: Vec<Trial>,
    /// The last trial of each blocked way. A long queue may still let its probes out.
    overdue: Vec<Trial>,
    /// What the next review is to test again.
    is_all_due: bool,
    /// How often ways have been tried again, which also picks the neighbours that help.
    turn: usize,
    /// At the last review.
    links: Vec<LinkKey>,
    review: Throttle,
    round: Timer,
    retest: Timer,
    /// For the ways of which nothing could be learned, and the pause before it.
    retry: (Timer, Duration),
    refresh: Timer,
}

impl Tester {
    pub fn new(now: Time, seed: u64) -> Self {
        let (edges, verdicts, waiting, trials, overdue, review, round, retest) = Default::default();
        let (rng, retry, refresh) = (Rng::with_seed(seed), (Timer::default(), RETEST), Timer::at(now + REFRESH));
        Self {
            rng,
            is_on: false,
            edges,
            verdicts,
            waiting,
            trials,
            overdue,
            is_all_due: false,
            turn: 0,
            links: Vec::new(),
            review,
            round,
            retest,
            retry,
            refresh,
        }
    }

    /// The links, routes or edges have changed.
    pub fn note_change(&mut self, now: Time) {
        self.review.request(now + SETTLING, HELLO_INTERVAL);
    }

    pub fn test_all(&mut self, now: Time) {
        self.is_all_due = true;
        self.note_change(now);
    }

    pub fn note(&mut self, now: Time, sighting: Sighting) {
        let mut all = self.trials.iter_mut().chain(&mut self.overdue);
        let Some(open) = all.find_map(|trial| trial.note(sighting).then_some(trial.crossing)) else { return };
        self.trials.retain(|trial| trial.crossing != open);
        self.overdue.retain(|trial| trial.crossing != open);
        if self.verdicts.insert(open, Verdict::Passes) == Some(Verdict::Blocked) {
            self.waiting.clear();
            self.test_all(now);
        }
    }

    pub fn next_duty(&self) -> Option<Time> {
        earliest(&[self.review.deadline(), self.round.deadline()])
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest(&[self.next_duty(), self.retest.deadline(), self.retry.0.deadline(), self.refresh.deadline()])
    }

    pub fn wake(&mut self, cx: &mut Surroundings) {
        if self.refresh.fire(cx.now) {
            self.refresh.set(cx.now + REFRESH + MESSAGE_LIFE.mul_f64(self.rng.f64()));
            self.test_all(cx.now);
        }
        if self.review.fire(cx.now) {
            self.review_ways(cx);
        }
        if self.retest.fire(cx.now) {
            self.try_again(cx, Verdict::Blocked, RETESTS);
        }
        if self.retry.0.fire(cx.now) {
            self.retry.1 = (4 * self.retry.1).min(REFRESH);
            self.try_again(cx, Verdict::Unknown, usize::MAX);
        }
        if self.round.fire(cx.now) || !self.round.is_set() {
            self.run_round(cx);
        }
    }

    fn testable(&self, cx: &Surroundings) -> Vec<(Crossing, Method)> {
        if self.is_on { crossings::testable(cx, &self.edges, self.turn) } else { Vec::new() }
    }

    fn review_ways(&mut self, cx: &Surroundings) {
        let (testable, is_all_due) = (self.testable(cx), std::mem::take(&mut self.is_all_due));
        let (neighbours, edges) = ((cx.neighbours)(), &self.edges);
        let exists = |device, is_ipv4| match device {
            Device::Port(port) => neighbours.iter().any(|it| it.link.port == port),
            Device::AnyPort => true,
            Device::Edge(device) => edges.iter().any(|it| (it.device, it.host.is_ipv4()) == (device, is_ipv4)),
        };
        // Routes shun a blocked way, and then it cannot be tested. So its verdict stands until all are due again.
        self.verdicts.retain(|it, &verdict| match is_all_due || !self.is_on {
            true => verdict == Verdict::Blocked && testable.iter().any(|(crossing, _)| crossing == it),
            false => exists(it.from, it.is_ipv4) && exists(it.to, it.is_ipv4),
        });
        let links = Vec::from_iter(neighbours.iter().map(|it| it.link));
        let has_new_links = std::mem::replace(&mut self.links, links) != self.links;
        let has_helper =
            |trial: &Trial| !matches!(trial.method.origin, Origin::Neighbour(link) if !self.links.contains(&link));
        self.trials.retain(|trial| self.verdicts.contains_key(&trial.crossing) && has_helper(trial));
        // What has kept a way from being tested may have gone.
        let retries = has_new_links || !self.retry.0.is_set();
        self.overdue.retain(|trial| self.verdicts.contains_key(&trial.crossing));
        self.waiting.retain(|(crossing, _)| self.verdicts.contains_key(crossing));
        for (crossing, method) in testable {
            match self.verdicts.get(&crossing) {
                None => {
                    self.verdicts.insert(crossing, Verdict::Unknown);
                    self.retry.1 = RETEST;
                }
                Some(Verdict::Unknown) if retries => {}
                Some(_) if is_all_due => {}
                Some(_) => continue,
            }
            self.enqueue(crossing, method);
        }
    }

    fn enqueue(&mut self, crossing: Crossing, method: Method) {
        if self.trials.iter().all(|it| it.crossing != crossing) && self.waiting.iter().all(|it| it.0 != crossing) {
            self.waiting.push((crossing, method));
        }
    }

    fn try_again(&mut self, cx: &Surroundings, verdict: Verdict, most: usize) {
        self.turn += 1;
        let mut due = self.testable(cx);
        due.retain(|(crossing, _)| self.verdicts.get(crossing) == Some(&verdict));
        self.rng.shuffle(&mut due);
        due.into_iter().take(most).for_each(|(crossing, method)| self.enqueue(crossing, method));
    }

    fn run_round(&mut self, cx: &mut Surroundings) {
        for trial in self.trials.extract_if(.., |trial| trial.verdict().is_some()) {
            let verdict = trial.verdict().unwrap_or(Verdict::Unknown);
            self.verdicts.insert(trial.crossing, verdict);
            self.overdue.retain(|earlier| earlier.crossing != trial.crossing);
            match verdict {
                Verdict::Blocked => self.overdue.push(trial),
                _ => self.retry.0.set_in_step(cx.now + (self.retry.1 - RETEST), RETEST),
            }
        }
        if !self.retest.is_set() && self.blocked().next().is_some() {
            self.retest.set_in_step(cx.now, RETEST);
        }
        let room = MAX_TRIALS.saturating_sub(self.trials.len()).min(self.waiting.len());
        for (crossing, method) in self.waiting.drain(..room) {
            let was_blocked = self.verdicts.get(&crossing) == Some(&Verdict::Blocked);
            self.trials.push(Trial::new(crossing, method, self.rng.u32(..), was_blocked));
        }
        if self.trials.is_empty() {
            (self.trials, self.waiting) = Default::default();
            return;
        }
        self.round.set(cx.now + ROUND + (cx.delay / 2).min(HELLO_INTERVAL));
        cx.out.push(Output::Probe(ProbeOrder::Listen));
        let mut wanted = LiteMap::<LinkKey, Vec<WantedProbe>>::new();
        for trial in &mut self.trials {
            let (Method { origin, destination, uplink }, tag) = (trial.method, trial.tag);
            let mut control = Probe { tag: tag | 1, source: None, destination, uplink };
            match origin {
                Origin::Neighbour(link) => {
                    wanted.entry(link).or_default().push(WantedProbe { tag, destination: Ip(destination), uplink });
                }
                Origin::Answers(source) => {
                    let probe = Probe { tag, source: Some(source), ..control };
                    cx.out.push(Output::Probe(ProbeOrder::Out(trial.crossing.from, probe)));
                    (control.destination, control.uplink) = (source, None);
                }
            }
            if trial.start_round() {
                cx.out.push(Output::Probe(ProbeOrder::Out(trial.crossing.to, control)));
            }
        }
        cx.out.extend(wanted.into_iter().map(|(link, probes)| Output::Tell(link, Payload::of(&Note::Send(probes)))));
    }

    fn blocked(&self) -> impl Iterator<Item = Crossing> {
        self.verdicts.iter().filter(|(_, verdict)| **verdict == Verdict::Blocked).map(|(crossing, _)| *crossing)
    }

    /// An uplink that some port's traffic gets through stays shared, since it may be the only one. So does one that drops
    /// the answers, since those are ICMP errors, and other replies may pass.
    pub fn findings(&self) -> Findings {
        let blocked = Vec::from_iter(self.blocked());
        let is_closed = |edge: &&Edge| {
            let (device, is_ipv4) = (Device::Edge(edge.device), edge.host.is_ipv4());
            let outward = || self.verdicts.iter().filter(|(it, _)| (it.to, it.is_ipv4) == (device, is_ipv4));
            let has = |verdict| outward().any(|(_, it)| *it == verdict);
            has(Verdict::Blocked) && !has(Verdict::Passes)
        };
        let closed = self.edges.iter().filter(|edge| edge.uplink.is_some()).filter(is_closed);
        Findings { closed_uplinks: closed.map(|edge| (edge.device, edge.host.is_ipv4())).collect(), blocked }
    }
}

impl Findings {
    /// The ports by which traffic should not come in, and those by which it should not leave. The map knows no families.
    pub(crate) fn dear_ports(&self) -> (Vec<PortId>, Vec<PortId>) {
        let (mut inward, mut outward) = (Vec::new(), Vec::new());
        for &Crossing { is_ipv4, from, to } in &self.blocked {
            match (from, to) {
                (Device::Port(from), Device::Port(to)) => {
                    inward.push(from);
                    outward.push(to);
                }
                (Device::Port(from), Device::Edge(to)) if !self.closed_uplinks.contains(&(to, is_ipv4)) => {
                    inward.push(from)
                }
                _ => {}
            }
        }
        inward.dedup();
        outward.dedup();
        (inward, outward)
    }
}
