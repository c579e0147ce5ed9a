//! When the parts have something to do.

use std::time::Instant;

use qspn_core::parts::earliest;

use super::state::Kernel;
use crate::clock;

impl Kernel {
    /// When to call [`Kernel::wake`]. Any other call may move it.
    pub fn deadline(&self) -> Option<Instant> {
        let probes = self.lanes.probing.prober().deadline();
        earliest(&[
            self.repairs.schedule.deadline(),
            probes,
            self.prefixes.deadline(),
            self.probes.deadline(),
            self.gateways.deadline(),
            self.lans.pool.deadline(),
        ])
        .map(clock::instant)
    }

    /// A change of interfaces that a repair finds is reported by the next [`Kernel::on_readable`], for which its
    /// notification is waiting.
    pub fn wake(&mut self) {
        let now = clock::now();
        self.on_probes();
        self.wake_probes(now);
        if self.repairs.schedule.is_due(now) {
            self.repair();
        }
        if self.lans.pool.wake(now) {
            self.review_lans();
        }
        if self.gateways.deadline().is_some_and(|at| at <= now) {
            self.wake_gateways(now);
        }
        if self.prefixes.deadline().is_some_and(|at| at <= now) {
            self.wake_prefixes(now);
        }
    }
}
