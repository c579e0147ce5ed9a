//! What this router shares with the mesh and takes from it, as the operator has set it.

use std::{fmt, net::IpAddr};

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
    /// The interfaces that get a part of this node's own prefixes.
    pub lans: Vec<String>,
    /// babeld's routes across the mesh's interfaces yield to announced prefixes. It is not the default, since a border
    /// router that announces such a route could get its packets back.
    pub replaces_babeld: bool,
    pub tests_forwarding: bool,
    /// Announced networks in these ranges may be on several LANs.
    pub anycast: Vec<PrefixRange>,
}

impl Sharing {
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
            lans: Vec::new(),
            replaces_babeld: false,
            tests_forwarding: true,
            anycast: Vec::new(),
        }
    }
}
