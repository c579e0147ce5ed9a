//! Answers that come after their question has been asked again.

use std::time::Duration;

use qspn_lab::{
    events::Action,
    sim::{Medium, Scenario, Simulation},
};

use crate::network::*;

const SECOND: Duration = Duration::from_secs(1);

/// The network, with a round trip of so many milliseconds added for each of the slow links.
fn with_slow_links(links: &[(usize, usize)], slow: &[(usize, usize)], round_trip: u32) -> Scenario {
    let mut scenario = linked(links, "4,8", 1);
    scenario.air.medium = Medium::Wired;
    for link in scenario.topology.links.iter_mut().filter(|link| slow.contains(&(link.a, link.b))) {
        link.delay = Some(round_trip * MILLISECOND / 2);
    }
    scenario
}

/// Node 1 borders on g-node 1, whose eldest is one or three slow links away.
#[test]
fn a_migration_takes_a_grant_that_comes_after_a_retry() {
    let links = [(0, 1), (1, 5), (4, 5), (3, 4), (2, 3)];
    for slow in [&links[1..2], &links[2..]] {
        let scenario = with_slow_links(&links, slow, 1800);
        let mut simulation = arranged(&scenario, "0.0 0.1 1.0 1.1 1.2 1.3", &[]);
        simulation.advance(60 * SECOND);
        assert_eq!(addresses(&simulation, 0..6), ["0.0", "0.1", "1.0", "1.1", "1.2", "1.3"]);
        simulation.act(Action::Migrate(1, 0));
        simulation.settle();
        assert!(addresses(&simulation, 1..2)[0].starts_with("1."), "{slow:?}");
        sound(simulation);
    }
}

fn time_to_bridge(simulation: &mut Simulation, outside: usize) -> Duration {
    let start = simulation.elapsed();
    while identities(simulation, outside) == 1 && simulation.elapsed() < start + 60 * SECOND {
        simulation.advance(10 * MILLISECOND);
    }
    simulation.elapsed() - start
}

/// The cut leaves 0, 2 and 4 on one side, and 1 and 3 on the other. Node 5 is between them.
const SPLIT: [(usize, usize); 6] = [(0, 1), (0, 2), (0, 4), (1, 3), (0, 5), (1, 5)];

/// A slow link to the witness delays the inspection, and one inside the lesser part delays the answer to the offer.
#[test]
fn a_witness_takes_late_answers_to_its_inspection_and_its_offer() {
    let times = [(1, 5), (1, 3)].map(|slow| {
        let scenario = with_slow_links(&SPLIT, &[slow], 1800);
        let mut simulation = arranged(&scenario, "0.0 0.1 0.2 0.3 0.4 1.0", &[]);
        simulation.advance(60 * SECOND);
        let before = simulation.addresses_changed();
        simulation.act(Action::Cut(0, 1));
        let time = time_to_bridge(&mut simulation, 5);
        assert_eq!(sound(simulation).addresses_changed, before);
        time
    });
    // With each answer taken, these are 6.4 s and 3.7 s. A dropped one costs a round trip more.
    assert!(times[0] < 7 * SECOND && times[1] < 5 * SECOND, "{times:?}");
}

#[test]
fn tries_that_are_all_granted_take_one_position_so_a_long_chain_fills_its_gnodes() {
    for spec in ["line:40", "ring:55"] {
        let mut scenario = generated(spec, "16,8,8", 1);
        scenario.air.delay = 150 * MILLISECOND;
        assert_eq!(sound(booted(&scenario)).addresses_changed, 0);
    }
}
