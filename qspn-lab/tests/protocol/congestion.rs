//! Narrow links whose speed nobody tells.

use std::time::Duration;

use qspn_lab::{
    events::Action,
    sim::{Medium, Scenario, Simulation},
};

use crate::network::*;

const SECOND: Duration = Duration::from_secs(1);

fn behind_modems(spec: &str, levels: &str, bits: u64, seed: u64) -> Scenario {
    let mut scenario = generated(spec, levels, seed);
    (scenario.air.medium, scenario.air.bandwidth, scenario.hides_speeds) = (Medium::Wired, Some(bits), true);
    scenario
}

fn with_many_names(scenario: &Scenario) -> Simulation<'_> {
    let mut simulation = Simulation::new(scenario);
    (0..64).for_each(|number| simulation.act(Action::Claim(0, format!("host{number}").parse().unwrap())));
    simulation.advance(100 * SECOND);
    simulation
}

#[test]
fn the_restart_of_a_router_with_many_names_floods_nothing() {
    for (bits, seed) in [(50_000, 1), (50_000, 2), (200_000, 1), (200_000, 2)] {
        let scenario = behind_modems("ring:6", "256,256,256", bits, seed);
        let mut simulation = with_many_names(&scenario);
        let before = simulation.bytes_sent();
        simulation.act(Action::Kill(0));
        simulation.act(Action::Start(0));
        simulation.advance(40 * SECOND);
        let sent = simulation.bytes_sent() - before;
        assert!(sent < 900_000, "{bits} bit/s, seed {seed}: {sent} bytes");
        // Those to the earlier run.
        assert_eq!(sound(simulation).link_failures, 2);
    }
}

#[test]
fn a_link_that_has_been_full_costs_what_it_carries() {
    for seed in 1..=3 {
        let speed = |bits| {
            let scenario = behind_modems("line:2", "256,256,256", bits, seed);
            let mut simulation = Simulation::new(&scenario);
            simulation.advance(20 * SECOND);
            for burst in 0..6 {
                let prefix = |number| format!("fd42:{burst}:{number:x}::/48").parse().unwrap();
                (0..170).for_each(|number| simulation.act(Action::Announce(0, prefix(number))));
                (0..10).for_each(|number| {
                    simulation.act(Action::Claim(0, format!("host{burst}{number}").parse().unwrap()))
                });
                simulation.advance(10 * SECOND);
            }
            let link = simulation.links(0).remove(0);
            (link.bandwidth, link.cost.0)
        };
        let (narrow, wide) = (speed(50_000), speed(100_000_000));
        assert!(matches!(narrow, (Some(25_000..=55_000), 18_000..)), "{narrow:?}");
        assert_eq!(wide, (None, 140));
    }
}

#[test]
fn a_broken_ring_is_back_from_a_power_cut_nearly_as_soon_as_it_booted() {
    for seed in 1..=3 {
        let scenario = behind_modems("ring:18", "16,4,2", 50_000, seed);
        let mut simulation = Simulation::new(&scenario);
        let seconds_to_deliver = |simulation: &mut Simulation| {
            let delivers = |it: &Simulation| (0..18 * 18).all(|pair| it.trace(pair / 18, pair % 18).is_some());
            (1..200).find(|_| (simulation.advance(SECOND), delivers(simulation)).1).unwrap()
        };
        let boot = seconds_to_deliver(&mut simulation);
        simulation.settle();
        simulation.act(Action::Cut(0, 1));
        simulation.advance(100 * SECOND);
        (0..18).for_each(|node| simulation.act(Action::Kill(node)));
        (0..18).for_each(|node| simulation.act(Action::Start(node)));
        let again = seconds_to_deliver(&mut simulation);
        assert!(again <= boot + 10, "seed {seed}: {boot} s, and then {again} s");
        sound(simulation);
    }
}
