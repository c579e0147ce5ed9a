//! Deletes the tracked connections that a change of the way to the Internet would keep dead.
//!
//! Netfilter decides at a connection's first packet whether to translate its source. One that began through the mesh
//! would leave by an uplink with its private source, and one that keeps sending, as a phone does, never times out.
//!
//! The entries that go are those translated for another way and, on a change to an uplink, those not translated.
//! Connections inside the mesh, to the host, or from a LAN's own public addresses stay.

use std::{io, net::IpAddr};

use qspn_hier::Prefix;
use tracing::debug;

use crate::{
    host::view::HostView,
    interfaces::list::LOOPBACK,
    netlink::{
        conntrack::{self, Flow, Selection},
        fib::KernelHop,
        message::IpFamily,
    },
    prefix_kinds::{host_prefix, is_private, is_routable, outermost},
    tables::is_tunnel_mark,
};

/// A way to the Internet.
#[derive(Clone, Default)]
pub struct Exit {
    /// Empty for the mesh.
    pub hops: Vec<KernelHop>,
    /// The host's addresses on that way.
    pub addresses: Vec<IpAddr>,
    /// Its checks have shown that masquerading is missing.
    pub lacks_masquerading: bool,
}

impl Exit {
    /// The kernel itself drops the entries for an address that an uplink loses, but not those for a mesh address.
    fn follows_on(&self, earlier: &Self) -> bool {
        self.hops == earlier.hops
            && (!self.hops.is_empty() || self.addresses == earlier.addresses)
            && (self.lacks_masquerading || !earlier.lacks_masquerading)
    }
}

/// `None` while there is no way.
pub struct Exits {
    pub host: Option<Exit>,
    pub transit: Option<Exit>,
}

/// The way of either the host's traffic or the mesh's.
#[derive(Default)]
struct Way {
    /// The last that it has had.
    exit: Option<Exit>,
    /// The addresses of the one before, until its entries have been deleted.
    left: Option<Vec<IpAddr>>,
}

impl Way {
    fn follow(&mut self, exit: Option<Exit>) {
        let Some(exit) = exit else { return };
        if let Some(earlier) = self.exit.take().filter(|earlier| !exit.follows_on(earlier)) {
            self.left = Some(earlier.addresses);
        }
        self.exit = Some(exit);
    }
}

#[derive(Default)]
pub struct FlowCleaner {
    host: Way,
    transit: Way,
    /// The stale entries as they were listed before the way changed.
    listed: Option<Selection>,
    /// Why the entries of a way that has been left are still there.
    pub error: Option<io::Error>,
}

impl FlowCleaner {
    /// The first of three steps, before the routes and rules change. `taken` lists other routers' prefixes.
    ///
    /// Until its entry is deleted, a flow leaves by the new way with the wrong source. Listing is slow, so it comes first.
    pub fn prepare(&mut self, family: IpFamily, exits: Exits, view: HostView, taken: &dyn Fn() -> Vec<Prefix>) {
        // Under an earlier daemon this router may have been a relay. An uplink that translates nothing has no use for that
        // guess, and its firewall would drop what a server sends on a connection that has been deleted.
        if let (None, Some(exit)) = (&self.transit.exit, &exits.transit)
            && !exit.hops.is_empty()
            && is_translating(family, exit)
        {
            self.transit.left = Some(Vec::new());
        }
        self.host.follow(exits.host);
        self.transit.follow(exits.transit);
        self.listed = self.select_stale(family, view, taken).and_then(Result::ok);
    }

    /// To be called as soon as the routes and rules are in place. [`FlowCleaner::finish`] repeats what fails.
    pub fn delete_listed(&mut self) {
        drop(self.listed.take().map(delete));
    }

    /// Deletes the entries that were made between the first two steps.
    pub fn finish(&mut self, family: IpFamily, view: HostView, taken: &dyn Fn() -> Vec<Prefix>) {
        self.error = self.select_stale(family, view, taken).and_then(|stale| stale.and_then(delete).err());
        if self.error.is_none() {
            (self.host.left, self.transit.left) = (None, None);
        }
    }

    /// `None` if no way has changed, or nothing is tracked.
    fn select_stale(
        &self,
        family: IpFamily,
        view: HostView,
        taken: &dyn Fn() -> Vec<Prefix>,
    ) -> Option<io::Result<Selection>> {
        if (self.host.left.is_none() && self.transit.left.is_none()) || !conntrack::has_entries() {
            return None;
        }
        let judge = FlowJudge {
            host: &self.host,
            transit: &self.transit,
            mesh: PrefixList::new(view.networks.to_vec()),
            taken: PrefixList::new(taken()),
            attached: PrefixList::new(view.host.routes.iter().map(|route| route.key.prefix).collect()),
            own: view.host.addresses.iter().map(|address| (address.ip, address.index)).collect(),
            mesh_address: view.mesh_address(family),
        };
        // A connection in a tunnel stays with its gateway.
        Some(conntrack::select(family, &|flow, mark| !is_tunnel_mark(mark) && judge.is_stale(flow)))
    }
}

fn delete(stale: Selection) -> io::Result<()> {
    debug!("deleting {} tracked connections of another way out", stale.count());
    stale.delete()
}

/// Whether any connection is translated to an address of this way, as a gateway's checks are.
fn is_translating(family: IpFamily, exit: &Exit) -> bool {
    let is_so =
        |flow: Flow, _| flow.reply_destination != flow.source && exit.addresses.contains(&flow.reply_destination);
    conntrack::has_entries() && conntrack::select(family, &is_so).is_ok_and(|found| found.count() > 0)
}

/// Sorted, and none inside another.
struct PrefixList(Vec<Prefix>);

impl PrefixList {
    fn new(prefixes: Vec<Prefix>) -> Self {
        Self(outermost(prefixes))
    }

    fn contains(&self, ip: IpAddr) -> bool {
        self.0[..self.0.partition_point(|prefix| prefix.start() <= ip)].last().is_some_and(|it| it.contains(ip))
    }
}

struct FlowJudge<'a> {
    host: &'a Way,
    transit: &'a Way,
    mesh: PrefixList,
    taken: PrefixList,
    /// The host's own routes, other than to the Internet.
    attached: PrefixList,
    /// Its addresses other than the mesh's, with their interfaces.
    own: Vec<(IpAddr, u32)>,
    mesh_address: Option<IpAddr>,
}

impl FlowJudge<'_> {
    fn is_outside(&self, ip: IpAddr) -> bool {
        is_routable(host_prefix(ip)) && [&self.mesh, &self.taken, &self.attached].iter().all(|it| !it.contains(ip))
    }

    fn interface_of(&self, ip: IpAddr) -> Option<u32> {
        self.own.iter().find(|(own, _)| *own == ip).map(|&(_, index)| index)
    }

    fn is_stale(&self, Flow { source, destination, reply_source, reply_destination }: Flow) -> bool {
        let translated = (reply_destination != source).then_some(reply_destination);
        // A relay may have seen a reply first, and so has the two ends the other way round.
        let inner = match (self.is_outside(source), self.is_outside(destination)) {
            _ if reply_source != destination => return false,
            (false, true) => source,
            (true, false) if translated.is_none() => destination,
            _ => return false,
        };
        let is_hosts = self.attached.contains(inner) && Some(inner) != self.mesh_address;
        let Way { exit: Some(exit), left: Some(left) } = (if is_hosts { self.host } else { self.transit }) else {
            return false;
        };
        match translated {
            // Another interface's address belongs to a way that is not ours to choose, such as a VPN's.
            Some(ip) => {
                !exit.addresses.contains(&ip)
                    && (left.contains(&ip) || self.interface_of(ip).is_none_or(|index| index == LOOPBACK))
            }
            None if exit.hops.is_empty() || self.interface_of(inner).is_some() || !is_routable(host_prefix(inner)) => {
                false
            }
            None => !is_hosts || is_private(host_prefix(inner)) || self.mesh.contains(inner),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SERVER: &str = "203.0.113.80";

    /// The mesh's traffic has come to take the mesh, and the host's its second uplink, 198.51.100.2.
    fn is_stale([source, destination]: [&str; 2], reply_destination: &str) -> bool {
        let ip = |text: &str| text.parse::<IpAddr>().unwrap();
        let list = |text: &str| PrefixList::new(text.split(' ').map(|it| it.parse().unwrap()).collect());
        let way = |hops: &[KernelHop], address| Way {
            exit: Some(Exit { hops: hops.into(), addresses: vec![ip(address)], lacks_masquerading: false }),
            left: Some(vec![ip("192.0.2.2")]),
        };
        let judge = FlowJudge {
            host: &way(&[KernelHop { index: 3, gateway: None }], "198.51.100.2"),
            transit: &way(&[], "10.0.0.1"),
            mesh: list("10.0.0.0/8"),
            taken: list("192.168.9.0/24"),
            attached: list("192.168.1.0/24 192.168.1.1/32 198.51.100.0/24 192.0.2.0/24 10.0.0.1/32"),
            own: ["192.0.2.77", "192.168.1.1", "198.51.100.2", "192.0.2.2", "100.64.0.7"]
                .map(ip)
                .into_iter()
                .zip(LOOPBACK..)
                .collect(),
            mesh_address: Some(ip("10.0.0.1")),
        };
        let (source, destination) = (ip(source), ip(destination));
        judge.is_stale(Flow {
            source,
            destination,
            reply_source: destination,
            reply_destination: ip(reply_destination),
        })
    }

    #[test]
    fn entries_made_for_another_way_are_stale() {
        assert!(is_stale(["192.168.1.10", SERVER], "192.168.1.10"), "not translated");
        assert!(is_stale([SERVER, "192.168.1.10"], SERVER), "first seen from the server");
        assert!(is_stale(["192.168.1.10", SERVER], "192.0.2.2"), "translated for the first uplink");
        assert!(is_stale(["192.168.1.10", SERVER], "192.0.2.77"), "translated to an address that is routed there");
        assert!(is_stale(["192.168.1.10", SERVER], "10.0.0.1"), "translated for the mesh");
        assert!(is_stale(["192.168.9.10", SERVER], "192.0.2.2"), "a guest's, from when the uplink was shared");
    }

    #[test]
    fn all_others_stay() {
        assert!(!is_stale(["192.168.1.10", SERVER], "198.51.100.2"), "translated for this uplink");
        assert!(!is_stale(["192.168.1.10", SERVER], "100.64.0.7"), "translated for a VPN");
        assert!(!is_stale(["192.168.9.10", SERVER], "192.168.9.10"), "passing through");
        assert!(!is_stale(["10.0.0.1", SERVER], "10.0.0.1"), "the host's own through the mesh");
        assert!(!is_stale([SERVER, "198.51.100.2"], SERVER), "to the host");
        assert!(!is_stale(["198.51.100.7", SERVER], "198.51.100.7"), "a public address of its own");
        for destination in ["192.168.9.10", "10.3.0.1", "224.0.0.251"] {
            assert!(!is_stale(["192.168.1.10", destination], "192.168.1.10"), "{destination}");
        }
    }
}
