//! Measures ntkd. Each subcommand prints Markdown on standard output, and its progress on standard error.

mod churn;
mod daemon;
mod delivery;
mod graph;
mod growth;
mod heap;
mod huge;
mod link_layer;
mod micro;
mod names;
mod outages;
mod report;
mod rover;
mod versus;
mod view;
mod walk;

use std::process::ExitCode;

use clap::Parser;

/// Measures ntkd. Needs no root: daemons run in namespaces that end with this program.
#[derive(Parser)]
#[command(name = "ntkd-bench")]
enum Benchmark {
    /// ntkd and babeld, one after another on the same namespaces
    Versus(versus::Flags),
    /// What a node pays as a simulated network grows
    Growth(growth::Flags),
    /// One real daemon with the view of a node among 2^27
    Huge(huge::Flags),
    /// Memory under steady cuts, kills and restarts
    Churn(churn::Flags),
    /// Addresses, stretch and memory through a simulated day of cuts and power failures
    Outages(outages::Flags),
    /// Gaps in delivery while a router is carried across a simulated mesh
    Rover(rover::Flags),
    /// Records, idle traffic and lookups in a simulated mesh with a name on every node
    Names(names::Flags),
    /// The time and the bytes for `ntkd mesh` in a simulated mesh
    Walk(walk::Flags),
    /// CPU time of the hot paths
    Micro(micro::Flags),
}

fn main() -> ExitCode {
    let outcome = match Benchmark::parse() {
        Benchmark::Versus(flags) => versus::run(&flags),
        Benchmark::Growth(flags) => growth::run(&flags),
        Benchmark::Huge(flags) => huge::run(&flags),
        Benchmark::Churn(flags) => churn::run(&flags),
        Benchmark::Outages(flags) => outages::run(&flags),
        Benchmark::Rover(flags) => rover::run(&flags),
        Benchmark::Names(flags) => names::run(&flags),
        Benchmark::Walk(flags) => walk::run(&flags),
        Benchmark::Micro(flags) => micro::run(&flags),
    };
    if let Err(error) = outcome {
        eprintln!("ntkd-bench: {error:#}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}
