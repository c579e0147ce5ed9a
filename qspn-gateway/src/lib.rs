//! Gateways. It is wiring between our own crates, and no promise.
//!
//! A g-node's set of prefixes hides which gateway is where. So routers also tell their neighbours of gateways one by one.
//!
//! | module | job |
//! | --- | --- |
//! | `way` | The *plain way*: the next hop to the cheapest gateway, which all that a router forwards takes. |
//! | `directory` | The gateways in view, with their names and their owners' terms. |
//! | `machine` | Runs those two in the system, and talks to the neighbours. |
//! | `chooser` | A router's own choice, for its host and its LANs, and the tunnels for that. The driver runs it. |
#![forbid(unsafe_code)]
#![doc(hidden)]

mod chooser;
mod directory;
mod machine;
mod messages;
mod way;
mod wire;

pub use self::{
    chooser::{Chooser, Exit, MAX_TUNNELS, Standing, Wishes, key_of},
    machine::Gateways,
    messages::{Neighbour, Output, Role, Surroundings, View},
    wire::{Distance, Gateway, MAX_NAMES, MAX_TARGETS, Offer, Terms},
};
