//! What paths carry in a signed mesh. docs/reference/security.md says what it proves.

use std::sync::Arc;

use qspn_hier::{Address, ArcId, Cost, IdentityId, Level};
use serde::{Deserialize, Serialize};

use crate::signature::Bytes;

/// A signed statement: either the least cost from the signer to the far end of an arc, or that a path ends at the
/// signer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    /// The cost that is claimed. Zero at a path's end.
    pub cost: Cost,
    /// Rises with each claim that the signer makes, so that a later one outdates an earlier.
    pub serial: u32,
    /// Empty where an aggregate covers it.
    pub signature: Bytes,
}

/// The evidence for one hop, signed by the identity at which the path enters that hop.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Crossing {
    /// The signer's public key.
    pub key: Bytes,
    /// The identity at the near end of the arc.
    pub tail: IdentityId,
    /// That identity's address.
    pub tail_address: Address,
    /// The signature which says that the signer and `tail` are peers.
    pub admission: Bytes,
    /// The signer's claim on the next hop, or on the path's end.
    pub onward: Claim,
}

/// The signatures that go with one path.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Proof {
    /// One for each hop.
    pub crossings: Vec<Arc<Crossing>>,
    /// The sender's claim up to the first hop of each level. A receiver that drops the lower hops by the grouping rule
    /// checks the path from there.
    pub leads: Vec<(Level, Claim)>,
    /// If the scheme aggregates: for each level, one signature in place of those of its crossings.
    pub aggregates: Vec<(Level, Bytes)>,
}

/// An identity's signed statement that another is its peer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Admission {
    /// The signer.
    pub from: IdentityId,
    /// The peer.
    pub to: IdentityId,
    /// The signer's public key.
    pub key: Bytes,
    /// Covers the peer's id and address, and the signer's g-node.
    pub signature: Bytes,
}

/// An identity's signed notice that one of its own arcs is dead.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Obituary {
    /// The dead arc.
    pub arc: ArcId,
    /// The public key of the identity at which the arc starts.
    pub key: Bytes,
    /// Covers `arc`.
    pub signature: Bytes,
}

impl Proof {
    /// The most bytes that it takes on the wire beyond the crossings shared with the path before.
    pub(super) fn weight(&self, shared: usize) -> usize {
        let claim = |claim: &Claim| 16 + claim.signature.0.len();
        let crossing = |it: &Arc<Crossing>| {
            20 + 3 * usize::from(it.tail_address.depth()) + it.key.0.len() + it.admission.0.len() + claim(&it.onward)
        };
        8 + self.crossings[shared..].iter().map(crossing).sum::<usize>()
            + self.leads.iter().map(|(_, lead)| claim(lead)).sum::<usize>()
            + self.aggregates.iter().map(|(_, sum)| 4 + sum.0.len()).sum::<usize>()
    }
}
