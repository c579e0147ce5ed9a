//! ntkd and babeld through the same trial, on the same namespaces.

mod contender;
mod tap;
mod trial;

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum, value_parser};
use contender::Contender;
use qspn_core::units::parse_duration;
use qspn_lab::{
    mesh::{self, Mesh},
    topology::Topology,
};

use crate::{daemon::Ntkd, graph, report};

#[derive(Clone, Copy, ValueEnum)]
enum Medium {
    /// One interface a link
    Wired,
    /// One interface a node, heard by all its neighbours
    Radio,
}

#[derive(Args)]
pub struct Flags {
    /// A file or a generator, as for `ntkd sim`
    #[arg(default_value = "grid:7x7")]
    topology: String,
    #[arg(long, default_value = "wired")]
    medium: Medium,
    /// The daemons to run
    #[arg(long, value_name = "DAEMONS", value_delimiter = ',', default_value = "ntkd,babeld,babeld-1s")]
    only: Vec<Contender>,
    /// How long to measure idle costs; the default is two of babeld's update intervals
    #[arg(long, value_parser = parse_duration, default_value = "32s")]
    idle: Duration,
    /// How many links to cut, one after another
    #[arg(long, value_parser = value_parser!(u8).range(1..), default_value_t = 3)]
    cuts: u8,
    /// Measure the boot and idleness alone, with no cut and no death
    #[arg(long, conflicts_with = "cuts")]
    no_faults: bool,
    /// Picks the links and the node that fail
    #[arg(long, default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    ntkd: Ntkd,
}

pub fn run(flags: &Flags) -> Result<()> {
    let topology = Topology::load(&flags.topology, flags.seed)?;
    let (nodes, links) = (topology.names.len(), graph::ends(&topology));
    ensure!(topology.parts().len() == 1, "{} is not connected", flags.topology);
    let spare = links.len() + 1 - nodes;
    ensure!(
        flags.no_faults || spare > flags.cuts.into(),
        "{} can spare {spare} links: too few for the cuts and a death",
        flags.topology
    );
    ensure!(!flags.idle.is_zero(), "--idle must be above zero");
    let titles = flags.only.iter().map(|contender| contender.title(flags)).collect::<Result<Vec<_>>>()?;
    let (medium, medium_name) = match flags.medium {
        Medium::Wired => (mesh::Medium::Wired, "wired"),
        Medium::Radio => (mesh::Medium::Radio, "radio"),
    };

    mesh::enter()?;
    let mut mesh = Mesh::new(nodes, &links, medium)?;
    let (mut columns, mut failure) = (Vec::new(), Ok(()));
    for (&contender, title) in flags.only.iter().zip(&titles) {
        eprintln!("{title}");
        match trial::run(&mut mesh, &topology, contender, flags).with_context(|| format!("{title} failed")) {
            Ok(figures) => columns.push(figures),
            // The hosts are in no known state now, but what the others took minutes for still holds.
            Err(error) => {
                failure = Err(error);
                break;
            }
        }
    }
    if let Some(first) = columns.first() {
        let corner = format!("{}, {medium_name}: {nodes} nodes, {} links", flags.topology, links.len());
        let heads: Vec<_> = [&corner].into_iter().chain(&titles[..columns.len()]).map(String::as_str).collect();
        let across = |line: usize| columns.iter().map(move |figures| figures[line].1);
        report::table(&heads, first.iter().enumerate().map(|(line, (label, _))| report::row(label, across(line))));
        report::provenance();
    }
    failure
}
