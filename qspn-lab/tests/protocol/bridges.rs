//! A g-node that is split inside, and connected outside.

use std::{cell::RefCell, time::Duration};

use qspn_identity::{Notice, Obstacle};
use qspn_lab::{
    events::Action,
    sim::{Medium, Scenario, Simulation},
};

use crate::network::*;

const SECOND: Duration = Duration::from_secs(1);
/// On ring:8, g-node 0.0 has nodes 0 to 4. The way round outside stays in its parent, or leaves that too.
const IN_PARENT: &str = "0.0.0 0.0.1 0.0.2 0.0.3 0.0.4  0.1.0 0.1.1 0.2.0";
const OUTSIDE_PARENT: &str = "0.0.0 0.0.1 0.0.2 0.0.3 0.0.4  1.0.0 1.1.0 2.0.0";

/// Each node that is part of a bridge, and the g-node that it bridges.
fn bridges(simulation: &Simulation, nodes: usize) -> Vec<(usize, String)> {
    let mut found = Vec::new();
    for node in 0..nodes {
        let identities = simulation.system(node).into_iter().flat_map(|system| system.identities);
        found.extend(identities.filter_map(|it| it.bridge).map(|it| (node, it.gnode.label(it.level))));
    }
    found
}

fn across(gnode: &str, nodes: impl IntoIterator<Item = usize>) -> Vec<(usize, String)> {
    nodes.into_iter().map(|node| (node, gnode.to_owned())).collect()
}

fn after(simulation: &mut Simulation, actions: impl IntoIterator<Item = Action>) {
    for action in actions {
        simulation.act(action);
    }
    simulation.settle();
}

/// A ring whose first `inside` nodes are g-node 0.*, and whose others are 1.*.
fn long_ring(inside: usize, outside: usize) -> (Scenario, String) {
    let seats = (0..inside).map(|it| format!("0.{it} ")).chain((0..outside).map(|it| format!("1.{it} ")));
    (generated(&format!("ring:{}", inside + outside), "2,128", 1), seats.collect())
}

#[test]
fn a_bridge_stands_while_the_inside_is_cut_and_goes_when_it_heals() {
    for seats in [IN_PARENT, OUTSIDE_PARENT] {
        let mut scenario = generated("ring:8", "4,4,8", 1);
        scenario.settings.plan = plan("8,4,8", true);
        let mut simulation = arranged(&scenario, seats, &[]);
        after(&mut simulation, [Action::Cut(1, 2)]);
        assert_eq!(bridges(&simulation, 8), across("0.0.*", 5..8));
        after(&mut simulation, [Action::Restore(1, 2)]);
        assert_eq!(bridges(&simulation, 8), []);
        after(&mut simulation, [Action::Cut(3, 4)]);
        assert_eq!(sound(simulation).addresses_changed, 0);
    }
}

#[test]
fn all_deliver_within_two_and_a_half_seconds_of_a_silent_cut_and_throughout_the_healing() {
    let pairs: Vec<_> = (0..8).flat_map(|a| (0..a).map(move |b| (a, b))).collect();
    for (seats, seed) in [IN_PARENT, OUTSIDE_PARENT].into_iter().flat_map(|it| (1..=5).map(move |seed| (it, seed))) {
        let scenario = generated("ring:8", "4,4,8", seed);
        let mut simulation = arranged(&scenario, seats, &[]);
        simulation.advance(217 * MILLISECOND * seed as u32);
        simulation.act(Action::Cut(1, 2));
        simulation.advance(2500 * MILLISECOND);
        assert_eq!(longest_gap(&mut simulation, &pairs, 8 * SECOND), Duration::ZERO, "{seats}, seed {seed}");
        simulation.act(Action::Restore(1, 2));
        assert!(longest_gap(&mut simulation, &pairs, 20 * SECOND) < 100 * MILLISECOND, "{seats}, seed {seed}");
    }
}

#[test]
fn it_is_built_on_the_shortest_way_and_on_no_other() {
    // From node 0 to node 3 there are ways over one, two and three routers.
    let links = [(0, 1), (1, 2), (2, 3), (0, 4), (4, 5), (5, 6), (6, 3), (0, 7), (7, 3), (0, 8), (8, 9), (9, 3)];
    for seed in 1..=10 {
        let added = RefCell::new(Vec::new());
        let scenario = linked(&links, "4,8", seed);
        let mut simulation = arranged(&scenario, "0.0 0.1 0.2 0.3  1.0 1.1 1.2  2.0  3.0 3.1", &[]);
        simulation.on_notice(|_, node, notice| {
            added.borrow_mut().extend(matches!(notice, Notice::IdentityAdded(..)).then_some(node));
        });
        after(&mut simulation, [Action::Cut(1, 2)]);
        assert_eq!(*added.borrow(), [7]);
        after(&mut simulation, [Action::Kill(7)]);
        assert_eq!(bridges(&simulation, 10), across("0.*", [8, 9]));
        assert_eq!(sound(simulation).addresses_changed, 0);
    }
}

#[test]
fn any_number_of_parts_are_joined() {
    // Node 0 holds its g-node together, and the rim of the wheel passes through others.
    let links: Vec<_> = (1..=5).flat_map(|it| [(0, it), (it, it + 5), (it + 5, it % 5 + 1)]).collect();
    let scenario = linked(&links, "8,8", 1);
    let mut simulation = arranged(&scenario, "0.0 0.1 0.2 0.3 0.4 0.5  1.0 2.0 3.0 4.0 5.0", &[]);
    after(&mut simulation, [Action::Kill(0)]);
    assert_eq!(bridges(&simulation, 11).len(), 4);
    after(&mut simulation, [Action::Start(0)]);
    assert_eq!(bridges(&simulation, 11), []);
    assert_eq!(sound(simulation).addresses_changed, 0);
}

#[test]
fn a_router_on_the_bridge_may_restart_at_any_moment() {
    for delay in (0..30).map(|step| 500 + 70 * step) {
        let scenario = generated("ring:8", "4,4,8", 1);
        let mut simulation = arranged(&scenario, OUTSIDE_PARENT, &[]);
        simulation.act(Action::Cut(1, 2));
        simulation.advance(delay * MILLISECOND);
        after(&mut simulation, [Action::Kill(6), Action::Start(6)]);
        assert_eq!(sound(simulation).addresses_changed, 0, "after {delay} ms");
    }
}

#[test]
fn a_link_may_flap_at_any_pace() {
    for period in [300, 1500, 2100, 3000, 5000] {
        let scenario = generated("ring:8", "4,4,8", 1);
        let mut simulation = arranged(&scenario, OUTSIDE_PARENT, &[]);
        for action in [Action::Cut(1, 2), Action::Restore(1, 2)].into_iter().cycle().take(41) {
            simulation.act(action);
            simulation.advance(period * MILLISECOND);
        }
        assert_eq!(sound(simulation).addresses_changed, 0, "every {period} ms");
    }
}

#[test]
fn it_needs_no_memory_of_the_split() {
    let scenario = generated("ring:8", "4,4,8", 1);
    let mut simulation = arranged(&scenario, OUTSIDE_PARENT, &[(1, 2)]);
    after(&mut simulation, (0..8).map(Action::Kill).chain((0..8).map(Action::Start)));
    assert_eq!(bridges(&simulation, 8), across("0.0.*", 5..8));
    assert_eq!(sound(simulation).addresses_changed, 0);
}

#[test]
fn two_holders_are_bridged_if_the_lesser_has_one_address_of_its_own() {
    // The eldest of the lesser is a duplicate. What tells the two apart is in its own g-node, or in the next.
    for (lesser, duplicates) in [("0.0.1 0.0.3 0.1.0", 2), ("0.0.1 0.1.0 0.1.3", 2), ("0.0.1 0.2.0 0.2.1", 1)] {
        let scenario = generated("line:9", "4,4,8", 1);
        let mut simulation = arranged(&scenario, &format!("0.0.0 0.0.1 0.0.2 0.1.0 0.1.1  1.0.0  {lesser}"), &[(5, 6)]);
        let before = addresses(&simulation, 0..9);
        after(&mut simulation, [Action::Restore(5, 6)]);
        let moved = addresses(&simulation, 0..9).iter().zip(&before).filter(|(new, old)| new != old).count();
        assert_eq!(moved, duplicates, "{lesser}");
        assert!(sound(simulation).addresses_changed <= 3, "no more than if the lesser had moved");
    }
}

#[test]
fn a_holder_with_no_address_of_its_own_moves_as_a_block() {
    let scenario = generated("line:9", "4,4,8", 1);
    let mut simulation = arranged(&scenario, "0.0.0 0.0.1 0.0.2 0.1.0 0.1.1  1.0.0  0.0.1 0.1.0 0.1.1", &[(5, 6)]);
    simulation.on_notice(|_, _, notice| assert!(!matches!(notice, Notice::IdentityAdded(..))));
    after(&mut simulation, [Action::Restore(5, 6)]);
    assert!(addresses(&simulation, 6..9).iter().zip([".0.1", ".1.0", ".1.1"]).all(|(new, old)| new.ends_with(old)));
    assert_eq!(sound(simulation).addresses_changed, 3);
}

#[test]
fn a_bridge_ends_with_a_move_when_its_time_is_up() {
    for seats in [IN_PARENT, OUTSIDE_PARENT] {
        let mut scenario = generated("ring:8", "4,4,8", 1);
        scenario.settings.bridge_time = 100 * SECOND;
        let mut simulation = arranged(&scenario, seats, &[]);
        let before = addresses(&simulation, 0..8);
        simulation.act(Action::Cut(0, 1));
        simulation.advance(90 * SECOND);
        let bridge = simulation.system(6).unwrap().identities.into_iter().find_map(|it| it.bridge).unwrap();
        assert!((10..=13).contains(&bridge.ends_in.as_secs()) && bridge.age + bridge.ends_in == 100 * SECOND);
        assert_eq!(addresses(&simulation, 0..8), before);
        simulation.advance(20 * SECOND);
        simulation.settle();
        assert_eq!(bridges(&simulation, 8), []);
        assert_eq!(sound(simulation).addresses_changed, 1);
    }
}

#[test]
fn a_bridge_has_at_most_64_systems() {
    for (outside, moved, expected) in [(64, 0, vec![]), (65, 1, vec![Obstacle::TooLong(65)])] {
        let obstacles = RefCell::new(Vec::new());
        let (scenario, seats) = long_ring(4, outside);
        let mut simulation = arranged(&scenario, &seats, &[]);
        simulation.on_notice(|_, _, notice| {
            if let Notice::NoBridge(_, _, obstacle) = notice {
                obstacles.borrow_mut().push(*obstacle);
            }
        });
        after(&mut simulation, [Action::Cut(2, 3)]);
        assert_eq!(bridges(&simulation, 4 + outside).len(), 64 * (1 - moved));
        obstacles.borrow_mut().dedup();
        assert_eq!(*obstacles.borrow(), expected);
        after(&mut simulation, [Action::Restore(2, 3)]);
        assert_eq!(sound(simulation).addresses_changed, moved as u64);
    }
}

#[test]
fn a_bridge_goes_although_the_link_that_heals_is_too_dear_to_use() {
    let (mut scenario, seats) = long_ring(6, 2);
    scenario.topology.links.iter_mut().find(|it| (it.a, it.b) == (2, 3)).unwrap().delay = Some(400 * MILLISECOND);
    let mut simulation = arranged(&scenario, &seats, &[]);
    after(&mut simulation, [Action::Cut(2, 3)]);
    simulation.advance(60 * SECOND);
    assert_eq!(bridges(&simulation, 8).len(), 2);
    after(&mut simulation, [Action::Restore(2, 3)]);
    assert_eq!(bridges(&simulation, 8), []);
}

#[test]
fn a_newcomer_is_not_given_the_position_of_a_node_that_is_out_of_reach() {
    // With a free position in its neighbour's g-node, and with none but the absent node's.
    for (levels, seed) in ["4,4", "4,8"].into_iter().flat_map(|it| (1..=10).map(move |seed| (it, seed))) {
        let scenario = linked(&[(0, 1), (1, 2), (2, 3), (1, 4)], levels, seed);
        let mut simulation = arranged(&scenario, "0.0 0.1 0.2 0.3 -", &[]);
        for action in [Action::Cut(2, 3), Action::Start(4), Action::Restore(2, 3)] {
            after(&mut simulation, [action]);
        }
        assert_eq!(sound(simulation).addresses_changed, 0, "{levels}, seed {seed}");
    }
}

#[test]
fn a_newcomer_takes_such_a_position_if_there_is_no_other() {
    let scenario = linked(&[(0, 1), (1, 2), (2, 3), (1, 4)], "4", 1);
    let mut simulation = arranged(&scenario, "0 1 2 3 -", &[]);
    for action in [Action::Kill(3), Action::Start(4)] {
        after(&mut simulation, [action]);
    }
    assert_eq!(addresses(&simulation, 4..5), ["3"]);
}

#[test]
fn only_an_old_router_on_the_way_or_at_its_ends_stops_a_bridge() {
    for (old, moved) in [(0, 2), (1, 0), (2, 0), (3, 0), (4, 2), (5, 2), (6, 2), (7, 2)] {
        let mut scenario = generated("ring:8", "4,4,8", 1);
        scenario.bridge_times.insert(old, Duration::ZERO);
        let mut simulation = arranged(&scenario, IN_PARENT, &[]);
        after(&mut simulation, [Action::Cut(2, 3)]);
        assert_eq!(sound(simulation).addresses_changed, moved, "node {old}");
    }
}

#[test]
fn a_gnode_that_always_needed_a_connectivity_identity_gets_no_bridge_when_an_outage_ends() {
    let scenario = generated("star:10", "4,4,4", 1);
    for leaf in 1..10 {
        let mut simulation = booted(&scenario);
        simulation.advance(20 * SECOND);
        for actions in [[Action::Cut(0, leaf); 2], [Action::Kill(0), Action::Start(0)], [Action::Restore(0, leaf); 2]] {
            after(&mut simulation, actions);
            simulation.advance(20 * SECOND);
        }
        assert_eq!(bridges(&simulation, 10), [], "leaf {leaf}");
        sound(simulation);
    }
}

#[test]
fn a_bridge_gives_way_to_the_connectivity_identity_that_it_stood_in_for() {
    // Node 1 leaves 0.* and holds it together from outside. Node 3 is the other way between its parts.
    for seed in 1..=10 {
        let scenario = linked(&[(0, 1), (1, 2), (0, 3), (3, 2), (1, 3)], "4,4", seed);
        let mut simulation = arranged(&scenario, "0.0 0.1 0.2 1.0", &[]);
        after(&mut simulation, [Action::Migrate(1, 0)]);
        after(&mut simulation, [Action::Kill(1)]);
        assert_eq!(bridges(&simulation, 4), across("0.*", [3]));
        simulation.advance(60 * SECOND);
        after(&mut simulation, [Action::Start(1)]);
        assert_eq!(bridges(&simulation, 4), [], "seed {seed}");
        sound(simulation);
    }
}

#[test]
fn a_newcomer_does_not_join_through_a_bridge() {
    let scenario = linked(&[(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 0), (3, 6)], "4,4", 1);
    let mut simulation = arranged(&scenario, "0.0 0.1  1.0 1.1 1.2 1.3  -", &[]);
    for action in [Action::Cut(0, 1), Action::Start(6), Action::Restore(0, 1)] {
        after(&mut simulation, [action]);
    }
    assert_eq!(bridges(&simulation, 7), []);
    assert_eq!(sound(simulation).addresses_changed, 0);
}

#[test]
fn a_position_is_kept_although_the_newcomers_neighbour_knows_of_no_holder() {
    for seed in 1..=10 {
        let scenario = linked(&[(0, 1), (1, 2), (0, 3), (3, 4)], "4,4,4", seed);
        let mut simulation = arranged(&scenario, "0.0.0 0.0.1 0.0.2 - -", &[]);
        for action in [Action::Cut(1, 2), Action::Start(3), Action::Start(4), Action::Restore(1, 2)] {
            after(&mut simulation, [action]);
        }
        assert_eq!(sound(simulation).addresses_changed, 0, "seed {seed}");
    }
}

#[test]
fn a_node_may_migrate_back_to_the_position_that_it_left() {
    let scenario = generated("line:4", "4,2", 1);
    let mut simulation = arranged(&scenario, "0.0 0.1 1.0 -", &[]);
    for expected in ["1.1", "0.1"] {
        after(&mut simulation, [Action::Migrate(1, 0)]);
        assert_eq!(addresses(&simulation, 1..2), [expected]);
    }
}

/// Each check takes seconds there, and once ended at the first identity that was checking too, only to be tried again.
#[test]
fn the_checks_of_a_long_bridge_on_slow_links_come_to_an_end() {
    for seed in 1..=3 {
        let mut scenario = generated("ring:36", "4,64", seed);
        scenario.air.delay = Duration::from_millis(100);
        let places: String = (0..36).map(|node| format!("{}.{node} ", u8::from(node >= 4))).collect();
        let mut simulation = arranged(&scenario, &places, &[]);
        simulation.act(Action::Cut(1, 2));
        simulation.advance(Duration::from_secs(120));
        let before = simulation.news_sent();
        simulation.advance(Duration::from_secs(120));
        assert_eq!((simulation.bridges()[0].systems.len(), simulation.news_sent() - before), (32, 0), "seed {seed}");
        sound(simulation);
    }
}

/// The two ends of a link notice its failure at different times, and a check may come in between.
#[test]
fn a_bridge_goes_although_a_former_peer_was_counted_in_its_check() {
    for seed in 1..=60 {
        let mut scenario = linked(&[(0, 1), (1, 2), (3, 0), (3, 1), (3, 2)], "4,4", seed);
        scenario.traffic = qspn_lab::sim::Traffic::Idle;
        let mut simulation = arranged(&scenario, "0.0 0.1 0.2 1.0", &[]);
        simulation.act(Action::Cut(0, 1));
        simulation.settle();
        assert_eq!(simulation.bridges().len(), 1);
        simulation.advance(Duration::from_secs(60));
        simulation.act(Action::Cut(3, 1));
        while simulation.links(3)[1].trouble.is_none() {
            simulation.advance(MILLISECOND);
        }
        simulation.act(Action::Restore(0, 1));
        assert_eq!(sound(simulation).connectivity_identities, 0);
    }
}

/// A check for a way round takes longer than its first time limit here.
#[test]
fn a_needless_bridge_goes_on_slow_links_too() {
    let mut scenario = linked(&[(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (0, 5), (2, 4)], "4,4", 1);
    (scenario.air.medium, scenario.air.delay) = (Medium::Wired, 400 * MILLISECOND);
    let mut simulation = arranged(&scenario, "0.0 0.1 0.2 1.0 3.0 3.1", &[]);
    simulation.act(Action::Kill(1));
    simulation.settle();
    assert!(!simulation.bridges().is_empty());
    simulation.act(Action::Start(1));
    assert!(sound(simulation).bridges.is_empty());
}
