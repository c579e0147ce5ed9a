//! What the daemon's kernel actor does, for a node whose host is simulated in detail: it waits for a slow kernel, tries
//! again what that refuses, and drives the machines that choose uplinks, rules and the ways into lanes.
//!
//! Any other node's kernel takes each change at once, and its uplink is announced as soon as it works.
//!
//! Checks of uplinks and probes of lanes take no time, are never lost by chance, and do not count as traffic.

mod backlog;
mod gateway;
mod lanes;
mod model;
mod state;

pub use model::HostModel;
pub(super) use state::SimHost;
