//! A signed record, and which of two for one name a holder keeps.

use std::{net::IpAddr, sync::Arc, time::Duration};

use qspn_core::{
    Time,
    signature::{self, Bytes, Signer},
    wire::overlay::{Ip, Payload},
};
use qspn_hier::{Address, Plan, Prefix, Scheme};
use serde::{Deserialize, Serialize};

use crate::{key::KeyId, limits::MAX_HOSTS, messages::NameSettings, name::Name, report::Owner};

/// The most claims that one record overrides.
pub(crate) const MAX_OVERRIDES: usize = 8;
/// Leaves room for the fields of later releases, and bounds a holder's memory.
const MAX_STATEMENT: usize = 512;
/// Goes before what is signed, so that a signature means nothing else.
const CONTEXT: &[u8] = b"ntk name";

/// What an owner signs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Statement {
    pub name: Name,
    pub key: Bytes,
    /// Drawn for each claim, and anew after a restart. So clones differ, and no serial number has to be stored.
    pub claim: u64,
    pub serial: u64,
    /// How long the claim had stood, in milliseconds.
    pub age: u64,
    /// For how long from then the record counts, in milliseconds.
    pub life: u64,
    pub router: Address,
    pub hosts: Vec<Ip>,
    /// The claim is given up.
    pub is_release: bool,
    /// The claims that this one has met and takes the place of. An old record cannot name a later claim, so replaying it
    /// displaces nobody.
    pub overrides: Vec<u64>,
}

/// A record as it travels.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct WireRecord {
    /// A [`Statement`]. It stays in the bytes that were signed, which may have fields that we do not know.
    pub statement: Payload,
    pub signature: Bytes,
    /// The milliseconds since it was signed.
    pub elapsed: u64,
}

/// A record whose signature holds.
#[derive(Clone, Debug)]
pub(crate) struct Record {
    signed: Arc<(Statement, WireRecord)>,
    /// When the time since its signing was as `signed` says.
    received: Time,
}

impl std::ops::Deref for Record {
    type Target = Statement;

    fn deref(&self) -> &Statement {
        &self.signed.0
    }
}

impl Record {
    pub fn sign(now: Time, signer: &Signer, statement: Statement) -> Self {
        let bytes = Payload::of(&statement);
        let signature = signer.sign(&[CONTEXT, &bytes.0].concat());
        Self { signed: Arc::new((statement, WireRecord { statement: bytes, signature, elapsed: 0 })), received: now }
    }

    /// `None` if it is malformed or forged.
    pub fn verify(now: Time, plan: &Plan, wire: WireRecord) -> Option<Self> {
        Self::verify_where(now, &|router| plan.admits(router), wire)
    }

    /// For a router whose address `is_admitted`.
    pub fn verify_where(now: Time, is_admitted: &dyn Fn(&Address) -> bool, wire: WireRecord) -> Option<Self> {
        let statement: Statement = wire.statement.read()?;
        let is_possible = wire.statement.0.len() <= MAX_STATEMENT
            && is_admitted(&statement.router)
            && statement.hosts.len() <= MAX_HOSTS
            && statement.overrides.len() <= MAX_OVERRIDES
            && Duration::from_millis(statement.life) <= 2 * NameSettings::MAX_NAME_TIME;
        if !is_possible {
            return None;
        }
        signature::verify(
            Scheme::Ed25519,
            &[(&statement.key, [CONTEXT, &wire.statement.0].concat())],
            &wire.signature,
        )?;
        Some(Self { signed: Arc::new((statement, wire)), received: now })
    }

    /// Whether that is this very record, which then needs no check.
    pub fn is_copied_in(&self, wire: &WireRecord) -> bool {
        (&self.signed.1.statement, &self.signed.1.signature) == (&wire.statement, &wire.signature)
    }

    pub fn to_wire(&self, now: Time) -> WireRecord {
        WireRecord { elapsed: millis(self.elapsed(now)), ..self.signed.1.clone() }
    }

    /// When it came here, or was signed here.
    pub fn received(&self) -> Time {
        self.received
    }

    pub fn elapsed(&self, now: Time) -> Duration {
        Duration::from_millis(self.signed.1.elapsed) + (now - self.received)
    }

    /// How long its claim has stood.
    pub fn age_at(&self, now: Time) -> Duration {
        Duration::from_millis(self.age) + self.elapsed(now)
    }

    pub fn expiry(&self) -> Time {
        self.received + Duration::from_millis(self.life.saturating_sub(self.signed.1.elapsed))
    }

    pub fn is_expired(&self, now: Time) -> bool {
        self.expiry() <= now
    }

    pub fn owner(&self, now: Time, plan: &Plan) -> Owner {
        let addresses = addresses(plan, Some(self.router), self.hosts.iter().map(|host| host.0));
        Owner { router: self.router, key: KeyId::of(&self.key), addresses, free_in: self.expiry() - now }
    }
}

impl Statement {
    pub fn is_same_claim(&self, other: &Self) -> bool {
        (self.claim, &self.key) == (other.claim, &other.key)
    }

    /// Whether a holder that keeps `old` takes this instead. It never judges by age: the owners do, and say so in
    /// `overrides`. Holders that reckoned ages a little differently would disagree for good.
    pub fn replaces(&self, old: &Self) -> bool {
        if self.is_same_claim(old) {
            return self.serial > old.serial;
        }
        let (overrides, is_overridden) = (self.overrides.contains(&old.claim), old.overrides.contains(&self.claim));
        if self.is_release {
            // A router can give up what its earlier run has claimed, and not what its clone has.
            return overrides && !is_overridden && (&self.key, self.router) == (&old.key, old.router);
        }
        match (overrides, is_overridden) {
            (true, true) => self.claim > old.claim,
            (false, false) => old.is_release,
            _ => overrides,
        }
    }
}

pub(crate) fn millis(span: Duration) -> u64 {
    span.as_millis().try_into().unwrap_or(u64::MAX)
}

/// The overlay's key for a name.
pub(crate) fn key_of(name: Name) -> u64 {
    signature::id_of(&Bytes(name.as_str().as_bytes().into())).0
}

/// What a claim with these hosts stands for, on a router at this address.
pub(crate) fn addresses(plan: &Plan, router: Option<Address>, hosts: impl Iterator<Item = IpAddr>) -> Vec<IpAddr> {
    let block = router.map(|address| qspn_hier::Block { address, level: 0, within: None });
    let own = Vec::from_iter(block.into_iter().flat_map(|block| plan.prefixes(block)));
    let mut hosts = hosts.peekable();
    if hosts.peek().is_none() {
        return own.iter().map(Prefix::host).collect();
    }
    hosts.map(|host| own.iter().find_map(|&prefix| completed(prefix, host)).unwrap_or(host)).collect()
}

/// `None` unless the host's address has only zeros where the prefix would be.
fn completed(prefix: Prefix, host: IpAddr) -> Option<IpAddr> {
    let length = u32::from(prefix.length());
    match (prefix.start(), host) {
        (IpAddr::V4(start), IpAddr::V4(host)) if host.to_bits().leading_zeros() >= length => {
            Some((start | host).into())
        }
        (IpAddr::V6(start), IpAddr::V6(host)) if host.to_bits().leading_zeros() >= length => {
            Some((start | host).into())
        }
        _ => None,
    }
}
