//! Hosts with several uplinks, and with uplinks that are not what they seem.

use std::net::{IpAddr, UdpSocket};

use ntkd_tests::*;

use crate::neighbourhood::*;

/// `RIGHT` is the only gateway, and `GUEST` the only other router.
fn one_gateway(routes: &[&str]) -> Net {
    let mut net = neighbourhood();
    masquerade(&net, RIGHT);
    ip(&net, RIGHT, routes);
    net.start(GUEST);
    net.start(RIGHT);
    net
}

const BACKUP: [&str; 2] =
    ["route add default via 203.0.113.29 metric 2000", "route add default via 2001:db8:7::1 metric 2000"];

fn states(net: &Net, host: usize) -> Vec<String> {
    let uplinks = net.json(host, "status")["internet"][0]["uplinks"].as_array().cloned().unwrap_or_default();
    uplinks.iter().map(|uplink| uplink["state"].as_str().unwrap().into()).collect()
}

#[track_caller]
fn await_states(net: &Net, host: usize, wanted: &[&str]) {
    until(&format!("the uplinks are {wanted:?}"), || states(net, host) == wanted);
}

fn reconfigure(net: &Net, host: usize, toml: &str) {
    net.configure(host, toml);
    printed(net.ntkd(host, "reload"));
}

#[test]
fn the_second_uplink_stands_in_unless_the_list_leaves_it_out() {
    scenario(&["ip", "nft"], || {
        let mut net = one_gateway(&BACKUP);
        await_exit(&net, GUEST, RIGHT);
        await_states(&net, RIGHT, &["shared", "standby"]);
        assert_eq!(net.logged(RIGHT, "wan1 is shared"), 0);
        silence(&net, &[RIGHT]);
        await_exit(&net, GUEST, SECOND);
        await_exit(&net, RIGHT, SECOND);
        assert!(net.has_problem(RIGHT, "ipv4 uplink wan0 is not shared, because it is dead"));
        assert!(printed(net.ntkd(RIGHT, "status")).contains("IPv6: own uplink on wan1, shared for"));

        reconfigure(&net, RIGHT, &format!("{GATEWAY}\ngateway_interfaces = ['wan0']"));
        await_states(&net, RIGHT, &["dead", "not_shared"]);
        until("the guest is offline", || SERVERS.into_iter().all(|server| exit(&net, GUEST, server).is_none()));
        await_exit(&net, RIGHT, SECOND);
        silence(&net, &[]);
        await_exit(&net, GUEST, RIGHT);

        net.stop(RIGHT);
        for listing in ["-4 rule", "-6 rule", "-4 route show table all", "-6 route show table all"] {
            assert!(!net.run(RIGHT, &format!("ip {listing}")).contains("proto 110"), "{listing}");
        }
    });
}

#[test]
fn each_hop_of_a_multipath_route_is_checked_even_on_one_interface() {
    scenario(&["ip", "nft"], || {
        // Nobody has the address of the second hop.
        let net = one_gateway(&[
            "route replace default nexthop via 203.0.113.13 nexthop via 203.0.113.200 dev wan0 onlink",
            "route replace default nexthop via 2001:db8:3::1 nexthop via 2001:db8:3::200",
        ]);
        await_states(&net, RIGHT, &["shared", "dead"]);
        until("both are named", || net.has_problem(RIGHT, "wan0 via 2001:db8:3::200 is not shared"));
        await_exit(&net, GUEST, RIGHT);
        for host in [GUEST, RIGHT].repeat(10) {
            assert_eq!(SERVERS.map(|server| exit(&net, host, server)), [Some(RIGHT); 2]);
        }
    });
}

#[test]
fn nexthop_objects_are_followed_when_routes_do_not_show_their_hops() {
    scenario(&["ip", "nft"], || {
        let net = one_gateway(&["route delete default"]);
        net.set_sysctl(RIGHT, "ipv4/nexthop_compat_mode", "0");
        ip(&net, RIGHT, &["nexthop add id 1 via 203.0.113.13 dev wan0", "nexthop add id 2 via 203.0.113.29 dev wan1"]);
        ip(&net, RIGHT, &["nexthop add id 3 group 1", "route add default nhid 3"]);
        until("the first is used", || exit(&net, GUEST, SERVERS[0]) == Some(RIGHT));
        assert_eq!(net.json(RIGHT, "route 198.51.100.1")["outside"]["host_route"]["via"], "203.0.113.13");
        ip(&net, RIGHT, &["nexthop replace id 3 group 2"]);
        until("the second is used", || exit(&net, GUEST, SERVERS[0]) == Some(SECOND));
        ip(&net, RIGHT, &["nexthop delete id 2"]);
        until("the route is missed", || net.has_problem(RIGHT, "no default route for ipv4"));
    });
}

#[test]
fn the_line_beneath_a_dead_vpn_is_shared_only_once_the_vpn_has_gone() {
    scenario(&["ip", "nft"], || {
        let net = one_gateway(&[
            "link add private up type vxlan id 9 dstport 4789",
            "route delete default",
            "route add default dev private metric 1",
            "route add default via 203.0.113.13 metric 2",
        ]);
        await_states(&net, RIGHT, &["dead", "beneath_vpn"]);
        assert_eq!([GUEST, RIGHT].map(|host| exit(&net, host, SERVERS[0])), [None; 2]);
        ip(&net, RIGHT, &["link delete private"]);
        await_exit(&net, GUEST, RIGHT);
    });
}

#[test]
fn a_flow_behind_an_unshared_uplink_outlasts_its_death_and_its_return() {
    scenario(&["ip", "nft"], || {
        let mut net = booted();
        await_exit(&net, GUEST, RIGHT);
        reconfigure(
            &net,
            PRIVATE,
            "announce = ['interface:lan0']\ngateway_check = ['198.51.100.1', '2001:db8:ffff::1']",
        );
        net.stop(RIGHT);
        let flows = SERVERS.map(|server| {
            let server: IpAddr = server.parse().unwrap();
            (net.udp(CLIENT, server), net.mesh.inside(INTERNET, || UdpSocket::bind((server, 0))).unwrap().unwrap())
        });
        for (dead, line) in [(&[][..], PRIVATE), (&[PRIVATE], LEFT), (&[], PRIVATE)] {
            silence(&net, dead);
            for (client, server) in &flows {
                until(&format!("the flow leaves by line {line}"), || exchange(client, server) == Some(line));
            }
            until("the status agrees", || net.has_problem(PRIVATE, "wan0 is not used") == (line == LEFT));
        }
    });
}

#[test]
fn an_uplink_into_another_routers_lan_is_named_and_not_shared() {
    scenario(&["ip", "nft"], || {
        for settings in [GATEWAY, "gateway = true"] {
            // The client becomes a gateway, with a link of the mesh's beside its uplink.
            let mut net = neighbourhood();
            masquerade(&net, RIGHT);
            masquerade(&net, CLIENT);
            ip(&net, PRIVATE, &["-4 route delete default", "-6 route delete default"]);
            ip(&net, PRIVATE, &["link add mesh9 link lan0 up type macvlan"]);
            ip(&net, CLIENT, &["link add mesh9 link eth0 up type macvlan"]);
            net.run(CLIENT, "nft add rule inet nat out oifname eth0 masquerade");
            net.configure(PRIVATE, "announce = ['interface:lan0']");
            net.configure(CLIENT, settings);
            for host in [PRIVATE, GUEST, RIGHT] {
                net.start(host);
            }
            await_exit(&net, PRIVATE, RIGHT);
            net.start(CLIENT);
            for family in ["ipv4", "ipv6"] {
                let cause = format!("{family} uplink eth0 is not shared, because it leads back into the mesh");
                until("the cause is named", || net.has_problem(CLIENT, &cause));
            }
            await_exit(&net, PRIVATE, RIGHT);
            await_exit(&net, CLIENT, RIGHT);
            assert_eq!(net.logged(CLIENT, "is shared"), 2);
        }
    });
}

#[test]
fn an_uplink_with_only_a_delegated_prefix_is_preferred_to_the_mesh() {
    scenario(&["ip", "nft"], || {
        let net = booted();
        await_exit(&net, GUEST, RIGHT);
        ip(
            &net,
            INTERNET,
            &["address add fe80::1/64 dev line1 nodad", "route add 2001:db8:1:5::/64 via fe80::2 dev line1"],
        );
        ip(&net, PRIVATE, &["-6 route delete default", "address delete 2001:db8:1::2/64 dev wan0"]);
        ip(&net, PRIVATE, &["address add fe80::2/64 dev wan0 nodad", "address add 2001:db8:1:5::1/64 dev lan0 nodad"]);
        until("the host takes the mesh", || exit(&net, PRIVATE, SERVERS[1]).is_some_and(|line| line != PRIVATE));
        ip(&net, PRIVATE, &["-6 route add default from 2001:db8:1::/48 via fe80::1 dev wan0"]);
        until("the host leaves by its own uplink", || exit(&net, PRIVATE, SERVERS[1]) == Some(PRIVATE));
    });
}

#[test]
fn a_restart_spares_the_connections_on_an_uplink_that_translates_nothing() {
    scenario(&["ip", "nft"], || {
        let mut net = neighbourhood();
        ip(&net, INTERNET, &["route add 10.0.0.0/8 via 203.0.113.14"]);
        net.run(RIGHT, "nft add table inet filter");
        net.run(RIGHT, "nft add chain inet filter forward { type filter hook forward priority 0 ; }");
        net.run(RIGHT, "nft add rule inet filter forward iifname wan0 ct state new drop");
        net.start(GUEST);
        net.start(RIGHT);
        let server = net.mesh.inside(INTERNET, || UdpSocket::bind((SERVERS[0], 0))).unwrap().unwrap();
        let client = net.udp(GUEST, SERVERS[0].parse().unwrap());
        until("the guest is online", || exchange(&client, &server).is_some());
        let (_, source) = ask(&client, &server).unwrap();
        net.kill(RIGHT);
        net.start(RIGHT);
        await_states(&net, RIGHT, &["shared"]);
        until("the server's word arrives", || server.send_to(b"!", source).is_ok() && client.recv(&mut [0]).is_ok());
    });
}
