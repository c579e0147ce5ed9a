//! One neighbour on one port: whether the link works both ways, what it costs, and the neighbour's stream.
//!
//! A link starts down, and comes up through a handshake (`handshake`). While it is up, the neighbour's messages are
//! put in order and repaired (`stream`), and unicast `beats` watch it: they measure its `loss`, and their absence raises
//! `suspicion`. Larger probes test its `size`. A neighbour that knows no beats is judged by its hellos (`liveness`).
//! `machine` takes the inputs and hands them to those parts, `state` holds what they share, and `meter` sums the cost.

mod beats;
mod handshake;
mod inbox;
mod liveness;
mod loss;
mod machine;
mod messages;
mod meter;
mod repair;
mod replay;
pub(crate) mod request;
mod size;
mod state;
mod stream;
mod suspicion;
pub(crate) mod timing;

pub use messages::*;
pub(crate) use meter::SUSPECT;
pub use state::Link;
pub(crate) use state::LinkSetup;

pub use crate::{
    released::{LinkEvent, LinkInput, LinkOutput},
    trouble::Trouble,
};
