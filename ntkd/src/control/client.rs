//! The commands that ask a running daemon.

use std::{fmt::Display, io::BufRead, net::IpAddr, time::Duration};

use anyhow::{Context, Result, ensure};

use super::{
    bridges,
    inquiries::RemoteQuery,
    lans,
    map::MapFormat,
    name_text, prefix_text,
    query::{Query, UNREADABLE, ask, read, send, unwrap_answer},
    request::{ControlCommand, ControlRequest},
    table::{bit_rate, or_dash, percent, render, with_header},
};
use crate::{
    log::{LogEvent, plain},
    stdout,
    view::{
        IdentityView, KeyUse, LookupVerdict, LookupView, NeighbourView, NodeAddress, OutsideWay, Reloaded,
        ResolutionOutcome, ResolutionView, RouteView, Status, named,
    },
};

fn joined(items: impl IntoIterator<Item = impl Display>, separator: &str) -> String {
    Vec::from_iter(items.into_iter().map(|item| item.to_string())).join(separator)
}

impl Display for NodeAddress {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.address {
            Some(address) => write!(f, "{address} ({})", joined(self.ipv4.iter().chain(&self.ipv6), ", ")),
            None => f.write_str("none"),
        }
    }
}

fn key_use(status: &Status) -> String {
    const OPEN: &str = "optional, so the mesh is still open";
    match (status.key, status.neighbours_without_key) {
        (None | Some(KeyUse::Off), _) => String::new(),
        (Some(KeyUse::Required), _) => "required, so the mesh is closed".into(),
        (Some(KeyUse::Optional), 0) => format!("{OPEN}; no neighbour lacks it, so key_optional can be turned off"),
        (Some(KeyUse::Optional), count) => format!("{OPEN}; neighbours that lack it: {count}, see `ntkd neighbours`"),
    }
}

pub fn status(query: &RemoteQuery) -> Result<()> {
    query.show(ControlCommand::Status, |status: Status| {
        let Status { counters: count, levels, network_nodes: nodes, .. } = &status;
        let size = if *nodes == 1 { "this node alone".into() } else { format!("about {nodes} nodes") };
        let used = status.interfaces.iter().filter_map(|it| Some(format!("{} ({})", it.name, it.transport.as_ref()?)));
        let mut rows = vec![("state", (if status.well { "well" } else { "needs attention" }).to_owned())];
        rows.extend(status.problems.iter().map(|problem| ("problem", problem.clone())));
        rows.extend([
            ("address", status.place().to_string()),
            ("internal", joined(&status.internal_addresses, ", ")),
            ("network", format!("{size}, levels {levels}, in {}", status.prefixes.join(" and "))),
        ]);
        rows.extend(status.names.iter().flat_map(name_text::status_rows));
        rows.extend(status.neighbours_without_names.iter().map(|it| ("no names", name_text::lacking_text(it))));
        rows.extend(status.bridges.iter().map(|bridge| ("bridge", bridges::text(bridge))));
        rows.extend(status.neighbours_blocking_bridges.iter().map(|it| ("no bridge", bridges::blocking_text(it))));
        rows.extend(status.neighbours_without_beats.iter().map(|it| {
            let (via, interface) = (named(&it.via, &it.name), it.interface.as_deref().unwrap_or("?"));
            (
                "unwatched",
                format!("neighbour {via} on {interface} knows no beats, so lost unicast goes unseen: upgrade its ntkd"),
            )
        }));
        rows.extend(status.internet.iter().map(|internet| ("internet", prefix_text::internet(internet))));
        rows.extend([
            ("prefixes", prefix_text::counts(status.prefix_counts)),
            ("key", key_use(&status)),
            ("interfaces", joined(used, ", ")),
        ]);
        rows.extend(status.lans.iter().map(|lan| ("lan", lans::text(lan))));
        rows.extend([
            ("neighbours", status.neighbours.to_string()),
            ("routes", status.routes.to_string()),
            ("identities", status.identities.to_string()),
            (
                "frames",
                format!(
                    "{} sent, {} received, {} malformed",
                    count.frames_sent, count.frames_received, count.malformed
                ),
            ),
            (
                "log",
                if count.log_lines_dropped > 0 {
                    format!("{} lines dropped", count.log_lines_dropped)
                } else {
                    String::new()
                },
            ),
            ("id", status.id.clone()),
            ("uptime", humantime::format_duration(Duration::from_secs(status.uptime_s)).to_string()),
        ]);
        render(rows.into_iter().filter(|(_, value)| !value.is_empty()).map(|(label, value)| vec![label.into(), value]))
    })
}

fn neighbour_state(neighbour: &NeighbourView) -> String {
    let faults = [
        neighbour.suspect.then(|| "suspect".to_owned()),
        neighbour.largest_packet.map(|size| format!("it gets no packets above {size} bytes")),
        (neighbour.has_key == Some(false)).then(|| "it lacks our key".to_owned()),
    ];
    match (&neighbour.trouble, joined(faults.iter().flatten(), " and ")) {
        (Some(trouble), _) => trouble.clone(),
        (None, faults) if faults.is_empty() => "up".into(),
        (None, faults) => format!("up, but {faults}"),
    }
}

pub fn neighbours(query: &RemoteQuery) -> Result<()> {
    let row = |it: NeighbourView, has_names: bool| {
        let (ip, state) = (or_dash(it.ipv4.or(it.ipv6)), neighbour_state(&it));
        let mut row = vec![it.interface, it.endpoint, or_dash(it.address), ip, it.cost.to_string()];
        row.extend([
            format!("{:.1} ms", it.rtt_ms),
            percent(it.loss),
            or_dash(it.watched.then(|| percent(it.loss_out))),
            or_dash(it.bandwidth.map(bit_rate)),
            or_dash(it.beat_interval_ms.map(|millis| format!("{:.1} s", millis as f64 / 1000.0))),
        ]);
        row.extend(has_names.then(|| or_dash(it.name)));
        row.push(state);
        row
    };
    query.show(ControlCommand::Neighbours, |all: Vec<NeighbourView>| {
        let has_names = all.iter().any(|it| it.name.is_some());
        let mut header =
            vec!["INTERFACE", "NEIGHBOUR", "ADDRESS", "IP", "COST", "RTT", "LOSS", "LOSS-OUT", "SPEED", "BEAT"];
        header.extend(has_names.then_some("NAME"));
        header.push("STATE");
        with_header(&header, all.into_iter().map(|it| row(it, has_names)))
    })
}

pub fn routes(query: &RemoteQuery, all: bool) -> Result<()> {
    query.show(ControlCommand::Routes, |routes: Vec<RouteView>| {
        let several = routes.iter().any(|route| route.identity != routes[0].identity);
        let mut header = vec!["G-NODE", "PREFIX", "NODES", "COST", "INTERFACE", "VIA"];
        let has_names =
            routes.iter().any(|it| it.name.is_some() || it.paths.iter().any(|path| path.via_name.is_some()));
        if has_names {
            header.extend(["NAME", "VIA-NAME"]);
        }
        if several {
            header.push("IDENTITY");
        }
        if all {
            header.extend(["USE", "HOPS"]);
        }
        let rows = routes.iter().flat_map(|route| {
            route.paths.iter().filter(|path| all || path.in_use).map(|path| {
                let mut row = vec![route.gnode.clone(), or_dash(route.prefixes.first()), route.nodes.to_string()];
                row.extend([path.cost.to_string(), or_dash(path.interface.as_ref()), or_dash(path.via.as_ref())]);
                if has_names {
                    row.extend([or_dash(route.name.as_ref()), or_dash(path.via_name.as_ref())]);
                }
                if several {
                    row.push(route.identity.clone());
                }
                if all {
                    row.extend([route.usage(path), path.way()]);
                }
                row
            })
        });
        with_header(&header, rows)
    })
}

pub fn route(query: &RemoteQuery, address: String) -> Result<()> {
    let view = query.ask(&ControlRequest { address: Some(address.clone()), ..ControlCommand::Route.into() })?;
    let lookup: LookupView = read(&view)?;
    let arrives = arrives(&lookup);
    let address = lookup.name.as_ref().map_or(address, |name| format!("{name} ({})", lookup.ip));
    let printed = query.query.print(&view, || Ok(explain(&address, lookup)));
    ensure!(arrives, "the mesh has no route to {address}");
    printed
}

/// Whether the mesh has a way to the address. A route of the host's own is not the mesh's.
fn arrives(lookup: &LookupView) -> bool {
    match &lookup.outside {
        None if lookup.verdict == LookupVerdict::Local => true,
        None => lookup.route.iter().flat_map(|it| &it.paths).any(|path| path.in_use),
        Some(outside) => match outside.way {
            OutsideWay::Announced | OutsideWay::Gateway => outside.prefix.iter().any(|it| !it.next_hops.is_empty()),
            OutsideWay::Own => true,
            OutsideWay::Host | OutsideWay::None => false,
        },
    }
}

fn explain(address: &str, lookup: LookupView) -> String {
    if let Some(outside) = &lookup.outside {
        let lines = prefix_text::outside(outside).into_iter().map(|line| plain(&line) + "\n");
        return format!("{} {}", plain(address), String::from_iter(lines));
    }
    let hint = match address.parse::<IpAddr>() {
        Ok(ip) if ip.to_canonical() != lookup.ip => {
            format!("that is the hierarchical address: write {ip}/32 for the IP one\n")
        }
        _ => String::new(),
    };
    let is_part = address.contains('/') && lookup.prefix.as_deref() != Some(address);
    let gnode = format!("{} ({})", or_dash(lookup.gnode.as_ref()), or_dash(lookup.prefix));
    let is_group = lookup.gnode.is_some_and(|name| name.ends_with('*'));
    let verdict = match (lookup.verdict, &lookup.route) {
        (LookupVerdict::Outside, _) => "is outside the mesh's prefixes, so the host's other routes decide".into(),
        (LookupVerdict::Vacant, _) => format!("is in this node's own g-node {gnode}, where nobody in reach holds it"),
        (_, None) if is_group && is_part => {
            format!("spans several members of this node's own g-node {gnode}: ask for one address")
        }
        (_, None) if is_group => format!("is this node's own g-node {gnode}"),
        (_, None) => format!("is this node, {gnode}"),
        (_, Some(route)) if is_group => {
            format!("is in g-node {gnode} of about {} nodes, which know the rest of the way", route.nodes)
        }
        (_, Some(RouteView { name: Some(name), .. })) => format!("is node {gnode}, named {name}"),
        (_, Some(_)) => format!("is node {gnode}"),
    };
    let internal = lookup.internal_to.map_or(String::new(), |gnode| format!(", internal to {gnode},"));
    let paths = lookup.route.iter().flat_map(|route| route.paths.iter().map(move |path| (route, path)));
    let paths = paths.map(|(route, path)| {
        vec![format!("  {}", route.usage(path)), format!("cost {}", path.cost), path.exit(), path.way()]
    });
    plain(&format!("{address}{internal} {verdict}")) + "\n" + &render(paths) + &hint
}

pub fn names(query: &RemoteQuery) -> Result<()> {
    query.show(ControlCommand::Names, name_text::table)
}

/// A lookup that has found nothing. Its exit status tells a script whether to ask again.
#[derive(Debug, thiserror::Error)]
#[error("{why}")]
pub struct Unresolved {
    why: String,
    pub status: u8,
}

pub fn resolve(query: &Query, text: String) -> Result<()> {
    let view = ask(&query.socket()?, &ControlRequest { address: Some(text), ..ControlCommand::Resolve.into() })?;
    let found: ResolutionView = read(&view)?;
    let printed = query.print(&view, || Ok(name_text::pairs(&found)));
    let Some(why) = name_text::failure(&found) else { return printed };
    // 1 is for any other error, and 2 for a wrong command line.
    let status = if matches!(found.outcome, ResolutionOutcome::Free | ResolutionOutcome::Outside) { 3 } else { 4 };
    Err(Unresolved { why, status }.into())
}

pub fn map(query: &Query, format: MapFormat) -> Result<()> {
    query.show(ControlCommand::Map, |map| format.draw(&map))
}

pub fn watch(query: &Query) -> Result<()> {
    let (mut line, mut stream) = send(&query.socket()?, &ControlCommand::Watch.into())?;
    unwrap_answer(&line)?;
    stream.get_ref().set_read_timeout(None)?;
    loop {
        line.clear();
        let whole = stream.read_until(b'\n', &mut line).is_ok() && line.ends_with(b"\n");
        ensure!(whole, "the daemon has stopped");
        let event: LogEvent = read(&serde_json::from_slice(&line).context(UNREADABLE)?)?;
        stdout::print(&if query.json { event.json() } else { event.text(true) })?;
    }
}

pub fn reload(query: &Query) -> Result<()> {
    query.show(ControlCommand::Reload, |reloaded: Reloaded| {
        render(
            [reloaded.summary()]
                .into_iter()
                .chain(reloaded.shortfall().map(|it| it.to_string()))
                .map(|line| vec![line]),
        )
    })
}

pub fn identities(query: &Query) -> Result<()> {
    let row = |it: IdentityView| {
        let age = humantime::format_duration(Duration::from_secs(it.age_s)).to_string();
        vec![it.role, it.address, it.arcs.to_string(), age, it.id, it.reason]
    };
    let header = ["ROLE", "ADDRESS", "ARCS", "AGE", "ID", "WHY"];
    query.show(ControlCommand::Identities, |all: Vec<_>| with_header(&header, all.into_iter().map(row)))
}

pub fn migrate(query: &Query, level: u8) -> Result<()> {
    query.show(ControlRequest { level: Some(level), ..ControlCommand::Migrate.into() }, |place: NodeAddress| {
        format!("now at {place}\n")
    })
}

/// For the demo, which talks to its own daemons.
#[cfg(feature = "lab")]
pub mod direct {
    use std::path::Path;

    use super::{ControlCommand, ControlRequest, IdentityView, NodeAddress, ResolutionView, Result, Status, ask, read};

    pub fn status(socket: &Path) -> Result<Status> {
        read(&ask(socket, &ControlCommand::Status.into())?)
    }

    pub fn identities(socket: &Path) -> Result<Vec<IdentityView>> {
        read(&ask(socket, &ControlCommand::Identities.into())?)
    }

    pub fn resolve(socket: &Path, name: &str) -> Result<ResolutionView> {
        read(&ask(socket, &ControlRequest { address: Some(name.into()), ..ControlCommand::Resolve.into() })?)
    }

    pub fn migrate(socket: &Path) -> Result<NodeAddress> {
        read(&ask(socket, &ControlRequest { level: Some(0), ..ControlCommand::Migrate.into() })?)
    }
}
