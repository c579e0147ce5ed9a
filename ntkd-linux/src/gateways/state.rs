//! Drives the choice of gateway: it keeps the tunnels' devices and entries, and sends their checks.

use std::{io, net::IpAddr};

use qspn_core::{Time, parts::earliest, wire::SystemId};
use qspn_gateway::{Chooser, Exit, MAX_TUNNELS, Terms, key_of};
use qspn_hier::Plan;

use super::{devices, loader::Loader};
use crate::{
    interfaces::{
        devices::{GATEWAY_IN, GATEWAY_OUT},
        list::Interfaces,
    },
    netlink::{
        conntrack,
        fib::{self, RouteMessage},
        message::IpFamily,
        socket::NetlinkSocket,
    },
    probes::neighbours,
    rules::prefixes::MARK_MASK,
    sysctls::tuning::Tuning,
    tables::PrefixTables,
    uplinks::echo::EchoSocket,
};

const FAMILIES: [IpFamily; 2] = [IpFamily::V4, IpFamily::V6];

/// What the routes and rules are made from.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct TunnelPlan {
    /// The device that leads to gateways.
    pub out: Option<u32>,
    /// For each family.
    pub slots: [Vec<usize>; 2],
    pub exits: [Exit; 2],
    /// The sources of an earlier daemon's routes, which serve until this one has its addresses.
    pub old_sources: [Option<IpAddr>; 2],
}

/// A next hop on that device.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Connection {
    slot: usize,
    family: IpFamily,
    key: u64,
    /// The gateway's mesh address. It is not known for an earlier daemon's.
    remote: Option<IpAddr>,
}

pub struct Gateways {
    tables: PrefixTables,
    /// Both are set once the daemon has told them.
    pub plan: Option<Plan>,
    pub id: Option<SystemId>,
    pub chooser: Chooser,
    pub firewall: Loader,
    pub draining_since: Option<Time>,
    /// What the system has been told.
    pub terms: Option<Terms>,
    connections: (Option<u32>, Vec<Connection>),
    /// Those that have been given up, and whose tracked connections have yet to go.
    released: Vec<Connection>,
    checks: Vec<((usize, usize), EchoSocket)>,
    old_sources: [Option<IpAddr>; 2],
    /// Why a device or an entry is missing.
    pub error: Option<io::Error>,
}

impl Gateways {
    pub fn new(tables: PrefixTables) -> Self {
        let (plan, id, chooser, draining_since, terms, connections, released, checks, old_sources, error) =
            Default::default();
        let firewall = Loader::new(tables.nftables());
        Self {
            tables,
            plan,
            id,
            chooser,
            firewall,
            draining_since,
            terms,
            connections,
            released,
            checks,
            old_sources,
            error,
        }
    }

    /// IPv4 has the smaller header.
    pub fn outer(&self) -> IpFamily {
        self.plan.and_then(|plan| plan.networks().map(|it| IpFamily::of(it.start())).min()).unwrap_or(IpFamily::V6)
    }

    /// Goes on from an earlier daemon's tunnels, which its connections are still marked with.
    pub fn inherit(&mut self, now: Time, netlink: &mut NetlinkSocket, interfaces: &Interfaces) {
        self.firewall.inherit();
        let Some(out) = interfaces.named(GATEWAY_OUT).map(|it| it.interface.index) else { return };
        self.connections.0 = Some(out);
        for host in neighbours::list(netlink, &|index, _| index == out) {
            let (family, key) = (IpFamily::of(host.ip), devices::key_in(host.mac));
            if let Some(slot) = (0..MAX_TUNNELS).find(|&slot| devices::next_hop(family, slot) == host.ip) {
                self.chooser.inherit(now, slot, key);
                self.connections.1.push(Connection { slot, family, key, remote: None });
            }
        }
        let own = Some(netlink.protocol);
        let routes =
            fib::list(netlink, own, |it| Some(it).filter(|it| it.spec.hops.iter().any(|hop| hop.index == out)));
        for RouteMessage { key, spec, .. } in routes.unwrap_or_default() {
            let family = IpFamily::of(key.prefix.start());
            self.old_sources[family.index()] = spec.source;
            let is_its =
                |&slot: &usize| spec.hops.iter().any(|hop| hop.gateway == Some(devices::next_hop(family, slot)));
            if let Some(slot) = (0..MAX_TUNNELS).find(is_its).filter(|_| key.table == self.tables.chosen()) {
                self.chooser.inherit_exit(now, family.index(), slot);
            }
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest(&[self.chooser.deadline(), self.firewall.deadline()])
    }

    fn mesh_address(&self, slot: usize, family: IpFamily) -> Option<IpAddr> {
        self.plan?.hosts(self.chooser.gateway(slot)?.address, None).find(|&ip| IpFamily::of(ip) == family)
    }

    /// Makes and removes the devices and their entries. `is_gateway` is whether this host may end tunnels.
    pub fn sync(
        &mut self,
        netlink: &mut NetlinkSocket,
        interfaces: &mut Interfaces,
        tuning: &mut Tuning,
        is_gateway: bool,
    ) {
        let mut wanted = Vec::new();
        for family in tuning.families() {
            for (slot, key) in self.chooser.open(family.index()) {
                let known =
                    self.connections.1.iter().find(|it| (it.slot, it.key) == (slot, key)).and_then(|it| it.remote);
                wanted.push(Connection { slot, family, key, remote: self.mesh_address(slot, self.outer()).or(known) });
            }
        }
        self.error = None;
        // Without the table, anybody on the uplink's side could send into a gateway's end.
        let ends_tunnels = is_gateway && self.firewall.is_in_force();
        let key = self.id.map(key_of);
        for (name, is_wanted, key) in [(GATEWAY_IN, ends_tunnels, key), (GATEWAY_OUT, !wanted.is_empty(), None)] {
            let fits = |mac: Option<[u8; 6]>| key.is_none() || mac.map(devices::key_in) == key;
            let is_right = interfaces.named(name).map(|it| is_wanted && it.up && fits(it.interface.mac));
            if is_right == Some(false) {
                devices::delete(netlink, name);
            }
            let is_made = is_wanted && is_right != Some(true) && (key.is_some() || name == GATEWAY_OUT);
            if is_made {
                self.error = devices::create(netlink, tuning, name, self.outer(), key).err().or(self.error.take());
            }
            if is_made || is_right == Some(false) {
                let _ = interfaces.refresh(netlink);
            }
        }
        let out = interfaces.named(GATEWAY_OUT).map(|it| it.interface.index);
        let (old_out, old) = std::mem::replace(&mut self.connections, (out, wanted.clone()));
        for gone in old
            .iter()
            .filter(|old| wanted.iter().all(|it| (it.slot, it.family, it.key) != (old.slot, old.family, old.key)))
        {
            let key = Some(gone.key).filter(|&key| wanted.iter().all(|it| it.key != key));
            out.into_iter()
                .for_each(|out| devices::disconnect(netlink, out, devices::next_hop(gone.family, gone.slot), key));
            self.checks.retain(|it| it.0 != (gone.slot, gone.family.index()));
            self.released.push(*gone);
        }
        for connection in wanted.into_iter().filter(|it| out != old_out || !old.contains(it)) {
            self.connect(netlink, connection);
        }
    }

    fn connect(&mut self, netlink: &mut NetlinkSocket, Connection { slot, family, key, remote }: Connection) {
        if let Some((out, remote)) = self.connections.0.zip(remote) {
            // A family that is off on this host fails its checks, which is all that it needs to.
            let _ = devices::connect(netlink, out, devices::next_hop(family, slot), key, remote);
        }
    }

    pub fn tunnel_plan(&self, is_swept: bool) -> TunnelPlan {
        let slots = FAMILIES
            .map(|family| self.connections.1.iter().filter(|it| it.family == family).map(|it| it.slot).collect());
        let old_sources = self.old_sources.map(|source| source.filter(|_| !is_swept));
        TunnelPlan { out: self.connections.0, slots, exits: self.chooser.exits(), old_sources }
    }

    /// Once the rules have gone. A flow that kept its mark would follow the slot to its next gateway.
    pub fn forget_released(&mut self) {
        for Connection { slot, family, .. } in self.released.drain(..).filter(|_| conntrack::has_entries()) {
            let mark = self.tables.tunnel_mark(slot);
            let _ = conntrack::select(family, &|_, its| its & MARK_MASK == mark).and_then(conntrack::Selection::delete);
        }
    }

    /// Sends the checks that are due: to the gateway's own targets, so that they prove the whole way, or else to itself.
    pub fn check(&mut self, now: Time, netlink: &mut NetlinkSocket) {
        let checks = &self.checks;
        let due = self
            .chooser
            .wake(now, &mut |slot, family| checks.iter().any(|it| it.0 == (slot, family) && it.1.take_answers()));
        for (slot, family) in due.into_iter().map(|(slot, family)| (slot, FAMILIES[family])) {
            // Someone may have flushed its entries.
            let Some(&connection) = self.connections.1.iter().find(|it| (it.slot, it.family) == (slot, family)) else {
                continue;
            };
            self.connect(netlink, connection);
            let named = self.chooser.gateway(slot).into_iter().flat_map(|it| &it.terms.targets).map(|it| it.0);
            let mut targets = Vec::from_iter(named.filter(|&ip| IpFamily::of(ip) == family));
            targets.extend(self.mesh_address(slot, family).filter(|_| targets.is_empty()));
            if self.checks.iter().all(|it| it.0 != (slot, family.index())) {
                match EchoSocket::open(family.unspecified(), None, self.tables.tunnel_mark(slot)) {
                    Ok(socket) => self.checks.push(((slot, family.index()), socket)),
                    Err(error) => self.error = Some(error),
                }
            }
            self.checks.iter_mut().filter(|it| it.0 == (slot, family.index())).for_each(|it| it.1.send(&targets));
        }
    }

    pub fn close(&mut self, netlink: &mut NetlinkSocket, interfaces: &Interfaces) {
        for name in [GATEWAY_IN, GATEWAY_OUT].into_iter().filter(|name| interfaces.named(name).is_some()) {
            devices::delete(netlink, name);
        }
        self.firewall.close();
        (self.plan, self.chooser, self.connections) = Default::default();
    }
}
