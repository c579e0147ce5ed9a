//! The names that this router wants. Each is a standing claim, or is lost and watched until it falls free.

use std::{net::IpAddr, time::Duration};

use qspn_core::{
    Time,
    parts::{Backoff, Timer, Waits},
    wire::{Nothing, overlay::Payload},
};
use qspn_hier::{Address, Level, Plan};
use qspn_overlay::ALL_REPLICAS;

use crate::{
    claim::{Signing, StandingClaim},
    context::Context,
    key::KeyId,
    limits::{MAX_CLAIMS, MAX_HOSTS},
    lookup::Verdict,
    messages::{Claim, NameNotice, NameSettings},
    name::Name,
    record::{Record, Statement, WireRecord, addresses},
    report::{ClaimReport, ClaimState},
    winners::{StoredForm, stored_forms},
    wire::{Answer, Confirm, Confirmed, Recheck},
};

/// After these a lost name is looked up.
const POLLS: Waits = Waits::doubling(Duration::from_millis(500), 7);
/// After so many lookups in vain, the next ones are routine.
const EAGER_POLLS: u32 = 5;
/// The most routers that are told when a name is given up.
const MAX_RIVALS: usize = 4;

struct Wanted {
    claim: Claim,
    phase: Phase,
    /// The routers that have lost the name to us.
    rivals: Vec<Address>,
    /// What the log was last told.
    logged: Option<Ownership>,
    /// Who had won it before this claim. That stays stored until the claim holds, since it may lose to the same again.
    last_winner: Option<Record>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Ownership {
    Ours,
    Lost(KeyId),
}

enum Phase {
    Standing(Box<StandingClaim>),
    Lost(Lost),
}

struct Lost {
    winner: Record,
    /// Off while a lookup is under way.
    next_poll: Timer,
    backoff: Backoff,
}

impl Lost {
    fn to(now: Time, winner: Record) -> Self {
        Self { winner, next_poll: Timer::at(now + POLLS.first), backoff: Backoff::default() }
    }

    fn poll_soon(&mut self, now: Time) {
        if self.next_poll.is_set() {
            // Not at once: others may say so as often as they like.
            self.next_poll.set_by(now + POLLS.first / 2);
        }
        self.backoff.reset();
    }
}

#[derive(Default)]
pub(crate) struct Claims {
    signing: Option<Signing>,
    /// In the operator's order.
    wanted: Vec<Wanted>,
    /// The winners of the names that an earlier run had lost.
    restored: Vec<Record>,
    /// What tells one stored list of winners from another.
    stored: Vec<StoredForm>,
}

impl Claims {
    pub fn restore(&mut self, cx: &mut Context, bytes: Vec<u8>) {
        let records: Vec<WireRecord> = Payload(bytes).read().unwrap_or_default();
        self.restored = records.into_iter().take(MAX_CLAIMS).filter_map(|record| cx.verify(record)).collect();
        self.stored = stored_forms(cx.now, &mut self.restored.iter());
    }

    pub fn configure(&mut self, cx: &mut Context, mut settings: NameSettings) {
        let name_time = settings.name_time.clamp(NameSettings::MIN_NAME_TIME, NameSettings::MAX_NAME_TIME);
        let signing = settings.key.map(|key| Signing { signer: key.signer(), name_time });
        let previous = std::mem::replace(&mut self.signing, signing);
        let [old_key, new_key] = [&previous, &self.signing].map(|it| it.as_ref().map(|it| it.signer.public().clone()));
        let has_new_time = previous.as_ref().is_some_and(|it| it.name_time != name_time);
        let (mut before, restored) = (std::mem::take(&mut self.wanted), std::mem::take(&mut self.restored));
        if new_key.is_none() {
            // The key's file may only be unreadable for now.
            let is_wanted = |winner: &&Record| settings.claims.iter().any(|claim| claim.name == winner.name);
            self.restored =
                before.iter().filter_map(Wanted::winner).chain(&restored).filter(is_wanted).cloned().collect();
            settings.claims.clear();
        }
        for mut claim in settings.claims.into_iter().take(MAX_CLAIMS) {
            claim.hosts.truncate(MAX_HOSTS);
            if self.wanted.iter().any(|it| it.claim.name == claim.name) {
                continue;
            }
            let kept = before.iter().position(|it| it.claim.name == claim.name && old_key == new_key);
            let mut wanted = kept.map(|index| before.remove(index)).unwrap_or_else(|| {
                let phase = match restored.iter().find(|winner| winner.name == claim.name) {
                    Some(winner) => Phase::Lost(Lost::to(cx.now, winner.clone())),
                    None => Wanted::stand(cx, &claim),
                };
                Wanted { claim: claim.clone(), phase, rivals: Vec::new(), logged: None, last_winner: None }
            });
            match &mut wanted.phase {
                Phase::Standing(standing) if has_new_time || wanted.claim != claim => {
                    standing.renew(claim.hosts.clone())
                }
                Phase::Standing(_) => {}
                Phase::Lost(lost) => lost.poll_soon(cx.now),
            }
            self.wanted.push(Wanted { claim, ..wanted });
            cx.overlay.start_use(cx.now);
        }
        for Wanted { claim, phase, rivals, .. } in before {
            if let (Phase::Standing(mut standing), Some(signing)) = (phase, &previous) {
                standing.release(cx, signing);
                for rival in rivals {
                    cx.tell_to_recheck(rival, claim.name, ALL_REPLICAS);
                }
            }
        }
    }

    pub fn key(&self) -> Option<KeyId> {
        Some(KeyId::of(self.signing.as_ref()?.signer.public()))
    }

    fn find(&mut self, name: Name) -> Option<&mut Wanted> {
        self.wanted.iter_mut().find(|it| it.claim.name == name)
    }

    /// The record of a name that is ours, on a router at this address.
    pub fn held(&self, name: Name, router: Option<Address>) -> Option<&Record> {
        self.wanted.iter().find(|it| it.claim.name == name)?.standing()?.current(router)
    }

    /// The record of the claim that we have lost this name to.
    pub fn winner(&self, name: Name) -> Option<&Record> {
        self.wanted.iter().filter_map(Wanted::lost).map(|lost| &lost.winner).find(|winner| winner.name == name)
    }

    /// The names that are ours for an address, or with none for the router. `None` if there are only pending ones.
    pub fn names_of(&self, plan: &Plan, router: Option<Address>, ip: Option<IpAddr>) -> Option<Vec<Name>> {
        let (mut names, mut is_pending) = (Vec::new(), false);
        for (claim, standing) in self.wanted.iter().filter_map(|it| Some((&it.claim, it.standing()?))) {
            let stands_for = |ip| addresses(plan, router, claim.hosts.iter().copied()).contains(&ip);
            if ip.map_or(claim.hosts.is_empty(), stands_for) {
                names.extend(standing.current(router).map(|record| record.name));
                is_pending = true;
            }
        }
        (!is_pending || !names.is_empty()).then_some(names)
    }

    pub fn confirm(&mut self, cx: &mut Context, question: Confirm) -> Answer {
        let Some(signing) = self.signing.as_ref().filter(|it| *it.signer.public() == question.key) else {
            return Answer::Confirmed(Confirmed { record: None });
        };
        let (now, router) = (cx.now, cx.overlay.address());
        let record = match self.wanted.iter_mut().find(|it| it.claim.name == question.name) {
            Some(Wanted { phase: Phase::Standing(standing), rivals, .. }) => {
                if let Some(rival) = question.rival.filter(|it| cx.shared.plan.admits(it) && !rivals.contains(it)) {
                    rivals.insert(0, rival);
                    rivals.truncate(MAX_RIVALS);
                }
                if !standing.knows(question.claim) {
                    standing.recheck(now, ALL_REPLICAS);
                }
                standing.current(router).cloned()
            }
            // An earlier run has claimed it. If our address is new, that may have been a clone that has just left it.
            _ if router.is_some() && cx.overlay.is_settled(now) && cx.affords_signature() => router.map(|router| {
                let blank = signing.statement(question.name, cx.shared.rng.u64(..), router);
                let release = Statement { is_release: true, overrides: vec![question.claim], ..blank };
                Record::sign(now, &signing.signer, release)
            }),
            _ => None,
        };
        record.map_or(Answer::Later(Nothing {}), |it| Answer::Confirmed(Confirmed { record: Some(it.to_wire(now)) }))
    }

    pub fn recheck(&mut self, cx: &mut Context, Recheck { name, replicas, dropped }: Recheck) {
        let wanted = self.wanted.iter_mut().find(|it| it.claim.name == name);
        match (wanted.map(|wanted| &mut wanted.phase), &self.signing) {
            (Some(Phase::Standing(standing)), Some(signing)) => {
                standing.recheck(cx.now, replicas);
                if let Some(dropped) = dropped
                    && cx.affords_signature()
                    && let Some(dropped) = cx.verify(dropped)
                {
                    standing.note_dropped(cx, signing, &dropped);
                }
            }
            (Some(Phase::Lost(lost)), _) => lost.poll_soon(cx.now),
            _ => {}
        }
    }

    pub fn note_departure(&mut self, now: Time, gnode: Address, level: Level) {
        for wanted in &mut self.wanted {
            match &mut wanted.phase {
                Phase::Standing(standing) => standing.note_departure(now, gnode, level),
                Phase::Lost(lost) if lost.winner.router.shares(&gnode, level) => lost.poll_soon(now),
                Phase::Lost(_) => {}
            }
        }
    }

    /// The owner of a lost name may have come into reach.
    pub fn note_new_view(&mut self, now: Time) {
        for wanted in &mut self.wanted {
            if let Phase::Lost(lost) = &mut wanted.phase {
                lost.poll_soon(now);
            }
        }
    }

    pub fn awaits(&self, token: u64) -> bool {
        self.wanted.iter().filter_map(Wanted::standing).any(|standing| standing.awaits(token))
    }

    pub fn answered(&mut self, cx: &mut Context, token: u64, answer: Option<Answer>) {
        let awaiting = self.wanted.iter_mut().find(|it| it.standing().is_some_and(|it| it.awaits(token)));
        let (Some(wanted), Some(signing)) = (awaiting, &self.signing) else { return };
        if let Phase::Standing(standing) = &mut wanted.phase
            && let Some(winner) = standing.answered(cx, signing, token, answer)
        {
            standing.release(cx, signing);
            wanted.phase = Phase::Lost(Lost::to(cx.now, winner));
        }
    }

    /// A lookup that [`Claims::advance`] has asked for has ended.
    pub fn polled(&mut self, cx: &mut Context, name: Name, verdict: &Verdict) {
        let is_gone = match verdict {
            Verdict::Free => true,
            // A clone's claim is ours to take over.
            Verdict::Reserved(record) => self.signing.as_ref().is_some_and(|signing| signing.has_signed(record)),
            Verdict::Found(_) | Verdict::NoAnswer => false,
        };
        let Some(wanted) = self.find(name) else { return };
        let Phase::Lost(lost) = &mut wanted.phase else { return };
        if let Verdict::Found(winner) | Verdict::Reserved(winner) = verdict {
            lost.winner = winner.clone();
        }
        lost.backoff.fail(cx.now);
        lost.next_poll.set((cx.now + lost.backoff.wait(POLLS)).min(lost.winner.expiry()));
        if is_gone || lost.winner.is_expired(cx.now) {
            wanted.last_winner = Some(lost.winner.clone());
            wanted.phase = Wanted::stand(cx, &wanted.claim);
        }
    }

    /// The next timer, apart from those that come again and again. None runs while the router has no address.
    pub fn next_duty(&self) -> Option<Time> {
        let timers = self.wanted.iter().filter_map(|wanted| match &wanted.phase {
            Phase::Standing(standing) => standing.next_duty(),
            Phase::Lost(lost) if lost.backoff.failures() < EAGER_POLLS => lost.next_poll.deadline(),
            Phase::Lost(_) => None,
        });
        timers.min()
    }

    pub fn deadline(&self) -> Option<Time> {
        let timers = self.wanted.iter().filter_map(|wanted| match &wanted.phase {
            Phase::Standing(standing) => standing.deadline(self.signing.as_ref()?),
            Phase::Lost(lost) => lost.next_poll.deadline(),
        });
        timers.min()
    }

    /// Does all that is due, and tells the driver what has changed. Gives the lost names that are to be looked up.
    pub fn advance(&mut self, cx: &mut Context) -> Vec<Name> {
        let (now, mut polls) = (cx.now, Vec::new());
        for wanted in &mut self.wanted {
            let (Some(signing), Some(router)) = (&self.signing, cx.overlay.address()) else { break };
            let owner = match &mut wanted.phase {
                Phase::Standing(standing) => {
                    standing.advance(cx, signing, router);
                    wanted.last_winner.take_if(|_| standing.is_held);
                    standing.is_held.then_some(Ownership::Ours)
                }
                Phase::Lost(lost) => {
                    if lost.next_poll.fire(now) {
                        polls.push(wanted.claim.name);
                    }
                    Some(Ownership::Lost(KeyId::of(&lost.winner.key)))
                }
            };
            if owner.is_some() && std::mem::replace(&mut wanted.logged, owner) != owner {
                (cx.out)(NameNotice::Claim(wanted.claim.name, wanted.state(now, &cx.shared.plan, Some(router))));
            }
        }
        self.store_winners(cx);
        polls
    }

    fn store_winners(&mut self, cx: &mut Context) {
        let winners = || self.wanted.iter().filter_map(Wanted::winner).chain(&self.restored);
        let stored = stored_forms(cx.now, &mut winners());
        if stored != self.stored {
            let records = Vec::from_iter(winners().map(|winner| winner.to_wire(cx.now)));
            (cx.out)(NameNotice::Store(if records.is_empty() { Vec::new() } else { Payload::of(&records).0 }));
            self.stored = stored;
        }
    }

    pub fn report(&self, now: Time, plan: &Plan, router: Option<Address>) -> Vec<ClaimReport> {
        let mut reports = Vec::from_iter(self.wanted.iter().map(|wanted| ClaimReport {
            name: wanted.claim.name,
            addresses: addresses(plan, router, wanted.claim.hosts.iter().copied()),
            state: wanted.state(now, plan, router),
            age: wanted.standing().map_or(Duration::ZERO, |standing| standing.age(now)),
            holders: wanted.standing().map(StandingClaim::distinct_holders).unwrap_or_default(),
        }));
        tiny_sort::unstable::sort_by_key(&mut reports, |report| report.name);
        reports
    }
}

impl Wanted {
    fn stand(cx: &mut Context, claim: &Claim) -> Phase {
        Phase::Standing(Box::new(StandingClaim::new(cx, claim.name, claim.hosts.clone())))
    }

    fn standing(&self) -> Option<&StandingClaim> {
        if let Phase::Standing(standing) = &self.phase { Some(standing) } else { None }
    }

    fn lost(&self) -> Option<&Lost> {
        if let Phase::Lost(lost) = &self.phase { Some(lost) } else { None }
    }

    /// The record that is stored for it.
    fn winner(&self) -> Option<&Record> {
        self.lost().map(|lost| &lost.winner).or(self.last_winner.as_ref())
    }

    fn state(&self, now: Time, plan: &Plan, router: Option<Address>) -> ClaimState {
        match &self.phase {
            Phase::Standing(standing) if standing.current(router).is_some() => ClaimState::Held,
            Phase::Standing(_) => ClaimState::Pending,
            Phase::Lost(lost) => ClaimState::Lost(lost.winner.owner(now, plan)),
        }
    }
}
