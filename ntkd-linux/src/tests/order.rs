//! What a lane's table does not match goes on to the main one, so the two have to change in the right order.

use super::*;
use crate::{kernel::monitor::NetlinkMonitor, netlink::fib};

/// The kinds of change that the kernel reports for a batch, in their order.
fn steps(kernel: &mut Kernel, changes: Vec<KernelChange>) -> Vec<&'static str> {
    let (monitor, mut steps) = (NetlinkMonitor::open(0).unwrap(), Vec::new());
    kernel.apply(changes);
    assert!(monitor.drain(|message| {
        let table = || fib::RouteMessage::parse(message, &Default::default()).unwrap().key.table;
        steps.push(match message.kind {
            libc::RTM_NEWROUTE | libc::RTM_DELROUTE if table() == fib::MAIN_TABLE => "main route",
            libc::RTM_NEWROUTE => "lane route",
            libc::RTM_DELROUTE => "lane route gone",
            libc::RTM_NEWADDR => "address",
            libc::RTM_DELADDR => "address gone",
            libc::RTM_DELLINK => "lane device gone",
            _ => return,
        });
    }));
    steps.dedup();
    steps
}

#[test]
fn a_lane_has_its_routes_for_as_long_as_the_main_table_means_other_nodes() {
    on_a_host(|mesh| {
        let mut kernel = open(mesh, 0);
        let (near, own) = ("10.255.0.0/24", |ip| addresses(&[], &[ip]));
        let [old, new] = [via(0, "fe80::1"), via(1, "fe80::2")].map(|hop| [hop]);
        let lane = |ports| KernelChange::Lane { lane: LANE, ports };
        let lane_route = || route_in(Some(LANE), near, &old, None);
        let no_lane_route = || KernelChange::Route { lane: Some(LANE), prefix: near.parse().unwrap(), route: None };
        kernel.apply(vec![own("10.255.1.1"), route(near, &old), lane(vec![PortId(0)])]);

        let away = steps(&mut kernel, vec![own("10.255.2.1"), route(near, &new), lane_route()]);
        assert_eq!(away, ["lane route", "address", "main route", "address gone"]);
        let back = steps(&mut kernel, vec![own("10.255.1.1"), route(near, &old), no_lane_route()]);
        assert_eq!(back, ["address", "main route", "address gone", "lane route gone"]);
        kernel.apply(vec![lane_route()]);
        assert_eq!(steps(&mut kernel, vec![no_lane_route(), lane(vec![])]), ["lane device gone", "lane route gone"]);
    });
}
