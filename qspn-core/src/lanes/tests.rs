use std::time::Duration;

use qspn_hier::IdentityId;

use super::{LaneAccess::*, *};
use crate::{
    Endpoint, PortId, Time,
    kernel::{Lane, LaneLink, NextHop},
    wire::Features,
};

const LANE: Lane = Lane(IdentityId(7));
const CABLE: LanePort = LanePort { id: PortId(0), mtu: 1500, likely_access: Direct };

fn at(millis: u64) -> Time {
    Time::ZERO + Duration::from_millis(millis)
}

fn link(port: u32, features: Features, is_own: bool) -> LaneLink {
    LaneLink::new(NextHop { port: PortId(port), via: Endpoint::Mac([2; 6]) }, features, LANE, is_own)
}

fn remote() -> RemoteLane {
    RemoteLane { port: CABLE.id, mac: LANE.mac() }
}

fn with_link(features: Features, is_own: bool) -> LaneProber {
    let mut prober = LaneProber::default();
    prober.set_links(Time::ZERO, &[link(0, features, is_own)]);
    prober
}

fn review(prober: &mut LaneProber, now: Time, ports: &[LanePort]) -> Vec<(PortId, Features)> {
    let mut announced = Vec::new();
    prober.review(now, ports, &mut |port, features| announced.push((port, features)));
    announced
}

/// Runs one round on a cable where `working` answers. Gives its time in milliseconds, and its probes.
fn round(prober: &mut LaneProber, working: Option<LaneAccess>) -> (u64, Vec<(LaneAccess, bool)>) {
    let (now, mut sent) = (prober.deadline().unwrap(), Vec::new());
    prober.wake(now, &mut |probe| sent.push((probe.access, probe.is_broadcast)));
    for &(access, _) in sent.iter().filter(|&&(access, _)| Some(access) == working) {
        assert!(prober.note_answer(remote(), access));
    }
    review(prober, now, &[CABLE]);
    (now.micros() / 1000, sent)
}

#[test]
fn a_lane_that_stops_answering_is_reached_through_a_tunnel_until_it_answers_again() {
    let mut prober = with_link(Features::LANE_PROBES, false);
    assert_eq!((review(&mut prober, at(0), &[]), prober.deadline()), (vec![], None), "it waits for its port");
    assert_eq!(review(&mut prober, at(0), &[CABLE]), [(CABLE.id, Features::LANE_PROBES)]);
    assert_eq!(round(&mut prober, Some(Direct)), (0, vec![(Direct, false)]));
    assert_eq!([(); 4].map(|()| round(&mut prober, None).0), [3000, 3250, 3500, 3750]);
    assert_eq!((prober.tunnels().count(), prober.routing(remote()).tunnelled), (1, false));
    assert_eq!(round(&mut prober, None).1, [(Direct, false), (Tunnel, false)]);
    assert_eq!(round(&mut prober, Some(Tunnel)).1, [(Direct, false), (Tunnel, false), (Tunnel, true)]);
    assert!(prober.routing(remote()).tunnelled);
    assert_eq!(round(&mut prober, Some(Direct)).0, 7250);
    assert_eq!((prober.tunnels().count(), prober.routing(remote()).tunnelled), (0, false));
}

#[test]
fn a_lane_is_silent_after_twenty_probes_and_forgotten_with_its_link() {
    let mut prober = with_link(Features::LANE_PROBES, false);
    review(&mut prober, at(0), &[CABLE]);
    for _ in 0..20 {
        assert!(!prober.is_silent(at(0), prober.tracked()[0]));
        round(&mut prober, None);
    }
    assert!(prober.is_silent(at(0), prober.tracked()[0]));
    prober.set_links(at(5000), &[]);
    assert_eq!((prober.deadline(), prober.note_answer(remote(), Direct)), (None, false));
}

#[test]
fn a_radio_asks_for_a_tunnel_at_once_unless_the_neighbour_takes_no_probes() {
    let radio = [LanePort { likely_access: Tunnel, ..CABLE }];
    let (mut new, mut old) = (with_link(Features::LANE_PROBES, false), with_link(Features::NONE, false));
    assert_eq!(review(&mut new, at(0), &radio), [(CABLE.id, Features::LANE_PROBES | Features::LANE_TUNNEL)]);
    assert_eq!((review(&mut old, at(0), &radio), old.deadline()), (vec![(CABLE.id, Features::LANE_PROBES)], None));
    assert_eq!(review(&mut new, at(1), &radio), []);
    assert_eq!(review(&mut new, at(2), &[]), [(CABLE.id, Features::NONE)]);
}

#[test]
fn our_own_lane_gets_the_tunnel_that_is_asked_for_and_is_silent_while_no_probe_comes() {
    let mut prober = with_link(Features::LANE_PROBES | Features::LANE_TUNNEL, true);
    assert_eq!(prober.tunnels().count(), 1);
    prober.note_probe(at(1000), CABLE.id);
    assert_eq!([9999, 10_000].map(|millis| prober.is_silent(at(millis), prober.tracked()[0])), [false, true]);
}

#[test]
fn a_lane_between_ports_of_unequal_mtu_is_narrow() {
    for (mtu, is_narrow) in [(1400, true), (1500, false), (9000, false)] {
        let mut prober = LaneProber::default();
        prober.set_links(at(0), &[0, 1].map(|port| link(port, Features::LANE_PROBES, true)));
        let announced = review(&mut prober, at(0), &[CABLE, LanePort { id: PortId(1), mtu, ..CABLE }]);
        assert_eq!(announced[0].1.contains(Features::NARROW_LANES), is_narrow, "{mtu}");
    }
}
