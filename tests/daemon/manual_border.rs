//! The border with babeld of docs/guide/border.md. It has two border routers, since an echo needs a second way back.

use ntkd_tests::*;
use qspn_lab::mesh::Process;

use crate::{
    guide::{BABELD_BORDER, block},
    manual::{await_ping, rename, run_script, serve, write},
};

/// A router with ntkd alone, two with both daemons, and one with babeld alone.
const INSIDE: usize = 0;
const BORDERS: [usize; 2] = [1, 2];
const OUTSIDE: usize = 3;

const MESH_LAN: &str = "192.168.7.0/24";
/// A border router's own, which it does not announce.
const PRIVATE_LAN: &str = "192.168.178.0/24";
const BABEL_LAN: &str = "172.16.5.0/24";

/// The flags keep it from this machine's files, and make it quick.
fn babeld(net: &Net, host: usize, configuration: &str) -> Process {
    let (file, state) = (write(net, host, "babeld.conf", configuration), net.mesh.folder(host).join("babel-state"));
    serve(net, host, tool("babeld -h 0.2 -H 0.2 -c").arg(file).arg("-S").arg(state).args(["-I", ""]))
}

/// The interfaces that the host's routes to `prefix` lead to, in all tables.
fn ways(net: &Net, host: usize, prefix: &str) -> Vec<String> {
    let routes = net.mesh.routes(host).unwrap().into_iter().filter(|route| route.prefix.to_string() == prefix);
    routes.flat_map(|route| route.next_hops).map(|(interface, _)| interface).collect()
}

#[test]
fn routes_cross_a_border_with_babeld_and_do_not_come_back() {
    scenario(&["ip", "babeld", "ping", "sh"], || {
        let mut net = Net::new(DIAMOND, Wired, "");
        for (host, ip) in [(INSIDE, "192.168.7.1"), (OUTSIDE, "172.16.5.1"), (BORDERS[0], "192.168.178.2")] {
            let script = format!("ip link add br-lan up type veth peer client; ip address add {ip}/24 dev br-lan");
            run_script(&net, host, &format!("{script}; ip link set client up"));
        }
        let mut others = Vec::new();
        for (border, interface) in BORDERS.into_iter().zip(["mesh0", "mesh1"]) {
            rename(&net, border, "mesh1", "eth2");
            net.run(border, &format!("ip address add 172.16.{border}.1/24 dev eth2"));
            net.run(OUTSIDE, &format!("ip address add 172.16.{border}.2/24 dev {interface}"));
            net.configure(border, &block("border", "babeld", "toml"));
            run_script(&net, border, &BABELD_BORDER.text());
            others.push(babeld(&net, border, &block("border", "babeld", "babeld")));
        }
        // It passes on all that it hears, as an ordinary Babel router does.
        let open = "interface mesh0\ninterface mesh1\nredistribute local deny\n";
        for interface in ["mesh0", "mesh1"] {
            net.set_sysctl(OUTSIDE, &format!("ipv4/conf/{interface}/rp_filter"), "0");
        }
        let mut outside = babeld(&net, OUTSIDE, &format!("{open}redistribute ip {BABEL_LAN}\n"));
        net.configure(INSIDE, &block("lan", "Use addresses of your own", "toml"));
        for host in [INSIDE, BORDERS[0], BORDERS[1]] {
            net.start(host);
        }

        until("both borders have both LANs, each from its own side alone", || {
            let is_right = |host| ways(&net, host, MESH_LAN) == ["mesh0"] && ways(&net, host, BABEL_LAN) == ["eth2"];
            BORDERS.into_iter().all(is_right)
        });
        await_ping(&net, INSIDE, "-I 192.168.7.1 172.16.5.1");
        await_ping(&net, OUTSIDE, &format!("-I 172.16.5.1 {}", net.ip(INSIDE, V4)));
        assert_eq!(ways(&net, OUTSIDE, PRIVATE_LAN), [""; 0]);

        // An echo would keep a route alive after its network has gone.
        for host in [INSIDE, OUTSIDE] {
            net.run(host, "ip -4 address flush dev br-lan");
        }
        // babeld retracts its routes as it stops. Otherwise this one would take 15 s to expire.
        outside.terminate(PATIENCE).unwrap();
        let _outside = babeld(&net, OUTSIDE, open);
        until("babeld is back", || !ways(&net, OUTSIDE, "192.168.0.0/16").is_empty());
        until("both LANs are gone everywhere", || {
            net.hosts().into_iter().all(|host| [MESH_LAN, BABEL_LAN].iter().all(|lan| ways(&net, host, lan).is_empty()))
        });
        for host in [INSIDE, BORDERS[0], BORDERS[1]] {
            until(&format!("host {host} is well"), || net.json(host, "status")["well"] == true);
        }
    });
}
