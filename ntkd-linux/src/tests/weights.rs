//! Next hops that get unequal shares of the flows.

use super::*;

const PREFIXES: [&str; 2] = ["10.1.0.0/16", "fd6e:746b:100::/40"];

fn weighted(first: usize, second: usize) -> Vec<NextHop> {
    [vec![via(0, "fe80::1"); first], vec![via(1, "fe80::2"); second]].concat()
}

fn routes(first: usize, second: usize) -> Vec<KernelChange> {
    PREFIXES.map(|prefix| route(prefix, &weighted(first, second))).into()
}

#[track_caller]
fn assert_weights(first: usize, second: usize) {
    for family in ["-4", "-6"] {
        let listed = ip(&format!("{family} route show proto 110"));
        let shown = [format!("dev mesh0 weight {first}"), format!("dev mesh1 weight {second}")];
        assert!(shown.iter().all(|hop| listed.contains(hop)), "{listed}");
    }
}

#[test]
fn weights_are_installed_changed_and_dropped() {
    on_a_host(|mesh| {
        let mut kernel = open(mesh, 0);
        for (first, second) in [(1, 3), (1, 8), (2, 1), (1, 1)] {
            kernel.apply(routes(first, second));
            assert_weights(first, second);
        }
    });
}

#[test]
fn weights_that_someone_else_changes_are_repaired_and_others_are_left_alone() {
    on_a_host(|mesh| {
        let mut kernel = open(mesh, 0);
        kernel.apply([routes(1, 3), vec![KernelChange::Sweep]].concat());
        settle(&mut kernel);
        kernel.routes.refresh(&mut kernel.netlink).unwrap();
        assert!(!kernel.routes.lost_some, "what is read back is what was installed");
        for (prefix, via) in PREFIXES.into_iter().zip(["via inet6", "via"]) {
            let hops = format!("nexthop {via} fe80::1 dev mesh0 weight 1 nexthop {via} fe80::2 dev mesh1 weight 2");
            ip(&format!("route replace {prefix} proto 110 metric 2000 {hops}"));
            settle(&mut kernel);
            assert_weights(1, 3);
        }
    });
}
