//! Reports: what a router tells of itself when it is asked. It is wiring between our own crates, and no promise.
//!
//! The hierarchy hides distant routers, so the only way to see them is to ask. A question travels on the overlay, in the
//! protocol's own frames. So it needs no open port, and arrives where IP forwarding is what is broken.
//!
//! | module | runs in | job |
//! | --- | --- | --- |
//! | [`service`] | the system | Carries one question and its answer, in pages. It has its driver write the router's own reports. |
//! | [`inquiry`] | the command | Decides whom to ask next: for the whole mesh, for the way to an address, or for prefixes' owners. |
//! | [`view`] | the command | Puts the answers together, in the form of the commands' JSON. |
#![forbid(unsafe_code)]
#![doc(hidden)]

pub mod inquiry;
mod question;
pub mod service;
mod summary;
pub mod view;
mod wire;

pub use self::{
    question::{Ask, Failure, Topic, Whom},
    summary::{Exit, Location, LostLink, Offer, ReportedLink, ReportedProblem, Summary, Way, WayEnd},
    wire::{Bytes, Network, Text},
};

/// The number that this code has, or will have, in docs/reference/compatibility.md. The version in Cargo.toml never
/// changes.
pub const RELEASE: u8 = 3;

/// What the daemon's page and the simulator's report draw their maps with.
pub const MAP_SCRIPT: &str = include_str!("drawing/zoom.js");
pub const MAP_STYLE: &str = include_str!("drawing/map.css");

/// The hops that a packet from a Linux host can take, unless its owner has changed that.
pub const DEFAULT_TTL: u32 = 64;
