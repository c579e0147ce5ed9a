//! The commands.

use std::{
    io::{self, Write},
    path::PathBuf,
    process::ExitCode,
};

use anyhow::Result;
use clap::{Parser, Subcommand};

#[cfg(feature = "lab")]
use crate::lab;
use crate::{
    control::{
        client, clients, gateway_commands,
        inquiries::{self, MeshFlags, RemoteQuery},
        map::MapFormat,
        query::Query,
    },
    kernel,
    log::{self, plain},
    settings::{RunFlags, Settings, generate_key},
    stdout,
};

/// A Netsukuku mesh routing daemon: routers give themselves addresses and find their routes with QSPN.
#[derive(Parser)]
#[command(name = "ntkd", version, args_override_self = true)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Route on the given interfaces, in the foreground
    Run {
        #[command(flatten)]
        flags: RunFlags,
        /// Exit with 78 in place of 1 if the settings are bad, so that a service manager can stop trying
        #[arg(long)]
        sysexits: bool,
    },
    /// Validate the settings that `run` would have, and print them
    Check(RunFlags),
    /// Make the daemon read its settings again, as SIGHUP does
    Reload(Query),
    /// Make a key for a closed mesh
    Keygen {
        /// A new private file; made by root, it goes to the user ntkd if there is one [default: standard output]
        file: Option<PathBuf>,
    },
    /// Say whether this node is well, and where it is in the network
    Status(RemoteQuery),
    /// List the links to other routers, and why any is not used
    #[command(alias = "neighbors")]
    Neighbours(RemoteQuery),
    /// List the routes, one for each g-node in view
    Routes {
        /// Show the backup paths too, each with its hops
        #[arg(long)]
        all: bool,
        #[command(flatten)]
        query: RemoteQuery,
    },
    /// List the networks and default routes that are announced, taken or refused
    Prefixes(RemoteQuery),
    /// List the gateways in view, and say why this one is in use
    Gateways(Query),
    /// List the hosts that have a lease on this router's LANs
    Clients(Query),
    /// Have traffic go round this router, before work on it
    Drain {
        /// Return only once its traffic has ebbed
        #[arg(long, conflicts_with = "end")]
        wait: bool,
        /// Carry traffic again
        #[arg(long)]
        end: bool,
        #[command(flatten)]
        query: Query,
    },
    /// List this router's names, and whether it holds each
    Names(RemoteQuery),
    /// Look up a name's addresses, or an address's names. Exits with 3 if there are none, and 4 if there is no answer
    Resolve {
        /// A name, with or without the domain, or an IP or hierarchical address
        #[arg(value_name = "NAME|ADDRESS")]
        target: String,
        #[command(flatten)]
        query: Query,
    },
    /// Explain the way to one address
    Route {
        /// An IP address or prefix, a hierarchical address such as 12.0.255, a g-node such as '12.*.*', or a name
        address: String,
        #[command(flatten)]
        query: RemoteQuery,
    },
    /// Ask each router on the way to an address, and on the way back
    Trace {
        /// A router's name, address or id, or an address on a LAN or in the Internet
        address: String,
        #[command(flatten)]
        query: Query,
    },
    /// Ask every router, and show the whole mesh, with what is wrong first
    Mesh(MeshFlags),
    /// Draw the network as this node sees it
    Map {
        /// How to draw it
        #[arg(long, default_value = "tree", conflicts_with = "json")]
        format: MapFormat,
        #[command(flatten)]
        query: Query,
    },
    /// Print what happens to neighbours, addresses and routes, as it happens
    Watch(Query),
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
    /// Run a small mesh in namespaces, cut a link, and watch it repair itself
    #[cfg(feature = "lab")]
    Demo(lab::demo::Flags),
    /// Run daemons in namespaces on any topology, and take orders for them
    #[cfg(feature = "lab")]
    Lab(lab::console::Flags),
    /// Simulate a network on virtual time
    #[cfg(feature = "lab")]
    Sim(lab::sim::Flags),
    /// Simulate many random networks and faults, and list those that break an invariant
    #[cfg(feature = "lab")]
    Campaign(lab::sim::CampaignFlags),
    /// Explore a network with the tracer packets that came before the ETP
    #[cfg(feature = "lab")]
    Explore(lab::explore::Flags),
    /// Repeat the experiments of the 2007 QSPN paper, and run this daemon on the same graphs
    #[cfg(feature = "lab")]
    Experiments(lab::explore::ExperimentFlags),
    #[cfg(not(feature = "lab"))]
    #[command(hide = true, aliases = ["demo", "sim", "campaign", "explore", "experiments"])]
    Lab {
        #[arg(allow_hyphen_values = true)]
        words: Vec<String>,
    },
    /// Write man pages and shell completions, for a package
    #[cfg(feature = "manuals")]
    #[command(hide = true)]
    Manuals { share: PathBuf },
}

fn check(flags: &RunFlags) -> Result<()> {
    let settings = Settings::load(flags)?;
    let service = settings.check_service(flags)?;
    let caveat = settings.caveats().chain(service).map(|caveat| format!("# {}\n", plain(&caveat))).collect::<String>();
    // A sandbox without netlink is no fault of the settings.
    let networks = Vec::from_iter(settings.protocol.plan.networks());
    let mut warnings = kernel::find_clashes(&networks, settings.route_protocol).unwrap_or_default();
    if settings.sharing.gateway && !kernel::has_default_route().unwrap_or(true) {
        let cure = "bring the uplink up, so that `ip route` shows one, or set gateway = false";
        warnings.push(format!("gateway is on, but this host has no default route to share: {cure}"));
    }
    let warnings = warnings.iter().map(|warning| format!("# warning: {warning}\n")).collect::<String>();
    stdout::print(&format!("{caveat}{warnings}{settings}"))
}

fn run(command: Command) -> Result<()> {
    match command {
        Command::Run { flags, sysexits } => crate::run::run(flags, sysexits),
        Command::Check(flags) => check(&flags),
        Command::Reload(query) => client::reload(&query),
        Command::Keygen { file } => generate_key(file.as_deref()),
        Command::Status(query) => client::status(&query),
        Command::Neighbours(query) => client::neighbours(&query),
        Command::Routes { all, query } => client::routes(&query, all),
        Command::Prefixes(query) => inquiries::prefixes(&query),
        Command::Gateways(query) => gateway_commands::gateways(&query),
        Command::Clients(query) => clients::list(&query),
        Command::Drain { wait, end, query } => gateway_commands::drain(&query, wait, end),
        Command::Names(query) => client::names(&query),
        Command::Resolve { target, query } => client::resolve(&query, target),
        Command::Route { address, query } => client::route(&query, address),
        Command::Trace { address, query } => inquiries::trace(&query, &address),
        Command::Mesh(flags) => inquiries::mesh(&flags),
        Command::Map { format, query } => client::map(&query, format),
        Command::Watch(query) => client::watch(&query),
        Command::Identities(query) => client::identities(&query),
        Command::Migrate { level, query } => client::migrate(&query, level),
        #[cfg(feature = "lab")]
        Command::Demo(flags) => lab::demo::run(&flags),
        #[cfg(feature = "lab")]
        Command::Lab(flags) => lab::console::run(flags),
        #[cfg(feature = "lab")]
        Command::Sim(flags) => lab::sim::simulate(flags),
        #[cfg(feature = "lab")]
        Command::Campaign(flags) => lab::sim::campaign(flags),
        #[cfg(feature = "lab")]
        Command::Explore(flags) => lab::explore::explore(flags),
        #[cfg(feature = "lab")]
        Command::Experiments(flags) => lab::explore::experiments(flags),
        #[cfg(not(feature = "lab"))]
        Command::Lab { .. } => anyhow::bail!("this ntkd was built without the lab: rebuild it with `--features lab`"),
        #[cfg(feature = "manuals")]
        Command::Manuals { share } => crate::manuals::write(<Cli as clap::CommandFactory>::command(), &share),
    }
}

fn exit_code(error: &anyhow::Error) -> ExitCode {
    /// From sysexits.h.
    const EX_CONFIG: u8 = 78;
    if error.is::<crate::run::BadSettings>() {
        return EX_CONFIG.into();
    }
    error.downcast_ref::<client::Unresolved>().map_or(ExitCode::FAILURE, |it| it.status.into())
}

pub fn main() -> ExitCode {
    let words = Vec::from_iter(std::env::args_os());
    #[cfg(feature = "lab")]
    let words = match &words[..] {
        [_, command, rest @ ..] if command == "lab" => {
            [&words[..2], &lab::console::own_words_first(rest.iter().cloned())].concat()
        }
        _ => words,
    };
    let command = Cli::parse_from(words).command;
    let is_daemon = matches!(command, Command::Run { .. });
    let outcome = run(command);
    let failure = outcome.as_ref().err().map_or(ExitCode::FAILURE, exit_code);
    let message = match outcome {
        Ok(()) => None,
        // Whoever read our output has seen enough.
        Err(error) if error.downcast_ref::<io::Error>().is_some_and(|it| it.kind() == io::ErrorKind::BrokenPipe) => {
            None
        }
        Err(error) => Some(format!("ntkd: {}\n", plain(&format!("{error:#}")))),
    };
    let code = if message.is_some() { failure } else { ExitCode::SUCCESS };
    if is_daemon {
        log::finish(message);
    } else if let Some(message) = message {
        let _ = io::stderr().write_all(message.as_bytes());
    }
    code
}
