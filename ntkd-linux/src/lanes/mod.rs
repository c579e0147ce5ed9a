//! The devices of lanes, and the probes that find out how to reach them.

pub mod links;
pub mod macvlans;
pub mod probes;
pub mod reachability;
pub mod tunnels;
