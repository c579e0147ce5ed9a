//! Names: claims, lookups, and what becomes of them through faults.

use std::{net::IpAddr, time::Duration};

use qspn_lab::{
    events::Action,
    sim::{Scenario, Simulation},
};
use qspn_names::{ClaimState, LOOKUP_RATE, MAX_CLAIMS, Name, Query, Resolution};

use crate::network::*;

const SECOND: Duration = Duration::from_secs(1);

fn name(text: &str) -> Name {
    text.parse().unwrap()
}

fn roof() -> Name {
    name("roof")
}

fn host(node: usize) -> Name {
    name(&format!("host{node}"))
}

fn resolve(simulation: &mut Simulation, from: usize, name: Name) -> Resolution {
    simulation.resolve(from, Query::Name(name)).unwrap().0
}

/// Whether a lookup leads to this node's present address.
fn leads_to(simulation: &mut Simulation, from: usize, name: Name, owner: usize) -> bool {
    matches!(resolve(simulation, from, name), Resolution::Found(it) if Some(it.router) == simulation.system(owner).unwrap().address)
}

fn state(simulation: &Simulation, node: usize) -> ClaimState {
    simulation.names(node).claims.remove(0).state
}

fn holders(simulation: &Simulation, nodes: usize, name: Name) -> Vec<usize> {
    (0..nodes).filter(|&node| simulation.names(node).records.contains(&name)).collect()
}

fn act(simulation: &mut Simulation, actions: impl IntoIterator<Item = Action>) {
    for action in actions {
        simulation.act(action);
    }
    simulation.settle();
}

fn with_roof(scenario: &Scenario, owner: usize) -> Simulation<'_> {
    let mut simulation = booted(scenario);
    act(&mut simulation, [Action::Claim(owner, roof())]);
    simulation
}

#[test]
fn a_first_lookup_takes_two_round_trips_and_each_name_has_three_holders() {
    let scenario = generated("line:12", "4,4,4", 1);
    let mut simulation = booted(&scenario);
    act(&mut simulation, (0..12).map(|node| Action::Claim(node, host(node))));
    for node in 1..12 {
        assert_eq!(holders(&simulation, 12, host(node)).len(), 3);
        let (resolution, took) = simulation.resolve(0, Query::Name(host(node))).unwrap();
        assert!(matches!(resolution, Resolution::Found(_)) && took <= 4 * 11 * MILLISECOND, "{resolution:?} {took:?}");
    }
    assert_eq!(resolve(&mut simulation, 0, roof()), Resolution::Free);
    let own = |node: usize| (simulation.system(node).unwrap().address.unwrap(), host(node));
    let known = simulation.names(5).known;
    assert!(known.len() == 3 && [4, 5, 6].iter().all(|&node| known.contains(&own(node))), "{known:?}");
    sound(simulation);
}

#[test]
fn a_mesh_with_no_names_sends_nothing_for_them() {
    let sent = |is_nameless: bool| {
        let mut scenario = generated("grid:4x4", "4,4,4", 1);
        scenario.nameless = (0..16).filter(|_| is_nameless).collect();
        let mut simulation = booted(&scenario);
        act(&mut simulation, [Action::Kill(5)]);
        assert!(!simulation.names(0).is_in_use);
        sound(simulation).messages
    };
    assert_eq!(sent(false), sent(true));
}

#[test]
fn a_name_resolves_two_seconds_after_a_restart_a_renumbering_or_a_replacement() {
    for seed in 1..=8 {
        let scenario = generated("grid:5x5", "16,8,4", seed);
        let mut simulation = with_roof(&scenario, 12);
        let age = simulation.names(12).claims[0].age;
        for actions in [&[Action::Kill(12), Action::Start(12)][..], &[Action::Migrate(12, 0)]] {
            actions.iter().for_each(|&action| simulation.act(action));
            simulation.advance(2 * SECOND);
            assert!([0, 4, 20, 24].into_iter().all(|from| leads_to(&mut simulation, from, roof(), 12)), "{seed}");
            simulation.settle();
        }
        act(&mut simulation, [Action::Kill(12), Action::Kill(0)]);
        assert!(matches!(resolve(&mut simulation, 24, roof()), Resolution::Reserved(_)));
        act(&mut simulation, [Action::Clone(12, 0), Action::Claim(0, roof()), Action::Start(0)]);
        assert!(leads_to(&mut simulation, 24, roof(), 0) && simulation.names(0).claims[0].age > age);
        sound(simulation);
    }
}

#[test]
fn a_name_is_never_called_free_while_any_two_of_its_holders_die() {
    for (seed, survivor) in (1..=9).zip([0, 1, 2].into_iter().cycle()) {
        let scenario = generated("grid:6x6", "16,8,8", seed);
        let mut simulation = with_roof(&scenario, 14);
        let mut doomed = holders(&simulation, 36, roof());
        doomed.remove(survivor);
        doomed.retain(|&node| node != 14);
        doomed.iter().for_each(|&node| simulation.act(Action::Kill(node)));
        let asker = [21, 20, 15].into_iter().find(|node| !doomed.contains(node)).unwrap();
        for _ in 0..15 {
            assert!(leads_to(&mut simulation, asker, roof(), 14), "seed {seed} at {:?}", simulation.elapsed());
            simulation.advance(600 * MILLISECOND);
        }
        sound(simulation);
    }
}

/// The owner does not have its holders in view, and nobody looks the name up.
#[test]
fn the_owner_hears_that_all_its_holders_have_restarted() {
    for seed in 1..=6 {
        let scenario = generated("grid:6x6", "16,4,4", seed);
        let mut simulation = with_roof(&scenario, 0);
        let before = holders(&simulation, 36, roof());
        let restarts = before.iter().filter(|&&node| node != 0).flat_map(|&it| [Action::Kill(it), Action::Start(it)]);
        act(&mut simulation, restarts);
        assert_eq!(holders(&simulation, 36, roof()), before);
        sound(simulation);
    }
}

#[test]
fn a_silent_owners_name_outlasts_a_restart_of_every_other_router_in_turn() {
    for (seed, (spec, nodes)) in (1..=8).zip([("ring:3", 3), ("grid:4x4", 16)].into_iter().cycle()) {
        let scenario = generated(spec, "8,4,4", seed);
        let mut simulation = with_roof(&scenario, 0);
        act(&mut simulation, [Action::Kill(0)]);
        for node in (1..nodes).chain(1..nodes) {
            simulation.act(Action::Kill(node));
            simulation.act(Action::Start(node));
            simulation.advance(5 * SECOND);
        }
        assert_eq!(holders(&simulation, nodes, roof()).len(), 3.min(nodes - 1), "seed {seed}");
        assert!(matches!(resolve(&mut simulation, 1, roof()), Resolution::Reserved(_)));
        sound(simulation);
    }
}

/// Nobody has announced the restart yet.
#[test]
fn a_lookup_gives_the_record_to_a_holder_that_lacks_it() {
    let scenario = generated("grid:4x4", "256,256,256", 2);
    let mut simulation = with_roof(&scenario, 0);
    let node = holders(&simulation, 16, roof()).pop().unwrap();
    simulation.act(Action::Kill(node));
    simulation.act(Action::Start(node));
    simulation.advance(SECOND);
    assert_eq!(holders(&simulation, 16, roof()).len(), 2);
    assert!(leads_to(&mut simulation, node, roof(), 0));
    simulation.advance(100 * MILLISECOND);
    assert_eq!(holders(&simulation, 16, roof()).len(), 3);
}

/// The two come back as new holders, which may have the new run's record before the old one is handed to them.
#[test]
fn claims_keep_their_ages_when_their_owner_comes_back_with_another_router() {
    for seed in 1..=6 {
        let links = Vec::from_iter((0..6).flat_map(|a| (0..a).map(move |b| (b, a))));
        let scenario = linked(&links, "4,4,4", seed);
        let mut simulation = booted(&scenario);
        act(&mut simulation, (0..60).map(|number| Action::Claim(2, host(number))));
        simulation.advance(100 * SECOND);
        act(&mut simulation, [Action::Kill(2), Action::Kill(0)]);
        simulation.act(Action::Start(0));
        simulation.advance(100 * MILLISECOND);
        act(&mut simulation, [Action::Start(2)]);
        assert!(simulation.names(2).claims.iter().all(|claim| claim.age > 100 * SECOND), "seed {seed}");
        sound(simulation);
    }
}

#[test]
fn each_side_of_a_partition_resolves_its_own_and_then_the_older_claim_wins() {
    for (seed, (first, second)) in (1..=8).zip([(0, 11), (11, 0)].into_iter().cycle()) {
        let scenario = generated("line:12", "16,4,4", seed);
        let mut simulation = Simulation::new(&scenario);
        act(&mut simulation, (1..11).map(|node| Action::Claim(node, host(node))).chain([Action::Cut(5, 6)]));
        act(&mut simulation, [Action::Claim(first, roof())]);
        act(&mut simulation, [Action::Claim(second, roof())]);
        assert!(leads_to(&mut simulation, 3, roof(), 0) && leads_to(&mut simulation, 8, roof(), 11));
        act(&mut simulation, [Action::Restore(5, 6)]);
        assert!((0..12).all(|from| leads_to(&mut simulation, from, roof(), first)), "seed {seed}");
        let key = simulation.names(first).key.unwrap();
        assert!(matches!(state(&simulation, second), ClaimState::Lost(winner) if winner.key == key));
        act(&mut simulation, [Action::Cut(2, 3)]);
        sound(simulation);
    }
}

#[test]
fn a_name_that_is_given_up_goes_to_the_router_that_lost_it() {
    let scenario = generated("grid:3x3", "8,8", 1);
    let mut simulation = with_roof(&scenario, 0);
    act(&mut simulation, [Action::Claim(8, roof())]);
    simulation.advance(200 * SECOND);
    simulation.act(Action::Release(0, roof()));
    simulation.advance(2 * SECOND);
    assert!(leads_to(&mut simulation, 4, roof(), 8));
    // Dropped from the settings while the daemon is down, it is given up when somebody asks.
    act(&mut simulation, [Action::Kill(8), Action::Release(8, roof()), Action::Start(8)]);
    assert_eq!(resolve(&mut simulation, 4, roof()), Resolution::Free);
    sound(simulation);
}

#[test]
fn a_name_outlives_its_owners_silence_by_name_time_and_then_stays_with_the_next() {
    let mut scenario = generated("grid:3x3", "8,8", 1);
    scenario.name_time = 400 * SECOND;
    let mut simulation = with_roof(&scenario, 0);
    simulation.advance(1000 * SECOND);
    simulation.act(Action::Kill(0));
    simulation.act(Action::Claim(8, roof()));
    simulation.advance(399 * SECOND);
    assert!(matches!(state(&simulation, 8), ClaimState::Lost(winner) if winner.free_in <= 51 * SECOND));
    simulation.advance(54 * SECOND);
    assert!(leads_to(&mut simulation, 4, roof(), 8));
    act(&mut simulation, [Action::Start(0)]);
    assert!(leads_to(&mut simulation, 4, roof(), 8) && matches!(state(&simulation, 0), ClaimState::Lost(_)));
}

#[test]
fn a_loser_that_is_back_first_after_a_power_cut_does_not_take_the_name() {
    let scenario = generated("line:4", "8,8", 1);
    let mut simulation = with_roof(&scenario, 0);
    act(&mut simulation, [Action::Claim(3, roof())]);
    act(&mut simulation, (0..4).map(Action::Kill).chain((1..4).map(Action::Start)));
    simulation.advance(600 * SECOND);
    act(&mut simulation, [Action::Start(0)]);
    assert!(leads_to(&mut simulation, 2, roof(), 0));
    sound(simulation);
}

#[test]
fn clones_keep_their_own_names_and_a_shared_one_stays_with_the_first() {
    for seed in 1..=8 {
        let scenario = generated("grid:4x4", "8,4,4", seed);
        let mut simulation = with_roof(&scenario, 0);
        act(&mut simulation, [Action::Claim(0, host(0)), Action::Kill(15)]);
        let claims = [Action::Claim(15, roof()), Action::Claim(15, host(15))];
        act(&mut simulation, claims.into_iter().chain([Action::Clone(0, 15), Action::Start(15)]));
        assert_eq!(simulation.names(0).key, simulation.names(15).key);
        for (name, owner) in [(host(0), 0), (host(15), 15), (roof(), 0)] {
            assert!(leads_to(&mut simulation, 6, name, owner), "{name}, seed {seed}");
        }
        act(&mut simulation, [Action::Kill(0)]);
        assert!(leads_to(&mut simulation, 6, roof(), 15), "seed {seed}");
        sound(simulation);
    }
}

#[test]
fn hosts_have_names_both_ways_and_follow_the_routers_prefix() {
    let scenario = generated("line:6", "4,4,4", 1);
    let ip = |text: &str| text.parse::<IpAddr>().unwrap();
    let mut simulation = with_roof(&scenario, 5);
    simulation.claim_for_hosts(5, name("printer"), vec![ip("192.168.7.10"), ip("::1:0:0:0:10")]);
    act(&mut simulation, [Action::Announce(5, "192.168.7.0/24".parse().unwrap()), Action::Uplink(5, true)]);
    let plan = scenario.settings.plan;
    let router = simulation.system(5).unwrap().address.unwrap();
    let Resolution::Found(printer) = resolve(&mut simulation, 0, name("printer")) else { panic!() };
    assert_eq!((printer.addresses[0], plan.node_at(printer.addresses[1])), (ip("192.168.7.10"), Some(router)));
    let mut names_of = |ip| simulation.resolve(0, Query::Address(ip)).unwrap().0;
    for address in printer.addresses {
        assert_eq!(names_of(address), Resolution::Named(vec![name("printer")]));
    }
    assert_eq!(names_of(plan.hosts(router, None).next().unwrap()), Resolution::Named(vec![roof()]));
    assert_eq!([ip("192.168.7.11"), ip("198.51.100.1")].map(names_of), [Resolution::Free, Resolution::Outside]);
}

#[test]
fn upgraded_neighbours_have_names_among_old_routers_and_call_none_free() {
    for seed in 1..=6 {
        let mut scenario = generated("line:20", "8,4,4", seed);
        scenario.nameless = (0..20).filter(|node| !(8..11).contains(node)).collect();
        let mut simulation = booted(&scenario);
        act(&mut simulation, (8..11).map(|node| Action::Claim(node, host(node))));
        assert!((8..11).all(|from| (8..11).all(|to| leads_to(&mut simulation, from, host(to), to))), "seed {seed}");
        let unsure = (0..20).filter(|&it| resolve(&mut simulation, 9, host(100 + it)) == Resolution::NoAnswer);
        assert!(unsure.count() > 0);
        sound(simulation);
    }
}

#[test]
fn a_router_claims_only_so_many_names_and_all_of_them_over_a_narrow_link() {
    let mut scenario = generated("line:5", "8,8", 1);
    scenario.air.bandwidth = Some(50_000);
    let mut simulation = booted(&scenario);
    act(&mut simulation, (0..100).map(|number| Action::Claim(0, host(number))));
    assert_eq!(simulation.names(0).claims.len(), MAX_CLAIMS);
    assert_eq!(sound(simulation).link_failures, 0);
}

#[test]
fn a_flood_of_lookups_is_turned_away_and_delays_neither_repair_nor_hooking() {
    let delays = |per_tick: usize| {
        let mut scenario = generated("grid:4x4", "8,8", 1);
        scenario.air.bandwidth = Some(2_000_000);
        let mut simulation = booted(&scenario);
        act(&mut simulation, [Action::Claim(0, roof()), Action::Kill(15), Action::Forget(15)]);
        let (mut repaired, mut hooked) = (0, 0);
        for tick in 0..800 {
            for number in 0..per_tick {
                simulation.act(Action::Lookup(number % 15, host(tick * per_tick + number)));
            }
            if tick == 300 {
                // A restart is seen at once, so the time does not hang on the phase of a link's beats.
                [Action::Kill(5), Action::Start(5), Action::Start(15)].into_iter().for_each(|it| simulation.act(it));
            }
            simulation.advance(10 * MILLISECOND);
            simulation.forget_history();
            repaired += usize::from(tick >= 300 && simulation.trace(4, 6).is_none());
            hooked += usize::from(tick >= 300 && simulation.trace(0, 15).is_none());
        }
        let report = simulation.names(1);
        assert!(per_tick == 0 || report.refused >= report.lookups - 10 * u64::from(LOOKUP_RATE), "{report:?}");
        (repaired, hooked)
    };
    let (calm, flooded) = (delays(0), delays(45));
    assert!(flooded.0 <= calm.0 + 10 && flooded.1 <= calm.1 + 10, "in ticks of 10 ms: {calm:?} and {flooded:?}");
}

/// Claims eight names, so that each node holds some in each role, and lets the mesh settle after each action.
fn names_survive(scenario: &Scenario, addresses: &str, owner: usize, actions: &[Action]) {
    let mut simulation = arranged(scenario, addresses, &[]);
    act(&mut simulation, (0..8).map(|number| Action::Claim(owner, host(number))));
    for &action in actions {
        act(&mut simulation, [action]);
    }
    sound(simulation);
}

fn with_old_router(links: &[(usize, usize)], old: usize) -> Scenario {
    let mut scenario = linked(links, "4,4", 1);
    scenario.nameless.insert(old);
    scenario
}

/// The two nodes that are left swap replicas, so each is handed a record while it hands that over.
#[test]
fn handovers_that_cross_come_to_an_end() {
    names_survive(&generated("line:3", "4,4", 1), "0.0 0.1 0.2", 1, &[Action::Cut(1, 2)]);
}

/// A holder's handover meets the old router and comes back, and then that router dies.
#[test]
fn an_owner_learns_that_its_holder_only_stands_in() {
    let actions = [Action::Kill(1), Action::Start(1), Action::Kill(0)];
    names_survive(&with_old_router(&[(0, 1), (1, 2)], 0), "0.0 0.1 0.2", 2, &actions);
}

/// The migration leaves a relay that only forwards in a g-node, with the old router between it and all members.
#[test]
fn a_record_that_gets_to_no_holder_finds_a_stand_in() {
    let scenario = with_old_router(&[(0, 1), (1, 2), (2, 3), (3, 4), (0, 5)], 3);
    names_survive(&scenario, "0.0 0.1 0.2 0.3 1.0 1.1", 5, &[Action::Migrate(3, 0)]);
}

/// Claims get a fifth of the link, with all the headers and hellos that they cause. Their answers add a little.
#[test]
fn names_leave_a_narrow_link_room_for_its_repairs() {
    let mut scenario = generated("line:2", "8,8", 1);
    scenario.air.bandwidth = Some(50_000);
    let mut simulation = booted(&scenario);
    for number in 0..MAX_CLAIMS {
        simulation.act(Action::Claim(0, host(number)));
    }
    let before = simulation.bytes_sent();
    simulation.advance(20 * SECOND);
    let share = (simulation.bytes_sent() - before) as f64 * 8.0 / (20.0 * 50_000.0);
    assert!((0.2..0.27).contains(&share), "{share}");
    sound(simulation);
}

/// A lookup cannot wait for the budget as upkeep does, so it may overdraw more.
#[test]
fn a_narrow_link_takes_a_burst_of_lookups() {
    let mut scenario = generated("line:2", "8,8", 1);
    scenario.air.bandwidth = Some(50_000);
    let mut simulation = with_roof(&scenario, 1);
    simulation.advance(60 * SECOND);
    act(&mut simulation, (0..8).map(|number| Action::Lookup(0, host(number))));
    assert_eq!(simulation.names(0).refused, 0);
    sound(simulation);
}
