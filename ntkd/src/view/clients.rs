//! The LANs' clients.

use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub struct ClientView {
    /// As the client gives it, without a domain.
    pub name: Option<String>,
    pub ipv4: Ipv4Addr,
    pub mac: String,
    pub interface: String,
    /// None for a lease that does not end.
    pub ends_in_s: Option<u64>,
}
