//! One claim of ours that is not lost: it gets its record to the three holders and keeps it there, and settles matters
//! with any other claim that it finds.

use std::{net::IpAddr, time::Duration};

use qspn_core::{
    Pace, Time,
    parts::{Backoff, Waits, bases::CONVERGENCE},
    signature::Signer,
    wire::overlay::Ip,
};
use qspn_hier::{Address, Level};
use qspn_overlay::{ALL_REPLICAS, Class, REPLICAS};

use crate::{
    context::Context,
    name::Name,
    record::{MAX_OVERRIDES, Record, Statement, millis},
    wire::{Answer, Stored},
};

/// A record is signed anew so often in one `name_time`, and lives for one such interval longer than that.
const RENEWALS: u32 = 8;
/// Once a holder has taken the record, the others get this long to object.
const OBJECTION: Duration = Duration::from_secs(1);
/// After these a holder that has not taken it is asked again.
const RETRIES: Waits = Waits::new(Duration::from_millis(250), Duration::from_secs(64));
/// Nobody announces that the way to the true holder has opened, so one that only stands in is asked this often.
const STAND_IN_GAP: Duration = Duration::from_secs(60);
/// A record is sent so often at once, and then once in each gap, whatever others say about its holders.
const SEND_BURST: u32 = 24;
const SEND_GAP: Duration = Duration::from_millis(500);

/// What all of a router's claims are signed with.
pub(crate) struct Signing {
    pub signer: Signer,
    pub name_time: Duration,
}

impl Signing {
    /// One with no age, hosts or overrides.
    pub fn statement(&self, name: Name, claim: u64, router: Address) -> Statement {
        Statement {
            name,
            key: self.signer.public().clone(),
            claim,
            serial: 0,
            age: 0,
            life: millis(self.name_time + self.name_time / RENEWALS),
            router,
            hosts: Vec::new(),
            is_release: false,
            overrides: Vec::new(),
        }
    }

    pub fn has_signed(&self, record: &Record) -> bool {
        record.key == *self.signer.public()
    }
}

#[derive(Clone, Copy)]
enum Replica {
    Due(Time),
    /// With `is_outdated`, something has changed there since, and the answer may not show it.
    Sent {
        token: u64,
        is_outdated: bool,
    },
    Kept {
        holder: Address,
        stands_in: bool,
        recheck: Option<Time>,
    },
    /// Another claim is there, whose owner is being asked.
    Contested,
}

pub(crate) struct StandingClaim {
    name: Name,
    hosts: Vec<IpAddr>,
    id: u64,
    overrides: Vec<u64>,
    /// When it was first signed, or took over from an earlier claim with our key; and its age then.
    born: Option<(Time, Duration)>,
    record: Option<Record>,
    /// The record has to be signed anew.
    is_stale: bool,
    pub is_held: bool,
    held_at: Option<Time>,
    replicas: [Replica; REPLICAS],
    /// The token of our question to the owner of another claim, and its record.
    contest: Option<(u64, Record)>,
    backoff: Backoff,
    pace: Pace,
}

impl StandingClaim {
    pub fn new(cx: &mut Context, name: Name, hosts: Vec<IpAddr>) -> Self {
        Self {
            name,
            hosts,
            id: cx.shared.rng.u64(..),
            overrides: Vec::new(),
            born: None,
            record: None,
            is_stale: true,
            is_held: false,
            held_at: None,
            replicas: [Replica::Due(cx.now); REPLICAS],
            contest: None,
            backoff: Backoff::default(),
            pace: Pace::default(),
        }
    }

    pub fn age(&self, now: Time) -> Duration {
        self.born.map_or(Duration::ZERO, |(at, age)| age.saturating_add(now - at))
    }

    /// In a mesh of one or two routers, one of them keeps several replicas.
    pub fn distinct_holders(&self) -> Vec<Address> {
        let all = self.holders();
        all.iter().enumerate().filter(|&(at, holder)| !all[..at].contains(holder)).map(|(_, &holder)| holder).collect()
    }

    /// One for each replica that is kept.
    fn holders(&self) -> Vec<Address> {
        self.replicas
            .iter()
            .filter_map(|it| if let Replica::Kept { holder, .. } = *it { Some(holder) } else { None })
            .collect()
    }

    /// The record to answer lookups with, if the name is ours and we are at the address in there.
    pub fn current(&self, router: Option<Address>) -> Option<&Record> {
        self.record.as_ref().filter(|record| self.is_held && Some(record.router) == router)
    }

    pub fn knows(&self, claim: u64) -> bool {
        claim == self.id || self.overrides.contains(&claim)
    }

    /// Has the record signed anew, with these hosts.
    pub fn renew(&mut self, hosts: Vec<IpAddr>) {
        (self.hosts, self.is_stale) = (hosts, true);
    }

    /// Sends the record again to the replicas that have a bit in `which`.
    pub fn recheck(&mut self, now: Time, which: u8) {
        for (_, replica) in self.replicas.iter_mut().enumerate().filter(|(index, _)| which >> index & 1 == 1) {
            match replica {
                Replica::Sent { is_outdated, .. } => *is_outdated = true,
                Replica::Kept { .. } | Replica::Due(_) => *replica = Replica::Due(now),
                Replica::Contested => {}
            }
        }
    }

    pub fn note_departure(&mut self, now: Time, gnode: Address, level: Level) {
        for replica in &mut self.replicas {
            if matches!(*replica, Replica::Kept { holder, stands_in, .. } if stands_in || holder.shares(&gnode, level))
            {
                *replica = Replica::Due(now);
            }
        }
        // A clone that had our address may have taken the record for its own earlier run's.
        if level == 0 && self.record.as_ref().is_some_and(|record| record.router == gnode) {
            self.recheck(now, ALL_REPLICAS);
        }
    }

    pub fn awaits(&self, token: u64) -> bool {
        self.sent_to(token).is_some() || self.contest.as_ref().is_some_and(|contest| contest.0 == token)
    }

    fn sent_to(&self, awaited: u64) -> Option<usize> {
        self.replicas.iter().position(|it| matches!(*it, Replica::Sent { token, .. } if token == awaited))
    }

    /// Gives the record of the claim that this one has lost to, if it has.
    pub fn answered(
        &mut self,
        cx: &mut Context,
        signing: &Signing,
        token: u64,
        answer: Option<Answer>,
    ) -> Option<Record> {
        if let Some((_, rival)) = self.contest.take_if(|contest| contest.0 == token) {
            return self.rival_answered(cx, signing, rival, answer);
        }
        let index = self.sent_to(token)?;
        let is_outdated = matches!(self.replicas[index], Replica::Sent { is_outdated: true, .. });
        match answer {
            Some(Answer::Stored(Stored { holder, stands_in, other: None })) => {
                // Other routers may have heard of that departure later than we, and so forget it later.
                let muted = cx.overlay.muted_until(cx.now, holder).map(|until| until + CONVERGENCE);
                let recheck = muted.or(stands_in.then(|| cx.now + STAND_IN_GAP));
                self.replicas[index] =
                    if is_outdated { Replica::Due(cx.now) } else { Replica::Kept { holder, stands_in, recheck } };
                self.backoff.reset();
                self.held_at.get_or_insert(cx.now + OBJECTION + 32 * cx.overlay.delay());
                None
            }
            Some(Answer::Stored(Stored { other: Some(other), .. })) => {
                self.postpone(cx.now, index);
                let other = cx.verify(other).filter(|other| other.name == self.name && !other.is_expired(cx.now))?;
                self.meet(cx, signing, index, other)
            }
            _ => {
                self.postpone(cx.now, index);
                None
            }
        }
    }

    fn postpone(&mut self, now: Time, index: usize) {
        self.replicas[index] = Replica::Due(self.backoff.retry_at(now, RETRIES));
    }

    /// A holder keeps another record. Gives it if we have lost to it.
    fn meet(&mut self, cx: &mut Context, signing: &Signing, index: usize, other: Record) -> Option<Record> {
        let is_our_key = signing.has_signed(&other);
        if is_our_key && other.claim == self.id {
            return None;
        }
        if other.is_release {
            // It bars our claim by its id, and nobody wants the name.
            self.add_override(self.id);
            self.id = cx.shared.rng.u64(..);
        } else if other.overrides.contains(&self.id) {
            return Some(other);
        } else if is_our_key && Some(other.router) == cx.overlay.address() {
            self.succeed(cx.now, &other);
        } else if !is_our_key && self.age(cx.now) > other.age_at(cx.now) {
            self.add_override(other.claim);
        } else {
            // Its owner may have given it up, or be our own earlier run at another address.
            self.replicas[index] = Replica::Contested;
            if self.contest.is_none() {
                self.contest = Some((cx.confirm(&other, true), other));
            }
        }
        None
    }

    fn rival_answered(
        &mut self,
        cx: &mut Context,
        signing: &Signing,
        rival: Record,
        answer: Option<Answer>,
    ) -> Option<Record> {
        let is_our_key = signing.has_signed(&rival);
        let latest = match answer {
            Some(Answer::Confirmed(confirmed)) => confirmed.record.and_then(|record| cx.verify(record)),
            _ => None,
        };
        match latest.filter(|latest| (latest.name, &latest.key) == (rival.name, &rival.key)) {
            Some(release) if release.is_release && release.replaces(&rival) => self.add_override(rival.claim),
            Some(clone) if is_our_key && !clone.is_release => {
                if self.age(cx.now) <= clone.age_at(cx.now) {
                    return Some(clone);
                }
                self.add_override(rival.claim);
            }
            _ if is_our_key => self.succeed(cx.now, &rival),
            _ => return Some(rival),
        }
        self.is_stale = true;
        None
    }

    /// After a restart we may reach a new holder before the last run's record does, and so not meet that there.
    pub fn note_dropped(&mut self, cx: &Context, signing: &Signing, dropped: &Record) {
        let is_ours = dropped.name == self.name && signing.has_signed(dropped) && !dropped.is_release;
        if is_ours && Some(dropped.router) == cx.overlay.address() && !self.knows(dropped.claim) {
            self.succeed(cx.now, dropped);
        }
    }

    /// Takes the place and the age of an earlier claim with our key.
    fn succeed(&mut self, now: Time, earlier: &Record) {
        self.born = Some((now, self.age(now).max(earlier.age_at(now))));
        self.add_override(earlier.claim);
    }

    fn add_override(&mut self, claim: u64) {
        if !self.overrides.contains(&claim) {
            self.overrides.insert(0, claim);
            self.overrides.truncate(MAX_OVERRIDES);
            self.is_stale = true;
        }
    }

    fn cancel_requests(&mut self, cx: &mut Context) {
        for replica in std::mem::replace(&mut self.replicas, [Replica::Due(cx.now); REPLICAS]) {
            if let Replica::Sent { token, .. } = replica {
                cx.overlay.cancel(token);
            }
        }
        if let Some((token, _)) = self.contest.take() {
            cx.overlay.cancel(token);
        }
    }

    /// Tells the holders that the name is free as far as we are concerned.
    pub fn release(&mut self, cx: &mut Context, signing: &Signing) {
        self.cancel_requests(cx);
        let Some(last) = self.record.take() else { return };
        let statement = Statement { serial: last.serial + 1, is_release: true, ..Statement::clone(&last) };
        let release = Record::sign(cx.now, &signing.signer, statement);
        for replica in 0..REPLICAS {
            cx.store(&release, replica, Class::Upkeep);
        }
    }

    /// The next timer, apart from those that come again and again.
    pub fn next_duty(&self) -> Option<Time> {
        let replicas = self.replicas.iter().filter_map(|replica| match *replica {
            Replica::Due(at) if self.backoff.wait(RETRIES) < RETRIES.longest => Some(at),
            Replica::Kept { stands_in: false, recheck, .. } => recheck,
            _ => None,
        });
        let held_at = if self.is_held || self.contest.is_some() { None } else { self.held_at };
        replicas.chain(held_at).min()
    }

    fn next_renewal(&self, signing: &Signing) -> Option<Time> {
        let signed = self.record.as_ref().map(|record| record.received())?;
        Some(signed + signing.name_time / RENEWALS)
    }

    pub fn deadline(&self, signing: &Signing) -> Option<Time> {
        let replicas = self.replicas.iter().filter_map(|replica| match *replica {
            Replica::Due(at) => Some(at),
            Replica::Kept { recheck, .. } => recheck,
            _ => None,
        });
        replicas.chain(self.next_duty()).chain(self.next_renewal(signing)).min()
    }

    /// Does all that is due, on a router at this address.
    pub fn advance(&mut self, cx: &mut Context, signing: &Signing, router: Address) {
        let now = cx.now;
        let has_moved = self.record.as_ref().is_none_or(|record| record.router != router);
        if self.is_stale || has_moved || self.next_renewal(signing).is_some_and(|at| at <= now) {
            self.sign(cx, signing, router);
        }
        let Some(record) = &self.record else { return };
        for (index, replica) in self.replicas.iter_mut().enumerate() {
            if matches!(*replica, Replica::Due(at) | Replica::Kept { recheck: Some(at), .. } if at <= now) {
                *replica = match self.pace.admits(now, SEND_BURST, SEND_GAP) {
                    true => Replica::Sent { token: cx.store(record, index, Class::Upkeep), is_outdated: false },
                    false => Replica::Due(now + SEND_GAP),
                };
            }
        }
        let is_unopposed = self.contest.is_none() && self.held_at.is_some_and(|at| at <= now);
        self.is_held |= is_unopposed || self.holders().len() == REPLICAS;
    }

    fn sign(&mut self, cx: &mut Context, signing: &Signing, router: Address) {
        self.cancel_requests(cx);
        if self.born.is_none() {
            // After a restart the first holder shows our earlier record, and we sign anew. So with many names, all
            // first holders are asked before any other.
            self.replicas[1..].fill(Replica::Due(cx.now + Duration::from_millis(1)));
            self.born = Some((cx.now, Duration::ZERO));
        }
        let statement = Statement {
            serial: self.record.as_ref().map_or(0, |last| last.serial + 1),
            age: millis(self.age(cx.now)),
            hosts: self.hosts.iter().copied().map(Ip).collect(),
            overrides: self.overrides.clone(),
            ..signing.statement(self.name, self.id, router)
        };
        self.record = Some(Record::sign(cx.now, &signing.signer, statement));
        self.is_stale = false;
    }
}
