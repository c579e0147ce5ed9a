//! A map in dialogue with scripted neighbours.

mod choice;
mod floor;
mod mesh;
mod timing;

use std::{sync::Arc, time::Duration};

use qspn_hier::{Address, ArcId, Coordinate, Cost, Fingerprint, Hop, IdentityId, Position, Summary};

use super::*;
use crate::{
    Endpoint, PortId, Time,
    link::{LinkKey, Quality},
    parts::bases::LINK_ROUND_TRIP,
    wire::{Etp, Message, Path, Sender},
};

fn address(top: u32, node: u32) -> Address {
    Address::from_fn(2, |level| Position::from(if level == 0 { node } else { top }))
}

fn summary(id: u64) -> Summary {
    Summary { fingerprint: Fingerprint { eldership: 1, id: IdentityId(id) }, nodes: 1 }
}

fn link(peer: u64) -> LinkKey {
    LinkKey { port: PortId(peer as u32), peer: Sender(peer) }
}

fn quality(peer: u64, cost: Cost) -> Quality {
    Quality { via: Endpoint::Mac([peer as u8; 6]), cost, round_trip: Duration::ZERO }
}

/// A path through g-nodes of the top level, each entered by an arc of the same number.
fn path(gnodes: &[u32]) -> Arc<Path> {
    let hops = gnodes.iter().map(|&at| Hop { gnode: Coordinate::new(1, at.into()), arc: ArcId(at) }).collect();
    Arc::new(Path { hops, cost: Cost(100 * gnodes.len() as u32), summary: summary(99), proof: None })
}

fn top(position: u32) -> Coordinate {
    Coordinate::new(1, position.into())
}

fn offer(peer: u64, path: Arc<Path>) -> Etp {
    Etp { paths: vec![path], ..Etp::new(IdentityId(peer), false) }
}

fn withdrawal(peer: u64, position: u32) -> Etp {
    Etp { withdrawn: vec![top(position)], ..Etp::new(IdentityId(peer), false) }
}

/// Node 0.0, which enters at level 0. Neighbour 1 is 0.1, and each other neighbour n is n.0.
struct Dialogue {
    map: Map,
    now: Time,
}

impl Dialogue {
    fn with(peers: &[u64]) -> Self {
        let (fingerprint, patience) = (summary(0).fingerprint, Duration::from_secs(3));
        let setup = MapSetup { patience, ..MapSetup::new(address(0, 0), fingerprint) };
        let mut dialogue = Self { map: Map::new(Time::ZERO, setup), now: Time::ZERO };
        for &peer in peers {
            dialogue.set_link(peer, Cost::HOP, None);
        }
        dialogue
    }

    /// Its bootstrap is over, every neighbour has spoken, and nothing is pending.
    fn running(peers: &[u64]) -> Self {
        let mut dialogue = Self::with(peers);
        for &peer in peers {
            dialogue.full(peer, &[]);
        }
        dialogue.settle();
        dialogue
    }

    fn tell(&mut self, input: Input) {
        self.map.step(self.now, input, &mut |_| {});
    }

    fn tell_etp(&mut self, etp: Etp) {
        self.tell(Input::Message(link(etp.from.0), Arc::new(Message::Etp(etp))));
    }

    /// Wakes the map at each deadline until it is quiet. Gives its ETPs, each with its port and its delay in ms.
    fn settle(&mut self) -> Vec<(u32, u128, Etp)> {
        let (start, mut etps) = (self.now, Vec::new());
        for _ in 0..100 {
            if self.map.is_quiet() {
                return etps;
            }
            for output in self.wait(self.map.deadline().unwrap() - self.now) {
                if let MapOutput::Send(port, Message::Etp(etp)) = output {
                    etps.push((port.0, (self.now - start).as_millis(), etp));
                }
            }
        }
        panic!("the map does not come to rest");
    }

    fn set_link(&mut self, peer: u64, cost: Cost, megabits: Option<u64>) {
        let address = if peer == 1 { address(0, 1) } else { address(peer as u32, 0) };
        let end = ArcEnd { id: IdentityId(peer), address, draining: false };
        let bandwidth = megabits.map(|megabits| megabits * 1_000_000);
        for input in [Input::Arcs(link(peer), quality(peer, cost), vec![end]), Input::Bandwidth(link(peer), bandwidth)]
        {
            self.tell(input);
        }
    }

    /// What the map says in the 25 ms after an ETP.
    fn hear(&mut self, etp: Etp) -> Vec<MapOutput> {
        self.tell_etp(etp);
        self.wait(Duration::from_millis(25))
    }

    fn wait(&mut self, span: Duration) -> Vec<MapOutput> {
        let mut said = Vec::new();
        self.now = self.now + span;
        self.map.wake(self.now, &mut |output| said.push(output));
        said
    }

    fn full(&mut self, peer: u64, paths: &[&[u32]]) -> Vec<MapOutput> {
        let (own, paths) = (vec![(0, summary(peer)), (1, summary(peer))], paths.iter().map(|it| path(it)).collect());
        self.hear(Etp { own, paths, ..Etp::new(IdentityId(peer), true) })
    }

    fn cost_to(&self, top: u32) -> Option<u32> {
        let route = self.map.report().routes.into_iter().find(|route| route.gnode == Coordinate::new(1, top.into()));
        route.map(|route| route.paths[0].cost.0)
    }
}

#[test]
fn in_bootstrap_it_passes_on_nothing_until_its_own_gnode_has_spoken() {
    let mut dialogue = Dialogue::with(&[1, 2]);
    assert!(dialogue.full(2, &[&[7]]).is_empty());
    let said = dialogue.full(1, &[]);
    assert_eq!(said.iter().filter(|it| matches!(it, MapOutput::Send(_, Message::Etp(etp)) if etp.full)).count(), 2);
    assert_eq!(dialogue.cost_to(7), Some(200));
}

#[test]
fn a_cyclic_path_withdraws_itself_and_spoils_nothing_else_in_its_etp() {
    let mut dialogue = Dialogue::with(&[1, 2]);
    dialogue.full(1, &[]);
    dialogue.full(2, &[&[7], &[8], &[9]]);
    let withdrawn = vec![Coordinate::new(1, 8.into())];
    dialogue.hear(Etp { paths: vec![path(&[0, 7]), path(&[5])], withdrawn, ..Etp::new(IdentityId(2), false) });
    assert_eq!([5, 7, 8, 9].map(|top| dialogue.cost_to(top)), [Some(200), None, None, Some(200)]);
}

#[test]
fn a_full_etp_withdraws_what_it_does_not_list() {
    let mut dialogue = Dialogue::with(&[1]);
    dialogue.full(1, &[&[7], &[8]]);
    dialogue.full(1, &[&[8]]);
    assert_eq!([7, 8].map(|top| dialogue.cost_to(top)), [None, Some(200)]);
}

#[test]
fn a_named_cause_switches_at_once_to_a_path_that_avoids_it() {
    let mut dialogue = Dialogue::with(&[1, 2, 3]);
    dialogue.full(1, &[&[6, 9]]);
    dialogue.full(2, &[&[5, 6, 9]]);
    dialogue.full(3, &[&[4, 7, 8, 9]]);
    dialogue.hear(Etp {
        withdrawn: vec![Coordinate::new(1, 9.into())],
        dead: vec![ArcId(6)],
        ..Etp::new(IdentityId(1), false)
    });
    assert_eq!(dialogue.cost_to(9), Some(500));
    let in_use = |dialogue: &Dialogue| dialogue.map.report().routes.last().unwrap().paths[0].in_use;
    assert!(!in_use(&dialogue), "the neighbour has to hear first");
    dialogue.wait(Duration::from_millis(20));
    assert!(in_use(&dialogue));
}

#[test]
fn with_no_cause_named_a_dearer_offer_waits_in_case_it_is_stale_too() {
    let mut dialogue = Dialogue::with(&[1, 2]);
    dialogue.full(1, &[&[9]]);
    dialogue.full(2, &[&[5, 6, 9]]);
    dialogue.hear(withdrawal(1, 9));
    assert_eq!(dialogue.cost_to(9), None);
    dialogue.wait(LINK_ROUND_TRIP);
    assert_eq!(dialogue.cost_to(9), Some(400));
}

#[test]
fn a_path_too_dear_to_use_causes_no_etp_but_is_still_a_backup() {
    let mut dialogue = Dialogue::with(&[1, 2]);
    dialogue.full(1, &[&[9]]);
    dialogue.full(2, &[]);
    assert!(dialogue.hear(Etp { paths: vec![path(&[7, 8, 9])], ..Etp::new(IdentityId(2), false) }).is_empty());
    dialogue.hear(withdrawal(1, 9));
    dialogue.wait(LINK_ROUND_TRIP);
    assert_eq!(dialogue.cost_to(9), Some(400));
}

#[test]
fn a_dearer_link_gets_traffic_only_while_a_known_bandwidth_explains_its_cost() {
    let mut dialogue = Dialogue::with(&[1, 2]);
    dialogue.full(1, &[&[9]]);
    dialogue.full(2, &[&[9]]);
    dialogue.set_link(1, Cost(110), Some(100));
    let links = [(140, None), (140, Some(25)), (241, Some(25)), (140, Some(25)), (10_140, Some(25)), (140, None)];
    let weights = links.map(|(cost, megabits)| {
        dialogue.set_link(2, Cost(cost), megabits);
        dialogue.wait(Duration::from_secs(1));
        dialogue.wait(Duration::from_secs(1));
        let paths = dialogue.map.report().routes.pop().unwrap().paths;
        [paths[0].weight, paths[1].weight]
    });
    assert_eq!(weights, [[1, 0], [4, 1], [1, 0], [4, 1], [1, 0], [1, 0]]);
}
