//! The one question that routers ask each other about prefixes, and its answer.

use qspn_core::wire::overlay::Network;
use qspn_hier::{Address, Level};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Question {
    pub asker: Address,
    /// The prefix whose owner is sought. All but `wanted` is only for that owner.
    pub prefix: Network,
    /// Do you have routes to these? The owner of `prefix` tells the asker when that changes.
    pub wanted: Vec<Network>,
    /// The asker has a LAN with `prefix` too.
    pub claim: Option<Claim>,
    /// The asker keeps `prefix` from a neighbour, since it has that network itself.
    pub is_complaint: bool,
    /// The asker is a gateway, whose route to `prefix` has come or gone.
    pub is_nudge: bool,
}

impl Question {
    pub fn new(asker: Address, prefix: qspn_hier::Prefix) -> Self {
        Self { asker, prefix: Network(prefix), wanted: Vec::new(), claim: None, is_complaint: false, is_nudge: false }
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Claim {
    /// How long the sender has had the LAN.
    pub age_ms: u64,
    pub is_withdrawn: bool,
    /// For the owner to broadcast on its LAN.
    pub tag: u32,
    /// The router whose broadcasts the sender has not heard.
    pub apart_from: Option<Address>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Answer {
    pub router: Address,
    pub is_owner: bool,
    /// The g-node in its view that holds the prefix, and the neighbour that leads there.
    pub holder: Option<(Address, Level)>,
    pub next: Option<Address>,
    /// The first of `wanted` that it has no route to, and why.
    pub missing: Option<(Network, Reason)>,
    pub claim: Option<Claim>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub(super) struct Reason(u8);

impl Reason {
    /// It would take the prefix, but has not heard of it or is at a limit.
    pub const UNHEARD: Self = Self(0);
    pub const FILTER: Self = Self(1);
    pub const CLASH: Self = Self(2);
}
