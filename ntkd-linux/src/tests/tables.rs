//! What a batch does to routes and addresses.

use super::*;

#[test]
fn a_route_changes_in_place_between_all_its_shapes() {
    on_a_host(|mesh| {
        let mut kernel = open(mesh, 0);
        let (a, b, c) = (via(0, "fe80::1"), via(1, "fe80::2"), via(1, "fe80::3"));
        let shapes: [&[NextHop]; 5] = [&[], &[a], &[b], &[a, b], &[a, b, c]];
        let witness = crate::kernel::monitor::NetlinkMonitor::open(0).unwrap();
        for prefix in ["10.1.0.0/16", "fd6e:746b:100::/40"] {
            for shape in shapes.iter().flat_map(|from| shapes.iter().flat_map(move |to| [from, to])) {
                kernel.apply(vec![withdraw(prefix), route(prefix, shape)]);
                let [found] = &mesh.routes(0).unwrap()[..] else { panic!("{:?}", mesh.routes(0)) };
                let hops: Vec<_> = found.next_hops.iter().map(|(name, ip)| format!("{name} {}", ip.unwrap())).collect();
                assert_eq!(hops, Vec::from_iter(shape.iter().map(|hop| format!("mesh{} {}", hop.port.0, hop.via))));
            }
            assert!(witness.drain(|message| assert_ne!(message.kind, libc::RTM_DELROUTE)));
            kernel.apply(vec![withdraw(prefix)]);
            assert_eq!(mesh.routes(0).unwrap(), []);
            witness.drain(|_| {});
        }
        assert_eq!((settle(&mut kernel), kernel.refused()), (0, 0));
    });
}

#[test]
fn renumbering_keeps_routes_and_one_current_address() {
    on_a_host(|mesh| {
        let mut kernel = open(mesh, 0);
        kernel.apply(full_state());
        let (old, new) = (["10.0.0.1", "fd6e:746b::1"], ["10.0.0.2", "fd6e:746b::2"]);
        let routes = mesh.routes(0).unwrap().len();
        let sources = || {
            let mut sources: Vec<_> = mesh.routes(0).unwrap().iter().filter_map(|route| route.source).collect();
            sources.dedup();
            sources
        };
        assert_eq!((mesh.addresses(0).unwrap(), sources()), (ips(&old), ips(&old)));
        kernel.apply(vec![addresses(&new, &old)]);
        assert_eq!((mesh.addresses(0).unwrap(), sources()), (ips(&new), ips(&old)));
        kernel.apply(vec![addresses(&old, &new)]);
        assert_eq!(mesh.addresses(0).unwrap(), ips(&old));
        // The routes still ask for the source that goes.
        kernel.apply(vec![addresses(&new, &[])]);
        assert_eq!((mesh.addresses(0).unwrap(), sources()), (ips(&new), ips(&new)));
        assert_eq!(mesh.leftovers(0).unwrap().addresses, 2);
        assert_eq!(mesh.routes(0).unwrap().len(), routes);
        assert_eq!((settle(&mut kernel), kernel.refused()), (0, 0));
    });
}

#[test]
fn a_refusal_blocks_nothing_warns_once_and_is_retried() {
    on_a_host(|mesh| {
        // IPv6 refuses a gateway that is the host's own address.
        ip("addr add fe80::1/64 dev mesh0 nodad");
        let mut kernel = open(mesh, 0);
        let batch = (0..400).map(move |n| route(&format!("fd6e:746b:{n:x}::/48"), &[via(n % 2, "fe80::1")]));
        kernel.apply(vec![route("fd6e:746b::/48", &[via(1, "fe80::9")])]);
        let lines = warnings(|| {
            kernel.apply(batch.collect());
            kernel.repair();
        });
        assert!(matches!(&lines[..], [line] if line.contains("fd6e:746b::/48") && line.contains("local")), "{lines:?}");
        let usable = || mesh.routes(0).unwrap().iter().filter(|route| !route.next_hops.is_empty()).count();
        assert_eq!((kernel.refused(), usable()), (200, 200));
        assert!(kernel.repairs.schedule.deadline().is_some());
        ip("addr del fe80::1/64 dev mesh0");
        kernel.repair();
        assert_eq!((kernel.refused(), usable(), kernel.repairs.schedule.deadline()), (0, 400, None));
    });
}

#[test]
fn leftovers_forward_until_the_sweep_and_are_adopted_where_wanted() {
    on_a_host(|mesh| {
        let mut killed = open(mesh, 0);
        killed.apply(full_state());
        drop(killed);
        let (before, device) = (snapshot(), mesh.index(0, "ntk0-2").unwrap());

        let mut kernel = open(mesh, 0);
        kernel.repair();
        assert_eq!(snapshot(), before);
        kernel.apply(full_state());
        kernel.apply(vec![KernelChange::Sweep]);
        assert_eq!((snapshot(), mesh.index(0, "ntk0-2").unwrap()), (before, device));
        drop(kernel);

        let left = mesh.leftovers(0).unwrap();
        let mut kernel = open(mesh, 0);
        kernel.apply(vec![addresses(&["10.9.9.9"], &[]), route("10.0.1.0/24", &[via(1, "fe80::5")])]);
        assert_eq!(mesh.leftovers(0).unwrap(), Leftovers { addresses: 1, ..left });
        kernel.apply(vec![KernelChange::Sweep]);
        assert_eq!(mesh.leftovers(0).unwrap(), Leftovers { addresses: 1, routes: 1, ..Leftovers::default() });
        assert_eq!(settle(&mut kernel), 0);
    });
}

#[test]
fn closing_removes_ours_and_leaves_the_rest() {
    on_a_host(|mesh| {
        ip("addr add 10.0.0.1/32 dev lo");
        ip("addr add fd6e:746b:5::1/128 dev lo");
        ip("route add 10.1.0.0/16 dev mesh0");
        ip("route add fd6e:746b:100::/40 dev mesh0");
        ip("rule add pref 100 iif mesh0 lookup 7");
        ip("neigh add 10.1.0.1 lladdr 02:00:00:00:00:07 dev mesh0");
        ip("link add ntkother link mesh0 type macvlan");
        let before = (snapshot(), mesh.routes(0).unwrap());
        let lines = warnings(|| {
            let mut kernel = open(mesh, 0);
            kernel.apply(full_state());
            kernel.apply(vec![KernelChange::Sweep]);
            assert_eq!(kernel.refused(), 0);
            kernel.close();
        });
        assert_eq!((snapshot(), mesh.routes(0).unwrap()), before);
        assert!(matches!(&lines[..], [a, b] if a.contains("--ipv4-prefix") && b.contains("ipv6_prefix")), "{lines:?}");
    });
}

#[test]
fn dozens_of_lanes_come_and_go() {
    on_a_host(|mesh| {
        let mut kernel = open(mesh, 0);
        let stock = (ip("-d -4 rule"), ip("-d -6 rule"));
        let lanes = || (1..=40).map(|id| Lane(IdentityId(id)));
        kernel.apply(lanes().map(|lane| route_in(Some(lane), "10.255.0.0/24", &[via(0, "fe80::1")], None)).collect());
        kernel.apply(lanes().map(|lane| KernelChange::Lane { lane, ports: vec![PortId(0)] }).collect());
        let expected = Leftovers { routes: 40, rules: 80, interfaces: 40, ..Leftovers::default() };
        assert_eq!(mesh.leftovers(0).unwrap(), expected);
        assert!(settle(&mut kernel) <= 1, "at most an overrun");
        assert_eq!(kernel.interfaces().count(), 2);
        kernel.apply(lanes().map(|lane| KernelChange::Lane { lane, ports: Vec::new() }).collect());
        assert_eq!(mesh.leftovers(0).unwrap(), Leftovers::default());
        assert_eq!((ip("-d -4 rule"), ip("-d -6 rule")), stock);
    });
}

#[test]
fn hardware_addresses_that_collide_get_gateways_of_their_own() {
    on_a_host(|mesh| {
        let mut kernel = open(mesh, 0);
        let hops = [via_mac(0, [2, 0, 0, 0, 0, 0]), via_mac(0, [0, 0, 0, 2, 0, 0])];
        kernel.apply(vec![route("10.1.0.0/16", &hops), KernelChange::Sweep]);
        assert_eq!((mesh.routes(0).unwrap()[0].next_hops.len(), mesh.leftovers(0).unwrap().neighbours), (2, 4));
        kernel.apply(vec![withdraw("10.1.0.0/16")]);
        assert_eq!(mesh.leftovers(0).unwrap(), Leftovers::default());
        assert_eq!(settle(&mut kernel), 0);
    });
}

#[test]
fn a_local_rule_that_was_added_anew_goes_behind_the_lanes_and_keeps_its_mark() {
    on_a_host(|mesh| {
        let mut kernel = open(mesh, 0);
        let lane = |ports| vec![KernelChange::Lane { lane: LANE, ports }];
        for mark in ["unspec", "static"] {
            kernel.apply(lane(vec![PortId(0)]));
            // As netifd does, before or after the daemon has started.
            ip("rule del pref 0 lookup local");
            ip("rule del pref 0");
            ip(&format!("rule add pref 0 lookup local proto {mark}"));
            let stock = ip("-d rule");
            settle(&mut kernel);
            assert!(ip("rule").starts_with("0: from all iif ntk0-2 lookup 28000"), "{}", ip("rule"));
            kernel.apply(lane(vec![]));
            assert_eq!((ip("-d rule"), kernel.refused()), (stock, 0));
        }
    });
}
