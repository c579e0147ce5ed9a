//! One network on two LANs. Two routers on one LAN are a working pair, so the other owner is asked to broadcast on its
//! LAN. If that is not heard here, the later of the two withdraws.
//!
//! A router of release 2 cannot be asked.

use std::time::Duration;

use qspn_core::{
    Time,
    parts::{
        Timer,
        bases::{HELLO_INTERVAL, LINK_ROUND_TRIP},
    },
    probe::{Device, LISTENING, ProbeOrder, Sighting},
};
use qspn_hier::{Address, Level};

use super::{
    asking::{LEASE, POLL, Progress, Search},
    messages::{Finding, FindingKind, Lan, OwnerOutput, Surroundings},
    wire::{Answer, Claim, Question},
};

/// So many answers in a row have to come with no broadcast heard. Wifi loses broadcasts.
const MISSES: u8 = 5;
const HEARING: Duration = LINK_ROUND_TRIP.saturating_mul(4);
/// A pair is tested this often, since its LAN may be cut in two.
const PAIR_POLL: Duration = POLL.saturating_mul(6);
/// The later owner waits so long for the earlier to return, so that a restart does not swap them.
const ABSENCE: Duration = Duration::from_secs(180);
/// Ages that are closer count as equal, and the lower address wins.
const TIE_MS: u64 = 2000;

pub(super) struct OwnLan {
    pub lan: Lan,
    since: Time,
    tag: u32,
    /// The other g-nodes that hold it, and how many of those have been asked since that changed.
    holders: Vec<(Address, Level)>,
    turn: usize,
    search: Option<Search>,
    next: Timer,
    /// While a search is under way: when to have the driver go on listening.
    listening: Timer,
    /// The owner that is being tested, and how often it has not been heard.
    suspect: Option<(Address, u8)>,
    is_heard: bool,
    /// An owner on another LAN, and until when that holds.
    rival: Option<(Address, Time)>,
    pub is_withdrawn: bool,
}

impl OwnLan {
    pub fn new(now: Time, lan: Lan, tag: u32) -> Self {
        let (holders, turn, search, next, listening, suspect, is_heard, rival, is_withdrawn) = Default::default();
        Self { lan, since: now, tag, holders, turn, search, next, listening, suspect, is_heard, rival, is_withdrawn }
    }

    pub fn finding(&self) -> Option<Finding> {
        let kind = if self.is_withdrawn { FindingKind::Yielded } else { FindingKind::Doubled };
        self.rival.map(|(rival, _)| kind.of(self.lan.prefix, rival))
    }

    pub fn review(&mut self, cx: &Surroundings) {
        let holders = cx.router.holders(self.lan.prefix);
        if holders != self.holders {
            (self.holders, self.turn) = (holders, 0);
            self.next.set_by(cx.now);
        }
    }

    pub fn note(&mut self, seen: Sighting) {
        self.is_heard |= (seen.tag, seen.device, seen.is_outgoing) == (self.tag, Device::Edge(self.lan.device), false);
    }

    pub fn is_busy(&self) -> bool {
        self.search.is_some() || self.suspect.is_some_and(|(_, misses)| misses < MISSES)
    }

    pub fn deadline(&self) -> Option<Time> {
        let next = if self.search.is_some() { self.listening.deadline() } else { self.next.deadline() };
        next.into_iter().chain(self.rival.map(|it| it.1)).min()
    }

    fn claim(&self, now: Time) -> Claim {
        let apart_from = self.suspect.filter(|it| it.1 >= MISSES).map(|it| it.0);
        Claim {
            age_ms: (now - self.since).as_millis() as u64,
            is_withdrawn: self.is_withdrawn,
            tag: self.tag,
            apart_from,
        }
    }

    fn listen(&mut self, cx: &mut Surroundings) {
        cx.out.push(OwnerOutput::Probe(ProbeOrder::Listen));
        self.listening.set(cx.now + LISTENING / 2);
    }

    fn forget_rival(&mut self) {
        (self.rival, self.is_withdrawn) = (None, false);
    }

    pub fn wake(&mut self, cx: &mut Surroundings) {
        if self.rival.is_some_and(|(_, until)| until <= cx.now) {
            self.forget_rival();
        }
        if self.search.is_some() && self.listening.fire(cx.now) {
            self.listen(cx);
        }
        if self.search.is_some() || !self.next.fire(cx.now) {
            return;
        }
        if std::mem::take(&mut self.is_heard)
            && let Some((partner, _)) = self.suspect.take()
        {
            if self.is_withdrawn || self.rival.is_some_and(|it| it.0 == partner) {
                self.forget_rival();
            }
            return self.end_turn(cx.now, PAIR_POLL);
        }
        let under_test = self.suspect.filter(|it| it.1 <= MISSES).map(|it| (it.0, 0));
        let in_turn = self.holders.get(self.turn % self.holders.len().max(1)).copied();
        let absent = self.rival.filter(|_| self.is_withdrawn).map(|it| (it.0, 0));
        match (under_test.or(in_turn).or(absent), cx.overlay.address()) {
            (Some(gnode), Some(own)) => {
                self.listen(cx);
                let question = Question { claim: Some(self.claim(cx.now)), ..Question::new(own, self.lan.prefix) };
                self.search = Some(Search::start(cx, gnode, question));
            }
            (Some(_), None) => self.next.set(cx.now + HELLO_INTERVAL),
            (None, _) => self.suspect = None,
        }
    }

    /// Each holder is asked a few times at once, since a member of its g-node may not know yet.
    fn end_turn(&mut self, now: Time, period: Duration) {
        self.turn += 1;
        match self.turn < 3 * self.holders.len() && self.rival.is_none() {
            true => self.next.set(now + HELLO_INTERVAL),
            false => self.next.set_in_step(now, if self.is_withdrawn { POLL } else { period }),
        }
    }

    pub fn take(&mut self, cx: &mut Surroundings, token: u64, answer: &Option<Answer>) {
        let Some(search) = self.search.take_if(|search| search.token == token) else { return };
        let (router, claim) = match search.take(cx, answer.clone()) {
            Progress::UnderWay(search) => return self.search = Some(search),
            Progress::Answered(answer) if Some(answer.router) != cx.overlay.address() => {
                (Some(answer.router), answer.claim)
            }
            _ => (None, None),
        };
        let Some((router, claim)) = router.zip(claim) else {
            if self.rival.is_some_and(|it| Some(it.0) == router) {
                self.forget_rival();
            }
            self.suspect = None;
            return self.end_turn(cx.now, PAIR_POLL);
        };
        let misses = self.suspect.filter(|it| it.0 == router).map_or(0, |it| it.1);
        self.suspect = Some((router, (misses + 1).min(MISSES + 1)));
        if misses < MISSES || self.is_heard {
            return self.next.set(cx.now + HEARING);
        }
        // The other has decided for both. Having lost to one rival, we do not win by beating another.
        let has_lost_to_another = self.is_withdrawn && self.rival.is_some_and(|it| it.0 != router);
        if !(claim.is_withdrawn && has_lost_to_another) {
            self.set_rival(cx.now, router, !claim.is_withdrawn);
        }
        self.end_turn(cx.now, POLL);
    }

    fn set_rival(&mut self, now: Time, rival: Address, is_withdrawn: bool) {
        self.is_withdrawn = is_withdrawn;
        self.rival = Some((rival, now + if is_withdrawn { ABSENCE } else { LEASE }));
    }

    /// Takes another owner's claim, and gives ours.
    pub fn answer(&mut self, cx: &mut Surroundings, own: Address, asker: Address, theirs: Claim) -> Claim {
        cx.out.push(OwnerOutput::Probe(ProbeOrder::Broadcast(self.lan.device, theirs.tag)));
        let has_lost_to_another = self.is_withdrawn && self.rival.is_some_and(|it| it.0 != asker);
        if theirs.apart_from == Some(own) && !has_lost_to_another {
            let age_ms = self.claim(cx.now).age_ms;
            let is_later = match (self.is_withdrawn, theirs.is_withdrawn) {
                (false, false) if age_ms.abs_diff(theirs.age_ms) > TIE_MS => age_ms < theirs.age_ms,
                (ours, theirs) if ours == theirs => own > asker,
                (ours, _) => ours,
            };
            self.set_rival(cx.now, asker, is_later);
            self.next.set_by(cx.now + POLL);
        }
        self.claim(cx.now)
    }
}
