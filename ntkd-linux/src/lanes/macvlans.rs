//! Lanes. Each has a routing table, and a macvlan on each of its ports and their tunnels. A rule sends what arrives on
//! those macvlans to that table.
//!
//! The macvlans have no address and answer no ARP. On the link they send nothing but the kernel's MLD report as they
//! come up. On a network card that cannot filter several unicast addresses, the kernel turns on promiscuous mode for
//! them.

use litemap::LiteMap;
use qspn_core::{PortId, kernel::Lane};

use super::tunnels::Tunnels;
use crate::{
    interfaces::{
        devices::{DeviceAction, DeviceChange, LaneSlot, Macvlan, MacvlanName, forbid_addresses},
        list::Interfaces,
    },
    netlink::{message::IpFamily, socket::NetlinkSocket},
    rules::lanes::Rules,
    sysctls::tuning::Tuning,
};

struct WantedLane {
    /// `None` while all slots are taken.
    slot: Option<LaneSlot>,
    /// Empty once the lane is no longer wanted, until [`LaneDevices::sync`] removes it.
    ports: Vec<PortId>,
}

/// The lanes that the protocol wants, and the macvlans and rules that the kernel has.
#[derive(Default)]
pub struct LaneDevices {
    wanted: LiteMap<Lane, WantedLane>,
    pub devices: LiteMap<MacvlanName, Macvlan>,
    pub rules: Rules,
    /// Slots in which an earlier daemon left something. They are neither touched nor given to another lane.
    inherited: Vec<LaneSlot>,
    refused: usize,
}

impl LaneDevices {
    pub fn want(&mut self, lane: Lane, ports: Vec<PortId>) {
        let slot = self.wanted.get(&lane).and_then(|wanted| wanted.slot).or_else(|| self.allocate_slot(lane));
        self.wanted.insert(lane, WantedLane { slot, ports });
    }

    /// Spares all slots that have a device or a rule, and those whose tables have routes, until the sweep.
    pub fn inherit(&mut self, with_routes: impl Iterator<Item = LaneSlot>) {
        let named = self.devices.keys().copied().chain(self.rules.devices()).map(|name| name.slot);
        self.inherited = named.chain(with_routes).collect();
    }

    pub fn sweep(&mut self) {
        self.inherited.clear();
    }

    /// Adopts the slot that an earlier daemon gave this lane, or else takes a free one.
    fn allocate_slot(&mut self, lane: Lane) -> Option<LaneSlot> {
        let inherited =
            self.devices.iter().find(|(name, device)| device.mac == lane.mac() && self.inherited.contains(&name.slot));
        if let Some((name, _)) = inherited {
            self.inherited.retain(|&slot| slot != name.slot);
            return Some(name.slot);
        }
        let taken: Vec<LaneSlot> = self.wanted.values().filter_map(|wanted| wanted.slot).collect();
        LaneSlot::all().find(|slot| !taken.contains(slot) && !self.inherited.contains(slot))
    }

    /// The table of a lane that has ports.
    pub fn table(&self, lane: Lane) -> Option<u32> {
        self.wanted.get(&lane).filter(|wanted| !wanted.ports.is_empty())?.slot.map(LaneSlot::table)
    }

    pub fn refused(&self) -> usize {
        self.refused + self.rules.refused() + self.wanted.values().filter(|wanted| wanted.slot.is_none()).count()
    }

    /// The devices that should exist, with their hardware addresses.
    fn plan(&self, interfaces: &Interfaces, tunnels: &Tunnels) -> LiteMap<MacvlanName, [u8; 6]> {
        let mut plan = LiteMap::new();
        for (lane, wanted) in &self.wanted {
            let Some(slot) = wanted.slot else { continue };
            for port in wanted.ports.iter().filter_map(|&port| interfaces.port(port)) {
                let parents = [port].into_iter().chain(tunnels.device(port.interface.index, interfaces));
                for parent in parents.map(|link| &link.interface).filter(|parent| parent.mac.is_some()) {
                    plan.insert(MacvlanName { slot, parent: parent.index }, lane.mac());
                }
            }
        }
        plan
    }

    /// Brings devices and rules in line. A device is up only while its rules are there, or its packets would take the
    /// main table. With `thorough`, the settings of devices that are up are checked too.
    pub fn sync(
        &mut self,
        netlink: &mut NetlinkSocket,
        interfaces: &Interfaces,
        tunnels: &Tunnels,
        tuning: &mut Tuning,
        thorough: bool,
    ) {
        self.wanted.retain(|_, wanted| !wanted.ports.is_empty());
        let plan = self.plan(interfaces, tunnels);
        let surplus = self.devices.iter().filter(|(name, device)| plan.get(name) != Some(&device.mac));
        let surplus = surplus.filter(|(name, _)| !self.inherited.contains(&name.slot));
        self.commit(netlink, surplus.map(|(&name, _)| (name, DeviceAction::Delete)).collect());

        let absent = plan.iter().filter(|(name, _)| !self.devices.contains_key(name));
        let creations = absent.map(|(&name, &mac)| (name, DeviceAction::CreateMacvlan { parent: name.parent, mac }));
        self.commit(netlink, creations.collect());
        let families: Vec<_> = tuning.families().filter(|&f| f == IpFamily::V4 || interfaces.has_ipv6()).collect();
        self.rules.sync(netlink, &families, plan.keys().copied(), |name| self.inherited.contains(&name.slot));

        let mut actions = Vec::new();
        for (&name, device) in self.devices.iter().filter(|(name, _)| plan.contains_key(name)) {
            let ipv6 = interfaces.device(name.parent).is_some_and(|parent| parent.ipv6);
            if !device.up {
                forbid_addresses(netlink, &name.to_string());
                actions.push((name, DeviceAction::BringUp));
            }
            if thorough || !device.up {
                tuning.tune_lane(&name.to_string(), ipv6);
            }
        }
        self.commit(netlink, actions);
        self.refused =
            plan.iter().filter(|&(name, &mac)| self.devices.get(name) != Some(&Macvlan { mac, up: true })).count();
    }

    fn commit(&mut self, netlink: &mut NetlinkSocket, actions: Vec<(MacvlanName, DeviceAction)>) {
        let changes = Vec::from_iter(actions.iter().map(|&(name, action)| DeviceChange::macvlan(name, action)));
        for ((name, action), _) in actions.into_iter().zip(netlink.commit(&changes)).filter(|&(_, done)| done) {
            match action {
                DeviceAction::CreateMacvlan { mac, .. } => _ = self.devices.insert(name, Macvlan { mac, up: false }),
                DeviceAction::BringUp => _ = self.devices.entry(name).and_modify(|device| device.up = true),
                DeviceAction::Delete => _ = self.devices.remove(&name),
                DeviceAction::CreateVxlan { .. } => {}
            }
        }
    }
}
