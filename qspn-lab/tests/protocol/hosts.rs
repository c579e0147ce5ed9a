//! Hosts that are simulated in detail: slow and refusing kernels, the choice of uplinks, the guard, and lanes' probes.

use std::time::Duration;

use qspn_core::lanes::LaneAccess::{Direct, Tunnel};
use qspn_hier::Prefix;
use qspn_lab::{
    events::Action,
    sim::{HostModel, Line, Medium, Scenario, Simulation},
};
use qspn_prefix::uplinks::UplinkState::{Dead, NotMasqueraded, Shared, Standby};

use crate::network::*;

const SECOND: Duration = Duration::from_secs(1);
/// By then each of these networks has booted.
const BOOTED: Duration = Duration::from_secs(60);

fn default_route() -> Prefix {
    "0.0.0.0/0".parse().unwrap()
}

fn slow(delay: Duration) -> HostModel {
    HostModel { delay, ..HostModel::default() }
}

fn refusing(from: Duration, span: Duration) -> HostModel {
    HostModel { refusing: vec![from..from + span], ..HostModel::default() }
}

fn after_boot(scenario: &Scenario) -> Simulation<'_> {
    let mut simulation = Simulation::new(scenario);
    simulation.advance(BOOTED);
    simulation
}

#[track_caller]
fn time_until(simulation: &mut Simulation, mut is_done: impl FnMut(&Simulation) -> bool) -> Duration {
    let start = simulation.elapsed();
    while !is_done(simulation) {
        simulation.advance(MILLISECOND);
        assert!(simulation.elapsed() < start + 60 * SECOND, "it never happened");
    }
    simulation.elapsed() - start
}

/// How long node 0 takes to route round the link to its neighbour on a ring.
fn repair_time(model: HostModel) -> Duration {
    let mut scenario = generated("ring:4", "16", 1);
    scenario.hosts.insert(0, model);
    let mut simulation = after_boot(&scenario);
    simulation.act(Action::Cut(0, 1));
    let time = time_until(&mut simulation, |it| it.trace(0, 1).is_some());
    sound(simulation);
    time
}

#[test]
fn a_slow_kernel_delays_a_repair_by_just_its_delay() {
    let longer = repair_time(slow(2 * SECOND)) - repair_time(slow(Duration::ZERO));
    assert!(longer.abs_diff(2 * SECOND) < 10 * MILLISECOND, "{longer:?}");
}

/// The retries come after 0.5, 1.5, 3.5 and 7.5 s.
#[test]
fn a_refused_route_is_tried_again_at_doubling_intervals() {
    let prompt = repair_time(HostModel::default());
    let added = repair_time(refusing(BOOTED, prompt + 5 * SECOND)) - prompt;
    assert!(added.abs_diff(7500 * MILLISECOND) < 100 * MILLISECOND, "{added:?}");
}

#[test]
fn a_refused_route_is_unreachable_although_the_old_one_would_still_work() {
    let mut scenario = generated("ring:4", "16", 1);
    scenario.hosts.insert(0, refusing(BOOTED, 20 * SECOND));
    let mut simulation = arranged(&scenario, "0 1 2 3", &[(0, 1)]);
    simulation.advance(BOOTED - simulation.elapsed());
    assert_eq!(simulation.trace(0, 1), Some(vec![0, 3, 2, 1]));
    simulation.act(Action::Restore(0, 1));
    simulation.advance(19 * SECOND);
    assert_eq!((simulation.trace(0, 1), simulation.trace(0, 3)), (None, Some(vec![0, 3])));
    simulation.settle();
    assert_eq!(simulation.trace(0, 1), Some(vec![0, 1]));
    sound(simulation);
}

#[test]
fn a_mesh_converges_although_all_its_kernels_are_slow_and_refuse_half_of_the_routes() {
    let mut scenario = generated("grid:4x4", "8,4,4", 1);
    scenario.settings.plan = plan("8,4,4", true);
    let model = HostModel { delay: SECOND, still_accepted: 0.5, ..refusing(Duration::ZERO, 40 * SECOND) };
    scenario.hosts = (0..16).map(|node| (node, model.clone())).collect();
    let mut simulation = Simulation::new(&scenario);
    simulation.act(Action::Uplink(15, true));
    simulation.advance(30 * SECOND);
    simulation.act(Action::Kill(5));
    simulation.settle();
    assert_eq!(simulation.prefix_owner(0, default_route()), Some(15));
    sound(simulation);
}

#[test]
fn a_second_uplink_stands_in_until_the_first_has_proved_itself() {
    for (fault, verdict) in [(Line::Silent, Dead), (Line::NotMasqueraded, NotMasqueraded)] {
        let mut scenario = generated("line:3", "16", 1);
        scenario.hosts.insert(0, HostModel { checks_uplinks: true, ..HostModel::default() });
        let mut simulation = booted(&scenario);
        let states = |it: &Simulation| [0, 1].map(|line| it.uplink_state(0, line).unwrap());
        let is_online = |it: &Simulation| it.prefix_owner(2, default_route()) == Some(0);
        simulation.set_line(0, 0, Line::Working);
        simulation.set_line(0, 1, Line::Working);
        simulation.settle();
        assert_eq!((states(&simulation), is_online(&simulation)), ([Shared, Standby], true));

        simulation.set_line(0, 0, fault);
        let outage = time_until(&mut simulation, is_online);
        assert!((3 * SECOND..=5 * SECOND).contains(&outage), "{outage:?}");
        assert_eq!(states(&simulation), [verdict, Shared]);

        simulation.set_line(0, 0, Line::Working);
        let hold_down = time_until(&mut simulation, |it| {
            assert!(is_online(it));
            states(it) == [Shared, Standby]
        });
        assert!((10 * SECOND..=13 * SECOND).contains(&hold_down), "{hold_down:?}");
        sound(simulation);
    }
}

/// Node 1 has a line that it does not share, which node 2's traffic would take if there were no guard.
#[test]
fn a_default_route_is_passed_on_only_once_the_kernel_has_the_guard() {
    for model in [slow(2 * SECOND), refusing(BOOTED, 4 * SECOND)] {
        let mut scenario = generated("line:3", "16", 1);
        scenario.hosts.insert(1, HostModel { checks_uplinks: true, ..model });
        let mut simulation = Simulation::new(&scenario);
        simulation.set_line(1, 0, Line::NotMasqueraded);
        simulation.advance(BOOTED);
        simulation.act(Action::Uplink(0, true));
        let time = time_until(&mut simulation, |it| !it.prefixes(2).is_empty());
        assert!(simulation.is_guarded(1) && time >= 4 * SECOND, "{time:?}");
        simulation.settle();
        assert_eq!(simulation.prefix_owner(2, default_route()), Some(0));
        sound(simulation);
    }
}

#[test]
fn a_gateway_is_announced_only_once_its_kernel_has_the_rules() {
    let mut scenario = generated("line:2", "16", 1);
    scenario.hosts.insert(0, refusing(BOOTED, 3 * SECOND));
    let mut simulation = after_boot(&scenario);
    simulation.act(Action::Uplink(0, true));
    let time = time_until(&mut simulation, |it| !it.prefixes(1).is_empty());
    assert!(simulation.is_guarded(0) && time >= 3 * SECOND, "{time:?}");
    sound(simulation);
}

/// Node 1 migrates and leaves an identity behind, whose lane carries the internal addresses between 0 and 2.
#[test]
fn a_lane_moves_to_the_tunnel_only_once_that_has_answered() {
    let mut scenario = linked(&[(0, 1), (1, 2), (1, 3), (3, 4)], "4,4", 1);
    (scenario.settings.plan, scenario.air.medium) = (plan("4,4", true), Medium::Wired);
    scenario.hosts = (0..5).map(|node| (node, slow(100 * MILLISECOND))).collect();
    let with_blocked_link = || {
        let mut simulation = arranged(&scenario, "0.0 0.1 0.2 1.0 1.1", &[]);
        simulation.act(Action::Migrate(1, 0));
        simulation.settle();
        simulation.block_lanes(0, 1, &[Direct, Tunnel]);
        for _ in 0..2000 {
            simulation.advance(10 * MILLISECOND);
            assert!(!simulation.is_tunnelling(0));
        }
        simulation
    };
    let problems = with_blocked_link().finish().problems;
    assert!(problems.iter().any(|problem| problem.contains("an internal address")), "{problems:?}");

    let mut simulation = with_blocked_link();
    simulation.block_lanes(0, 1, &[Direct]);
    assert!(time_until(&mut simulation, |it| it.is_tunnelling(0)) <= 4 * SECOND);
    assert!(!simulation.is_tunnelling(2));
    sound(simulation);
}
