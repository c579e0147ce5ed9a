//! Several maps that hear each other, checked against shortest paths.

use std::collections::{BTreeMap, VecDeque};

use fastrand::Rng;
use qspn_hier::Scheme;
use rustc_hash::FxHashMap;

use super::*;
use crate::signature::Signer;

const NODES: usize = 9;
/// The nodes in each g-node.
const GROUP: usize = 3;

fn place(node: usize) -> Address {
    address((node / GROUP) as u32, (node % GROUP) as u32)
}

/// A node's port towards another has that one's number.
struct Mesh {
    now: Time,
    maps: Vec<Map>,
    /// The links' costs, in both directions.
    costs: BTreeMap<(usize, usize), u32>,
    tables: Vec<FxHashMap<Coordinate, Forwarding>>,
    under_way: VecDeque<(usize, usize, Message)>,
    unproved: usize,
}

impl Mesh {
    fn new(is_signed: bool) -> Self {
        let map = |node: usize| {
            let signer = is_signed.then(|| Signer::derive(Scheme::Ed25519, &[7; 32], node as u64));
            let id = signer.as_ref().map_or(IdentityId(node as u64), Signer::id);
            let setup = MapSetup::new(place(node), Fingerprint { eldership: node as u32, id });
            Map::new(Time::ZERO, MapSetup { signer, seed: node as u64, ..setup })
        };
        Self {
            now: Time::ZERO,
            maps: (0..NODES).map(map).collect(),
            costs: BTreeMap::new(),
            tables: vec![FxHashMap::default(); NODES],
            under_way: VecDeque::new(),
            unproved: 0,
        }
    }

    /// Nodes 0 to 3, which have yet to hear each other.
    fn signed_line() -> Self {
        let mut mesh = Self::new(true);
        (0..3).for_each(|node| mesh.set_link(node, node + 1, Some(100)));
        mesh
    }

    /// With no input, it wakes the node.
    fn drive(&mut self, node: usize, input: Option<Input>) {
        let out = &mut |output| match output {
            MapOutput::Send(port, message) => self.under_way.push_back((node, port.0 as usize, message)),
            MapOutput::Routes(routes) => {
                for (gnode, route) in routes {
                    match route {
                        Some(route) => self.tables[node].insert(gnode, route),
                        None => self.tables[node].remove(&gnode),
                    };
                }
            }
            MapOutput::Unproved => self.unproved += 1,
            _ => {}
        };
        match input {
            Some(input) => self.maps[node].step(self.now, input, out),
            None => self.maps[node].wake(self.now, out),
        }
    }

    fn set_link(&mut self, one: usize, other: usize, cost: Option<u32>) {
        for (node, peer) in [(one, other), (other, one)] {
            match cost {
                Some(cost) => self.costs.insert((node, peer), cost),
                None => self.costs.remove(&(node, peer)),
            };
            let end = ArcEnd { id: self.maps[peer].id(), address: place(peer), draining: false };
            let (quality, ends) = (quality(peer as u64, Cost(cost.unwrap_or(0))), cost.map(|_| end));
            self.drive(node, Some(Input::Arcs(link(peer as u64), quality, Vec::from_iter(ends))));
        }
    }

    /// Runs until all are quiet. Each message passes through `alter`.
    fn settle(&mut self, mut alter: impl FnMut(usize, &mut Message)) {
        for _ in 0..2000 {
            while let Some((from, to, mut message)) = self.under_way.pop_front() {
                alter(from, &mut message);
                self.drive(to, Some(Input::Message(link(from as u64), Arc::new(message))));
            }
            if self.maps.iter().all(Map::is_quiet) {
                return;
            }
            self.now = self.now.max(self.maps.iter().filter_map(Map::deadline).min().unwrap());
            (0..NODES).for_each(|node| self.drive(node, None));
        }
        panic!("the maps do not come to rest");
    }

    /// Between all nodes. At level 0, paths keep inside their g-node.
    fn distances(&self, level: usize) -> [[Option<u32>; NODES]; NODES] {
        let mut known: [[_; NODES]; NODES] =
            std::array::from_fn(|from| std::array::from_fn(|to| (from == to).then_some(0)));
        let links = self.costs.iter().filter(|((one, other), _)| level > 0 || one / GROUP == other / GROUP);
        for (&(one, other), cost) in std::iter::repeat_n(links, NODES).flatten() {
            for row in &mut known {
                if let Some(total) = row[one].map(|before| before + cost) {
                    row[other] = Some(total.min(row[other].unwrap_or(total)));
                }
            }
        }
        known
    }

    fn check(&self) {
        let [inside, across] = [0, 1].map(|level| self.distances(level));
        let distance_to = |from: usize, to: usize, level| match level {
            0 => inside[from][to],
            _ => across[from][to / GROUP * GROUP..][..GROUP].iter().flatten().min().copied(),
        };
        for (from, to) in (0..NODES).flat_map(|from| (0..NODES).map(move |to| (from, to))) {
            let Some(level) = place(from).divergence(&place(to)) else { continue };
            let route = self.tables[from].get(&place(to).coordinate(level));
            let distance = distance_to(from, to, level);
            assert_eq!(route.map(|route| route.cost.0), distance, "from {from} to {to} over {:?}", self.costs);
            let Some(route) = route else { continue };
            assert!(!route.gateways.is_empty());
            for next in route.gateways.iter().map(|(hop, _)| hop.port.0 as usize) {
                assert_eq!(distance_to(next, to, level).map(|rest| rest + self.costs[&(from, next)]), distance);
            }
        }
        for (node, map) in self.maps.iter().enumerate() {
            // Counts are rounded, and nine shows as eight.
            let reached = (0..NODES).filter(|&to| distance_to(node, to, 1).is_some()).count().min(8);
            assert_eq!(Vec::from_iter(map.report().own.iter().map(|it| it.nodes as usize)), [1, GROUP, reached]);
        }
    }
}

#[test]
fn routes_follow_the_shortest_paths_as_links_come_change_and_go() {
    for (seed, is_signed) in (0..8).map(|seed| (seed, seed == 0)) {
        let (mut mesh, mut rng) = (Mesh::new(is_signed), Rng::with_seed(seed));
        // These keep each g-node whole. They are cheap, so that no shortest path leaves one and enters it again.
        let is_fixed = |one: usize, other: usize| one.abs_diff(other) == 1 && one / GROUP == other / GROUP;
        for node in (1..NODES).filter(|&node| is_fixed(node - 1, node)) {
            mesh.set_link(node - 1, node, Some(100));
        }
        for _ in 0..40 {
            let existing = rng.choice(mesh.costs.keys().copied()).filter(|_| rng.bool());
            let (one, other) = existing.unwrap_or((rng.usize(..NODES), rng.usize(..NODES)));
            if one != other && !is_fixed(one, other) {
                let cost = 100 * if one / GROUP == other / GROUP { rng.u32(1..4) } else { rng.u32(3..7) };
                mesh.set_link(one, other, (rng.u8(..3) > 0).then_some(cost));
                mesh.settle(|_, _| {});
                mesh.check();
            }
        }
    }
}

#[test]
fn a_signed_path_that_its_sender_has_altered_is_refused() {
    let alterations: [fn(&mut Path); 5] = [
        |_| {},
        |path| path.cost = Cost(path.cost.0 - 1),
        |path| path.summary.nodes += 1,
        |path| path.hops[0].arc.0 ^= 1,
        |path| path.proof = None,
    ];
    for (index, alter) in alterations.into_iter().enumerate() {
        let mut mesh = Mesh::signed_line();
        mesh.settle(|from, message| {
            if let (1, Message::Etp(etp)) = (from, message) {
                etp.paths.iter_mut().for_each(|path| alter(Arc::make_mut(path)));
            }
        });
        let is_honest = index == 0;
        assert_eq!((mesh.tables[0].len(), mesh.unproved == 0), (if is_honest { 3 } else { 1 }, is_honest), "{index}");
    }
}

#[test]
fn an_admission_that_was_signed_for_another_peer_is_refused() {
    let (mut mesh, mut for_node_0) = (Mesh::signed_line(), None);
    mesh.settle(|from, message| {
        if let (1, Message::Admission(admission)) = (from, message) {
            admission.signature = for_node_0.get_or_insert(admission.signature.clone()).clone();
        }
    });
    assert!(mesh.unproved > 0);
    assert!(mesh.tables[0].contains_key(&place(1).coordinate(0)));
    assert_eq!(Vec::from_iter(mesh.tables[2].keys()), [&top(1)]);
}

#[test]
fn a_dead_arcs_notice_is_passed_on_only_for_the_arc_that_was_signed() {
    for is_altered in [false, true] {
        let (mut mesh, mut passed_on) = (Mesh::signed_line(), 0);
        mesh.settle(|_, _| {});
        mesh.set_link(2, 3, None);
        mesh.settle(|from, message| match (from, message) {
            (2, Message::Etp(etp)) if is_altered => etp.obituaries.iter_mut().for_each(|notice| notice.arc.0 ^= 1),
            (1, Message::Etp(etp)) => passed_on += etp.obituaries.len(),
            _ => {}
        });
        assert_eq!((passed_on > 0, mesh.unproved > 0), (!is_altered, is_altered));
        assert!(!mesh.tables[0].contains_key(&top(1)));
    }
}
