//! Keeps the kernel's addresses, routes and sysctls as the protocol wants them. docs/kernel.md says what and why.
//!
//! [`Kernel`] takes the protocol's changes and the kernel's notifications, and yields netlink requests, the list of
//! interfaces, and problems for `status`. Each layer imports only from those below it:
//!
//! | layer | modules |
//! | --- | --- |
//! | what `Kernel` does | `lifecycle`, `sync`, `notifications`, `repair`, `probing`, `health` |
//! | what it holds | `state` |
//! | kinds of object | `routes`, `addresses`, `gateways`, `lanes`, `lans`, `rules`, `tunnels`, `tuning`, `interfaces` |
//! | netlink | `fib`, `next_hop_objects`, `conntrack`, `devices`, `monitor`, `generic`, `netlink`, `message`, `headers` |
//!
//! A route gets to the kernel like this. [`Kernel::apply`] records it in `routes`. `hops` resolves its next hops to
//! devices and gateways. If the result differs from what is installed, `fib` encodes it and `netlink` sends it. When a
//! notification shows someone else's change, or the kernel has refused something, `repair` reads everything again a
//! moment later and sends the same difference.
//!
//! `counters`, `nl80211`, `wireguard` and `networkd` stand apart. They only read what interfaces carry, and how others
//! have set them up.
//!
//! `prefixes` has what announced prefixes and gateways need besides their routes.
//!
//! A new kind of object needs a module that knows what is wanted and what is installed, a field in `state`, and a
//! line each in `sync`, `Kernel::refresh`, `Kernel::refused` and `Kernel::close`.

mod accept_ra;
mod addresses;
mod clashes;
mod conntrack;
mod counters;
mod devices;
mod fib;
mod gateways;
mod generic;
mod headers;
mod health;
mod hops;
mod interfaces;
mod interference;
mod lan_addresses;
mod lan_numbers;
mod lan_report;
mod lan_subnets;
mod lane_links;
mod lanes;
mod lans;
mod lifecycle;
mod lookup;
mod message;
mod monitor;
mod netlink;
pub mod networkd;
mod next_hop_objects;
mod nl80211;
mod notifications;
mod prefixes;
mod probes;
mod probing;
mod reachability;
mod repair;
mod report;
mod routes;
mod rules;
mod schedule;
mod speed;
mod state;
mod sync;
mod sysctl;
mod tables;
#[cfg(test)]
mod tests;
mod tuning;
mod tunnels;
mod wireguard;

pub use self::{
    clashes::find_clashes,
    counters::{CounterFile, InterfaceCounts, PacketCount},
    interfaces::Interface,
    lan_numbers::LanNumbers,
    lan_report::LanReport,
    lifecycle::{DEFAULT_METRIC, DEFAULT_PROTOCOL, KernelOptions, check_capability},
    lookup::{MatchedRoute, has_default_route, matching_route},
    nl80211::{Station, mesh_forwards, stations},
    report::{PrefixSource, SharingReport, UplinkReport, UplinksReport},
    state::Kernel,
    wireguard::{AllowedIps, WireguardObstacle},
};
