//! All that the daemon knows of the kernel. The methods that work on it are in the modules above.

use std::{
    os::fd::{AsFd, BorrowedFd},
    time::Instant,
};

use super::{interference::Interference, monitor::NetlinkMonitor};
use crate::{
    addresses::{clashes::Clashes, store::Addresses},
    interfaces::list::{Interface, Interfaces},
    lanes::{links::LaneLinks, macvlans::LaneDevices, tunnels::Tunnels},
    lans::store::Lans,
    netlink::socket::NetlinkSocket,
    prefixes::state::PrefixState,
    routes::{gateways::MacGateways, hops::RouteResolver, store::RouteStore},
    schedule::RepairSchedule,
    sharing::Sharing,
    sysctls::tuning::Tuning,
};

/// What becomes of the objects that an earlier daemon left behind.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Takeover {
    /// They keep forwarding while this daemon finds its neighbours.
    Sparing { has_routes: bool },
    /// Whatever has our mark and is not wanted is removed.
    Swept,
}

/// Dropping it leaves the kernel as a SIGKILL would. [`Kernel::close`] cleans up.
pub struct Kernel {
    pub(crate) netlink: NetlinkSocket,
    pub(crate) monitor: NetlinkMonitor,
    pub(crate) schedule: RepairSchedule,
    pub(crate) tuning: Tuning,
    pub(crate) interfaces: Interfaces,
    pub(crate) addresses: Addresses,
    pub(crate) gateways: MacGateways,
    pub(crate) routes: RouteStore,
    pub(crate) lanes: LaneDevices,
    pub(crate) lans: Lans,
    pub(crate) tunnels: Tunnels,
    pub(crate) lane_links: LaneLinks,
    pub(crate) clashes: Clashes,
    pub(crate) interference: Interference,
    /// Since when every reading of the kernel's state has failed.
    pub(crate) unread_since: Option<Instant>,
    pub(crate) takeover: Takeover,
    pub(crate) sharing: Sharing,
    pub(crate) prefixes: PrefixState,
}

impl Kernel {
    /// All interfaces but the loopback and our lane devices.
    pub fn interfaces(&self) -> impl Iterator<Item = Interface> {
        self.interfaces.with_credible_speeds()
    }

    pub(crate) fn resolver(&self) -> RouteResolver<'_> {
        let Self { interfaces, addresses, gateways, lanes, tunnels, lane_links, prefixes, .. } = self;
        RouteResolver { interfaces, addresses, gateways, lanes, tunnels, lane_links, prefix_tables: prefixes.tables }
    }
}

impl AsFd for Kernel {
    /// Readable when [`Kernel::on_readable`] has something.
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.monitor.as_fd()
    }
}
