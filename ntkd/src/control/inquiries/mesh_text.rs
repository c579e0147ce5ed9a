//! The mesh in a terminal.

use qspn_report::view::{LinkView, MeshView, RouterState, RouterView};

use crate::control::{
    bridges::span,
    table::{bit_rate, or_dash, percent, render, with_header},
};

pub(super) fn state(router: &RouterView) -> &'static str {
    match router.state {
        RouterState::Missing => "missing",
        RouterState::NeedsAttention => "needs attention",
        RouterState::NoReport => "no report",
        RouterState::Well => "well",
    }
}

/// Its cost, its loss each way, its round trip and its speed.
pub(super) fn figures(link: &LinkView) -> [String; 5] {
    let (rtt, speed) = (format!("{:.1} ms", link.rtt_ms), or_dash(link.bandwidth.map(bit_rate)));
    [link.cost.to_string(), percent(link.loss), percent(link.loss_back), rtt, speed]
}

fn headline(mesh: &MeshView) -> String {
    let mut text = format!("routers: {}", mesh.routers.len());
    for same in mesh.routers.chunk_by(|a, b| a.state == b.state) {
        let state = if same.len() == 1 { state(&same[0]) } else { &state(&same[0]).replace("needs", "need") };
        text += &format!(", {} {state}", same.len());
    }
    text += &format!("; links: {}, {} bad", mesh.links.len(), mesh.links.iter().filter(|it| it.is_bad()).count());
    let clients = mesh.routers.iter().filter_map(|it| it.clients).reduce(u32::saturating_add);
    text + &clients.map_or(String::new(), |count| format!("; clients: {count}")) + "\n"
}

pub(super) fn text(mesh: &MeshView) -> String {
    let by_id = mesh.routers_by_id();
    let label = |id: &str| by_id.get(id).map_or(id, |router| router.label()).to_owned();
    let router = |it: &RouterView| {
        let gateway = match &it.gateway {
            _ if it.is_gateway => "shares its own".into(),
            Some(id) => label(id),
            None if it.internet.iter().any(|exit| exit.way == "uplink") => "own uplink".into(),
            None if it.internet.iter().any(|exit| exit.way == "mesh") => "unknown".into(),
            None => "-".into(),
        };
        let version = it.release.map(|release| match &it.version {
            Some(version) => format!("{version} r{release}"),
            None => format!("r{release}"),
        });
        // The two largest units are enough.
        let uptime = it.uptime_s.map(|time| Vec::from_iter(span(time).to_string().split(' ').take(2)).join(" "));
        let mut row = vec![or_dash(it.name.as_ref()), or_dash(it.address.as_ref()), or_dash(it.ipv4.or(it.ipv6))];
        row.extend([
            or_dash(Some(&it.id).filter(|&id| Some(id) != it.address.as_ref())),
            or_dash(version),
            or_dash(uptime),
            state(it).into(),
            gateway,
            or_dash(it.clients),
            it.prefixes.join(" "),
        ]);
        row
    };
    let link = |it: &LinkView| {
        let ends =
            [label(&it.source), or_dash(it.interface.as_ref()), label(&it.target), or_dash(it.interface_back.as_ref())];
        ends.into_iter().chain(figures(it)).collect()
    };
    let router_header = ["NAME", "ADDRESS", "IP", "ID", "VERSION", "UPTIME", "STATE", "GATEWAY", "CLIENTS", "PREFIXES"];
    let link_header = ["FROM", "ON", "TO", "ON", "COST", "LOSS", "LOSS-BACK", "RTT", "SPEED"];
    let parts = [
        headline(mesh),
        render(mesh.concerns.iter().map(|it| vec![it.kind.replace('_', " "), it.text.clone()])),
        with_header(&router_header, mesh.routers.iter().map(router)),
        if mesh.links.is_empty() { String::new() } else { with_header(&link_header, mesh.links.iter().map(link)) },
    ];
    Vec::from_iter(parts.into_iter().filter(|part| !part.is_empty())).join("\n")
}
