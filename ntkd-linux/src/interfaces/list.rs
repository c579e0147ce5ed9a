//! The host's interfaces, and which of them are the daemon's ports.

use std::{fs, io};

use litemap::LiteMap;
use qspn_core::PortId;

use super::{
    devices::{Macvlan, MacvlanName, Tunnel, is_gateway_tunnel},
    nl80211,
    speed::{self, SpeedSource},
};
use crate::netlink::{
    headers::InterfaceHeader,
    message::{Attributes, NetlinkMessage, word},
    socket::NetlinkSocket,
};

/// The index of `lo`, which is the same in every namespace.
pub const LOOPBACK: u32 = 1;

/// The kernel stacks interfaces no deeper than this (MAX_NEST_DEV).
const DEEPEST_STACK: u8 = 8;

/// Not `ppp`, `sit` or `ip6tnl`, which carry DSL, 6rd and DS-Lite. A VPN over PPP is known only by its name.
const VPN_KINDS: &str =
    "wireguard amneziawg tun ovpn ovpn-dco xfrm vti vti6 gre gretap ip6gre ip6gretap ipip vxlan geneve";
const VPN_NAMES: [&str; 5] = ["vpn", "wg", "tun", "l2tp", "pptp"];

const IFLA_INET6_CONF: u16 = 2;
const DEVCONF_DISABLE_IPV6: usize = 26;

/// What the rest of the daemon needs to know of an interface.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface {
    pub index: u32,
    pub name: String,
    /// Only Ethernet and its like have one.
    pub mac: Option<[u8; 6]>,
    /// Up, with carrier.
    pub running: bool,
    pub mtu: u32,
    pub speed_mbit: Option<u32>,
    /// It is running, and wireless.
    pub is_radio: bool,
    pub is_wireguard: bool,
    /// The index of the bridge or the like that it is a port of.
    pub master: Option<u32>,
}

/// An interface, with the details that decide how routes can use it.
pub struct NetDevice {
    pub interface: Interface,
    pub up: bool,
    pub point_to_point: bool,
    /// It is a tunnel of a kind that owners lay over their line, rather than one that a provider's line is made of.
    pub is_vpn: bool,
    pub is_dummy: bool,
    pub ipv6: bool,
    speed_source: SpeedSource,
    /// It is of a kind that `ip link add` makes.
    is_virtual: bool,
    /// The kind of its master, if that takes the interface's packets.
    master_kind: Option<String>,
    /// Set if it is one of our tunnels.
    pub tunnel: Option<Tunnel>,
}

impl NetDevice {
    /// The index and kind of the bridge, bond or the like that takes the interface's packets.
    pub fn taken_by(&self) -> Option<(u32, &str)> {
        self.interface.master.zip(self.master_kind.as_deref())
    }

    /// nl80211 is asked only if /sys shows another namespace, since asking makes a kernel load its wifi stack.
    fn is_wireless(&self) -> bool {
        let Interface { index, name, mac, .. } = &self.interface;
        let read = |file: &str| fs::read_to_string(format!("/sys/class/net/{name}/{file}")).unwrap_or_default();
        if read("ifindex").trim().parse() == Ok(*index) {
            return read("uevent").contains("DEVTYPE=wlan");
        }
        mac.is_some() && !self.is_virtual && nl80211::knows(*index).unwrap_or(false)
    }
}

/// An `RTM_NEWLINK` or `RTM_DELLINK` from the kernel.
pub enum InterfaceMessage {
    Interface(NetDevice),
    /// One of our macvlans.
    Lane(MacvlanName, Macvlan),
}

#[derive(Default)]
pub struct Interfaces {
    devices: LiteMap<u32, NetDevice>,
    ports: LiteMap<PortId, u32>,
    /// What [`Interfaces::list`] gives has changed.
    pub changed: bool,
    /// An interface in use has changed in a way that may have cost it routes.
    pub disrupted: bool,
}

fn ipv6_is_on(state: Option<Attributes>) -> bool {
    state.and_then(|state| word(state.get(IFLA_INET6_CONF)?, DEVCONF_DISABLE_IPV6 * 4)) == Some(0)
}

impl InterfaceMessage {
    /// `None` unless the message tells the interface's whole state, so that what it lacks is really absent.
    pub fn parse(message: NetlinkMessage) -> Option<Self> {
        // Bridges report on their ports in messages of the same kinds, but with a family.
        let (header, attributes) = message.split::<InterfaceHeader>().filter(|(header, _)| header.family == 0)?;
        // A wireless event has no family either, but only a name, and flags that may be outdated. Every full report
        // has the MTU (rtnl_fill_ifinfo).
        let mtu = attributes.number(libc::IFLA_MTU)?;
        let has = |flag: libc::c_int| header.flags & flag as u32 != 0;
        let ethernet = header.hardware_type == libc::ARPHRD_ETHER;
        let mac = if ethernet { attributes.get(libc::IFLA_ADDRESS).and_then(|mac| mac.try_into().ok()) } else { None };
        let name = attributes.text(libc::IFLA_IFNAME)?;
        let info = attributes.nested(libc::IFLA_LINKINFO).unwrap_or(Attributes(&[]));
        let kind = info.text(libc::IFLA_INFO_KIND);
        if let (Some(name), Some("macvlan"), Some(mac)) = (MacvlanName::parse(&name), kind.as_deref(), mac) {
            return Some(Self::Lane(name, Macvlan { mac, up: has(libc::IFF_UP) }));
        }
        // batman-adv takes only its own frames from a port.
        let master_kind = info.text(libc::IFLA_INFO_SLAVE_KIND).filter(|kind| kind != "batadv");
        let vxlan = if kind.as_deref() == Some("vxlan") { info.nested(libc::IFLA_INFO_DATA) } else { None };
        let tunnel = vxlan.and_then(|data| Tunnel::parse(&name, data));
        let master = attributes.number(libc::IFLA_MASTER);
        let running = has(libc::IFF_RUNNING);
        // An index in another namespace means nothing here.
        let is_lower_here = attributes.get(libc::IFLA_LINK_NETNSID).is_none();
        let lower = if is_lower_here { attributes.number(libc::IFLA_LINK) } else { None };
        let is_vpn = kind.as_deref().is_some_and(|kind| VPN_KINDS.split(' ').any(|vpn| vpn == kind))
            || VPN_NAMES.iter().any(|start| name.starts_with(start));
        let (index, name, is_wireguard) = (header.index, name.into(), kind.as_deref() == Some("wireguard"));
        Some(Self::Interface(NetDevice {
            interface: Interface {
                index,
                name,
                mac,
                running,
                mtu,
                speed_mbit: None,
                is_radio: false,
                is_wireguard,
                master,
            },
            speed_source: SpeedSource::of(kind.as_deref(), lower),
            is_virtual: kind.is_some(),
            up: has(libc::IFF_UP),
            point_to_point: has(libc::IFF_POINTOPOINT),
            is_vpn,
            is_dummy: kind.as_deref() == Some("dummy"),
            tunnel,
            master_kind: master_kind.map(String::from),
            ipv6: ipv6_is_on(attributes.nested(libc::IFLA_AF_SPEC).and_then(|all| all.nested(libc::AF_INET6 as u16))),
        }))
    }
}

impl Interfaces {
    fn listed(&self) -> impl Iterator<Item = &NetDevice> {
        self.devices.values().filter(|it| {
            it.tunnel.is_none() && it.interface.index != LOOPBACK && !is_gateway_tunnel(&it.interface.name)
        })
    }

    pub fn list(&self) -> impl Iterator<Item = &Interface> {
        self.listed().map(|device| &device.interface)
    }

    /// Like [`Interfaces::list`], with no speed where the driver's figure is not to be believed.
    pub fn with_credible_speeds(&self) -> impl Iterator<Item = Interface> {
        self.listed().map(|device| Interface {
            speed_mbit: if self.is_speed_credible(device, DEEPEST_STACK) { device.interface.speed_mbit } else { None },
            ..device.interface.clone()
        })
    }

    /// Whether the device has a speed that holds for any neighbour on it.
    fn is_speed_credible(&self, device: &NetDevice, depth: u8) -> bool {
        let below = |lower: &NetDevice| depth > 0 && self.is_speed_credible(lower, depth - 1);
        let is_its_port = |port: &&NetDevice| {
            port.interface.running && port.taken_by().is_some_and(|(master, _)| master == device.interface.index)
        };
        device.interface.speed_mbit.is_some()
            && match device.speed_source {
                SpeedSource::Own => !device.interface.is_radio,
                SpeedSource::MadeUp => false,
                SpeedSource::Lower(index) => self.device(index).is_some_and(below),
                SpeedSource::Ports => self.devices.values().filter(is_its_port).all(below),
            }
    }

    pub fn device(&self, index: u32) -> Option<&NetDevice> {
        self.devices.get(&index)
    }

    pub fn named(&self, name: &str) -> Option<&NetDevice> {
        self.devices.values().find(|device| device.interface.name == name)
    }

    pub fn port(&self, port: PortId) -> Option<&NetDevice> {
        self.device(*self.ports.get(&port)?)
    }

    pub fn ports(&self) -> impl Iterator<Item = (PortId, &NetDevice)> {
        self.ports.iter().filter_map(|(&port, &index)| Some((port, self.device(index)?)))
    }

    /// Our tunnel over an interface.
    pub fn tunnel(&self, parent: u32) -> Option<&NetDevice> {
        self.devices.values().find(|device| device.tunnel.is_some_and(|tunnel| tunnel.parent == parent))
    }

    /// Those of lanes and of gateways.
    pub fn own_tunnels(&self) -> impl Iterator<Item = &Interface> {
        let own = self.devices.values().filter(|it| it.tunnel.is_some() || is_gateway_tunnel(&it.interface.name));
        own.map(|device| &device.interface)
    }

    pub fn tunnel_parents(&self) -> impl Iterator<Item = u32> {
        self.devices.values().filter_map(|device| Some(device.tunnel?.parent))
    }

    pub fn attached(&self) -> impl Iterator<Item = u32> {
        self.ports.values().copied()
    }

    pub fn is_attached(&self, index: u32) -> bool {
        self.attached().any(|attached| attached == index)
    }

    /// Sets or forgets a port's interface, and gives the one that it had.
    pub fn assign(&mut self, port: PortId, index: Option<u32>) -> Option<u32> {
        match index {
            Some(index) => self.ports.insert(port, index),
            None => self.ports.remove(&port),
        }
    }

    /// Whether the host can hold IPv6 addresses of ours.
    pub fn has_ipv6(&self) -> bool {
        self.device(LOOPBACK).is_some_and(|device| device.ipv6)
    }

    /// Records that we have brought `lo` up, so that the notification of it starts no repair.
    pub fn note_loopback_up(&mut self) {
        if let Some(device) = self.devices.get_mut(&LOOPBACK) {
            device.up = true;
        }
    }

    /// Reads all interfaces anew, and gives those that are lane devices.
    pub fn refresh(&mut self, netlink: &mut NetlinkSocket) -> io::Result<LiteMap<MacvlanName, Macvlan>> {
        let (mut lanes, mut gone) = (LiteMap::new(), Vec::from_iter(self.devices.keys().copied()));
        for message in netlink.dump(libc::RTM_GETLINK, &InterfaceHeader::default(), InterfaceMessage::parse)? {
            match message {
                InterfaceMessage::Lane(name, macvlan) => _ = lanes.insert(name, macvlan),
                InterfaceMessage::Interface(device) => {
                    gone.retain(|&index| index != device.interface.index);
                    self.update(device);
                }
            }
        }
        for index in gone {
            self.remove(index);
        }
        Ok(lanes)
    }

    /// Records an interface's state. Returns true if routes may have been lost, or have become possible.
    pub fn update(&mut self, mut device: NetDevice) -> bool {
        let old = self.devices.remove(&device.interface.index);
        let Interface { index, running, .. } = device.interface;
        // Speed is negotiated as carrier comes, and asking a driver for it can take milliseconds.
        (device.interface.speed_mbit, device.interface.is_radio) = match &old {
            _ if !running => (None, false),
            Some(old) if old.interface.running => (old.interface.speed_mbit, old.interface.is_radio),
            _ => (speed::reported_mbit(&device.interface.name), device.is_wireless()),
        };
        let is_listed = index != LOOPBACK && device.tunnel.is_none();
        // A bridge's speed depends on which ports it has.
        let differs = |old: &NetDevice| old.interface != device.interface || old.master_kind != device.master_kind;
        self.changed |= is_listed && old.as_ref().is_none_or(differs);
        // A new hardware address flushes the neighbour entries.
        let routing_state = |device: &NetDevice| (device.up, device.ipv6, device.interface.mac, device.interface.mtu);
        let affects_routes = old.is_none_or(|old| routing_state(&old) != routing_state(&device));
        self.devices.insert(index, device);
        affects_routes && self.note_disruption(index)
    }

    /// Forgets an interface. Returns true if it was in use.
    pub fn remove(&mut self, index: u32) -> bool {
        let used = self.note_disruption(index);
        self.changed |= self.devices.remove(&index).is_some_and(|device| device.tunnel.is_none());
        used
    }

    /// Takes the `RTM_NEWLINK` by which IPv6 says that it has been switched on. Returns true if that changes an
    /// interface in use.
    pub fn update_ipv6(&mut self, message: NetlinkMessage) -> bool {
        let Some((header, attributes)) = message.split::<InterfaceHeader>() else { return false };
        if header.family != libc::AF_INET6 as u8 {
            return false;
        }
        let Some(device) = self.devices.get_mut(&header.index) else { return false };
        let Some(state) = attributes.nested(libc::IFLA_PROTINFO) else { return false };
        let (index, on) = (device.interface.index, ipv6_is_on(Some(state)));
        std::mem::replace(&mut device.ipv6, on) != on && self.note_disruption(index)
    }

    /// Notes that an interface may have lost routes, and returns true if it is in use.
    pub fn note_disruption(&mut self, index: u32) -> bool {
        let is_tunnel = self.device(index).is_some_and(|device| device.tunnel.is_some());
        let used = index == LOOPBACK || is_tunnel || self.is_attached(index);
        self.disrupted |= used;
        used
    }
}
