//! One node's rules for forwarding tracer packets.

use std::{collections::BTreeMap, time::Duration};

use rustc_hash::{FxHashMap, FxHashSet};

use super::{Algorithm, Interest, Keep, Node, Packet, Sense, memory::RouteMemory, packet::PacketKind};

/// A node holds a packet for as long as its upload would take to send this much. The paper names no constant.
const HOLD_BITS: u64 = 1500 * 8;

/// A link as one of its ends sees it. Bandwidths are in bits a second, and none means no limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link {
    /// One way.
    pub delay: Duration,
    /// The bandwidth away from this end.
    pub upload: Option<u64>,
    /// The bandwidth towards this end.
    pub download: Option<u64>,
}

impl Link {
    /// The delay and the sender's hold together, so that packets arrive in the order of their routes' efficiency.
    pub fn cost(&self, sense: Sense) -> Duration {
        let bandwidth = if sense == Sense::Upload { self.upload } else { self.download };
        let hold = bandwidth.map_or(0, |bits| HOLD_BITS * 1_000_000_000 / bits.max(1));
        self.delay.saturating_add(Duration::from_nanos(hold))
    }
}

/// One distinct packet, and a copy of it for each of some neighbours. Each counts once towards a node's flux.
#[derive(Debug)]
pub struct Bouquet {
    /// The packet, with the sender as its last hop.
    pub packet: Packet,
    /// Never empty. With each neighbour, the time until its copy arrives.
    pub to: Vec<(Node, Duration)>,
}

/// What a node made of a packet.
#[derive(Debug, Default)]
pub struct Reception {
    /// It held a route that the node now keeps and did not before.
    pub interesting: bool,
    /// What the node sends in turn.
    pub sent: Vec<Bouquet>,
}

/// One node. It owns its links and the routes that it has learnt, takes packets, and returns those to send.
#[derive(Debug)]
pub struct Explorer {
    id: Node,
    algorithm: Algorithm,
    links: BTreeMap<Node, Link>,
    download: RouteMemory,
    upload: Option<RouteMemory>,
    /// The starters of the TP floods that have passed.
    floods: FxHashSet<Node>,
    /// The neighbours whose links a qclose has closed (`None`), or that an extreme node's qopen has opened.
    marked: FxHashMap<Option<Node>, FxHashSet<Node>>,
}

impl Explorer {
    /// A node that knows no route yet.
    pub fn new(id: Node, algorithm: Algorithm, links: BTreeMap<Node, Link>) -> Self {
        let (keep, asymmetric) = match algorithm {
            Algorithm::Tp | Algorithm::V1 => (Keep::ONE, false),
            Algorithm::Atp | Algorithm::Ctp => (Keep::All, false),
            Algorithm::V2(Interest { keep, asymmetric }) => (keep, asymmetric),
        };
        let download = RouteMemory::new(id, Sense::Download, keep);
        let upload = asymmetric.then(|| RouteMemory::new(id, Sense::Upload, keep));
        Self { id, algorithm, links, download, upload, floods: FxHashSet::default(), marked: FxHashMap::default() }
    }

    /// Its links, by neighbour.
    pub fn links(&self) -> &BTreeMap<Node, Link> {
        &self.links
    }

    /// Changes a link's delay. Routes that are already known keep the cost at which they were learnt.
    pub fn set_delay(&mut self, neighbour: Node, delay: Duration) {
        if let Some(link) = self.links.get_mut(&neighbour) {
            link.delay = delay;
        }
    }

    /// Starts a flood, unless the node has no link.
    pub fn start(&mut self) -> Option<Bouquet> {
        self.floods.insert(self.id);
        let kind = if self.algorithm == Algorithm::V1 { PacketKind::Qclose } else { PacketKind::Tracer };
        self.bouquet(Packet::new(kind, self.id), |_| true)
    }

    /// Sends one packet along a route that begins at this node.
    pub fn send_along(&self, route: &[Node]) -> Option<Bouquet> {
        self.bouquet(Packet::new(PacketKind::Guided(route.into()), self.id), |to| route.get(1) == Some(&to))
    }

    /// Learns from a packet and forwards it. A packet whose last hop is no neighbour is ignored.
    pub fn receive(&mut self, arrived: &Packet) -> Reception {
        let sender = arrived.nodes().next_back().and_then(|from| self.links.get_key_value(&from));
        let Some((&from, link)) = sender else { return Reception::default() };
        let mut packet = arrived.extended(self.id, link.cost(Sense::Download));
        let interesting =
            self.download.read(&mut packet) | self.upload.as_mut().is_some_and(|upload| upload.read(&mut packet));
        let sent = match &arrived.kind {
            PacketKind::Tracer => self.relay(packet, from, interesting).into_iter().collect(),
            PacketKind::Qclose => self.mark(packet, from, None),
            PacketKind::Qopen(extreme) => self.mark(packet, from, Some(*extreme)),
            PacketKind::Guided(route) => {
                let next = route.get(packet.nodes().len());
                self.bouquet(packet, |to| next == Some(&to)).into_iter().collect()
            }
        };
        Reception { interesting, sent }
    }

    fn relay(&mut self, packet: Packet, from: Node, interesting: bool) -> Option<Bouquet> {
        let (passes, continuous) = match self.algorithm {
            Algorithm::Tp | Algorithm::V1 => (self.floods.insert(packet.nodes().next()?), false),
            Algorithm::Atp => (!packet.nodes().rev().skip(1).any(|node| node == self.id), false),
            Algorithm::Ctp => (true, true),
            Algorithm::V2(_) => (interesting, true),
        };
        if !passes {
            None
        } else if continuous && self.links.len() == 1 {
            // The hops so far are of use only to nodes that look for upload routes.
            let reflected = if self.upload.is_some() { packet } else { Packet::new(PacketKind::Tracer, self.id) };
            self.bouquet(reflected, |_| true)
        } else {
            self.bouquet(packet, |to| to != from)
        }
    }

    /// Both phases of QSPN v1: the link is marked, and the packet goes on over those that are not.
    fn mark(&mut self, packet: Packet, from: Node, extreme: Option<Node>) -> Vec<Bouquet> {
        let newly = self.marked.entry(extreme).or_default().insert(from);
        let marked = &self.marked[&extreme];
        if extreme.is_some() || !newly || marked.len() < self.links.len() {
            return self.bouquet(packet, |to| !marked.contains(&to)).into_iter().collect();
        }
        let empty = Packet::new(PacketKind::Qopen(self.id), self.id);
        let mut whole = packet;
        whole.kind = PacketKind::Qopen(self.id);
        self.bouquet(empty, |to| to == from).into_iter().chain(self.bouquet(whole, |to| to != from)).collect()
    }

    fn bouquet(&self, packet: Packet, wanted: impl Fn(Node) -> bool) -> Option<Bouquet> {
        let links = self.links.iter().filter(|(to, _)| wanted(**to));
        let to: Vec<_> = links.map(|(&to, link)| (to, link.cost(Sense::Upload))).collect();
        (!to.is_empty()).then_some(Bouquet { packet, to })
    }

    /// Each route runs from this node to `destination`. Only the asymmetric v2 has separate ones for uploads.
    pub fn routes(&self, destination: Node, sense: Sense) -> impl ExactSizeIterator<Item = Vec<Node>> {
        self.memory(sense).routes(destination)
    }

    /// The route that this node believes to be the cheapest.
    pub fn best_route(&self, destination: Node, sense: Sense) -> Option<Vec<Node>> {
        self.memory(sense).best(destination)
    }

    fn memory(&self, sense: Sense) -> &RouteMemory {
        match &self.upload {
            Some(upload) if sense == Sense::Upload => upload,
            _ => &self.download,
        }
    }
}
