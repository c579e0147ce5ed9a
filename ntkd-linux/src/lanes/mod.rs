//! The devices of lanes, and the probes that find out how to reach them.

mod macvlans;
pub mod probes;
pub mod probing;
pub mod state;
pub mod tunnels;
