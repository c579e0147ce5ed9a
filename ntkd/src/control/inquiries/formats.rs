//! The mesh for other programs.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use qspn_report::view::{LinkView, MeshView, RouterState, RouterView};
use serde_json::{Value, json};

use super::mesh_text::state;
use crate::{control::table::percent, log::plain};

fn addresses(router: &RouterView) -> Vec<String> {
    router.ipv4.iter().chain(&router.ipv6).map(ToString::to_string).collect()
}

/// The mesh as it is now, without what is missing. NetJSON and the simulator have one link for each pair, with one loss.
pub(super) fn netjson(mesh: &MeshView) -> Value {
    let node = |it: &RouterView| {
        let properties = json!({ "state": it.state, "gateway": it.is_gateway });
        json!({ "id": it.id, "label": it.label(), "local_addresses": addresses(it), "properties": properties })
    };
    let link = |it: &&LinkView| {
        // With this loss in each direction, as many round trips fail as on the real link.
        let loss = 1.0 - ((1.0 - it.loss) * (1.0 - it.loss_back)).sqrt();
        let kbit = it.bandwidth.map(|bits| bits / 1000).filter(|&kbit| kbit > 0);
        let properties = json!({ "loss": (loss * 1e3).round() / 1e3, "rtt_ms": it.rtt_ms, "bandwidth_kbit": kbit });
        json!({ "source": it.source, "target": it.target, "cost": it.cost, "properties": properties })
    };
    fn pair(link: &LinkView) -> (&String, &String) {
        ((&link.source).min(&link.target), (&link.source).max(&link.target))
    }
    let by_id = mesh.routers_by_id();
    let is_present = |id: &str| by_id.get(id).is_some_and(|router| router.state != RouterState::Missing);
    let mut links = Vec::from_iter(mesh.links.iter().filter(|link| is_present(&link.target)));
    tiny_sort::stable::sort_by_key(&mut links, |link| (pair(link), link.cost));
    links.dedup_by_key(|link| pair(link));
    let present = mesh.routers.iter().filter(|router| is_present(&router.id));
    json!({
        "type": "NetworkGraph", "protocol": "QSPN", "version": env!("CARGO_PKG_VERSION"), "metric": "cost",
        "router_id": mesh.asker, "nodes": Vec::from_iter(present.map(node)), "links": Vec::from_iter(links.iter().map(link)),
    })
}

/// The fields are those that yanic writes. What a router does not report, such as its load, is zero.
pub(super) fn meshviewer(mesh: &MeshView, now: SystemTime) -> Value {
    let ago = |seconds: u64| {
        let time = now.checked_sub(Duration::from_secs(seconds)).unwrap_or(UNIX_EPOCH).max(UNIX_EPOCH);
        humantime::format_rfc3339_seconds(time).to_string().replace('Z', "+0000")
    };
    // Meshviewer's links to a node work only with twelve hexadecimal digits, as in a MAC address.
    let short = |id: &str| {
        let hash = id.bytes().fold(0_u64, |hash, byte| hash.wrapping_mul(31).wrapping_add(byte.into()));
        format!("{:012x}", u64::from_str_radix(id, 16).unwrap_or(hash) & 0xffff_ffff_ffff)
    };
    let mac = |id: &str| Vec::from_iter((0..12).step_by(2).map(|at| short(id)[at..at + 2].to_owned())).join(":");
    let node = |it: &RouterView| {
        let gateway = |family| it.internet.iter().find(|exit| exit.family == family)?.gateway.as_deref().map(short);
        let (seen, release) = (it.missing_s.map_or(0, u64::from), it.release.map(|number| format!("release {number}")));
        let started = ago(it.uptime_s.unwrap_or(seen));
        let mut node = json!({
            "firstseen": started, "lastseen": ago(seen), "uptime": started,
            "is_online": it.state != RouterState::Missing, "is_gateway": it.is_gateway,
            "gateway": gateway("ipv4"), "gateway6": gateway("ipv6"),
            "node_id": short(&it.id), "mac": mac(&it.id), "addresses": addresses(it), "domain": "",
            "hostname": it.label(), "owner": it.contact, "location": it.location,
            "firmware": { "base": "ntkd", "release": release.unwrap_or_default() }, "autoupdater": { "enabled": false },
        });
        if let Some(fields) = node.as_object_mut() {
            let zeros =
                ["clients", "clients_wifi24", "clients_wifi5", "clients_other", "rootfs_usage", "loadavg", "nproc"];
            fields.extend(zeros.map(|key| (key.into(), 0.into())));
            fields.retain(|_, value| !value.is_null());
        }
        node
    };
    let link = |it: &LinkView| {
        let arriving = |loss: f64| (100.0 - 100.0 * loss).round() / 100.0;
        json!({
            "type": if it.signal_dbm.is_some() { "wifi" } else { "other" },
            "source": short(&it.source), "source_addr": mac(&it.source), "source_tq": arriving(it.loss),
            "target": short(&it.target), "target_addr": mac(&it.target), "target_tq": arriving(it.loss_back),
        })
    };
    let (nodes, links) = (Vec::from_iter(mesh.routers.iter().map(node)), Vec::from_iter(mesh.links.iter().map(link)));
    json!({ "timestamp": ago(0), "nodes": nodes, "links": links })
}

pub(super) fn dot(mesh: &MeshView) -> String {
    let quoted = |text: &str| format!("\"{}\"", plain(text).replace('\\', "\\\\").replace('"', "\\\""));
    let mut text = String::from("graph ntkd {\n");
    for router in &mesh.routers {
        let look = match router.state {
            RouterState::Missing => ", color=red, style=dashed",
            RouterState::NeedsAttention => ", fillcolor=orange, style=filled",
            RouterState::NoReport => ", color=gray",
            RouterState::Well => "",
        };
        let (id, label, shape) =
            (quoted(&router.id), quoted(router.label()), ["ellipse", "box"][usize::from(router.is_gateway)]);
        text += &format!("  {id} [label={label}, tooltip=\"{}\", shape={shape}{look}];\n", state(router));
    }
    for link in &mesh.links {
        let (cost, there, back) = (link.cost, percent(link.loss), percent(link.loss_back));
        let look =
            if link.is_bad() { format!("\"{cost}, loses {there} and {back}\", color=red") } else { cost.to_string() };
        text += &format!("  {} -- {} [label={look}];\n", quoted(&link.source), quoted(&link.target));
    }
    for link in &mesh.lost_links {
        text += &format!("  {} -- {} [color=red, style=dashed];\n", quoted(&link.source), quoted(&link.target));
    }
    text + "}\n"
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mesh() -> MeshView {
        let router = |id: &str, state| RouterView { id: id.into(), state, ..RouterView::default() };
        let mut routers = vec![router("00ff0123456789ab", RouterState::Well), router("1.2.3", RouterState::NoReport)];
        routers.push(RouterView { missing_s: Some(60), ..router("c", RouterState::Missing) });
        (routers[0].name, routers[0].uptime_s) = (Some("a\"];\\\n".into()), Some(u64::MAX));
        let link = |a: usize, b: usize, cost, loss| LinkView {
            source: routers[a].id.clone(),
            target: routers[b].id.clone(),
            cost,
            loss,
            ..LinkView::default()
        };
        MeshView { links: vec![link(0, 1, 900, 0.0), link(1, 0, 200, 0.36)], routers, ..MeshView::default() }
    }

    #[test]
    fn netjson_has_the_cheapest_link_of_a_pair_and_no_missing_router() {
        let graph = netjson(&mesh());
        assert_eq!((graph["nodes"].as_array().unwrap().len(), graph["links"].as_array().unwrap().len()), (2, 1));
        assert_eq!((&graph["links"][0]["cost"], &graph["links"][0]["properties"]["loss"]), (&json!(200), &json!(0.2)));
    }

    #[test]
    fn meshviewer_gets_its_own_ids_times_and_qualities() {
        let map = meshviewer(&mesh(), UNIX_EPOCH + Duration::from_secs(86_400));
        let (first, missing, link) = (&map["nodes"][0], &map["nodes"][2], &map["links"][1]);
        assert_eq!(
            [&first["node_id"], &first["mac"], &link["target"]],
            ["0123456789ab", "01:23:45:67:89:ab", "0123456789ab"]
        );
        assert_eq!([&first["uptime"], &missing["lastseen"]], ["1970-01-01T00:00:00+0000", "1970-01-01T23:59:00+0000"]);
        assert_eq!((&missing["is_online"], first.get("location")), (&json!(false), None));
        assert_eq!([&link["source_tq"], &link["target_tq"]], [0.64, 1.0]);
        assert_eq!(link["source"].as_str().unwrap().len(), 12);
    }

    #[test]
    fn a_name_stays_text_in_dot() {
        assert!(dot(&mesh()).contains(r#"[label="a\"];\\\\n", tooltip="#));
    }
}
