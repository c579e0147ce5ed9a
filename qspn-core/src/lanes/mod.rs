//! Finds out by probes how each neighbour's lanes can be reached. Wiring between our own crates, and no promise.
//!
//! The driver gives a [`LaneProber`] the links that the system reports, answers the probes for its own lanes, and sends
//! those that [`LaneProber::wake`] asks for. After any of that, or a change of ports, it calls [`LaneProber::review`],
//! and then sets up the [tunnels](LaneProber::tunnels) and [routes](LaneProber::routing) that are wanted.

mod prober;
mod reachability;
#[cfg(test)]
mod tests;

pub use self::{
    prober::{LanePort, LaneProber, LaneRouting, Probe, RemoteLane, TrackedLink},
    reachability::LaneAccess,
};
