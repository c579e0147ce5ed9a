//! Choosing a gateway, the table of `firewall`, and connections that outlast a change.

use std::net::{IpAddr, UdpSocket};

use ntkd_tests::*;

use crate::neighbourhood::*;

const FIREWALL: &str = "firewall = true";

/// No uplink is masqueraded by hand, and `PRIVATE` has none, so that its client takes the mesh. `LEFT` is nearest to it.
fn with_firewalls(client: &str) -> Net {
    let mut net = neighbourhood();
    ip(&net, PRIVATE, &["route del default", "-6 route del default"]);
    for (host, name) in [(LEFT, "left"), (RIGHT, "right")] {
        configure_gateway(&net, host, &format!("names = ['{name}']"));
    }
    net.configure(PRIVATE, &format!("announce = ['interface:lan0']\n{client}"));
    ROUTERS.into_iter().for_each(|host| net.start(host));
    net
}

fn configure_gateway(net: &Net, host: usize, more: &str) {
    net.configure(host, &format!("{GATEWAY}\n{FIREWALL}\n{more}"));
}

fn reload(net: &Net, host: usize) {
    printed(net.ntkd(host, "reload"));
}

#[track_caller]
fn await_tunnels(net: &Net, host: usize) {
    until("both families take a tunnel", || {
        net.json(host, "gateways")["choices"].as_array().is_some_and(|all| all.iter().all(|it| it["tunnel"] == true))
    });
}

/// A flow from the client to a server, in each family.
fn flows(net: &Net) -> [(UdpSocket, UdpSocket); 2] {
    SERVERS.map(|server| {
        let ip: IpAddr = server.parse().unwrap();
        (net.udp(CLIENT, ip), net.mesh.inside(INTERNET, || UdpSocket::bind((ip, 0))).unwrap().unwrap())
    })
}

/// Waits for an answer on each flow, and gives the lines that they take.
fn lines(flows: &[(UdpSocket, UdpSocket); 2]) -> [usize; 2] {
    flows.each_ref().map(|(client, server)| {
        let mut line = None;
        until("the flow is answered", || {
            line = exchange(client, server);
            line.is_some()
        });
        line.unwrap()
    })
}

#[test]
fn connections_stay_through_a_drain_and_both_ends_restarts_and_move_when_the_line_dies() {
    scenario(&["ip", "nft"], || {
        let mut net = with_firewalls(FIREWALL);
        await_exit(&net, CLIENT, LEFT);
        await_tunnels(&net, PRIVATE);
        until("the tunnel is to the nearest", || {
            printed(net.ntkd(PRIVATE, "gateways")).matches("(left), since it is the cheapest").count() == 2
        });
        let old = flows(&net);
        assert_eq!(lines(&old), [LEFT; 2]);

        assert!(printed(net.ntkd(LEFT, "drain --wait")).contains("has ebbed"));
        await_exit(&net, CLIENT, RIGHT);
        assert!(printed(net.ntkd(GUEST, "mesh")).contains("this router is drained"));
        assert_eq!(lines(&old), [LEFT; 2]);
        let new = flows(&net);
        assert_eq!(lines(&new), [RIGHT; 2]);

        // A restart ends the drain.
        for host in [LEFT, RIGHT, PRIVATE] {
            net.signal(host, Signal::SIGUSR2);
            net.await_exit(host);
            net.start(host);
            until("it is well again", || net.json(host, "status")["well"] == true);
            await_tunnels(&net, PRIVATE);
            assert_eq!([lines(&old), lines(&new)], [[LEFT; 2], [RIGHT; 2]], "after the restart of host {host}");
        }
        silence(&net, &[RIGHT]);
        until("they move", || new.iter().all(|(client, server)| exchange(client, server) == Some(LEFT)));

        for host in [LEFT, PRIVATE] {
            net.stop(host);
            assert_eq!(net.run(host, "nft list tables"), "");
            assert!(!net.run(host, "ip link").contains("ntkg") && !net.run(host, "ip rule").contains("proto 110"));
        }
    });
}

#[test]
fn no_packet_takes_the_nearer_gateway_while_a_router_that_prefers_another_restarts() {
    scenario(&["ip", "nft"], || {
        let mut net = with_firewalls("gateway_prefer = ['right']");
        await_exit(&net, CLIENT, RIGHT);
        await_tunnels(&net, PRIVATE);
        let flows = flows(&net);
        net.signal(PRIVATE, Signal::SIGUSR2);
        net.await_exit(PRIVATE);
        net.start(PRIVATE);
        for _ in 0..150 {
            assert!(flows.iter().all(|(client, server)| ask(client, server).is_none_or(|it| it.0 == RIGHT)));
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
        assert_eq!(lines(&flows), [RIGHT; 2]);
    });
}

#[test]
fn a_reverse_path_filter_that_is_turned_on_later_stays_off_the_tunnel() {
    scenario(&["ip", "nft"], || {
        let net = with_firewalls("gateway_prefer = ['right']");
        await_exit(&net, CLIENT, RIGHT);
        let filter = |device| net.proc(RIGHT, &format!("sys/net/ipv4/conf/{device}/rp_filter"));
        for device in ["all", "ntkg-in"] {
            net.set_sysctl(RIGHT, &format!("ipv4/conf/{device}/rp_filter"), "1");
            until("the filter is off again", || filter(device) == "0\n");
            assert_eq!(filter("ntkg-in"), "0\n");
        }
    });
}

#[test]
fn a_preferred_gateway_is_used_with_no_table_and_an_avoided_one_never() {
    scenario(&["ip", "nft"], || {
        let net = with_firewalls("gateway_prefer = ['right']");
        await_exit(&net, CLIENT, RIGHT);
        await_exit(&net, PRIVATE, RIGHT);
        assert!(printed(net.ntkd(PRIVATE, "status")).contains("(right), through a tunnel"));
        assert_eq!(net.run(PRIVATE, "nft list tables"), "");
        silence(&net, &[RIGHT]);
        await_exit(&net, CLIENT, LEFT);

        net.configure(PRIVATE, "announce = ['interface:lan0']\ngateway_avoid = ['left', 'nobody']");
        reload(&net, PRIVATE);
        until("it says so", || net.has_problem(PRIVATE, "no ipv4 Internet"));
        assert!(
            [CLIENT, PRIVATE]
                .into_iter()
                .all(|host| SERVERS.into_iter().all(|server| exit(&net, host, server).is_none()))
        );
        assert!(printed(net.ntkd(PRIVATE, "gateways")).contains("no gateway in view is called nobody"));
        // What it forwards for others is not its to choose.
        await_exit(&net, GUEST, LEFT);
    });
}

#[test]
fn the_owners_terms_move_the_plain_way_and_a_backup_is_its_own_routers_last_resort() {
    scenario(&["ip", "nft"], || {
        let net = with_firewalls("");
        await_exit(&net, CLIENT, LEFT);
        for terms in ["gateway_cost = 1000", "gateway_bandwidth = '128kbit'", "gateway_backup = true"] {
            configure_gateway(&net, LEFT, "");
            reload(&net, LEFT);
            await_exit(&net, CLIENT, LEFT);
            configure_gateway(&net, LEFT, terms);
            reload(&net, LEFT);
            await_exit(&net, CLIENT, RIGHT);
            await_exit(&net, LEFT, if terms.contains("backup") { RIGHT } else { LEFT });
        }
        assert!(!net.run(PRIVATE, "ip link").contains("ntkg"));
        silence(&net, &[RIGHT]);
        [CLIENT, LEFT].into_iter().for_each(|host| await_exit(&net, host, LEFT));
    });
}

#[test]
fn the_table_keeps_the_mesh_out_of_the_home_network_and_is_repaired_and_a_failing_nft_stops_nothing() {
    scenario(&["ip", "nft"], || {
        let mut net = with_firewalls(FIREWALL);
        await_exit(&net, GUEST, RIGHT);
        ip(&net, INTERNET, &["address add 192.168.178.1/32 dev lo"]);
        for home in ["192.168.178.1", "203.0.113.13", "2001:db8:3::1"].map(|ip| ip.parse().unwrap()) {
            assert_eq!([GUEST, RIGHT].map(|host| net.send(host, INTERNET, home).is_some()), [false, true], "{home}");
        }
        configure_gateway(&net, RIGHT, "gateway_limit = '8mbit'");
        reload(&net, RIGHT);
        for _ in 0..2 {
            until("the table is whole", || net.run(RIGHT, "nft list ruleset").matches("limit rate over").count() == 2);
            net.run(RIGHT, "nft flush ruleset");
        }
        await_exit(&net, GUEST, RIGHT);

        // A firewall that knows only the mesh's own interfaces.
        await_tunnels(&net, PRIVATE);
        net.run(PRIVATE, "nft add table inet f");
        net.run(PRIVATE, "nft add chain inet f forward { type filter hook forward priority 0 ; }");
        net.run(PRIVATE, "nft add rule inet f forward oifname ntkg-out drop");
        until("it is told", || {
            exit(&net, CLIENT, SERVERS[0]).is_none() && net.has_problem(PRIVATE, "through the tunnel ntkg-out")
        });

        net.stop(GUEST);
        std::os::unix::fs::symlink("/bin/false", net.mesh.folder(GUEST).join("nft")).unwrap();
        let mut command = net.command(GUEST, "mesh* --firewall");
        command.env("PATH", net.mesh.folder(GUEST));
        net.launch(GUEST, command);
        until("it is told", || net.has_problem(GUEST, "the table of `firewall` is not loaded"));
        await_exit(&net, GUEST, RIGHT);
    });
}
