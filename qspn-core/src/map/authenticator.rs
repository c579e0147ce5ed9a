//! Signs one identity's part of its paths, and checks its peers'.
//!
//! For a path A → B → C that A advertises:
//!
//! - B and C each sign an *admission*: that the identity before them, the *tail* of their arc, is their peer.
//! - Each signs a *claim*: its cost onward to the next hop, or for C that the path ends there.
//! - A hop's admission and claim together are its *crossing*.
//! - A signs a *lead*, its own claim up to the first hop of each level. If B is in A's g-node and C is not, a receiver
//!   outside that g-node drops the hop to B, and checks from A's lead to C.
//!
//! No statement names a path's destination but the last, so one signature serves every path over the same arc.
//!
//! With BLS, one aggregate stands for all signatures of a level. Keys and costs still take room for each hop, and a new
//! aggregate is verified whole, even if its parts are known.

use std::{hash::Hash, sync::Arc};

use qspn_hier::{Address, ArcId, Cost, Hop, IdentityId, Level, Summary};
use rustc_hash::{FxHashMap, FxHashSet};
use serde::Serialize;

use super::{arcs::ArcState, candidate::Advertisement};
use crate::{
    signature::{Bytes, Signer, Statement, aggregate, digest, id_of, verify},
    wire::{Admission, Claim, Crossing, Obituary, Path, Proof},
};

/// Each cache holds at least this many of its latest entries, and at most twice as many.
const REMEMBERED: usize = 1 << 13;

/// A cache that drops what has not been set for longest, one generation at a time.
struct RecentCache<K, V> {
    current: FxHashMap<K, V>,
    previous: FxHashMap<K, V>,
}

impl<K: Hash + Eq, V: Copy> RecentCache<K, V> {
    fn new() -> Self {
        Self { current: FxHashMap::default(), previous: FxHashMap::default() }
    }

    fn get(&self, key: &K) -> Option<V> {
        self.current.get(key).or_else(|| self.previous.get(key)).copied()
    }

    fn set(&mut self, key: K, value: V) {
        if self.current.len() >= REMEMBERED {
            self.previous = std::mem::take(&mut self.current);
        }
        self.current.insert(key, value);
    }
}

/// A statement in a path's proof, to be verified.
struct SignedStatement<'a> {
    statement: Statement<'a>,
    signature: &'a Bytes,
    /// The level whose aggregate signature covers it, if the scheme aggregates. `None` for the sender's own claim.
    level: Option<Level>,
}

/// The bytes that are signed for a statement.
fn text(statement: impl Serialize) -> Vec<u8> {
    rmp_serde::to_vec(&statement).unwrap_or_default()
}

fn admission_text(tail: IdentityId, tail_address: &Address, head: &Address, level: Level) -> Vec<u8> {
    text(("admit", tail, tail_address, head.gnode(level), level))
}

fn obituary_text(arc: ArcId) -> Vec<u8> {
    text(("dead", arc))
}

/// What a claim is about.
enum ClaimSubject<'a> {
    /// The cost of reaching the identity with this key, at the far end of this arc.
    ToArc(ArcId, &'a Bytes),
    /// The signer's own g-node.
    End(Address, Level, Summary),
}

impl ClaimSubject<'_> {
    fn text(&self, cost: Cost, serial: u32) -> Vec<u8> {
        match self {
            Self::ToArc(arc, head) => text(("way", arc, head, cost, serial)),
            Self::End(gnode, level, summary) => text(("end", gnode, level, summary, cost, serial)),
        }
    }

    /// Names what is claimed, whatever the cost. Of two claims on one topic, the higher serial outdates the other.
    fn topic(&self, signer: &Bytes) -> ShortHash {
        match self {
            Self::ToArc(arc, head) => short_hash([&signer.0[..], &arc.0.to_be_bytes(), &head.0]),
            Self::End(_, level, _) => short_hash([&signer.0[..], &[*level]]),
        }
    }
}

type ShortHash = [u8; 16];

fn short_hash<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> ShortHash {
    let hash = digest(parts);
    std::array::from_fn(|index| hash[index])
}

/// The first hop of each level in a path, by index.
pub(super) fn level_starts(hops: &[Hop]) -> impl Iterator<Item = usize> {
    (0..hops.len()).filter(|&index| index == 0 || hops[index - 1].gnode.level() != hops[index].gnode.level())
}

/// Holds an identity's key and its current claims, and caches what it has verified.
pub(super) struct PathAuthenticator {
    signer: Signer,
    id: IdentityId,
    address: Address,
    /// That of our latest claim.
    serial: u32,
    /// Our claim for each arc that starts a level in one of our paths, by the arc and the key at its far end.
    leads: FxHashMap<(ArcId, Bytes), Claim>,
    /// The arcs whose leads are new in this round.
    pub renewed: FxHashSet<ArcId>,
    /// Our claim on each of our own g-nodes, with the summary that it covers.
    ends: FxHashMap<Level, (Summary, Claim)>,
    /// Whether each signature was valid.
    verdicts: RecentCache<ShortHash, bool>,
    /// The highest serial seen on each topic.
    serials: RecentCache<ShortHash, u32>,
    /// The arcs that their owners have declared dead.
    revoked: RecentCache<(ArcId, IdentityId), ()>,
    /// How many signatures have really been checked.
    pub checks: u64,
}

impl PathAuthenticator {
    pub fn new(signer: Signer, address: Address) -> Self {
        Self {
            id: signer.id(),
            signer,
            address,
            serial: 0,
            leads: FxHashMap::default(),
            renewed: FxHashSet::default(),
            ends: FxHashMap::default(),
            verdicts: RecentCache::new(),
            serials: RecentCache::new(),
            revoked: RecentCache::new(),
            checks: 0,
        }
    }

    pub fn admit(&self, arc: &ArcState) -> Admission {
        let signature = self.signer.sign(&admission_text(arc.peer, &arc.address, &self.address, arc.level()));
        Admission { from: self.id, to: arc.peer, key: self.signer.public().clone(), signature }
    }

    pub fn obituary(&self, arc: ArcId) -> Obituary {
        Obituary { arc, key: self.signer.public().clone(), signature: self.signer.sign(&obituary_text(arc)) }
    }

    fn claim(&mut self, subject: ClaimSubject, cost: Cost) -> Claim {
        self.serial = self.serial.saturating_add(1);
        Claim { cost, serial: self.serial, signature: self.signer.sign(&subject.text(cost, self.serial)) }
    }

    /// Our claim that a path ends at our own g-node of `level`.
    pub fn end_claim(&mut self, level: Level, summary: Summary) -> Claim {
        if let Some((_, claim)) = self.ends.get(&level).filter(|(signed, _)| *signed == summary) {
            return claim.clone();
        }
        let claim = self.claim(ClaimSubject::End(self.address.gnode(level), level, summary), Cost(0));
        self.ends.insert(level, (summary, claim.clone()));
        claim
    }

    /// The proof of a path that starts with `arc` and goes on as `offer` does from its hop `start`.
    pub fn extend(&self, arc: &ArcState, offer: &Path, start: usize) -> Option<Proof> {
        let proof = offer.proof.as_ref()?;
        let admission = arc.peer_admission.as_ref()?;
        let level = arc.level();
        let mut crossing = Crossing {
            key: admission.key.clone(),
            tail: self.id,
            tail_address: self.address,
            admission: admission.signature.clone(),
            onward: lead(offer, start, level)?.clone(),
        };
        let mut aggregates: Vec<_> = proof.aggregates.iter().filter(|(at, _)| *at > level).cloned().collect();
        let has_level = offer.hops.get(start).is_some_and(|hop| hop.gnode.level() == level);
        let earlier = proof.aggregates.iter().find(|(at, _)| has_level && *at == level).map(|(_, sum)| sum);
        let parts: Vec<_> = [&crossing.admission, &crossing.onward.signature].into_iter().chain(earlier).collect();
        if let Some(sum) = aggregate(self.signer.scheme(), &parts) {
            aggregates.insert(0, (level, sum));
            crossing.admission = Bytes::default();
            crossing.onward.signature = Bytes::default();
        }
        let crossings = [Arc::new(crossing)].into_iter().chain(proof.crossings.get(start..)?.iter().cloned()).collect();
        Some(Proof { crossings, leads: Vec::new(), aggregates })
    }

    /// Signs the least cost to each arc that starts a level in one of our paths. Each path comes with the cost of its
    /// first arc.
    ///
    /// A border node thus signs for the whole crossing of its g-node, whose inner hops outsiders never see.
    pub fn sign_leads<'a>(&mut self, paths: impl Iterator<Item = (&'a Advertisement, Cost)>) {
        let mut costs = FxHashMap::<_, Cost>::default();
        for (path, first) in paths {
            let Some(proof) = &path.proof else { continue };
            let hops: Vec<_> = path.hops().collect();
            for start in level_starts(&hops) {
                let cost = proof.crossings[..start].iter().fold(first, |sum, crossing| sum + crossing.onward.cost);
                let least = costs.entry((hops[start].arc, proof.crossings[start].key.clone())).or_insert(cost);
                *least = cost.min(*least);
            }
        }
        self.leads.retain(|lead, claim| costs.get(lead) == Some(&claim.cost));
        costs.retain(|lead, _| !self.leads.contains_key(lead));
        for ((arc, head), cost) in costs {
            let claim = self.claim(ClaimSubject::ToArc(arc, &head), cost);
            self.leads.insert((arc, head), claim);
            self.renewed.insert(arc);
        }
    }

    /// The proof of one of our paths from its hop `start` on, as it is sent.
    pub fn export(&self, path: &Path, start: usize) -> Option<Proof> {
        let proof = path.proof.as_ref()?;
        let hops = &path.hops[start..];
        let crossings = proof.crossings[start..].to_vec();
        let level = hops.first()?.gnode.level();
        let lead = |at: usize| {
            Some((hops[at].gnode.level(), self.leads.get(&(hops[at].arc, crossings[at].key.clone()))?.clone()))
        };
        let leads = level_starts(hops).filter_map(lead).collect();
        Some(Proof {
            crossings,
            leads,
            aggregates: proof.aggregates.iter().filter(|(at, _)| *at >= level).cloned().collect(),
        })
    }

    fn verify_cached(&mut self, statements: &[Statement], signature: &Bytes) -> bool {
        let parts = statements.iter().flat_map(|(key, text)| [&key.0[..], text]);
        let name = short_hash(parts.chain([&signature.0[..]]));
        let verdict = match self.verdicts.get(&name) {
            Some(verdict) => verdict,
            None => {
                self.checks += 1;
                verify(self.signer.scheme(), statements, signature).is_some()
            }
        };
        self.verdicts.set(name, verdict);
        verdict
    }

    pub fn check_admission(&mut self, arc: &ArcState, admission: &Admission) -> bool {
        let statement = (&admission.key, admission_text(self.id, &self.address, &arc.address, arc.level()));
        id_of(&admission.key) == arc.peer && self.verify_cached(&[statement], &admission.signature)
    }

    /// The signer of a valid notice. The notice counts only for an arc that starts at that identity.
    pub fn check_obituary(&mut self, obituary: &Obituary) -> Option<IdentityId> {
        if !self.verify_cached(&[(&obituary.key, obituary_text(obituary.arc))], &obituary.signature) {
            return None;
        }
        let owner = id_of(&obituary.key);
        self.revoked.set((obituary.arc, owner), ());
        Some(owner)
    }

    /// Checks the part of a peer's offer that the grouping rule leaves, or says why it is refused.
    pub fn check_path(&mut self, arc: &ArcState, path: &Path) -> Result<(), &'static str> {
        let proof =
            path.proof.as_ref().filter(|proof| proof.crossings.len() == path.hops.len()).ok_or("it has no proof")?;
        let start = path.outside(arc.level());
        let (hops, crossings) = (&path.hops[start..], &proof.crossings[start..]);
        // The identity that the walk has reached, starting at the peer: its key, its g-node and its claim.
        let mut key = &arc.peer_admission.as_ref().ok_or("the peer's admission has not come")?.key;
        let (mut gnode, mut level) = (arc.address, arc.level());
        let mut claim = lead(path, start, level).ok_or("the peer has not signed its own part")?;
        let mut signed_cost = Cost(0);
        let (mut serials, mut statements) = (Vec::new(), Vec::new());
        for index in 0..=hops.len() {
            let next = hops.get(index).zip(crossings.get(index));
            let subject = match next {
                Some((hop, crossing)) => ClaimSubject::ToArc(hop.arc, &crossing.key),
                None if level == 0 && path.summary.fingerprint.id != id_of(key) => {
                    return Err("its last signer is not its destination");
                }
                None => ClaimSubject::End(gnode.gnode(level), level, path.summary),
            };
            signed_cost = signed_cost + claim.cost;
            serials.push((subject.topic(key), claim.serial));
            statements.push(SignedStatement {
                statement: (key, subject.text(claim.cost, claim.serial)),
                signature: &claim.signature,
                level: (index > 0).then_some(level),
            });
            let Some((hop, crossing)) = next else { break };
            let Crossing { tail, tail_address, .. } = **crossing;
            let starts_in_last_hop = tail_address.depth() == gnode.depth() && tail_address.shares(&gnode, level);
            if !starts_in_last_hop || (level == 0 && tail != id_of(key)) {
                return Err("one of its arcs does not start in the hop before");
            }
            if self.revoked.get(&(hop.arc, tail)).is_some() {
                return Err("it crosses a dead arc");
            }
            key = &crossing.key;
            gnode = self.address.sibling(hop.gnode);
            level = hop.gnode.level();
            claim = &crossing.onward;
            statements.push(SignedStatement {
                statement: (key, admission_text(tail, &tail_address, &gnode, level)),
                signature: &crossing.admission,
                level: Some(level),
            });
        }
        if path.cost < signed_cost {
            return Err("it costs less than its signed parts");
        }
        if serials.iter().any(|(topic, serial)| self.serials.get(topic) > Some(*serial)) {
            return Err("a later claim outdates one of its own");
        }
        if !statements.chunk_by(|a, b| a.level == b.level).all(|group| self.verify_level(group, proof)) {
            return Err("a signature is wrong");
        }
        for (topic, serial) in serials {
            self.serials.set(topic, serial);
        }
        Ok(())
    }

    /// Verifies the statements of one level, by their aggregate if there is to be one. `group` is not empty.
    fn verify_level(&mut self, group: &[SignedStatement], proof: &Proof) -> bool {
        match group[0].level {
            Some(level) if self.signer.scheme().aggregates() => {
                let Some((_, sum)) = proof.aggregates.iter().find(|(at, _)| *at == level) else { return false };
                self.verify_cached(&Vec::from_iter(group.iter().map(|it| it.statement.clone())), sum)
            }
            _ => group.iter().all(|it| self.verify_cached(std::slice::from_ref(&it.statement), it.signature)),
        }
    }
}

/// The sender's claim that leads into a path's hop `start`, or for a path with no hops ends at the sender's `level`.
fn lead(path: &Path, start: usize, level: Level) -> Option<&Claim> {
    let level = path.hops.get(start).map_or(level, |hop| hop.gnode.level());
    path.proof.as_ref()?.leads.iter().find(|(at, _)| *at == level).map(|(_, claim)| claim)
}
