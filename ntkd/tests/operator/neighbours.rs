//! What `ntkd neighbours` says of routers that restart, stop or have other settings.

use qspn_lab::mesh::isolated;
use serde_json::Value;

use crate::node::{ALL_INTERFACES, Node, PATIENCE, line, printed, until};

fn only_row(node: &Node) -> Value {
    let rows = node.json(&["neighbours"]);
    assert!(rows.as_array().unwrap().len() <= 1, "{rows}");
    assert!(node.json(&["status"])["neighbours"].as_u64().unwrap() <= 1);
    rows[0].clone()
}

#[test]
fn a_neighbour_is_one_row_however_it_restarts() {
    isolated(|| {
        let mesh = line(2);
        let node = Node::start(&mesh, 0, ALL_INTERFACES);
        for says_goodbye in [false, false, true, false, true] {
            let mut other = Node::start(&mesh, 1, ALL_INTERFACES);
            until("the new run is used", || only_row(&node)["up"] == true && other.json(&["status"])["well"] == true);
            if says_goodbye {
                other.process.terminate(PATIENCE).unwrap();
                until("it is known to have stopped", || only_row(&node)["trouble"] == "it stopped");
                assert!(!other.log().contains("gave the link up"), "it blames its neighbour: {}", other.log());
            }
        }
        // Past the time at which it would count as silent.
        let uptime = || node.json(&["status"])["uptime_s"].as_u64().unwrap();
        let end = uptime() + 8;
        until("beats have been missed", || uptime() >= end);
        assert_eq!(only_row(&node)["trouble"], "it stopped");
    });
}

#[test]
fn the_setting_that_differs_is_named() {
    isolated(|| {
        let mesh = line(2);
        let node = Node::start(&mesh, 0, ALL_INTERFACES);
        for (settings, words) in [
            ("levels = '16,16'", "its levels are 16,16 and ours 256,256,256"),
            ("ipv6_prefix = 'fd12:3456::/32'", "its ipv6_prefix is fd12:3456::/32 and ours fd6e:746b::/32"),
            ("ipv4_prefix = 'off'\nsigned = true", "is off and ours 10.0.0.0/8; its signing is ed25519 and ours off"),
            ("internal_addresses = true", "its internal_addresses is true and ours false"),
        ] {
            let _other = Node::start(&mesh, 1, &format!("{ALL_INTERFACES}{settings}"));
            node.until_problem(&format!("{words}: make them the same"));
            until("the list has it too", || printed(node.ask(&["neighbours"])).contains(words));
            assert_eq!(only_row(&node)["up"], false);
            assert!(!printed(node.ask(&["status"])).contains("firewall"));
        }
    });
}
