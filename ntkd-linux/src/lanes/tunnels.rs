//! A VXLAN over each port that does not carry frames for a lane's hardware address.
//!
//! To the lanes it is one more Ethernet link, with macvlans and made-up gateways like any other. Its source address is
//! link-local, which makes the kernel take its packets from that port alone (vxlan_vs_find_vni). So it opens no way in
//! from the uplink. It finds the far ends as any VXLAN does: the first probe goes to all nodes, and the answer is
//! learnt from.

use std::{
    io, mem,
    net::{IpAddr, Ipv6Addr},
};

use litemap::LiteMap;

use crate::{
    addresses::store::{AddressMessage, Addresses},
    interfaces::{
        devices::{DeviceAction, DeviceChange, Tunnel, forbid_addresses, tunnel_name},
        list::{Interfaces, NetDevice},
    },
    netlink::socket::NetlinkSocket,
    sysctls::tuning::Tuning,
};

/// The IPv6, UDP, VXLAN and Ethernet headers.
pub const OVERHEAD: u32 = 70;

const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
/// The source on a point-to-point port that has no link-local address. Nothing is ever sent to it.
const MADE_UP_SOURCE: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0x6e74, 0x6b64, 0, 0, 0);

/// Why a port has no tunnel.
pub enum TunnelObstacle {
    NoLinkLocalAddress,
    /// With the kernel's reason.
    Refused(String),
}

#[derive(Default)]
pub struct Tunnels {
    /// By the port's interface, with the link-local address of a neighbour there.
    wanted: LiteMap<u32, Option<IpAddr>>,
    /// Until the sweep, the tunnels of an earlier daemon stay.
    swept: bool,
    pub obstacles: LiteMap<u32, TunnelObstacle>,
}

fn is_link_local(ip: IpAddr) -> bool {
    matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local())
}

/// The tunnel that a port should have. `None` if it can have none.
fn plan(
    port: &NetDevice,
    neighbour: Option<IpAddr>,
    existing: Option<Tunnel>,
    addresses: &[AddressMessage],
) -> Option<Tunnel> {
    if !port.ipv6 {
        return None;
    }
    let parent = port.interface.index;
    let own = || addresses.iter().filter(|it| it.index == parent && is_link_local(it.ip)).map(|it| it.ip);
    let local = own().find(|&ip| existing.is_some_and(|existing| existing.local == ip)).or(own().next());
    let local = local.or(port.point_to_point.then_some(MADE_UP_SOURCE.into()))?;
    // WireGuard carries multicast only if its peer's allowed IPs cover that.
    let remote = neighbour.filter(|&ip| port.point_to_point && is_link_local(ip)).unwrap_or(ALL_NODES.into());
    Some(Tunnel { parent, local, remote })
}

impl Tunnels {
    /// Returns true if that is a change.
    pub fn want(&mut self, wanted: LiteMap<u32, Option<IpAddr>>) -> bool {
        mem::replace(&mut self.wanted, wanted) != self.wanted
    }

    pub fn sweep(&mut self) {
        self.swept = true;
    }

    fn keeps(&self, parent: u32) -> bool {
        !self.swept || self.wanted.contains_key(&parent)
    }

    /// The tunnel over an interface, if it is up and there to stay.
    pub fn device<'a>(&self, parent: u32, interfaces: &'a Interfaces) -> Option<&'a NetDevice> {
        interfaces.tunnel(parent).filter(|link| link.up && self.keeps(parent))
    }

    /// Sets up the wanted tunnels. Returns true if it changed any device.
    pub fn open(
        &mut self,
        netlink: &mut NetlinkSocket,
        interfaces: &Interfaces,
        addresses: &Addresses,
        tuning: &mut Tuning,
    ) -> io::Result<bool> {
        self.obstacles.clear();
        if self.wanted.is_empty() {
            return Ok(false);
        }
        let (addresses, mut changed) = (addresses.list(netlink)?, false);
        for (&parent, &neighbour) in &self.wanted {
            let (Some(port), existing) = (interfaces.device(parent), interfaces.tunnel(parent)) else { continue };
            let Some(tunnel) = plan(port, neighbour, existing.and_then(|link| link.tunnel), &addresses) else {
                self.obstacles.insert(parent, TunnelObstacle::NoLinkLocalAddress);
                continue;
            };
            // The kernel derives a VXLAN's MTU only when it is made, so one whose port has a new MTU is made again.
            let fitting = existing
                .filter(|link| link.tunnel == Some(tunnel) && link.interface.mtu + OVERHEAD == port.interface.mtu);
            let mut commit = |action| netlink.commit(&[DeviceChange::tunnel(parent, action)]) == [true];
            let exists = fitting.is_some()
                || ((existing.is_none() || commit(DeviceAction::Delete))
                    && commit(DeviceAction::CreateVxlan { tunnel, learns: !port.point_to_point }));
            let mut is_up = fitting.is_some_and(|link| link.up);
            changed |= !is_up && (exists || existing.is_some());
            tuning.tune_lane(&tunnel_name(parent), true);
            if exists && !is_up {
                forbid_addresses(netlink, &tunnel_name(parent));
                is_up = netlink.commit(&[DeviceChange::tunnel(parent, DeviceAction::BringUp)]) == [true];
            }
            if !is_up {
                self.obstacles.insert(parent, TunnelObstacle::Refused(netlink.last_failure.clone()));
            }
        }
        Ok(changed)
    }

    /// Removes the tunnels that are not wanted, after routes and lanes have left them. Returns true if there were any.
    pub fn prune(&self, netlink: &mut NetlinkSocket, interfaces: &Interfaces) -> bool {
        let surplus = interfaces.tunnel_parents().filter(|&parent| !self.keeps(parent));
        let changes = Vec::from_iter(surplus.map(|parent| DeviceChange::tunnel(parent, DeviceAction::Delete)));
        netlink.commit(&changes);
        !changes.is_empty()
    }
}
