//! The changeover of docs/guide/from-babeld.md and the way back, on a ring, under traffic that may lose nothing.

use std::{fmt::Display, net::IpAddr};

use ntkd_tests::*;
use qspn_lab::mesh::Process;

use crate::{
    guide::{
        Commands, FIND_UNANNOUNCED, HAND_BACK, MOVE_DEFAULT, ORDER_ROUTES, REMOVE_RULES, RESTART_BABELD, STOP_BABELD,
        block,
    },
    manual::{pings, rename, run_script, serve, shell, write},
};

const PAGE: &str = "from-babeld";
const PREPARE: &str = "1. Prepare";
const START: &str = "2. Start ntkd beside babeld";
const ANNOUNCE: &str = "4. Announce";

const ROUTERS: [usize; 5] = [0, 1, 2, 3, 4];
/// It leaves gaps in the ring, and takes the gateway early.
const AWKWARD_ORDER: [usize; 5] = [2, 0, 4, 1, 3];
/// Each after its next hop to the gateway.
const OUTWARDS: [usize; 5] = [0, 1, 2, 4, 3];
const GATEWAY: usize = 0;
const INTERNET: usize = 5;
/// A router, and the client on its LAN.
const LANS: [(usize, usize); 3] = [(1, 6), (2, 7), (4, 8)];
const LINKS: &[(usize, usize)] =
    &[(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (GATEWAY, INTERNET), LANS[0], LANS[1], LANS[2]];
const TARGETS: [&str; 2] = ["203.0.113.1", "2001:db8:1::1"];

/// Router 1 has these lines. They send babeld's way to the Internet round the ring, against ntkd's from router 2.
const DETOUR: &str = "in ip 0.0.0.0/0 eq 0 if eth1 metric 1000\nin ip ::/0 eq 0 if eth1 metric 1000\n";
const DEFAULT_ROUTES: &str = "redistribute ip 0.0.0.0/0 eq 0 allow\nredistribute ip ::/0 eq 0 allow\n";

fn own_addresses(router: usize) -> [String; 2] {
    [format!("10.255.0.{}", router + 1), format!("fd00:ff::{}", router + 1)]
}

/// The router is number 1 on its LAN, and the client number 2.
fn lan_addresses(router: usize, number: u8) -> [String; 2] {
    [format!("10.{router}.0.{number}"), format!("fd00:{router}::{number}")]
}

/// Each router's `eth2` leads to the next greater number, but for router 0, where that is `eth1`.
fn shortest_way(from: usize, to: usize) -> &'static str {
    let goes_up = (to + ROUTERS.len() - from) % ROUTERS.len() <= ROUTERS.len() / 2;
    if goes_up == (from != 0) { "eth2" } else { "eth1" }
}

/// A step's commands for one router. The page has the gateway leave out the rules for the default route.
fn commands(step: Commands, router: usize) -> String {
    Vec::from_iter(step.text().lines().filter(|line| router != GATEWAY || !line.contains("27410"))).join("\n")
}

struct Network {
    babelds: [Option<Process>; ROUTERS.len()],
    net: Net,
}

impl Network {
    /// With babeld alone, which has found forwarding off and so would turn it off again.
    fn new() -> Self {
        let net = Net::new(LINKS, Wired, "");
        for router in ROUTERS {
            let [ipv4, ipv6] = own_addresses(router);
            net.run(router, &format!("ip address add {ipv6} dev lo"));
            for (old, new) in [("mesh0", "eth1"), ("mesh1", "eth2")] {
                rename(&net, router, old, new);
                // babeld's IPv4 routes then have IPv4 gateways, unlike ntkd's.
                net.run(router, &format!("ip address add {ipv4}/32 dev {new}"));
            }
            net.configure(router, &block(PAGE, START, "toml"));
        }
        for (router, client) in LANS {
            rename(&net, router, "mesh2", "br-lan");
            for (family, length) in [24, 64].into_iter().enumerate() {
                let [near, far] = [1, 2].map(|number| lan_addresses(router, number)[family].clone());
                net.run(router, &format!("ip address add {near}/{length} dev br-lan"));
                net.run(client, &format!("ip address add {far}/{length} dev mesh0"));
                net.run(client, &format!("ip route add default via {near}"));
            }
        }
        set_up_uplink(&net);
        let mut network = Self { babelds: Default::default(), net };
        for router in ROUTERS {
            network.start_babeld(router, true);
        }
        network.await_babeld(true);
        network
    }

    /// The flags keep it from this machine's files. Quicker hellos would have it drop links on a busy machine.
    fn start_babeld(&mut self, router: usize, has_detour: bool) {
        let extra = match router {
            GATEWAY => DEFAULT_ROUTES,
            1 if has_detour => DETOUR,
            _ => "",
        };
        let filters = [PREPARE, "Changing over"].map(|heading| block(PAGE, heading, "babeld")).concat();
        let mut babeld = tool("babeld -H 1 -M 0 -c");
        babeld.arg(write(&self.net, router, "babeld.conf", &format!("{filters}{extra}")));
        let folder = self.net.mesh.folder(router);
        babeld.arg("-S").arg(folder.join("babel-state")).arg("-I").arg(folder.join("babeld.pid"));
        self.babelds[router] = Some(serve(&self.net, router, &mut babeld));
    }

    fn kill_babeld(&mut self, router: usize) {
        let folder = self.net.mesh.folder(router);
        run_script(&self.net, router, &commands(STOP_BABELD, router).replace("/var/run", folder.to_str().unwrap()));
        self.babelds[router].take().unwrap().wait().unwrap();
    }

    /// Reloads ntkd with the router's own prefixes, and `more` settings.
    fn announce(&self, router: usize, more: &str) {
        let [ipv4, ipv6] = own_addresses(router);
        let own = block(PAGE, ANNOUNCE, "toml").replace("10.255.0.7", &ipv4).replace("fd00:ff::7", &ipv6);
        self.net.configure(router, &(block(PAGE, START, "toml") + &own + more));
        printed(self.net.ntkd(router, "reload"));
    }

    /// Each half-way state lasts long enough to show whether it loses packets.
    #[track_caller]
    fn run_step(&self, step: Commands, order: [usize; 5], traffic: &Echoes) {
        for router in order {
            run_script(&self.net, router, &commands(step, router));
            assert_none_lost(traffic, format!("{step}, on router {router}"));
        }
    }

    fn await_mesh(&self) {
        for router in ROUTERS {
            until(&format!("router {router} is well, and has both neighbours"), || {
                let status = self.net.json(router, "status");
                status["well"] == true && status["neighbours"] == 2 && status["identities"] == 1
            });
        }
        for (from, to) in ROUTERS.into_iter().flat_map(|from| ROUTERS.map(|to| (from, to))) {
            until(&format!("router {from} reaches router {to}"), || {
                self.net.json(to, "status")["ipv4"].as_str().is_some_and(|ip| pings(&self.net, from, ip))
            });
        }
    }

    fn babel_routes(&self, router: usize) -> String {
        ["-4", "-6"].map(|family| self.net.run(router, &format!("ip {family} route show proto babel"))).concat()
    }

    /// Waits until babeld has all its routes, each by its best way, since it loses packets when it changes one.
    fn await_babeld(&self, has_detour: bool) {
        for router in ROUTERS {
            let mut wanted = Vec::new();
            for other in ROUTERS.into_iter().filter(|&other| other != router) {
                let mut prefixes = Vec::from(own_addresses(other));
                if LANS.iter().any(|lan| lan.0 == other) {
                    prefixes.extend([format!("10.{other}.0.0/24"), format!("fd00:{other}::/64")]);
                }
                let way = shortest_way(router, other);
                wanted.extend(prefixes.into_iter().map(|prefix| (prefix, way)));
                if other == GATEWAY {
                    let way = if has_detour { "eth2" } else { way };
                    wanted.extend(["default via 10.", "default via fe80"].map(|start| (start.into(), way)));
                }
            }
            until(&format!("babeld has settled on router {router}"), || {
                let routes = self.babel_routes(router);
                wanted.iter().all(|(prefix, way)| routes.lines().any(|it| it.starts_with(prefix) && it.contains(way)))
            });
        }
    }

    /// What the page's check prints.
    fn only_in_babeld(&self, router: usize) -> String {
        let mut check = shell(&self.net, router, &FIND_UNANNOUNCED.text());
        printed(self.net.mesh.inside(router, || check.output()).unwrap().unwrap())
    }

    /// From each LAN to the next, to the Internet and to a router's old address, and between two such addresses.
    fn start_traffic(&self) -> Echoes {
        let mut ends = vec![[(3, own_addresses(3)), (1, own_addresses(1))]];
        let clients = LANS.map(|(router, client)| (client, lan_addresses(router, 2)));
        for (number, client) in clients.iter().enumerate() {
            let next = clients[(number + 1) % clients.len()].clone();
            let servers = [next, (INTERNET, TARGETS.map(String::from)), (3, own_addresses(3))];
            ends.extend(servers.map(|server| [client.clone(), server]));
        }
        let mut pairs = Vec::<[(usize, IpAddr); 2]>::new();
        for family in 0..2 {
            pairs.extend(
                ends.iter().map(|ends| ends.each_ref().map(|(host, ips)| (*host, ips[family].parse().unwrap()))),
            );
        }
        Echoes::start(&self.net, &pairs)
    }
}

fn set_up_uplink(net: &Net) {
    rename(net, GATEWAY, "mesh2", "eth0");
    for (host, interface, number) in [(INTERNET, "mesh0", 1), (GATEWAY, "eth0", 2)] {
        net.run(host, &format!("ip address add 198.51.100.{number}/24 dev {interface}"));
        net.run(host, &format!("ip address add 2001:db8::{number}/64 dev {interface}"));
    }
    for ip in TARGETS {
        net.mesh.set_address(INTERNET, ip.parse().unwrap(), true).unwrap();
    }
    for provider in ["198.51.100.1", "2001:db8::1"] {
        net.run(GATEWAY, &format!("ip route add default via {provider} proto static"));
    }
    net.run(GATEWAY, "nft add table inet nat");
    net.run(GATEWAY, "nft add chain inet nat out { type nat hook postrouting priority 100 ; }");
    net.run(GATEWAY, "nft add rule inet nat out oifname eth0 masquerade");
}

#[track_caller]
fn assert_none_lost(traffic: &Echoes, step: impl Display) {
    assert_eq!(traffic.take_losses(), [""; 0], "datagrams were lost in: {step}");
}

fn change_over(network: &mut Network, traffic: &Echoes) {
    for router in AWKWARD_ORDER {
        network.net.start_with(router, "");
        until("the router has an address", || !network.net.place(router).is_empty());
    }
    network.await_mesh();
    assert_none_lost(traffic, START);
    network.run_step(ORDER_ROUTES, AWKWARD_ORDER, traffic);

    assert!(network.only_in_babeld(GATEWAY).contains("-4 10.2.0.0/24"));
    let gateway = block("gateway", "Share your uplink", "toml");
    for router in AWKWARD_ORDER {
        network.announce(router, if router == GATEWAY { &gateway } else { "" });
        assert_none_lost(traffic, ANNOUNCE);
    }
    for router in ROUTERS {
        until(&format!("router {router} has all prefixes from ntkd"), || network.only_in_babeld(router).is_empty());
    }
    assert_none_lost(traffic, ANNOUNCE);
    network.run_step(MOVE_DEFAULT, OUTWARDS, traffic);

    for router in AWKWARD_ORDER {
        network.kill_babeld(router);
        if router == GATEWAY {
            for other in ROUTERS.into_iter().filter(|&other| network.babelds[other].is_some()) {
                until(&format!("babeld on router {other} has lost the Internet, and has `unreachable` routes"), || {
                    let routes = network.babel_routes(other);
                    !routes.contains("default") && routes.contains("unreachable")
                });
            }
        }
        assert_none_lost(traffic, format!("{STOP_BABELD}, on router {router}"));
    }
    network.run_step(REMOVE_RULES, AWKWARD_ORDER, traffic);
    network.await_mesh();
}

/// With no detour, since the page promises no loss only where the daemons agree.
fn go_back(network: &mut Network, traffic: &Echoes) {
    for router in AWKWARD_ORDER {
        run_script(&network.net, router, &commands(RESTART_BABELD, router));
        network.start_babeld(router, false);
    }
    network.await_babeld(false);
    assert_none_lost(traffic, RESTART_BABELD);
    network.run_step(HAND_BACK, AWKWARD_ORDER, traffic);
    for router in AWKWARD_ORDER {
        network.net.stop(router);
        assert_none_lost(traffic, format!("stopping ntkd on router {router}"));
    }
    for router in ROUTERS {
        run_script(&network.net, router, &commands(REMOVE_RULES, router));
        assert_eq!(network.net.mesh.leftovers(router).unwrap().rules, 0);
    }
    assert_none_lost(traffic, REMOVE_RULES);
}

#[test]
fn a_ring_changes_over_from_babeld_and_back_and_loses_no_packet() {
    scenario(&["ip", "nft", "babeld", "ping", "grep", "sh"], || {
        let mut network = Network::new();
        let traffic = network.start_traffic();
        change_over(&mut network, &traffic);
        go_back(&mut network, &traffic);
    });
}
