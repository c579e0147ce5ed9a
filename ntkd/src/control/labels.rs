//! The names of interfaces and of routers, for reports that know only ports and addresses.

use std::time::Duration;

use qspn_core::{PortId, kernel::NextHop, link::LinkReport, wire::Role};
use qspn_hier::Address;

use super::machines::{links, system};
use crate::{
    daemon::{Daemon, call},
    view::NextHopView,
};

/// Routers nearby answer within this time. Slower ones have their names in the next view.
const NAME_PATIENCE: Duration = Duration::from_millis(100);

pub(super) struct Labels {
    interfaces: Vec<(PortId, String)>,
    /// What routers have lately said that they are called. Neighbours say so unasked.
    routers: Vec<(Address, String)>,
    neighbours: Vec<(NextHop, Address)>,
}

async fn known_routers(daemon: &Daemon, wanted: Vec<Address>) -> Vec<(Address, String)> {
    let Ok(directory) = daemon.services.directory() else { return Vec::new() };
    directory.known(wanted).await
}

impl Labels {
    /// It sends nothing into the mesh.
    pub async fn new(daemon: &Daemon) -> Self {
        let interfaces = call(&daemon.ports, |ports, _| ports.names()).await.unwrap_or_default();
        let (routers, mut neighbours) = (known_routers(daemon, Vec::new()).await, Vec::new());
        if !routers.is_empty()
            && let Ok(system) = system(daemon).await
        {
            for link in links(daemon).await {
                let members = system.neighbours.iter().filter(|it| it.link == link.key).flat_map(|it| &it.members);
                let hop = NextHop { port: link.key.port, via: link.endpoint };
                neighbours.extend(members.filter(|it| it.role() == Role::Main).map(|it| (hop, it.address)));
            }
        }
        Self { interfaces, routers, neighbours }
    }

    /// It asks those of these routers whose names are not known, if the mesh has any names.
    pub async fn asking(daemon: &Daemon, wanted: Vec<Address>) -> Self {
        if let Ok(directory) = daemon.services.directory()
            && directory.view().await.is_ok_and(|names| names.in_use)
        {
            let known = directory.known(wanted.clone()).await;
            if wanted.iter().any(|router| known.iter().all(|it| it.0 != *router)) {
                tokio::time::sleep(NAME_PATIENCE).await;
            }
        }
        Self::new(daemon).await
    }

    pub fn interface(&self, port: PortId) -> Option<String> {
        self.interfaces.iter().find(|it| it.0 == port).map(|it| it.1.clone())
    }

    pub fn router(&self, router: Address) -> Option<String> {
        self.routers.iter().find(|it| it.0 == router).map(|it| it.1.clone())
    }

    pub fn next_hop(&self, hop: NextHop) -> NextHopView {
        let name = self.neighbours.iter().find(|it| it.0 == hop).and_then(|it| self.router(it.1));
        NextHopView { interface: self.interface(hop.port), via: hop.via.to_string(), name }
    }

    pub fn neighbour(&self, link: &LinkReport) -> NextHopView {
        self.next_hop(NextHop { port: link.key.port, via: link.endpoint })
    }
}
