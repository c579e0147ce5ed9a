//! Hosts whose own routes have lost their carrier, or are very many.

use std::fs;

use ntkd_tests::*;

/// Gives a host the interface `lan0`, whose cable's other end is `far0`.
fn lan(net: &Net, host: usize, address: &str) {
    for words in
        ["link add lan0 up type veth peer name far0", "link set far0 up", &format!("address add {address} dev lan0")]
    {
        net.run(host, &format!("ip {words}"));
    }
}

/// Where a host sends a packet of its own, or one that comes from host 0.
fn way(net: &Net, host: usize, address: &str, is_forwarded: bool) -> String {
    let origin = if is_forwarded { format!("from {} iif mesh0", net.ip(0, V4)) } else { String::new() };
    let answer = net.mesh.inside(host, || tool(&format!("ip route get {address} {origin}")).output());
    let text = String::from_utf8(answer.unwrap().unwrap().stdout).unwrap();
    text.split_whitespace().skip_while(|word| *word != "dev").nth(1).unwrap_or("none").into()
}

#[test]
fn a_lan_whose_cable_is_pulled_is_reached_by_its_other_router() {
    scenario(&["ip"], || {
        let mut net = Net::new(LINE, Wired, "");
        for host in [1, 2] {
            lan(&net, host, &format!("192.168.7.{host}/24"));
            net.configure(host, "announce = ['interface:lan0']");
        }
        net.boot();
        for (state, device) in [("down", "mesh1"), ("up", "lan0"), ("down", "mesh1")] {
            net.run(1, &format!("ip link set far0 {state}"));
            until(&format!("the LAN is reached by {device}"), || {
                [false, true].map(|is_forwarded| way(&net, 1, "192.168.7.9", is_forwarded)) == [device; 2]
                    && way(&net, 0, "192.168.7.9", false) == "mesh0"
            });
        }
        net.configure(1, "announce = ['192.168.7.0/24']");
        printed(net.ntkd(1, "reload"));
        until("a fixed prefix is named", || net.has_problem(1, "announces 192.168.7.0/24 with no carrier"));
    });
}

#[test]
fn routes_beyond_the_limit_are_counted_and_an_aggregate_reaches_them() {
    scenario(&["ip"], || {
        let mut net = Net::new(PAIR, Wired, "");
        lan(&net, 1, "192.168.9.1/24");
        let route = |number: u32| {
            format!("route add 172.16.{}.{}/30 via 192.168.9.2 proto bird\n", number / 64, number % 64 * 4)
        };
        let batch = net.mesh.folder(1).join("batch");
        fs::write(&batch, String::from_iter((0..10_000).map(route))).unwrap();
        net.configure(1, "announce = ['protocol:bird']");
        net.boot();
        net.run(1, &format!("ip -batch {}", batch.display()));
        until("the rest are counted", || net.has_problem(1, "8976 of this router's prefixes are not announced"));
        assert!(net.mesh.routes(1).unwrap().iter().filter(|route| route.table == 27110).count() < 2100);
        net.run(1, "ip route add 172.31.0.0/24 via 192.168.9.2 proto bird");
        until("a wider one is announced", || way(&net, 0, "172.31.0.1", false) == "mesh0");

        net.run(1, "ip route add default via 192.168.9.2");
        net.configure(1, "announce = ['172.16.0.0/12']");
        printed(net.ntkd(1, "reload"));
        until("the last route is reached", || way(&net, 0, "172.16.156.61", false) == "mesh0");
        assert_eq!(["172.16.156.61", "172.17.0.1"].map(|address| way(&net, 1, address, true)), ["lan0", "none"]);
        until("it is well", || net.json(1, "status")["well"] == true);
    });
}
