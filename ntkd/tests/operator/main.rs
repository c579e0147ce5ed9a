//! The binary as an operator meets it: settings, reloads, diagnosis, metrics, the lab and the service manager.

mod diagnosis;
#[cfg(feature = "lab")]
mod lab;
mod metrics;
mod node;
mod reload;
mod service;
mod settings;
mod watch;
