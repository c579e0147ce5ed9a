//! One router: its neighbours, its identities, and the one forwarding table that those share. The
//! [crate's page](crate) defines the terms.
//!
//! [`machine`] holds the [`System`]. Its two main parts are [`neighbours`] and [`lifecycle`]. Each notes what has changed
//! in it, and `System::propagate` is the one place that acts on that: it tells the neighbours, pairs identities into
//! [`arcs`], and updates the table and the [`services`].
//!
//! | file | job |
//! | --- | --- |
//! | [`lifecycle`] | starts, replaces and dismisses the [`identities`], with the help of the next four rows |
//! | [`hooking`], [`election`], [`openings`] | get an address: resume the stored one, join a g-node, or found a network |
//! | [`pleas`] | makes room for a neighbour that finds none |
//! | [`bridges`], [`orders`] | end the bridges across split g-nodes when their time is up, and answer an order to migrate |
//! | [`pacing`], [`storage`] | keep the maps and the stored state up to date |
//! | [`rosters`] | keeps the neighbours up to date |

mod arcs;
mod bridges;
mod context;
mod counters;
mod detours;
mod election;
mod hooking;
mod identities;
mod kernel_wait;
mod lifecycle;
mod machine;
mod neighbours;
mod openings;
mod orders;
mod pacing;
mod pleas;
mod recent_signals;
mod report;
mod rosters;
pub(crate) mod services;
mod storage;

pub use bridges::BridgeReport;
pub use machine::System;
pub use report::{IdentityReport, NeighbourReport, Phase, SystemReport};
