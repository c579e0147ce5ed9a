//! The nodes and their routes at the end of a run.

use std::net::IpAddr;

use qspn_hier::Prefix;

use super::{connectivity::lane_owner, engine::Engine, kernel::Gateway};

/// A node at the end of the run.
#[derive(Clone, Debug, Default)]
pub(super) struct NodeOutcome {
    pub alive: bool,
    pub address: Option<qspn_hier::Address>,
    pub ip: Option<IpAddr>,
    pub identities: usize,
    pub routes: Vec<FinalRoute>,
    /// The next nodes for each prefix that others announce.
    pub announced: Vec<(Prefix, smallvec::SmallVec<[usize; 2]>)>,
}

/// A route in a node's main table at the end of the run.
#[derive(Clone, Debug)]
pub(super) struct FinalRoute {
    pub start: u128,
    pub length: u8,
    pub next_nodes: smallvec::SmallVec<[u32; 4]>,
}

impl NodeOutcome {
    pub fn of(engine: &Engine, node: usize) -> Self {
        let host = &engine.nodes[node];
        let Some(daemon) = &host.daemon else { return Self::default() };
        let next = |gateway: &Gateway| match *gateway {
            Gateway::Node(next) => Some(next),
            Gateway::Lane(mac) => lane_owner(&engine.nodes, node, mac).map(|it| it as u32),
        };
        let routes = host.kernel.main.iter().map(|(start, length, gateways)| FinalRoute {
            start,
            length,
            next_nodes: gateways.iter().filter_map(next).collect(),
        });
        let system = daemon.system.machine.report(engine.now);
        Self {
            alive: true,
            address: system.address,
            ip: host.kernel.current(),
            identities: system.identities.len(),
            routes: routes.collect(),
            announced: host.kernel.announced.iter().map(|(&prefix, next)| (prefix, next.clone())).collect(),
        }
    }
}
