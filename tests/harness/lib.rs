//! Runs the built `ntkd` on hosts in namespaces, for the end-to-end tests and the benchmark.
//!
//! `E2E_NTKD` names another binary, absolute or from the workspace's root, and `E2E_TRANSPORT` its transport.
//! Everything here panics when it fails, which is how a test fails.

mod binary;
mod echoes;
mod host;
mod net;
mod stream;
mod traffic;

use std::{
    thread,
    time::{Duration, Instant},
};

pub use binary::{build, ntkd, transport};
pub use echoes::Echoes;
pub use host::{complaint, printed, tool};
pub use net::Net;
use qspn_lab::mesh;
pub use qspn_lab::mesh::{
    Family::{V4, V6},
    Medium::{self, Radio, Wired},
    Signal, skip,
};
pub use stream::Stream;

/// Far longer than anything takes, so that a busy machine fails no test.
pub const PATIENCE: Duration = Duration::from_secs(90);

pub const PAIR: &[(usize, usize)] = &[(0, 1)];
pub const LINE: &[(usize, usize)] = &[(0, 1), (1, 2)];
/// Link 0 is `mesh0` at both its ends, and host 2 is the way around it.
pub const TRIANGLE: &[(usize, usize)] = &[(0, 1), (0, 2), (1, 2)];
/// Two disjoint ways from host 0 to host 3.
pub const DIAMOND: &[(usize, usize)] = &[(0, 1), (0, 2), (1, 3), (2, 3)];

/// Runs the calling test's `body` in namespaces of its own, if the machine has these tools.
pub fn scenario(tools: &[&str], body: impl FnOnce()) {
    if !mesh::is_isolated() {
        if let Some(missing) = tools.iter().find(|name| host::find(name).is_none()) {
            return skip(format!("`{missing}` is not installed"));
        }
        build();
    }
    mesh::isolated(body);
}

#[track_caller]
pub fn until(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "waited in vain until {what}");
        thread::sleep((start.elapsed() / 10).clamp(Duration::from_millis(20), Duration::from_millis(250)));
    }
}
