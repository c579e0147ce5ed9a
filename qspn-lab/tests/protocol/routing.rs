//! What QSPN chooses, and what it sends.

use std::time::Duration;

use qspn_core::map::PathReport;
use qspn_lab::{
    events::Action,
    sim::{Medium, Simulation},
};

use crate::network::*;

fn paths(simulation: &Simulation, node: usize, position: u32) -> Vec<(u32, Vec<u32>, bool)> {
    let routes = simulation.maps(node).remove(0).routes;
    let route = routes.into_iter().find(|route| route.gnode.position() == position.into()).unwrap();
    let brief =
        |path: PathReport| (path.cost.0, path.hops.iter().map(|hop| hop.position().into()).collect(), path.in_use);
    route.paths.into_iter().map(brief).collect()
}

#[test]
fn equal_paths_share_the_load_and_a_dearer_one_is_only_a_backup() {
    let scenario = linked(&[(0, 1), (1, 5), (0, 2), (2, 5), (0, 3), (3, 4), (4, 5)], "8", 1);
    let simulation = arranged(&scenario, "0 1 2 3 4 5", &[]);
    let mut kept = paths(&simulation, 0, 5);
    kept.sort();
    assert_eq!(kept, [(200, vec![1, 5], true), (200, vec![2, 5], true), (300, vec![3, 4, 5], false)]);
    sound(simulation);
}

#[test]
fn a_near_copy_of_a_kept_path_loses_to_a_dearer_independent_one() {
    let near_copies = [(0, 1), (0, 2), (1, 3), (2, 3), (3, 4), (4, 5), (5, 10)];
    let independent = [(0, 6), (6, 7), (7, 8), (8, 9), (9, 11), (11, 10)];
    let mut scenario = linked(&[&near_copies[..], &independent].concat(), "16", 1);
    scenario.settings.max_paths = 2;
    let simulation = arranged(&scenario, "0 1 2 3 4 5 6 7 8 9 10 11", &[]);
    assert_eq!(paths(&simulation, 0, 10)[1..], [(600, vec![6, 7, 8, 9, 11, 10], false)]);
    sound(simulation);
}

#[test]
fn a_change_that_alters_nothing_outside_a_gnode_sends_nothing_outside() {
    // Nodes 0 to 3 are a ring with a chord. Node 0 alone leads out, along a line of other g-nodes.
    let mut scenario = linked(&[(0, 1), (1, 2), (2, 3), (0, 3), (1, 3), (0, 4), (4, 5), (5, 6)], "4,4", 1);
    scenario.air.medium = Medium::Wired;
    let mut simulation = arranged(&scenario, "0.0 0.1 0.2 0.3 1.0 2.0 3.0", &[]);
    let (before, outward) = (simulation.etps_sent().to_vec(), simulation.etps_heard().to_vec());
    simulation.act(Action::Cut(0, 1));
    simulation.settle();
    assert_ne!(simulation.etps_sent()[..4], before[..4]);
    assert_eq!(simulation.etps_heard()[4..], outward[4..]);
    sound(simulation);
}

#[test]
fn an_idle_network_sends_no_news_until_the_periodic_update() {
    let scenario = generated("grid:4x4", "16,8,8", 1);
    let mut simulation = booted(&scenario);
    let before = simulation.etps_sent().to_vec();
    simulation.advance(Duration::from_secs(550));
    assert_eq!(simulation.etps_sent(), before);
    simulation.advance(Duration::from_secs(100));
    assert!(simulation.etps_sent().iter().zip(before).all(|(after, before)| *after > before));
}

#[test]
fn a_dead_node_sets_off_no_hunt_through_stale_paths() {
    for levels in ["64", "16,8"] {
        let scenario = generated("grid:6x6", levels, 1);
        let mut simulation = booted(&scenario);
        let before: u64 = simulation.etps_sent().iter().sum();
        simulation.act(Action::Kill(35));
        simulation.settle();
        let frames = simulation.etps_sent().iter().sum::<u64>() - before;
        assert!(frames < 4 * 36, "{frames} frames on {levels}");
        sound(simulation);
    }
}

#[test]
fn maps_and_paths_longer_than_a_frame_arrive_through_loss_repeats_and_reordering() {
    let mut scenario = generated("line:170", "256", 1);
    (scenario.air.loss, scenario.air.duplication, scenario.air.reordering) = (0.01, 0.1, 0.2);
    let line: Vec<_> = (0..169).map(|position| position.to_string()).collect();
    let mut simulation = arranged(&scenario, &format!("{} -", line.join(" ")), &[]);
    simulation.act(Action::Start(169));
    simulation.settle();
    assert_eq!(paths(&simulation, 169, 0)[0].1.len(), 169);
    sound(simulation);
}

#[test]
fn a_route_that_is_longer_than_the_default_ttl_is_in_the_verdict() {
    for (nodes, is_told) in [(65, false), (66, true)] {
        let outcome = sound(booted(&generated(&format!("line:{nodes}"), "256,256,256", 1)));
        assert_eq!((outcome.longest_route, outcome.to_string().contains("TTL")), (nodes - 1, is_told));
    }
}
