//! The built `ntkd` on the real kernel, one module for each family of scenarios. One binary, since each costs a link.
//!
//! The modules named `basic_*` need only one transport and no lab. To run them against such a build:
//!
//! ```text
//! cargo build -p ntkd --no-default-features --features raw
//! E2E_NTKD=target/debug/ntkd E2E_TRANSPORT=raw cargo test -p ntkd-tests --test daemon basic_ -- --include-ignored
//! ```

mod basic_bad_input;
mod basic_control;
mod basic_restarts;
mod basic_routing;
mod bridges;
mod clients;
mod demo;
mod dns;
mod doubled_networks;
mod explore;
mod firewalls;
mod folder;
mod gateway_choice;
mod gateways;
mod guide;
mod healing;
mod host_routes;
mod hosts;
mod icmp_errors;
mod interfaces;
mod lanes;
mod links;
mod manual;
mod manual_babeld;
mod manual_border;
mod manual_first_mesh;
mod manual_lans;
mod manual_town;
mod migration;
mod names;
mod neighbourhood;
mod paths;
mod prefixes;
mod reader;
mod reports;
mod sim;
mod stored;
mod transports;
mod uplinks;
mod web;
mod weights;
