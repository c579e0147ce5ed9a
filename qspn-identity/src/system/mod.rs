//! One router: its neighbours, its identities, and the one forwarding table that those share. The
//! [crate's page](crate) defines the terms.
//!
//! [`machine`] holds the [`System`]. Its two main parts are [`neighbours`] and [`identities`]. Each notes what has changed
//! in it, and `System::propagate` is the one place that acts on that: it tells the neighbours, pairs identities into
//! [`arcs`], and updates the table.
//!
//! | file | job |
//! | --- | --- |
//! | [`receive`] | passes what the links bring to whom it concerns |
//! | [`hooking`], [`election`], [`openings`] | get an address: resume the stored one, join a g-node, or found a network |
//! | [`pleas`] | makes room for a neighbour that finds none |
//! | [`lifecycle`] | starts, replaces and dismisses identities |
//! | [`bridges`] | joins the bridges across split g-nodes, and ends them when their time is up |
//! | [`prefixes`] | feeds the router for announced prefixes |
//! | [`names`] | feeds the overlay, and runs the table of names on it |
//! | [`rosters`], [`lanes`], [`pacing`], [`storage`] | keep neighbours, kernel, maps and the stored state up to date |

mod arcs;
mod bridges;
mod context;
mod counters;
mod election;
mod hooking;
mod identities;
mod lanes;
mod lifecycle;
mod machine;
#[cfg_attr(not(feature = "names"), path = "no_names.rs")]
mod names;
mod neighbours;
mod openings;
mod pacing;
mod pleas;
mod prefixes;
mod receive;
mod recent_signals;
mod report;
mod rosters;
mod storage;

pub use bridges::BridgeReport;
pub use machine::System;
pub use report::{IdentityReport, NeighbourReport, Phase, SystemReport};
