//! Routers whose firewalls do not forward.

use ntkd_tests::*;

use crate::neighbourhood::*;

/// Host 1 is on the short way from host 0 to host 2.
const RING: &[(usize, usize)] = &[(0, 1), (1, 2), (2, 3), (3, 4), (4, 0)];
const CHAIN: [&str; 2] =
    ["nft add table inet f", "nft add chain inet f forward { type filter hook forward priority 0 ; }"];

fn drop_forwarded(net: &Net, host: usize, rule: &str) {
    CHAIN.iter().for_each(|line| drop(net.run(host, line)));
    net.run(host, &format!("nft add rule inet f forward {rule} drop"));
}

#[track_caller]
fn await_problem(net: &Net, host: usize, words: &str) {
    until(&format!("host {host} says {words:?}"), || net.has_problem(host, words));
}

/// Runs the first command that the host's problem with these words gives.
fn cure(net: &Net, host: usize, words: &str) {
    let status = printed(net.ntkd(host, "status"));
    let command = status.lines().find(|line| line.contains(words)).unwrap().split('`').nth(1).unwrap();
    printed(
        net.mesh
            .inside(host, || tool("sh -c").arg(format!("PATH=$PATH:/usr/sbin; {command}")).output())
            .unwrap()
            .unwrap(),
    );
}

#[test]
fn a_relay_that_drops_one_family_is_gone_round_until_its_cure_is_run() {
    scenario(&["nft"], || {
        for transport in ["udp", "raw"] {
            let net = Net::seated(RING, Wired, &format!("--transport {transport}"));
            net.await_hops(0, 2, 2);
            drop_forwarded(&net, 1, "meta nfproto ipv6");
            net.await_hops(0, 2, 3);
            net.await_all();
            await_problem(&net, 1, "firewall drops ipv6 packets from mesh");
            assert!(printed(net.ntkd(3, "mesh")).contains("firewall drops ipv6"));
            assert!(!net.has_problem(0, "should forward"));
            cure(&net, 1, "firewall drops");
            net.await_hops(0, 2, 2);
            until("the relay is well", || net.json(1, "status")["well"] == true);
        }
    });
}

#[test]
fn the_only_relay_is_named_by_its_neighbours_on_a_radio_too_unless_its_test_is_off() {
    scenario(&["nft"], || {
        let net = Net::seated(LINE, Radio, "");
        drop_forwarded(&net, 1, "");
        await_problem(&net, 1, "drops ipv4 and ipv6 packets from mesh0 to mesh0");
        await_problem(&net, 0, "drops packets that it should forward");
        net.await_among(&[0, 1]);
        net.configure(1, "forwarding_test = false");
        printed(net.ntkd(1, "reload"));
        until("all are well", || net.hosts().into_iter().all(|host| net.json(host, "status")["well"] == true));
    });
}

#[test]
fn the_older_iptables_is_noticed_though_it_tells_nobody_and_docker_is_named() {
    scenario(&["iptables-legacy", "ip6tables-legacy"], || {
        let net = Net::seated(LINE, Wired, "");
        net.run(1, "ip6tables-legacy -P FORWARD DROP");
        await_problem(&net, 1, "ip6tables-legacy -I FORWARD");
        cure(&net, 1, "firewall drops");
        net.await_all();
        for line in ["-N DOCKER-USER", "-P FORWARD DROP"] {
            net.run(1, &format!("iptables-legacy {line}"));
        }
        await_problem(&net, 1, "do iptables-legacy -I DOCKER-USER");
    });
}

#[test]
fn a_gateway_that_drops_gives_way_until_its_cure_is_run_and_dropped_replies_are_told() {
    scenario(&["ip", "nft"], || {
        let net = booted();
        // The provider has to forward, or it would not answer a probe that expires.
        for name in ["ipv4/ip_forward", "ipv6/conf/all/forwarding"] {
            net.set_sysctl(INTERNET, name, "1");
        }
        net.configure(RIGHT, "gateway = true");
        ip(&net, INTERNET, &["route add default dev line0", "-6 route add default dev line0"]);
        printed(net.ntkd(RIGHT, "reload"));
        await_exit(&net, GUEST, RIGHT);
        net.set_sysctl(RIGHT, "ipv4/conf/wan0/forwarding", "0");
        await_problem(&net, RIGHT, "drops ipv4 packets from wan0 to mesh0, at least ICMP errors");
        assert!(net.has_problem(RIGHT, "sysctl -w net/ipv4/conf/wan0/forwarding=1"));
        net.set_sysctl(RIGHT, "ipv4/conf/wan0/forwarding", "1");

        drop_forwarded(&net, RIGHT, "");
        await_exit(&net, GUEST, LEFT);
        await_problem(&net, RIGHT, "drops ipv4 and ipv6 packets from mesh0 to wan0");
        assert_eq!(net.json(RIGHT, "status")["internet"][0]["uplinks"][0]["state"], "not_forwarded");
        await_exit(&net, RIGHT, RIGHT);
        cure(&net, RIGHT, "from mesh0 to wan0");
        await_exit(&net, GUEST, RIGHT);
    });
}

#[test]
fn a_lan_that_the_firewall_cuts_off_is_told() {
    scenario(&["ip", "nft"], || {
        let mut net = neighbourhood();
        net.configure(PRIVATE, "announce = ['interface:lan0']");
        ["iifname lan0", "oifname lan0"].into_iter().for_each(|rule| drop_forwarded(&net, PRIVATE, rule));
        [PRIVATE, GUEST].into_iter().for_each(|host| net.start(host));
        net.send(PRIVATE, CLIENT, "192.168.1.2".parse().unwrap());
        await_problem(&net, PRIVATE, "from lan0 to mesh0 or mesh1, so that LAN is cut off");
        cure(&net, PRIVATE, "cut off");
        until("it is well", || !net.has_problem(PRIVATE, "cut off"));
        until("the client is reached", || net.send(GUEST, CLIENT, "192.168.1.2".parse().unwrap()).is_some());
        net.configure(PRIVATE, "announce = ['interface:lan9']");
        printed(net.ntkd(PRIVATE, "reload"));
        await_problem(&net, PRIVATE, "lan9, which does not exist");
    });
}
