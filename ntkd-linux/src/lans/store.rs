//! Keeps a part of the node's own prefixes on each interface of the setting `lan`.
//!
//! The mesh routes those prefixes to this node already, so nothing is announced.

use std::{io, net::IpAddr};

use qspn_core::kernel::HostAddress;
use qspn_hier::Prefix;
use qspn_prefix::owners::Lan;

use super::{
    lan_addresses::{LanAddress, LanAddressChange, LanAddressState},
    lan_numbers::{LanNumbers, NumberedLan},
    lan_subnets::{self, network_of},
    pool::{DRAWN_LENGTH, LanPool, Occupied},
};
use crate::{
    addresses::store::{AddressMessage, Addresses},
    clock,
    interfaces::list::{Interfaces, LOOPBACK},
    netlink::{fib, socket::NetlinkSocket},
    prefix_kinds::is_routable,
    sysctls::tuning::Tuning,
};

/// Why an interface cannot have a LAN's addresses.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LanObstacle {
    Missing,
    Down,
    /// It is a port of the bridge, bond or the like with this index.
    Enslaved(u32),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct LanDevice {
    pub index: u32,
    pub ipv6: bool,
}

/// One of the mesh's prefixes, and the length of each node's own part of it.
#[derive(Clone, Copy)]
pub struct NodeBlocks {
    pub network: Prefix,
    pub length: u8,
}

impl NodeBlocks {
    pub fn capacity(self) -> usize {
        lan_subnets::capacity(self.network.start().is_ipv4(), self.length)
    }
}

pub struct Lans {
    /// In the order of the setting.
    pub list: Vec<NumberedLan>,
    numbers: LanNumbers,
    pub pool: LanPool,
    /// The range to draw from, if LANs draw at all.
    pub range: Option<Prefix>,
    /// The IPv4 addresses that the LANs have from others than us, with room for clients.
    pub kept: Vec<LanAddress>,
    pub blocks: Vec<NodeBlocks>,
    /// One below that of our routes, so that a LAN which is the node's whole prefix wins over its `unreachable` route.
    pub metric: u32,
    /// The node's mesh addresses. `None` until it has had a current one, and an earlier daemon's LANs stay meanwhile.
    held: Option<Vec<HostAddress>>,
    /// For each of `list`, its interface at the last sync.
    devices: Vec<Result<LanDevice, LanObstacle>>,
    /// Our addresses at the last sync, and the operator's where those are the very ones that we want.
    pub installed: Vec<(LanAddress, LanAddressState)>,
    /// The kernel has been read and had nothing of ours, so a host with no LANs need not be read again.
    is_clean: bool,
    /// How many addresses the kernel has refused to set.
    pub refused: usize,
}

pub fn find_device(name: &str, interfaces: &Interfaces) -> Result<LanDevice, LanObstacle> {
    let index = interfaces.list().find(|interface| interface.name == name).ok_or(LanObstacle::Missing)?.index;
    let device = interfaces.device(index).ok_or(LanObstacle::Missing)?;
    match device.taken_by() {
        Some((master, _)) => Err(LanObstacle::Enslaved(master)),
        None if !device.up => Err(LanObstacle::Down),
        None => Ok(LanDevice { index, ipv6: device.ipv6 }),
    }
}

impl Lans {
    pub fn new(networks: &[Prefix], level_bits: u8, route_metric: u32, numbers: LanNumbers, pool: LanPool) -> Self {
        let blocks = |&network: &Prefix| NodeBlocks { network, length: network.length().saturating_add(level_bits) };
        Self {
            list: Vec::new(),
            numbers,
            pool,
            range: None,
            kept: Vec::new(),
            blocks: networks.iter().map(blocks).collect(),
            metric: route_metric.saturating_sub(1),
            held: None,
            devices: Vec::new(),
            installed: Vec::new(),
            is_clean: false,
            refused: 0,
        }
    }

    /// Takes the settings, and returns true if they have changed.
    pub fn configure(&mut self, names: &[String], range: Option<Prefix>) -> bool {
        let range = range.filter(|_| self.blocks.iter().any(|it| it.network.start().is_ipv4()));
        let is_new_range = std::mem::replace(&mut self.range, range) != range;
        if self.list.iter().map(|lan| &lan.name).eq(names) {
            return is_new_range;
        }
        let capacity = self.blocks.iter().map(|blocks| blocks.capacity()).filter(|&capacity| capacity > 0).min();
        self.list = self.numbers.assign(names, capacity.unwrap_or(0));
        true
    }

    /// Takes the node's mesh addresses.
    pub fn follow(&mut self, addresses: &[HostAddress]) {
        if self.held.is_some() || addresses.iter().any(|address| address.current) {
            self.held = Some(addresses.to_vec());
        }
    }

    /// Stops sparing an earlier daemon's addresses.
    pub fn sweep(&mut self) {
        self.held.get_or_insert_default();
    }

    /// Has the next sync remove all addresses. The stored numbers stay.
    pub fn close(&mut self) {
        self.list.clear();
        self.sweep();
        self.is_clean = false;
    }

    /// Whether a LAN's interface has come, gone or changed since the last sync.
    pub fn is_outdated(&self, interfaces: &Interfaces) -> bool {
        !self.list.iter().map(|lan| find_device(&lan.name, interfaces)).eq(self.devices.iter().copied())
    }

    /// The LANs whose interfaces are up.
    pub fn usable(&self) -> impl Iterator<Item = (&NumberedLan, LanDevice)> {
        self.list.iter().zip(&self.devices).filter_map(|(lan, device)| Some((lan, (*device).ok()?)))
    }

    /// The router's IPv4 address for a LAN's clients. One that the LAN had already comes first.
    pub fn ipv4(&self, index: u32) -> Option<LanAddress> {
        let ours = self.installed.iter().filter(|it| it.1 == LanAddressState::Current).map(|it| &it.0);
        self.kept.iter().chain(ours).find(|it| it.index == index && it.ip.is_ipv4()).copied()
    }

    /// The networks from the pool that are in place.
    pub fn drawn(&self) -> impl Iterator<Item = Lan> {
        self.usable().filter_map(|(lan, LanDevice { index, .. })| {
            let prefix = self.pool.network(&lan.name)?;
            let is_installed = self.installed.iter().any(|(it, _)| it.index == index && it.ip == prefix.host());
            is_installed.then_some(Lan { prefix, device: index })
        })
    }

    /// Whether a LAN has IPv4 neither from the node's own prefix nor from anybody else.
    fn needs_pool(&self, lan: &NumberedLan, index: u32) -> bool {
        let has_room = |it: &NodeBlocks| it.network.start().is_ipv4() && usize::from(lan.number) < it.capacity();
        self.range.is_some() && !self.blocks.iter().any(has_room) && self.kept.iter().all(|it| it.index != index)
    }

    fn draw(&mut self, foreign: &[LanAddress], announced: &dyn Fn() -> Vec<Prefix>) {
        let is_usable = |it: &LanAddress| {
            it.ip.is_ipv4()
                && it.length <= lan_subnets::IPV4_LONGEST
                && network_of(it.ip, it.length).is_some_and(is_routable)
        };
        let is_on_lan = |it: &LanAddress| self.usable().any(|(_, device)| device.index == it.index);
        self.kept = foreign.iter().copied().filter(|it| is_usable(it) && is_on_lan(it)).collect();
        if self.held.iter().flatten().any(|address| address.current) {
            let wanting = self.usable().filter(|(lan, device)| self.needs_pool(lan, device.index));
            let names = Vec::from_iter(wanting.map(|(lan, _)| lan.name.clone()));
            let host = Vec::from_iter(foreign.iter().filter_map(|it| network_of(it.ip, it.length)));
            let names = Vec::from_iter(names.iter().map(String::as_str));
            self.pool.review(clock::now(), self.range, &names, Occupied { host: &host, announced });
        }
    }

    /// Reads the LANs' addresses, and sends the difference from those that are wanted. `announced` gives other routers'
    /// prefixes.
    pub fn sync(
        &mut self,
        netlink: &mut NetlinkSocket,
        interfaces: &Interfaces,
        host: &Addresses,
        tuning: &mut Tuning,
        announced: &dyn Fn() -> Vec<Prefix>,
    ) {
        self.tune(interfaces, tuning);
        if self.is_clean && self.list.is_empty() {
            return;
        }
        match self.read(netlink, interfaces, host) {
            Ok(foreign) => {
                self.draw(&foreign, announced);
                self.commit(netlink, &foreign);
            }
            Err(error) => netlink.note_failure(&"read the LANs' addresses", &error),
        }
    }

    fn tune(&mut self, interfaces: &Interfaces, tuning: &mut Tuning) {
        let devices = Vec::from_iter(self.list.iter().map(|lan| find_device(&lan.name, interfaces)));
        let is_lan = |index| {
            let device = interfaces.device(index);
            device.is_some_and(|device| self.list.iter().any(|lan| lan.name == device.interface.name))
        };
        for old in self.devices.iter().flatten().filter(|old| !is_lan(old.index) && !interfaces.is_attached(old.index))
        {
            tuning.release_port(old.index, interfaces);
        }
        for device in devices.iter().flatten() {
            tuning.tune_lan(device.index, interfaces);
        }
        self.devices = devices;
    }

    /// Before Linux 5.18 an address keeps no protocol, so there its metric is the mark.
    fn is_ours(&self, address: &AddressMessage, protocol: u8) -> bool {
        let could_be_ours = |ip| {
            self.own_prefix(ip).is_some() || self.pool.has_drawn(ip) || self.installed.iter().any(|it| it.0.ip == ip)
        };
        let has_our_metric = || address.metric == Some(self.metric) && could_be_ours(address.ip);
        address.index != LOOPBACK && address.protocol.map_or_else(has_our_metric, |mark| mark == protocol)
    }

    /// Fills `installed` with our addresses, and returns the others'.
    fn read(
        &mut self,
        netlink: &mut NetlinkSocket,
        interfaces: &Interfaces,
        host: &Addresses,
    ) -> io::Result<Vec<LanAddress>> {
        let (addresses, protocol) = (host.list(netlink)?, netlink.protocol);
        let routes =
            fib::list(netlink, Some(libc::RTPROT_KERNEL), |it| Some((it.spec.hops.first()?.index, it.key.prefix)))?;
        let (mut ours, mut foreign) = (Vec::new(), Vec::new());
        for address in &addresses {
            if self.is_ours(address, protocol) {
                let has_route = address.subnet().is_some_and(|subnet| routes.contains(&(address.index, subnet)))
                    || interfaces.device(address.index).is_none_or(|device| !device.up);
                ours.push((LanAddress::of(address), LanAddressState::of(address, has_route)));
            } else {
                foreign.push(LanAddress::of(address));
            }
        }
        self.is_clean = ours.is_empty() && self.list.is_empty();
        self.installed = ours;
        Ok(foreign)
    }

    /// The own prefix of the node that `ip` belongs to.
    fn own_prefix(&self, ip: IpAddr) -> Option<Prefix> {
        network_of(ip, self.blocks.iter().find(|blocks| blocks.network.contains(ip))?.length)
    }

    /// The addresses that are to be current. The router takes the second address of each network.
    fn wanted(&self, held: &[HostAddress]) -> Vec<LanAddress> {
        let (numbers, mut wanted) = (Vec::from_iter(self.list.iter().map(|lan| lan.number)), Vec::new());
        for blocks in &self.blocks {
            let current = held.iter().find(|address| address.current && blocks.network.contains(address.ip));
            let Some(own) = current.and_then(|address| self.own_prefix(address.ip)) else { continue };
            for (&number, device) in numbers.iter().zip(&self.devices) {
                if let (Ok(device), Some(subnet)) = (device, lan_subnets::subnet(own, number, &numbers))
                    && (device.ipv6 || own.start().is_ipv4())
                {
                    wanted.push(LanAddress { index: device.index, ip: subnet.host(), length: subnet.length() });
                }
            }
        }
        for (lan, LanDevice { index, .. }) in self.usable().filter(|(lan, device)| self.needs_pool(lan, device.index)) {
            wanted.extend(self.pool.network(&lan.name).map(|it| LanAddress {
                index,
                ip: it.host(),
                length: DRAWN_LENGTH,
            }));
        }
        wanted
    }

    /// What becomes of an address of ours that is not to be current. `None` is its removal.
    fn retired_state(&self, address: LanAddress, held: &[HostAddress]) -> Option<LanAddressState> {
        self.devices.iter().flatten().find(|device| device.index == address.index)?;
        let node = self.own_prefix(address.ip)?.host();
        match held.iter().find(|held| held.ip == node) {
            // The node has not moved, but the list has changed. The network may be another LAN's now.
            Some(held) if held.current => None,
            Some(_) => Some(LanAddressState::Deprecated),
            // DHCP cannot tell clients of a change. And a mesh address must not be kept from its next holder.
            None => (address.ip.is_ipv6() && address.ip != node).then_some(LanAddressState::Expiring),
        }
    }

    fn commit(&mut self, netlink: &mut NetlinkSocket, foreign: &[LanAddress]) {
        let Some(held) = &self.held else { return };
        let (mut wanted, mut changes) = (self.wanted(held), Vec::new());
        let change = |address, exists, to| LanAddressChange { address, metric: self.metric, exists, to };
        for &(address, state) in &self.installed {
            let is_wanted = wanted.contains(&address);
            let to = if is_wanted { Some(LanAddressState::Current) } else { self.retired_state(address, held) };
            if state == LanAddressState::Altered {
                // Only an address that is added anew gets its route back.
                changes.push(change(address, true, None));
                continue;
            }
            wanted.retain(|&other| other != address);
            if to != Some(state) {
                changes.push(change(address, true, to));
            }
        }
        for address in wanted {
            if foreign.contains(&address) {
                self.installed.push((address, LanAddressState::Current));
            } else {
                changes.push(change(address, false, Some(LanAddressState::Current)));
            }
        }
        self.refused = 0;
        for (change, done) in changes.iter().zip(netlink.commit(&changes)) {
            if done {
                self.installed.retain(|&(address, _)| address != change.address);
                self.installed.extend(change.to.map(|state| (change.address, state)));
            } else if change.to.is_some() {
                self.refused += 1;
            }
        }
    }
}
