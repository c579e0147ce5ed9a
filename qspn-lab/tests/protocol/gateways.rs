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
                simulation.act(if prefix.length() == 0 {
                    Action::Uplink(owner, true)
                } else {
                    Action::Announce(owner, prefix)
                });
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
        (Action::Kill(0), Some("is now node 1.0 (fd6e:746b:4000::1), via fe80::3")),
        (Action::Uplink(1, true), Some("is now this router")),
        (Action::Uplink(1, false), Some("is now node 1.0 (fd6e:746b:4000::1), via fe80::3")),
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

/// The hops of a node's way to the Internet, on its first branch.
fn hops(simulation: &Simulation, mut node: usize) -> usize {
    let mut hops = 0;
    while let Some(hop) =
        simulation.prefixes(node).iter().find(|it| it.prefix == default_route()).unwrap().next_hops.first()
    {
        node = usize::from_str_radix(&format!("0{}", hop.via.to_string().rsplit(':').next().unwrap()), 16).unwrap();
        hops += 1;
    }
    hops
}

/// Nothing may loop at any millisecond.
#[track_caller]
fn run_without_loops(simulation: &mut Simulation, span: Duration) {
    for _ in 0..span.as_millis() {
        simulation.advance(MILLISECOND);
        assert!(!simulation.prefix_loops(default_route()), "a loop at {:?}", simulation.elapsed());
    }
}

#[test]
fn each_node_takes_the_nearest_gateway_whatever_its_gnode_and_lists_all() {
    const GATEWAYS: [usize; 3] = [3, 20, 33];
    let scenario = generated("grid:6x6", "4,4,4", 1);
    let mut simulation = booted(&scenario);
    for left in [3, 2, 1] {
        for gateway in GATEWAYS {
            simulation.act(Action::Uplink(gateway, GATEWAYS[..left].contains(&gateway)));
        }
        run_without_loops(&mut simulation, 2 * SECOND);
        for node in 0..36usize {
            let nearest =
                GATEWAYS[..left].iter().map(|it| (it / 6).abs_diff(node / 6) + (it % 6).abs_diff(node % 6)).min();
            assert_eq!(Some(hops(&simulation, node)), nearest, "node {node}");
        }
        let sharing = Vec::from_iter(simulation.gateways(0).gateways.iter().map(|it| it.shares[0]));
        assert_eq!(sharing, [0, 1, 2].map(|place| place < left));
    }
    GATEWAYS.into_iter().for_each(|gateway| simulation.act(Action::Kill(gateway)));
    simulation.settle();
    assert_eq!((&simulation.gateways(0).gateways[..], simulation.gateways(0).plain), (&[][..], [None; 2]));
    sound(simulation);
}

#[test]
fn nothing_loops_as_gateways_and_links_come_and_go_also_among_routers_of_release_2() {
    for seed in 1..=12 {
        let (mut scenario, mut rng) = (busy(generated("geo:24", "8,4,4", seed)), fastrand::Rng::with_seed(seed));
        let nodes = scenario.topology.names.len();
        scenario.without_offers = (0..nodes).filter(|_| seed % 2 == 0 && rng.bool()).collect();
        let mut simulation = booted(&scenario);
        let gateways = rng.choose_multiple(0..nodes, 3);
        for step in 0..12 {
            let link = scenario.topology.links[rng.usize(..scenario.topology.links.len())];
            simulation.act(match step % 4 {
                3 if seed % 2 == 1 => Action::Cut(link.a, link.b),
                _ => Action::Uplink(gateways[step % 3], step < 3 || rng.bool()),
            });
            run_without_loops(&mut simulation, SECOND);
        }
        sound(simulation);
    }
}

#[test]
fn a_backup_serves_only_while_no_other_can_be_reached_and_a_drained_gateway_after_that() {
    let scenario = generated("line:6", "4,4", 1);
    let mut simulation = booted(&scenario);
    let steps = [
        (Action::Backup(0, true), None),
        (Action::Uplink(0, true), Some(0)),
        (Action::Uplink(5, true), Some(5)),
        (Action::Cut(2, 3), Some(0)),
        (Action::Restore(2, 3), Some(5)),
        (Action::Drain(5, true), Some(0)),
        (Action::Uplink(0, false), Some(5)),
    ];
    for (action, owner) in steps {
        simulation.act(action);
        run_without_loops(&mut simulation, 8 * SECOND);
        assert_eq!([0, 1].map(|node| simulation.prefix_owner(node, default_route())), [owner; 2], "{action:?}");
    }
}

#[test]
fn a_drain_loses_nothing_and_names_those_that_have_no_other_way() {
    let scenario = linked(&[(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (1, 5)], "64", 1);
    let mut simulation = booted(&scenario);
    simulation.act(Action::Uplink(2, true));
    simulation.settle();
    simulation.act(Action::Drain(1, true));
    for _ in 0..3000 {
        simulation.advance(MILLISECOND);
        assert!((0..36).all(|pair| simulation.trace(pair / 6, pair % 6).is_some()), "{:?}", simulation.elapsed());
        assert!((0..6).all(|node| simulation.prefix_owner(node, default_route()) == Some(2)));
    }
    assert_eq!((simulation.trace(0, 2), hops(&simulation, 0)), (Some(vec![0, 4, 3, 2]), 3));
    let address = |node| simulation.system(node).unwrap().address.unwrap();
    // Node 5 hangs on it, and so do the others' ways to node 5.
    assert_eq!(simulation.gateways(1).dependents.iter().filter(|&&it| it == address(5)).count(), 1);
    simulation.act(Action::Kill(5));
    simulation.settle();
    assert_eq!(simulation.gateways(1).dependents, []);
    simulation.act(Action::Drain(1, false));
    simulation.settle();
    assert_eq!(simulation.trace(0, 2), Some(vec![0, 1, 2]));
}

#[test]
fn a_gateway_or_prefix_that_flaps_is_damped_only_while_another_serves() {
    let lan: Prefix = "192.168.7.0/24".parse().unwrap();
    for prefix in [default_route(), lan] {
        let set = |node, is_up| match (prefix.length(), is_up) {
            (0, _) => Action::Uplink(node, is_up),
            (_, true) => Action::Announce(node, lan),
            (_, false) => Action::Withdraw(node, lan),
        };
        let scenario = generated("line:5", "64", 1);
        let (mut simulation, mut owners) = (booted(&scenario), Vec::new());
        simulation.act(set(4, true));
        for step in 0..21 {
            simulation.act(set(0, step % 2 == 0));
            owners.extend(owners_in_turn(&mut simulation, 1, prefix, 3 * SECOND));
        }
        owners.dedup();
        assert_eq!(owners.iter().filter(|&&owner| owner == 0).count(), 3, "{prefix}: {owners:?}");
        simulation.act(set(4, false));
        simulation.advance(SECOND);
        assert_eq!(simulation.prefix_owner(3, prefix), Some(0), "{prefix}");
    }
}
