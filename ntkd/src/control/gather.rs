//! Asks the actors, and turns their reports into views.

use std::{net::IpAddr, time::Duration};

use anyhow::{Context, Result, bail};
use ntkd_problems::{HostFault, NeighbourFault, Problem};
use qspn_core::{
    link::LinkReport,
    map::{MapReport, RouteReport},
    wire::{Features, Role},
};
use qspn_hier::{Address, Block, Coordinate, Level, Plan, Summary};
use tokio::time::timeout;

use super::{
    advice,
    backend::{Audience, Backend},
    bridges,
    labels::Labels,
    lans,
    lookup::{self, LookupTarget},
    machines::{STOPPING, links, maps, system},
    name_text, outside,
    prefix_table::PrefixDescriber,
    sharing_status,
};
use crate::{
    daemon::{Daemon, call},
    kernel::LanReport,
    log,
    view::{
        GnodeView, IdentityView, KeyUse, LookupVerdict, LookupView, MapView, NamesView, NeighbourView, NextHopView,
        NodeAddress, PathView, ResolutionView, RouteView, Status, named,
    },
};

/// How long `status` waits for the kernel's thread.
const KERNEL_PATIENCE: Duration = Duration::from_secs(3);

/// With `only_beyond`, a route to the neighbour alone does not count.
fn carries_routes(link: &LinkReport, maps: &[MapReport], only_beyond: bool) -> bool {
    let paths = maps.iter().flat_map(|map| &map.routes).flat_map(|route| {
        route.paths.iter().filter(move |path| !only_beyond || path.hops.len() > 1 || route.summary.nodes > 1)
    });
    let mut next_hops = paths.filter(|path| path.in_use).filter_map(|path| path.next_hop);
    next_hops.any(|hop| (hop.port, hop.via) == (link.key.port, link.endpoint))
}

fn node_address(plan: &Plan, address: Option<Address>) -> NodeAddress {
    let ips = || address.into_iter().flat_map(|address| plan.hosts(address, None));
    NodeAddress {
        address: address.map(|it| it.to_string()),
        ipv4: ips().find(IpAddr::is_ipv4),
        ipv6: ips().find(IpAddr::is_ipv6),
    }
}

/// All that `status` asks of the kernel's thread, which can be blocked.
async fn kernel_status(daemon: &Daemon) -> (Vec<Problem>, Vec<LanReport>) {
    call(&daemon.kernel, |kernel, _| (kernel.problems(), kernel.lans())).await.unwrap_or_default()
}

pub async fn status(backend: &Backend, audience: Audience) -> Result<Status> {
    let daemon = &*backend.daemon;
    let (system, links, maps, plan) = (system(daemon).await?, links(daemon).await, maps(daemon).await, &daemon.plan);
    let (interfaces, port_problems, mut counters) =
        call(&daemon.ports, |ports, _| ports.view()).await.context(STOPPING)?;
    daemon.event_log.fill(&mut counters);
    counters.malformed += system.unsound;
    counters.replayed = system.replayed;
    counters.unproved = system.unproved;
    counters.refused += system.refused;
    counters.resyncs = system.resyncs;
    counters.bad_reports = daemon.reports.malformed.get();
    counters.throttled_questions = daemon.reports.throttled.get();
    counters.log_lines_dropped = log::dropped();
    let (phase, problem) = advice::phase(system.phase);
    let mut problems = Vec::from_iter(problem.map(Problem::Node));
    let up = links.iter().filter(|link| link.trouble.is_none()).count();
    if up == 0 {
        problems.push(Problem::Node(advice::no_neighbours(&links)));
    }
    problems.extend(port_problems);
    let describer = PrefixDescriber::new(daemon).await;
    for link in &links {
        let NextHopView { interface: Some(interface), via, name } = describer.labels.neighbour(link) else { continue };
        let mut faults = advice::link_faults(link, plan, &|| carries_routes(link, &maps, false));
        let drops = system.neighbours.iter().any(|it| it.link == link.key && it.features.contains(Features::DROPS));
        faults.extend((drops && carries_routes(link, &maps, true)).then_some(NeighbourFault::NotForwarding));
        for fault in faults {
            problems.push(Problem::Neighbour(fault, named(&via, &name), interface.clone()));
        }
    }
    let hung = |_| (vec![Problem::Host(HostFault::Hangs)], Vec::new());
    let (kernel_problems, lans) = timeout(KERNEL_PATIENCE, kernel_status(daemon)).await.unwrap_or_else(hung);
    problems.extend(kernel_problems);
    problems.extend(backend.link_setup.problems(daemon, &links).await?);
    let lag = daemon.mailboxes.radar.inspect(|radar| radar.lag()).await.context(STOPPING)?;
    problems.extend(advice::overload(lag).map(Problem::Node));
    let summary = backend.prefixes.summary(daemon).await?;
    let lacking = sharing_status::neighbours_without_prefixes(&summary, &describer, &system, &links);
    problems.extend(sharing_status::problems(&summary, &describer, &system, &lacking));
    problems.extend(sharing_status::owners_problems(daemon).await);
    let name_view = name_view(daemon).await.ok();
    problems.extend(name_view.iter().flat_map(|view| name_text::problems(view, system.address.is_some())));
    problems.extend(daemon.services.iter().flat_map(|service| service.problems()));
    problems.extend(daemon.state.troubles());
    problems.extend(daemon.settings.problems());
    problems.extend(backend.listener_problems());
    if audience == Audience::Others {
        problems = problems.into_iter().map(Problem::for_others).collect();
    }
    let (key, unsealed) =
        (daemon.settings.key_use(), links.iter().filter(|link| link.trouble.is_none() && !link.sealed));
    let internal = |address| plan.internal_levels().flat_map(move |within| plan.hosts(address, Some(within)));
    let NodeAddress { address, ipv4, ipv6 } = node_address(plan, system.address);
    Ok(Status {
        version: env!("CARGO_PKG_VERSION").into(),
        well: problems.is_empty(),
        lag_ms: lag.as_millis() as u64,
        problems: problems.iter().map(Problem::to_string).collect(),
        problem_details: problems.iter().map(Into::into).collect(),
        phase: phase.into(),
        id: system.system.to_string(),
        address,
        ipv4,
        ipv6,
        internal_addresses: system.address.into_iter().flat_map(internal).collect(),
        levels: plan.levels().to_string(),
        prefixes: plan.networks().map(|network| network.to_string()).collect(),
        network_nodes: maps.first().and_then(|map| map.own.last()).map_or(0, |network| network.nodes),
        neighbours: up,
        routes: maps.iter().map(|map| map.routes.len()).sum(),
        identities: system.identities.len(),
        uptime_s: daemon.clock.uptime().as_secs(),
        interfaces,
        lans: lans.into_iter().map(lans::view).collect(),
        counters,
        key: Some(key),
        neighbours_without_key: if key == KeyUse::Optional { unsealed.count() } else { 0 },
        internet: sharing_status::internet(&summary, &describer),
        prefix_counts: sharing_status::counts(&summary, &describer),
        neighbours_without_prefixes: lacking,
        bridges: bridges::views(&system),
        neighbours_blocking_bridges: bridges::blocking_neighbours(&system, &links, &describer.labels),
        neighbours_without_beats: links
            .iter()
            .filter(|link| link.trouble.is_none() && !link.watched)
            .map(|link| describer.labels.neighbour(link))
            .collect(),
        neighbours_without_names: match &name_view {
            Some(view) if view.in_use => {
                sharing_status::neighbours_without(Features::NAMES, &describer.labels, &system, &links)
            }
            _ => Vec::new(),
        },
        names: name_view,
    })
}

pub async fn neighbours(daemon: &Daemon) -> Result<Vec<NeighbourView>> {
    let (system, labels) = (system(daemon).await?, Labels::new(daemon).await);
    let neighbour = |link: LinkReport| {
        let known = system.neighbours.iter().find(|neighbour| neighbour.link == link.key);
        let main = known.and_then(|it| it.members.iter().find(|member| member.role() == Role::Main));
        let NodeAddress { address, ipv4, ipv6 } = node_address(&daemon.plan, main.map(|member| member.address));
        Some(NeighbourView {
            interface: labels.interface(link.key.port)?,
            endpoint: link.endpoint.to_string(),
            id: known.map(|neighbour| neighbour.system.to_string()),
            address,
            ipv4,
            ipv6,
            up: link.trouble.is_none(),
            trouble: advice::trouble(&link, &daemon.plan),
            cost: link.cost.0,
            rtt_ms: link.round_trip.as_micros() as f64 / 1000.0,
            loss: link.loss,
            has_key: (daemon.settings.key_use() != KeyUse::Off).then_some(link.sealed),
            watched: link.watched,
            suspect: link.suspect,
            loss_out: link.loss_out,
            largest_packet: link.largest_packet,
            bandwidth: link.bandwidth,
            beat_interval_ms: link.beat_interval.map(|interval| interval.as_millis() as u64),
            name: main.and_then(|member| labels.router(member.address)),
        })
    };
    Ok(links(daemon).await.into_iter().filter_map(neighbour).collect())
}

fn prefixes(plan: &Plan, address: Address, level: Level) -> Vec<String> {
    plan.prefixes(Block { address, level, within: None }).map(|prefix| prefix.to_string()).collect()
}

fn route(plan: &Plan, labels: &Labels, own: Address, route: &RouteReport) -> RouteView {
    let label = |gnode: &Coordinate| own.sibling(*gnode).label(gnode.level());
    let name = |gnode: &Coordinate| labels.router(router(own, *gnode)?);
    let hop_names =
        |hops: &[Coordinate]| Some(Vec::from_iter(hops.iter().map(name))).filter(|it| it.iter().any(Option::is_some));
    let paths = route.paths.iter().map(|path| PathView {
        via_name: path.next_hop.and_then(|hop| labels.next_hop(hop).name),
        hop_names: hop_names(&path.hops).unwrap_or_default(),
        interface: path.next_hop.and_then(|hop| labels.interface(hop.port)),
        via: path.next_hop.map(|hop| hop.via.to_string()),
        cost: path.cost.0,
        hops: path.hops.iter().map(label).collect(),
        in_use: path.in_use,
        weight: Some(path.weight),
    });
    RouteView {
        gnode: label(&route.gnode),
        level: route.gnode.level(),
        prefixes: prefixes(plan, own.sibling(route.gnode), route.gnode.level()),
        nodes: route.summary.nodes,
        fingerprint: route.summary.fingerprint.id.to_string(),
        identity: own.to_string(),
        paths: paths.collect(),
        name: name(&route.gnode),
    }
}

/// `None` for a g-node above level 0.
fn router(own: Address, gnode: Coordinate) -> Option<Address> {
    (gnode.level() == 0).then(|| own.sibling(gnode))
}

async fn labels_of(daemon: &Daemon, maps: &[MapReport]) -> Labels {
    let routers = maps.iter().flat_map(|map| map.routes.iter().filter_map(|route| router(map.address, route.gnode)));
    Labels::asking(daemon, routers.collect()).await
}

pub async fn routes(daemon: &Daemon) -> Result<Vec<RouteView>> {
    let (maps, mut routes) = (maps(daemon).await, Vec::new());
    let labels = labels_of(daemon, &maps).await;
    for map in maps {
        routes.extend(map.routes.iter().map(|it| route(&daemon.plan, &labels, map.address, it)));
    }
    Ok(routes)
}

/// The maps of a node that has an address. While it moves, that of the address in use comes first.
async fn placed_maps(daemon: &Daemon) -> Result<Vec<MapReport>> {
    let (address, mut maps) = (system(daemon).await?.address, maps(daemon).await);
    let main = maps.iter().position(|map| Some(map.address) == address);
    maps.swap(0, main.context("this node has no address yet: `ntkd status` says why")?);
    Ok(maps)
}

pub async fn map(daemon: &Daemon) -> Result<MapView> {
    let mut maps = placed_maps(daemon).await?;
    let labels = labels_of(daemon, &maps[..1]).await;
    let MapReport { address, own, routes, .. } = maps.swap_remove(0);
    let gnode = |(summary, level): (&Summary, Level)| GnodeView {
        gnode: address.label(level),
        level,
        prefixes: prefixes(&daemon.plan, address, level),
        nodes: summary.nodes,
    };
    Ok(MapView {
        address: address.to_string(),
        name: labels.router(address),
        own: own.iter().zip(0..).map(gnode).collect(),
        routes: routes.iter().map(|it| route(&daemon.plan, &labels, address, it)).collect(),
    })
}

pub async fn name_view(daemon: &Daemon) -> Result<NamesView> {
    daemon.services.directory()?.view().await
}

/// Takes a name, an IP address or a node's hierarchical address.
pub async fn resolve(daemon: &Daemon, text: &str) -> Result<ResolutionView> {
    let node = LookupTarget::parse(text, &daemon.plan).ok().filter(|it| it.level == 0 && it.length.is_none());
    daemon.services.directory()?.resolve(&node.map_or(text.into(), |node| node.ip.to_string())).await
}

/// What `route` is asked about, and the name that it was found by, if any.
async fn route_target(daemon: &Daemon, text: &str) -> Result<(LookupTarget, Option<String>)> {
    let no_address = match LookupTarget::parse(text, &daemon.plan) {
        Ok(target) => return Ok((target, None)),
        Err(error) => error,
    };
    let Ok(directory) = daemon.services.directory() else { return Err(no_address) };
    let Ok(found) = directory.resolve(text).await else { return Err(no_address) };
    match (name_text::failure(&found), found.addresses.first()) {
        (None, Some(&ip)) => Ok((LookupTarget { ip, level: 0, length: None }, found.names.into_iter().next())),
        (why, _) => bail!("{text:?} is no address here, and {}", why.unwrap_or("that name has none".into())),
    }
}

pub async fn lookup(backend: &Backend, address: &str, audience: Audience) -> Result<LookupView> {
    let daemon = &*backend.daemon;
    let (target, name) = route_target(daemon, address).await?;
    let maps = placed_maps(daemon).await?;
    let found = lookup::find(&target, &daemon.plan, &maps);
    let found = found.as_ref();
    let on_the_way = found.iter().flat_map(|it| {
        let hops = it.route.iter().flat_map(|route| &route.paths).flat_map(|path| &path.hops);
        hops.filter_map(|hop| router(it.map.address, *hop))
    });
    let labels = Labels::asking(daemon, on_the_way.collect()).await;
    let outside =
        if found.is_none() { Some(outside::find(backend, target.ip, target.length, audience).await?) } else { None };
    Ok(LookupView {
        ip: target.ip,
        verdict: match found {
            None => LookupVerdict::Outside,
            Some(found) if found.route.is_some() => LookupVerdict::Routed,
            Some(found) if found.block.level == target.level => LookupVerdict::Local,
            Some(_) => LookupVerdict::Vacant,
        },
        gnode: found.map(|it| it.block.address.label(it.block.level)),
        prefix: found.map(|it| it.prefix.to_string()),
        internal_to: found.and_then(|it| Some(it.block.address.label(it.block.within?))),
        route: found.and_then(|it| Some(route(&daemon.plan, &labels, it.map.address, it.route?))),
        outside,
        name,
    })
}

pub async fn identities(daemon: &Daemon) -> Result<Vec<IdentityView>> {
    let mut identities = system(daemon).await?.identities;
    tiny_sort::stable::sort_by_key(&mut identities, |it| (it.member.role() != Role::Main, it.member.address));
    let views = identities.into_iter().map(|identity| {
        let bridge = identity.bridge.as_ref().map(bridges::view);
        let (role, reason) = match identity.member.role() {
            Role::Main => ("main", identity.origin.to_string()),
            Role::Connectivity => {
                let as_bridge = bridge.as_ref().map(|bridge| format!("a bridge, which {}", bridges::text(bridge)));
                ("connectivity", as_bridge.unwrap_or_else(|| identity.origin.to_string()))
            }
            Role::Retiring => ("retiring", "forwards until the others have taken over".into()),
        };
        IdentityView {
            id: identity.member.id().to_string(),
            role: role.into(),
            address: identity.member.address.to_string(),
            ready: identity.member.ready,
            arcs: identity.arcs,
            age_s: identity.age.as_secs(),
            reason,
            bridge,
        }
    });
    Ok(views.collect())
}

pub async fn migrate(daemon: &Daemon, level: Level) -> Result<NodeAddress> {
    match daemon.migrate(level).await.context(STOPPING)? {
        Ok(address) => Ok(node_address(&daemon.plan, Some(address))),
        Err(refusal) => bail!("cannot migrate: {refusal}"),
    }
}
