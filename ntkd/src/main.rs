//! The Netsukuku daemon and its command line.

mod cli;
mod control;
mod daemon;
#[cfg(feature = "names")]
mod dns;
#[cfg(feature = "lab")]
mod lab;
mod log;
#[cfg(feature = "manuals")]
mod manuals;
mod run;
mod settings;
mod signals;
mod state;
mod stdout;
mod task;
mod transport;
mod view;

use ntkd_linux::{self as kernel, blocking, draft, sharing};

fn main() -> std::process::ExitCode {
    cli::main()
}
