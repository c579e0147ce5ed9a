//! The gateway and the LANs of docs/guide/gateway.md and lan.md, with real dnsmasq and a real DHCP client.

use std::net::IpAddr;

use ntkd_tests::*;
use qspn_lab::mesh::Process;

use crate::{
    guide::{ADDRESS_LAN, SERVE_LAN, block},
    manual::{await_ping, pings, rename, request_lease, run_script, serve, shell, write},
    reader::await_output,
};

/// The router whose LAN is on its own prefix, that with an announced LAN, and their neighbours.
const HOME: usize = 0;
const OFFICE: usize = 1;
const GATEWAY: usize = 2;
const LAPTOP: usize = 3;
const SERVER: usize = 4;
const INTERNET: usize = 5;
const LINKS: &[(usize, usize)] =
    &[(HOME, GATEWAY), (HOME, OFFICE), (HOME, LAPTOP), (OFFICE, SERVER), (GATEWAY, INTERNET)];

const OWN_LAN: &str = "Bring clients online";
const ANNOUNCED_LAN: &str = "Use addresses of your own";
const TARGETS: [&str; 2] = ["203.0.113.1", "2001:db8:1::1"];

/// The provider has no route to the mesh, so answers come back only by masquerading.
fn set_up_gateway(net: &Net) {
    rename(net, GATEWAY, "mesh0", "eth1");
    rename(net, GATEWAY, "mesh1", "eth0");
    for (host, interface, number) in [(INTERNET, "mesh0", 1), (GATEWAY, "eth0", 2)] {
        net.run(host, &format!("ip address add 198.51.100.{number}/24 dev {interface}"));
        net.run(host, &format!("ip address add 2001:db8::{number}/64 dev {interface}"));
    }
    for ip in TARGETS.into_iter().chain(["192.168.178.1"]) {
        net.mesh.set_address(INTERNET, ip.parse().unwrap(), true).unwrap();
    }
    run_script(net, GATEWAY, "ip route add default via 198.51.100.1; ip route add default via 2001:db8::1");
}

/// Makes `br-lan`, and starts dnsmasq with the section's configuration.
fn set_up_lan(net: &Net, router: usize, port: &str, section: &str) -> Process {
    run_script(net, router, &format!("ip link add br-lan up type bridge; ip link set {port} master br-lan"));
    // These flags keep it from this machine's users, files, log and name servers.
    let real = tool("dnsmasq").get_program().display().to_string();
    let flags = "--no-daemon --log-facility=- --no-resolv --no-hosts";
    write(net, router, "dnsmasq", &format!("#!/bin/sh\nexec {real} {flags} \"$@\"\n"));
    let file = write(net, router, "lan.conf", &block("lan", section, "dnsmasq"));
    serve(net, router, &mut shell(net, router, &format!("exec dnsmasq --leasefile-ro --conf-file={}", file.display())))
}

/// Does what a client does when it is plugged in.
fn join(net: &Net, client: usize) -> Process {
    net.set_sysctl(client, "ipv6/conf/mesh0/router_solicitations", "-1");
    run_script(net, client, "ip link set mesh0 down; ip link set mesh0 up");
    request_lease(net, client, "")
}

/// Waits until the client's only preferred addresses are one in each of these networks, and gives those.
#[track_caller]
fn await_addresses(net: &Net, client: usize, networks: &[String; 2]) -> Vec<IpAddr> {
    // A network's text without its host part, such as `10.1.2.` or `fd6e:746b:102:1:`.
    let stems = networks.each_ref().map(|it| it.trim_end_matches("0/24").trim_end_matches(":/64"));
    let mut ips = Vec::new();
    until(&format!("host {client} is in {networks:?}"), || {
        ips = net.mesh.addresses(client).unwrap();
        ips.len() == 2 && ips.iter().zip(stems).all(|(ip, stem)| ip.to_string().starts_with(stem))
    });
    ips
}

/// The networks of the home router's LAN, once `status` lists both.
fn home_networks(net: &Net) -> [String; 2] {
    let mut networks = [None, None];
    until("status lists the LAN", || {
        let status = net.json(HOME, "status");
        networks = ["ipv4", "ipv6"].map(|family| status["lans"][0][family].as_str().map(String::from));
        networks.iter().all(Option::is_some)
    });
    networks.map(Option::unwrap)
}

/// In both families, the laptop reaches the server and the Internet, and is reached from all over the mesh.
#[track_caller]
fn await_service(net: &Net, laptop: &[IpAddr], server: &[IpAddr]) {
    for ((&laptop, &server), target) in laptop.iter().zip(server).zip(TARGETS) {
        await_ping(net, LAPTOP, &server.to_string());
        until("the server sees the laptop's own address", || net.send(LAPTOP, SERVER, server) == Some(laptop));
        await_ping(net, LAPTOP, target);
        await_ping(net, SERVER, target);
        for host in [HOME, GATEWAY, SERVER] {
            await_ping(net, host, &laptop.to_string());
        }
    }
}

#[test]
fn a_laptop_reaches_a_server_and_the_internet() {
    scenario(&["ip", "nft", "dnsmasq", "udhcpc", "ping", "sh"], || {
        let levels = block("lan", "IPv4", "toml");
        let settings = |page, heading| levels.clone() + &block(page, heading, "toml");
        // The flag only repeats the block, for `seat` to read.
        let mut net = Net::new(LINKS, Wired, &format!("--levels {}", levels.split('"').nth(1).unwrap()));
        net.seat(&[[1, 2, 1], [1, 3, 1], [1, 2, 2]]);
        set_up_gateway(&net);
        let _dnsmasq = set_up_lan(&net, OFFICE, "mesh1", ANNOUNCED_LAN);
        run_script(&net, HOME, "ip link add br-lan up type bridge; ip link set mesh2 master br-lan");
        run_script(&net, OFFICE, &ADDRESS_LAN.text());
        let accept = block("lan", "Choose which networks to accept", "toml");
        net.configure(GATEWAY, &(settings("gateway", "Share your uplink") + &accept));
        net.configure(OFFICE, &settings("lan", ANNOUNCED_LAN));
        net.configure(HOME, &levels);
        for (host, interfaces) in [(HOME, "mesh0 mesh1"), (OFFICE, "mesh0"), (GATEWAY, "eth1")] {
            net.start_with(host, interfaces);
        }
        let _server_lease = join(&net, SERVER);
        net.await_among(&[HOME, OFFICE, GATEWAY]);
        net.configure(HOME, &settings("lan", OWN_LAN));
        await_output(&net, HOME, SERVE_LAN, &["lan br-lan has"]);
        let _laptop_lease = join(&net, LAPTOP);

        let networks = home_networks(&net);
        let text = printed(net.ntkd(HOME, "status"));
        assert!(text.contains(&format!("br-lan has {} and {}", networks[0], networks[1])), "{text}");
        let server = await_addresses(&net, SERVER, &["192.168.7.0/24", "fd12:3456:789a:7::/64"].map(String::from));
        let laptop = await_addresses(&net, LAPTOP, &networks);
        await_service(&net, &laptop, &server);
        assert!(pings(&net, GATEWAY, "192.168.178.1") && !pings(&net, LAPTOP, "192.168.178.1"));
        // The probe also checks that each router sends from its mesh address.
        net.await_among(&[HOME, OFFICE, GATEWAY]);

        for end in [Net::kill, Net::stop] {
            end(&mut net, HOME);
            net.start_with(HOME, "mesh0 mesh1");
            assert_eq!(home_networks(&net), networks);
            await_service(&net, &laptop, &server);
        }

        until("the router moves", || net.ntkd(HOME, "migrate").status.success());
        until("the LAN is renumbered", || home_networks(&net).iter().all(|it| !networks.contains(it)));
        // As at the end of its lease. For IPv6 the laptop has to do nothing.
        until("dnsmasq serves the new range", || {
            let range = format!("range={}10,", home_networks(&net)[0].trim_end_matches("0/24"));
            let mut all = std::fs::read_dir("/proc").unwrap().flatten();
            all.any(|it| std::fs::read_to_string(it.path().join("cmdline")).is_ok_and(|it| it.contains(&range)))
        });
        let _laptop_lease = request_lease(&net, LAPTOP, "");
        let laptop = await_addresses(&net, LAPTOP, &home_networks(&net));
        await_service(&net, &laptop, &server);
        for host in [HOME, OFFICE, GATEWAY] {
            until(&format!("host {host} is well"), || net.json(host, "status")["well"] == true);
        }

        net.stop(HOME);
        let left = net.mesh.leftovers(HOME).unwrap();
        assert_eq!((left.addresses, left.routes, left.rules), (0, 0, 0));
    });
}

/// With the default levels, and beside internal addresses, whose lanes and rules a client's packets have to pass.
#[test]
fn one_interface_has_an_announced_ipv4_network_beside_its_own_prefix() {
    scenario(&["ip", "dnsmasq", "udhcpc", "ping", "sh"], || {
        let (middle, client) = (1, 3);
        let mut net = Net::new(&[(0, 1), (1, 2), (middle, client), (middle, 4)], Wired, "--internal-addresses");
        net.seat(&[[1, 2, 1], [1, 2, 2], [1, 2, 3], [0; 3], [1, 3, 1]]);
        let _dnsmasq = set_up_lan(&net, middle, "mesh2", ANNOUNCED_LAN);
        run_script(&net, middle, ADDRESS_LAN.text().lines().next().unwrap());
        net.configure(middle, &["lan = ['br-lan']\n", &block("lan", ANNOUNCED_LAN, "toml")].concat());
        net.start_with(middle, "mesh0 mesh1 mesh3");
        for host in [0, 2, 4] {
            net.start(host);
        }
        net.await_among(&[0, 1, 2, 4]);
        let _lease = join(&net, client);
        // Hosts 0 and 2 stay behind, so the router keeps a second identity between them, with a lane.
        until("the router moves", || net.ntkd(middle, "migrate").status.success());
        until("it has a lane", || net.run(middle, "ip link show type macvlan").contains("ntk"));
        let mut own = String::new();
        until("the LAN has moved with it", || {
            own = net.json(middle, "status")["lans"][0]["ipv6"].as_str().unwrap_or_default().into();
            own.starts_with("fd6e:746b:103:")
        });
        for ip in await_addresses(&net, client, &["192.168.7.0/24".into(), own]) {
            for host in [0, 2, 4, middle] {
                await_ping(&net, host, &ip.to_string());
            }
        }
        until("the router is well", || net.json(middle, "status")["well"] == true);
        assert!(net.json(middle, "status")["lans"][0]["ipv4"].is_null());
    });
}
