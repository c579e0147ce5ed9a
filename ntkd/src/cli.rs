//! The commands.

use std::{
    io::{self, Write},
    process::ExitCode,
};

use anyhow::Result;
use clap::{Parser, Subcommand};

#[cfg(feature = "lab")]
use crate::lab;
use crate::{
    control::client::{self, Query},
    daemon,
    log::plain,
    settings::RunFlags,
};

/// A Netsukuku mesh routing daemon: routers give themselves addresses and find their routes with QSPN.
#[derive(Parser)]
#[command(name = "ntkd", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Route on the given interfaces, in the foreground
    Run(RunFlags),
    /// Say whether this node is well, and where it is in the network
    Status(Query),
    /// List the links to other routers, and why any is not used
    #[command(alias = "neighbors")]
    Neighbours(Query),
    /// List the routes, one for each g-node in view
    Routes {
        /// Show the backup paths too, each with its hops
        #[arg(long)]
        all: bool,
        #[command(flatten)]
        query: Query,
    },
    /// List this system's identities, and why each exists
    Identities(Query),
    /// Move this node, or one of its g-nodes, into an adjacent g-node. Addresses change
    Migrate {
        /// The level of what moves: 0 is this node alone
        #[arg(long, default_value_t = 0)]
        level: u8,
        #[command(flatten)]
        query: Query,
    },
    /// Run a dozen daemons in namespaces, cut a link, and watch them repair it
    #[cfg(feature = "lab")]
    Demo,
    /// Simulate a network on virtual time
    #[cfg(feature = "lab")]
    Sim(lab::sim::Flags),
    /// Simulate many random networks and faults, and list those that break an invariant
    #[cfg(feature = "lab")]
    Campaign(lab::sim::CampaignFlags),
}

fn run(command: Command) -> Result<()> {
    match command {
        Command::Run(flags) => daemon::run(flags),
        Command::Status(query) => client::status(&query),
        Command::Neighbours(query) => client::neighbours(&query),
        Command::Routes { all, query } => client::routes(&query, all),
        Command::Identities(query) => client::identities(&query),
        Command::Migrate { level, query } => client::migrate(&query, level),
        #[cfg(feature = "lab")]
        Command::Demo => lab::demo::run(),
        #[cfg(feature = "lab")]
        Command::Sim(flags) => lab::sim::simulate(flags),
        #[cfg(feature = "lab")]
        Command::Campaign(flags) => lab::sim::campaign(flags),
    }
}

pub fn main() -> ExitCode {
    match run(Cli::parse().command) {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever read our output has seen enough.
        Err(error) if error.downcast_ref::<io::Error>().is_some_and(|it| it.kind() == io::ErrorKind::BrokenPipe) => {
            ExitCode::SUCCESS
        }
        Err(error) => {
            let _ = writeln!(io::stderr(), "ntkd: {}", plain(&format!("{error:#}")));
            ExitCode::FAILURE
        }
    }
}
