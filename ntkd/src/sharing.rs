//! What this router shares with the mesh and takes from it, as the operator has set it.

use std::net::IpAddr;

use qspn_hier::Prefix;
use qspn_prefix::{Policy, PrefixRange};

/// The mark of babeld's routes.
pub const BABEL_PROTOCOL: u8 = 42;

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
    /// The interfaces that get a part of this node's own prefixes.
    pub lans: Vec<String>,
    /// babeld's routes across the mesh's interfaces yield to announced prefixes. It is not the default, since a border
    /// router that announces such a route could get its packets back.
    pub replaces_babeld: bool,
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
            lans: Vec::new(),
            replaces_babeld: false,
        }
    }
}
