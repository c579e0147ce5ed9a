//! Random networks and fault schedules, each named by one number.
//!
//! Each has a graph of up to 32 nodes, or 48 round a hub, with delays of up to 100 ms and a loss of up to 30%. Some
//! also have queues, keys, signatures, switches, slow nodes, or links as slow as 50 kbit/s. Besides:
//!
//! - A seventh, the numbers that leave 5 when divided by 7, have hosts whose kernels are slow and refuse things.
//! - A third have prefixes and uplinks that come and go, with backups and drains.
//! - A third have names that are claimed, contested, given up and looked up.
//! - Of those with more than outages and no older routers, a fifth have a firewall that drops.
//!
//! Of every 30 numbers, 13 have only outages: cuts, flapping links, deaths, roaming and power cuts after the boot has
//! settled. The other 17 also have partitions, clones and migrations, which may begin during the boot. Three of each
//! kind have older routers or a short `bridge_time`.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use fastrand::Rng;
use qspn_core::wire::Keyring;
use qspn_hier::{Plan, Scheme};

use super::{
    cpu::Cpu,
    host::HostModel,
    medium::Medium,
    outages::{outages, random_roam},
    scenario::{Scenario, Traffic},
};
use crate::{
    events::{Action, Event},
    topology::Topology,
};

/// Each leaves room for the largest network drawn, however it falls apart.
const LEVELS: [&str; 9] =
    ["256,256,256", "64", "32,4", "16,8,8", "16,4,4", "8,8,8", "16,4,4,2", "8,4,4,4", "16,2,2,2,2"];

/// Those of [`LEVELS`] whose g-nodes are small and many, so that outages split them.
const SMALL_LEVELS: [&str; 6] = ["32,4", "16,4,4", "8,8,8", "16,4,4,2", "8,4,4,4", "16,2,2,2,2"];

/// What a schedule has besides its faults.
#[derive(Clone, Copy)]
enum Extra {
    /// One to three nodes take no part in bridges, and know no beats, names or reports.
    OldRouters,
    /// Bridges expire within the run.
    ShortBridgeTime,
    Roaming,
}

/// Whether the schedule has only outages, and what else it has. It goes by the number and draws nothing, so the numbers
/// that have none of this keep their scenarios when a kind is added. Tests rely on 7, 14, 16 and 25.
fn kind(number: u64) -> (bool, Option<Extra>) {
    match number % 30 {
        rest if rest % 3 == 0 => (true, None),
        1 => (true, Some(Extra::OldRouters)),
        2 | 11 => (true, Some(Extra::ShortBridgeTime)),
        8 | 13 => (false, Some(Extra::OldRouters)),
        28 => (false, Some(Extra::ShortBridgeTime)),
        10 | 20 | 22 | 29 => (false, Some(Extra::Roaming)),
        _ => (false, None),
    }
}

fn add_extra(rng: &mut Rng, scenario: &mut Scenario, extra: Extra) {
    let nodes = scenario.topology.names.len();
    let last = scenario.events.last().map_or(Duration::ZERO, |event| event.at);
    match extra {
        Extra::OldRouters => {
            scenario.bridge_times = (0..rng.usize(1..=3)).map(|_| (rng.usize(..nodes), Duration::ZERO)).collect();
            scenario.unwatched = scenario.bridge_times.keys().copied().collect();
            scenario.nameless = scenario.unwatched.clone();
            scenario.unreported = scenario.unwatched.clone();
        }
        Extra::ShortBridgeTime => {
            scenario.settings.bridge_time = Duration::from_secs(rng.u64(10..=40));
            // A run does not wait for bridges to expire, so a late event keeps it going until about then.
            let at = last + scenario.settings.bridge_time + Duration::from_millis(rng.u64(..8000));
            scenario.events.push(Event { at: at - Duration::from_secs(3), action: Action::Start(rng.usize(..nodes)) });
        }
        Extra::Roaming => {
            for _ in 0..rng.usize(1..=4) {
                let at = Duration::from_millis(rng.u64(..last.as_millis() as u64 + 8000));
                scenario.events.extend(random_roam(rng, nodes).map(|action| Event { at, action }));
            }
        }
    }
    scenario.events.sort_by_key(|event| event.at);
}

/// A graph of eight nodes or more with a way round most faults, but few enough links for a fault to matter.
fn graph_with_cycles(rng: &mut Rng) -> Topology {
    loop {
        let topology = graph(rng);
        let (nodes, neighbours) = (topology.names.len(), topology.neighbours());
        let leaves = neighbours.iter().filter(|it| it.len() == 1).count();
        if nodes >= 8 && (nodes..=nodes * 7 / 4).contains(&topology.links.len()) && leaves <= nodes / 4 {
            return topology;
        }
    }
}

/// A line, ring, tree, double star, band or grid, with some random links added.
fn graph(rng: &mut Rng) -> Topology {
    let nodes = rng.usize(2..=32);
    let width = rng.usize(2..=6);
    let shape = rng.u8(..6);
    let mut links = BTreeSet::new();
    for node in 1..nodes {
        let parent = match shape {
            0 | 1 => node - 1,
            2 => rng.usize(..node),
            3 => rng.usize(..node.min(2)),
            4 => rng.usize(node.saturating_sub(width)..node),
            _ if node % width == 0 => node - width,
            _ => node - 1,
        };
        links.insert((parent, node));
        if shape == 5 && node >= width {
            links.insert((node - width, node));
        }
    }
    if shape == 1 && nodes > 2 {
        links.insert((0, nodes - 1));
    }
    let most = rng.choice([0, 2, nodes / 2, nodes]).unwrap_or(0);
    for _ in 0..most {
        let (a, b) = (rng.usize(..nodes), rng.usize(..nodes));
        if a != b {
            links.insert((a.min(b), a.max(b)));
        }
    }
    Topology::from_links(nodes, links)
}

/// One or two nodes with more than 32 neighbours, some of which are joined to each other.
fn hubs(rng: &mut Rng) -> Topology {
    let (nodes, second) = (rng.usize(36..=48), rng.choice([0, 5, 9]).unwrap_or(0));
    let mut links = BTreeSet::from_iter((1..nodes - 2).map(|node| (0, node)));
    links.extend((2..nodes).filter(|_| rng.u8(..10) < second).map(|node| (1, node)));
    links.extend((2..nodes).filter(|&node| node >= nodes - 2 || rng.bool()).map(|node| (node - 1, node)));
    Topology::from_links(nodes, links)
}

/// Up to 24 rounds of faults and repairs, from the same instant to 8 s apart.
fn faults(rng: &mut Rng, topology: &Topology, depth: u8) -> Vec<Event> {
    let nodes = topology.names.len();
    let (mut cut, mut dead) = (BTreeSet::new(), BTreeSet::new());
    let (mut events, mut at) = (Vec::new(), Duration::from_secs(rng.choice([0, 1, 10, 10]).unwrap_or(0)));
    for _ in 0..rng.usize(..25) {
        at += Duration::from_millis(rng.choice([0, 5, 50, 300, 1000, 2500, 8000]).unwrap_or(0));
        let (node, link) = (rng.usize(..nodes), topology.links[rng.usize(..topology.links.len())]);
        let actions = match rng.u8(..20) {
            0..=5 => Vec::from_iter(cut.insert((link.a, link.b)).then_some(Action::Cut(link.a, link.b))),
            6..=8 => {
                Vec::from_iter(rng.choice(cut.clone()).and_then(|it| cut.take(&it)).map(|(a, b)| Action::Restore(a, b)))
            }
            9..=10 => Vec::from_iter(dead.insert(node).then_some(Action::Kill(node))),
            11..=12 => Vec::from_iter(rng.choice(dead.clone()).and_then(|it| dead.take(&it)).map(Action::Start)),
            // A node is replaced by a new one.
            13 => vec![Action::Kill(node), Action::Forget(node), Action::Start(node)],
            14 => vec![Action::Kill(node), Action::Clone(rng.usize(..nodes), node), Action::Start(node)],
            // A partition between the nodes up to this one and the rest.
            15 => {
                let border = topology.links.iter().filter(|it| (it.a <= node) != (it.b <= node));
                border.filter(|it| cut.insert((it.a, it.b))).map(|it| Action::Cut(it.a, it.b)).collect()
            }
            16 => std::mem::take(&mut cut).into_iter().map(|(a, b)| Action::Restore(a, b)).collect(),
            // A power cut restarts three quarters of the nodes.
            17 => (0..nodes)
                .filter(|_| rng.u8(..4) > 0)
                .flat_map(|node| [Action::Kill(node), Action::Start(node)])
                .collect(),
            _ => Vec::from_iter((depth > 1).then(|| Action::Migrate(node, rng.u8(..depth - 1)))),
        };
        events.extend(actions.into_iter().map(|action| Event { at, action }));
    }
    events
}

/// Puts some nodes and a few of their neighbours on switches, some of them with two or three ports.
fn segments(rng: &mut Rng, topology: &Topology) -> Vec<Vec<usize>> {
    let neighbours = topology.neighbours();
    let mut segments = Vec::new();
    for _ in 0..rng.usize(1..=3) {
        let first = rng.usize(..neighbours.len());
        let others = rng.usize(1..=5);
        let mut ports = Vec::new();
        for node in rng.choose_multiple(neighbours[first].iter().copied(), others).into_iter().chain([first]) {
            ports.extend(std::iter::repeat_n(node, rng.choice([1, 1, 2, 2, 3]).unwrap_or(1)));
        }
        segments.push(ports);
    }
    segments
}

/// Announcements and uplinks from the start, and changes to them until a little after `last`. The prefixes are few, so
/// that many have several owners.
fn sharing(rng: &mut Rng, nodes: usize, last: Duration) -> anyhow::Result<Vec<Event>> {
    let (has_filters, mut events) = (rng.u8(..4) == 0, Vec::<Event>::new());
    for _ in 0..rng.usize(1..40) {
        let at = Duration::from_millis(if rng.bool() { 0 } else { rng.u64(..last.as_millis() as u64 + 3000) });
        let (node, number) = (rng.usize(..nodes), rng.u8(..12));
        let prefix =
            if number < 8 { format!("192.168.{number}.0/24") } else { format!("fd42:{number}::/48") }.parse()?;
        let earlier = rng.choice(&events).map(|event| event.action);
        let action = match (rng.u8(..10), earlier) {
            (0..=2, Some(Action::Announce(node, prefix))) => Action::Withdraw(node, prefix),
            (0..=4, Some(Action::Uplink(node, works))) => Action::Uplink(node, !works),
            (5..=6, _) => Action::Uplink(node, true),
            (7, _) if has_filters => Action::Filter(node, rng.u8(..4) > 0),
            _ => Action::Announce(node, prefix),
        };
        events.push(Event { at, action });
    }
    Ok(events)
}

/// Claims from the start, and claims, releases and lookups until a little after the last fault. The names are few, so
/// that many are contested, also by clones.
fn add_names(rng: &mut Rng, scenario: &mut Scenario, has_only_outages: bool) -> anyhow::Result<()> {
    let [first, last] =
        [scenario.events.first(), scenario.events.last()].map(|it| it.map_or(Duration::ZERO, |it| it.at));
    let (nodes, mut events) = (scenario.topology.names.len(), Vec::<Event>::new());
    for _ in 0..rng.usize(1..24) {
        let at = Duration::from_millis(if rng.bool() { 0 } else { rng.u64(..last.as_millis() as u64 + 3000) });
        let (node, name) = (rng.usize(..nodes), format!("host{}", rng.u8(..8)).parse()?);
        let action = match (rng.u8(..10), rng.choice(&events).map(|event| event.action)) {
            (0..=1, Some(Action::Claim(node, name))) => Action::Release(node, name),
            (2..=4, Some(Action::Claim(_, name))) => Action::Lookup(node, name),
            _ => Action::Claim(node, name),
        };
        // The boot has to fall quiet before the first outage.
        events.push(Event { at: if has_only_outages && at < first { Duration::ZERO } else { at }, action });
    }
    for event in &scenario.events {
        if let Action::Clone(from, to) = event.action {
            let name = format!("clone{}", rng.u8(..2)).parse()?;
            events.extend([from, to].map(|node| Event { at: Duration::ZERO, action: Action::Claim(node, name) }));
        }
    }
    scenario.events.extend(events);
    scenario.events.sort_by_key(|event| event.at);
    Ok(())
}

/// Makes some gateways backups and drains some nodes, each at the time of another event. In a third of the schedules,
/// any share of the nodes is of release 2.
fn add_terms(rng: &mut Rng, scenario: &mut Scenario) {
    let nodes = scenario.topology.names.len();
    for Event { at, action } in scenario.events.clone() {
        let action = match (action, rng.u8(..8)) {
            (Action::Uplink(node, _), 0..=1) => Action::Backup(node, rng.u8(..4) > 0),
            (Action::Uplink(node, _), 2) => Action::Drain(node, rng.u8(..4) > 0),
            (Action::Uplink(..), 3) => Action::Drain(rng.usize(..nodes), true),
            _ => continue,
        };
        scenario.events.push(Event { at, action });
    }
    scenario.events.sort_by_key(|event| event.at);
    let older = if rng.u8(..3) == 0 { rng.usize(..=nodes) } else { 0 };
    scenario.without_offers = rng.choose_multiple(0..nodes, older).into_iter().collect();
    let is_older = |node| scenario.without_offers.contains(&node) || scenario.unwatched.contains(&node);
    scenario
        .events
        .retain(|it| !matches!(it.action, Action::Backup(node, _) | Action::Drain(node, _) if is_older(node)));
}

/// One node's firewall drops for a while or for good, and two nodes may get LANs with one network.
fn add_mistakes(rng: &mut Rng, scenario: &mut Scenario) -> anyhow::Result<()> {
    // Not before the first fault, since that may have to wait for the boot.
    let times = || scenario.events.iter().map(|event| event.at.as_millis() as u64).filter(|&at| at > 0);
    let (first, last) = (times().min().unwrap_or(0), times().max().unwrap_or(0));
    let nodes = rng.choose_multiple(0..scenario.topology.names.len(), 2);
    let (careless, lan) = (rng.usize(..scenario.topology.names.len()), "172.20.1.0/24".parse()?);
    let mut actions = Vec::from_iter((0..rng.usize(1..=3)).map(|turn| Action::Forward(careless, turn == 1)));
    if rng.bool() {
        actions.extend(nodes.into_iter().map(|node| Action::Lan(node, lan)));
    }
    let mut times = Vec::from_iter(actions.iter().map(|_| Duration::from_millis(rng.u64(first..last + 8000))));
    times.sort();
    scenario.events.extend(times.into_iter().zip(actions).map(|(at, action)| Event { at, action }));
    scenario.events.sort_by_key(|event| event.at);
    Ok(())
}

/// Makes one node, a quarter of them or all slow, with sockets that overflow.
fn slow_nodes(rng: &mut Rng, nodes: usize) -> BTreeMap<usize, Cpu> {
    let count = rng.choice([1, nodes.div_ceil(4), nodes]).unwrap_or(1);
    let mut cpus = BTreeMap::new();
    for node in rng.choose_multiple(0..nodes, count) {
        let frame_time = Duration::from_micros(rng.choice([200, 1000, 4000]).unwrap_or(0));
        cpus.insert(node, Cpu { frame_time, socket_frames: rng.choice([16, 64, 256]).unwrap_or(1) });
    }
    cpus
}

/// Gives one node, a quarter of them or all a kernel that is slow, and that refuses things for a while among the faults.
fn slow_kernels(rng: &mut Rng, nodes: usize, events: &[Event]) -> BTreeMap<usize, HostModel> {
    let count = rng.choice([1, nodes.div_ceil(4), nodes]).unwrap_or(1);
    let mut hosts = BTreeMap::new();
    for node in rng.choose_multiple(0..nodes, count) {
        let delay = Duration::from_millis(rng.choice([1, 50, 500, 2000]).unwrap_or(0));
        let mut model =
            HostModel { delay, still_accepted: rng.choice([0.0, 0.5]).unwrap_or(0.0), ..Default::default() };
        for _ in 0..rng.usize(..=3) {
            let start = rng.choice(events).map_or(Duration::ZERO, |event| event.at);
            model.refusing.push(start..start + Duration::from_millis(rng.u64(..10_000)));
        }
        hosts.insert(node, model);
    }
    hosts
}

/// What users send, the queues that they fill, and radios that lose more multicast than unicast.
fn add_traffic(rng: &mut Rng, scenario: &mut Scenario) {
    // Calls are seldom, since their beats take most of the time.
    scenario.traffic = match rng.u8(..8) {
        0 => Traffic::Busy,
        1..=2 => Traffic::Idle,
        _ => Traffic::Light,
    };
    if rng.u8(..8) == 0 {
        scenario.air.queue = Duration::from_millis(rng.choice([100, 300, 1000]).unwrap_or(0));
    }
    if rng.bool() {
        (scenario.air.loss, scenario.air.retries) = (2.0 * scenario.air.loss, 1);
    }
}

/// The campaign's scenario of this number: a graph of up to 48 nodes with its levels, link qualities, switches and slow
/// nodes, and a schedule of cuts, deaths, power cuts, clones, migrations and roaming. Those whose numbers are multiples
/// of three have only outages, after the boot has settled, and so must keep every address.
pub fn random_scenario(seed: u64) -> anyhow::Result<Scenario> {
    let mut rng = Rng::with_seed(seed);
    let (has_only_outages, extra) = kind(seed);
    let (topology, levels) = match seed % 32 {
        31 => (hubs(&mut rng), LEVELS[rng.usize(..2)].parse()?),
        _ if has_only_outages => (graph_with_cycles(&mut rng), SMALL_LEVELS[rng.usize(..SMALL_LEVELS.len())].parse()?),
        _ => (graph(&mut rng), LEVELS[rng.usize(..LEVELS.len())].parse()?),
    };
    let plan = Plan::new(levels, None, Some(Plan::DEFAULT_IPV6), rng.u8(..4) == 0)?;
    let mut scenario = Scenario::new(topology, plan, seed);
    scenario.events = faults(&mut rng, &scenario.topology, plan.depth());
    scenario.air.medium = if rng.bool() { Medium::Radio } else { Medium::Wired };
    scenario.air.delay = Duration::from_millis(rng.choice([1, 1, 1, 4, 30, 100]).unwrap_or(1));
    if rng.bool() {
        scenario.air.loss = 0.15 * rng.f64();
        scenario.air.duplication = 0.1 * rng.f64();
        scenario.air.reordering = 0.2 * rng.f64();
    }
    if rng.u8(..8) == 0 {
        scenario.keys = Keyring::new(vec![[rng.u8(..); 32]]).unwrap_or_default();
    }
    // Seldom, since signatures take most of the time.
    scenario.settings.plan = plan.signed((rng.u8(..16) == 0).then_some(Scheme::Ed25519));
    if rng.u8(..4) == 0 {
        scenario.segments = segments(&mut rng, &scenario.topology);
    }
    if rng.u8(..5) == 0 {
        scenario.cpus = slow_nodes(&mut rng, scenario.topology.names.len());
    }
    if rng.u8(..8) == 0 {
        scenario.air.bandwidth = rng.choice([50_000, 250_000, 2_000_000]);
    }
    if has_only_outages {
        // In place of the faults above. They come last since the boot takes longer on slow links and nodes.
        scenario.events = outages(&mut rng, &scenario);
    }
    if rng.u8(..3) == 0 {
        let first = scenario.events.first().map_or(Duration::ZERO, |event| event.at);
        let last = scenario.events.last().map_or(Duration::ZERO, |event| event.at);
        let mut events = sharing(&mut rng, scenario.topology.names.len(), last)?;
        // The boot has to fall quiet before the first outage.
        for event in events.iter_mut().filter(|event| has_only_outages && event.at < first) {
            event.at = Duration::ZERO;
        }
        scenario.events.extend(events);
        scenario.events.sort_by_key(|event| event.at);
    }
    if let Some(extra) = extra {
        add_extra(&mut rng, &mut scenario, extra);
    }
    add_traffic(&mut rng, &mut scenario);
    if rng.u8(..3) == 0 {
        add_names(&mut rng, &mut scenario, has_only_outages)?;
    }
    if seed % 7 == 5 {
        // A stream of its own, so that neither this nor the rest changes when the other draws more.
        let mut rng = Rng::with_seed(!seed);
        scenario.hosts = slow_kernels(&mut rng, scenario.topology.names.len(), &scenario.events);
    }
    if scenario.events.iter().any(|event| matches!(event.action, Action::Uplink(..))) {
        add_terms(&mut Rng::with_seed(seed.rotate_left(16)), &mut scenario);
    }
    if seed % 5 == 4 && !has_only_outages && scenario.unwatched.is_empty() {
        add_mistakes(&mut Rng::with_seed(seed.rotate_left(32)), &mut scenario)?;
    }
    scenario.hides_speeds = scenario.air.bandwidth.is_some() && seed % 4 == 3;
    scenario.judges_reports = true;
    Ok(scenario)
}
