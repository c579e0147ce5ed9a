//! A router in one line: drawn networks, leases, DNS and clients' names, with real dnsmasq and udhcpc.

use std::{
    collections::BTreeSet,
    fs,
    net::{IpAddr, UdpSocket},
};

use ntkd_tests::*;
use qspn_lab::mesh::Process;

use crate::{
    guide::{BACK_UP, CLEAR_STATE, REPLACE, START_ROOF, block},
    manual::{await_ping, pings, rename, request_lease, run_script, serve, shell, write},
    reader::follow,
};

const TOOLS: &[&str] = &["ip", "nft", "dnsmasq", "udhcpc", "dig", "ping", "sh"];

fn ask_for_lease(net: &Net, client: usize, name: &str) -> Process {
    net.run(client, "ip -4 address flush dev mesh0");
    request_lease(net, client, &format!("-x 'hostname:{name}'"))
}

#[track_caller]
fn await_lease(net: &Net, client: usize, mut udhcpc: Process) -> IpAddr {
    until(&format!("host {client} has a lease"), || udhcpc.try_wait().unwrap().is_some());
    net.ip(client, V4)
}

/// What a client's router answers it.
fn dig(net: &Net, client: usize, words: &str) -> String {
    let route = net.run(client, "ip -4 route show default");
    let mut dig = tool(&format!("dig +short +time=5 +tries=1 @{} {words}", route.split(' ').nth(2).unwrap()));
    String::from_utf8(net.mesh.inside(client, || dig.output()).unwrap().unwrap().stdout).unwrap().trim().into()
}

#[track_caller]
fn await_answer(net: &Net, client: usize, words: &str, answer: &str) {
    until(&format!("host {client} gets {answer:?} for {words}"), || dig(net, client, words) == answer);
}

/// Also keeps the router from this machine's resolvers.
fn configure(net: &Net, host: usize, resolver: &str, toml: &str) {
    let file = write(net, host, "resolv.conf", &format!("nameserver {resolver}\n"));
    net.configure(host, &format!("resolv_file = {file:?}\n{toml}"));
}

fn network(net: &Net, router: usize) -> Option<String> {
    net.json(router, "status")["lans"][0]["ipv4"].as_str().map(String::from)
}

/// The ids of the dnsmasqs that a router has started.
fn dnsmasqs(net: &Net, router: usize) -> Vec<String> {
    let mark = format!("--pid-file={}", net.socket(router).display());
    let processes = fs::read_dir("/proc").unwrap().flatten();
    let ours = processes.filter(|it| fs::read_to_string(it.path().join("cmdline")).is_ok_and(|it| it.contains(&mark)));
    ours.map(|it| it.file_name().into_string().unwrap()).collect()
}

/// Two routers with a client each, between two gateways.
const HOMES: [usize; 2] = [0, 1];
const GATEWAYS: [usize; 2] = [2, 3];
const LAPTOPS: [usize; 2] = [4, 5];
const INTERNET: usize = 6;

/// Each gateway's provider has a resolver, which gives every name under `test` an address that tells the two apart.
fn town(prepare: impl FnOnce(&Net)) -> (Net, [Process; 2], [IpAddr; 2]) {
    let mut net = Net::new(&[(0, 1), (0, 2), (1, 3), (0, 4), (1, 5), (2, 6), (3, 6)], Wired, "");
    net.mesh.set_address(INTERNET, "203.0.113.1".parse().unwrap(), true).unwrap();
    let resolvers = [0, 1].map(|at| {
        rename(&net, HOMES[at], "mesh2", "br-lan");
        configure(&net, HOMES[at], "", "");
        rename(&net, GATEWAYS[at], "mesh1", "wan");
        net.run(INTERNET, &format!("ip address add 198.18.{at}.1/24 dev mesh{at}"));
        run_script(
            &net,
            GATEWAYS[at],
            &format!("ip address add 198.18.{at}.2/24 dev wan; ip route add default via 198.18.{at}.1"),
        );
        configure(&net, GATEWAYS[at], &format!("198.18.{at}.1"), "gateway_check = ['203.0.113.1']");
        let flags = "--no-daemon --conf-file=/dev/null --no-resolv --no-hosts --bind-interfaces";
        let line = format!("exec dnsmasq {flags} --listen-address=198.18.{at}.1 --address=/test/192.0.2.{at}");
        serve(&net, INTERNET, &mut shell(&net, INTERNET, &line))
    });
    prepare(&net);
    for at in [0, 1] {
        start_home(&mut net, at);
        net.start_with(GATEWAYS[at], "mesh0 --gateway --firewall");
    }
    let [first, second] = LAPTOPS.map(|laptop| ask_for_lease(&net, laptop, "Laptop"));
    let ips = [await_lease(&net, LAPTOPS[0], first), await_lease(&net, LAPTOPS[1], second)];
    (net, resolvers, ips)
}

/// With the manual's line.
fn start_home(net: &mut Net, at: usize) {
    let lines = START_ROOF.text();
    let line = lines.lines().find(|line| line.contains("--dhcp")).unwrap();
    let flags = line.split_once("ntkd run eth1").unwrap().1;
    net.start_with(HOMES[at], &format!("mesh* {}", flags.replace("roof", &format!("roof{at}"))));
}

#[test]
fn clients_get_the_internet_and_all_names_across_a_failover_and_can_be_kept_private() {
    scenario(TOOLS, || {
        let (net, _resolvers, ips) = town(|_| {});
        let ([near, far], peer) = (LAPTOPS, ips[1].to_string());
        await_ping(&net, near, "203.0.113.1");
        let mut count = 0..;
        let mut await_resolver = |answer: &str| {
            until("the gateway in use resolves", || {
                dig(&net, near, &format!("n{}.test", count.next().unwrap())) == answer
            })
        };
        await_resolver("192.0.2.0");
        await_answer(&net, near, "+tcp tcp.test", "192.0.2.0");
        await_answer(&net, near, "roof1.ntk.internal", &net.ip(HOMES[1], V4).to_string());
        await_answer(&net, near, "laptop.roof1.ntk.internal", &peer);
        await_answer(&net, near, &format!("-x {peer}"), "laptop.roof1.ntk.internal.");
        let reply = dig(&net, near, "+noshort +comments nobody.roof1.ntk.internal");
        assert!(reply.contains("NXDOMAIN"), "{reply}");
        await_ping(&net, near, &peer);
        until("it has IPv6", || net.mesh.address(near, V6).unwrap().is_some());
        assert_eq!(net.list(HOMES[1], "clients")[0]["name"], "laptop");
        until("the mesh counts them", || printed(net.ntkd(GATEWAYS[0], "mesh")).contains("clients: 2"));
        // Neither the uplink nor the mesh is served by what is not meant for it.
        let router = network(&net, HOMES[0]).unwrap().replace("0/24", "1");
        for (host, server) in [(INTERNET, "198.18.0.2 -p 28278"), (GATEWAYS[0], &router)] {
            let mut dig = tool(&format!("dig +time=1 +tries=1 www.test @{server}"));
            assert!(!net.mesh.inside(host, || dig.output()).unwrap().unwrap().status.success(), "{server}");
        }

        net.run(GATEWAYS[0], "ip link set wan down");
        await_resolver("192.0.2.1");

        for (privacy, is_open) in [("names", true), ("all", false)] {
            configure(&net, HOMES[1], "", &format!("lan_privacy = '{privacy}'"));
            printed(net.ntkd(HOMES[1], "reload"));
            await_answer(&net, near, "laptop.roof1.ntk.internal", "");
            await_answer(&net, near, &format!("-x {peer}"), "");
            until("the LAN is as open as it was set", || pings(&net, near, &peer) == is_open);
            await_answer(&net, far, "laptop.roof1.ntk.internal", &peer);
            await_ping(&net, far, &ips[0].to_string());
        }
        until("both are well", || HOMES.into_iter().all(|host| net.json(host, "status")["well"] == true));
    });
}

#[test]
fn two_stock_networks_stay_and_both_get_the_internet() {
    scenario(TOOLS, || {
        let (net, _resolvers, ips) = town(|net| {
            HOMES.into_iter().for_each(|host| _ = net.run(host, "ip address add 192.168.1.1/24 dev br-lan"))
        });
        for (laptop, ip) in LAPTOPS.into_iter().zip(ips) {
            assert!(ip.to_string().starts_with("192.168.1."), "{ip}");
            await_ping(&net, laptop, "203.0.113.1");
            await_ping(&net, laptop, &net.ip(GATEWAYS[0], V4).to_string());
        }
        assert_eq!(HOMES.map(|host| network(&net, host)), [None, None]);
        // That address would be one of the asker's own LAN.
        until("it knows its client", || net.ntkd(HOMES[1], "resolve laptop.roof1").status.success());
        until("others are not told", || net.ntkd(HOMES[0], "resolve laptop.roof1").status.code() == Some(3));
        until("both are well", || HOMES.into_iter().all(|host| net.json(host, "status")["well"] == true));
    });
}

#[test]
fn a_lease_and_a_connection_outlast_each_kind_of_restart_and_no_dnsmasq_is_left_or_doubled() {
    scenario(TOOLS, || {
        let (mut net, _resolvers, ips) = town(|_| {});
        let (home, before) = (HOMES[0], network(&net, HOMES[0]));
        let stream = Stream::open(&net, LAPTOPS[0], LAPTOPS[1], ips[1]);
        until("the draw is stored", || net.state_dir(home).join("lans.pool").exists());
        for signal in [None, Some(Signal::SIGUSR2), Some(Signal::SIGKILL), Some(Signal::SIGTERM)] {
            let old = dnsmasqs(&net, home);
            match signal {
                None => run_script(&net, home, &format!("kill -9 {}", old[0])),
                Some(Signal::SIGKILL) => net.kill(home),
                Some(signal) => {
                    net.signal(home, signal);
                    net.await_exit(home);
                    assert_eq!(dnsmasqs(&net, home), [""; 0]);
                }
            }
            if signal.is_some() {
                start_home(&mut net, 0);
            }
            until("there is one, and a new one", || matches!(&dnsmasqs(&net, home)[..], [new] if !old.contains(new)));
            await_answer(&net, LAPTOPS[0], "laptop.roof0.ntk.internal", &ips[0].to_string());
            stream.await_more();
            assert_eq!(network(&net, home), before);
        }
        stream.finish();
        assert_eq!(await_lease(&net, LAPTOPS[0], ask_for_lease(&net, LAPTOPS[0], "laptop")), ips[0]);

        // The manual's recipe for a dead router.
        let address = net.place(home);
        let settings = block("first-mesh", "Keep it running", "toml");
        configure(&net, home, "", &settings.replace("eth1", "mesh*").replace("roof", "roof0"));
        follow(&mut net, home, BACK_UP);
        follow(&mut net, home, CLEAR_STATE);
        net.configure(home, "");
        follow(&mut net, home, REPLACE);
        await_answer(&net, LAPTOPS[1], "laptop.roof0.ntk.internal", &ips[0].to_string());
        assert_eq!((net.place(home), network(&net, home)), (address, before));
    });
}

/// Each of `count` routers has a client, whose number is that much higher.
fn street(count: usize, links: &[(usize, usize)]) -> Net {
    let clients = (0..count).map(|router| (router, count + router));
    let net = Net::new(&Vec::from_iter(links.iter().copied().chain(clients)), Wired, "--lan br-lan --dhcp");
    (0..count).for_each(|router| rename(&net, router, &net.mesh.interfaces(router).pop().unwrap(), "br-lan"));
    net
}

/// Waits until all networks differ, and each client reaches the next.
#[track_caller]
fn await_no_clash(net: &Net, count: usize) {
    until("all networks differ", || BTreeSet::from_iter((0..count).filter_map(|it| network(net, it))).len() == count);
    let asking = Vec::from_iter((count..2 * count).map(|client| (client, ask_for_lease(net, client, "pc"))));
    let ips = Vec::from_iter(asking.into_iter().map(|(client, udhcpc)| await_lease(net, client, udhcpc)));
    for at in 0..count {
        let next = (at + 1) % count;
        until("the next client gets it", || net.send(count + at, count + next, ips[next]) == Some(ips[at]));
    }
}

#[test]
fn twenty_routers_that_draw_from_32_networks_at_once_end_with_no_clash() {
    scenario(TOOLS, || {
        let links = Vec::from_iter((1..20).map(|router| ((router - 1) / 3, router)));
        let mut net = street(20, &links);
        (0..20).for_each(|router| net.start_with(router, "mesh* --lan-pool 172.24.0.0/19"));
        await_no_clash(&net, 20);
    });
}

#[test]
fn two_meshes_with_the_same_draws_merge() {
    scenario(TOOLS, || {
        let mut net = street(4, &[(1, 2), (0, 1), (2, 3)]);
        net.mesh.cut(0).unwrap();
        for router in 0..4 {
            let draw = format!("version 1\n172.24.{}.0/24 br-lan\n", router % 2);
            fs::write(net.state_dir(router).join("lans.pool"), draw).unwrap();
            net.start(router);
        }
        until("each has its own", || (0..4).all(|it| network(&net, it) == Some(format!("172.24.{}.0/24", it % 2))));
        [[0, 1], [2, 3]].iter().for_each(|mesh| net.await_among(mesh));
        net.mesh.restore(0).unwrap();
        await_no_clash(&net, 4);
        until("one of each pair has kept its network, and all are well", || {
            let kept = (0..4).filter(|&it| network(&net, it) == Some(format!("172.24.{}.0/24", it % 2))).count();
            kept == 2 && (0..4).all(|it| net.json(it, "status")["well"] == true)
        });
    });
}

#[test]
fn each_obstacle_is_a_problem_and_routing_goes_on() {
    scenario(TOOLS, || {
        let mut net = street(2, &[(0, 1)]);
        let taken = net.mesh.inside(0, || UdpSocket::bind("0.0.0.0:67")).unwrap().unwrap();
        net.start_with(0, "mesh* --lan-pool 172.24.0.0/24");
        until("the port is named", || network(&net, 0).is_some() && net.has_problem(0, "another program has port 67"));
        drop(taken);

        // A dnsmasq that only fails, and no network left.
        std::os::unix::fs::symlink("/bin/false", net.mesh.folder(1).join("dnsmasq")).unwrap();
        let mut command = net.command(1, "mesh* --lan-pool 172.24.0.0/24");
        command.env("PATH", net.mesh.folder(1));
        net.launch(1, command);
        until("both are named", || {
            net.has_problem(1, "dnsmasq has ended") && net.has_problem(1, "172.24.0.0/24 is taken")
        });
        net.await_among(&[0, 1]);
        net.run(1, "ip address add 192.168.1.1/24 dev br-lan");
        until("its own network is no better", || net.has_problem(1, "no way back") && !net.has_problem(1, "is taken"));

        await_lease(&net, 2, ask_for_lease(&net, 2, "<b> x"));
        until("the client is listed", || !net.list(0, "clients").is_empty());
        assert!(net.list(0, "clients")[0]["name"].is_null());

        net.run(2, "ip address add 192.168.8.1/24 dev mesh0");
        let flags = "--no-daemon --conf-file=/dev/null --port=0 --leasefile-ro --no-ping";
        let _rival =
            serve(&net, 2, &mut shell(&net, 2, &format!("exec dnsmasq {flags} --dhcp-range=192.168.8.5,192.168.8.9")));
        until("the other server is named", || net.has_problem(0, "has another DHCP server"));
    });
}
