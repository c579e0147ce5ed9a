//! Measures ntkd. Each subcommand prints Markdown on standard output, and its progress on standard error.

mod churn;
mod daemon;
mod graph;
mod growth;
mod huge;
mod micro;
mod referee;
mod report;
mod station;
mod versus;
mod view;

use std::process::ExitCode;

use clap::Parser;

/// Measures ntkd. Needs no root: daemons run in namespaces that end with this program.
#[derive(Parser)]
#[command(name = "ntkd-bench")]
enum Command {
    /// ntkd and babeld, one after another on the same namespaces
    Versus(versus::Flags),
    /// What a node pays as a simulated network grows
    Growth(growth::Flags),
    /// One real daemon with the view of a node among 2^27
    Huge(huge::Flags),
    /// Memory under steady cuts, kills and restarts
    Churn(churn::Flags),
    /// CPU time of the hot paths
    Micro(micro::Flags),
}

fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Versus(flags) => versus::run(&flags),
        Command::Growth(flags) => growth::run(&flags),
        Command::Huge(flags) => huge::run(&flags),
        Command::Churn(flags) => churn::run(&flags),
        Command::Micro(flags) => micro::run(&flags),
    };
    outcome.inspect_err(|error| eprintln!("ntkd-bench: {error:#}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
