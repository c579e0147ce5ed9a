//! The control socket, the ports for the metrics, the page and DNS, and the commands that use the socket.
//!
//! A client sends one line of JSON and gets one back: an object with the one field `ok` or `error`. For `watch`,
//! `prefixes` and `inquire`, more follows. This module asks [`crate::daemon`], which knows nothing of it.

mod advice;
mod backend;
mod batches;
mod bind;
mod bridges;
pub mod client;
mod client_pool;
pub mod clients;
mod exporter;
pub mod gateway_commands;
mod gateways;
mod gather;
mod http;
pub mod inquiries;
mod labels;
mod lans;
mod link_setup;
pub mod listeners;
mod lookup;
mod machines;
pub mod map;
mod metrics;
mod name_text;
mod outside;
mod prefix_table;
mod prefix_text;
pub mod query;
mod reports;
mod request;
#[cfg(feature = "names")]
mod responder;
pub mod server;
mod sharing_status;
pub mod table;
mod view_reader;
mod watch;
#[cfg(feature = "web")]
mod web;
