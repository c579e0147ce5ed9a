//! A node's kernel: it takes the daemon's changes and forwards by longest prefix. It keeps one IP version.

use std::{collections::BTreeMap, net::IpAddr};

use qspn_core::{
    Endpoint,
    kernel::{HostAddress, KernelChange},
};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::medium::node_at;

pub(super) type Mac = [u8; 6];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Gate {
    Node(u32),
    Lane(Mac),
}

/// Addresses as numbers, aligned left.
pub(super) fn bits(ip: IpAddr) -> u128 {
    match ip {
        IpAddr::V4(ip) => u128::from(ip.to_bits()) << 96,
        IpAddr::V6(ip) => ip.to_bits(),
    }
}

#[derive(Default)]
pub(super) struct Routes(BTreeMap<u8, FxHashMap<u128, SmallVec<[Gate; 2]>>>);

impl Routes {
    /// Empty for an unreachable route.
    pub fn lookup(&self, address: u128) -> Option<&[Gate]> {
        let mask = |length: u8| !u128::MAX.checked_shr(length.into()).unwrap_or(0);
        self.0.iter().rev().find_map(|(&length, routes)| routes.get(&(address & mask(length)))).map(|gates| &gates[..])
    }

    pub fn iter(&self) -> impl Iterator<Item = (u128, u8, &[Gate])> {
        self.0
            .iter()
            .flat_map(|(&length, routes)| routes.iter().map(move |(&start, gates)| (start, length, &gates[..])))
    }

    pub fn len(&self) -> usize {
        self.0.values().map(FxHashMap::len).sum()
    }
}

#[derive(Default)]
pub(super) struct Kernel {
    pub addresses: Vec<HostAddress>,
    pub main: Routes,
    pub lanes: BTreeMap<Mac, Routes>,
    /// The lanes that take packets.
    pub open: Vec<Mac>,
}

impl Kernel {
    pub fn current(&self) -> Option<IpAddr> {
        self.addresses.iter().find(|address| address.current).map(|address| address.ip)
    }

    pub fn holds(&self, address: u128) -> bool {
        self.addresses.iter().any(|own| bits(own.ip) == address)
    }

    pub fn apply(&mut self, change: KernelChange, ipv6: bool) {
        match change {
            KernelChange::Addresses(mut addresses) => {
                addresses.retain(|address| address.ip.is_ipv6() == ipv6);
                self.addresses = addresses;
            }
            KernelChange::Route { lane, prefix, route } if prefix.start().is_ipv6() == ipv6 => {
                let table = lane.map_or(&mut self.main, |lane| self.lanes.entry(lane.mac()).or_default());
                let routes = table.0.entry(prefix.length()).or_default();
                let gate = |via| match via {
                    Endpoint::Mac(mac) => Some(Gate::Lane(mac)),
                    via => node_at(via).map(|node| Gate::Node(node as u32)),
                };
                match route {
                    Some(route) => routes
                        .insert(bits(prefix.start()), route.next_hops.iter().filter_map(|it| gate(it.via)).collect()),
                    None => routes.remove(&bits(prefix.start())),
                };
                self.lanes.retain(|_, table| table.len() > 0);
            }
            KernelChange::Lane { lane, ports } => {
                self.open.retain(|mac| *mac != lane.mac());
                self.open.extend((!ports.is_empty()).then(|| lane.mac()));
            }
            KernelChange::Route { .. } | KernelChange::Sweep => {}
        }
    }
}
