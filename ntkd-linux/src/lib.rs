//! Keeps Linux's addresses, routes and sysctls as the protocol wants them. docs/reference/host.md says what, and
//! docs/internals/host.md why.
//!
//! [`Kernel`] takes the protocol's changes and the kernel's notifications, and yields netlink requests, the list of
//! interfaces, and problems for `status`. Each folder imports only from those in the rows below it:
//!
//! | folders | hold |
//! | --- | --- |
//! | `health` | what `status` is told |
//! | `kernel` | all the parts, and the order of their work |
//! | `prefixes` | what announced prefixes and gateways need besides their routes |
//! | `dhcp` | the dnsmasq that serves the LANs' clients |
//! | `gateways` | tunnels to gateways, and our own nftables table |
//! | `probes` | the packets that test forwarding, and the firewall's changes |
//! | `uplinks` | the ways to the Internet |
//! | `routes`, `host` | our routes, and others' |
//! | `lanes`, `lans` | lanes' devices and probes, and LANs' addresses |
//! | `addresses`, `rules`, `sysctls` | one kind of object each |
//! | `interfaces` | the host's devices |
//! | `netlink` | messages and the socket |
//!
//! A route gets to the kernel like this. [`Kernel::apply`] records it in `routes::store`. `routes::hops` resolves its
//! next hops to devices and gateways. If the result differs from what is installed, `netlink::fib` encodes it and
//! `netlink::socket` sends it. When a notification shows someone else's change, or the kernel has refused something,
//! `kernel::refresh` reads everything again a moment later and sends the same difference.
//!
//! A new kind of object needs a module that knows what is wanted and what is installed, a field in `kernel::state`, and
//! a line each in `Kernel::sync`, `Kernel::refresh`, `Kernel::refused` and `Kernel::close`.
//!
//! This crate serves `ntkd` alone, and promises nothing to others.

mod addresses;
pub mod blocking;
mod clock;
mod dhcp;
pub mod draft;
mod gateways;
mod health;
mod host;
mod interfaces;
mod kernel;
mod lanes;
mod lans;
mod netlink;
mod packet_socket;
mod prefix_kinds;
mod prefixes;
mod probes;
mod program;
mod report;
mod routes;
mod rules;
mod schedule;
pub mod sharing;
mod sysctls;
mod tables;
#[cfg(test)]
mod tests;
mod uplinks;

pub use self::{
    addresses::clashes::find_clashes,
    dhcp::{dnsmasq::is_installed as has_dnsmasq, leases::Lease, rivals::client_message as dhcp_client_message},
    health::lans::LanReport,
    interfaces::{
        counters::{CounterFile, InterfaceCounts, PacketCount},
        list::Interface,
        networkd,
        nl80211::{Station, mesh_forwards, stations},
        wireguard::{AllowedIps, WireguardObstacle},
    },
    kernel::{
        lans::LanFeeds,
        lifecycle::{DEFAULT_METRIC, DEFAULT_PROTOCOL, KernelOptions, check_capability},
        state::Kernel,
    },
    lans::{
        lan_numbers::LanNumbers,
        pool::{DRAWN_LENGTH, LanPool},
    },
    prefix_kinds::is_private,
    probes::state::ProbeInput,
    report::{GatewayReport, GatewaysReport, PrefixSource, SharingReport, UplinkReport, UplinksReport},
    routes::lookup::{MatchedRoute, has_default_route, matching_route},
};
