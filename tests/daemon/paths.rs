//! Costs steer routes, and several paths share the load or wait as backups.

use ntkd_tests::*;
use serde_json::Value;

fn steers_one_direction(setting: &str) {
    let mut net = Net::new(TRIANGLE, Wired, "");
    net.configure(0, &format!("[[interface]]\nname = 'mesh0'\n{setting}"));
    net.boot();
    // With the direct link up, so that the detour is a choice.
    until("the way there is the detour and the way back is direct", || {
        net.json(0, "status")["neighbours"] == 2
            && [V4, V6].into_iter().all(|family| (net.hops(0, 1, family), net.hops(1, 0, family)) == (Some(2), Some(1)))
    });
    let neighbours = net.list(0, "neighbours");
    assert!(neighbours.iter().any(|it| it["interface"] == "mesh0" && it["cost"].as_u64() >= Some(1000)));
}

#[test]
fn a_fixed_cost_steers_one_direction() {
    scenario(&[], || steers_one_direction("cost = 1000"));
}

#[test]
fn low_bandwidth_steers_one_direction() {
    scenario(&[], || steers_one_direction("bandwidth = '1mbit'"));
}

/// How many IPv4 and IPv6 packets a host has forwarded.
fn forwarded(net: &Net, host: usize) -> [u64; 2] {
    let (ipv4, ipv6) = (net.proc(host, "thread-self/net/snmp"), net.proc(host, "thread-self/net/snmp6"));
    let mut rows = ipv4.lines().map(str::split_whitespace);
    let ipv4 = rows.next().unwrap().zip(rows.next().unwrap()).find(|(name, _)| *name == "ForwDatagrams").unwrap().1;
    let ipv6 = ipv6.lines().find_map(|line| line.strip_prefix("Ip6OutForwDatagrams")).unwrap();
    [ipv4, ipv6].map(|count| count.trim().parse().unwrap())
}

/// How many of the diamond's two relays carry some of 64 flows, in each family.
fn relays_used(net: &Net) -> [usize; 2] {
    let before = [1, 2].map(|relay| forwarded(net, relay));
    let arrived = [V4, V6].into_iter().all(|family| (0..64).all(|_| net.send(0, 3, net.ip(3, family)).is_some()));
    let after = [1, 2].map(|relay| forwarded(net, relay));
    [0, 1].map(|family| (0..2).filter(|&relay| arrived && after[relay][family] > before[relay][family]).count())
}

fn paths(net: &Net, from: usize, to: usize) -> Vec<Value> {
    let prefix = format!("{}/32", net.ip(to, V4));
    let route = net.list(from, "routes --all").into_iter().find(|route| route["prefixes"][0] == prefix);
    route.and_then(|route| route["paths"].as_array().cloned()).unwrap_or_default()
}

#[test]
fn flows_spread_over_equal_paths_and_leave_a_dead_one() {
    scenario(&[], || {
        let mut net = Net::seated(DIAMOND, Wired, "");
        until("both relays carry flows", || relays_used(&net) == [2, 2]);
        until("both paths are shown in use", || {
            paths(&net, 0, 3).iter().filter(|it| it["in_use"] == true).count() == 2
        });
        net.mesh.cut(2).unwrap();
        until("all flows take the other relay", || relays_used(&net) == [1, 1]);
    });
}

#[test]
fn max_paths_of_one_turns_multipath_off() {
    scenario(&[], || {
        let net = Net::seated(DIAMOND, Wired, "--max-paths 1");
        until("all links are up", || net.hosts().into_iter().all(|host| net.json(host, "status")["neighbours"] == 2));
        until("one relay carries all flows", || relays_used(&net) == [1, 1]);
        assert_eq!(paths(&net, 0, 3).len(), 1);
    });
}

#[test]
fn a_dearer_disjoint_path_beats_a_near_copy_as_the_backup_and_takes_over() {
    scenario(&[], || {
        // Two parallel links to host 1 make two near copies of the short way to host 4.
        let mut net = Net::seated(&[(1, 4), (0, 1), (0, 1), (0, 2), (2, 3), (3, 4)], Wired, "--max-paths 2");
        until("the long way round is the backup", || {
            let shape = |path: &Value| (path["hops"].as_array().unwrap().len(), path["in_use"] == true);
            net.json(0, "status")["neighbours"] == 3
                && Vec::from_iter(paths(&net, 0, 4).iter().map(shape)) == [(2, true), (3, false)]
        });
        let label = |host| net.json(host, "status")["address"].as_str().unwrap().to_owned();
        let (all, hops) = (printed(net.ntkd(0, "routes --all")), [2, 3, 4].map(label).join(" > "));
        assert!(all.lines().any(|line| line.contains("backup") && line.ends_with(&hops)), "{all}");
        assert!(!printed(net.ntkd(0, "routes")).contains("backup"));
        net.mesh.cut(0).unwrap();
        net.await_hops(0, 4, 3);
    });
}
