//! What paths carry in a signed mesh. docs/security.md says what it proves.

use std::sync::Arc;

use qspn_hier::{Address, ArcId, Cost, IdentityId, Level};
use serde::{Deserialize, Serialize};

use crate::signature::Bytes;

/// A signed word on the way onward: what it costs at least to reach the far end of an arc, or that the path ends here.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    pub cost: Cost,
    /// Rises with each claim that the signer makes, so that a later one outdates an earlier.
    pub serial: u32,
    pub signature: Bytes,
}

/// The entry of the identity by which a path enters one hop.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Crossing {
    pub key: Bytes,
    /// The identity at the near end of the arc, and the signer's word that the two are neighbours.
    pub tail: IdentityId,
    pub tail_address: Address,
    pub admission: Bytes,
    pub onward: Claim,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Proof {
    /// One for each hop.
    pub crossings: Vec<Arc<Crossing>>,
    /// The sender's claims up to the first hop of each level: whoever cuts the hops before it off starts from there.
    pub leads: Vec<(Level, Claim)>,
    /// Where the scheme aggregates, one signature for each level stands for those of its crossings.
    pub aggregates: Vec<(Level, Bytes)>,
}

/// An identity's word that another is its neighbour.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Admission {
    pub from: IdentityId,
    pub to: IdentityId,
    pub key: Bytes,
    pub signature: Bytes,
}

/// An identity's word that one of its arcs is dead.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Obituary {
    pub arc: ArcId,
    pub key: Bytes,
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
