//! What this router shares with the mesh and takes from it, as the operator has set it.

use std::{fmt, net::IpAddr, path::PathBuf};

use qspn_core::link::cost_of_speed;
use qspn_hier::{Cost, Prefix};
use qspn_prefix::{Policy, PrefixRange};

/// The mark of babeld's routes.
pub const BABEL_PROTOCOL: u8 = 42;

/// The names that iproute2 ships with, so that they mean the same on a router that has no /etc/iproute2.
pub const PROTOCOLS: [(&str, u8); 16] = [
    ("kernel", 2),
    ("boot", 3),
    ("static", 4),
    ("ra", 9),
    ("zebra", 11),
    ("bird", 12),
    ("xorp", 14),
    ("dhcp", 16),
    ("keepalived", 18),
    ("babel", BABEL_PROTOCOL),
    ("openr", 99),
    ("bgp", 186),
    ("isis", 187),
    ("ospf", 188),
    ("rip", 189),
    ("eigrp", 192),
];
pub const TABLES: [(&str, u32); 3] = [("default", 253), ("main", 254), ("local", 255)];

/// Where announced prefixes come from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Announcement {
    Fixed(Prefix),
    /// The networks on the interfaces that match a name or pattern, as they come and go.
    Interface(String),
    /// The kernel's routes of a protocol, in the main table.
    Protocol(u8),
    /// All routes of a table.
    Table(u32),
}

/// As it is written in `announce`.
impl fmt::Display for Announcement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fixed(prefix) => prefix.fmt(f),
            Self::Interface(pattern) => write!(f, "interface:{pattern}"),
            Self::Protocol(number) => match PROTOCOLS.iter().find(|(_, known)| known == number) {
                Some((name, _)) => write!(f, "protocol:{name}"),
                None => write!(f, "protocol:{number}"),
            },
            Self::Table(number) => match TABLES.iter().find(|(_, known)| known == number) {
                Some((name, _)) => write!(f, "table:{name}"),
                None => write!(f, "table:{number}"),
            },
        }
    }
}

/// Where the daemon answers its own dnsmasq, and as a gateway the mesh's routers.
pub const DNS_RELAY_PORT: u16 = 28278;
/// It is private, and clear of home routers' networks, of carrier NAT, and of Docker's first seven networks.
const DEFAULT_POOL: &str = "172.24.0.0/13";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PoolSetting {
    /// The default pool, with `dhcp`.
    Auto,
    Off,
    Given(Prefix),
}

/// What the owner keeps from the mesh.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LanPrivacy {
    Off,
    Names,
    /// The names, and the mesh may open no connection to the LANs.
    All,
}

/// All of it can change on reload.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sharing {
    pub announce: Vec<Announcement>,
    pub accept: Vec<PrefixRange>,
    /// The host's default routes are shared.
    pub gateway: bool,
    /// Names or patterns of the uplinks that may be shared. Empty for all.
    pub gateway_interfaces: Vec<String>,
    /// An uplink counts as working while any of these, of its family, answers.
    pub gateway_checks: Vec<IpAddr>,
    /// What the line adds to the way, and its speed in bits a second.
    pub gateway_cost: u32,
    pub gateway_bandwidth: Option<u64>,
    /// The line carries traffic only while no other gateway can be reached.
    pub gateway_backup: bool,
    /// What the mesh may take of it, in bits a second each way.
    pub gateway_limit: Option<u64>,
    /// Names or ids.
    pub gateway_prefer: Vec<String>,
    pub gateway_avoid: Vec<String>,
    /// The daemon keeps an nftables table of its own.
    pub firewall: bool,
    /// What this router is called. It is a copy from the settings for names.
    pub names: Vec<String>,
    /// The domain of the mesh's names, in a build that has them. It is a copy too.
    pub domain: Option<String>,
    /// The interfaces that face clients.
    pub lans: Vec<String>,
    pub lan_pool: PoolSetting,
    pub lan_privacy: LanPrivacy,
    /// The LANs' clients get leases, router advertisements and DNS.
    pub dhcp: bool,
    /// The lease file of the system's own dnsmasq, which then serves in place of ours.
    pub dhcp_leases: Option<PathBuf>,
    /// It lists the host's own resolvers.
    pub resolv_file: PathBuf,
    /// babeld's routes across the mesh's interfaces yield to announced prefixes. It is not the default, since a border
    /// router that announces such a route could get its packets back.
    pub replaces_babeld: bool,
    pub tests_forwarding: bool,
    /// Announced networks in these ranges may be on several LANs.
    pub anycast: Vec<PrefixRange>,
}

impl Sharing {
    pub fn pool(&self) -> Option<Prefix> {
        match self.lan_pool {
            PoolSetting::Given(pool) => Some(pool),
            PoolSetting::Auto if self.dhcp => DEFAULT_POOL.parse().ok(),
            _ => None,
        }
    }

    /// A line of a known speed counts as a link of that speed would.
    pub fn line_cost(&self) -> Cost {
        Cost(self.gateway_cost) + self.gateway_bandwidth.map_or(Cost(0), cost_of_speed)
    }
}

impl Default for Sharing {
    fn default() -> Self {
        let accept = Policy::default().accept;
        Self {
            announce: Vec::new(),
            accept,
            gateway: false,
            gateway_interfaces: Vec::new(),
            gateway_checks: Vec::new(),
            gateway_cost: 0,
            gateway_bandwidth: None,
            gateway_backup: false,
            gateway_limit: None,
            gateway_prefer: Vec::new(),
            gateway_avoid: Vec::new(),
            firewall: false,
            names: Vec::new(),
            domain: None,
            lans: Vec::new(),
            lan_pool: PoolSetting::Auto,
            lan_privacy: LanPrivacy::Off,
            dhcp: false,
            dhcp_leases: None,
            resolv_file: "/etc/resolv.conf".into(),
            replaces_babeld: false,
            tests_forwarding: true,
            anycast: Vec::new(),
        }
    }
}
