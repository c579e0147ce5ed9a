//! A driver for the daemon's machines that lets a test lie, eavesdrop and inject, and the fuzz targets' bodies.
//!
//! Everything here panics when it fails, which is how a test fails.
#![forbid(unsafe_code)]

#[path = "../../../ntkd/src/dns/mod.rs"]
#[expect(dead_code, reason = "only the daemon forwards queries")]
mod dns;
pub mod fuzz;
pub mod fuzz_dns;
pub mod fuzz_report;
mod lan;
pub mod names;
mod node;
#[path = "../../../ntkd/src/state.rs"]
#[expect(dead_code, reason = "the daemon has no library, and only its reader is needed")]
mod state;

pub use lan::{Lan, endpoint, plan, seat};
pub use node::{Node, Sent};
