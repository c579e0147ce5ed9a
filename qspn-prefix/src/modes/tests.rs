use std::time::Duration;

use qspn_core::Time;
use qspn_hier::Prefix;

use super::{Family::*, RoutingMode::*, *};
use crate::{Policy, PrefixInput};

const ACCEPTS: Acceptance = Acceptance { rules: true, shared_route: true };

/// A host with both families, and what its prefix router has been told.
#[derive(Default)]
struct Host {
    selector: ModeSelector,
    facts: HostFacts,
    policy: Policy,
    announced: Vec<Prefix>,
}

fn at(seconds: u64) -> Time {
    Time::ZERO + Duration::from_secs(seconds)
}

impl Host {
    fn new() -> Self {
        let families = [FamilyFacts { is_supported: true, ..FamilyFacts::default() }; 2];
        Self { facts: HostFacts { families, is_swept: true, ..HostFacts::default() }, ..Self::default() }
    }

    fn ipv4(&mut self) -> &mut FamilyFacts {
        &mut self.facts.families[0]
    }

    /// Gives IPv4's mode, and how many inputs the prefix router got. The kernel accepts all of IPv6.
    fn review(&mut self, seconds: u64, ipv4: Acceptance) -> (RoutingMode, usize) {
        let mut inputs = 0;
        self.selector.plan(at(seconds), &self.facts);
        self.selector.confirm(&self.facts, [ipv4, ACCEPTS], &mut |input| {
            inputs += 1;
            match input {
                PrefixInput::Policy(policy) => self.policy = policy,
                PrefixInput::Announce(prefixes) => self.announced = prefixes,
            }
        });
        (self.selector.mode(V4), inputs)
    }

    fn can_route(&self, prefix: Prefix) -> bool {
        !self.policy.unroutable.iter().any(|range| range.contains(prefix))
    }
}

#[test]
fn the_guard_lasts_a_minute_beyond_the_last_default_route() {
    let mut host = Host::new();
    assert_eq!(host.review(0, ACCEPTS), (Off, 1));
    host.ipv4().has_mesh_gateway = true;
    assert_eq!((host.review(1, ACCEPTS), host.selector.deadline()), ((Guarded, 0), None));
    assert_eq!(host.selector.mode(V6), Off);
    host.ipv4().has_mesh_gateway = false;
    assert_eq!([500, 559].map(|seconds| host.review(seconds, ACCEPTS).0), [Guarded; 2]);
    assert_eq!(host.selector.deadline(), Some(at(560)));
    assert_eq!((host.review(560, ACCEPTS).0, host.selector.deadline()), (Off, None));
}

#[test]
fn a_host_with_an_uplink_passes_a_default_route_on_only_once_the_guard_is_in() {
    let mut host = Host::new();
    host.ipv4().has_own_default = true;
    host.review(0, ACCEPTS);
    assert_eq!(host.policy.withheld, [V4.default_route()]);
    host.ipv4().has_mesh_gateway = true;
    host.review(1, Acceptance::default());
    assert!(!host.can_route(V4.default_route()));
    host.review(2, ACCEPTS);
    assert!(host.can_route(V4.default_route()) && host.policy.withheld.is_empty());
}

#[test]
fn an_uplink_is_announced_only_with_its_rules_and_its_route() {
    let mut host = Host::new();
    host.ipv4().shares_uplink = true;
    for (rules, shared_route) in [(false, true), (true, false), (true, true), (false, true)] {
        assert_eq!(host.review(0, Acceptance { rules, shared_route }).0, Guarded);
        assert_eq!(host.announced == [V4.default_route()], rules && shared_route);
    }
}

#[test]
fn refused_rules_close_one_family_and_are_tried_until_they_pass() {
    let (mut host, ipv6) = (Host::new(), "fd00::/48".parse().unwrap());
    host.facts.own = vec!["192.168.1.0/24".parse().unwrap(), ipv6];
    assert_eq!(host.review(0, Acceptance::default()), (Prefixes, 2));
    assert_eq!((host.can_route(V4.default_route()), &host.announced[..]), (false, &[ipv6][..]));
    host.facts.own = vec![ipv6];
    assert_eq!(host.review(1, Acceptance::default()), (Prefixes, 0));
    assert_eq!(host.review(2, ACCEPTS), (Prefixes, 1));
    assert_eq!(host.review(3, ACCEPTS), (Off, 0));
}

#[test]
fn a_family_that_the_kernel_lacks_is_neither_taken_nor_announced() {
    let mut host = Host::new();
    host.facts.own = vec!["192.168.1.0/24".parse().unwrap()];
    host.ipv4().is_supported = false;
    assert_eq!(host.review(0, ACCEPTS), (Off, 1));
    assert!(!host.can_route(V4.default_route()) && host.can_route(V6.default_route()));
}

#[test]
fn an_earlier_daemons_guard_lingers_and_its_other_rules_stay_until_the_sweep() {
    let mut host = Host::new();
    host.facts.is_swept = false;
    host.selector.inherit(V4, Guarded);
    assert_eq!([0, 60, 999].map(|seconds| host.review(seconds, ACCEPTS).0), [Guarded, Prefixes, Prefixes]);
    host.facts.is_swept = true;
    assert_eq!(host.review(999, ACCEPTS).0, Off);
}
