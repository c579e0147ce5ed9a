//! The Netsukuku daemon and its command line.

mod blocking;
mod cli;
mod control;
mod daemon;
#[cfg(feature = "names")]
mod dns;
mod draft;
mod kernel;
#[cfg(feature = "lab")]
mod lab;
mod log;
#[cfg(feature = "manuals")]
mod manuals;
mod run;
mod settings;
mod sharing;
mod state;
mod stdout;
mod task;
mod transport;
mod view;

fn main() -> std::process::ExitCode {
    cli::main()
}
