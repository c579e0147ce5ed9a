//! `ntkd route` and `ntkd map`.

use std::io;

use qspn_lab::{
    mesh::{Mesh, isolated},
    topology::Topology,
};
use serde_json::Value;

use crate::node::{ALL_INTERFACES, Node, failure, line, printed, until_settled};

fn start(mesh: &Mesh, settings: &str) -> Vec<Node> {
    let settings = format!("{ALL_INTERFACES}{settings}");
    let nodes = Vec::from_iter((0..mesh.size()).map(|host| Node::start(mesh, host, &settings)));
    until_settled(mesh, &nodes[0], mesh.size() - 1);
    nodes
}

#[test]
fn every_name_of_a_node_leads_to_its_route() {
    isolated(|| {
        let mesh = line(3);
        let nodes = start(&mesh, "internal_addresses = true");
        let (near, far) = (nodes[0].json(&["status"]), nodes[2].json(&["status"]));
        let names = |status: &Value| {
            let global = ["address", "ipv4", "ipv6"].map(|key| &status[key]);
            let all = global.into_iter().chain(status["internal_addresses"].as_array().unwrap());
            Vec::from_iter(all.map(|name| name.as_str().unwrap().to_owned()))
        };
        assert_eq!(names(&far).len(), 7);
        for (number, name) in names(&far).iter().enumerate() {
            let way = nodes[0].json(&["route", name]);
            assert_eq!((&way["gnode"], way["internal_to"].is_string()), (&far["address"], number >= 3), "{way}");
            assert_eq!(way["route"]["paths"][0]["hops"].as_array().unwrap().len(), 2);
            assert!(printed(nodes[0].ask(&["route", name])).contains("on mesh0"));
        }
        let route = &nodes[0].json(&["routes"])[0];
        for prefix in route["prefixes"].as_array().unwrap() {
            assert_eq!(nodes[0].json(&["route", prefix.as_str().unwrap()])["route"]["gnode"], route["gnode"]);
        }
        assert!(printed(nodes[0].ask(&["route", "10.0.0.0/8"])).contains("is this node's own g-node *.*.*"));
        assert!(printed(nodes[0].ask(&["route", "10.0.0.0/9"])).contains("spans several members"));
        assert_eq!(nodes[0].json(&["route", "192.0.2.0/24"])["verdict"], "outside");
        for name in names(&near) {
            assert!(printed(nodes[0].ask(&["route", &name])).contains("is this node"));
        }
        let top: u32 = names(&near)[0].split('.').next().unwrap().parse().unwrap();
        let vacant = format!("{}.0.0", (top + 1) % 200);
        for (name, verdict) in [(vacant.as_str(), "vacant"), ("192.0.2.1", "outside")] {
            assert_eq!(nodes[0].json(&["route", name])["verdict"], verdict);
            assert!(failure(nodes[0].ask(&["route", name])).contains("no route"));
            let (_, closed) = io::pipe().unwrap();
            assert!(failure(nodes[0].command(&["route", name]).stdout(closed).output().unwrap()).contains("no route"));
        }
        assert!(failure(nodes[0].ask(&["route", "1.2.999"])).contains("fit levels 256,256,256"));
        let full = std::fs::File::options().write(true).open("/dev/full").unwrap();
        assert!(failure(nodes[0].command(&["status"]).stdout(full).output().unwrap()).contains("standard output"));
    });
}

#[test]
fn an_ipv4_prefix_that_was_asked_for_and_is_too_small_is_a_problem() {
    isolated(|| {
        let mesh = line(2);
        let nodes = ["ipv4_prefix = '10.99.0.0/16'", "ipv4_prefix = 'off'"].into_iter().enumerate();
        let nodes = Vec::from_iter(nodes.map(|(host, it)| Node::start(&mesh, host, &format!("{ALL_INTERFACES}{it}"))));
        nodes[1].until_well();
        nodes[0].until_problem("do not fit 10.99.0.0/16, so the mesh runs on IPv6 alone: set levels = \\\"16,16,256");
        nodes[0].reload(&format!("{ALL_INTERFACES}ipv4_prefix = 'off'"));
        nodes[0].until_well();

        drop(nodes);
        let nodes = [0, 1].map(|host| Node::start(&mesh, host, &format!("{ALL_INTERFACES}levels = '256,256,256,256'")));
        nodes[0].until_well();
    });
}

#[test]
#[cfg(feature = "udp")]
fn peers_that_cannot_be_sent_to_show_beside_a_working_multicast() {
    isolated(|| {
        let mesh = line(2);
        let settings = "[[interface]]\nname = 'mesh0'\npeers = ['2001:db8::2', '192.0.2.2']";
        let (node, _other) = (Node::start(&mesh, 0, settings), Node::start(&mesh, 1, ALL_INTERFACES));
        until_settled(&mesh, &node, 1);
        node.until_problem("peer 2001:db8::2 on mesh0 cannot be sent to (Network is unreachable");
        node.until_problem("peer 192.0.2.2 on mesh0 cannot be sent to (it does not answer ARP)");
        for host in [0, 1] {
            crate::node::run(&mesh, host, &format!("ip address add 192.0.2.{}/24 dev mesh0", host + 1));
            crate::node::run(&mesh, host, &format!("ip address add 2001:db8::{}/64 dev mesh0 nodad", host + 1));
        }
        node.until_well();
    });
}

#[test]
fn the_map_is_drawn_in_each_format() {
    isolated(|| {
        let mesh = line(3);
        let nodes = start(&mesh, "");
        let address = |host: usize| nodes[host].json(&["status"])["address"].as_str().unwrap().to_owned();
        let tree = printed(nodes[0].ask(&["map"]));
        assert!(tree.lines().nth(1).unwrap().starts_with("*.*.*") && tree.ends_with("this node\n"), "{tree}");
        assert!((0..3).all(|host| tree.contains(&format!("- {} ", address(host)))), "{tree}");

        let netjson = printed(nodes[0].ask(&["map", "--format", "netjson"]));
        let graph: Value = serde_json::from_str(&netjson).unwrap();
        assert_eq!(graph["type"], "NetworkGraph");
        assert!(["protocol", "version", "metric"].iter().all(|&key| graph[key].is_string()));
        assert!(graph["links"].as_array().unwrap().iter().all(|link| link["cost"].as_u64() >= Some(1)));
        let topology = Topology::parse("map.json", netjson.as_bytes()).unwrap();
        let middle = topology.names.iter().position(|name| *name == address(1)).unwrap();
        assert_eq!((topology.names.len(), topology.links.len(), topology.neighbours()[middle].len()), (3, 2, 2));

        let dot = printed(nodes[0].ask(&["map", "--format", "dot"]));
        assert_eq!(dot.matches("\" -- \"").count(), 2, "{dot}");

        for command in ["map", "watch", "routes"] {
            let (_, closed) = io::pipe().unwrap();
            let output = nodes[0].command(&[command]).stdout(closed).output().unwrap();
            assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
        }
    });
}
