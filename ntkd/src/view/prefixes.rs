//! The `--json` formats for announced prefixes and gateways. The rules of [`crate::view`] hold for them too.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

/// One prefix that this router announces, takes or refuses.
#[derive(Serialize, Deserialize)]
pub struct PrefixView {
    pub prefix: String,
    pub state: PrefixUse,
    /// Of this router's own: `gateway`, or the entry of `announce` that it comes from.
    pub source: Option<String>,
    /// Why it is refused, for programs and for people.
    pub refusal: Option<RefusalKind>,
    pub reason: Option<String>,
    /// The g-node that it is routed toward, or was refused from.
    pub gnode: Option<String>,
    pub cost: Option<u32>,
    pub next_hops: Vec<NextHopView>,
    /// How many other g-nodes in view hold it.
    pub holders: usize,
    /// The address of the router that announces it, where that is known.
    pub router: Option<String>,
    pub router_name: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PrefixUse {
    Announced,
    Taken,
    Refused,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RefusalKind {
    MeshRange,
    NotAccepted,
    HostNetwork,
    Unroutable,
    OverLimit,
    #[serde(other)]
    Other,
}

#[derive(Serialize, Deserialize)]
pub struct NextHopView {
    pub interface: Option<String>,
    pub via: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct PrefixCounts {
    pub announced: usize,
    pub taken: usize,
    pub refused: usize,
    /// Of those refused, the ones that a limit keeps out.
    pub over_limit: usize,
}

/// The way to the Internet in one IP family.
#[derive(Serialize, Deserialize)]
pub struct InternetView {
    /// `ipv4` or `ipv6`.
    pub family: String,
    /// For the traffic of the host and its LANs.
    pub way: InternetWay,
    /// The uplink that is shared, else the host's, else the first: its state, its interface, and the time in this state.
    pub uplink: UplinkUse,
    pub interface: Option<String>,
    pub since_s: u64,
    /// The default route that is taken from the mesh. Traffic from the mesh follows it, whatever `way` is.
    pub gateway: Option<PrefixView>,
    /// All of the host's uplinks, the best first.
    #[serde(default)]
    pub uplinks: Vec<UplinkView>,
    /// The gateway that the traffic of the host and its LANs takes through a tunnel, by address and name.
    #[serde(default)]
    pub tunnel: Option<String>,
}

/// One next hop of one of the host's default routes.
#[derive(Serialize, Deserialize)]
pub struct UplinkView {
    pub interface: String,
    pub via: Option<IpAddr>,
    pub state: UplinkStanding,
    /// The traffic of the host and its LANs leaves by it.
    pub used_by_host: bool,
    pub since_s: u64,
}

/// [`UplinkUse`] in more detail. That one cannot grow, since released commands refuse a value that they do not know.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum UplinkStanding {
    Checking,
    Shared,
    Standby,
    NotShared,
    BeneathVpn,
    NotMasqueraded,
    NotForwarded,
    IntoMesh,
    NoCarrier,
    Dead,
    #[serde(other)]
    Other,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum InternetWay {
    Uplink,
    Mesh,
    None,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum UplinkUse {
    None,
    NotShared,
    Checking,
    Shared,
    NotMasqueraded,
    Dead,
}

/// What becomes of the host's packets for an address that is outside the mesh's own range.
#[derive(Serialize, Deserialize)]
pub struct OutsideView {
    pub way: OutsideWay,
    /// The longest prefix with the address that this router announces or takes.
    pub prefix: Option<PrefixView>,
    /// A longer one that it refuses.
    pub refused: Option<PrefixView>,
    /// The host's own route, if that is the one that the kernel picks.
    pub host_route: Option<HostRouteView>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OutsideWay {
    /// To another router that announces it.
    Announced,
    /// To a gateway of the mesh.
    Gateway,
    /// This router announces it.
    Own,
    /// By a route of the host's own, which may be its default.
    Host,
    None,
}

#[derive(Serialize, Deserialize)]
pub struct HostRouteView {
    pub prefix: String,
    /// The address is one of the host's.
    pub local: bool,
    pub interface: Option<String>,
    pub via: Option<IpAddr>,
}
