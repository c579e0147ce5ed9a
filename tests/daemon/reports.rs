//! `mesh`, `trace` and `--at` on real daemons, and what a router keeps to itself.

use std::{fs, process::Command};

use ntkd_tests::*;
use serde_json::{Value, json};

const LINE_OF_FOUR: &[(usize, usize)] = &[(0, 1), (1, 2), (2, 3)];

/// Host `n` is called `roof{n}`. Hosts 0 and 1 share a g-node, and so do 2 and 3.
fn named(links: &[(usize, usize)], settings: &[&str]) -> Net {
    let mut net = Net::new(links, Wired, "");
    net.seat(&[[1, 2, 1], [1, 2, 2], [1, 3, 1], [1, 3, 2]][..net.hosts().len()]);
    for host in net.hosts() {
        net.configure(host, &format!("names = 'roof{host}'\n{}", settings.get(host).unwrap_or(&"")));
    }
    net.boot();
    for host in net.hosts() {
        crate::names::await_resolved(&net, 0, &format!("roof{host}"), host);
    }
    net
}

fn router(mesh: &Value, name: &str) -> Value {
    mesh["routers"].as_array().into_iter().flatten().find(|it| it["name"] == name).cloned().unwrap_or_default()
}

fn hops(leg: &Value) -> Vec<&str> {
    leg["hops"].as_array().unwrap().iter().map(|hop| hop["router"]["name"].as_str().unwrap()).collect()
}

/// Everything that host 0 can be told by a router.
fn all_told_by(net: &Net, name: &str) -> String {
    let commands = ["status", "neighbours", "routes", "prefixes", "names", "route 10.1.2.1", "route 192.168.77.9"];
    let remote = commands.iter().map(|command| net.json(0, &format!("{command} --at {name}")));
    String::from_iter(remote.chain([net.json(0, "mesh")]).inspect(|it| assert!(!it.is_null())).map(|it| it.to_string()))
}

#[test]
fn what_is_wrong_comes_first_and_shows_where_forwarding_is_broken() {
    scenario(&["nft"], || {
        let mut net = named(LINE_OF_FOUR, &["", "", "announce = '192.168.9.0/24'"]);
        net.run(1, "nft add table inet wall");
        net.run(1, "nft add chain inet wall through { type filter hook forward priority 0 ; policy drop ; }");
        net.kill(3);
        until("host 3 is missing", || router(&net.json(0, "mesh"), "roof3")["missing_s"].is_u64());
        let text = printed(net.ntkd(0, "mesh"));
        let lines = Vec::from_iter(text.lines());
        assert!(lines[2].starts_with("missing") && lines[2].ends_with("ago, by roof2"), "{text}");
        assert!(text.contains("roof2: this host has no route to 1 of the prefixes"), "{text}");
        let mesh = net.json(0, "mesh");
        assert_eq!(router(&mesh, "roof2")["prefixes"], json!(["192.168.9.0/24"]));
        assert_eq!(
            (mesh["links"].as_array().unwrap().len(), &mesh["lost_links"][0]["target"]),
            (2, &json!("0000000000000004"))
        );

        for at in ["roof2", "ROOF2.ntk.internal", "1.3.1", "10.1.3.1", "0000000000000003", "192.168.9.7"] {
            assert_eq!(net.json(0, &format!("status --at {at}"))["id"], "0000000000000003", "{at}");
        }
        complaint(net.ntkd(0, "status --at 1.3.*"), &["not one router"]);
        complaint(net.ntkd(0, "status --at 1.3.9"), &["cannot ask 1.3.9"]);
        complaint(net.ntkd(0, "status --at 00000000000000aa"), &["no router that answers has the id"]);
        assert_eq!(net.ntkd(0, "reload --at roof2").status.code(), Some(2));
    });
}

#[test]
fn routers_are_shown_by_name_and_traced_both_ways() {
    scenario(&["ip"], || {
        let net = named(LINE_OF_FOUR, &["", "", "gateway = true", "announce = '192.168.9.0/24'"]);
        for (host, address) in [(2, "198.51.100.2/24"), (3, "192.168.9.1/24")] {
            for line in ["link add side type veth peer far", "link set side up", "link set far up"] {
                net.run(host, &format!("ip {line}"));
            }
            net.run(host, &format!("ip address add {address} dev side"));
        }
        net.run(2, "ip route add default via 198.51.100.1");
        let owners = |words| Vec::from_iter(net.list(0, words).iter().map(|it| it["router_name"].clone()));
        until("the owners are named", || owners("prefixes") == ["roof2", "roof3"]);
        assert_eq!(owners("prefixes --at roof3"), ["roof2", "roof3"]);
        let (routes, route) = (printed(net.ntkd(0, "routes")), printed(net.ntkd(0, "route roof3")));
        assert!(
            routes.lines().skip(1).all(|line| line.ends_with("roof1")) && route.contains("(roof1) on mesh0"),
            "{routes}{route}"
        );

        for (target, end, last) in [("roof3", "router", 3), ("192.168.9.7", "lan", 3), ("203.0.113.1", "uplink", 2)] {
            let (trace, mut way) =
                (net.json(0, &format!("trace {target}")), ["roof0", "roof1", "roof2", "roof3"][..=last].to_vec());
            assert_eq!((hops(&trace["there"]), &trace["there"]["end"]), (way.clone(), &json!(end)));
            way.reverse();
            assert_eq!(hops(&trace["back"]), way);
        }
        assert_eq!(net.json(2, "trace 198.51.100.1")["there"]["end"], "host_route");
        assert_eq!(net.json(2, "trace 203.0.113.1")["there"]["end"], "uplink");
        let lost = net.ntkd(0, "trace 1.3.9");
        assert!(
            !lost.status.success()
                && String::from_utf8_lossy(&lost.stdout).contains("it ends at roof2, which has no route")
        );

        let file = net.mesh.folder(0).join("mesh.json");
        fs::write(&file, printed(net.ntkd(0, "mesh --format netjson"))).unwrap();
        let report =
            printed(Command::new(ntkd()).arg("sim").arg(file).args(["--weak-points", "--json"]).output().unwrap());
        let worst = serde_json::from_str::<Value>(&report).unwrap()["weak_points"].to_string();
        assert!(worst.contains("roof2") && worst.contains("\"without_internet\":3"), "{worst}");
    });
}

#[test]
fn a_router_keeps_its_private_networks_and_files_to_itself_and_says_less_on_request() {
    scenario(&["ip"], || {
        let owner = "contact = 'owner@example.org'\nlocation = [45.5, -9.25]\nservices = ['Wiki http://wiki/']";
        let checks = "gateway = true\ngateway_check = '203.0.113.77'";
        let net = named(LINE, &["", "", &format!("{owner}\n{checks}\ndns = '192.168.77.1'")]);
        for line in ["link add side type veth peer far", "link set side up", "link set far up"] {
            net.run(2, &format!("ip {line}"));
        }
        for line in [
            "address add 198.51.100.2/24 dev side",
            "route add default via 198.51.100.1",
            "route add 192.168.77.0/24 dev far",
        ] {
            net.run(2, &format!("ip {line}"));
        }
        net.configure(2, "secret_word = 1");
        assert!(!net.ntkd(2, "reload").status.success());
        until("the uplink is dead", || net.has_problem(2, "no answer from 203.0.113.77"));
        let (own, told) = (net.json(2, "status").to_string(), all_told_by(&net, "roof2"));
        for secret in ["203.0.113.77", "198.51.100.1", "192.168.77.1", "secret_word", "names.key", "ntkd.toml"] {
            assert!(own.contains(secret) && !told.contains(secret), "{secret} in {told}");
        }
        assert!(
            !told.contains("192.168.77.0") && told.contains("uplink_dead") && told.contains("reload_failed"),
            "{told}"
        );
        let seen = router(&net.json(0, "mesh"), "roof2");
        assert_eq!([&seen["contact"], &seen["services"][0]["url"]], ["owner@example.org", "http://wiki/"]);
        assert_eq!(seen["location"], json!({ "latitude": 45.5, "longitude": -9.25 }));

        for (word, state) in [("basic", "needs_attention"), ("off", "no_report")] {
            net.configure(2, &format!("names = 'roof2'\n{owner}\n{checks}\nreport = '{word}'"));
            printed(net.ntkd(2, "reload"));
            let seen = router(&net.json(0, "mesh"), "roof2");
            assert_eq!(
                [&seen["state"], &seen["contact"], &seen["location"]],
                [&json!(state), &Value::Null, &Value::Null]
            );
            assert!(!seen.to_string().contains("no answer"), "{seen}");
            complaint(net.ntkd(0, "status --at roof2"), &["withholds"]);
        }
    });
}

#[test]
fn the_mesh_says_who_still_lacks_a_new_key() {
    scenario(&[], || {
        let mut net = Net::new(LINE, Wired, "");
        let [old, new] = [(); 2].map(|()| printed(Command::new(ntkd()).arg("keygen").output().unwrap()));
        for host in net.hosts() {
            let file = net.mesh.folder(host).join("key");
            fs::write(&file, if host == 2 { old.clone() } else { format!("{old}{new}") }).unwrap();
            net.configure(host, &format!("names = 'roof{host}'\nkey_file = {file:?}"));
        }
        net.boot();
        let is_named =
            |it: &Value| it["kind"] == "key" && it["text"].as_str().unwrap().ends_with("is still missing on roof2");
        until("host 2 is named", || {
            net.json(0, "mesh")["concerns"].as_array().is_some_and(|all| all.iter().any(is_named))
        });
    });
}
