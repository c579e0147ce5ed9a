//! Shared uplinks: whose traffic leaves by which, as a server of the test's own behind them sees it.

use ntkd_tests::*;

use crate::neighbourhood::*;

#[test]
fn a_gateway_with_a_dead_uplink_uses_anothers_until_its_own_is_back() {
    scenario(&["ip", "nft"], || {
        let net = booted();
        for (host, uplink) in [(LEFT, LEFT), (PRIVATE, PRIVATE), (CLIENT, PRIVATE), (GUEST, RIGHT), (RIGHT, RIGHT)] {
            await_exit(&net, host, uplink);
        }
        silence(&net, &[RIGHT]);
        for (host, uplink) in [(GUEST, LEFT), (RIGHT, LEFT), (CLIENT, PRIVATE)] {
            await_exit(&net, host, uplink);
        }
        assert!(net.has_problem(RIGHT, "ipv4 uplink wan0 is not shared, because it is dead"));
        assert!(net.has_problem(RIGHT, "ipv6 uplink wan0 is not shared, because it is dead"));

        // The hosts filter by the reverse path, strictly, and the way back to the targets is now the mesh.
        silence(&net, &[]);
        await_exit(&net, GUEST, RIGHT);
        await_exit(&net, RIGHT, RIGHT);
        assert_eq!(net.logged(RIGHT, "does not masquerade"), 0);
        assert_eq!(net.json(RIGHT, "status")["well"], true);
    });
}

#[test]
fn traffic_from_the_mesh_takes_no_private_uplink_or_vpn() {
    scenario(&["ip", "nft"], || {
        let mut net = booted();
        await_exit(&net, GUEST, RIGHT);
        net.stop(RIGHT);
        await_exit(&net, GUEST, LEFT);
        // A reply from the mesh address goes back the way that its question came.
        for (server, family) in SERVERS.into_iter().zip([V4, V6]) {
            let question = format!("ip route get {server} from {}", net.ip(PRIVATE, family));
            assert!(net.run(PRIVATE, &question).contains("dev mesh0"));
        }

        // The uplink stands in for three kinds of VPN: two halves, a part of the Internet, and a table with a rule.
        for (family, provider, half, part) in [
            ("-4", "203.0.113.5", "128.0.0.0/1", "198.51.0.0/16"),
            ("-6", "2001:db8:1::1", "::/1", "2001:db8:ff00::/40"),
        ] {
            for route in [half, part, "default table 51820"] {
                net.run(PRIVATE, &format!("ip {family} route add {route} via {provider}"));
            }
            net.run(PRIVATE, &format!("ip {family} rule add not fwmark 51820 lookup 51820"));
            until("the daemon's rules are ahead", || {
                let rules = net.run(PRIVATE, &format!("ip {family} rule"));
                rules.find("iif mesh1") < rules.find("51820")
            });
        }
        await_exit(&net, GUEST, LEFT);
        await_exit(&net, PRIVATE, PRIVATE);
        for provider in ["203.0.113.5", "2001:db8:1::1"] {
            assert!(transit_route(&net, provider).contains("dev mesh0"));
        }
        // Nor does a VPN's route with no gateway pass for an attached network.
        ip(&net, PRIVATE, &["route add 200.0.0.0/5 dev lan0", "route add 3000::/4 dev lan0"]);
        ip(&net, PRIVATE, &["route add 192.168.9.0/24 dev lan0", "route add fd42:9::/64 dev lan0"]);
        until("the daemon has judged the new routes", || {
            ["192.168.9.1", "fd42:9::1"].iter().all(|host| transit_route(&net, host).contains("dev lan0"))
        });
        for host in ["203.0.113.200", "3fff::1"] {
            assert!(transit_route(&net, host).contains("dev mesh0"));
        }
        // Its LAN is open, as the answers to a masquerading one need.
        for client in ["192.168.1.2", "fd42:1::2"] {
            assert!(transit_route(&net, client).contains("dev lan0"));
        }

        // The guard outlasts the last gateway, and the daemon.
        let is_closed = |net: &Net| SERVERS.into_iter().all(|server| transit_route(net, server).is_empty());
        net.stop(LEFT);
        until("the guest's traffic is rejected", || is_closed(&net));
        net.kill(PRIVATE);
        net.start(PRIVATE);
        until("the new daemon answers", || net.json(PRIVATE, "status")["address"].is_string());
        assert!(is_closed(&net));
        net.stop(PRIVATE);
        for listing in ["-4 rule", "-6 rule", "-4 route show table all", "-6 route show table all"] {
            assert!(!net.run(PRIVATE, &format!("ip {listing}")).contains("proto 110"), "{listing}");
        }
    });
}

#[test]
fn answers_for_an_announced_lan_pass_a_gateways_vpn_and_a_clash_there_is_a_problem() {
    scenario(&["ip", "nft"], || {
        let mut net = booted();
        await_exit(&net, GUEST, RIGHT);
        net.configure(PRIVATE, "announce = ['interface:lan0']");
        printed(net.ntkd(PRIVATE, "reload"));
        ip(&net, RIGHT, &["route add 128.0.0.0/1 via 203.0.113.13", "route add 8000::/1 via 2001:db8:3::1"]);
        let answers_arrive = |net: &Net| {
            ["192.168.1.2", "fd42:1::2"].into_iter().zip(SERVERS).all(|(client, server)| {
                let question = format!("ip route get {client} from {server} iif wan0");
                let answer = net.mesh.inside(RIGHT, || tool(&question).output()).unwrap().unwrap().stdout;
                String::from_utf8(answer).unwrap().contains("dev mesh0")
            })
        };
        until("answers go into the mesh", || answers_arrive(&net));
        // The next daemon must not take the uplink's rule for that of a mesh interface.
        net.kill(RIGHT);
        net.start(RIGHT);
        until("the new daemon is well", || net.json(RIGHT, "status")["well"] == true && answers_arrive(&net));
        assert!(!net.run(RIGHT, "ip rule").contains("iif wan0 goto"));

        ip(&net, RIGHT, &["link set wan1 down", "link set wan1 name lan0 up", "address add 192.168.1.200/24 dev lan0"]);
        until("the status names the clash", || net.has_problem(RIGHT, "another router announces 192.168.1.0/24"));
    });
}

/// OpenWrt's IPv6 default routes are of this kind.
#[test]
fn the_host_prefers_its_own_default_route_for_some_sources() {
    scenario(&["ip", "nft"], || {
        let net = booted();
        await_exit(&net, GUEST, RIGHT);
        ip(&net, PRIVATE, &["-6 route delete default", "-6 route add default from 2001:db8:1::/64 via 2001:db8:1::1"]);
        until("the mesh's default route is in use", || transit_route(&net, SERVERS[1]).contains("dev mesh"));
        until("the host leaves by its own uplink", || exit(&net, PRIVATE, SERVERS[1]) == Some(PRIVATE));
    });
}

#[test]
fn the_status_names_what_a_gateway_lacks_and_its_cure_works() {
    scenario(&["ip", "nft", "sh"], || {
        let mut net = neighbourhood();
        net.start(GUEST);
        net.start(RIGHT);
        let cures = || {
            let problems: Vec<String> =
                serde_json::from_value(net.json(RIGHT, "status")["problems"].take()).unwrap_or_default();
            let missing = problems.iter().filter(|problem| problem.contains("masquerading is missing"));
            Vec::from_iter(missing.map(|problem| problem.split('`').nth(1).unwrap().to_owned()))
        };
        until("both families lack masquerading", || cures().len() == 2);
        assert_eq!(SERVERS.map(|server| exit(&net, RIGHT, server)), [Some(RIGHT); 2]);
        assert!(net.mesh.routes(GUEST).unwrap().iter().all(|route| route.prefix.length() > 0));
        for cure in cures() {
            let mut shell = tool("sh -c");
            shell.arg(cure).env("PATH", std::path::Path::new(tool("nft").get_program()).parent().unwrap());
            printed(net.mesh.inside(RIGHT, || shell.output()).unwrap().unwrap());
        }
        await_exit(&net, GUEST, RIGHT);

        // With no target, it is shared while the route exists.
        net.configure(RIGHT, "gateway = true");
        printed(net.ntkd(RIGHT, "reload"));
        ip(&net, RIGHT, &["-4 route delete default", "-6 route delete default"]);
        until("the status says so", || net.has_problem(RIGHT, "no default route"));
        until("the guest has no way out", || {
            net.mesh.routes(GUEST).unwrap().iter().all(|route| route.prefix.length() > 0 || route.next_hops.is_empty())
        });
        ip(&net, RIGHT, &["route add default via 203.0.113.13", "route add default via 2001:db8:3::1"]);
        await_exit(&net, GUEST, RIGHT);
    });
}
