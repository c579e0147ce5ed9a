//! All that `ntkd status` can find wrong. Wiring between our own crates: only the codes are promised.
//!
//! A [`Problem`] is a subject, such as an interface, and a fault of that subject's. To add one, put a row in the
//! subject's table and its code in docs/reference/problems.md. A released code keeps its meaning for good.
#![doc(hidden)]

mod dhcp;
mod forwarding;
mod gateways;
mod host;
mod links;
mod names;
mod node;
mod sharing;
mod table;

use std::{fmt, net::IpAddr};

use qspn_core::Endpoint;
use qspn_hier::Prefix;

pub use self::{
    dhcp::DhcpFault,
    forwarding::{ForwardingFault, PrefixFault},
    gateways::GatewayFault,
    host::{HostFault, LaneFault, RoutesFault},
    links::{InterfaceFault, NeighbourFault, PeerFault},
    names::NameFault,
    node::NodeFault,
    sharing::{LanFault, SharingFault, UplinkFault},
    table::Diagnosis,
};

/// Stands for what a router does not tell others.
pub const HIDDEN: &str = "[hidden]";

table::subjects! {
    Node(NodeFault) => "";
    Interface(InterfaceFault, name: String) => "interface {name} ";
    Peer(PeerFault, address: IpAddr, interface: String) => "peer {address} on {interface} ";
    Neighbour(NeighbourFault, via: String, interface: String) => "neighbour {via} on {interface} ";
    Host(HostFault) => "";
    Routes(RoutesFault, count: usize, example: String) => "{count} routes, such as {example}, are unreachable because ";
    Lane(LaneFault, via: Endpoint, interface: String)
        => "internal addresses do not cross the link to {via} on {interface}: ";
    Lan(LanFault, name: String) => "LAN {name} ";
    Dhcp(DhcpFault) => "";
    Forwarding(ForwardingFault, families: String, from: String, to: String)
        => "this router's firewall drops {families} packets from {from} to {to}, ";
    Prefix(PrefixFault, prefix: Prefix) => "{prefix} ";
    Sharing(SharingFault) => "";
    Gateway(GatewayFault) => "";
    /// `effect` is "shared" or "used".
    Uplink(UplinkFault, family: &'static str, name: String, effect: &'static str)
        => "the {family} uplink {name} is not {effect}, because ";
    Name(NameFault) => "";
}

impl Problem {
    /// Without the host's file names, and without the errors that may quote them or their contents.
    pub fn for_others(mut self) -> Self {
        let private = match &mut self {
            Self::Node(NodeFault::ReloadFailed { error }) => {
                *error = "the latest reload has failed: `ntkd status` on that router says why".into();
                [None, None]
            }
            Self::Node(NodeFault::StateNotOurs { error, .. }) | Self::Dhcp(DhcpFault::Failed { error }) => {
                [None, Some(error)]
            }
            Self::Dhcp(DhcpFault::NoResolver { file, .. } | DhcpFault::NoResolverForMesh { file }) => {
                [Some(file), None]
            }
            Self::Node(NodeFault::StateRestless { path, .. }) | Self::Name(NameFault::Lost { key_file: path, .. }) => {
                [Some(path), None]
            }
            Self::Node(NodeFault::StateUnsaved { path, error, .. } | NodeFault::ControlClosed { path, error })
            | Self::Name(NameFault::KeyDamaged { path, error, .. } | NameFault::KeyInaccessible { path, error, .. }) => {
                [Some(path), Some(error)]
            }
            _ => [None, None],
        };
        private.into_iter().flatten().for_each(|text| *text = HIDDEN.into());
        self
    }
}

/// The line in `status` and in the log.
impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let diagnosis = self.diagnosis();
        match self {
            // These quote an error that has its own cure.
            Self::Node(NodeFault::ReloadFailed { .. } | NodeFault::StateNotOurs { .. }) => {
                f.write_str(&diagnosis.cause)
            }
            Self::Node(NodeFault::RestartNeeded { .. }) => f.write_str(&diagnosis.cure),
            _ => diagnosis.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_reference_has_every_code_once_and_no_other() {
        let (page, codes) = (include_str!("../../docs/reference/problems.md"), Problem::codes());
        let first_cells = page.lines().filter_map(|row| row.strip_prefix('|')?.split('|').next());
        let listed = Vec::from_iter(first_cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)));
        for code in &codes {
            assert_eq!(listed.iter().filter(|it| *it == code).count(), 1, "{code} should be listed once");
        }
        for code in &listed {
            assert!(codes.contains(code), "no problem has the code {code}");
        }
    }
}
