//! QSPN routing as state machines that touch no socket, clock or thread.
#![forbid(unsafe_code)]

pub mod kernel;
mod transport;
pub mod units;

pub use transport::{Endpoint, MAX_FRAME, PortId, Transport};
