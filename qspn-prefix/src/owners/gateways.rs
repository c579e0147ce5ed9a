//! Whether the gateway has routes to this router's prefixes. Without them its LANs' packets go out, and no answer returns.

use std::time::Duration;

use qspn_core::{
    Time,
    parts::{Timer, bases::REFRESH},
    wire::overlay::{MAX_TRAIL, Network},
};
use qspn_hier::{Address, Level, Prefix};

use super::{
    asking::{POLL, Progress, Search},
    messages::{Finding, FindingKind, Surroundings},
    wire::{Answer, Question, Reason},
};

/// A question names so many prefixes from each end of the list. Limits drop the last first.
pub(super) const WANTED: usize = 32;
/// So many answers in a row have to lack a prefix. By then a relay that is in the way has had the traffic go round it.
const STRIKES: u8 = 3;
const RETRY: Duration = Duration::from_secs(2);

/// For one family.
pub(super) struct GatewayCheck {
    default: Prefix,
    /// The gateway's g-node and our prefixes, as they were last asked about.
    subject: Option<((Address, Level), Vec<Network>)>,
    next: Timer,
    search: Option<Search>,
    /// While each router on the way is asked in turn: how many have been, and what holds if none is to blame.
    walk: Option<(usize, Finding)>,
    /// How many answers in a row were bad, or did not come.
    strikes: u8,
    pub finding: Option<Finding>,
}

impl GatewayCheck {
    pub fn new(default: Prefix) -> Self {
        let (subject, next, search, walk, strikes, finding) = Default::default();
        Self { default, subject, next, search, walk, strikes, finding }
    }

    pub fn review(&mut self, cx: &Surroundings) {
        let is_its = |it: &Prefix| it.length() > 0 && it.start().is_ipv4() == self.default.start().is_ipv4();
        let mut own = Vec::from_iter(cx.router.announced().filter(is_its).map(Network));
        if own.len() > 2 * WANTED {
            own.drain(WANTED..own.len() - WANTED);
        }
        let subject = cx.router.chosen_holder(self.default).filter(|_| !own.is_empty()).map(|gnode| (gnode, own));
        if subject != self.subject {
            *self = Self { subject, ..Self::new(self.default) };
            self.check_soon(cx.now);
        }
    }

    pub fn check_soon(&mut self, now: Time) {
        if self.subject.is_some() {
            self.next.set_by(now + RETRY);
        }
    }

    pub fn is_busy(&self) -> bool {
        self.search.is_some()
    }

    pub fn deadline(&self) -> Option<Time> {
        self.next.deadline().filter(|_| self.search.is_none())
    }

    fn ask(&mut self, cx: &mut Surroundings, gnode: (Address, Level)) {
        let Some(((_, wanted), own)) = self.subject.clone().zip(cx.overlay.address()) else {
            return self.check_soon(cx.now);
        };
        self.search = Some(Search::start(cx, gnode, Question { wanted, ..Question::new(own, self.default) }));
    }

    pub fn wake(&mut self, cx: &mut Surroundings) {
        if self.search.is_none()
            && self.next.fire(cx.now)
            && let Some((gnode, _)) = self.subject
        {
            self.ask(cx, gnode);
        }
    }

    pub fn take(&mut self, cx: &mut Surroundings, token: u64, answer: &Option<Answer>) {
        let Some(search) = self.search.take_if(|search| search.token == token) else { return };
        let answer = match search.take(cx, answer.clone()) {
            Progress::UnderWay(search) => return self.search = Some(search),
            Progress::Answered(answer) => Some(answer),
            Progress::Failed => None,
        };
        if let Some((hops, otherwise)) = self.walk.take() {
            let next = answer.as_ref().and_then(|it| it.next).filter(|_| hops < MAX_TRAIL);
            return match answer.as_ref().and_then(blame) {
                Some(finding) => self.conclude(cx.now, finding),
                None => self.walk_on(cx, next, hops + 1, otherwise),
            };
        }
        match answer.filter(|answer| answer.is_owner).map(|it| (it.missing, it)) {
            Some((None, _)) => {
                (self.strikes, self.finding) = (0, None);
                self.next.set_by(cx.now + REFRESH);
            }
            _ if self.strikes + 1 < STRIKES => {
                self.strikes += 1;
                self.check_soon(cx.now);
            }
            Some((Some((prefix, _)), gateway)) => {
                let otherwise = blame(&gateway).unwrap_or(FindingKind::Unreached.of(prefix.0, gateway.router));
                self.walk_on(cx, cx.next_router(self.default), 0, otherwise);
            }
            // It may be of an older release.
            None => {
                (self.strikes, self.finding) = (0, None);
                self.next.set_by(cx.now + REFRESH);
            }
        }
    }

    fn walk_on(&mut self, cx: &mut Surroundings, next: Option<Address>, hops: usize, otherwise: Finding) {
        let Some(next) = next else { return self.conclude(cx.now, otherwise) };
        self.ask(cx, (next, 0));
        self.walk = self.search.as_ref().map(|_| (hops, otherwise));
    }

    /// The gateway tells of any change, so asking again only keeps the culprit up to date.
    fn conclude(&mut self, now: Time, finding: Finding) {
        self.finding = Some(finding);
        if !self.next.is_set() {
            self.next.set_in_step(now, 6 * POLL);
        }
    }
}

fn blame(answer: &Answer) -> Option<Finding> {
    match answer.missing? {
        (prefix, Reason::FILTER) => Some(FindingKind::Filtered.of(prefix.0, answer.router)),
        (prefix, Reason::CLASH) => Some(FindingKind::StoppedByClash.of(prefix.0, answer.router)),
        _ => None,
    }
}
