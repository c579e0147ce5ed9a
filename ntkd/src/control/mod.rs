//! The control socket, the metrics port and the DNS port, and the commands that use the socket.
//!
//! A client sends one line of JSON and gets one back: an object with the one field `ok` or `error`. For `watch` and
//! `prefixes`, more lines follow. This module asks [`crate::daemon`], which knows nothing of it.

mod advice;
mod backend;
mod bind;
mod bridges;
pub mod client;
mod client_pool;
mod exporter;
mod gather;
mod known_names;
mod lans;
mod link_setup;
pub mod listeners;
mod lookup;
pub mod map;
mod metrics;
mod name_text;
mod outside;
mod port_names;
mod prefix_table;
mod prefix_text;
pub mod query;
mod request;
#[cfg(feature = "names")]
mod responder;
pub mod server;
mod sharing_status;
pub mod table;
mod watch;
