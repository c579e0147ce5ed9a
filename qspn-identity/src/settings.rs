//! What a system is told at its start.

use std::time::Duration;

use qspn_hier::Plan;

/// The protocol's settings on one router.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// Those that the whole network shares.
    pub plan: Plan,
    /// The most paths that share the traffic for one g-node, and that reports list.
    pub max_paths: usize,
    /// How long this router bridges a split g-node before one part has to move. With zero it takes no part in bridges.
    pub bridge_time: Duration,
}

impl Settings {
    /// The default `bridge_time`: a week, for somebody to get onto the roof.
    const BRIDGE_TIME: Duration = Duration::from_secs(7 * 24 * 3600);

    /// The defaults for a network.
    pub fn new(plan: Plan) -> Self {
        Self { plan, max_paths: 4, bridge_time: Self::BRIDGE_TIME }
    }

    pub(crate) fn builds_bridges(&self) -> bool {
        !self.bridge_time.is_zero()
    }
}
