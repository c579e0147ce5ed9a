//! The JSON fields and metrics that only a mesh with prefixes, a gateway, LANs, names and a bridge has.

use std::{fs, path::Path, process::Command};

use ntkd_tests::*;
use serde_json::Value;

use crate::{
    output::{METRICS, add_fields, metrics},
    record::Facts,
};

/// A ring of seven with two leaves. Cutting link 1 parts hosts 0 and 1 from the other four of their g-node, whom they
/// then reach only through hosts 5 and 6. No daemon runs yet.
pub fn ring() -> Net {
    let links = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 0), (5, 7), (3, 8)];
    let net = Net::new(&links, Wired, "--levels 8,4,8");
    net.seat(&[[0, 0, 0], [0, 0, 1], [0, 0, 2], [0, 0, 3], [0, 0, 4], [0, 1, 0], [0, 1, 1], [0, 2, 0], [0, 0, 5]]);
    net
}

/// Gives the host an interface that leads nowhere, with these addresses.
pub fn add_interface(net: &Net, host: usize, name: &str, addresses: &[&str]) {
    net.run(host, &format!("ip link add {name} up type veth peer name {name}-end"));
    net.run(host, &format!("ip link set {name}-end up"));
    for address in addresses {
        let flag = if address.contains(':') { "nodad" } else { "" };
        net.run(host, &format!("ip address add {address} dev {name} {flag}"));
    }
}

/// The host has the addresses `203.0.113.2` and `2001:db8::2` on it.
pub fn add_uplink(net: &Net, host: usize) {
    add_interface(net, host, "wan0", &["203.0.113.2/24", "2001:db8::2/64"]);
    for provider in ["203.0.113.1", "2001:db8::1"] {
        net.run(host, &format!("ip route add default via {provider}"));
    }
}

#[track_caller]
pub fn await_claim(net: &Net, host: usize, state: &str) {
    until(&format!("the claim of host {host} is {state}"), || net.json(host, "names")["claims"][0]["state"] == state);
}

/// It is part of the bridge, has a LAN, holds a name and has lost one, and announces, takes and refuses a prefix.
const WATCHED: usize = 5;
const GATEWAY: usize = 7;

fn sample_mesh(daemon: &Path, client: &Path) -> Net {
    let mut net = ring();
    net.install_everywhere(daemon);
    add_uplink(&net, GATEWAY);
    add_interface(&net, WATCHED, "lan0", &[]);
    let settings = format!(
        "lan = ['lan0']\nannounce = ['172.16.5.0/24']\naccept = ['172.16.0.0/12', 'default']\n\
         dns = ['127.0.0.1:5354']\nmetrics = '{METRICS}'\n"
    );
    net.configure(WATCHED, &settings);
    net.configure(6, "names = ['mast']\nannounce = ['192.168.7.0/24']");
    net.configure(GATEWAY, "gateway = true\nannounce = ['172.16.7.0/24']\nnames = ['roof']");
    net.start_all();
    net.install_everywhere(client);
    net.await_unsplit();
    await_claim(&net, GATEWAY, "held");
    until("the name is known", || net.json(WATCHED, "resolve roof")["outcome"] == "found");
    net.configure(WATCHED, &(settings + "names = ['roof', 'tower']"));
    printed(net.ntkd(WATCHED, "reload"));
    await_claim(&net, WATCHED, "lost");
    net.mesh.cut(1).unwrap();
    net
}

/// The JSON fields, and the metrics. Fields that depend on timing, as some of the links' do, are left out.
pub fn facts(daemon: &Path, client: &Path) -> (Facts, Facts) {
    let (net, mut facts) = (sample_mesh(daemon, client), Facts::new());
    // Notes one field of a command's answer, or with "" all of it, as soon as that has each of these texts.
    let mut note = |host, words: &str, field: &str, texts: &[&str]| {
        let mut value = Value::Null;
        until(&format!("`{words}` has {texts:?} in {field:?}"), || {
            value = net.json(host, words);
            if !field.is_empty() {
                value = value[field].take();
            }
            texts.iter().all(|text| value.to_string().contains(text))
        });
        let (command, plain) = (words.split(' ').next().unwrap(), net.ntkd(host, words));
        assert!(!plain.stdout.is_empty() || plain.status.code() == Some(3), "`{words}` printed nothing: {plain:?}");
        add_fields(&mut facts, format!("{command}.{field}").trim_end_matches('.'), &value);
    };
    note(WATCHED, "status", "bridges", &["gnode"]);
    note(WATCHED, "identities", "", &["ends_in_s", "main"]);
    net.await_all();
    note(WATCHED, "prefixes", "", &["announced", "172.16.7.0/24", "not_accepted", "0.0.0.0/0", "::/0"]);
    note(WATCHED, "status", "internet", &["0.0.0.0/0", "::/0"]);
    note(GATEWAY, "status", "internet", &[r#""shared""#]);
    note(WATCHED, "status", "lans", &[r#""ipv4":""#, r#""ipv6":""#]);
    note(WATCHED, "names", "", &["held", "lost", r#""holders":[""#]);
    note(WATCHED, "status", "names", &["held", "lost", r#""holders":[""#]);
    note(WATCHED, "resolve roof", "", &["found"]);
    note(WATCHED, "resolve cellar", "", &[r#""outcome":"free""#]);
    note(WATCHED, "resolve 192.0.2.1", "", &["outside"]);
    note(WATCHED, "route roof", "name", &["roof"]);
    note(WATCHED, "map", "name", &["tower"]);
    // Nothing is sent to these.
    note(WATCHED, "route 172.16.7.1", "outside", &[r#""way":"announced""#]);
    note(WATCHED, "route 172.16.5.1", "outside", &[r#""way":"own""#]);
    note(WATCHED, "route 192.168.7.1", "outside", &["not_accepted"]);
    note(WATCHED, "route 192.0.2.1", "outside", &[r#""way":"gateway""#]);
    note(GATEWAY, "route 192.0.2.1", "outside", &["wan0"]);
    for (words, list, path) in [("neighbours", "", "neighbours[].name"), ("map", "/routes", "map.routes[].name")] {
        until(&format!("`{words}` has a router's name"), || {
            let answer = net.json(WATCHED, words);
            answer.pointer(list).and_then(Value::as_array).is_some_and(|all| all.iter().any(|it| it["name"] == "mast"))
        });
        add_fields(&mut facts, path, &"mast".into());
    }
    add_fields(&mut facts, "sim", &simulation(client, &net.mesh.folder(0)));
    let mut metrics = metrics(&net, WATCHED);
    metrics.retain(|fact| !fact.starts_with("ntkd_link_"));
    (facts, metrics)
}

fn simulation(binary: &Path, folder: &Path) -> Value {
    let events = "60s claim 0 roof\n70s announce 1 172.16.1.0/24\n80s lookup 5 roof\n90s cut 1 2\n";
    fs::write(folder.join("events.txt"), events).unwrap();
    let words = "sim ring:12 --levels 8,8 --gateway 3 --events events.txt --weak-points --json".split(' ');
    serde_json::from_str(&printed(Command::new(binary).current_dir(folder).args(words).output().unwrap())).unwrap()
}
