//! What DNS needs to know of the routes, for the LANs' clients.

use std::net::IpAddr;

use qspn_hier::Prefix;

#[derive(Clone, Default, PartialEq, Eq)]
pub struct LanRouting {
    /// The mesh addresses of the gateways to ask for public names, the one in use first.
    pub gateways: Vec<IpAddr>,
    /// The LANs' IPv4 networks that the mesh has no route to, by their interfaces.
    pub unannounced: Vec<(String, Prefix)>,
}
