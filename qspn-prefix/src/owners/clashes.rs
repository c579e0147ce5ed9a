//! A prefix that this router refuses, since its host has that network. A neighbour whose way to the owner leads through
//! us then has no route to it. So we have all traffic go round us, and if the neighbour still has none, tell the owner.

use qspn_core::{
    Time,
    parts::{Timer, bases::HELLO_INTERVAL},
    wire::overlay::Network,
};
use qspn_hier::{Address, Prefix};

use super::{
    asking::{POLL, Progress, Search},
    messages::{Finding, FindingKind, Surroundings},
    wire::{Answer, Question, Reason},
};

/// After so many surveys in a row in which a neighbour lacks the prefix, we ask to be avoided, and then we give up.
const STRIKES_TO_AVOID: u8 = 2;
const STRIKES_TO_TELL: u8 = 5;
/// A survey asks at most so many neighbours.
const MAX_ASKED: usize = 32;

pub(super) struct Clash {
    pub prefix: Prefix,
    /// It is a part of a LAN that we announce.
    pub is_inside_lan: bool,
    next: Timer,
    /// Of the survey that is under way.
    searches: Vec<Search>,
    is_lacking: bool,
    strikes: u8,
    /// It lasts as long as the clash, or the traffic would come back.
    pub is_avoided: bool,
    complaint: Option<Search>,
    owner: Option<Address>,
}

impl Clash {
    pub fn new(now: Time, prefix: Prefix) -> Self {
        let (searches, is_lacking, strikes, is_avoided, complaint, owner, is_inside_lan) = Default::default();
        Self {
            prefix,
            is_inside_lan,
            next: Timer::at(now + HELLO_INTERVAL),
            searches,
            is_lacking,
            strikes,
            is_avoided,
            complaint,
            owner,
        }
    }

    pub fn finding(&self) -> Option<Finding> {
        let kind = if self.is_inside_lan { FindingKind::InsideLan } else { FindingKind::InTheWay };
        self.is_harmful().then_some(kind.of(self.prefix, self.owner))
    }

    fn is_harmful(&self) -> bool {
        self.is_inside_lan || self.strikes >= STRIKES_TO_TELL
    }

    /// The links or the routes have changed.
    pub fn survey_soon(&mut self, now: Time) {
        self.next.set_by(now + 2 * HELLO_INTERVAL);
    }

    pub fn is_busy(&self) -> bool {
        !self.searches.is_empty() || (1..STRIKES_TO_TELL).contains(&self.strikes)
    }

    pub fn deadline(&self) -> Option<Time> {
        self.next.deadline().filter(|_| self.searches.is_empty())
    }

    pub fn wake(&mut self, cx: &mut Surroundings) {
        if !self.searches.is_empty() || !self.next.fire(cx.now) {
            return;
        }
        for (own, (_, neighbour)) in cx.overlay.address().into_iter().cycle().zip((cx.neighbours)()).take(MAX_ASKED) {
            let question = Question { wanted: vec![Network(self.prefix)], ..Question::new(own, self.prefix) };
            self.searches.push(Search::start(cx, (neighbour, 0), question));
        }
        if self.searches.is_empty() {
            self.end_survey(cx);
        }
    }

    pub fn take(&mut self, cx: &mut Surroundings, token: u64, answer: &Option<Answer>) {
        if let Some(search) = self.complaint.take_if(|search| search.token == token) {
            match search.take(cx, answer.clone()) {
                Progress::UnderWay(search) => self.complaint = Some(search),
                Progress::Answered(answer) if answer.is_owner => self.owner = Some(answer.router),
                _ => {}
            }
        } else if self.searches.extract_if(.., |search| search.token == token).count() > 0 {
            self.is_lacking |= answer.as_ref().and_then(|it| it.missing).is_some_and(|it| it.1 == Reason::UNHEARD);
            if self.searches.is_empty() {
                self.end_survey(cx);
            }
        }
    }

    fn end_survey(&mut self, cx: &mut Surroundings) {
        self.strikes = if std::mem::take(&mut self.is_lacking) { (self.strikes + 1).min(STRIKES_TO_TELL) } else { 0 };
        self.is_avoided |= self.strikes >= STRIKES_TO_AVOID;
        match self.strikes {
            0 if !self.next.is_set() => self.next.set_in_step(cx.now, if self.is_inside_lan { POLL } else { 3 * POLL }),
            0 => {}
            STRIKES_TO_TELL => self.next.set_in_step(cx.now, POLL),
            _ => self.next.set(cx.now + HELLO_INTERVAL),
        }
        if self.is_harmful()
            && let Some((own, &gnode)) = cx.overlay.address().zip(cx.router.holders(self.prefix).first())
        {
            let question = Question { is_complaint: true, ..Question::new(own, self.prefix) };
            self.complaint = Some(Search::start(cx, gnode, question));
        }
    }
}
