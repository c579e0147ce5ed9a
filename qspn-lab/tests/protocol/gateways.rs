//! When a router keeps its gateway, when it takes another, and what it logs.

use std::{cell::RefCell, time::Duration};

use qspn_hier::Prefix;
use qspn_lab::{
    events::Action,
    sim::{Medium, Scenario, Simulation, Traffic},
};

use crate::network::*;

const SECOND: Duration = Duration::from_secs(1);

fn default_route() -> Prefix {
    "0.0.0.0/0".parse().unwrap()
}

fn busy(mut scenario: Scenario) -> Scenario {
    (scenario.traffic, scenario.air.medium) = (Traffic::Busy, Medium::Wired);
    scenario
}

/// Runs for a while, and gives the owners that a node has used in turn. Nothing may loop.
#[track_caller]
fn owners_in_turn(simulation: &mut Simulation, node: usize, prefix: Prefix, span: Duration) -> Vec<usize> {
    let mut owners = Vec::from_iter(simulation.prefix_owner(node, prefix));
    for _ in 0..span.as_millis() / 5 {
        simulation.advance(5 * MILLISECOND);
        assert!(!simulation.prefix_loops(prefix), "a loop at {:?}", simulation.elapsed());
        owners.extend(simulation.prefix_owner(node, prefix).filter(|owner| owners.last() != Some(owner)));
    }
    owners
}

/// The owners are at the ends of a line, and the link on the watcher's side toward node 0 turns bad.
#[test]
fn an_owner_behind_a_lossy_link_is_left_until_the_link_heals() {
    let lines = [
        ("0.0 0.1 0.2 0.3", 1),
        ("0.0 0.1 0.2 0.3 0.4 0.5", 2),
        ("0.0 0.1 0.2 0.3 0.4 0.5 0.6 0.7", 3),
        ("1.0 0.0 0.1 2.0", 1),
        ("1.0 1.1 0.0 0.1 1.2 1.3", 2),
    ];
    for (addresses, watcher) in lines {
        for (prefix, loss) in [(default_route(), 0.35), ("192.168.7.0/24".parse().unwrap(), 0.15)] {
            let last = addresses.split(' ').count() - 1;
            let mut links = Vec::from_iter((0..last).map(|node| (node, node + 1)));
            // Both owners are in one g-node, which has to be connected.
            links.extend(addresses.ends_with("1.3").then_some((0, last)));
            let scenario = busy(linked(&links, "4,8", 1));
            let mut simulation = arranged(&scenario, addresses, &[]);
            for owner in [0, last] {
                simulation.act(Action::Announce(owner, prefix));
            }
            simulation.settle();
            simulation.set_unicast_loss(watcher - 1, watcher, loss);
            assert_eq!(owners_in_turn(&mut simulation, watcher, prefix, 60 * SECOND), [0, last], "{addresses}");
            simulation.set_unicast_loss(watcher - 1, watcher, 0.0);
            assert_eq!(owners_in_turn(&mut simulation, watcher, prefix, 120 * SECOND), [last, 0], "{addresses}");
            sound(simulation);
        }
    }
}

#[test]
fn slight_loss_and_pauses_change_no_gateway() {
    for (loss, pause) in [(0.02, 0), (0.0, 300), (0.0, 900)] {
        let scenario = busy(generated("line:3", "4,4", 1));
        let mut simulation = arranged(&scenario, "0.0 0.1 0.2", &[]);
        for gateway in [0, 2] {
            simulation.act(Action::Uplink(gateway, true));
            simulation.settle();
        }
        simulation.set_unicast_loss(0, 1, loss);
        for _ in 0..4 {
            simulation.act(Action::Cut(0, 1));
            simulation.advance(pause * MILLISECOND);
            simulation.act(Action::Restore(0, 1));
            assert_eq!(owners_in_turn(&mut simulation, 1, default_route(), 40 * SECOND), [0], "{loss} {pause}");
        }
    }
}

/// The map's best way from 3 to 0 leads through 1, which passes no LAN on. So the map weighs neither of the others.
#[test]
fn a_lossy_way_round_a_filter_is_left_for_another() {
    let (lan, links) = ("192.168.7.0/24".parse().unwrap(), [(2, 3), (3, 4), (0, 1), (0, 2), (0, 4), (1, 3)]);
    let mut scenario = busy(linked(&links, "4,8", 1));
    for link in scenario.topology.links.iter_mut().filter(|link| [(2, 3), (3, 4)].contains(&(link.a, link.b))) {
        link.delay = Some(if link.a == 2 { 40 } else { 70 } * MILLISECOND);
    }
    let mut simulation = arranged(&scenario, "0.0 0.1 0.2 0.3 0.4", &[]);
    simulation.advance(30 * SECOND);
    simulation.act(Action::Filter(1, true));
    simulation.act(Action::Announce(0, lan));
    simulation.settle();
    let via = |simulation: &Simulation| simulation.prefixes(3)[0].next_hops[0].via.to_string();
    assert_eq!(via(&simulation), "fe80::2");
    simulation.set_unicast_loss(2, 3, 0.3);
    assert_eq!(owners_in_turn(&mut simulation, 3, lan, 60 * SECOND), [0]);
    assert_eq!(via(&simulation), "fe80::4");
}

#[test]
fn each_change_of_gateway_is_logged_and_a_change_of_next_hop_is_not() {
    let (scenario, said) = (linked(&[(0, 1), (0, 2), (1, 2), (1, 3), (3, 4)], "4,4", 1), RefCell::new(Vec::new()));
    let mut simulation = arranged(&scenario, "0.0 0.1 0.2 0.3 1.0", &[]);
    simulation.on_notice(|_, node, notice| {
        said.borrow_mut().extend(Some(notice.to_string()).filter(|line| node == 1 && line.contains("gateway")));
    });
    let steps = [
        (Action::Uplink(0, true), Some("is now node 0.0 (fd6e:746b::1), via fe80::")),
        (Action::Uplink(4, true), None),
        (Action::Cut(0, 1), None),
        (Action::Kill(0), Some("is now in g-node 1.*, via fe80::3")),
        (Action::Uplink(1, true), Some("is now this router")),
        (Action::Uplink(1, false), Some("is now in g-node 1.*, via fe80::3")),
        (Action::Uplink(4, false), Some("is gone, and no other is left")),
    ];
    for (action, words) in steps {
        simulation.act(action);
        simulation.settle();
        let lines = said.take();
        assert_eq!(lines.len(), 2 * usize::from(words.is_some()), "{action:?}: {lines:?}");
        if let Some(words) = words {
            assert!(lines[0].starts_with("the mesh's IPv4 gateway is "), "{lines:?}");
            assert_eq!(lines[1], format!("the mesh's IPv6 gateway {words}"));
        }
    }
}

#[test]
fn a_gateway_that_keeps_changing_gets_a_line_a_second_and_the_last_is_true() {
    let (scenario, said) = (generated("line:2", "4,4", 1), RefCell::new(Vec::new()));
    let mut simulation = arranged(&scenario, "0.0 0.1", &[]);
    simulation.on_notice(|_, node, notice| {
        said.borrow_mut().extend(Some(notice.to_string()).filter(|line| node == 1 && line.contains("IPv4 gateway")));
    });
    for step in 0..30 {
        simulation.act(Action::Uplink(0, step % 2 == 0));
        simulation.advance(110 * MILLISECOND);
    }
    simulation.settle();
    let lines = said.take();
    assert!(lines.len() <= 5 && lines.last().is_some_and(|line| line.contains("is gone")), "{lines:?}");
}
