//! Random graphs, levels and fault schedules, with loss, duplication and reordering.

use qspn_lab::sim::{Simulation, random_scenario};

fn hold(schedules: std::ops::Range<u64>) {
    for number in schedules {
        let outcome = Simulation::new(&random_scenario(number).unwrap()).run(|_, _| {}).unwrap();
        assert!(
            outcome.problems.is_empty(),
            "{:#?}\nreplay: ntkd campaign --first {number} --count 1 --log",
            outcome.problems
        );
    }
}

// Two, so that two cores share them.
#[test]
fn invariants_hold_in_the_first_hundred_schedules() {
    hold(1..101);
}

#[test]
fn invariants_hold_in_the_second_hundred_schedules() {
    hold(101..201);
}

#[test]
fn a_seed_gives_the_same_run_and_another_seed_another() {
    let dump = |scenario: &qspn_lab::sim::Scenario| {
        let (outcome, mut dump) = (Simulation::new(scenario).run(|_, _| {}).unwrap(), Vec::new());
        outcome.write_dump(scenario, &mut dump).unwrap();
        (outcome.to_string(), dump)
    };
    let mut scenario = random_scenario(7).unwrap();
    let first = dump(&scenario);
    assert_eq!(dump(&scenario), first);
    scenario.seed += 1;
    assert_ne!(dump(&scenario).1, first.1);
}

/// Schedules that have found faults: the checks of a needless long bridge kept meeting, and full ETPs held beats up.
#[test]
fn invariants_hold_in_rare_schedules() {
    hold(21060..21061);
    hold(20415..20416);
}
