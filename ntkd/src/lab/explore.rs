//! `ntkd explore` and `ntkd experiments`.

use std::{
    io::{self, BufWriter, Write},
    num::NonZeroU8,
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, ValueEnum};
use qspn_core::units::{parse_duration, parse_rate};
use qspn_lab::{
    explore::{self, Algorithm, Disjointness, Exploration, Interest, Keep, Method, Setup},
    topology::Topology,
};

use super::output::{OutputFlags, progress_bar, title};
use crate::settings::NetworkFlags;

/// Each route that is read is compared with all that are kept.
const MAX_ROUTES: u8 = 16;

const UNWRITTEN: &str = "cannot write the trace";

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum AlgorithmName {
    /// The plain flood: a node forwards one packet of each starter
    Tp,
    /// The acyclic flood, which walks every route
    Atp,
    /// The continuous flood, cut off after --hops
    Ctp,
    /// QSPN v1: qclose and qopen
    V1,
    /// QSPN v2: a CTP that goes on while it teaches something
    V2,
    /// QSPN v2 that learns upload routes too
    Asymmetric,
    /// Generate all routes, and send a packet along each
    Routes,
    /// The same, after simplifying the routes
    Simplified,
}

#[derive(Clone, Copy, ValueEnum)]
enum DisjointFlag {
    /// Compare each route with those that are kept (2007)
    Similarity,
    /// Count in the packet how many routes each hop had (2009)
    Counters,
}

#[derive(Args)]
pub struct Flags {
    /// A file or a generated network, as for `sim`
    topology: String,
    #[arg(long, value_name = "NAME", default_value = "v2")]
    algorithm: AlgorithmName,
    /// Nodes' names, or `all` [default: all for tp, atp, routes and simplified; else the first node]
    #[arg(long, value_name = "NODE", num_args = 1..)]
    starters: Vec<String>,
    /// How many routes to each node v2 keeps: 1 to 16, or `all` [default: 1]
    #[arg(long, value_name = "N", value_parser = parse_keep)]
    max_routes: Option<Keep>,
    /// Have v2 prefer routes that differ from each other
    #[arg(long, value_name = "MEASURE")]
    disjoint: Option<DisjointFlag>,
    /// How many links a ctp crosses before it is cut off [default: 8]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    hops: Option<u32>,
    /// One-way delay of links that the topology gives none
    #[arg(long, value_parser = parse_duration, default_value = "100ms")]
    delay: Duration,
    /// Bandwidth of links that the topology gives none, as in 10mbit
    #[arg(long, value_parser = parse_rate)]
    bandwidth: Option<u64>,
    /// The most that a node can send, as in 3=64kbit; may be repeated
    #[arg(long, value_name = "NODE=RATE")]
    upload: Vec<String>,
    /// Scatters a geo:N; nothing else is random
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Print each packet as it arrives; on standard error with --json
    #[arg(long)]
    trace: bool,
    #[command(flatten)]
    output: OutputFlags,
}

#[derive(Args)]
pub struct ExperimentFlags {
    /// Draws the delays, the random graphs and the link changes
    #[arg(long, default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    output: OutputFlags,
}

fn parse_keep(text: &str) -> Result<Keep> {
    match text.parse::<NonZeroU8>() {
        Ok(limit) if limit.get() <= MAX_ROUTES => Ok(Keep::Best(limit, None)),
        _ if text == "all" => Ok(Keep::All),
        _ => bail!("give a number from 1 to {MAX_ROUTES}, or `all`"),
    }
}

impl Flags {
    fn method(&self) -> Result<Method> {
        ensure!(
            matches!(self.algorithm, AlgorithmName::V2 | AlgorithmName::Asymmetric)
                || (self.max_routes.is_none() && self.disjoint.is_none()),
            "--max-routes and --disjoint are options of QSPN v2: drop them, or use --algorithm v2 or asymmetric"
        );
        ensure!(
            self.algorithm == AlgorithmName::Ctp || self.hops.is_none(),
            "only a CTP needs cutting off: drop --hops, or use --algorithm ctp"
        );
        let keep = match (self.max_routes.unwrap_or(Keep::ONE), self.disjoint) {
            (keep, None) => keep,
            (Keep::All, Some(_)) => bail!("--disjoint chooses among routes: give --max-routes a number"),
            (Keep::Best(limit, _), Some(DisjointFlag::Similarity)) => Keep::Best(limit, Some(Disjointness::Similarity)),
            (Keep::Best(limit, _), Some(DisjointFlag::Counters)) => Keep::Best(limit, Some(Disjointness::Counters)),
        };
        Ok(match self.algorithm {
            AlgorithmName::Tp => Method::Flood(Algorithm::Tp),
            AlgorithmName::Atp => Method::Flood(Algorithm::Atp),
            AlgorithmName::Ctp => Method::Flood(Algorithm::Ctp),
            AlgorithmName::V1 => Method::Flood(Algorithm::V1),
            AlgorithmName::V2 => Method::Flood(Algorithm::V2(Interest { keep, asymmetric: false })),
            AlgorithmName::Asymmetric => Method::Flood(Algorithm::V2(Interest { keep, asymmetric: true })),
            AlgorithmName::Routes => Method::Routes,
            AlgorithmName::Simplified => Method::Simplified,
        })
    }

    fn setup(&self, topology: &Topology) -> Result<Setup> {
        let mut setup = Setup::new(self.method()?);
        setup.delay = self.delay;
        setup.bandwidth = self.bandwidth;
        setup.ctp_hops = self.hops.unwrap_or(setup.ctp_hops);
        for upload in &self.upload {
            let context = || format!("--upload {upload:?}");
            let (name, rate) =
                upload.rsplit_once('=').context("write NODE=RATE, as in 3=64kbit").with_context(context)?;
            setup.uploads.insert(topology.node(name).with_context(context)?, parse_rate(rate).with_context(context)?);
        }
        Ok(setup)
    }

    fn starters(&self, topology: &Topology) -> Result<Vec<usize>> {
        let all = 0..topology.names.len();
        if self.starters.is_empty() {
            // These tell a node only of the starters' side, and the papers start them everywhere.
            let everywhere = matches!(
                self.algorithm,
                AlgorithmName::Tp | AlgorithmName::Atp | AlgorithmName::Routes | AlgorithmName::Simplified
            );
            return Ok(if everywhere { all.collect() } else { vec![0] });
        }
        let mut starters = Vec::new();
        for word in &self.starters {
            // A node's name wins, even if it is `all` or holds a comma.
            match topology.node(word) {
                Ok(node) => starters.push(node),
                Err(_) if word == "all" => starters.extend(all.clone()),
                Err(_) => starters.extend(word.split(',').map(|it| topology.node(it)).collect::<Result<Vec<_>>>()?),
            }
        }
        Ok(starters)
    }
}

pub fn explore(flags: Flags) -> Result<()> {
    let topology = Topology::load(&flags.topology, flags.seed)?;
    let mut exploration = Exploration::new(&topology, flags.setup(&topology)?)?;
    let (starters, output) = (flags.starters(&topology)?, flags.output.open(&[flags.topology.as_ref()])?);
    let sink: Box<dyn Write> = if flags.output.json { Box::new(io::stderr()) } else { Box::new(io::stdout()) };
    let mut trace = BufWriter::new(sink);
    let outcome = exploration.run(&starters, |arrival| {
        if flags.trace {
            writeln!(trace, "{}", arrival.line(&topology)).context(UNWRITTEN)?;
        }
        Ok(())
    })?;
    trace.flush().context(UNWRITTEN)?;
    output.write(&outcome, || outcome.page(title(&flags.topology), &topology))
}

pub fn experiments(flags: ExperimentFlags) -> Result<()> {
    let (output, bar) = (flags.output.open(&[])?, progress_bar("{spinner} {msg}"));
    let plan = NetworkFlags::default().settings()?.0.plan;
    let findings = explore::experiments(plan, flags.seed, |graph| bar.set_message(graph.to_owned()));
    bar.finish_and_clear();
    let findings = findings?;
    output.write(&findings, || findings.page())?;
    if let Some(problem) = findings.problems.first() {
        bail!("an invariant is broken, so do not trust the daemon's figures: {problem}");
    }
    Ok(())
}
