//! Today's binary with that of one release. `.ci/compat` builds the release and runs this; a plain `cargo test` does not.
//!
//! `E2E_RELEASE` is the release's commit, and `E2E_RELEASE_NTKD` the absolute path of its binary. A test about
//! what only some releases have, or lack, does nothing with the others.

mod command_line;
mod configuration;
mod features;
mod output;
mod record;

use std::{env, fs, path::PathBuf, process::Command};

use features::{add_interface, add_uplink, await_claim};
use ntkd_tests::*;
use record::{Facts, assert_kept};

/// Two rows of three. Every link joins an even host to an odd one.
const GRID: &[(usize, usize)] = &[(0, 1), (1, 2), (3, 4), (4, 5), (0, 3), (1, 4), (2, 5)];

fn variable(name: &str) -> PathBuf {
    env::var_os(name).unwrap_or_else(|| panic!("{name} is not set: run .ci/compat")).into()
}

fn old_binary() -> PathBuf {
    variable("E2E_RELEASE_NTKD")
}

fn release() -> PathBuf {
    record::releases_folder().join(variable("E2E_RELEASE"))
}

fn has_features() -> bool {
    record::has_features(&release())
}

/// A scenario for the releases that have prefixes, gateways, LANs, names, beats and bridges.
fn with_features(body: impl FnOnce()) {
    if has_features() {
        scenario(&["ip"], body);
    }
}

fn without_features(body: impl FnOnce()) {
    if !has_features() {
        scenario(&[], body);
    }
}

/// With `E2E_RECORD` set, it writes the file first.
fn assert_recorded(file: &str, found: &Facts) {
    if env::var_os("E2E_RECORD").is_some() {
        fs::write(release().join(file), String::from_iter(found.iter().map(|fact| format!("{fact}\n")))).unwrap();
    }
    let recorded = record::read(&release(), file);
    let different = Vec::from_iter(recorded.symmetric_difference(found));
    assert!(different.is_empty(), "{file} and the release's binary differ in {different:#?}");
}

#[test]
fn the_record_is_what_the_release_does() {
    scenario(&[], || {
        let old = old_binary();
        assert_recorded("commands.txt", &command_line::facts(&old));
        assert_recorded("settings.txt", &configuration::facts(&old, &release()));
        let net = output::sample_mesh(&old, &old);
        assert_recorded("metrics.txt", &output::metrics(&net, 0));
        assert_recorded("daemon-json.txt", &output::daemon_fields(&net, &old));
        assert_recorded("lab-json.txt", &output::lab_fields(&old, &net.mesh.folder(0)));
    });
}

#[test]
fn either_client_reads_the_other_daemon() {
    scenario(&[], || {
        for (daemon, client) in [(ntkd(), old_binary()), (old_binary(), ntkd())] {
            let net = output::sample_mesh(&daemon, &client);
            assert_kept(&release(), "daemon-json.txt", &output::daemon_fields(&net, &client));
        }
    });
}

#[test]
fn the_record_of_the_features_is_what_the_release_does() {
    with_features(|| {
        let (fields, metrics) = features::facts(&old_binary(), &old_binary());
        assert_recorded("feature-json.txt", &fields);
        assert_recorded("feature-metrics.txt", &metrics);
    });
}

#[test]
fn either_client_reads_the_features_of_the_other_daemon() {
    with_features(|| {
        for (daemon, client) in [(ntkd(), old_binary()), (old_binary(), ntkd())] {
            assert_kept(&release(), "feature-json.txt", &features::facts(&daemon, &client).0);
        }
    });
}

#[derive(Clone, Copy, PartialEq)]
enum MeshKind {
    Plain,
    RawEthernet,
    /// With a key that the release made, signed paths and internal addresses.
    Secured,
}

/// The grid with the release installed everywhere, and no daemon running.
fn grid(kind: MeshKind, levels: &str) -> Net {
    let flags = match kind {
        MeshKind::Plain => "",
        MeshKind::RawEthernet => "--transport raw",
        MeshKind::Secured => "--signed --internal-addresses",
    };
    let mut net = Net::new(GRID, Wired, &format!("--levels {levels} {flags}"));
    net.install_everywhere(&old_binary());
    if kind == MeshKind::Secured {
        let key = net.mesh.folder(0).join("key");
        printed(Command::new(old_binary()).arg("keygen").arg(&key).output().unwrap());
        for host in net.hosts() {
            net.configure(host, &format!("key_file = {key:?}"));
        }
    }
    net
}

/// Waits until every daemon is well, uses all its links and sees the network, and until packets arrive between all
/// pairs. Delivery alone could be on routes that an earlier daemon left.
#[track_caller]
fn await_whole(net: &Net, kind: MeshKind) {
    until("all daemons are well", || {
        net.hosts().into_iter().all(|host| {
            let status = net.json(host, "status");
            let all_links = status["neighbours"] == net.mesh.interfaces(host).len();
            let none_retiring = net.list(host, "identities").iter().all(|it| it["role"] != "retiring");
            // Each level may round the count down.
            status["well"] == true && all_links && none_retiring && status["network_nodes"].as_u64() >= Some(4)
        })
    });
    net.await_all();
    if kind == MeshKind::Secured {
        until("internal addresses deliver in each lowest g-node", || {
            let gnode = |host| net.place(host).split_last().map(|(_, upper)| upper.to_vec());
            let delivers = |from, to| {
                let ips = net.internal_ips(to, 1);
                ips.len() == 2 && ips.into_iter().all(|ip| net.send(from, to, ip).is_some())
            };
            let mut inside = GRID.iter().filter(|&&(a, b)| gnode(a) == gnode(b));
            inside.all(|&(a, b)| delivers(a, b) && delivers(b, a))
        });
    }
}

/// All start with no state, and every link has the release at one end and today's binary at the other.
fn mixed_mesh(kind: MeshKind) {
    let mut net = grid(kind, "8,4,2");
    for host in [0, 2, 4] {
        net.install(host, &ntkd());
    }
    net.boot();
    await_whole(&net, kind);
    net.mesh.cut(0).unwrap();
    net.await_all();
    net.mesh.restore(0).unwrap();
    await_whole(&net, kind);
}

fn rolling_upgrade(kind: MeshKind) {
    // Release 1 builds no bridges, but no g-node of two can be split by a restart, however long that takes.
    let mut net = grid(kind, "16,2");
    let kernels = |net: &Net| Vec::from_iter(net.hosts().into_iter().map(|host| net.kernel(host)));
    let ids = |net: &Net| Vec::from_iter(net.hosts().into_iter().map(|host| net.json(host, "status")["id"].take()));
    let untouched = kernels(&net);
    net.boot();
    await_whole(&net, kind);
    for host in net.hosts() {
        net.await_stored(host);
    }
    let before = (net.ips(), ids(&net));
    for host in net.hosts() {
        // A daemon that is killed leaves its routes and its journal of sysctls to the next one.
        if host % 2 == 0 {
            net.kill(host);
        } else {
            net.stop(host);
        }
        net.install(host, &ntkd());
        net.start(host);
        await_whole(&net, kind);
        assert_eq!((net.ips(), ids(&net)), before, "the upgrade of host {host} changed an address or an id");
    }
    for host in net.hosts() {
        net.stop(host);
    }
    assert_eq!(kernels(&net), untouched, "today's daemon did not undo all that the release had changed");
}

#[test]
fn a_router_of_the_release_shows_in_the_mesh_with_its_links() {
    scenario(&[], || {
        let mut net = Net::new(LINE, Wired, "");
        net.seat(&[[1, 2, 1], [1, 2, 2], [1, 2, 3]]);
        net.install(1, &old_binary());
        net.boot();
        let mesh = net.json(0, "mesh");
        let old = mesh["routers"].as_array().unwrap().iter().find(|it| it["address"] == "1.2.2").unwrap();
        assert_eq!([&old["state"], &mesh["links"][0]["target"]], ["no_report", "0000000000000002"], "{mesh:#}");
        assert_eq!(old["release"], if has_features() { 2 } else { 1 });
        assert!(mesh["routers"].to_string().contains("1.2.3"), "{mesh:#}");
        until("the release is well", || net.json(1, "status")["well"] == true);
        assert_eq!(net.json(1, "status")["counters"]["malformed"], 0);
    });
}

#[test]
fn a_mixed_mesh_delivers() {
    scenario(&[], || mixed_mesh(MeshKind::Plain));
}

#[test]
fn a_mixed_mesh_delivers_on_raw_ethernet() {
    scenario(&[], || mixed_mesh(MeshKind::RawEthernet));
}

#[test]
fn a_mixed_mesh_delivers_with_a_key_signatures_and_internal_addresses() {
    scenario(&[], || mixed_mesh(MeshKind::Secured));
}

#[test]
fn status_names_a_neighbour_that_routes_no_prefixes_once_there_are_some() {
    without_features(|| {
        let mut net = Net::new(&[(0, 1)], Wired, "");
        net.install(1, &old_binary());
        net.configure(0, "");
        net.boot();
        until("host 0 is well", || net.json(0, "status")["well"] == true);
        assert_eq!(net.json(0, "status")["neighbours_without_beats"][0]["interface"], "mesh0");
        net.configure(0, "announce = ['192.168.7.0/24']");
        printed(net.ntkd(0, "reload"));
        until("the neighbour is named", || net.has_problem(0, "on mesh0 does not route announced prefixes"));
        net.stop(1);
        net.install(1, &ntkd());
        net.start(1);
        until("its successor takes the prefix", || net.json(1, "status")["prefix_counts"]["taken"] == 1);
        assert!(!net.has_problem(0, "does not route announced prefixes"));
        until("no link is unwatched", || net.json(0, "status")["neighbours_without_beats"][0].is_null());
    });
}

#[test]
fn names_resolve_beside_the_release_and_status_names_it() {
    without_features(|| {
        let mut net = Net::new(LINE, Wired, "");
        net.seat(&[[1, 2, 1], [1, 2, 2], [1, 2, 3]]);
        net.install(2, &old_binary());
        net.boot();
        let lacking = |net: &Net| net.json(1, "status")["neighbours_without_names"].take();
        assert_eq!(lacking(&net), serde_json::json!([]));
        // Enough of them that some would fall to the old router, if it were not left out.
        let names = Vec::from_iter((0..8).map(|number| format!("roof{number}")));
        net.configure(0, &format!("names = {names:?}"));
        printed(net.ntkd(0, "reload"));
        let ip = net.ip(0, V4).to_string();
        let resolves = |net: &Net, host, name| net.json(host, &format!("resolve {name}"))["addresses"][0] == ip;
        until("the names resolve", || names.iter().all(|name| resolves(&net, 1, name)));
        until("the neighbour is named", || lacking(&net)[0]["interface"] == "mesh1");
        net.await_all();
        assert_eq!(net.json(2, "status")["well"], true);
        net.stop(2);
        net.install(2, &ntkd());
        net.start(2);
        until("its successor resolves them", || names.iter().all(|name| resolves(&net, 2, name)));
        until("no neighbour is named", || lacking(&net)[0].is_null());
    });
}

/// Every link of a line of four has the release at one end. Each end of the line has a turn as the one that shares.
#[test]
fn prefixes_default_routes_names_and_beats_cross_the_release() {
    with_features(|| {
        for (owner, user) in [(0, 3), (3, 0)] {
            let mut net = Net::new(&[(0, 1), (1, 2), (2, 3)], Wired, "");
            net.seat(&[[1, 2, 1], [1, 2, 2], [1, 3, 1], [1, 3, 2]]);
            for host in [0, 2] {
                net.install(host, &old_binary());
            }
            add_uplink(&net, owner);
            add_interface(&net, owner, "lan0", &["172.16.1.1/24", "fd42:1::1/64"]);
            // Enough of them that routers of both kinds keep some.
            let names = Vec::from_iter((0..8).map(|number| format!("roof{number}")));
            let shared = "gateway = true\nannounce = ['172.16.1.0/24', 'fd42:1::/64']";
            net.configure(owner, &format!("{shared}\nnames = {names:?}"));
            net.boot();
            // Only a default route leads to the last two.
            for ip in ["172.16.1.1", "fd42:1::1", "203.0.113.2", "2001:db8::2"] {
                until(&format!("{ip} is reached"), || net.send(user, owner, ip.parse().unwrap()).is_some());
            }
            let ip = net.ip(owner, V4).to_string();
            for host in net.hosts() {
                let resolves = |name| net.json(host, &format!("resolve {name}"))["addresses"][0] == ip;
                until("the names resolve", || names.iter().all(resolves));
                until("no neighbour lacks anything", || {
                    let status = net.json(host, "status");
                    let lacks = |what| status[format!("neighbours_without_{what}")] != serde_json::json!([]);
                    status["well"] == true && !["prefixes", "names", "beats"].into_iter().any(lacks)
                });
            }
            net.configure(user, "names = ['roof0']");
            printed(net.ntkd(user, "reload"));
            await_claim(&net, user, "lost");
        }
    });
}

#[test]
fn an_upgrade_keeps_the_lans_numbers_the_key_and_the_lost_names() {
    with_features(|| {
        let mut net = Net::new(PAIR, Wired, "");
        net.install_everywhere(&old_binary());
        net.seat(&[[1, 2, 1], [1, 2, 2]]);
        for lan in ["home", "guest"] {
            add_interface(&net, 1, lan, &[]);
        }
        net.configure(0, "names = ['roof']");
        net.configure(1, "lan = ['home']");
        net.boot();
        await_claim(&net, 0, "held");
        // The numbers are now not in the order of the list.
        net.configure(1, "lan = ['guest', 'home']\nnames = ['roof']");
        printed(net.ntkd(1, "reload"));
        await_claim(&net, 1, "lost");
        let files = ["lans", "names.key", "names.lost"].map(|name| net.state_dir(1).join(name));
        until("all is stored", || files.iter().all(|file| file.exists()));
        let kept = |net: &Net| (net.json(1, "status")["lans"].take(), net.json(1, "names")["key"].take());
        until("both LANs have a network", || [0, 1].iter().all(|&lan| kept(&net).0[lan]["ipv6"].is_string()));
        let (before, winner) = (kept(&net), net.json(0, "names")["key"].take());

        // With the winner off, only the file tells that the name is lost.
        net.kill(1);
        net.kill(0);
        let bytes = files.each_ref().map(|file| fs::read(file).unwrap());
        net.install(1, &ntkd());
        net.start(1);
        until("the LANs and the key are as before", || kept(&net) == before);
        await_claim(&net, 1, "lost");
        assert_eq!(net.json(1, "names")["claims"][0]["owner"]["key"], winner);
        net.stop(1);
        assert_eq!(files.each_ref().map(|file| fs::read(file).unwrap()), bytes);
        assert!(!net.state_dir(1).join("sysctls").exists());
    });
}

/// [`features::ring`], with the release on the host `old`.
fn ring(old: usize) -> Net {
    let mut net = features::ring();
    net.install(old, &old_binary());
    net.start_all();
    net.await_unsplit();
    net
}

#[test]
fn a_split_whose_only_way_crosses_the_release_ends_with_a_move() {
    without_features(|| {
        // Between the parts, and at the border of one.
        for old in [5, 6, 4] {
            let mut net = ring(old);
            let before = net.ips();
            net.mesh.cut(1).unwrap();
            net.await_all();
            let after = net.ips();
            assert!(after[0] != before[0] && after[1] != before[1], "{after:?}");
            assert_eq!(after[2..], before[2..]);
            net.await_named_as_blocking_a_bridge(old);
            until("no part of a bridge is left", || net.bridging_hosts().is_empty());
        }
    });
}

fn bridge_a_split(old: usize) {
    let mut net = ring(old);
    let before = net.ips();
    let stream = Stream::open(&net, 1, 2, net.ip(2, V4));
    net.mesh.cut(1).unwrap();
    until("hosts 5 and 6 form a bridge", || net.bridging_hosts() == [5, 6]);
    net.await_all();
    stream.await_more();
    net.mesh.restore(1).unwrap();
    net.await_unsplit();
    stream.finish();
    assert_eq!(net.ips(), before, "with the release on host {old}");
}

#[test]
fn a_split_is_bridged_with_the_release_off_its_way() {
    // Outside the g-node, where it sees both parts, and inside them: host 2 is the eldest of one.
    scenario(&[], || [7, 1, 8, 2, 3].into_iter().for_each(bridge_a_split));
}

#[test]
fn a_split_is_bridged_across_the_release() {
    // Between the parts, and at the border of each.
    with_features(|| [5, 6, 4, 0].into_iter().for_each(bridge_a_split));
}

#[test]
fn an_upgrade_changes_no_address() {
    scenario(&[], || rolling_upgrade(MeshKind::Plain));
}

#[test]
fn an_upgrade_changes_no_address_with_a_key_signatures_and_internal_addresses() {
    scenario(&[], || rolling_upgrade(MeshKind::Secured));
}
