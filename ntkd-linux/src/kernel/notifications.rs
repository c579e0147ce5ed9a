//! Reads the kernel's notifications, and schedules a repair if they show a change that is not ours.

use std::{mem, net::IpAddr};

use libc::{RTM_DELADDR, RTM_DELLINK, RTM_NEWADDR, RTM_NEWLINK};
use litemap::LiteMap;

use super::state::Kernel;
use crate::{
    addresses::store::AddressState,
    clock,
    interfaces::{
        devices::{Macvlan, MacvlanName},
        list::{InterfaceMessage, LOOPBACK},
    },
    netlink::{
        headers::NetconfHeader,
        message::NetlinkMessage,
        next_hop_objects::{RTM_DELNEXTHOP, RTM_NEWNEXTHOP},
    },
    routes::gateways::{NeighbourEntry, NeighbourKey, NeighbourMessage},
    rules::lanes::PolicyRule,
};

const RTM_NEWNETCONF: u16 = 80;
const NETCONFA_IFINDEX: u16 = 1;
const NETCONFA_FORWARDING: u16 = 2;
const NETCONFA_RP_FILTER: u16 = 3;
const NETCONFA_IFINDEX_ALL: u32 = u32::MAX;

/// The last notified state of objects whose notifications include the echoes of our own changes. Several changes may
/// be queued for one object, so only the last can be compared with our record. `None` is a removal.
#[derive(Default)]
struct LastStates {
    addresses: LiteMap<IpAddr, Option<AddressState>>,
    neighbours: LiteMap<NeighbourKey, Option<NeighbourEntry>>,
    macvlans: LiteMap<MacvlanName, Option<Macvlan>>,
}

impl Kernel {
    /// Reads all notifications. Returns true if [`Kernel::interfaces`] has changed.
    pub fn on_readable(&mut self) -> bool {
        if self.read_notifications() {
            self.repairs.schedule.disturbed(clock::now());
        }
        self.tuning.release_renamed(&self.interfaces);
        mem::take(&mut self.interfaces.changed)
    }

    /// Returns true if the notifications call for a repair.
    fn read_notifications(&mut self) -> bool {
        let Self { monitor, interfaces, addresses, routes, netlink, clashes, lanes, lans, prefixes, .. } = self;
        let (protocol, mut needs_repair) = (netlink.protocol, false);
        let mut last = LastStates::default();
        let (mut updated, mut routes_may_be_gone) = (Vec::new(), false);
        let (mut host_changed, mut rules_changed, mut sysctls_changed) = (false, false, false);
        let complete = monitor.drain(|message| match message.kind {
            RTM_NEWLINK | RTM_DELLINK => match (InterfaceMessage::parse(message), message.kind == RTM_NEWLINK) {
                (Some(InterfaceMessage::Interface(device)), true) => {
                    updated.push(device.interface.index);
                    routes_may_be_gone |= !device.up;
                    needs_repair |= interfaces.update(device);
                }
                (Some(InterfaceMessage::Interface(device)), false) => {
                    routes_may_be_gone = true;
                    needs_repair |= interfaces.remove(device.interface.index);
                }
                (Some(InterfaceMessage::Lane(name, macvlan)), exists) => {
                    last.macvlans.insert(name, exists.then_some(macvlan));
                }
                (None, _) => needs_repair |= interfaces.update_ipv6(message),
            },
            RTM_NEWADDR | RTM_DELADDR => {
                let Some(address) = addresses.parse(message) else { return };
                let exists = message.kind == RTM_NEWADDR;
                host_changed |= address.state == AddressState::Foreign && !(exists && prefixes.knows_address(&address));
                if address.index == LOOPBACK {
                    last.addresses.insert(address.ip, exists.then_some(address.state));
                    return;
                }
                if !exists {
                    // An interface loses its IPv4 routes with its last IPv4 address, and that is not notified. Nor is
                    // the switching off of IPv6, other than by the loss of its addresses.
                    routes_may_be_gone = true;
                    needs_repair |= interfaces.note_disruption(address.index);
                }
                // A LAN may have got an IPv4 network of its own, or the host one that a LAN has drawn.
                needs_repair |=
                    address.ip.is_ipv4() && !lans.list.is_empty() && !(exists && prefixes.knows_address(&address));
                // A tunnel needs a link-local address.
                needs_repair |= lanes.tunnels.obstacles.contains_key(&address.index);
                if clashes.concerns_address(&address) {
                    clashes.suspected = true;
                    needs_repair = true;
                }
            }
            libc::RTM_NEWNEIGH | libc::RTM_DELNEIGH => {
                if let Some(NeighbourMessage { key, entry }) = NeighbourMessage::parse(message, protocol) {
                    last.neighbours.insert(key, entry);
                }
            }
            libc::RTM_NEWROUTE | libc::RTM_DELROUTE => {
                let Some(route) = prefixes.parse_route(message) else { return };
                if clashes.concerns_route(&route, protocol) {
                    clashes.suspected = true;
                    needs_repair = true;
                }
                needs_repair |= routes.is_concerned(&route, protocol);
                prefixes.follow_route(route, message, protocol);
            }
            // The routes that use the object change or go with it, and that is not always notified.
            RTM_NEWNEXTHOP | RTM_DELNEXTHOP => host_changed = true,
            libc::RTM_NEWRULE | libc::RTM_DELRULE => {
                needs_repair |= PolicyRule::parse(message, protocol).is_some();
                rules_changed = true;
            }
            RTM_NEWNETCONF => {
                let is_tunnel = |index| interfaces.own_tunnels().any(|tunnel| tunnel.index == index);
                let ours = |index| index == NETCONFA_IFINDEX_ALL || interfaces.is_attached(index) || is_tunnel(index);
                sysctls_changed = true;
                needs_repair |= stops_forwarding(message).is_some_and(ours);
            }
            _ => {}
        });
        if !complete {
            // Notifications were lost, and the caller is about to ask for the interfaces. The repair reads the rest,
            // and reports any failure.
            let _ = self.interfaces.refresh(&mut self.netlink);
            self.clashes.suspected = true;
        }
        // These can close a way as a firewall does.
        if sysctls_changed || rules_changed {
            self.note_firewall_change();
        }
        host_changed |= rules_changed || routes_may_be_gone || self.interfaces.changed;
        if host_changed && self.prefixes.host_changed(rules_changed) {
            self.review_gateways();
        }
        for index in updated {
            self.tuning.tune_interface(index, &self.interfaces);
        }
        for (ip, notified) in last.addresses {
            if self.addresses.differs(ip, notified) {
                needs_repair = true;
                self.clashes.suspected |= notified == Some(AddressState::Foreign);
            }
        }
        needs_repair
            || (routes_may_be_gone && !self.clashes.found().is_empty())
            || !complete
            || self.lans.is_outdated(&self.interfaces)
            || last.neighbours.into_iter().any(|(key, notified)| self.mac_gateways.differs(key, notified))
            || last.macvlans.iter().any(|(name, notified)| self.lanes.macvlans.devices.get(name) != notified.as_ref())
    }
}

/// The interface on which someone has turned forwarding off or `rp_filter` on, as udev does a moment after one appears.
fn stops_forwarding(message: NetlinkMessage) -> Option<u32> {
    let (_, attributes) = message.split::<NetconfHeader>()?;
    let filtered = attributes.number(NETCONFA_RP_FILTER).is_some_and(|mode| mode != 0);
    let is_off = attributes.number(NETCONFA_FORWARDING) == Some(0);
    if filtered || is_off { attributes.number(NETCONFA_IFINDEX) } else { None }
}
