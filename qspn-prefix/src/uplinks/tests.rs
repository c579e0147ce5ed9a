//! The selector on virtual time, with lines that do what each test says.

use std::time::Duration;

use qspn_core::Time;

use super::{UplinkState::*, monitor::CheckAnswers, *};

#[derive(Clone, Copy, PartialEq)]
enum Line {
    Works,
    Silent,
    Unmasqueraded,
    /// It leads to a router of the mesh, which uses another gateway unless we offer ours.
    BackIntoMesh,
}

const GATEWAY: UplinkPolicy = UplinkPolicy {
    is_gateway: true,
    has_list: false,
    is_backup: false,
    has_targets: true,
    has_mesh_address: true,
    has_mesh_gateway: false,
};

struct Host {
    selector: UplinkSelector,
    now: Time,
    policy: UplinkPolicy,
    uplinks: Vec<Uplink>,
    lines: Vec<Line>,
    heard: [Heard; MAX_UPLINKS],
    checks: [usize; MAX_UPLINKS],
}

impl Host {
    /// Each uplink is a name and a rank. Those called `vpn` are VPNs, and `lte` is the one that is listed.
    fn new(policy: UplinkPolicy, uplinks: &[(&str, usize)]) -> Self {
        let uplink = |&(name, rank): &(&str, usize)| Uplink {
            interface: name.into(),
            rank,
            has_carrier: true,
            is_vpn: name == "vpn",
            is_listed: name == "lte",
            ..Uplink::default()
        };
        let (lines, uplinks) = (vec![Line::Works; uplinks.len()], uplinks.iter().map(uplink).collect());
        let (selector, heard, checks) = Default::default();
        Self { selector, now: Time::ZERO, policy, uplinks, lines, heard, checks }
    }

    fn run(&mut self, seconds: f64) -> Vec<UplinkState> {
        let end = self.now + Duration::from_secs_f64(seconds);
        self.selector.update(self.now, self.uplinks.clone(), self.policy, &|_| Past::Unknown);
        let slots = self.selector.slots().to_vec();
        let next = |selector: &UplinkSelector| {
            slots.iter().enumerate().filter_map(|(number, &slot)| Some((selector.deadline(slot)?, number, slot))).min()
        };
        while let Some((at, number, slot)) = next(&self.selector).filter(|&(at, ..)| at <= end) {
            self.now = self.now.max(at);
            let kinds = self.selector.check(self.now, slot, self.heard[slot]);
            let (line, is_shared) = (self.lines[number], self.selector.state(slot) == Shared);
            let passes =
                line == Line::Works || (line == Line::BackIntoMesh && !is_shared && self.policy.has_mesh_gateway);
            let answers = CheckAnswers {
                to_mesh_address: kinds.from_mesh_address && passes,
                to_uplink_address: kinds.from_uplink_address && (passes || line == Line::Unmasqueraded),
            };
            self.heard[slot] = Heard { answers, own_check: line == Line::BackIntoMesh && is_shared };
            self.checks[slot] += 1;
        }
        self.now = end;
        slots.iter().map(|&slot| self.selector.state(slot)).collect()
    }

    fn way(&self) -> HostWay {
        self.selector.host_way().clone()
    }
}

#[test]
fn the_next_live_uplink_stands_in_until_the_first_has_worked_for_a_while() {
    let mut host = Host::new(GATEWAY, &[("wan", 0), ("lte", 1)]);
    assert_eq!((host.run(20.0), host.way()), (vec![Shared, Standby], HostWay::Kernel));
    host.lines[0] = Line::Silent;
    assert_eq!((host.run(5.0), host.way()), (vec![Dead, Shared], HostWay::Uplinks(vec![1])));
    host.lines[0] = Line::Works;
    assert_eq!(host.run(9.0), [Dead, Shared]);
    assert_eq!((host.run(4.0), host.way()), (vec![Shared, Standby], HostWay::Kernel));
}

#[test]
fn a_second_line_is_spared_while_the_first_is_unknown_or_works() {
    let mut host = Host::new(GATEWAY, &[("wan", 0), ("lte", 1)]);
    host.lines[0] = Line::Silent;
    assert_eq!(host.run(2.0), [Checking, Standby]);
    host.lines[0] = Line::Works;
    assert_eq!(host.run(2.0), [Shared, Standby]);
    host.run(5.0);
    host.checks = Default::default();
    host.run(100.0);
    assert_eq!(host.checks[..2], [100, 20]);
    host.lines[1] = Line::Silent;
    assert_eq!(host.run(13.0), [Shared, Dead]);
}

#[test]
fn only_the_live_hops_of_a_multipath_route_are_used() {
    let mut host = Host::new(GATEWAY, &[("one", 0), ("two", 0), ("lte", 1)]);
    assert_eq!(host.run(5.0), [Shared, Shared, Standby]);
    host.lines[1] = Line::Silent;
    assert_eq!((host.run(5.0), host.way()), (vec![Shared, Dead, Standby], HostWay::Uplinks(vec![0])));
}

#[test]
fn the_host_keeps_a_line_that_does_not_masquerade_and_the_mesh_gets_the_next() {
    let mut host = Host::new(GATEWAY, &[("wan", 0), ("lte", 1)]);
    host.lines[0] = Line::Unmasqueraded;
    assert_eq!((host.run(5.0), host.way()), (vec![NotMasqueraded, Shared], HostWay::Kernel));
}

#[test]
fn the_list_limits_sharing_and_not_the_host() {
    let mut host = Host::new(UplinkPolicy { has_list: true, ..GATEWAY }, &[("lte", 0), ("wan", 1)]);
    assert_eq!(host.run(5.0), [Shared, NotShared]);
    host.lines[0] = Line::Silent;
    assert_eq!((host.run(5.0), host.way()), (vec![Dead, NotShared], HostWay::Uplinks(vec![1])));
    host.lines[0] = Line::Works;
    assert_eq!(host.run(2.0), [Shared, NotShared], "the mesh has nothing else, so it does not wait");
}

#[test]
fn a_line_beneath_a_dead_vpn_is_shared_only_if_it_is_listed() {
    let mut host = Host::new(GATEWAY, &[("vpn", 0), ("lte", 1)]);
    host.lines[0] = Line::Silent;
    assert_eq!((host.run(10.0), host.way(), host.checks[1]), (vec![Dead, BeneathVpn], HostWay::Kernel, 0));
    host.uplinks[0].has_carrier = false;
    assert_eq!(host.run(10.0), [NoCarrier, BeneathVpn]);
    host.policy.has_list = true;
    assert_eq!((host.run(1.0), host.way()), (vec![NoCarrier, Shared], HostWay::Kernel));
}

#[test]
fn a_router_that_shares_nothing_leaves_a_dead_line_too() {
    let mut host = Host::new(UplinkPolicy { is_gateway: false, has_mesh_gateway: true, ..GATEWAY }, &[("wan", 0)]);
    host.lines[0] = Line::Unmasqueraded;
    assert_eq!((host.run(10.0), host.way()), (vec![NotShared], HostWay::Kernel));
    host.lines[0] = Line::Silent;
    assert_eq!((host.run(5.0), host.way()), (vec![Dead], HostWay::Mesh));
}

#[test]
fn with_no_checks_a_lost_carrier_moves_the_host_unless_it_is_a_vpns() {
    for (name, way) in [("wan", HostWay::Mesh), ("vpn", HostWay::Kernel)] {
        let mut host = Host::new(UplinkPolicy { has_mesh_gateway: true, ..UplinkPolicy::default() }, &[(name, 0)]);
        host.uplinks[0].has_carrier = false;
        assert_eq!((host.run(1.0), host.way(), host.checks[0]), (vec![NoCarrier], way, 0));
    }
}

#[test]
fn a_redial_is_damped_only_while_another_gateway_serves() {
    for (has_mesh_gateway, state) in [(false, Shared), (true, Dead)] {
        let mut host = Host::new(UplinkPolicy { has_mesh_gateway, ..GATEWAY }, &[("wan", 0)]);
        host.run(5.0);
        let uplink = host.uplinks.remove(0);
        host.run(0.3);
        host.uplinks.push(Uplink { gateway: Some([192, 0, 2, 9].into()), ..uplink });
        assert_eq!(host.run(0.25), [state]);
        host.policy.has_mesh_gateway = false;
        assert_eq!(host.run(1.0), [Shared]);
    }
}

#[test]
fn an_uplink_into_the_mesh_is_withdrawn_at_once_and_stays_out() {
    for has_targets in [true, false] {
        let mut host = Host::new(UplinkPolicy { has_targets, has_mesh_gateway: true, ..GATEWAY }, &[("wan", 0)]);
        host.lines[0] = Line::BackIntoMesh;
        assert_eq!((host.run(0.3 + 0.05), host.way()), (vec![IntoMesh], HostWay::Mesh));
        for _ in 0..170 {
            assert_eq!(host.run(10.0), [IntoMesh]);
        }
        host.lines[0] = Line::Works;
        assert_eq!(host.run(101.0), [Shared], "it is tried again after half an hour");
    }
}

#[test]
fn answers_while_the_mesh_has_no_gateway_clear_an_uplink() {
    let mut host = Host::new(UplinkPolicy { has_mesh_gateway: true, ..GATEWAY }, &[("wan", 0)]);
    host.lines[0] = Line::BackIntoMesh;
    host.run(20.0);
    host.policy.has_mesh_gateway = false;
    assert_eq!(host.run(20.0), [IntoMesh]);
    host.lines[0] = Line::Works;
    assert_eq!(host.run(6.0), [Shared]);
}

#[test]
fn an_earlier_daemons_choice_stands_until_the_checks_say_otherwise() {
    let mut host = Host::new(GATEWAY, &[("wan", 0), ("lte", 1)]);
    host.selector.update(host.now, host.uplinks.clone(), host.policy, &|number| [Past::Dead, Past::Shared][number]);
    assert_eq!((host.run(0.1), host.way()), (vec![Dead, Shared], HostWay::Uplinks(vec![1])));
    assert_eq!((host.run(0.2), host.way()), (vec![Shared, Standby], HostWay::Kernel));
}

#[test]
fn any_number_of_uplinks_may_come_and_go() {
    let names = Vec::from_iter((0..40).map(|number| format!("line{number}")));
    let all = Vec::from_iter(names.iter().map(String::as_str).zip(0..));
    let mut host = Host::new(GATEWAY, &all);
    while host.uplinks.len() > 1 {
        let states = host.run(1.0);
        assert_eq!((states[0], states.len()), (Shared, host.uplinks.len().min(MAX_UPLINKS)));
        host.uplinks.remove(0);
    }
}
