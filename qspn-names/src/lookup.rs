//! One lookup of a name: it fetches the record from all three holders, has the owner confirm it, and then gives it to the
//! holders that lack it.
//!
//! That is four requests and their responses. A link of 50 kbit/s carries about ten such messages a second.

use std::time::Duration;

use qspn_core::{
    Time,
    parts::{
        Timer,
        bases::{CONVERGENCE, LONGEST_ROUND_TRIP},
    },
    wire::Nothing,
};
use qspn_overlay::{Class, Destination, REPLICAS};

use crate::{
    context::Context,
    name::Name,
    record::{Record, WireRecord, key_of},
    wire::{Answer, Question},
};

/// After the first holder's answer, the others get this long, and as long again as that one took.
const STRAGGLERS: Duration = Duration::from_millis(400);
/// A lookup that has come to nothing starts over after this long, or a third of the time that it has taken.
const PAUSE: Duration = Duration::from_millis(150);
/// It does so for this long if an owner is out of reach, which may just be moving. If holders are, or are not sure yet,
/// it does so until the maps have converged. DNS clients wait for 5 s.
const OWNER_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone, Debug)]
pub(crate) enum Verdict {
    Found(Record),
    Reserved(Record),
    Free,
    NoAnswer,
}

enum Vote {
    Awaited(u64),
    Failed,
    Given { record: Option<Record>, is_sure: bool },
}

pub(crate) struct Lookup {
    pub name: Name,
    pub started: Time,
    /// A record that we have checked before, so that a copy of it needs no check.
    checked: Option<Record>,
    /// The record of the claim that we have lost the name to. It counts even if the holders have forgotten it.
    winner: Option<Record>,
    round_started: Time,
    votes: [Vote; REPLICAS],
    /// When to go on without the votes that are missing.
    closing: Option<Time>,
    /// The token of the question to an owner, and the record that has led there.
    confirming: Option<(u64, Record)>,
    /// The records whose owners have not confirmed them.
    unconfirmed: Vec<Record>,
    /// The releases that owners have answered with.
    releases: Vec<Record>,
    next_round: Timer,
    /// It has given its verdict, and lasts only until the holders have answered.
    pub has_verdict: bool,
    /// What the verdict says that the holders should keep.
    repair_with: Option<Record>,
}

impl Lookup {
    pub fn start(cx: &mut Context, name: Name, checked: Option<Record>, winner: Option<Record>) -> Self {
        let mut lookup = Self {
            name,
            started: cx.now,
            checked,
            winner,
            round_started: cx.now,
            votes: [const { Vote::Failed }; REPLICAS],
            closing: None,
            confirming: None,
            unconfirmed: Vec::new(),
            releases: Vec::new(),
            next_round: Timer::default(),
            has_verdict: false,
            repair_with: None,
        };
        lookup.start_round(cx);
        lookup
    }

    fn start_round(&mut self, cx: &mut Context) {
        self.cancel_votes(cx);
        let (key, question) = (key_of(self.name), Question::Fetch(Nothing {}));
        for (replica, vote) in (0..).zip(&mut self.votes) {
            *vote = Vote::Awaited(cx.ask(Destination::Key(key, replica), Class::Lookup, &question));
        }
        (self.round_started, self.closing) = (cx.now, None);
        self.unconfirmed.clear();
    }

    fn cancel_votes(&mut self, cx: &mut Context) {
        for vote in &mut self.votes {
            if let Vote::Awaited(token) = *vote {
                cx.overlay.cancel(token);
                *vote = Vote::Failed;
            }
        }
    }

    fn is_waiting(&self) -> bool {
        self.votes.iter().any(|vote| matches!(vote, Vote::Awaited(_)))
    }

    pub fn is_over(&self) -> bool {
        self.has_verdict && !self.is_waiting()
    }

    fn voter(&self, token: u64) -> Option<usize> {
        self.votes.iter().position(|vote| matches!(*vote, Vote::Awaited(it) if it == token))
    }

    pub fn awaits(&self, token: u64) -> bool {
        self.voter(token).is_some() || self.confirming.as_ref().is_some_and(|it| it.0 == token)
    }

    fn voted(&self) -> impl Iterator<Item = &Record> {
        self.votes.iter().filter_map(|vote| if let Vote::Given { record, .. } = vote { record.as_ref() } else { None })
    }

    fn verify(&self, cx: &mut Context, wire: WireRecord) -> Option<Record> {
        let copy = self.voted().chain(&self.checked).chain(&self.winner).find(|it| it.is_copied_in(&wire)).cloned();
        copy.or_else(|| cx.verify(wire)).filter(|record| record.name == self.name)
    }

    pub fn answered(&mut self, cx: &mut Context, token: u64, answer: Option<Answer>) -> Option<Verdict> {
        if let Some(replica) = self.voter(token) {
            self.votes[replica] = match answer {
                Some(Answer::Fetched(fetched)) => match fetched.record.map(|wire| self.verify(cx, wire)) {
                    Some(None) => Vote::Failed,
                    record => Vote::Given { record: record.flatten(), is_sure: fetched.is_sure },
                },
                _ => Vote::Failed,
            };
            if matches!(self.votes[replica], Vote::Given { .. }) {
                self.closing.get_or_insert(cx.now + STRAGGLERS + (cx.now - self.round_started));
            }
            self.repair(cx, replica);
        } else if let Some((_, asked)) = self.confirming.take() {
            let latest = if let Some(Answer::Confirmed(it)) = answer { it.record } else { None };
            match latest.and_then(|wire| self.verify(cx, wire)).filter(|it| it.key == asked.key) {
                Some(it) if it.is_release && it.replaces(&asked) => self.releases.push(it),
                Some(it) if !it.is_release && !asked.replaces(&it) => return self.conclude(cx, Verdict::Found(it)),
                _ => self.unconfirmed.push(asked),
            }
        }
        self.advance(cx)
    }

    pub fn deadline(&self, now: Time) -> Option<Time> {
        self.next_round.deadline().or(self.closing.filter(|&at| at > now && self.is_waiting()))
    }

    /// The records that nothing is known to have replaced, the most voted for and oldest last.
    fn candidates(&self, now: Time) -> Vec<(usize, &Record)> {
        let all = || self.voted().chain(&self.winner).chain(&self.releases).filter(|it| !it.is_expired(now));
        let standing = all().filter(|it| !it.is_release && !all().any(|other| other.replaces(it)));
        let votes = |record: &Record| self.voted().filter(|it| it.is_same_claim(record)).count();
        let mut candidates = Vec::from_iter(standing.map(|record| (votes(record), record)));
        tiny_sort::unstable::sort_by_key(&mut candidates, |(votes, record)| (*votes, record.age_at(now)));
        candidates
    }

    /// Takes the next step if one is due, and gives the verdict once.
    pub fn advance(&mut self, cx: &mut Context) -> Option<Verdict> {
        let now = cx.now;
        let is_closed = !self.is_waiting() || self.closing.is_some_and(|at| at <= now);
        if self.has_verdict && is_closed {
            self.cancel_votes(cx);
        }
        if self.next_round.fire(now) {
            self.start_round(cx);
            return None;
        }
        if self.has_verdict || self.confirming.is_some() || self.next_round.is_set() {
            return None;
        }
        let candidates = self.candidates(now);
        let is_untried =
            |record: &Record| self.unconfirmed.iter().all(|it| !it.is_same_claim(record) || record.serial > it.serial);
        if let Some(&(votes, record)) = candidates.iter().rfind(|(_, record)| is_untried(record)) {
            // One holder alone could lead us to anybody, so it counts only if the others have had their say.
            if votes > REPLICAS / 2 || is_closed {
                self.confirming = Some((cx.confirm(record, self.winner.is_some()), record.clone()));
            }
            return None;
        }
        let given = self.votes.iter().filter(|vote| matches!(vote, Vote::Given { .. })).count();
        if !is_closed || (self.is_waiting() && given <= REPLICAS / 2 && candidates.is_empty()) {
            return None;
        }
        let is_sure = self.votes.iter().any(|vote| matches!(vote, Vote::Given { is_sure: true, .. }));
        let (verdict, patience) = match candidates.last() {
            Some(&(_, record)) => (Verdict::Reserved(record.clone()), OWNER_PATIENCE),
            None if is_sure && given > REPLICAS / 2 && cx.overlay.is_settled(now) => (Verdict::Free, Duration::ZERO),
            None => (Verdict::NoAnswer, CONVERGENCE),
        };
        let elapsed = now - self.started;
        if elapsed < patience {
            self.next_round.set((now + PAUSE.max(elapsed / 3)).min(self.started + patience));
            return None;
        }
        // On a slow mesh one round takes all of that time, and may have met a repair. But one that is nearly as long
        // as the longest round trip has had a request time out, and is not repeated.
        if !patience.is_zero() && self.round_started == self.started && elapsed < LONGEST_ROUND_TRIP * 3 / 4 {
            self.next_round.set(now + PAUSE);
            return None;
        }
        self.conclude(cx, verdict)
    }

    fn conclude(&mut self, cx: &mut Context, verdict: Verdict) -> Option<Verdict> {
        self.has_verdict = true;
        self.repair_with = match &verdict {
            Verdict::Found(record) | Verdict::Reserved(record) => Some(record.clone()),
            Verdict::Free => self.releases.iter().chain(self.voted().filter(|it| it.is_release)).next().cloned(),
            Verdict::NoAnswer => None,
        };
        for replica in 0..REPLICAS {
            self.repair(cx, replica);
        }
        if self.closing.is_none_or(|at| at <= cx.now) {
            self.cancel_votes(cx);
        }
        Some(verdict)
    }

    fn repair(&self, cx: &mut Context, replica: usize) {
        if let (Some(best), Vote::Given { record, .. }) = (&self.repair_with, &self.votes[replica])
            && record.as_ref().map_or(!best.is_release, |kept| best.replaces(kept))
            && cx.has_room()
        {
            cx.store(best, replica, Class::Lookup);
        }
    }
}
