//! All that the daemon knows of the kernel. The methods that work on it are in the modules above.

use std::os::fd::{AsFd, BorrowedFd};

use tokio::sync::watch;

use super::{monitor::NetlinkMonitor, repairs::Repairs};
use crate::{
    addresses::{clashes::Clashes, store::Addresses},
    dhcp::supervisor::Dhcp,
    gateways::state::Gateways,
    interfaces::list::{Interface, Interfaces},
    lanes::state::Lanes,
    lans::{routing::LanRouting, store::Lans},
    netlink::socket::NetlinkSocket,
    prefixes::state::Prefixes,
    probes::state::Probes,
    routes::{gateways::MacGateways, hops::RouteResolver, store::RouteStore},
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
    pub(crate) repairs: Repairs,
    pub(crate) tuning: Tuning,
    pub(crate) interfaces: Interfaces,
    pub(crate) addresses: Addresses,
    pub(crate) mac_gateways: MacGateways,
    pub(crate) gateways: Gateways,
    pub(crate) routes: RouteStore,
    pub(crate) lanes: Lanes,
    pub(crate) lans: Lans,
    pub(crate) dhcp: Dhcp,
    /// False once the daemon is ending.
    pub(crate) is_serving: bool,
    pub(crate) lan_routing: watch::Sender<LanRouting>,
    pub(crate) clashes: Clashes,
    pub(crate) takeover: Takeover,
    pub(crate) prefixes: Prefixes,
    pub(crate) probes: Probes,
}

impl Kernel {
    /// All interfaces but the loopback and our lane devices.
    pub fn interfaces(&self) -> impl Iterator<Item = Interface> {
        self.interfaces.with_credible_speeds()
    }

    /// How many wanted addresses, routes, neighbour entries, rules and devices the kernel does not have.
    pub(crate) fn refused(&self) -> usize {
        let addresses = self.addresses.refused(self.interfaces.has_ipv6()) + self.lans.refused;
        let lanes = self.lanes.macvlans.refused();
        addresses + self.routes.refused() + self.mac_gateways.refused() + lanes + self.prefixes.refused()
    }

    pub(crate) fn resolver(&self) -> RouteResolver<'_> {
        let Self { interfaces, addresses, mac_gateways: gateways, lanes, prefixes, .. } = self;
        RouteResolver { interfaces, addresses, gateways, lanes, prefix_tables: prefixes.tables() }
    }
}

impl AsFd for Kernel {
    /// Readable when [`Kernel::on_readable`] has something.
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.monitor.as_fd()
    }
}
