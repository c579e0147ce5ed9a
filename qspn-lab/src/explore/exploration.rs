//! Carries tracer packets between the nodes, on virtual time.
//!
//! No packet is lost or queued, and there are no g-nodes.

use std::{
    collections::{BTreeMap, VecDeque},
    rc::Rc,
    time::Duration,
};

use anyhow::{Result, anyhow, ensure};
use qspn_core::classic::{
    Algorithm, Bouquet, Disjointness, Explorer, Interest, Keep, Link, Packet, generate_routes, simplify_routes,
};

use super::{
    outcome::Outcome,
    setup::{Method, Setup},
};
use crate::topology::Topology;

// Every pair of nodes is judged. The papers never run on more than 256.
const MAX_NODES: usize = 1024;
const MAX_LINKS: usize = 50_000;
// These two bound the time and the memory of any flood.
const MAX_PACKETS: u64 = 1_000_000;
const MAX_HOPS: usize = 20_000_000;

/// One copy of a packet, as it reaches a node.
#[derive(Debug)]
pub struct Arrival<'a> {
    pub(super) at: Duration,
    pub(super) node: usize,
    /// Its body does not hold `node` yet.
    pub(super) packet: &'a Packet,
    /// Whether it taught the node a route.
    pub(super) interesting: bool,
    /// How many copies the node sends on.
    pub(super) copies: usize,
}

struct PacketInFlight {
    to: usize,
    packet: Rc<Packet>,
    /// How many links it and the packets that it came from have crossed.
    crossed: u32,
}

/// The packets under way, and the count of all that were sent.
#[derive(Default)]
pub(super) struct Traffic {
    /// By time of arrival. Those that arrive together do so in the order of their sending.
    flights: BTreeMap<Duration, VecDeque<PacketInFlight>>,
    pub now: Duration,
    /// For each node, the distinct packets that it started or forwarded.
    pub flux: Vec<u64>,
    pub received: Vec<u64>,
    pub packets: u64,
    /// The total length of all packets, in hops written.
    hops: usize,
    pub cut_off: u64,
}

impl Traffic {
    fn send(&mut self, from: usize, Bouquet { packet, to }: Bouquet, crossed: u32) {
        self.flux[from] += 1;
        self.packets += to.len() as u64;
        self.hops += to.len() * packet.nodes().len();
        let packet = Rc::new(packet);
        for (to, after) in to {
            let flight = PacketInFlight { to, packet: packet.clone(), crossed: crossed + 1 };
            self.flights.entry(self.now.saturating_add(after)).or_default().push_back(flight);
        }
    }

    fn next_arrival(&mut self) -> Option<PacketInFlight> {
        let mut first = self.flights.first_entry()?;
        self.now = *first.key();
        let flight = first.get_mut().pop_front()?;
        if first.get().is_empty() {
            first.remove();
        }
        self.received[flight.to] += 1;
        Some(flight)
    }
}

/// A network whose nodes remember their routes from one run to the next.
pub struct Exploration<'a> {
    pub(super) topology: &'a Topology,
    pub(super) setup: Setup,
    pub(super) nodes: Vec<Explorer>,
}

impl<'a> Exploration<'a> {
    /// A network whose nodes know only their own links. Fails if the topology is too large to explore.
    pub fn new(topology: &'a Topology, setup: Setup) -> Result<Self> {
        let (count, link_count) = (topology.names.len(), topology.links.len());
        ensure!(
            count <= MAX_NODES && link_count <= MAX_LINKS,
            "{count} nodes and {link_count} links are beyond the limit of {MAX_NODES} nodes and {MAX_LINKS} links for \
             tracer packets: take a smaller network, or simulate the daemon with `ntkd sim`"
        );
        let mut links = vec![BTreeMap::new(); count];
        for link in &topology.links {
            let delay = link.delay.unwrap_or(setup.delay);
            let bandwidth = link.bandwidth.or(setup.bandwidth);
            let sending = |node| bandwidth.into_iter().chain(setup.uploads.get(&node).copied()).min();
            for (from, to) in [(link.a, link.b), (link.b, link.a)] {
                links[from].insert(to, Link { delay, upload: sending(from), download: sending(to) });
            }
        }
        let algorithm = if let Method::Flood(algorithm) = setup.method { algorithm } else { Algorithm::Atp };
        let nodes = links.into_iter().enumerate().map(|(id, links)| Explorer::new(id, algorithm, links)).collect();
        Ok(Self { topology, setup, nodes })
    }

    pub(super) fn set_delay(&mut self, a: usize, b: usize, delay: Duration) {
        for (from, to) in [(a, b), (b, a)] {
            if let Some(node) = self.nodes.get_mut(from) {
                node.set_delay(to, delay);
            }
        }
    }

    /// Has all starters send at time 0, and runs until no packet is left. An error from `watch` ends the run.
    pub fn run(&mut self, starters: &[usize], mut watch: impl FnMut(&Arrival) -> Result<()>) -> Result<Outcome> {
        let count = self.nodes.len();
        let starters: Vec<_> = (0..count).filter(|node| starters.contains(node)).collect();
        let mut traffic = Traffic { flux: vec![0; count], received: vec![0; count], ..Traffic::default() };
        let walked = self.routes_to_walk(&starters)?;
        let first: Vec<_> = match &walked {
            Some(routes) => routes.iter().map(|route| (route[0], self.nodes[route[0]].send_along(route))).collect(),
            None => starters.iter().map(|&node| (node, self.nodes[node].start())).collect(),
        };
        for (node, bouquet) in first {
            if let Some(bouquet) = bouquet {
                traffic.send(node, bouquet, 0);
            }
        }
        let endless = self.setup.method == Method::Flood(Algorithm::Ctp);
        let max_hops = match self.setup.method {
            // Each route in a packet is compared, hop by hop, with all that are kept.
            Method::Flood(Algorithm::V2(Interest {
                keep: Keep::Best(routes, Some(Disjointness::Similarity)), ..
            })) => MAX_HOPS / usize::from(routes.get()),
            _ => MAX_HOPS,
        };
        while let Some(PacketInFlight { to: node, packet, crossed }) = traffic.next_arrival() {
            let mut reception = self.nodes[node].receive(&packet);
            if endless && crossed >= self.setup.ctp_hops {
                traffic.cut_off += 1;
                reception.sent.clear();
            }
            let copies = reception.sent.iter().map(|bouquet| bouquet.to.len()).sum();
            watch(&Arrival { at: traffic.now, node, packet: &packet, interesting: reception.interesting, copies })?;
            for bouquet in reception.sent {
                traffic.send(node, bouquet, crossed);
            }
            ensure!(traffic.packets <= MAX_PACKETS, self.limit_message(&format!("{MAX_PACKETS} packets")));
            ensure!(traffic.hops <= max_hops, self.limit_message(&format!("{max_hops} hops written in packets")));
        }
        Ok(Outcome::new(self, &starters, &traffic, walked))
    }

    fn routes_to_walk(&self, starters: &[usize]) -> Result<Option<Vec<Vec<usize>>>> {
        let generated = || generate_routes(&self.topology.neighbours(), starters);
        let routes = match self.setup.method {
            Method::Flood(_) => return Ok(None),
            Method::Routes => generated(),
            Method::Simplified => generated().and_then(simplify_routes),
        };
        routes.map(Some).map_err(|cause| anyhow!("{cause}: take fewer starters, or a smaller or sparser network"))
    }

    fn limit_message(&self, limit: &str) -> String {
        let cure = match self.setup.method {
            Method::Flood(Algorithm::Ctp) => "lower --hops",
            Method::Flood(Algorithm::V2(interest)) if interest.keep != Keep::ONE => "lower --max-routes",
            Method::Flood(Algorithm::Atp | Algorithm::V1) => "use --algorithm v2",
            _ => "use --algorithm tp with few starters",
        };
        format!("the exploration passed the limit of {limit}: {cure}, or take a smaller or sparser network")
    }
}
