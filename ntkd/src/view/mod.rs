//! What the daemon reports. These are the `--json` formats: fields may be added, never changed or removed.
//! An added field has a default, so that the commands can still read a daemon of an earlier release.

mod clients;
mod gateways;
mod names;
mod prefixes;

use std::net::IpAddr;

pub use clients::*;
pub use gateways::*;
pub use names::*;
use ntkd_problems::{Diagnosis, NodeFault, Problem};
pub use prefixes::*;
use serde::{Deserialize, Serialize};

/// How commands write a router: by an address, and then its name if it has one.
pub fn named(address: &str, name: &Option<String>) -> String {
    name.as_ref().map_or(address.into(), |name| format!("{address} ({name})"))
}

#[derive(Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    /// The node has an address and a neighbour, and `problems` is empty.
    pub well: bool,
    pub problems: Vec<String>,
    /// The same, in the same order.
    #[serde(default)]
    pub problem_details: Vec<ProblemView>,
    pub phase: String,
    pub id: String,
    pub address: Option<String>,
    pub ipv4: Option<IpAddr>,
    pub ipv6: Option<IpAddr>,
    pub internal_addresses: Vec<IpAddr>,
    pub levels: String,
    pub prefixes: Vec<String>,
    /// Rounded down, by at most a fifth for each level.
    pub network_nodes: u32,
    pub neighbours: usize,
    pub routes: usize,
    pub identities: usize,
    pub uptime_s: u64,
    pub interfaces: Vec<InterfaceView>,
    pub counters: Counters,
    /// `None` from a daemon that does not say.
    pub key: Option<KeyUse>,
    /// Those in use that would be cut off if the key were required.
    #[serde(default)]
    pub neighbours_without_key: usize,
    /// How long work has lately had to wait. Zero unless the router is overloaded.
    #[serde(default)]
    pub lag_ms: u64,
    /// One for each family that the mesh routes.
    #[serde(default)]
    pub internet: Vec<InternetView>,
    #[serde(default)]
    pub prefix_counts: PrefixCounts,
    /// Those that no announced prefix can cross. It is empty while the mesh has none.
    #[serde(default)]
    pub neighbours_without_prefixes: Vec<NextHopView>,
    /// One for each entry of the setting `lan`.
    #[serde(default)]
    pub lans: Vec<LanView>,
    /// One for each split g-node that this system helps to hold together.
    #[serde(default)]
    pub bridges: Vec<BridgeView>,
    /// Those that take no part in bridges, and have been in the way of one within the last day.
    #[serde(default)]
    pub neighbours_blocking_bridges: Vec<BlockingNeighbourView>,
    /// Those in use whose links can be judged only by hellos.
    #[serde(default)]
    pub neighbours_without_beats: Vec<NextHopView>,
    /// `None` from a build without names.
    pub names: Option<NamesView>,
    /// Those that take no part in names. It is empty while the mesh has none.
    #[serde(default)]
    pub neighbours_without_names: Vec<NextHopView>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ProblemView {
    /// It never changes, and docs/reference/problems.md lists it.
    pub code: String,
    pub cause: String,
    pub cure: String,
}

impl From<&Problem> for ProblemView {
    fn from(problem: &Problem) -> Self {
        let Diagnosis { code, cause, cure } = problem.diagnosis();
        Self { code: code.into(), cause, cure }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum KeyUse {
    Off,
    /// Frames with no seal are taken too, so the mesh is still open.
    Optional,
    Required,
}

impl Status {
    pub fn place(&self) -> NodeAddress {
        NodeAddress { address: self.address.clone(), ipv4: self.ipv4, ipv6: self.ipv6 }
    }
}

/// Other views spell these fields out: serde's flattening would bring a second reader along.
#[derive(Serialize, Deserialize)]
pub struct NodeAddress {
    pub address: Option<String>,
    pub ipv4: Option<IpAddr>,
    pub ipv6: Option<IpAddr>,
}

#[derive(Serialize, Deserialize)]
pub struct InterfaceView {
    pub name: String,
    pub transport: Option<String>,
    pub trouble: Option<String>,
    #[serde(default)]
    pub peers: Vec<PeerView>,
}

#[derive(Serialize, Deserialize)]
pub struct LanView {
    pub interface: String,
    /// Its networks. The router has the second address of each, such as `::1`.
    pub ipv4: Option<String>,
    pub ipv6: Option<String>,
    /// Those from before a renumbering, for as long as the interface has them.
    pub deprecated: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct BridgeView {
    pub gnode: String,
    pub level: u8,
    pub age_s: u64,
    /// Until one part of the g-node is renumbered, if it is still split then.
    pub ends_in_s: u64,
}

#[derive(Serialize, Deserialize)]
pub struct BlockingNeighbourView {
    pub interface: Option<String>,
    pub via: String,
    pub name: Option<String>,
    pub ago_s: u64,
}

#[derive(Serialize, Deserialize)]
pub struct PeerView {
    pub address: IpAddr,
    /// Why it cannot be sent to.
    pub trouble: Option<String>,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Counters {
    pub frames_sent: u64,
    pub bytes_sent: u64,
    pub send_errors: u64,
    pub frames_received: u64,
    pub malformed: u64,
    /// Frames that we share no key for, frames that came twice, and paths whose signatures did not hold.
    pub unauthenticated: u64,
    pub replayed: u64,
    pub unproved: u64,
    /// For want of room in a queue.
    pub dropped: u64,
    /// Because of a stated limit.
    pub refused: u64,
    pub address_changes: u64,
    pub neighbour_losses: u64,
    pub route_changes: u64,
    #[serde(default)]
    pub log_lines_dropped: u64,
    /// How often a neighbour was asked for its whole state, because frames were lost for good.
    #[serde(default)]
    pub resyncs: u64,
    /// Other routers' reports that were malformed or oversized.
    #[serde(default)]
    pub bad_reports: u64,
    /// Other routers' questions that came too fast.
    #[serde(default)]
    pub throttled_questions: u64,
}

#[derive(Serialize, Deserialize)]
#[cfg_attr(test, derive(Default))]
pub struct NeighbourView {
    pub interface: String,
    pub endpoint: String,
    pub id: Option<String>,
    pub address: Option<String>,
    pub ipv4: Option<IpAddr>,
    pub ipv6: Option<IpAddr>,
    pub up: bool,
    pub trouble: Option<String>,
    pub cost: u32,
    pub rtt_ms: f64,
    pub loss: f64,
    /// Whether it seals its frames with a key of ours. `None` if we have none.
    pub has_key: Option<bool>,
    /// It is judged by unicast beats. One of release 1 is not.
    #[serde(default)]
    pub watched: bool,
    /// Its beats are overdue, so it is used only where there is no other way.
    #[serde(default)]
    pub suspect: bool,
    /// The share of our unicast that does not reach it.
    #[serde(default)]
    pub loss_out: f64,
    /// The size that passes, if the link drops packets that fill the interface's MTU.
    pub largest_packet: Option<u16>,
    /// In bits a second.
    pub bandwidth: Option<u64>,
    pub beat_interval_ms: Option<u64>,
    /// What it says that it is called, once it has been asked.
    pub name: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct RouteView {
    pub gnode: String,
    pub level: u8,
    pub prefixes: Vec<String>,
    pub nodes: u32,
    pub fingerprint: String,
    /// The address of the identity whose map holds it.
    pub identity: String,
    pub paths: Vec<PathView>,
    /// What a single node says that it is called, once it has been asked.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct PathView {
    /// Both none through another identity of this system.
    pub interface: Option<String>,
    pub via: Option<String>,
    pub cost: u32,
    pub hops: Vec<String>,
    pub in_use: bool,
    /// Its shares of the flows, and 0 for a backup. An older daemon sends none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub weight: Option<u8>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub via_name: Option<String>,
    /// One for each of `hops`, unless none has a name.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub hop_names: Vec<Option<String>>,
}

impl RouteView {
    /// What one of its paths is for, with its part of the flows if the paths' parts differ.
    pub fn usage(&self, path: &PathView) -> String {
        let weights = || self.paths.iter().filter_map(|path| path.weight).map(u32::from);
        match path.weight {
            _ if !path.in_use => "backup".into(),
            Some(weight) if weights().any(|weight| weight > 1) => {
                format!("in use ({}%)", 100 * u32::from(weight) / weights().sum::<u32>())
            }
            _ => "in use".into(),
        }
    }
}

impl PathView {
    /// Where packets leave this node.
    pub fn exit(&self) -> String {
        match (&self.via, &self.interface) {
            (Some(via), Some(interface)) => format!("via {} on {interface}", named(via, &self.via_name)),
            _ => "via another identity of this system".into(),
        }
    }

    pub fn way(&self) -> String {
        let hops = self.hops.iter().zip(self.hop_names.iter().chain(std::iter::repeat(&None)));
        Vec::from_iter(hops.map(|(hop, name)| named(hop, name))).join(" > ")
    }
}

/// What becomes of a packet for one address.
#[derive(Serialize, Deserialize)]
pub struct LookupView {
    pub ip: IpAddr,
    pub verdict: LookupVerdict,
    /// The smallest g-node in view that holds the address, and its prefix that does.
    pub gnode: Option<String>,
    pub prefix: Option<String>,
    /// For an internal address, the g-node that it is relative to.
    pub internal_to: Option<String>,
    pub route: Option<RouteView>,
    /// With the verdict `outside`.
    pub outside: Option<OutsideView>,
    /// The name that `ip` was found by, if one was given.
    pub name: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LookupVerdict {
    /// This node, or a g-node that it is in.
    Local,
    Routed,
    /// In one of this node's g-nodes, at a position to which no path leads.
    Vacant,
    /// Not in the mesh's prefixes.
    Outside,
}

/// The main identity's map.
#[derive(Serialize, Deserialize)]
pub struct MapView {
    pub address: String,
    pub name: Option<String>,
    /// From this node up to the network.
    pub own: Vec<GnodeView>,
    pub routes: Vec<RouteView>,
}

#[derive(Serialize, Deserialize)]
pub struct GnodeView {
    pub gnode: String,
    pub level: u8,
    pub prefixes: Vec<String>,
    pub nodes: u32,
}

/// The keys of the settings that have changed.
#[derive(Serialize, Deserialize)]
pub struct Reloaded {
    pub applied: Vec<String>,
    pub needs_restart: Vec<String>,
}

impl Reloaded {
    pub fn summary(&self) -> String {
        let applied = if self.applied.is_empty() { "nothing new".into() } else { self.applied.join(", ") };
        format!("reloaded: applied {applied}")
    }

    pub fn shortfall(&self) -> Option<Problem> {
        let keys = self.needs_restart.join(", ");
        (!keys.is_empty()).then_some(Problem::Node(NodeFault::RestartNeeded { keys }))
    }
}

#[derive(Serialize, Deserialize)]
pub struct IdentityView {
    pub id: String,
    pub role: String,
    pub address: String,
    pub ready: bool,
    pub arcs: usize,
    pub age_s: u64,
    pub reason: String,
    /// The bridge that it is a part of.
    pub bridge: Option<BridgeView>,
}
