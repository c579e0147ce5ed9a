//! Links that are judged by beats: in use and idle, with loss, queues, pauses and limits on size.

use std::time::Duration;

use qspn_lab::{
    events::Action,
    sim::{Medium, Scenario, Simulation, Traffic},
};

use crate::network::*;

const SECOND: Duration = Duration::from_secs(1);

fn with(spec: &str, traffic: Traffic, seed: u64) -> Scenario {
    let mut scenario = generated(spec, "256,256,256", seed);
    (scenario.traffic, scenario.air.medium) =
        (traffic, if seed.is_multiple_of(2) { Medium::Radio } else { Medium::Wired });
    scenario
}

/// Booted, and left until its ports rest.
fn rested(scenario: &Scenario) -> Simulation<'_> {
    let mut simulation = booted(scenario);
    simulation.advance(10 * SECOND + MILLISECOND * 377 * scenario.seed as u32);
    simulation
}

fn bytes_a_second(simulation: &mut Simulation) -> u64 {
    let before = simulation.bytes_sent();
    simulation.advance(120 * SECOND);
    (simulation.bytes_sent() - before) / 120
}

#[test]
fn a_call_survives_a_cut() {
    for seed in 1..=10 {
        let scenario = with("grid:3x3", Traffic::Busy, seed);
        let mut simulation = rested(&scenario);
        simulation.act(Action::Cut(3, 4));
        let gap = longest_gap(&mut simulation, &[(3, 4), (3, 5)], 3 * SECOND);
        assert!(gap > 50 * MILLISECOND && gap < 250 * MILLISECOND, "seed {seed}: {gap:?}");
        assert_eq!(sound(simulation).link_failures, 2);
    }
}

#[test]
fn a_cut_of_an_idle_link_is_found_once_it_is_tried_or_a_beat_is_missed() {
    for (traffic, most) in [(Traffic::Light, 1700), (Traffic::Idle, 6000)] {
        for seed in 1..=6 {
            let scenario = with("ring:4", traffic, seed);
            let mut simulation = rested(&scenario);
            simulation.act(Action::Cut(0, 1));
            let gap = longest_gap(&mut simulation, &[(0, 1)], 8 * SECOND);
            assert!(gap < MILLISECOND * most, "{traffic:?}, seed {seed}: {gap:?}");
            sound(simulation);
        }
    }
}

#[test]
fn beats_follow_the_traffic_and_an_old_neighbour_keeps_its_hellos() {
    let cost = |change: fn(&mut Scenario)| {
        let mut scenario = with("line:2", Traffic::Light, 1);
        change(&mut scenario);
        let mut simulation = rested(&scenario);
        let bytes = bytes_a_second(&mut simulation) / 2;
        assert_eq!(sound(simulation).link_failures, 0);
        bytes
    };
    let costs = [
        cost(|_| {}),
        cost(|it| it.unwatched = [0].into()),
        cost(|it| it.traffic = Traffic::Busy),
        cost(|it| (it.traffic, it.air.bandwidth) = (Traffic::Busy, Some(400_000))),
    ];
    // The last two are ten beats a second, and a hundredth of the link. Both have size probes too.
    assert!(matches!(costs, [25..=35, 80..=95, 900..=1000, 450..=600]), "{costs:?}");
}

#[test]
fn unicast_decides_what_a_link_costs() {
    for seed in 1..=6 {
        let way = |multicast, unicast| {
            let mut scenario = with("ring:3", Traffic::Idle, seed);
            scenario.topology.links[0].loss = Some(multicast);
            let mut simulation = Simulation::new(&scenario);
            simulation.set_unicast_loss(0, 1, 0.0);
            simulation.advance(30 * SECOND);
            simulation.set_unicast_loss(0, 1, unicast);
            simulation.advance(40 * SECOND);
            let lossy = simulation.trace(0, 1).unwrap().len();
            simulation.set_unicast_loss(0, 1, 0.0);
            simulation.advance(200 * SECOND);
            (lossy, simulation.trace(0, 1).unwrap().len())
        };
        assert_eq!([way(0.5, 0.0), way(0.0, 0.4), way(0.0, 0.75), way(0.0, 1.0)], [(2, 2), (3, 2), (3, 2), (3, 2)]);
    }
}

#[test]
fn a_busy_link_with_loss_delay_and_pauses_holds_for_an_hour() {
    for seed in 1..=10 {
        let mut scenario = with("line:2", Traffic::Busy, seed);
        (scenario.air.loss, scenario.air.delay, scenario.air.pause) = (0.1, 200 * MILLISECOND, 500 * MILLISECOND);
        let mut simulation = Simulation::new(&scenario);
        simulation.advance(3600 * SECOND);
        assert!(simulation.links(0)[0].watched);
        assert_eq!(sound(simulation).link_failures, 0, "seed {seed}");
    }
}

#[test]
fn a_link_that_keeps_pausing_is_soon_no_longer_suspected() {
    let mut scenario = with("line:2", Traffic::Busy, 1);
    scenario.air.pause = 300 * MILLISECOND;
    let mut simulation = Simulation::new(&scenario);
    let mut is_suspected_in_a_minute = || {
        let samples = (0..600).map(|_| {
            simulation.advance(100 * MILLISECOND);
            simulation.links(0).iter().any(|link| link.suspect)
        });
        samples.filter(|&suspect| suspect).count() > 0
    };
    assert_eq!([(); 3].map(|()| is_suspected_in_a_minute()), [true, false, false]);
}

#[test]
fn short_cuts_are_logged_and_leave_no_lasting_cost() {
    for seed in 1..=6 {
        let (scenario, mut said) = (with("ring:3", Traffic::Light, seed), Vec::new());
        let mut simulation = rested(&scenario);
        simulation.on_notice(|_, node, notice| said.extend((node == 0).then(|| notice.to_string())));
        for millis in [1100, 900, 700] {
            simulation.act(Action::Cut(0, 1));
            simulation.advance(MILLISECOND * millis);
            simulation.act(Action::Restore(0, 1));
            simulation.advance(SECOND);
        }
        simulation.advance(35 * SECOND);
        assert_eq!(simulation.links(0)[0].cost.0, 100, "seed {seed}");
        assert_eq!(sound(simulation).link_failures, 0);
        assert_eq!(said[0], "neighbour fe80::1 has stopped answering, and is avoided");
        assert_eq!(said.last().unwrap(), "neighbour fe80::1 answers again");
    }
}

#[test]
fn the_link_to_a_neighbours_earlier_run_goes_soon_whatever_the_traffic() {
    for (traffic, seed) in [(Traffic::Idle, 1), (Traffic::Idle, 2), (Traffic::Busy, 1), (Traffic::Busy, 2)] {
        let scenario = with("star:4", traffic, seed);
        let mut simulation = rested(&scenario);
        simulation.act(Action::Kill(1));
        simulation.act(Action::Start(1));
        simulation.advance(1500 * MILLISECOND);
        assert_eq!(simulation.links(0).len(), 3, "{traffic:?}, seed {seed}");
        assert_eq!(sound(simulation).addresses_changed, 0);
    }
}

#[test]
fn a_long_queue_neither_kills_a_link_nor_makes_it_dear() {
    for (queue, traffic) in [(1, Traffic::Light), (3, Traffic::Light), (3, Traffic::Busy)] {
        let mut scenario = with("line:2", traffic, 1);
        (scenario.air.queue, scenario.air.bandwidth) = (queue * SECOND, Some(2_000_000));
        let mut simulation = Simulation::new(&scenario);
        simulation.advance(1200 * SECOND);
        assert_eq!([0, 1].map(|node| simulation.links(node)[0].cost.0), [600; 2], "{queue} s, {traffic:?}");
        assert_eq!(sound(simulation).link_failures, 0, "{queue} s, {traffic:?}");
    }
}

#[test]
fn a_link_that_drops_large_packets_is_measured_avoided_and_taken_back() {
    for (loss, size) in [(0.0, 1440), (0.0, 1499), (0.0, 1280), (0.01, 1400)] {
        let mut scenario = with("ring:3", Traffic::Busy, 1);
        scenario.topology.links[0].loss = Some(loss);
        let mut simulation = rested(&scenario);
        let mut after = |size| {
            simulation.set_largest_packet(0, 1, size);
            simulation.advance(59 * SECOND);
            (simulation.links(0)[0].largest_packet, simulation.trace(0, 1).unwrap().len())
        };
        assert_eq!([after(size), after(1300), after(1500)], [(Some(size as u16), 3), (Some(1300), 3), (None, 2)]);
        assert_eq!(sound(simulation).link_failures, 0);
    }
}

#[test]
fn a_link_that_begins_to_drop_our_own_frames_goes_down_and_loss_is_no_limit() {
    let scenario = with("ring:3", Traffic::Busy, 1);
    let mut simulation = rested(&scenario);
    simulation.set_largest_packet(0, 1, 1000);
    simulation.advance(70 * SECOND);
    assert_eq!(simulation.links(0)[0].trouble, Some(qspn_core::link::Trouble::DropsFullFrames));

    let mut scenario = with("line:2", Traffic::Busy, 1);
    scenario.air.loss = 0.4;
    let mut simulation = Simulation::new(&scenario);
    for _ in 0..3600 {
        simulation.advance(SECOND);
        assert!(simulation.links(0).iter().all(|link| link.largest_packet.is_none()));
    }
}

#[test]
fn the_old_link_to_a_restarted_neighbour_does_not_have_the_last_word() {
    for traffic in [Traffic::Idle, Traffic::Busy] {
        let (scenario, mut said) = (with("line:2", traffic, 1), Vec::new());
        let mut simulation = rested(&scenario);
        simulation
            .on_notice(|_, node, notice| said.extend(notice.port().filter(|_| node == 0).map(|_| notice.to_string())));
        simulation.act(Action::Kill(1));
        simulation.act(Action::Start(1));
        simulation.advance(40 * SECOND);
        simulation.act(Action::Kill(1));
        assert_eq!(sound(simulation).link_failures, 2);
        let restart = ["is up", "has a new link, which replaces its old one"];
        let death = ["has stopped answering, and is avoided", "is down: silent"];
        let expected = restart.into_iter().chain(death).map(|words| format!("neighbour fe80::1 {words}"));
        assert_eq!(said, Vec::from_iter(expected), "{traffic:?}");
    }
}

#[test]
fn a_restart_shows_as_no_loss() {
    let scenario = with("line:2", Traffic::Idle, 1);
    let mut simulation = rested(&scenario);
    for _ in 0..6 {
        simulation.act(Action::Kill(1));
        simulation.act(Action::Start(1));
        for _ in 0..20 {
            simulation.advance(SECOND);
            let links = [0, 1].map(|node| simulation.links(node)).concat();
            assert!(links.iter().all(|link| link.loss == 0.0 && link.loss_out == 0.0), "{links:?}");
        }
    }
}

#[test]
fn a_link_that_has_healed_is_back_in_use_within_half_a_minute() {
    for (loss, seed) in (1..=4).flat_map(|seed| [(0.05, seed), (0.3, seed)]) {
        let scenario = with("ring:3", Traffic::Idle, seed);
        let mut simulation = rested(&scenario);
        simulation.set_unicast_loss(0, 1, loss);
        let is_avoided = |it: &Simulation| it.trace(0, 1).unwrap().len() == 3;
        assert!((0..3600).any(|_| (simulation.advance(SECOND), is_avoided(&simulation)).1));
        simulation.advance(30 * SECOND);
        simulation.set_unicast_loss(0, 1, 0.0);
        simulation.advance(30 * SECOND);
        assert!(!is_avoided(&simulation), "{loss}, seed {seed}");
    }
}

#[test]
fn a_link_that_loses_some_large_packets_is_avoided_until_it_stops() {
    for seed in 1..=4 {
        let scenario = with("ring:3", Traffic::Busy, seed);
        let mut simulation = rested(&scenario);
        let hops = [0.4, 0.0].map(|loss| {
            simulation.set_large_loss(0, 1, loss);
            simulation.advance(200 * SECOND);
            simulation.trace(0, 1).unwrap().len() - 1
        });
        assert_eq!(hops, [2, 1], "seed {seed}");
    }
}
