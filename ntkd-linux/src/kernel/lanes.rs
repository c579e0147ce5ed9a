//! Has the lanes' probes sent and read, and their outcome put into the kernel.

use std::os::fd::BorrowedFd;

use qspn_core::{PortId, kernel::LaneLink, wire::Features};

use super::{state::Kernel, sync::SyncScope};
use crate::{clock, lanes::state::Lanes};

impl Kernel {
    /// For a mesh with internal addresses. Returns the socket to watch for [`Kernel::on_probes`], if it could be
    /// opened.
    pub fn start_probing(&mut self) -> Option<BorrowedFd<'_>> {
        self.lanes.probing.open();
        self.review_lane_links();
        self.lanes.probing.fd()
    }

    /// Takes all the links over which lanes are reached, ours and the neighbours'.
    pub fn set_lane_links(&mut self, links: &[LaneLink]) {
        self.lanes.probing.set_links(clock::now(), links);
        self.apply_lane_links();
    }

    /// The ports whose features have changed since this was last asked.
    pub fn take_features(&mut self) -> Vec<(PortId, Features)> {
        self.lanes.probing.take_features()
    }

    /// Reads some probes, and sends those that are due. Returns true if there may be more to read.
    pub fn on_probes(&mut self) -> bool {
        let (Lanes { macvlans, tunnels, probing }, now) = (&mut self.lanes, clock::now());
        let has_more = probing.receive(now, &self.interfaces, macvlans);
        probing.send(now, &self.interfaces, tunnels);
        if probing.needs_review() {
            self.apply_lane_links();
        }
        has_more
    }

    fn apply_lane_links(&mut self) {
        if self.review_lane_links() {
            self.sync(SyncScope::PORTS);
            self.retry_failures();
        }
    }
}
