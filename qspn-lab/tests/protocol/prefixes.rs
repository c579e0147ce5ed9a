//! Announced prefixes and gateways.

use std::time::Duration;

use qspn_hier::Prefix;
use qspn_lab::{
    events::Action,
    sim::{Medium, Simulation},
};
use qspn_prefix::{MAX_ANNOUNCED, PrefixState, Rejection};

use crate::network::*;

fn lan(number: usize) -> Prefix {
    format!("fd42:{:x}:{:x}::/48", number >> 16, number & 0xffff).parse().unwrap()
}

fn default_route() -> Prefix {
    "0.0.0.0/0".parse().unwrap()
}

fn owners(simulation: &Simulation, nodes: usize, prefix: Prefix) -> Vec<Option<usize>> {
    (0..nodes).map(|node| simulation.prefix_owner(node, prefix)).collect()
}

/// Runs for a while, and gives the longest time for which some node did not reach the prefix. Nothing may loop.
#[track_caller]
fn longest_outage(simulation: &mut Simulation, nodes: &[usize], prefix: Prefix, seconds: u64) -> Duration {
    let (mut gap, mut longest) = (Duration::ZERO, Duration::ZERO);
    for _ in 0..1000 * seconds {
        simulation.advance(MILLISECOND);
        assert!(!simulation.prefix_loops(prefix), "a loop at {:?}", simulation.elapsed());
        let delivers = nodes.iter().all(|&node| simulation.prefix_owner(node, prefix).is_some());
        gap = if delivers { Duration::ZERO } else { gap + MILLISECOND };
        longest = longest.max(gap);
    }
    longest
}

#[test]
fn the_nearest_owner_gets_the_traffic_and_the_next_takes_over() {
    let scenario = generated("line:6", "256,256,256", 1);
    let mut simulation = booted(&scenario);
    for node in [0, 5] {
        simulation.act(Action::Announce(node, lan(1)));
    }
    simulation.settle();
    assert_eq!(owners(&simulation, 6, lan(1)), [0, 0, 0, 5, 5, 5].map(Some));
    simulation.act(Action::Withdraw(0, lan(1)));
    assert!(longest_outage(&mut simulation, &[0, 1, 2, 3], lan(1), 2) < 150 * MILLISECOND);
    assert_eq!(owners(&simulation, 6, lan(1)), [Some(5); 6]);
    simulation.act(Action::Kill(5));
    simulation.settle();
    assert!((0..5).all(|node| simulation.prefixes(node).is_empty()));
    sound(simulation);
}

#[test]
fn the_dump_has_each_nodes_next_hop_to_a_prefix() {
    let (scenario, mut dump) = (generated("line:3", "4,4", 1), Vec::new());
    let mut simulation = booted(&scenario);
    simulation.act(Action::Announce(0, lan(1)));
    simulation.settle();
    simulation.finish().write_dump(&scenario, &mut dump).unwrap();
    let dump: serde_json::Value = serde_json::from_slice(&dump).unwrap();
    let next = [0, 1, 2].map(|node| dump["nodes"][node]["announced"][lan(1).to_string()].to_string());
    assert_eq!(next, ["null", r#"["0"]"#, r#"["1"]"#]);
}

/// By cost alone, node 2 would turn back to node 1, which is nearer to the other g-node than to node 0.
#[test]
fn an_owner_in_our_own_gnode_beats_a_cheaper_one_outside() {
    let scenario = generated("line:5", "4,4", 1);
    let mut simulation = arranged(&scenario, "0.0 0.1 0.2 0.3 1.0", &[]);
    let lan = "192.168.7.0/24".parse().unwrap();
    for node in [0, 4] {
        simulation.act(Action::Announce(node, lan));
    }
    simulation.settle();
    assert_eq!(owners(&simulation, 5, lan), [0, 0, 0, 0, 4].map(Some));
    sound(simulation);
}

#[test]
fn gateways_fail_and_return_with_no_loop_and_no_bystander_moved() {
    for (levels, seed) in [("256,256,256", 1), ("256,256,256", 2), ("16,8,8", 1), ("16,8,8", 2), ("16,4,4", 3)] {
        let scenario = generated("grid:7x7", levels, seed);
        let mut simulation = booted(&scenario);
        for gateway in [3, 22, 47] {
            simulation.act(Action::Uplink(gateway, true));
        }
        simulation.settle();
        let (all, before) = (Vec::from_iter(0..49), owners(&simulation, 49, default_route()));
        simulation.act(Action::Uplink(22, false));
        assert!(longest_outage(&mut simulation, &all, default_route(), 2) < 400 * MILLISECOND, "{levels} {seed}");
        let after = owners(&simulation, 49, default_route());
        assert!(before.iter().zip(&after).all(|(old, new)| old == new || *old == Some(22)), "{levels} {seed}");
        simulation.act(Action::Uplink(22, true));
        assert!(longest_outage(&mut simulation, &all, default_route(), 2) < 20 * MILLISECOND, "{levels} {seed}");
        simulation.act(Action::Kill(47));
        assert!(longest_outage(&mut simulation, &all[..47], default_route(), 4) < 2500 * MILLISECOND);
        sound(simulation);
    }
}

/// A neighbour acts on a better path at once, so our route to the prefix may not follow the map any later.
#[test]
fn links_that_heal_make_no_loop_toward_the_gateways() {
    for seed in 1..=8 {
        let mut scenario = generated("grid:5x5", "16,8,8", seed);
        scenario.air.medium = Medium::Wired;
        let mut simulation = booted(&scenario);
        for gateway in [0, 24] {
            simulation.act(Action::Uplink(gateway, true));
        }
        let links = Vec::from_iter(scenario.topology.links.iter().skip(seed as usize % 4).step_by(4));
        for link in &links {
            simulation.act(Action::Cut(link.a, link.b));
        }
        simulation.settle();
        for link in &links {
            simulation.act(Action::Restore(link.a, link.b));
        }
        longest_outage(&mut simulation, &[], default_route(), 12);
        sound(simulation);
    }
}

#[test]
fn a_repair_sends_nothing_for_the_prefixes() {
    let repair_bytes = |prefixes: usize| {
        let mut scenario = generated("grid:5x5", "256,256,256", 1);
        scenario.air.medium = Medium::Wired;
        let mut simulation = booted(&scenario);
        for number in 0..25 * prefixes {
            simulation.act(Action::Announce(number / prefixes, lan(number)));
        }
        simulation.settle();
        let before = simulation.news_sent();
        simulation.act(Action::Cut(0, 1));
        simulation.settle();
        let bytes = simulation.news_sent() - before;
        sound(simulation);
        bytes
    };
    let (none, many) = (repair_bytes(0), repair_bytes(40));
    assert!(many <= none + none / 10, "{many} against {none}");
}

#[test]
fn a_prefix_stays_in_reach_while_its_owner_migrates() {
    let scenario = linked(&[(0, 1), (1, 2), (1, 3), (3, 4)], "4,4,4", 1);
    let mut simulation = arranged(&scenario, "0.0.0 0.0.1 0.0.2 0.1.0 1.0.0", &[]);
    simulation.act(Action::Announce(1, lan(1)));
    simulation.act(Action::Announce(2, lan(2)));
    simulation.settle();
    simulation.act(Action::Migrate(1, 0));
    assert_eq!(longest_outage(&mut simulation, &[0, 2, 3, 4], lan(1), 5), Duration::ZERO);
    assert!(addresses(&simulation, 1..2)[0].starts_with("0.1."));
    assert_eq!((identities(&simulation, 1), owners(&simulation, 5, lan(2))), (2, vec![Some(2); 5]));
    sound(simulation);
}

#[test]
fn a_filter_is_passed_round_where_it_can_be_and_makes_no_black_hole() {
    let scenario = linked(&[(0, 1), (0, 2), (1, 3), (2, 3), (1, 4)], "256,256,256", 1);
    let mut simulation = booted(&scenario);
    simulation.act(Action::Filter(1, true));
    simulation.act(Action::Announce(0, lan(1)));
    simulation.settle();
    assert_eq!(owners(&simulation, 5, lan(1)), [Some(0), None, Some(0), Some(0), None]);
    let states = [0, 1, 3].map(|node| simulation.prefixes(node)[0].state);
    assert_eq!(states, [PrefixState::Announced, PrefixState::Refused(Rejection::NotAccepted), PrefixState::Taken]);
    assert!(simulation.prefixes(4).is_empty());
    sound(simulation);
}

#[test]
fn a_router_announces_its_limit_and_no_more() {
    let scenario = generated("line:3", "4,4", 1);
    let mut simulation = arranged(&scenario, "- 0.1 1.0", &[]);
    for number in 0..=MAX_ANNOUNCED {
        simulation.act(Action::Announce(0, lan(number)));
    }
    simulation.act(Action::Uplink(0, true));
    simulation.act(Action::Start(0));
    simulation.settle();
    assert_eq!((simulation.prefixes(2).len(), simulation.system(0).unwrap().refused), (MAX_ANNOUNCED, 1));
    assert_eq!(simulation.prefix_owner(2, default_route()), Some(0), "the widest stay");
}

#[test]
fn beyond_the_meshs_limit_only_those_who_announce_most_lose_any() {
    let scenario = generated("star:36", "256,256,256", 1);
    let mut simulation = Simulation::new(&scenario);
    for node in 1..36 {
        simulation.act(Action::Kill(node));
        for number in 0..if node == 35 { 7 } else { MAX_ANNOUNCED } {
            simulation.act(Action::Announce(node, lan(node << 16 | number)));
        }
        // The leaves take none, which spares the test a million routes.
        simulation.act(Action::Filter(node, true));
        simulation.act(Action::Start(node));
    }
    simulation.settle();
    let taken = |node: usize| {
        (0..MAX_ANNOUNCED).filter(|number| simulation.prefix_owner(0, lan(node << 16 | number)).is_some()).count()
    };
    assert_eq!([1, 34, 35].map(taken), [963, 963, 7]);
    assert!(simulation.system(0).unwrap().refused > 0);
}
