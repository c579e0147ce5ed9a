//! Firewalls that do not forward, and one network on two LANs.

use std::time::Duration;

use qspn_hier::Prefix;
use qspn_lab::{
    events::Action,
    sim::{Medium, Simulation},
};
use qspn_prefix::owners::FindingKind::{self, Doubled, Filtered, InTheWay, InsideLan, StoppedByClash, Yielded};

use crate::network::{arranged, booted, generated, linked, sound};

const SECOND: Duration = Duration::from_secs(1);

fn lan() -> Prefix {
    "192.168.1.0/24".parse().unwrap()
}

fn found(simulation: &Simulation, node: usize) -> Vec<FindingKind> {
    simulation.findings(node).1.iter().map(|finding| finding.kind).collect()
}

#[test]
fn any_relay_of_a_ring_is_gone_round_in_five_seconds_on_any_levels_and_used_again_in_ten() {
    for (levels, medium) in [("64", Medium::Wired), ("4,4,4", Medium::Wired), ("4,4,4", Medium::Radio)] {
        for relay in 0..9 {
            let mut scenario = generated("ring:9", levels, 1);
            scenario.air.medium = medium;
            let mut simulation = booted(&scenario);
            let paths = |it: &Simulation| Vec::from_iter((0..81).map(|pair| it.trace(pair / 9, pair % 9)));
            let (before, addresses) = (paths(&simulation), simulation.addresses_changed());
            simulation.act(Action::Forward(relay, false));
            simulation.advance(5 * SECOND);
            let lost = Vec::from_iter((0..81).filter(|&pair| paths(&simulation)[pair].is_none()));
            assert_eq!(lost, [0; 0], "{levels} {medium:?} {relay}");
            simulation.advance(60 * SECOND);
            assert!(paths(&simulation).iter().all(Option::is_some), "{levels} {medium:?} {relay}");
            simulation.act(Action::Forward(relay, true));
            simulation.advance(10 * SECOND);
            assert_eq!((paths(&simulation), simulation.addresses_changed()), (before, addresses));
            sound(simulation);
        }
    }
}

#[test]
fn a_relay_that_alone_joins_its_gnode_is_bridged_round() {
    let scenario = linked(&[(0, 1), (1, 2), (2, 3), (3, 4), (4, 0)], "4,4", 1);
    let mut simulation = arranged(&scenario, "0.0 0.1 0.2 1.0 1.1", &[]);
    simulation.act(Action::Forward(1, false));
    simulation.advance(5 * SECOND);
    assert_eq!([simulation.trace(0, 2), simulation.trace(2, 0)], [Some(vec![0, 4, 3, 2]), Some(vec![2, 3, 4, 0])]);
    assert_eq!(simulation.addresses_changed(), 0);
    sound(simulation);
}

#[test]
fn a_gateway_that_does_not_forward_gives_way_and_returns() {
    let (scenario, internet) = (generated("line:4", "64", 1), "::/0".parse().unwrap());
    let mut simulation = booted(&scenario);
    for action in [Action::Uplink(0, true), Action::Uplink(3, true), Action::Forward(0, false)] {
        simulation.act(action);
    }
    simulation.advance(5 * SECOND);
    assert_eq!(simulation.prefix_owner(1, internet), Some(3));
    simulation.act(Action::Forward(0, true));
    simulation.advance(10 * SECOND);
    assert_eq!(simulation.prefix_owner(1, internet), Some(0));
    sound(simulation);
}

#[test]
fn heavy_loss_and_full_queues_blame_no_firewall() {
    for seed in 1..=4 {
        let mut scenario = generated("grid:4x4", "8,8", seed);
        (scenario.air.loss, scenario.air.queue, scenario.air.medium) = (0.4, SECOND, Medium::Wired);
        let mut simulation = Simulation::new(&scenario);
        for second in 0..120 {
            simulation.act(Action::Forward(second % 16, true));
            simulation.advance(SECOND);
            assert!((0..16).all(|node| simulation.findings(node).0.blocked.is_empty()), "seed {seed}");
        }
    }
}

#[test]
fn the_later_of_two_lans_withdraws_even_if_the_earlier_restarts_and_returns_when_that_is_renumbered() {
    let scenario = generated("ring:12", "4,4,4", 1);
    let mut simulation = booted(&scenario);
    for node in [7, 2] {
        simulation.act(Action::Lan(node, lan()));
        simulation.advance(10 * SECOND);
    }
    for restart in [None, Some(7), Some(2)] {
        restart
            .into_iter()
            .flat_map(|node| [Action::Kill(node), Action::Start(node)])
            .for_each(|it| simulation.act(it));
        simulation.advance(30 * SECOND);
        assert_eq!([found(&simulation, 7)[0], found(&simulation, 2)[0]], [Doubled, Yielded], "{restart:?}");
        assert_eq!(simulation.prefix_owner(8, lan()), Some(7));
    }
    simulation.act(Action::Withdraw(7, lan()));
    simulation.advance(15 * SECOND);
    assert_eq!((simulation.prefix_owner(8, lan()), found(&simulation, 2)), (Some(2), vec![]));
    sound(simulation);
}

#[test]
fn a_relay_with_the_same_network_and_no_way_round_says_so_and_so_does_the_owner() {
    let scenario = generated("line:3", "64", 1);
    let mut simulation = booted(&scenario);
    for node in [0, 1] {
        simulation.act(Action::Lan(node, lan()));
        simulation.advance(15 * SECOND);
    }
    assert_eq!([found(&simulation, 0), found(&simulation, 1)], [[Doubled, StoppedByClash], [Yielded, InTheWay]]);
    sound(simulation);
}

#[test]
fn an_owner_learns_whose_filter_keeps_its_prefix_from_the_gateway() {
    let scenario = generated("line:6", "4,4,4", 1);
    let mut simulation = booted(&scenario);
    for action in [Action::Uplink(5, true), Action::Lan(0, lan()), Action::Filter(3, true)] {
        simulation.act(action);
        simulation.advance(15 * SECOND);
    }
    let [finding] = simulation.findings(0).1 else { panic!("{:?}", found(&simulation, 0)) };
    assert_eq!((finding.kind, finding.other), (Filtered, simulation.system(3).unwrap().address));
    simulation.act(Action::Filter(3, false));
    simulation.advance(10 * SECOND);
    assert_eq!(found(&simulation, 0), []);
}

#[test]
fn a_network_inside_anothers_lan_is_told_to_both() {
    let scenario = generated("line:3", "64", 1);
    let mut simulation = booted(&scenario);
    simulation.act(Action::Lan(0, lan()));
    simulation.act(Action::Lan(2, "192.168.1.0/25".parse().unwrap()));
    for seconds in [5, 60] {
        simulation.advance(seconds * SECOND);
        assert_eq!([found(&simulation, 0), found(&simulation, 2)], [[InsideLan], [StoppedByClash]]);
    }
}
