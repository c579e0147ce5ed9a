//! `ntkd demo`: a small mesh forms, loses a link, and moves a node.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use qspn_hier::Plan;
use qspn_lab::{mesh, sim::Scenario, topology::Topology};

use super::stage::{Real, Simulated, Stage};
use crate::{control::table::with_header, stdout};

/// Not a multiple of the lowest level's size, so that some g-node always has room for a migration.
const NODES: usize = 13;
const LEVELS: &str = "4,8,4";
const PICTURE: &str = "\
    0 --- 1 --- 2 --- 3
    |     |     |     |
    4 --- 5 --- 6 --- 7
    |     |     |     |
    8 --- 9 --- 10 -- 11 -- 12";
const PATIENCE: Duration = Duration::from_secs(60);
const STEP: Duration = Duration::from_millis(20);

macro_rules! say {
    ($($words:tt)*) => { stdout::print(&(format!($($words)*) + "\n"))? };
}

pub fn run() -> Result<()> {
    let grid = Topology::load("grid:4x3", 0)?;
    let links: Vec<_> = grid.links.iter().map(|link| (link.a, link.b)).chain([(11, 12)]).collect();
    match mesh::enter() {
        Ok(()) => {
            say!("Starting {NODES} daemons, each in a network namespace of its own, with --levels {LEVELS}:");
            tell(&mut Real::start(NODES, &links, mesh::Medium::Wired, &[format!("--levels={LEVELS}")])?, &links)
        }
        Err(forbidden) => {
            say!("This machine {forbidden}.\nSo this is the simulator: the same protocol code, but no real packets.\n");
            say!("Simulating {NODES} nodes with --levels {LEVELS}:");
            let plan = Plan::for_levels(LEVELS.parse()?)?;
            let topology = Topology::from_links(NODES, links.iter().copied());
            tell(&mut Simulated::start(&Scenario::new(topology, plan, 1)), &links)
        }
    }
}

fn all_pairs() -> Vec<(usize, usize)> {
    (0..NODES).flat_map(|a| (0..NODES).filter(move |&b| a != b).map(move |b| (a, b))).collect()
}

/// How long it takes until all pairs deliver.
fn settle(stage: &mut dyn Stage, since: Duration) -> Result<f64> {
    let pairs = all_pairs();
    while stage.send(&pairs)? < pairs.len() {
        ensure!(stage.elapsed() - since < PATIENCE, "some pairs still do not deliver after a minute");
        stage.pause(STEP)?;
    }
    Ok((stage.elapsed() - since).as_secs_f64())
}

fn way(stage: &dyn Stage, from: usize, to: usize) -> Result<String> {
    let way = stage.trace(from, to).with_context(|| format!("node {from} has no way to node {to}"))?;
    Ok(Vec::from_iter(way.iter().map(usize::to_string)).join(" > "))
}

/// The name of a node's g-node of level 1.
fn gnode(stage: &dyn Stage, node: usize) -> Option<String> {
    Some(format!("{}.*", stage.see(node)?.address.rsplit_once('.')?.0))
}

fn tell(stage: &mut dyn Stage, links: &[(usize, usize)]) -> Result<()> {
    say!("\n    {PICTURE}\n");
    let seconds = settle(stage, Duration::ZERO)?;
    say!(
        "After {seconds:.1} s they have chosen their addresses, and a packet arrives for all {} pairs.\n",
        all_pairs().len()
    );
    let row = |node: usize| {
        let seen = stage.see(node)?;
        Some(
            [node.to_string(), gnode(stage, node)?, seen.address]
                .into_iter()
                .chain(seen.ips.iter().map(|it| it.to_string()))
                .collect(),
        )
    };
    say!("{}", with_header(&["NODE", "G-NODE", "ADDRESS", "IPV4", "IPV6"], (0..NODES).filter_map(row)));
    cut_a_link(stage, links)?;
    move_a_node(stage)?;
    if let Some(leftovers) = stage.stop()? {
        say!("\nAll daemons have stopped, leaving {leftovers} routes, addresses or rules behind.");
    }
    Ok(())
}

fn cut_a_link(stage: &mut dyn Stage, links: &[(usize, usize)]) -> Result<()> {
    // Opposite corners of the grid, between which no link is the only way.
    let (from, to) = (0, 11);
    say!("From node {from} to node {to}, packets go {}.", way(stage, from, to)?);
    // By choice one between two g-nodes: a cut inside one may split it, which is a longer story.
    let hops = stage.trace(from, to).unwrap_or_default();
    let hop =
        hops.windows(2).min_by_key(|hop| gnode(stage, hop[0]) == gnode(stage, hop[1])).context("no way to cut")?;
    let (a, b) = (hop[0].min(hop[1]), hop[0].max(hop[1]));
    say!("Cutting the link between {a} and {b}. It just falls silent: nobody is told.");
    let since = stage.elapsed();
    stage.cut(links.iter().position(|&link| link == (a, b)).context("no such link")?)?;
    let is_used = |way: Vec<usize>| way.windows(2).any(|hop| hop.contains(&a) && hop.contains(&b));
    while stage.trace(from, to).is_none_or(is_used) && stage.elapsed() - since < PATIENCE {
        stage.pause(STEP)?;
    }
    let seconds = settle(stage, since)?;
    say!("Repaired in {seconds:.1} s: all pairs deliver again, and packets go {}.\n", way(stage, from, to)?);
    Ok(())
}

fn move_a_node(stage: &mut dyn Stage) -> Result<()> {
    // From the middle outward, where a node has most g-nodes next to it.
    let (nodes, start) = ([5, 6, 1, 2, 9, 10, 4, 7, 0, 3, 8, 11, 12], stage.elapsed());
    // A g-node that the cut has just split refuses for a moment.
    for node in nodes.into_iter().cycle() {
        ensure!(stage.elapsed() - start < PATIENCE, "no node could migrate in a minute");
        stage.pause(STEP)?;
        let before = stage.see(node);
        let Some(before) = before.filter(|_| stage.migrate(node)) else { continue };
        let after = stage.see(node).context("the node has lost its address")?;
        say!("`ntkd migrate` moves node {node} from {} to {}, in the g-node next door.", before.address, after.address);
        for stand_in in after.stand_ins.iter().filter(|it| !before.stand_ins.contains(it)) {
            say!("A second identity stays at {stand_in} for as long as the old g-node needs it to hold together.");
        }
        let others: Vec<_> = all_pairs().into_iter().filter(|&(a, b)| a != node && b != node).collect();
        let (since, mut sent, mut arrived) = (stage.elapsed(), 0, 0);
        while stage.elapsed() - since < Duration::from_millis(1500) {
            (sent, arrived) = (sent + others.len(), arrived + stage.send(&others)?);
            stage.pause(STEP)?;
        }
        settle(stage, since)?;
        say!("While the old address retired, {arrived} of {sent} packets between the other nodes arrived.");
        break;
    }
    Ok(())
}
