//! Routers with uplinks to an Internet of the test's own, for the tests of gateways and uplinks.

use std::net::{IpAddr, SocketAddr, UdpSocket};

use ntkd_tests::*;

/// The routers form a line. The two at its ends are gateways, and `PRIVATE` keeps its uplink to itself and its `CLIENT`.
pub const LEFT: usize = 0;
pub const PRIVATE: usize = 1;
pub const GUEST: usize = 2;
pub const RIGHT: usize = 3;
pub const INTERNET: usize = 4;
pub const CLIENT: usize = 5;
/// The number of `RIGHT`'s second line, `wan1`, which has no default route at first.
pub const SECOND: usize = 7;
const LINKS: &[(usize, usize)] = &[(0, 1), (1, 2), (2, 3), (0, 4), (1, 4), (3, 4), (1, 5), (3, 4)];
pub const ROUTERS: [usize; 4] = [LEFT, PRIVATE, GUEST, RIGHT];

pub const SERVERS: [&str; 2] = ["198.51.100.1", "2001:db8:ffff::1"];
/// The first target is a host of the test's Internet that does not exist.
pub const GATEWAY: &str = "gateway = true\ngateway_check = ['198.51.100.9', '198.51.100.1', '2001:db8:ffff::1']";

pub fn ip(net: &Net, host: usize, lines: &[&str]) {
    for words in lines {
        net.run(host, &format!("ip {words}"));
    }
}

/// Takes one of a host's links out of the mesh, and gives it an address of each family.
pub fn rename(net: &Net, host: usize, old: &str, new: &str, ipv4: &str, ipv6: &str) {
    ip(net, host, &[&format!("link set {old} down"), &format!("link set {old} name {new} up")]);
    ip(net, host, &[&format!("address add {ipv4} dev {new}"), &format!("address add {ipv6} dev {new} nodad")]);
}

pub fn masquerade(net: &Net, host: usize) {
    net.run(host, "nft add table inet nat");
    net.run(host, "nft add chain inet nat out { type nat hook postrouting priority 100 ; }");
    net.run(host, "nft add rule inet nat out oifname wan* masquerade");
}

/// No daemon runs yet, and nothing masquerades.
pub fn neighbourhood() -> Net {
    let net = Net::new(LINKS, Wired, "");
    let lines = [(LEFT, "mesh1", LEFT), (PRIVATE, "mesh2", PRIVATE), (RIGHT, "mesh1", RIGHT), (RIGHT, "mesh2", SECOND)];
    for (number, (host, port, line)) in lines.into_iter().enumerate() {
        let ipv4 = |end: usize| format!("203.0.113.{}", 4 * line + end);
        let ipv6 = |end: usize| format!("2001:db8:{line}::{end}");
        rename(
            &net,
            INTERNET,
            &format!("mesh{number}"),
            &format!("line{line}"),
            &(ipv4(1) + "/30"),
            &(ipv6(1) + "/64"),
        );
        rename(&net, host, port, if line == SECOND { "wan1" } else { "wan0" }, &(ipv4(2) + "/30"), &(ipv6(2) + "/64"));
        for provider in [ipv4(1), ipv6(1)].into_iter().filter(|_| line != SECOND) {
            net.run(host, &format!("ip route add default via {provider}"));
        }
    }
    ip(&net, INTERNET, &["link set lo up", "address add 198.51.100.1 dev lo", "address add 2001:db8:ffff::1 dev lo"]);
    rename(&net, PRIVATE, "mesh3", "lan0", "192.168.1.1/24", "fd42:1::1/64");
    rename(&net, CLIENT, "mesh0", "eth0", "192.168.1.2/24", "fd42:1::2/64");
    ip(&net, CLIENT, &["route add default via 192.168.1.1", "route add default via fd42:1::1"]);
    net.seat(&[[1, 2, 1], [1, 2, 2], [1, 2, 3], [1, 2, 4]]);
    net.configure(LEFT, GATEWAY);
    net.configure(RIGHT, GATEWAY);
    net
}

pub fn booted() -> Net {
    let mut net = neighbourhood();
    for host in [LEFT, PRIVATE, RIGHT] {
        masquerade(&net, host);
    }
    for host in ROUTERS {
        net.start(host);
    }
    net
}

/// The line, numbered as its host, that a datagram to the server leaves by, if its answer comes back.
pub fn exit(net: &Net, host: usize, server: &str) -> Option<usize> {
    let server: IpAddr = server.parse().unwrap();
    let socket = net.mesh.inside(INTERNET, || UdpSocket::bind((server, 0))).unwrap().unwrap();
    let client = net.udp(host, server);
    let (line, source) = ask(&client, &socket)?;
    assert!(line != PRIVATE || [PRIVATE, CLIENT].contains(&host), "host {host} has left by the private uplink");
    answer(&client, &socket, source).then_some(line)
}

/// The same for one flow.
pub fn exchange(client: &UdpSocket, server: &UdpSocket) -> Option<usize> {
    let (line, source) = ask(client, server)?;
    answer(client, server, source).then_some(line)
}

/// The line that a datagram comes by, and its source as the server sees that.
pub fn ask(client: &UdpSocket, server: &UdpSocket) -> Option<(usize, SocketAddr)> {
    server.set_read_timeout(client.read_timeout().unwrap()).unwrap();
    client.send_to(b"?", server.local_addr().unwrap()).ok()?;
    let (_, source) = server.recv_from(&mut [0]).ok()?;
    let line = match source.ip() {
        IpAddr::V4(ip) => usize::from(ip.octets()[3] / 4),
        IpAddr::V6(ip) => usize::from(ip.segments()[2]),
    };
    Some((line, source))
}

fn answer(client: &UdpSocket, server: &UdpSocket, source: SocketAddr) -> bool {
    server.send_to(b"!", source).is_ok() && client.recv(&mut [0]).is_ok()
}

#[track_caller]
pub fn await_exit(net: &Net, host: usize, uplink: usize) {
    until(&format!("host {host} leaves by the uplink of host {uplink}"), || {
        SERVERS.into_iter().all(|server| exit(net, host, server) == Some(uplink))
    });
}

/// Where `PRIVATE` would send the guest's packets for an address. Empty if it would reject them.
pub fn transit_route(net: &Net, address: &str) -> String {
    let source = net.ip(GUEST, if address.contains(':') { V6 } else { V4 });
    let question = format!("ip route get {address} from {source} iif mesh1");
    String::from_utf8(net.mesh.inside(PRIVATE, || tool(&question).output()).unwrap().unwrap().stdout).unwrap()
}

/// Has the Internet drop all that comes by some lines, and by no other.
pub fn silence(net: &Net, lines: &[usize]) {
    net.run(INTERNET, "nft add table inet fault");
    net.run(INTERNET, "nft add chain inet fault in { type filter hook input priority 0 ; }");
    net.run(INTERNET, "nft flush chain inet fault in");
    for line in lines {
        net.run(INTERNET, &format!("nft add rule inet fault in iifname line{line} drop"));
    }
}
