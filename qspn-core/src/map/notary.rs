//! Signs one identity's part of its paths, and checks its neighbours'.
//!
//! No statement names a path's destination but the last, so one signature serves every path over the same arc.

use std::{hash::Hash, sync::Arc};

use qspn_hier::{Address, ArcId, Cost, Hop, IdentityId, Level, Summary};
use rustc_hash::{FxHashMap, FxHashSet};
use serde::Serialize;

use super::{arcs::ArcState, way::Advert};
use crate::{
    signature::{Bytes, Signer, Statement, aggregate, digest, id_of, verify},
    wire::{Admission, Claim, Crossing, Obituary, Path, Proof},
};

/// Each memory holds at least this many of its latest entries, and at most twice as many.
const REMEMBERED: usize = 1 << 13;

/// A map that forgets what has not been used for longest, in two generations.
struct Recent<K, V>(FxHashMap<K, V>, FxHashMap<K, V>);

impl<K: Hash + Eq, V: Copy> Recent<K, V> {
    fn new() -> Self {
        Self(FxHashMap::default(), FxHashMap::default())
    }

    fn get(&self, key: &K) -> Option<V> {
        self.0.get(key).or_else(|| self.1.get(key)).copied()
    }

    fn set(&mut self, key: K, value: V) {
        if self.0.len() >= REMEMBERED {
            self.1 = std::mem::take(&mut self.0);
        }
        self.0.insert(key, value);
    }
}

fn text(statement: impl Serialize) -> Vec<u8> {
    rmp_serde::to_vec(&statement).unwrap_or_default()
}

fn admits(tail: IdentityId, tail_address: &Address, head: &Address, level: Level) -> Vec<u8> {
    text(("admit", tail, tail_address, head.gnode(level), level))
}

fn is_dead(arc: ArcId) -> Vec<u8> {
    text(("dead", arc))
}

/// What a claim is about.
enum Subject<'a> {
    /// The way to the identity with this key, at the far end of this arc.
    Way(ArcId, &'a Bytes),
    /// The signer's own g-node.
    End(Address, Level, Summary),
}

impl Subject<'_> {
    fn text(&self, cost: Cost, serial: u32) -> Vec<u8> {
        match self {
            Self::Way(arc, head) => text(("way", arc, head, cost, serial)),
            Self::End(gnode, level, summary) => text(("end", gnode, level, summary, cost, serial)),
        }
    }

    /// The same for all claims that outdate each other.
    fn topic(&self, signer: &Bytes) -> Short {
        match self {
            Self::Way(arc, head) => short([&signer.0[..], &arc.0.to_be_bytes(), &head.0]),
            Self::End(_, level, _) => short([&signer.0[..], &[*level]]),
        }
    }
}

type Short = [u8; 16];

fn short<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> Short {
    let hash = digest(parts);
    std::array::from_fn(|index| hash[index])
}

/// The first hop of each level in a path, by index.
pub(super) fn level_starts(hops: &[Hop]) -> impl Iterator<Item = usize> {
    (0..hops.len()).filter(|&index| index == 0 || hops[index - 1].gnode.level() != hops[index].gnode.level())
}

pub(super) struct Notary {
    signer: Signer,
    id: IdentityId,
    address: Address,
    serial: u32,
    leads: FxHashMap<(ArcId, Bytes), Claim>,
    /// The arcs whose leads are new in this round.
    pub renewed: FxHashSet<ArcId>,
    ends: FxHashMap<Level, (Summary, Claim)>,
    verdicts: Recent<Short, bool>,
    serials: Recent<Short, u32>,
    revoked: Recent<(ArcId, IdentityId), ()>,
    /// How many signatures have really been checked.
    pub checks: u64,
}

impl Notary {
    pub fn new(signer: Signer, address: Address) -> Self {
        let (id, (leads, renewed, ends)) = (signer.id(), Default::default());
        let (verdicts, serials, revoked) = (Recent::new(), Recent::new(), Recent::new());
        Self { signer, id, address, serial: 0, leads, renewed, ends, verdicts, serials, revoked, checks: 0 }
    }

    pub fn admit(&self, arc: &ArcState) -> Admission {
        let signature = self.signer.sign(&admits(arc.peer, &arc.address, &self.address, arc.level()));
        Admission { from: self.id, to: arc.peer, key: self.signer.public().clone(), signature }
    }

    pub fn obituary(&self, arc: ArcId) -> Obituary {
        Obituary { arc, key: self.signer.public().clone(), signature: self.signer.sign(&is_dead(arc)) }
    }

    fn claim(&mut self, subject: Subject, cost: Cost) -> Claim {
        self.serial = self.serial.saturating_add(1);
        Claim { cost, serial: self.serial, signature: self.signer.sign(&subject.text(cost, self.serial)) }
    }

    /// Our word on our own g-node of `level`.
    pub fn end(&mut self, level: Level, summary: Summary) -> Claim {
        if let Some((_, claim)) = self.ends.get(&level).filter(|(signed, _)| *signed == summary) {
            return claim.clone();
        }
        let claim = self.claim(Subject::End(self.address.gnode(level), level, summary), Cost(0));
        self.ends.insert(level, (summary, claim.clone()));
        claim
    }

    /// The proof of a path that starts with `arc` and goes on as `offer` does from its hop `start`.
    pub fn extend(&self, arc: &ArcState, offer: &Path, start: usize) -> Option<Proof> {
        let (proof, admission, level) = (offer.proof.as_ref()?, arc.admission.as_ref()?, arc.level());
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
            (crossing.admission, crossing.onward.signature) = Default::default();
        }
        let crossings = [Arc::new(crossing)].into_iter().chain(proof.crossings.get(start..)?.iter().cloned()).collect();
        Some(Proof { crossings, leads: Vec::new(), aggregates })
    }

    /// Signs the least cost to each arc that starts a level in one of our paths, given with its first arc's cost.
    ///
    /// That is what a border node signs for its g-node: the whole way through, whose hops outsiders never see.
    pub fn sign_leads<'a>(&mut self, paths: impl Iterator<Item = (&'a Advert, Cost)>) {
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
        self.leads.retain(|way, claim| costs.get(way) == Some(&claim.cost));
        costs.retain(|way, _| !self.leads.contains_key(way));
        for ((arc, head), cost) in costs {
            let claim = self.claim(Subject::Way(arc, &head), cost);
            self.leads.insert((arc, head), claim);
            self.renewed.insert(arc);
        }
    }

    /// The proof of one of our paths from its hop `start` on, as it is sent.
    pub fn export(&self, path: &Path, start: usize) -> Option<Proof> {
        let (proof, hops) = (path.proof.as_ref()?, &path.hops[start..]);
        let (crossings, level) = (proof.crossings[start..].to_vec(), hops.first()?.gnode.level());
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

    fn holds(&mut self, statements: &[Statement], signature: &Bytes) -> Option<()> {
        let parts = statements.iter().flat_map(|(key, text)| [&key.0[..], text]);
        let name = short(parts.chain([&signature.0[..]]));
        let verdict = self.verdicts.get(&name).unwrap_or_else(|| {
            self.checks += 1;
            verify(self.signer.scheme(), statements, signature).is_some()
        });
        self.verdicts.set(name, verdict);
        verdict.then_some(())
    }

    pub fn check_admission(&mut self, arc: &ArcState, admission: &Admission) -> bool {
        let statement = (&admission.key, admits(self.id, &self.address, &arc.address, arc.level()));
        id_of(&admission.key) == arc.peer && self.holds(&[statement], &admission.signature).is_some()
    }

    /// The signer of a sound notice. It counts only for the arcs that start at that identity.
    pub fn check_obituary(&mut self, obituary: &Obituary) -> Option<IdentityId> {
        self.holds(&[(&obituary.key, is_dead(obituary.arc))], &obituary.signature)?;
        let owner = id_of(&obituary.key);
        self.revoked.set((obituary.arc, owner), ());
        Some(owner)
    }

    /// Checks what the neighbour on `arc` offers, from its hop `start` on.
    pub fn check_path(&mut self, arc: &ArcState, path: &Path, start: usize) -> Option<()> {
        let proof = path.proof.as_ref().filter(|proof| proof.crossings.len() == path.hops.len())?;
        let (hops, crossings) = (&path.hops[start..], &proof.crossings[start..]);
        let (mut key, mut gnode, mut level) = (&arc.admission.as_ref()?.key, arc.address, arc.level());
        let mut claim = lead(path, start, level)?;
        let (mut least, mut topics) = (Cost(0), Vec::new());
        // Each with its signature, and the level whose aggregate may stand for that.
        let mut statements: Vec<(Statement, &Bytes, Option<Level>)> = Vec::new();
        for index in 0..=hops.len() {
            let next = hops.get(index).zip(crossings.get(index));
            let subject = match next {
                Some((hop, crossing)) => Subject::Way(hop.arc, &crossing.key),
                None if level == 0 && path.summary.fingerprint.id != id_of(key) => return None,
                None => Subject::End(gnode.gnode(level), level, path.summary),
            };
            least = least + claim.cost;
            topics.push((subject.topic(key), claim.serial));
            statements.push((
                (key, subject.text(claim.cost, claim.serial)),
                &claim.signature,
                (index > 0).then_some(level),
            ));
            let Some((hop, crossing)) = next else { break };
            // The arc must start in the hop before, or a hop has been left out.
            let Crossing { tail, tail_address, .. } = **crossing;
            let follows = tail_address.depth() == gnode.depth() && tail_address.shares(&gnode, level);
            if !follows || (level == 0 && tail != id_of(key)) || self.revoked.get(&(hop.arc, tail)).is_some() {
                return None;
            }
            (key, gnode, level, claim) =
                (&crossing.key, self.address.sibling(hop.gnode), hop.gnode.level(), &crossing.onward);
            statements.push(((key, admits(tail, &tail_address, &gnode, level)), &crossing.admission, Some(level)));
        }
        if path.cost < least || topics.iter().any(|(topic, serial)| self.serials.get(topic) > Some(*serial)) {
            return None;
        }
        for group in statements.chunk_by(|a, b| a.2 == b.2) {
            if self.signer.scheme().aggregates() && group[0].2.is_some() {
                let (_, sum) = proof.aggregates.iter().find(|(at, _)| Some(*at) == group[0].2)?;
                self.holds(&Vec::from_iter(group.iter().map(|(statement, ..)| statement.clone())), sum)?;
            } else {
                group
                    .iter()
                    .try_for_each(|(statement, signature, _)| self.holds(std::slice::from_ref(statement), signature))?;
            }
        }
        topics.into_iter().for_each(|(topic, serial)| self.serials.set(topic, serial));
        Some(())
    }
}

/// The sender's claim that leads into a path's hop `start`, or for a path with no hops ends at the sender's `level`.
fn lead(path: &Path, start: usize, level: Level) -> Option<&Claim> {
    let level = path.hops.get(start).map_or(level, |hop| hop.gnode.level());
    path.proof.as_ref()?.leads.iter().find(|(at, _)| *at == level).map(|(_, claim)| claim)
}
