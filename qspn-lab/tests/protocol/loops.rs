//! No loop at any instant of a repair. The simulator looks after every change of a route.

use std::time::Duration;

use qspn_lab::{
    events::{Action, Event},
    sim::{HostModel, Scenario, Simulation},
};

use crate::network::*;

const SECOND: Duration = Duration::from_secs(1);

/// How many loops there are while a relay dies, over several networks with a LAN and a gateway.
fn loops(change: impl Fn(&mut Scenario)) -> u64 {
    let run = |seed| {
        let mut scenario = generated("geo:12", "256,256,256", seed);
        change(&mut scenario);
        let nodes = scenario.topology.names.len();
        let neighbours = |node| scenario.topology.links.iter().filter(|it| it.a == node || it.b == node).count();
        let relay = (2..nodes).max_by_key(|&node| neighbours(node)).unwrap();
        let sharing = [Action::Uplink(0, true), Action::Announce(1, "192.168.7.0/24".parse().unwrap())];
        scenario.events = sharing.map(|action| Event { at: Duration::ZERO, action }).into();
        let mut simulation = Simulation::new(&scenario);
        sharing.into_iter().for_each(|action| simulation.act(action));
        simulation.advance(90 * SECOND);
        let before = simulation.loops();
        simulation.act(Action::Kill(relay));
        // A split g-node takes longer to be bridged or moved.
        simulation.advance(40 * SECOND);
        assert!(simulation.trace(0, 0).is_some());
        simulation.loops() - before
    };
    (1..=12).map(run).sum()
}

#[test]
fn slow_links_make_none() {
    assert_eq!(loops(|it| (it.air.delay, it.air.loss) = (SECOND, 0.01)), 0);
}

#[test]
fn lossy_links_make_none() {
    assert_eq!(loops(|it| (it.air.loss, it.air.retries) = (0.3, 7)), 0);
}

#[test]
fn slow_kernels_make_none() {
    let host = |node: usize| (node, HostModel { delay: MILLISECOND * 100 * (node as u32 % 4), ..Default::default() });
    assert_eq!(loops(|it| it.hosts = (0..it.topology.names.len()).map(host).collect()), 0);
}

#[test]
fn neighbours_with_several_links_between_them_make_none() {
    assert_eq!(
        loops(|it| (it.air.delay, it.segments) =
            (30 * MILLISECOND, vec![Vec::from_iter((0..12).flat_map(|it| [it, it]))])),
        0
    );
}

/// The one case that shows the watch at work: a kernel that takes longer than the neighbours are kept waiting.
#[test]
fn a_kernel_that_hangs_makes_some() {
    let host = |node: usize| {
        (
            node,
            HostModel { delay: if node.is_multiple_of(2) { 8 * SECOND } else { Duration::ZERO }, ..Default::default() },
        )
    };
    assert!(loops(|it| it.hosts = (0..it.topology.names.len()).map(host).collect()) > 0);
}
