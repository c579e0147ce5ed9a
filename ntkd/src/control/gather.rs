//! Asks the actors, and turns their reports into views.

use std::{net::IpAddr, time::Duration};

use anyhow::{Context, Result, bail};
use ntkd_problems::{HostFault, Problem};
use qspn_core::{
    link::{LinkReport, Trouble},
    map::{MapReport, RouteReport},
    wire::{Features, Role},
};
use qspn_hier::{Address, Block, Coordinate, Level, Plan, Summary};
use qspn_identity::SystemReport;
use tokio::time::timeout;

use super::{
    advice,
    backend::Backend,
    bridges,
    known_names::KnownNames,
    lans,
    lookup::{self, LookupTarget},
    name_text, outside,
    port_names::{PortNames, names},
    prefix_table::PrefixDescriber,
    sharing_status,
};
use crate::{
    daemon::{Daemon, call},
    kernel::LanReport,
    log,
    view::{
        GnodeView, IdentityView, KeyUse, LookupVerdict, LookupView, MapView, NamesView, NeighbourView, NextHopView,
        NodeAddress, PathView, ResolutionView, RouteView, Status,
    },
};

const STOPPING: &str = "the daemon is stopping";
/// How long `status` waits for the kernel's thread.
const KERNEL_PATIENCE: Duration = Duration::from_secs(3);

async fn system(daemon: &Daemon) -> Result<SystemReport> {
    let clock = daemon.clock;
    daemon.mailboxes.system.inspect(move |system| system.report(clock.now())).await.context(STOPPING)
}

/// One for each interface and endpoint.
async fn links(daemon: &Daemon) -> Vec<LinkReport> {
    let clock = daemon.clock;
    let mut links = Vec::new();
    for link in daemon.mailboxes.links() {
        links.extend(link.inspect(move |link| link.report(clock.now())).await);
    }
    let locked = daemon.mailboxes.radar.inspect(move |radar| radar.locked(clock.now())).await;
    one_for_each_neighbour(links, locked.unwrap_or_default())
}

/// A neighbour that restarts has a link for each run until the old one is dropped. This keeps the most informative.
/// `locked` are the neighbours whose frames we have no key for.
fn one_for_each_neighbour(links: Vec<LinkReport>, locked: Vec<LinkReport>) -> Vec<LinkReport> {
    let rank = |link: &LinkReport| match link.trouble {
        None => 0,
        Some(Trouble::Silent) => 4,
        Some(Trouble::Left) => 3,
        // This ranks above a locked report, since anyone can send rubbish in a neighbour's name, and one with an
        // optional key sends frames of both kinds.
        Some(_) => 1,
    };
    let mut ranked = Vec::from_iter(links.into_iter().map(|link| (rank(&link), link)));
    ranked.extend(locked.into_iter().map(|link| (2, link)));
    tiny_sort::stable::sort_by_key(&mut ranked, |(rank, link)| (link.key.port, link.endpoint, *rank));
    ranked.dedup_by_key(|(_, link)| (link.key.port, link.endpoint));
    ranked.into_iter().map(|(_, link)| link).collect()
}

/// The reports of all maps, with the main identity's first.
async fn maps(daemon: &Daemon) -> Vec<MapReport> {
    let mut maps = Vec::new();
    for map in daemon.mailboxes.maps() {
        maps.extend(map.inspect(|map| map.report()).await);
    }
    tiny_sort::stable::sort_by_key(&mut maps, |map| (map.address.virtual_level(), map.address));
    maps
}

fn carries_routes(link: &LinkReport, maps: &[MapReport]) -> bool {
    let paths = maps.iter().flat_map(|map| &map.routes).flat_map(|route| &route.paths);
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

pub async fn status(backend: &Backend) -> Result<Status> {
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
        let Some(name) = describer.names.of(link.key.port) else { continue };
        for fault in advice::link_faults(link, plan, &|| carries_routes(link, &maps)) {
            problems.push(Problem::Neighbour(fault, link.endpoint.to_string(), name.clone()));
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
    let name_view = name_view(daemon).await.ok();
    problems.extend(name_view.iter().flat_map(|view| name_text::problems(view, system.address.is_some())));
    problems.extend(daemon.services.iter().flat_map(|service| service.problems()));
    problems.extend(daemon.state.troubles());
    problems.extend(daemon.settings.problems());
    problems.extend(backend.listener_problems());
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
        neighbours_blocking_bridges: bridges::blocking_neighbours(&system, &links, &describer.names),
        neighbours_without_beats: links
            .iter()
            .filter(|link| link.trouble.is_none() && !link.watched)
            .map(|link| NextHopView { interface: describer.names.of(link.key.port), via: link.endpoint.to_string() })
            .collect(),
        neighbours_without_names: match &name_view {
            Some(view) if view.in_use => {
                sharing_status::neighbours_without(Features::NAMES, &describer.names, &system, &links)
            }
            _ => Vec::new(),
        },
        names: name_view,
    })
}

/// The metrics leave the routers' names out, so that a scrape sends nothing into the mesh.
pub async fn neighbours(daemon: &Daemon, with_names: bool) -> Result<Vec<NeighbourView>> {
    let (system, names) = (system(daemon).await?, names(daemon).await);
    let members = system.neighbours.iter().flat_map(|neighbour| &neighbour.members);
    let routers = members.filter(|member| with_names && member.role() == Role::Main).map(|member| member.address);
    let router_names = KnownNames::ask(daemon, routers.collect()).await;
    let neighbour = |link: LinkReport| {
        let known = system.neighbours.iter().find(|neighbour| neighbour.link == link.key);
        let main = known.and_then(|it| it.members.iter().find(|member| member.role() == Role::Main));
        let NodeAddress { address, ipv4, ipv6 } = node_address(&daemon.plan, main.map(|member| member.address));
        Some(NeighbourView {
            interface: names.of(link.key.port)?,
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
            name: main.and_then(|member| router_names.of(member.address)),
        })
    };
    Ok(links(daemon).await.into_iter().filter_map(neighbour).collect())
}

fn prefixes(plan: &Plan, address: Address, level: Level) -> Vec<String> {
    plan.prefixes(Block { address, level, within: None }).map(|prefix| prefix.to_string()).collect()
}

fn route(plan: &Plan, names: &PortNames, own: Address, route: &RouteReport) -> RouteView {
    let label = |gnode: &Coordinate| own.sibling(*gnode).label(gnode.level());
    let paths = route.paths.iter().map(|path| PathView {
        interface: path.next_hop.and_then(|hop| names.of(hop.port)),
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
        name: None,
    }
}

pub async fn routes(daemon: &Daemon) -> Result<Vec<RouteView>> {
    let (names, mut routes) = (names(daemon).await, Vec::new());
    for map in maps(daemon).await {
        routes.extend(map.routes.iter().map(|it| route(&daemon.plan, &names, map.address, it)));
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
    let (names, MapReport { address, own, routes, .. }) =
        (names(daemon).await, placed_maps(daemon).await?.swap_remove(0));
    let gnode = |(summary, level): (&Summary, Level)| GnodeView {
        gnode: address.label(level),
        level,
        prefixes: prefixes(&daemon.plan, address, level),
        nodes: summary.nodes,
    };
    let router = |route: &RouteReport| (route.gnode.level() == 0).then(|| address.sibling(route.gnode));
    let router_names = KnownNames::ask(daemon, routes.iter().filter_map(router).collect()).await;
    let named = |it| RouteView {
        name: router(it).and_then(|router| router_names.of(router)),
        ..route(&daemon.plan, &names, address, it)
    };
    Ok(MapView {
        address: address.to_string(),
        name: router_names.of(address),
        own: own.iter().zip(0..).map(gnode).collect(),
        routes: routes.iter().map(named).collect(),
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

pub async fn lookup(backend: &Backend, address: &str) -> Result<LookupView> {
    let daemon = &*backend.daemon;
    let (target, name) = route_target(daemon, address).await?;
    let (names, maps) = (names(daemon).await, placed_maps(daemon).await?);
    let found = lookup::find(&target, &daemon.plan, &maps);
    let found = found.as_ref();
    let outside = if found.is_none() { Some(outside::find(backend, target.ip, target.length).await?) } else { None };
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
        route: found.and_then(|it| Some(route(&daemon.plan, &names, it.map.address, it.route?))),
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
