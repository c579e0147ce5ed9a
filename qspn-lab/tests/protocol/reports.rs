//! Reports: walks and traces, and what they show of faults. The campaign has a walk at the end of each schedule too.

use std::{net::IpAddr, time::Duration};

use qspn_core::wire::overlay::Ip;
use qspn_hier::Prefix;
use qspn_lab::{
    events::Action,
    sim::{Scenario, Simulation},
};
use qspn_report::{
    Ask, Failure, Topic, Whom,
    inquiry::{Owners, Single, Trace, Walk},
    service::Disclosure,
    view::{LegEnd, LegView, MeshView, RouterState},
};

use crate::network::*;

fn walk(simulation: &mut Simulation, scenario: &Scenario, from: usize) -> MeshView {
    simulation.inquire(from, Walk::new(scenario.settings.plan, usize::MAX)).finish()
}

fn count(mesh: &MeshView, state: RouterState) -> usize {
    mesh.routers.iter().filter(|router| router.state == state).count()
}

fn kinds(mesh: &MeshView) -> Vec<&str> {
    mesh.concerns.iter().map(|concern| concern.kind).collect()
}

fn ip_of(simulation: &Simulation, scenario: &Scenario, node: usize) -> IpAddr {
    scenario.settings.plan.hosts(simulation.system(node).unwrap().address.unwrap(), None).next().unwrap()
}

fn way(leg: &Option<LegView>) -> (String, LegEnd) {
    let leg = leg.as_ref().unwrap();
    let hops = leg.hops.iter().map(|hop| if hop.router.reason.is_some() { "?" } else { hop.router.label() });
    (Vec::from_iter(hops).join(" "), leg.end)
}

fn command(simulation: &Simulation, node: usize, line: &[u8]) -> Single {
    let whom = Some(Whom::Router(simulation.system(node).unwrap().address.unwrap()));
    Single::new(Ask { whom, topic: Topic::COMMAND, argument: line.to_vec().into() })
}

#[test]
fn nothing_is_sent_until_somebody_asks_and_then_all_is_seen() {
    let scenario = generated("grid:6x6", "8,4,4", 1);
    let mut simulation = booted(&scenario);
    let before = simulation.news_sent();
    simulation.advance(Duration::from_secs(120));
    assert_eq!(simulation.news_sent(), before);
    let mesh = walk(&mut simulation, &scenario, 7);
    assert_eq!((count(&mesh, RouterState::Well), mesh.routers.len(), mesh.links.len()), (36, 36, 60));
    assert!(mesh.concerns.is_empty() && mesh.complete && mesh.links.iter().all(|link| link.cost_back.is_some()));
    sound(simulation);
}

#[test]
fn a_dead_router_is_missing_for_a_day_or_until_it_returns() {
    let scenario = generated("ring:4", "8,8", 2);
    let mut simulation = booted(&scenario);
    for (action, expected) in [
        (Action::Kill(2), &["missing"][..]),
        (Action::Start(2), &[]),
        (Action::Cut(1, 2), &["lost_link"]),
        (Action::Kill(2), &["missing"]),
    ] {
        simulation.act(action);
        simulation.settle();
        let mesh = walk(&mut simulation, &scenario, 0);
        assert_eq!((kinds(&mesh), mesh.routers.len()), (expected.to_vec(), 4), "{action:?}");
    }
    simulation.advance(Duration::from_secs(86_400));
    let mesh = walk(&mut simulation, &scenario, 0);
    assert_eq!((mesh.concerns.len(), mesh.routers.len()), (0, 3));
}

#[test]
fn a_router_that_has_just_died_is_named_and_the_rest_is_shown() {
    let scenario = generated("line:4", "8,8", 3);
    let mut simulation = booted(&scenario);
    simulation.act(Action::Kill(3));
    let mesh = walk(&mut simulation, &scenario, 0);
    assert_eq!((count(&mesh, RouterState::Well), count(&mesh, RouterState::NoReport), mesh.links.len()), (3, 1, 3));
    assert_eq!(kinds(&mesh), ["no_report"]);

    simulation.act(Action::Kill(2));
    while !simulation.links(1).iter().any(|link| link.suspect) {
        simulation.advance(MILLISECOND);
    }
    assert_eq!(kinds(&walk(&mut simulation, &scenario, 0)), ["missing", "bad_link"]);
}

#[test]
fn routers_behind_one_that_withholds_its_report_are_found() {
    for (seed, levels) in (1..).zip(["64", "8,4", "16,2,2"]) {
        let scenario = generated("line:10", levels, seed);
        let mut simulation = booted(&scenario);
        simulation.set_disclosure(3, Disclosure::Off);
        simulation.set_disclosure(5, Disclosure::Basic);
        let mesh = walk(&mut simulation, &scenario, 0);
        assert_eq!((count(&mesh, RouterState::Well), mesh.routers.len(), mesh.links.len()), (9, 10, 9), "{levels}");
        assert_eq!(mesh.routers[0].reason, Some(Failure::Withheld.to_string()));
        let without_uptime = mesh.routers[1..].iter().filter(|router| router.uptime_s.is_none());
        assert_eq!(Vec::from_iter(without_uptime.map(|router| router.label())), ["5"]);
        let ask = command(&simulation, 5, b"status");
        assert_eq!(simulation.inquire(0, ask).1, Err(Failure::Withheld));
        assert_eq!(count(&walk(&mut simulation, &scenario, 3), RouterState::Well), 10);
    }
}

#[test]
fn a_router_of_an_older_release_has_the_links_that_its_neighbours_tell() {
    let mut scenario = generated("ring:5", "8,8", 4);
    scenario.unreported.insert(2);
    let mesh = walk(&mut booted(&scenario), &scenario, 0);
    assert_eq!((kinds(&mesh), mesh.links.len()), (vec!["no_report", "versions"], 5));
    assert_eq!((mesh.routers[0].state, mesh.routers[0].release), (RouterState::NoReport, Some(2)));
}

#[test]
fn a_walk_stops_at_its_budget_and_says_so() {
    let scenario = generated("line:30", "8,8", 5);
    let mesh = booted(&scenario).inquire(0, Walk::new(scenario.settings.plan, 1000)).finish();
    assert!(!mesh.complete && (5..20).contains(&mesh.routers.len()) && kinds(&mesh).contains(&"incomplete"));
}

#[test]
fn long_reports_come_whole_over_lossy_links_and_overlong_ones_are_refused() {
    let mut scenario = generated("line:4", "8,8", 6);
    scenario.air.loss = 0.1;
    let mut simulation = booted(&scenario);
    let (long, overlong) = (command(&simulation, 3, b"0123456789abc"), command(&simulation, 3, &[7; 525]));
    assert_eq!(simulation.inquire(0, long).1, Ok(b"0123456789abc".repeat(1000)));
    assert_eq!(simulation.inquire(0, overlong).1, Err(Failure::TooLong));
}

#[test]
fn an_eager_asker_is_slowed_to_ten_reports_a_second() {
    let scenario = generated("line:3", "8,8", 7);
    let mut simulation = booted(&scenario);
    let ask = Ask::summary(Some(Whom::Holder(Ip(ip_of(&simulation, &scenario, 1)))), None);
    let mut time_for = |from, reports| {
        let start = simulation.elapsed();
        (0..reports).for_each(|_| assert!(simulation.inquire(from, Single::new(ask.clone())).1.is_ok()));
        simulation.elapsed() - start
    };
    assert!(time_for(0, 70) >= Duration::from_millis(4900));
    assert!(time_for(2, 5) < Duration::from_millis(50));
}

#[test]
fn a_trace_follows_the_kernels_routes_to_a_router_a_lan_or_an_uplink() {
    let scenario = generated("line:6", "8,2,2", 8);
    let (mut simulation, plan) = (booted(&scenario), scenario.settings.plan);
    let lan: Prefix = "fd00:7::/64".parse().unwrap();
    let trace = |simulation: &mut Simulation, ip| simulation.inquire(1, Trace::new(plan, ip)).finish();
    let [host, server] = ["fd00:7::9", "2001:db8::1"].map(|text| text.parse().unwrap());
    assert_eq!(way(&trace(&mut simulation, server).there), ("1".into(), LegEnd::NoRoute));
    simulation.act(Action::Announce(4, lan));
    simulation.act(Action::Uplink(3, true));
    simulation.settle();
    let far = ip_of(&simulation, &scenario, 5);
    for (ip, there, end) in
        [(far, "1 2 3 4 5", LegEnd::Router), (host, "1 2 3 4", LegEnd::Lan), (server, "1 2 3", LegEnd::Uplink)]
    {
        let view = trace(&mut simulation, ip);
        assert_eq!(
            [way(&view.there), way(&view.back)],
            [(there.into(), end), (there.chars().rev().collect(), LegEnd::Router)]
        );
    }
    let owners = simulation.inquire(0, Owners::new(vec![(lan, None)]));
    assert_eq!(owners.of(lan).unwrap().1.as_deref(), Some("4"));
    let mesh = walk(&mut simulation, &scenario, 0);
    assert!(mesh.routers.iter().all(|router| router.gateway.as_ref() == Some(&mesh.routers[3].id)));

    simulation.set_disclosure(2, Disclosure::Off);
    let view = trace(&mut simulation, far);
    assert_eq!([way(&view.there).0, way(&view.back).0], ["1 ? 5", "5 4 3 ? 1"]);
    assert!(view.there.unwrap().hops[2].follows_gap);
}
