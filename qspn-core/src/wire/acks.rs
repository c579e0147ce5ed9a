//! How an identity learns that its peers no longer count on the costs that it once advertised.

use qspn_hier::{Coordinate, IdentityId};
use serde::{Deserialize, Serialize};

/// Follows an ETP, or comes alone. Wiring between our own crates, and no promise.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Acks {
    pub from: IdentityId,
    /// Unless it is zero, the peers are to acknowledge the sender's ETPs so far under this token.
    pub wanted: u32,
    pub given: Vec<Ack>,
}

#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ack {
    pub to: IdentityId,
    /// The number of its interface, as in its frames. It may hear ours on several, each with a stream of its own.
    pub interface: u16,
    pub token: u32,
    /// The g-nodes for which it does not hold yet. The sender still routes to them by the earlier cost.
    pub except: Vec<Coordinate>,
}

impl Ack {
    /// With more, the message would be too long.
    pub const MAX_EXCEPTIONS: usize = 8192;
}
