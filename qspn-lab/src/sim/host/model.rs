//! How a host behaves.

use std::{ops::Range, time::Duration};

/// A host that is simulated in detail. For our own tests and benchmarks, and no promise.
#[derive(Clone, Debug, Default)]
pub struct HostModel {
    /// Each change takes effect this much later, and in order.
    pub delay: Duration,
    /// When the kernel refuses routes and rules, counted from the start of the run.
    pub refusing: Vec<Range<Duration>>,
    /// The share of them that it takes even then.
    pub still_accepted: f64,
    /// Uplinks are checked, as with `gateway_check`. Otherwise any that has a route counts as working.
    pub checks_uplinks: bool,
}
