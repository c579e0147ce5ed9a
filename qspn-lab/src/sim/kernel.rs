//! A node's kernel: it takes the daemon's changes and forwards by longest prefix. It keeps one IP version.

use std::{collections::BTreeMap, net::IpAddr, rc::Rc};

use qspn_core::{
    Endpoint,
    kernel::{HostAddress, KernelChange, NextHop},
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

fn gate(hop: &NextHop) -> Option<Gate> {
    match hop.via {
        Endpoint::Mac(mac) => Some(Gate::Lane(mac)),
        via => node_at(via).map(|node| Gate::Node(node as u32)),
    }
}

/// Addresses as numbers, aligned left.
pub(super) fn bits(ip: IpAddr) -> u128 {
    match ip {
        IpAddr::V4(ip) => u128::from(ip.to_bits()) << 96,
        IpAddr::V6(ip) => ip.to_bits(),
    }
}

#[derive(Default)]
pub(super) struct Routes(BTreeMap<u8, FxHashMap<[u8; 16], Rc<Gates>>>);

type Gates = SmallVec<[Gate; 2]>;

impl Routes {
    /// Empty for an unreachable route.
    pub fn lookup(&self, address: u128) -> Option<&[Gate]> {
        let mask = |length: u8| !u128::MAX.checked_shr(length.into()).unwrap_or(0);
        self.0
            .iter()
            .rev()
            .find_map(|(&length, routes)| routes.get(&(address & mask(length)).to_be_bytes()))
            .map(|gates| &gates[..])
    }

    pub fn iter(&self) -> impl Iterator<Item = (u128, u8, &[Gate])> {
        self.0.iter().flat_map(|(&length, routes)| {
            routes.iter().map(move |(&start, gates)| (u128::from_be_bytes(start), length, &gates[..]))
        })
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
    /// Many routes have the same gates.
    shared: Vec<Rc<Gates>>,
}

impl Kernel {
    pub fn current(&self) -> Option<IpAddr> {
        self.addresses.iter().find(|address| address.current).map(|address| address.ip)
    }

    pub fn holds(&self, address: u128) -> bool {
        self.addresses.iter().any(|own| bits(own.ip) == address)
    }

    fn share(&mut self, gates: Gates) -> Rc<Gates> {
        self.shared.iter().find(|known| ***known == gates).cloned().unwrap_or_else(|| {
            let gates = Rc::new(gates);
            self.shared.retain(|known| Rc::strong_count(known) > 1);
            self.shared.push(gates.clone());
            gates
        })
    }

    pub fn apply(&mut self, change: KernelChange, ipv6: bool) {
        match change {
            KernelChange::Addresses(mut addresses) => {
                addresses.retain(|address| address.ip.is_ipv6() == ipv6);
                self.addresses = addresses;
            }
            KernelChange::Route { lane, prefix, route } if prefix.start().is_ipv6() == ipv6 => {
                let gates = route.map(|route| self.share(route.next_hops.iter().filter_map(gate).collect()));
                let table = lane.map_or(&mut self.main, |lane| self.lanes.entry(lane.mac()).or_default());
                let (routes, start) = (table.0.entry(prefix.length()).or_default(), bits(prefix.start()).to_be_bytes());
                match gates {
                    Some(gates) => routes.insert(start, gates),
                    None => routes.remove(&start),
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
