//! Which ways through this router can be tested just now, and how.
//!
//! A way is a family and a pair of ports, or a port and a shared uplink. The way back from an uplink or a LAN is tested
//! with the ICMP errors about a probe. So the tests miss a firewall that forwards or masquerades only the mesh's own
//! range, and one that only refuses a LAN's new connections.

use std::net::IpAddr;

use litemap::LiteMap;
use qspn_core::{PortId, link::LinkKey, probe::Device};
use qspn_hier::Address;

use crate::messages::{Crossing, Edge, Neighbour, Surroundings};

/// With more ports, each is tested with only the next two. Every pair would be 20,000 tests on a large hub.
const ALL_PAIRS: usize = 8;

/// How packets are made to arrive.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Origin {
    /// A neighbour sends them.
    Neighbour(LinkKey),
    /// We send a probe out with this neighbour's address as its source, and the packets are the ICMP errors about it.
    Answers(IpAddr),
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Method {
    pub origin: Origin,
    pub destination: IpAddr,
    pub uplink: Option<u8>,
}

/// For each port that routes leave by, an address that is routed by it: if possible by it alone, and a neighbour's.
fn exits(cx: &Surroundings, neighbours: &[Neighbour]) -> LiteMap<PortId, (Address, bool)> {
    let mut exits = LiteMap::<PortId, (Address, bool)>::new();
    let is_settled = |exits: &LiteMap<PortId, (Address, bool)>, port| exits.get(&port).is_some_and(|exit| exit.1);
    // Another identity's route may be the one in the kernel, or a more specific one.
    let add = |exits: &mut LiteMap<_, _>, address, level| {
        let hops = cx.table.next_hops(address, 0);
        let is_alone = hops.iter().all(|hop| hop.port == hops[0].port) && hops == cx.table.next_hops(address, level);
        for hop in hops {
            if !is_settled(exits, hop.port) && (is_alone || !exits.contains_key(&hop.port)) {
                exits.insert(hop.port, (address, is_alone));
            }
        }
    };
    neighbours.iter().for_each(|neighbour| add(&mut exits, neighbour.address, 0));
    for route in cx.table.routes().filter(|route| route.gnode.virtual_level().is_none()) {
        if !route.next_hops().all(|hop| is_settled(&exits, hop.port)) {
            add(&mut exits, route.gnode, route.level);
        }
    }
    exits
}

/// `turn` picks among a port's neighbours, so that one which sends nothing is not asked for ever.
pub(crate) fn testable(cx: &Surroundings, edges: &[Edge], turn: usize) -> Vec<(Crossing, Method)> {
    let neighbours = (cx.neighbours)();
    let (exits, mut all) = (exits(cx, &neighbours), Vec::new());
    for on_port in neighbours.chunk_by(|a, b| a.link.port == b.link.port) {
        let helpers = Vec::from_iter(on_port.iter().filter(|it| it.helps));
        let Some(&&Neighbour { link, .. }) = helpers.get(turn % helpers.len().max(1)) else { continue };
        let mut add = |to, destination: IpAddr, uplink| {
            let crossing = Crossing { is_ipv4: destination.is_ipv4(), from: Device::Port(link.port), to };
            all.push((crossing, Method { origin: Origin::Neighbour(link), destination, uplink }));
        };
        // Nothing goes back out to the only neighbour on a port.
        let later = exits.iter().filter(|&(&port, _)| port > link.port || (port == link.port && on_port.len() > 1));
        let in_turn = later.chain(exits.iter().filter(|&(&port, _)| port < link.port));
        for (&port, &(gnode, _)) in in_turn.take(if exits.len() <= ALL_PAIRS { ALL_PAIRS } else { 2 }) {
            cx.plan.hosts(gnode, None).for_each(|ip| add(Device::Port(port), ip, None));
        }
        for edge in edges.iter().filter(|edge| edge.uplink.is_some()) {
            add(Device::Edge(edge.device), edge.host, edge.uplink);
        }
    }
    let routed = neighbours.iter().find(|it| !cx.table.next_hops(it.address, 0).is_empty());
    for &Edge { device, host, uplink, .. } in edges.iter().filter(|edge| edge.takes_answers) {
        let crossing = Crossing { is_ipv4: host.is_ipv4(), from: Device::Edge(device), to: Device::AnyPort };
        let source = routed.and_then(|neighbour| cx.ip_of(neighbour.address, host.is_ipv4()));
        all.extend(source.map(|ip| (crossing, Method { origin: Origin::Answers(ip), destination: host, uplink })));
    }
    all
}
