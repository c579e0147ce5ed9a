//! The sending side of all ports, and the discovery of neighbours.
//!
//! A *stranger* is a sender whose link has never been up. A *locked* sender is one with whom we share no key.

mod congestion;
mod discovery;
mod locked;
mod machine;
mod messages;
mod neighbours;
mod outbox;
mod overload;
mod port;
mod rest;

pub use discovery::{MAX_LINKS, MAX_STRANGERS};
pub use machine::Radar;
pub use messages::{Advice, Output, RadarInput};

pub use crate::{
    link::request::LinkRequest,
    released::RadarOutput,
    usage::{MAX_SIZE_PROBE, PacketSize, Rate, Traffic},
};
