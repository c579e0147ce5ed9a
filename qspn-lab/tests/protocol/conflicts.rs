//! One position, two holders.

use std::time::Duration;

use qspn_identity::Notice;
use qspn_lab::events::Action;

use crate::network::*;

/// Two g-nodes at position 0.0, of four nodes and of three, and between them one at 0.1.
const CLASH: &str = "0.0.0 0.0.1 0.0.2 0.0.3  0.1.0  0.0.2 0.0.1 0.0.3";

#[test]
fn the_loser_moves_as_a_block_and_keeps_its_lower_positions() {
    let mut scenario = generated("line:8", "8,4,4", 1);
    scenario.settings.plan = plan("8,4,4", true);
    let mut simulation = arranged(&scenario, CLASH, &[(4, 5)]);
    simulation.act(Action::Restore(4, 5));
    simulation.settle();
    let after = addresses(&simulation, 0..8);
    let place = &after[5][..3];
    assert_eq!(after[..5], ["0.0.0", "0.0.1", "0.0.2", "0.0.3", "0.1.0"]);
    assert_eq!(after[5..], [2, 1, 3].map(|position| format!("{place}.{position}")));
    assert_eq!(sound(simulation).addresses_changed, 3);
}

#[test]
fn a_move_ends_well_whenever_a_member_or_the_host_dies() {
    for (victim, delay) in [4, 5, 6].into_iter().flat_map(|victim| (0..12).map(move |delay| (victim, 2 * delay))) {
        let scenario =
            linked(&[(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 7), (4, 8), (8, 7), (3, 8)], "8,4,4", 1);
        let mut simulation = arranged(&scenario, &format!("{CLASH} 0.1.1"), &[(4, 5), (7, 8)]);
        for (a, b) in [(4, 5), (7, 8)] {
            simulation.act(Action::Restore(a, b));
        }
        while addresses(&simulation, 5..6) == ["0.0.2"] {
            simulation.advance(MILLISECOND);
        }
        simulation.advance(delay * MILLISECOND);
        simulation.act(Action::Kill(victim));
        sound(simulation);
    }
}

#[test]
fn no_route_outlives_the_gnode_that_it_led_to() {
    let mut scenario = generated("line:8", "8,4,4", 1);
    scenario.settings.bridge_time = Duration::ZERO;
    let mut simulation = arranged(&scenario, "0.0.0 0.0.1 0.0.2 0.0.3  1.0.0  0.2.0 0.2.1 0.2.2", &[(4, 5)]);
    simulation.act(Action::Restore(4, 5));
    simulation.settle();
    let held: Vec<_> = (0..8).map(|node| simulation.system(node).unwrap().address.unwrap()).collect();
    for map in (0..8).flat_map(|node| simulation.maps(node)) {
        for gnode in map.routes.iter().map(|route| route.gnode) {
            assert!(held.iter().any(|address| address.shares(&map.address.sibling(gnode), gnode.level())));
        }
    }
    assert_eq!(sound(simulation).addresses_changed, 3);
}

#[test]
fn the_death_of_the_eldest_renumbers_nobody() {
    for seed in 1..=5 {
        let mut scenario = generated("grid:4x4", "4,4,4", seed);
        scenario.air.delay = Duration::from_millis(40 * seed);
        let rows = "0.0.0 0.0.1 0.1.0 0.1.1  0.0.2 0.0.3 0.1.2 0.1.3  1.0.0 1.0.1 1.1.0 1.1.1  1.0.2 1.0.3 1.1.2 1.1.3";
        let mut simulation = arranged(&scenario, rows, &[]);
        simulation.act(Action::Kill(0));
        assert_eq!(sound(simulation).addresses_changed, 0);
    }
}

#[test]
fn with_no_bridge_a_lone_eldest_moves_rather_than_the_crowd() {
    let mut scenario = generated("ring:8", "4,8", 1);
    scenario.settings.bridge_time = Duration::ZERO;
    let mut simulation = arranged(&scenario, "0.0 0.1 0.2 0.3 0.4 0.5 0.6 1.0", &[]);
    simulation.act(Action::Cut(0, 1));
    simulation.settle();
    assert_eq!(addresses(&simulation, 1..7), ["0.1", "0.2", "0.3", "0.4", "0.5", "0.6"]);
    assert_eq!(sound(simulation).addresses_changed, 1);
}

#[test]
fn a_clone_gives_way_to_its_original_near_or_far() {
    for clone in [1, 5] {
        let scenario = generated("line:6", "256,256,256", 1);
        let mut simulation = booted(&scenario);
        let original = addresses(&simulation, 0..1);
        for action in [Action::Kill(clone), Action::Clone(0, clone), Action::Start(clone)] {
            simulation.act(action);
        }
        simulation.settle();
        assert_eq!(addresses(&simulation, 0..1), original);
        assert_ne!(simulation.system(0).unwrap().system, simulation.system(clone).unwrap().system);
        sound(simulation);
    }
}

/// Twins were once noticed only when the neighbour's roster changed, not when one's own address did.
#[test]
fn neighbours_that_take_one_address_in_either_order_settle_it() {
    for seed in 1..=10 {
        let scenario = generated("line:3", "4,4", seed);
        sound(arranged(&scenario, "0.0 0.0 0.0", &[]));
    }
}

/// The loser hides the nodes behind its rival from node 5, which then reports room that the eldest does not have.
#[test]
fn a_loser_whose_gateway_is_wrong_about_room_still_leaves() {
    let scenario = generated("line:6", "4,4", 1);
    let mut simulation = arranged(&scenario, "0.0 0.1 0.3 0.2 0.3 0.2", &[(3, 4)]);
    simulation.act(Action::Restore(3, 4));
    sound(simulation);
}

/// Node 3 hides node 4 while it holds the same position, which then looked free each time that it left.
#[test]
fn a_loser_is_not_granted_the_position_that_it_has_just_lost() {
    for seed in 1..=10 {
        let scenario = linked(&[(0, 1), (1, 2), (2, 3), (3, 4), (4, 5)], "4,4", seed);
        let mut simulation = arranged(&scenario, "0.0 0.1 0.2 0.3 0.2 0.3", &[(3, 4)]);
        simulation.act(Action::Restore(3, 4));
        assert!(sound(simulation).addresses_changed <= 4);
    }
}

/// The ends cannot see each other, so each takes the other's position for the free one in its g-node.
#[test]
fn a_grant_of_a_neighbours_address_is_passed_over() {
    for seed in 1..=4 {
        let (scenario, mut taken) = (generated("line:3", "4,2", seed), Vec::new());
        let mut simulation = arranged(&scenario, "0.0 - 0.1", &[]);
        simulation.on_notice(|_, node, notice| {
            if let (1, Notice::Placed(address, _)) = (node, notice) {
                taken.push(address.to_string());
            }
        });
        simulation.act(Action::Start(1));
        sound(simulation);
        assert!(matches!(&taken[..], [only] if !only.starts_with("0.")), "seed {seed}: {taken:?}");
    }
}
