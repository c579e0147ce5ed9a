//! `ntkd demo`: a small mesh forms, loses a link and an uplink, moves a node, and finds it by its name.

use std::{
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use clap::Args;
use qspn_hier::Plan;
use qspn_lab::{mesh, sim::Scenario, topology::Topology};
use qspn_names::Name;

use super::{
    laptop,
    proxy::Proxy,
    testbed::{RealDaemons, SERVER, SimulatedDaemons, Testbed},
};
use crate::{
    control::{client::direct, table::with_header},
    kernel, stdout,
};

/// Not a multiple of the lowest level's size, so that some g-node always has room for a migration.
const NODES: usize = 13;
const LEVELS: &str = "4,8,4";
const PICTURE: &str = "\
    0 --- 1 --- 2 --- 3 --- uplink
    |     |     |     |
    4 --- 5 --- 6 --- 7
    |     |     |     |
    8 --- 9 --- 10 -- 11 -- 12
    |
  uplink";
const GATEWAYS: [usize; 2] = [3, 8];
/// The node that has the laptop, if dnsmasq is installed.
const HOME: usize = 12;
const TIMEOUT: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(20);

macro_rules! say {
    ($($words:tt)*) => { stdout::print(&(format!($($words)*) + "\n"))? };
}

#[derive(Args)]
pub struct Flags {
    /// Keep the mesh up, and serve the page of one of its routers on this loopback address
    #[arg(long, value_name = "ADDRESS:PORT", num_args = 0..=1, default_missing_value = "127.0.0.1:8276")]
    web: Option<SocketAddr>,
}

pub fn run(Flags { web }: &Flags) -> Result<()> {
    let grid = Topology::load("grid:4x3", 0)?;
    let links: Vec<_> = grid.links.iter().map(|link| (link.a, link.b)).chain([(11, 12)]).collect();
    let names = (0..NODES).map(name).collect::<Result<Vec<_>>>()?;
    // Its socket has to be made while this is still the host's own network.
    let proxy = web.map(Proxy::bind).transpose()?;
    match mesh::enter() {
        Ok(()) => {
            say!("Starting {NODES} daemons, each in a network namespace of its own, with --levels {LEVELS}:");
            let flags = |node: usize| {
                let mut flags = vec![format!("--levels={LEVELS}"), format!("--name={}", names[node])];
                flags.extend(proxy.iter().flat_map(|_| page_flags(node)));
                flags
            };
            let lan_at = kernel::has_dnsmasq().then_some(HOME);
            let testbed = &mut RealDaemons::start(NODES, &links, &GATEWAYS, lan_at, mesh::Medium::Wired, &flags)?;
            match proxy {
                Some(proxy) => show_page(testbed, &links, &proxy),
                None => {
                    narrate(testbed, &links)?;
                    match lan_at {
                        Some(_) => plug_in_a_laptop(testbed)?,
                        None => say!("\nWith dnsmasq installed, a laptop would now get a lease and the Internet."),
                    }
                    let leftovers = testbed.stop()?;
                    say!("\nAll daemons have stopped, leaving {leftovers} routes, addresses or rules behind.");
                    Ok(())
                }
            }
        }
        Err(forbidden) => {
            ensure!(proxy.is_none(), "the page needs real daemons, and this machine {forbidden}");
            say!("This machine {forbidden}.\nSo this is the simulator: the same protocol code, but no real packets.");
            say!("Its gateways know at once when an uplink fails, where real ones take seconds to be sure.\n");
            say!("Simulating {NODES} nodes with --levels {LEVELS}:");
            let plan = Plan::for_levels(LEVELS.parse()?)?;
            let topology = Topology::from_links(NODES, links.iter().copied());
            narrate(&mut SimulatedDaemons::start(&Scenario::new(topology, plan, 1), &GATEWAYS, &names), &links)
        }
    }
}

fn name(node: usize) -> Result<Name> {
    Ok(format!("roof{node}").parse()?)
}

/// Gives the page a map and a directory to show.
fn page_flags(node: usize) -> Vec<String> {
    let (row, column) = if node == 12 { (2, 4) } else { (node / 4, node % 4) };
    let scatter = |factor: usize| (node * factor % 7) as f64 / 18.0;
    let (north, east) = (-(row as f64) - scatter(3), column as f64 + scatter(5));
    let mut flags = vec![format!("--location={},{}", 45.0 + north / 300.0, 9.0 + east / 200.0)];
    flags.extend(match node {
        0 => Some(format!("--web={}", Proxy::INSIDE)),
        2 => Some("--service=Wiki http://roof2.ntk.internal/".into()),
        9 => Some("--service=Voice chat mumble://roof9.ntk.internal".into()),
        _ => None,
    });
    flags
}

fn show_page(testbed: &mut RealDaemons, links: &[(usize, usize)], proxy: &Proxy) -> Result<()> {
    say!("\n    {PICTURE}\n");
    settle(testbed, Duration::ZERO)?;
    cut_a_link(testbed, links)?;
    say!("The page of node 0 is at http://{}/ until you press Ctrl-C.", proxy.address()?);
    loop {
        proxy.pass_on(&testbed.mesh, 0)?;
        testbed.pause(POLL_INTERVAL)?;
    }
}

fn all_pairs() -> Vec<(usize, usize)> {
    (0..NODES).flat_map(|a| (0..NODES).filter(move |&b| a != b).map(move |b| (a, b))).collect()
}

/// How long it takes until all pairs deliver.
fn settle(testbed: &mut dyn Testbed, since: Duration) -> Result<f64> {
    let pairs = all_pairs();
    while testbed.send(&pairs)? < pairs.len() {
        ensure!(testbed.elapsed() - since < TIMEOUT, "some pairs still do not deliver after a minute");
        testbed.pause(POLL_INTERVAL)?;
    }
    Ok((testbed.elapsed() - since).as_secs_f64())
}

fn path_text(testbed: &dyn Testbed, from: usize, to: usize) -> Result<String> {
    let path = testbed.trace(from, to).with_context(|| format!("node {from} has no way to node {to}"))?;
    Ok(Vec::from_iter(path.iter().map(usize::to_string)).join(" > "))
}

/// The name of a node's g-node of level 1.
fn gnode(testbed: &dyn Testbed, node: usize) -> Option<String> {
    Some(format!("{}.*", testbed.addresses_of(node)?.address.rsplit_once('.')?.0))
}

fn narrate(testbed: &mut dyn Testbed, links: &[(usize, usize)]) -> Result<()> {
    say!("\n    {PICTURE}\n");
    let seconds = settle(testbed, Duration::ZERO)?;
    say!(
        "After {seconds:.1} s they have chosen their addresses, and a packet arrives for all {} pairs.\n",
        all_pairs().len()
    );
    let row = |node: usize| {
        let addresses = testbed.addresses_of(node)?;
        Some(
            [node.to_string(), gnode(testbed, node)?, addresses.address]
                .into_iter()
                .chain(addresses.ips.iter().map(|it| it.to_string()))
                .collect(),
        )
    };
    say!("{}", with_header(&["NODE", "G-NODE", "ADDRESS", "IPV4", "IPV6"], (0..NODES).filter_map(row)));
    cut_a_link(testbed, links)?;
    fail_an_uplink(testbed)?;
    move_a_node(testbed)
}

fn plug_in_a_laptop(testbed: &mut RealDaemons) -> Result<()> {
    say!("\nNode {HOME} runs with --lan and --dhcp, and a laptop is plugged in there.");
    let (host, since) = (testbed.mesh.size() - 1, testbed.elapsed());
    let (leased, name) = (laptop::join(&testbed.mesh, host)?, format!("{}.{}", laptop::NAME, name(HOME)?));
    let is_known =
        |testbed: &RealDaemons| direct::resolve(&testbed.socket(0), &name).is_ok_and(|it| it.addresses == [leased]);
    while !(testbed.is_online(host)? && is_known(testbed)) {
        ensure!(testbed.elapsed() - since < TIMEOUT, "the laptop is still not online after a minute");
        testbed.pause(POLL_INTERVAL)?;
    }
    let seconds = (testbed.elapsed() - since).as_secs_f64();
    say!(
        "After {seconds:.1} s it has a lease of {leased} and reaches {SERVER}. Node 0 finds it as {name}.ntk.internal."
    );
    Ok(())
}

fn cut_a_link(testbed: &mut dyn Testbed, links: &[(usize, usize)]) -> Result<()> {
    // Opposite corners of the grid, between which no link is the only way.
    let (from, to) = (0, 11);
    say!("From node {from} to node {to}, packets go {}.", path_text(testbed, from, to)?);
    // Prefer a link between two g-nodes: a cut inside one may split it, and a bridge takes longer than a repair.
    let hops = testbed.trace(from, to).unwrap_or_default();
    let hop =
        hops.windows(2).min_by_key(|hop| gnode(testbed, hop[0]) == gnode(testbed, hop[1])).context("no way to cut")?;
    let (a, b) = (hop[0].min(hop[1]), hop[0].max(hop[1]));
    say!("Cutting the link between {a} and {b}. It just falls silent: nobody is told.");
    let since = testbed.elapsed();
    testbed.cut(links.iter().position(|&link| link == (a, b)).context("no such link")?)?;
    let is_used = |path: Vec<usize>| path.windows(2).any(|hop| hop.contains(&a) && hop.contains(&b));
    while testbed.trace(from, to).is_none_or(is_used) && testbed.elapsed() - since < TIMEOUT {
        testbed.pause(POLL_INTERVAL)?;
    }
    let seconds = settle(testbed, since)?;
    say!("Repaired in {seconds:.1} s: all pairs deliver again, and packets go {}.\n", path_text(testbed, from, to)?);
    Ok(())
}

/// Waits until the packets of all `nodes` reach the server, and `is_done` holds for the gateways that they leave by.
fn await_exits(testbed: &mut dyn Testbed, nodes: &[usize], is_done: &dyn Fn(&[usize]) -> bool) -> Result<Vec<usize>> {
    let since = testbed.elapsed();
    loop {
        let exits: Option<Vec<usize>> = testbed.exits(nodes)?.into_iter().collect();
        if let Some(exits) = exits.filter(|exits| is_done(exits)) {
            return Ok(exits);
        }
        ensure!(testbed.elapsed() - since < TIMEOUT, "some nodes still have no way to the Internet after a minute");
        testbed.pause(POLL_INTERVAL)?;
    }
}

fn fail_an_uplink(testbed: &mut dyn Testbed) -> Result<()> {
    let [first, second] = GATEWAYS;
    say!("Nodes {first} and {second} run with --gateway, and share their uplinks while {SERVER} answers there.");
    let nodes = Vec::from_iter((0..NODES).filter(|node| !GATEWAYS.contains(node)));
    let exits = await_exits(testbed, &nodes, &|_| true)?;
    let users = |gateway| exits.iter().filter(|&&exit| exit == gateway).count();
    say!(
        "Of the other nodes, {} reach that host through {first} and {} through {second}.",
        users(first),
        users(second)
    );
    let (dead, spare) = if users(first) >= users(second) { (first, second) } else { (second, first) };
    say!("The uplink of node {dead} goes dead. Its carrier and its default route stay.");
    let since = testbed.elapsed();
    testbed.cut_uplink(dead)?;
    await_exits(testbed, &nodes, &|exits| !exits.contains(&dead))?;
    let seconds = (testbed.elapsed() - since).as_secs_f64();
    say!("After {seconds:.1} s the traffic has moved: all {} reach it through node {spare}.\n", nodes.len());
    Ok(())
}

/// Waits until a node's name gives its present addresses, and returns the first.
fn find_by_name(testbed: &mut dyn Testbed, asker: usize, node: usize) -> Result<IpAddr> {
    let since = testbed.elapsed();
    loop {
        let found = testbed.resolve(asker, name(node)?);
        if let Some(&first) = found.first()
            && testbed.addresses_of(node).is_some_and(|it| it.ips == found)
        {
            return Ok(first);
        }
        ensure!(testbed.elapsed() - since < TIMEOUT, "the name of node {node} still does not resolve after a minute");
        testbed.pause(POLL_INTERVAL)?;
    }
}

fn move_a_node(testbed: &mut dyn Testbed) -> Result<()> {
    // From the middle outward, where a node has most g-nodes next to it.
    let (nodes, start) = ([5, 6, 1, 2, 9, 10, 4, 7, 0, 3, 8, 11, 12], testbed.elapsed());
    // A g-node that the cut has just split refuses for a moment.
    for node in nodes.into_iter().cycle() {
        ensure!(testbed.elapsed() - start < TIMEOUT, "no node could migrate in a minute");
        testbed.pause(POLL_INTERVAL)?;
        let asker = (node + NODES / 2) % NODES;
        let found_before = find_by_name(testbed, asker, node)?;
        let Some(before) = testbed.addresses_of(node) else { continue };
        if !testbed.migrate(node) {
            continue;
        }
        let after = testbed.addresses_of(node).context("the node has lost its address")?;
        say!("`ntkd migrate` moves node {node} from {} to {}, in the g-node next door.", before.address, after.address);
        for address in after.connectivity.iter().filter(|it| !before.connectivity.contains(it)) {
            say!("A second identity stays at {address} for as long as the old g-node needs it to hold together.");
        }
        let others: Vec<_> = all_pairs().into_iter().filter(|&(a, b)| a != node && b != node).collect();
        let (since, mut sent, mut arrived) = (testbed.elapsed(), 0, 0);
        while testbed.elapsed() - since < Duration::from_millis(1500) {
            sent += others.len();
            arrived += testbed.send(&others)?;
            testbed.pause(POLL_INTERVAL)?;
        }
        settle(testbed, since)?;
        say!("While the old address retired, {arrived} of {sent} packets between the other nodes arrived.");
        let (name, found) = (name(node)?, find_by_name(testbed, asker, node)?);
        say!(
            "It runs with --name {name}. On node {asker}, {name}.ntk.internal was {found_before}, and is now {found}."
        );
        break;
    }
    Ok(())
}
