//! What happens when others change the host under the daemon.

use super::*;

#[test]
fn whatever_is_deleted_or_changed_comes_back() {
    on_a_host(|mesh| {
        let mut kernel = open(mesh, 0);
        ip("addr add 192.0.2.1/24 dev mesh0");
        kernel.apply(full_state());
        let shared = [via(0, "fe80::1"), via(1, "fe80::2")];
        kernel.apply(vec![route("10.2.0.0/16", &shared), route("10.3.0.0/16", &shared), KernelChange::Sweep]);
        let running = |kernel: &mut Kernel| {
            kernel.on_readable();
            kernel.interfaces().all(|interface| interface.running) && !ip("-br link").contains("DOWN")
        };
        eventually(|| running(&mut kernel));
        assert_eq!(settle(&mut kernel), 0, "our own changes are no news");
        let wanted = snapshot();
        for commands in [
            "route flush proto 110",
            "-6 route flush proto 110",
            "route flush table 28000",
            "route replace 10.0.1.0/24 dev mesh1 metric 2000",
            "route replace blackhole fd6e:746b:1::/48 metric 2000",
            "route del fd6e:746b:100::/40 via fe80::1 dev mesh0",
            "route add 10.7.0.0/16 dev mesh0 proto 110",
            "addr del 10.0.0.1/32 dev lo",
            "addr del fd6e:746b::1/128 dev lo",
            "addr change 10.255.0.1/32 dev lo preferred_lft forever",
            "addr change fd6e:746b::1/128 dev lo valid_lft 100 preferred_lft 100",
            "addr del 192.0.2.1/24 dev mesh0",
            "neigh flush dev mesh1 nud permanent",
            "neigh replace 240.2.0.2 lladdr 02:00:00:00:00:09 dev mesh1",
            "-6 neigh flush dev mesh1 nud permanent",
            "link set mesh1 address 02:00:00:00:00:08",
            "link set mesh0 down; link set mesh0 up",
            "link set mesh1 down; link set mesh1 up",
            "link set lo down",
            "link set ntk0-2 down",
            "link del ntk0-3",
            "rule del iif ntk0-3",
        ] {
            for words in commands.split("; ") {
                ip(words);
            }
            assert!(settle(&mut kernel) > 0, "{commands} went unnoticed");
            eventually(|| running(&mut kernel));
            assert_eq!((snapshot(), kernel.refused()), (wanted.clone(), 0), "after {commands}");
        }
    });
}

#[test]
fn our_routes_and_the_neighbour_entries_of_others_wake_no_one() {
    on_a_host(|mesh| {
        let mut kernel = open(mesh, 0);
        kernel.apply(vec![addresses(&["10.0.0.1"], &[]), KernelChange::Sweep]);
        settle(&mut kernel);
        let prefixes =
            || (0..5000).flat_map(|n| [format!("10.{}.{}.0/24", n / 256, n % 256), format!("fd6e:746b:{n:x}::/48")]);
        kernel.apply(prefixes().map(|prefix| route(&prefix, &[via(0, "fe80::1")])).collect());
        assert_eq!(mesh.routes(0).unwrap().len(), 10_000);
        kernel.apply(prefixes().map(|prefix| withdraw(&prefix)).collect());
        ip("neigh add 192.0.2.2 lladdr 02:00:00:00:00:07 dev mesh0 nud stale");
        ip("neigh add fe80::2 lladdr 02:00:00:00:00:07 dev mesh0 nud stale");
        assert!(kernel.monitor.drain(|message| panic!("woken by a message of kind {}", message.kind)));
    });
}

#[test]
fn an_overrun_loses_nothing() {
    on_a_host(|mesh| {
        let mut kernel = open(mesh, 0);
        kernel.apply(
            (0..5000).map(|n| route(&format!("10.{}.{}.0/24", n / 256, n % 256), &[via(0, "fe80::1")])).collect(),
        );
        ip("route flush proto 110");
        ip("link add late type bridge");
        assert!(
            fs::read_to_string("/proc/thread-self/net/netlink")
                .unwrap()
                .lines()
                .skip(1)
                .any(|socket| { socket.split_whitespace().nth(8) != Some("0") }),
            "no notification was dropped"
        );
        assert!(kernel.on_readable());
        assert!(kernel.interfaces().any(|interface| interface.name == "late"));
        assert_eq!((settle(&mut kernel), mesh.routes(0).unwrap().len()), (1, 5000));
    });
}

#[test]
fn a_port_follows_its_interface_through_renaming_and_re_creation() {
    isolated(|| {
        let mut mesh = Mesh::new(2, &[(0, 1)], Medium::Wired).unwrap();
        let mut kernel = mesh.inside(0, || open(&mesh, 0)).unwrap();
        let through =
            |mesh: &Mesh| Vec::from_iter(mesh.routes(0).unwrap().remove(0).next_hops.into_iter().map(|hop| hop.0));
        mesh.inside(0, || {
            kernel.apply(vec![route("10.1.0.0/16", &[via_mac(0, [2, 0, 0, 0, 0, 2])])]);
            let [first] = &kernel.interfaces().collect::<Vec<_>>()[..] else { panic!("not one interface") };
            assert!(first.running && first.mac.is_some() && first.speed_mbit == Some(10_000), "{first:?}");
            ip("link set mesh0 down");
            ip("link set mesh0 name roof.1");
            assert!(kernel.on_readable());
            assert!(kernel.interfaces().all(|interface| interface.name == "roof.1" && !interface.running));
            ip("link set roof.1 up");
            settle(&mut kernel);
        })
        .unwrap();
        assert_eq!(through(&mesh), ["roof.1"]);

        mesh.unplug(0).unwrap();
        mesh.plug(0).unwrap();
        mesh.inside(0, || {
            assert!(kernel.on_readable());
            settle(&mut kernel);
            assert!(through(&mesh).is_empty());
            kernel.attach(PortId(0), mesh.index(0, "mesh0").unwrap());
            assert_eq!((through(&mesh), sysctl("ipv4/conf/mesh0/rp_filter")), (vec!["mesh0".into()], "0".into()));
            kernel.detach(PortId(0));
            assert_eq!((through(&mesh), sysctl("ipv4/conf/mesh0/rp_filter")), (vec![], "1".into()));
        })
        .unwrap();
    });
}

#[test]
fn ipv6_is_routed_once_it_is_switched_on() {
    on_a_host(|mesh| {
        let mut kernel = open(mesh, 0);
        kernel.apply(full_state());
        let wanted = mesh.routes(0).unwrap();
        set_sysctl("ipv6/conf/all/disable_ipv6", "1");
        settle(&mut kernel);
        assert_eq!((mesh.addresses(0).unwrap(), kernel.refused()), (ips(&["10.0.0.1"]), 0));
        set_sysctl("ipv6/conf/all/disable_ipv6", "0");
        settle(&mut kernel);
        assert_eq!((mesh.routes(0).unwrap(), mesh.addresses(0).unwrap().len()), (wanted, 2));
    });
}
