//! What neighbours tell each other. None has a response, and whoever needs one to arrive repeats it.

use qspn_core::{tagged, wire::overlay::Ip};
use qspn_hier::{Address, Level};
use serde::{Deserialize, Serialize};

use crate::reach::Reach;

tagged! {
    pub enum Note {
        /// Send these probes through me.
        1 => Send(Vec<WantedProbe>),
        /// Tell me whom you reach without me.
        2 => Survey(Survey),
        3 => Reach(Vec<Reach>),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WantedProbe {
    pub tag: u32,
    pub destination: Ip,
    pub uplink: Option<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Survey {
    /// The g-nodes in which the link is to have no arcs, for a while from now.
    pub parked: Vec<(Address, Level)>,
}
