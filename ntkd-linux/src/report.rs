//! What this host shares with the mesh just now, for `status` and `prefixes`.

use std::{net::IpAddr, time::Instant};

use qspn_gateway::{Exit, Gateway, Standing};
use qspn_hier::{Address, Prefix};
use qspn_prefix::uplinks::UplinkState;

use crate::sharing::Announcement;

#[derive(Clone, Debug, Default)]
pub struct SharingReport {
    pub is_gateway: bool,
    pub choice: GatewaysReport,
    /// One for each family that the mesh routes, IPv4 first.
    pub families: Vec<UplinksReport>,
    /// Sorted by prefix. A prefix with several sources has the first of them.
    pub announced: Vec<OwnPrefix>,
    /// How many more routes `announce` names, which are too many to list.
    pub unlisted: usize,
    /// The announced prefixes whose interfaces have no carrier.
    pub without_carrier: Vec<Prefix>,
}

/// The host's uplinks in one family.
#[derive(Clone, Debug)]
pub struct UplinksReport {
    pub is_ipv4: bool,
    /// The best first.
    pub uplinks: Vec<UplinkReport>,
    /// When it last had any, or when the daemon started.
    pub last_seen: Instant,
}

#[derive(Clone, Debug)]
pub struct UplinkReport {
    pub interface: String,
    pub gateway: Option<IpAddr>,
    pub state: UplinkState,
    /// The traffic of the host and its LANs leaves by it.
    pub is_hosts: bool,
    pub since: Instant,
}

/// A prefix that this router announces.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OwnPrefix {
    pub prefix: Prefix,
    pub source: PrefixSource,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PrefixSource {
    /// An entry of `announce`.
    Setting(Announcement),
    /// A LAN has drawn it.
    Pool,
    /// It is the default route of a shared uplink.
    Gateway,
}

#[derive(Clone, Debug, Default)]
pub struct GatewaysReport {
    /// The best first, and without this router.
    pub gateways: Vec<GatewayReport>,
    /// For IPv4 and IPv6: how the host's new connections cross the mesh, and whether the plain way ends here.
    pub exits: [Exit; 2],
    pub is_own: [bool; 2],
    /// The words of `gateway_prefer` and `gateway_avoid` that no gateway in view goes by.
    pub unknown: Vec<String>,
    pub draining_since: Option<Instant>,
    /// The neighbours that have no other way.
    pub dependents: Vec<Address>,
}

#[derive(Clone, Debug)]
pub struct GatewayReport {
    pub gateway: Gateway,
    /// For IPv4 and IPv6.
    pub standings: [Standing; 2],
    pub is_preferred: bool,
}
