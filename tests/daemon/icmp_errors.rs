//! A relay with an uplink of its own sends each ICMP error back the way that its packet came.

use std::net::{IpAddr, UdpSocket};

use ntkd_tests::*;

use crate::neighbourhood::*;

/// How many errors have come to the Internet by a line.
fn errors(net: &Net, line: usize) -> usize {
    let listing = net.run(INTERNET, &format!("nft list counter inet seen line{line}"));
    listing.split("packets ").nth(1).unwrap().split(' ').next().unwrap().parse().unwrap()
}

/// Has each server answer a host with a packet that is too big for `PRIVATE`'s next hop, and then with one that expires
/// there, until the errors have come by the line that the host's packets take.
#[track_caller]
fn provoke(net: &Net, host: usize, line: usize) {
    await_exit(net, host, line);
    let other = if line == LEFT { PRIVATE } else { LEFT };
    let astray = errors(net, other);
    for server in SERVERS.map(|server| server.parse::<IpAddr>().unwrap()) {
        for (size, hops) in [(1400, 64), (1, if line == LEFT { 2 } else { 1 })] {
            let before = errors(net, line);
            until(&format!("an error comes to {server} for {size} bytes"), || {
                ip(net, INTERNET, &["-4 route flush cache", "-6 route flush cache"]);
                net.set_sysctl(INTERNET, "ipv4/ip_default_ttl", &hops.to_string());
                net.set_sysctl(INTERNET, &format!("ipv6/conf/line{line}/hop_limit"), &hops.to_string());
                let socket = net.mesh.inside(INTERNET, || UdpSocket::bind((server, 0))).unwrap().unwrap();
                if let Some((_, source)) = ask(&net.udp(host, server), &socket) {
                    socket.send_to(&vec![0; size], source).unwrap();
                }
                errors(net, line) > before
            });
            net.set_sysctl(INTERNET, "ipv4/ip_default_ttl", "64");
            net.set_sysctl(INTERNET, &format!("ipv6/conf/line{line}/hop_limit"), "64");
        }
    }
    assert_eq!(errors(net, other), astray, "errors have left by the wrong line");
}

#[test]
fn errors_go_back_the_way_that_their_packets_came() {
    scenario(&["ip", "nft"], || {
        let mut net = neighbourhood();
        ip(&net, PRIVATE, &["link set mesh1 mtu 1300", "link set lan0 mtu 1300"]);
        ip(&net, GUEST, &["link set mesh0 mtu 1300"]);
        net.set_sysctl(PRIVATE, "ipv4/icmp_ratelimit", "0");
        net.set_sysctl(PRIVATE, "ipv6/icmp/ratelimit", "0");
        net.run(INTERNET, "nft add table inet seen");
        net.run(INTERNET, "nft add chain inet seen in { type filter hook prerouting priority 0 ; }");
        for line in [LEFT, PRIVATE] {
            masquerade(&net, line);
            net.run(INTERNET, &format!("nft add counter inet seen line{line}"));
            for kind in ["icmp code frag-needed icmp type 3", "icmp type 11", "icmpv6 type { 2, 3 }"] {
                net.run(
                    INTERNET,
                    &format!("nft add rule inet seen in iifname line{line} {kind} counter name line{line}"),
                );
            }
        }
        let untouched = net.run(PRIVATE, "ip addrlabel");
        for host in [LEFT, PRIVATE, GUEST] {
            net.start(host);
        }
        provoke(&net, GUEST, LEFT);
        provoke(&net, CLIENT, PRIVATE);

        // Each of these gives the kernel another source address for its errors, or another way for them.
        for change in [
            ["address add 192.0.2.7/32 dev lo", "address add 2001:db8:1:7::7/128 dev lo"],
            [
                "route replace default via 203.0.113.5 src 203.0.113.6",
                "route replace default via 2001:db8:1::1 src 2001:db8:1::2",
            ],
            ["address add 172.30.0.1/24 dev mesh0", "address add fd99::1/64 dev mesh0 nodad"],
            ["route add 128.0.0.0/1 via 203.0.113.5", "route add ::/1 via 2001:db8:1::1"],
        ] {
            ip(&net, PRIVATE, &change);
            printed(net.ntkd(PRIVATE, "reload"));
            provoke(&net, GUEST, LEFT);
            provoke(&net, CLIENT, PRIVATE);
        }
        net.stop(PRIVATE);
        assert_eq!(net.run(PRIVATE, "ip addrlabel"), untouched);
        assert_eq!(net.proc(PRIVATE, "sys/net/ipv4/icmp_errors_use_inbound_ifaddr"), "0\n");
    });
}
