//! Gateways, and a drain.

use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub struct GatewaysView {
    /// The best first, and without this router.
    pub gateways: Vec<GatewayView>,
    /// For each family, where the host's new connections go and why.
    pub choices: Vec<ChoiceView>,
    /// The words of `gateway_prefer` and `gateway_avoid` that no gateway in view goes by.
    pub unknown: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct GatewayView {
    pub id: String,
    pub name: Option<String>,
    pub address: String,
    /// Of the whole way, with its line.
    pub cost: u32,
    pub backup: bool,
    pub draining: bool,
    pub preferred: bool,
    pub ends_tunnels: bool,
    /// `in_use`, `kept`, `standby`, `avoided`, `no_uplink`, `no_tunnel` or `tunnel_silent`. None if the mesh lacks the family.
    pub ipv4: Option<String>,
    pub ipv6: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct ChoiceView {
    pub family: String,
    /// The id of the gateway, if one of the mesh's is known to be in use.
    pub gateway: Option<String>,
    pub tunnel: bool,
    /// For people.
    pub reason: String,
}

#[derive(Serialize, Deserialize)]
pub struct DrainView {
    /// None while the router is not drained.
    pub since_s: Option<u64>,
    /// The neighbours that have no other way, by address and name.
    pub forwards_for: Vec<String>,
    /// A running count of the packets that it forwards for others. Only its growth means anything.
    pub packets: i64,
}
