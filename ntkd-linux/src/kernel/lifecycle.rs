//! Takes the host over at the start, and gives it back at the exit.

use std::{io, path::PathBuf};

use anyhow::{Context, Result, bail, ensure};
use qspn_hier::Prefix;
use tracing::warn;

use super::{
    monitor::NetlinkMonitor,
    repairs::Repairs,
    state::{Kernel, Takeover},
    sync::SyncScope,
};
use crate::{
    addresses::{clashes::Clashes, store::Addresses},
    dhcp::supervisor::Dhcp,
    gateways::state::Gateways,
    interfaces::{devices::LaneSlot, list::Interfaces},
    lanes::state::Lanes,
    lans::{lan_numbers::LanNumbers, pool::LanPool, store::Lans},
    netlink::{
        fib,
        headers::InterfaceHeader,
        message::{IpFamily, NetlinkRequest},
        socket::NetlinkSocket,
    },
    prefixes::state::Prefixes,
    probes::state::Probes,
    routes::{gateways::MacGateways, store::RouteStore},
    sysctls::{sysctl::Sysctls, tuning::Tuning},
    tables::PrefixTables,
};

/// "n" in ASCII.
pub const DEFAULT_PROTOCOL: u8 = 110;

/// Above the metrics that routes get by default, so that an operator's route to the same prefix wins.
pub const DEFAULT_METRIC: u32 = 2000;

const RTPROT_RA: u8 = 9;

pub struct KernelOptions {
    /// The mesh's prefixes. Their families are those that get forwarded.
    pub networks: Vec<Prefix>,
    /// The bits that a node's positions take after those prefixes. The rest are the node's own.
    pub level_bits: u8,
    /// The mark on all that we add. Whatever carries it is taken for ours.
    pub protocol: u8,
    pub metric: u32,
    pub lan_numbers: LanNumbers,
    pub lan_pool: LanPool,
    /// The control socket, beside which dnsmasq's files lie.
    pub socket: PathBuf,
    /// The file for the sysctls' original values, and the one that earlier releases kept them in.
    pub journal: PathBuf,
    pub old_journal: Option<PathBuf>,
}

/// Checks for CAP_NET_ADMIN over this network namespace, and changes nothing.
pub fn check_capability() -> Result<()> {
    let mut netlink = NetlinkSocket::open(0).context("cannot open a netlink socket: allow the daemon AF_NETLINK")?;
    // The kernel checks the capability before it finds that this request names no interface.
    match netlink.attempt(NetlinkRequest::new(libc::RTM_SETLINK, 0, &InterfaceHeader::default())) {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            bail!(
                "changing routes needs CAP_NET_ADMIN: run as root, or grant it with `setcap cap_net_admin,cap_net_raw+ep`"
            )
        }
        _ => Ok(()),
    }
}

impl Kernel {
    /// Makes the host a router. What an earlier daemon left stays until the protocol asks for the sweep.
    pub fn open(options: KernelOptions) -> Result<Self> {
        let KernelOptions {
            networks,
            level_bits,
            protocol,
            metric,
            lan_numbers,
            lan_pool,
            socket,
            journal,
            old_journal,
        } = options;
        let reserved = protocol <= libc::RTPROT_STATIC || protocol == RTPROT_RA;
        ensure!(!reserved, "route protocol {protocol} is the system's: use a free number such as {DEFAULT_PROTOCOL}");
        ensure!(metric > 0, "route metric 0 would overwrite static routes: use one such as {DEFAULT_METRIC}");
        let netlink = NetlinkSocket::open(protocol).context("cannot open a netlink socket")?;
        let is_used = |family: &IpFamily| networks.iter().any(|network| IpFamily::of(network.start()) == *family);
        let families = Vec::from_iter([IpFamily::V4, IpFamily::V6].into_iter().filter(is_used));
        let mut kernel = Self {
            monitor: NetlinkMonitor::open(netlink.port).context("cannot listen to netlink notifications")?,
            netlink,
            repairs: Repairs::default(),
            prefixes: Prefixes::new(&networks, &families, protocol),
            tuning: Tuning::new(Sysctls::open(journal, old_journal), families),
            interfaces: Interfaces::default(),
            addresses: Addresses::new(&networks, protocol),
            mac_gateways: MacGateways::default(),
            gateways: Gateways::new(PrefixTables::new(protocol)),
            routes: RouteStore::new(metric),
            lanes: Lanes::default(),
            probes: Probes::default(),
            lans: Lans::new(&networks, level_bits, metric, lan_numbers, lan_pool),
            dhcp: Dhcp::new(&socket),
            is_serving: true,
            lan_routing: Default::default(),
            clashes: Clashes::new(&networks),
            takeover: Takeover::Sparing { has_routes: false },
        };
        kernel.take_over().context("cannot read the kernel's interfaces and routes")?;
        Ok(kernel)
    }

    fn take_over(&mut self) -> io::Result<()> {
        let leftovers = self.refresh()?;
        self.takeover = Takeover::Sparing { has_routes: !leftovers.is_empty() };
        self.lanes.macvlans.inherit(leftovers.iter().filter_map(|key| LaneSlot::of_table(key.table)));
        self.interfaces.changed = false;

        self.clashes.review(&mut self.netlink, &self.addresses);
        if !self.interfaces.has_ipv6() && self.tuning.families().any(|family| family == IpFamily::V6) {
            warn!("IPv6 is switched off on lo, so this host gets no IPv6 address or routes");
        }
        self.find_uplinks()?;
        self.tuning.tune_host(&self.interfaces);
        self.raise_loopback();
        Ok(())
    }

    fn find_uplinks(&mut self) -> io::Result<()> {
        let advertised = fib::list(&mut self.netlink, Some(RTPROT_RA), |route| Some(route.spec.hops.first()?.index))?;
        self.tuning.accept_ra.note_uplinks(advertised, &self.interfaces);
        Ok(())
    }

    /// Removes all that has our mark, and restores the sysctls.
    pub fn close(mut self) {
        self.stop_dhcp();
        self.gateways.close(&mut self.netlink, &self.interfaces);
        self.addresses.want(&[]);
        self.lans.close();
        self.prefixes.close();
        self.routes = RouteStore::default();
        self.lanes = Lanes::default();
        self.lanes.tunnels.sweep();
        self.takeover = Takeover::Swept;
        // Someone else's changes can interrupt a listing, and no later repair would make up for it.
        for _ in 0..3 {
            match self.refresh() {
                Ok(unwanted) => self.remove_routes(unwanted),
                Err(error) => self.netlink.note_failure(&"read the kernel's state", &error),
            }
            self.sync(SyncScope::ALL);
            if !self.netlink.take_failure() {
                break;
            }
        }
        self.tuning.restore(&self.interfaces);
    }
}
