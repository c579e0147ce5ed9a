//! With internal addresses, every identity but a system's main one is reached by a [`Lane`]. This works out which of
//! ours and of our neighbours' those are, and over which links.

use litemap::LiteMap;
use qspn_core::{
    PortId,
    kernel::{Lane, LaneLink, NextHop},
    table::Reshape,
    wire::{Role, overlay::ServiceNumber},
};
use qspn_hier::IdentityId;

use super::service::{Change, Service, ServiceContext};
use crate::{
    messages::{Input, ServiceData},
    output::Output,
};

/// Asks for an [`Output::LaneLinks`] whenever it would say something new.
#[doc(hidden)]
pub struct ReportLanes;

impl From<ReportLanes> for Input {
    fn from(input: ReportLanes) -> Self {
        Self::Service(ServiceNumber::LANES, ServiceData::new(input))
    }
}

/// What the table and the driver have been told.
#[derive(Default)]
pub(super) struct LaneService {
    /// For each of our identities with a lane, the ports on which it has arcs.
    own: LiteMap<IdentityId, Vec<PortId>>,
    /// The peers that we reach by a lane.
    peers: LiteMap<IdentityId, ()>,
    /// `None` unless the driver has asked for them.
    links: Option<Vec<LaneLink>>,
}

impl Service for LaneService {
    fn number(&self) -> ServiceNumber {
        ServiceNumber::LANES
    }

    fn handle(&mut self, cx: &mut ServiceContext, _: ServiceData) {
        self.links = Some(Vec::new());
        self.update(cx);
    }

    fn follow(&mut self, cx: &mut ServiceContext, change: Change) {
        if let Change::Arcs(_) = change {
            self.update(cx);
        }
    }
}

impl LaneService {
    fn update(&mut self, cx: &mut ServiceContext) {
        let (neighbours, identities) = (cx.neighbours, cx.identities);
        let mut own = LiteMap::<_, Vec<_>>::new();
        let mut peers = LiteMap::<_, _>::new();
        let mut links = Vec::new();
        for (link, adjacency) in neighbours.remote() {
            let neighbour = NextHop { port: link.port, via: adjacency.endpoint() };
            let lane_link = |id, is_own| LaneLink::new(neighbour, adjacency.features(), Lane(id), is_own);
            for member in adjacency.members().iter().filter(|member| member.role() != Role::Main) {
                if adjacency.arcs().any(|arc| arc.peer == member.id()) {
                    peers.insert(member.id(), ());
                    links.push(lane_link(member.id(), false));
                }
            }
            for arc in adjacency.arcs() {
                if identities.get(arc.own).is_some_and(|own| own.member().role() != Role::Main) {
                    let ports = own.entry(arc.own).or_default();
                    if ports.last() != Some(&link.port) {
                        ports.push(link.port);
                    }
                    links.push(lane_link(arc.own, true));
                }
            }
        }
        if let Some(told) = self.links.as_mut().filter(|told| **told != links) {
            cx.system.out.push(Output::LaneLinks(links.clone()));
            *told = links;
        }
        let gone = self.peers.keys().filter(|id| !peers.contains_key(id)).map(|&id| Reshape::PeerLane(id, false));
        let new = peers.keys().filter(|id| !self.peers.contains_key(id)).map(|&id| Reshape::PeerLane(id, true));
        let mut reshapes: Vec<_> = gone.chain(new).collect();
        for id in identities.members().map(|member| member.id()) {
            if self.own.get(&id) != own.get(&id) {
                reshapes.push(Reshape::Ports(id, own.get(&id).cloned().unwrap_or_default()));
            }
        }
        self.own = own;
        self.peers = peers;
        cx.reshape_table(reshapes);
    }
}
