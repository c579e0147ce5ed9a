//! What the owners of prefixes find out by asking. Wiring between our own crates, and no promise.
//!
//! | module | question |
//! | --- | --- |
//! | `rivals` | Another router announces my LAN's network. Is it on my LAN? |
//! | `gateways` | Does my gateway have routes to my prefixes? If not, who stops them? |
//! | `clashes` | I refuse a prefix, since I have that network myself. Does a neighbour lack it for that? |

mod asking;
mod clashes;
mod gateways;
mod machine;
mod messages;
mod rivals;
mod wire;

pub use self::{
    machine::Owners,
    messages::{Finding, FindingKind, Lan, OwnerInput, OwnerOutput, Surroundings},
};
