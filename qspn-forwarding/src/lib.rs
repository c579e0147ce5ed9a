//! Proof of forwarding. It is wiring between our own crates, and no promise.
//!
//! Beats prove that a router's daemon hears its neighbours, and not that its kernel passes their packets on. Only a
//! packet from outside meets the firewall's forward chain. So a router has a neighbour send it a probe, and watches
//! whether that leaves again.
//!
//! | module | job |
//! | --- | --- |
//! | `crossings` | Which pairs of interfaces are tested, and how. |
//! | `trial` | The test of one pair, which tells a firewall from loss. |
//! | `tester` | When each is tested, and what follows from the verdicts. |
//! | `reach` | Whether two neighbours reach each other without us. |
//! | `bypass` | Has a g-node bridged round a router that alone holds it together. |
//! | `machine` | Joins these, and helps the neighbours with their own tests. |
#![forbid(unsafe_code)]
#![doc(hidden)]

mod bypass;
mod crossings;
mod machine;
mod messages;
mod reach;
mod tester;
mod trial;
mod wire;

pub use self::{
    machine::Forwarding,
    messages::{Crossing, DETOUR, Detours, Edge, Findings, Input, Neighbour, Output, Parking, Surroundings},
};
