//! What loses traffic is a problem for as long as it lasts, and nothing else is.

use super::*;
use crate::find_clashes;

#[test]
fn a_clash_is_a_problem_while_it_lasts() {
    on_a_host(|mesh| {
        ip("link add wan up type veth peer name modem");
        let mut kernel = open(mesh, 0);
        kernel.apply(full_state());
        settle(&mut kernel);
        let check = || find_clashes(&options(mesh, 0).networks, DEFAULT_PROTOCOL).unwrap();
        for (command, words, undo) in [
            ("addr add 10.0.5.64/24 dev wan", "address 10.0.5.64/24", "addr flush dev wan"),
            ("addr add 11.0.0.1/7 dev wan", "address 11.0.0.1/7", "addr flush dev wan"),
            ("addr add 192.0.2.1 peer 10.64.0.1 dev wan", "route to 10.64.0.1/32", "addr flush dev wan"),
            ("addr add fd6e:746b:7::1/64 dev wan", "ipv6_prefix", "addr flush dev wan"),
            ("route add fd6e:746b:7::/48 dev wan", "route to fd6e:746b:7::/48", "route del fd6e:746b:7::/48"),
            ("route add blackhole 10.1.0.0/16", "route to 10.1.0.0/16", "route del 10.1.0.0/16 metric 0"),
            // IPv4 drops this one without a word.
            ("route add 10.9.0.0/16 dev wan", "route to 10.9.0.0/16", "link set wan down"),
        ] {
            ip(command);
            settle(&mut kernel);
            assert!(has_problem(&kernel, words), "{command}: {:?}", problems(&kernel));
            assert_eq!(check(), problems(&kernel));
            ip(undo);
            settle(&mut kernel);
            assert_eq!((problems(&kernel), check()), (vec![], vec![]), "{undo}");
        }
    });
}

#[test]
fn wider_routes_and_the_nodes_own_prefix_are_no_clash_until_it_moves() {
    on_a_host(|mesh| {
        ip("link add lan up type veth peer name laptop");
        let mut kernel = open(mesh, 0);
        kernel.apply(full_state());
        ip("route add default dev lan");
        ip("route add unreachable fc00::/7");
        ip("route add unreachable 10.0.0.0/8");
        ip("addr add fd6e:746b:0:1::1/64 dev lan");
        settle(&mut kernel);
        assert_eq!(problems(&kernel), [""; 0]);
        let elsewhere = addresses(&["fd6e:746b:9::1"], &[]);
        kernel.apply(vec![elsewhere, withdraw("fd6e:746b::/48"), route("fd6e:746b:9::/48", &[])]);
        settle(&mut kernel);
        assert!(has_problem(&kernel, "fd6e:746b:0:1::1/64"));
    });
}

#[test]
fn a_route_with_no_usable_next_hop_is_a_problem_after_a_moment() {
    on_a_host(|mesh| {
        let mut kernel = open(mesh, 0);
        let far = "fd6e:746b:100::/40";
        kernel.apply(vec![route(far, &[via(0, "192.0.2.2")]), route("10.0.0.0/24", &[])]);
        assert!(kernel.problems(Instant::now()).is_empty());
        assert!(has_problem(&kernel, "mesh0 is known by an IPv4 address"));
        kernel.apply(vec![route(far, &[via(0, "fe80::1")])]);
        for (interface, words) in [("mesh0", "IPv6 is off on mesh0"), ("lo", "IPv6 is off on lo")] {
            for off in [true, false] {
                set_sysctl(&format!("ipv6/conf/{interface}/disable_ipv6"), if off { "1" } else { "0" });
                settle(&mut kernel);
                assert_eq!((has_problem(&kernel, words), problems(&kernel).len()), (off, off.into()), "{words}");
            }
        }
        ip("link set mesh0 down");
        settle(&mut kernel);
        assert!(has_problem(&kernel, "next hop on mesh0"));
        kernel.apply(vec![withdraw(far)]);
        assert_eq!(problems(&kernel), [""; 0]);
    });
}

#[test]
fn a_mesh_of_one_family_does_not_miss_the_other() {
    on_a_host(|mesh| {
        set_sysctl("ipv6/conf/all/disable_ipv6", "1");
        let networks = vec!["10.0.0.0/8".parse().unwrap()];
        let mut kernel = Kernel::open(KernelOptions { networks, ..options(mesh, 0) }).unwrap();
        kernel.attach(PortId(0), 2);
        kernel.apply(vec![addresses(&["10.0.0.1"], &[]), route("10.1.0.0/16", &[via_mac(0, [2, 0, 0, 0, 0, 2])])]);
        settle(&mut kernel);
        assert_eq!(problems(&kernel), [""; 0]);
    });
}

/// A kernel without multipath refuses the whole route, as any kernel does when it dislikes one next hop.
#[test]
fn a_refused_multipath_route_gets_one_hop() {
    on_a_host(|mesh| {
        ip("addr add fe80::1/64 dev mesh0 nodad");
        ip("addr add 192.0.2.1/32 dev mesh0 scope link");
        let mut kernel = open(mesh, 0);
        for (prefix, own) in [("10.1.0.0/16", "192.0.2.1"), ("fd6e:746b:100::/40", "fe80::1")] {
            kernel.apply(vec![route(prefix, &[via(1, "fe80::2")])]);
            for hops in [[via(0, own), via(1, "fe80::2")], [via(1, "fe80::2"), via(0, own)]] {
                kernel.apply(vec![route(prefix, &hops)]);
                let found = mesh.routes(0).unwrap().pop().unwrap();
                assert_eq!(found.prefix.to_string(), prefix);
                assert_eq!(found.next_hops, [("mesh1".to_owned(), "fe80::2".parse().ok())]);
                assert_eq!(problems(&kernel), [""; 0]);
            }
        }
        assert_eq!(settle(&mut kernel), 0, "there is nothing to try again");
    });
}
