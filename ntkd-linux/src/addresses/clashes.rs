//! The host's own addresses and routes that lie in the mesh's prefixes.
//!
//! They are left alone. But they hide mesh nodes from this host and from all that it forwards for, and the mesh's
//! routes hide whatever lies beyond them.

use std::io;

use ntkd_problems::{HostFault, Problem};
use qspn_hier::Prefix;
use tracing::warn;

use super::store::{AddressMessage, AddressState, Addresses};
use crate::netlink::{
    fib::{self, MAIN_TABLE, RouteMessage},
    message::IpFamily,
    socket::NetlinkSocket,
};

#[derive(Clone, Copy, PartialEq, Eq)]
enum ClashSource {
    Address(std::net::IpAddr, u8),
    Route(Prefix),
}

/// The first of the host's own addresses or routes that was found in one of the mesh's prefixes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Clash {
    source: ClashSource,
    network: Prefix,
}

impl Clash {
    pub fn problem(self) -> Problem {
        let (network, family) = (self.network, IpFamily::of(self.network.start()).name());
        Problem::Host(match self.source {
            ClashSource::Address(ip, length) => HostFault::AddressClash { ip, length, network, family },
            ClashSource::Route(prefix) => HostFault::RouteClash { prefix, network, family },
        })
    }
}

pub struct Clashes {
    networks: Vec<Prefix>,
    found: Vec<Clash>,
    /// The host has, or a notification says that it may have, something in the mesh's prefixes. That includes this
    /// node's own prefix, which turns into a clash when the node moves.
    pub suspected: bool,
}

fn is_inside(inner: Prefix, outer: Prefix) -> bool {
    outer.contains(inner.start()) && inner.length() >= outer.length()
}

impl Clashes {
    pub fn new(networks: &[Prefix]) -> Self {
        Self { networks: networks.to_vec(), found: Vec::new(), suspected: true }
    }

    pub fn found(&self) -> &[Clash] {
        &self.found
    }

    /// Whether an address is in the mesh's prefixes, or its subnet covers one.
    pub fn concerns_address(&self, address: &AddressMessage) -> bool {
        self.networks.iter().any(|&network| address.state == AddressState::Foreign && address.overlaps(network))
    }

    /// Whether someone else's route leads into the mesh's prefixes. A wider route does not count, since the mesh's are
    /// meant to win over a default route. Nor does one that rejects a whole mesh prefix, as ours does too.
    pub fn concerns_route(&self, route: &RouteMessage, protocol: u8) -> bool {
        let prefix = route.key.prefix;
        route.protocol != protocol
            && route.key.table != u32::from(libc::RT_TABLE_LOCAL)
            && self.networks.iter().any(|&network| is_inside(prefix, network))
            && (route.spec.kind == libc::RTN_UNICAST || !self.networks.contains(&prefix))
    }

    /// Reads the host's addresses and routes again. That is costly on a host with many, so it is done only while a
    /// clash is suspected.
    pub fn refresh(&mut self, netlink: &mut NetlinkSocket, addresses: &Addresses) -> io::Result<()> {
        if !self.suspected {
            return Ok(());
        }
        let (protocol, addresses) = (netlink.protocol, addresses.list(netlink)?);
        let (mut foreign, mut own_gnodes) = (Vec::new(), Vec::new());
        fib::list(netlink, None, |route| {
            if self.concerns_route(&route, protocol) {
                foreign.push(route.key.prefix);
            } else if route.protocol == protocol && route.key.table == MAIN_TABLE && route.spec.hops.is_empty() {
                own_gnodes.push(route.key.prefix);
            }
            None::<()>
        })?;
        // The smallest own g-node is the node's own prefix, which is the host's to use.
        let mut owned = Vec::new();
        for address in addresses.iter().filter(|address| address.state != AddressState::Foreign) {
            owned.extend(own_gnodes.iter().filter(|it| it.contains(address.ip)).max_by_key(|it| it.length()));
        }
        let is_owned = |prefix: Prefix| owned.iter().any(|&own| is_inside(prefix, own));
        self.suspected = !foreign.is_empty() || addresses.iter().any(|address| self.concerns_address(address));
        self.found.clear();
        for &network in &self.networks {
            let mut theirs = addresses.iter().filter(|it| it.state == AddressState::Foreign && it.overlaps(network));
            let address = theirs.find(|it| !it.subnet().is_some_and(is_owned) && !it.is_expiring());
            let route = foreign.iter().find(|&&prefix| is_inside(prefix, network) && !is_owned(prefix));
            let source =
                address.map(|it| ClashSource::Address(it.ip, it.length)).or(route.copied().map(ClashSource::Route));
            self.found.extend(source.map(|source| Clash { source, network }));
        }
        Ok(())
    }

    /// Like [`Clashes::refresh`], and logs what is new.
    pub fn review(&mut self, netlink: &mut NetlinkSocket, addresses: &Addresses) {
        let before = self.found.clone();
        if let Err(error) = self.refresh(netlink, addresses) {
            netlink.note_failure(&"read the host's addresses and routes", &error);
        }
        for clash in self.found.iter().filter(|clash| !before.contains(clash)) {
            warn!("{}", clash.problem());
        }
    }
}

/// The clashes that a daemon with these prefixes and this route protocol would have. It needs no privilege.
pub fn find_clashes(networks: &[Prefix], protocol: u8) -> io::Result<Vec<String>> {
    let mut clashes = Clashes::new(networks);
    clashes.refresh(&mut NetlinkSocket::open(protocol)?, &Addresses::new(networks, protocol))?;
    Ok(clashes.found.iter().map(|clash| clash.problem().to_string()).collect())
}
