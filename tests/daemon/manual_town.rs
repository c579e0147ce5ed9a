//! The guide's daily jobs, on the five routers of its examples.
//!
//! ```text
//! provider - gate --- roof
//!               \     /
//!                mill --- shed
//!                 |
//!   provider - tower
//! ```

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
};

use ntkd_tests::*;

use crate::{
    guide::{self, block},
    manual::{await_ping, write},
    reader::{add_settings, await_output, follow, settings_folder},
};

const GATE: usize = 0;
const ROOF: usize = 1;
const MILL: usize = 2;
const TOWER: usize = 3;
const SHED: usize = 4;
const ROUTERS: [usize; 5] = [GATE, ROOF, MILL, TOWER, SHED];
/// A gateway, and its provider.
const UPLINKS: [(usize, usize); 2] = [(GATE, 5), (TOWER, 6)];
const LINKS: &[(usize, usize)] =
    &[(GATE, ROOF), (GATE, MILL), (ROOF, MILL), (MILL, TOWER), (MILL, SHED), UPLINKS[0], UPLINKS[1]];

/// No router shares anything yet.
fn town() -> Net {
    let mut net = Net::new(LINKS, Wired, "");
    net.seat(&ROUTERS.map(|router| [1, 2, router as u32 + 1]));
    for (router, name) in ROUTERS.into_iter().zip(["gate", "roof", "mill", "tower", "shed"]) {
        let mut interfaces = net.mesh.interfaces(router);
        if UPLINKS.iter().any(|uplink| uplink.0 == router) {
            interfaces.pop();
        }
        net.configure(router, &format!("interfaces = {interfaces:?}\nresolv_file = '/dev/null'\n"));
        let names = block("names", "Name a router", "toml");
        add_settings(&net, router, &names.replace("roof", name));
        net.start_with(router, "");
    }
    net.await_among(&ROUTERS);
    net
}

/// The answer to an HTTP request that a router makes of itself.
fn get(net: &Net, router: usize, address: &str, path: &str) -> String {
    let mut answer = String::new();
    if let Ok(mut stream) = net.mesh.inside(router, || TcpStream::connect(address)).unwrap() {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(format!("GET {path} HTTP/1.0\r\nHost: {address}\r\n\r\n").as_bytes()).unwrap();
        stream.read_to_string(&mut answer).unwrap();
    }
    answer
}

/// From one end of the town to the other, through `mill`.
fn start_traffic(net: &Net) -> Echoes {
    Echoes::start(net, &[V4, V6].map(|family| [ROOF, SHED].map(|router| (router, net.ip(router, family)))))
}

#[test]
fn a_fault_on_another_router_is_seen_in_each_way() {
    scenario(&["dig", "sh"], || {
        let mut net = town();
        add_settings(&net, SHED, "announce = ['192.168.9.0/24']\n");
        printed(net.ntkd(SHED, "reload"));
        net.mesh.set_address(ROOF, [192, 168, 7, 1].into(), true).unwrap();
        for (page, heading) in
            [("watching", "Serve the page"), ("watching", "Get alerts"), ("names", "Let every program use the names")]
        {
            add_settings(&net, ROOF, &block(page, heading, "toml"));
        }
        let (ip, fault) = (net.ip(ROOF, V4), "problem shed: this host has no route to 1 of the prefixes");
        await_output(&net, ROOF, guide::CLAIM_NAME, &[&format!("roof.ntk.internal {ip},"), " held"]);

        await_output(&net, ROOF, guide::SEE_MESH, &["routers: 5, 1 needs attention, 4 well; links: 5", fault]);
        await_output(&net, ROOF, guide::TRACE, &["1 mill 1.2.3 well", "it arrives at tower", "it arrives at roof"]);
        await_output(&net, ROOF, guide::ASK, &["state needs attention", "names shed.ntk.internal", "mill up"]);
        until("the page is served", || get(&net, ROOF, "192.168.7.1:8080", "/").contains("<html"));
        until("the metrics are served", || {
            let metrics = get(&net, ROOF, "127.0.0.1:9276", "/metrics");
            metrics.contains("\nntkd_well 1\n") && metrics.contains("\nntkd_bridges 0\n")
        });
        follow(&mut net, ROOF, guide::EXPORT);
        for file in ["mesh.html", "meshviewer.json"] {
            assert!(fs::read_to_string(net.mesh.folder(ROOF).join(file)).unwrap().contains("tower"), "{file}");
        }
        await_output(&net, ROOF, guide::LIVE_WEAK_POINTS, &["3 weak points", r#"1 node "mill" 2"#]);

        await_output(&net, ROOF, guide::FIND_FAULTS, &["state well", fault]);
        await_output(&net, ROOF, guide::FIND_NEIGHBOUR, &["gate up", "mill up"]);
        await_output(
            &net,
            ROOF,
            guide::FIND_PATH,
            &["it arrives at shed, unless a problem above", "1.2.3 (mill) > 1.2.5 (shed)"],
        );
        await_output(&net, ROOF, guide::FIND_LAN, &["192.168.9.0/24 taken"]);
        await_output(&net, ROOF, guide::FIND_NAME, &[&format!("{} roof.ntk.internal {ip}", net.ip(ROOF, V6))]);
    });
}

#[test]
fn two_routers_share_their_uplinks_and_a_third_chooses_the_farther() {
    scenario(&["nft", "ping", "sh"], || {
        let net = town();
        for (gateway, provider) in UPLINKS {
            net.mesh.set_up_uplink(gateway, provider, [203, 0, 113, 1].into()).unwrap();
            add_settings(&net, gateway, &block("gateway", "Share your uplink", "toml"));
            await_output(&net, gateway, guide::SHARE_UPLINK, &["IPv4: own uplink on", "shared for"]);
        }
        await_output(&net, ROOF, guide::LIST_GATEWAYS, &["IPv4 1.2.1 (gate), since it is the cheapest"]);
        add_settings(&net, ROOF, &block("gateway", "Choose a gateway", "toml"));
        await_output(&net, ROOF, guide::CHANGE_SETTING, &["reloaded: applied", "gateway_prefer = [\"tower\"]"]);
        await_output(&net, ROOF, guide::LIST_GATEWAYS, &["avoided", "IPv4 1.2.4 (tower), since `gateway_prefer`"]);
        await_ping(&net, ROOF, "203.0.113.1");
    });
}

#[test]
fn a_relay_is_drained_and_restarted_under_traffic_and_a_cleared_router_is_a_new_one() {
    scenario(&["sh"], || {
        let mut net = town();
        await_output(&net, MILL, guide::DRAIN, &["traffic has ebbed; it is the only way", "1.2.5 (shed)"]);
        assert!(net.has_problem(MILL, "is drained"));
        follow(&mut net, MILL, guide::END_DRAIN);
        until("the relay is well", || net.json(MILL, "status")["well"] == true);

        let traffic = start_traffic(&net);
        follow(&mut net, MILL, guide::RESTART);
        until("the relay has all its routes again", || net.json(MILL, "status")["routes"] == 4);
        assert_eq!(traffic.take_losses(), [""; 0]);

        let identity = |net: &Net| [net.json(TOWER, "status")["id"].take(), net.json(TOWER, "names")["key"].take()];
        let old = identity(&net);
        follow(&mut net, TOWER, guide::CLEAR_STATE);
        net.start_with(TOWER, "");
        until("it has another id and another key", || {
            identity(&net).iter().zip(&old).all(|(new, old)| new.is_string() && old.is_string() && new != old)
        });
    });
}

#[test]
fn the_mesh_is_closed_and_a_member_is_shut_out_with_no_packet_lost() {
    scenario(&["sed", "sh"], || {
        let mut net = town();
        let traffic = start_traffic(&net);
        let copy_key = |net: &Net, routers: &[usize]| {
            for &router in routers {
                fs::copy(settings_folder(net, ROOF).join("key"), settings_folder(net, router).join("key")).unwrap();
            }
        };
        follow(&mut net, ROOF, guide::MAKE_KEY);
        copy_key(&net, &[GATE, MILL, TOWER, SHED]);
        for router in ROUTERS {
            add_settings(&net, router, &block("closing", "2. Use the key, but do not require it", "toml"));
            await_output(&net, router, guide::USE_KEY, &["key optional, so the mesh is still open"]);
        }
        for router in ROUTERS {
            await_output(&net, router, guide::USE_KEY, &["no neighbour lacks it"]);
        }
        for router in ROUTERS {
            await_output(&net, router, guide::REQUIRE_KEY, &["key required, so the mesh is closed"]);
        }

        let report = follow(&mut net, ROOF, guide::ADD_KEY);
        assert!(report.lines().any(|line| line.contains("is still missing on") && line.contains("tower")), "{report}");
        for router in [GATE, MILL, SHED] {
            copy_key(&net, &[router]);
            printed(net.ntkd(router, "reload"));
        }
        for router in [ROOF, GATE, MILL, SHED] {
            follow(&mut net, router, guide::REMOVE_KEY);
        }
        until("the router with the old key is shut out", || net.refuses_neighbour(MILL, "wrong key"));
        assert_eq!(traffic.take_losses(), [""; 0]);
    });
}

#[test]
fn the_simulator_prints_what_the_page_on_planning_shows() {
    scenario(&["sh"], || {
        let mut net = Net::new(PAIR, Wired, "");
        write(&net, 0, "mesh.csv", &block("planning", "Find the weak points", "csv"));
        write(&net, 0, "faults.txt", &block("planning", "Rehearse an outage", "events"));
        let ranking = follow(&mut net, 0, guide::WEAK_POINTS);
        assert!(ranking.contains(block("planning", "Find the weak points", "text").trim_end_matches("...\n")));
        // The times and bytes change with the protocol. Who is cut off does not.
        await_output(&net, 0, guide::REHEARSE, &["cut gate roof", "4 parts, with 3 nodes cut off", "all hold"]);
        assert!(net.mesh.folder(0).join("mesh.html").exists());

        add_settings(&net, 0, &block("planning", "Choose the prefixes", "toml"));
        net.start(0);
        until("the levels fit the prefix", || {
            net.json(0, "status")["ipv4"].as_str().is_some_and(|ip| ip.starts_with("10.99."))
        });
    });
}
