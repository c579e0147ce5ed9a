//! Deletes the tracked connections that a change of the way to the Internet would keep dead.
//!
//! Netfilter decides at a connection's first packet whether to translate its source. One that began through the mesh
//! would leave by an uplink with its private source, and one that keeps sending, as a phone does, never times out.

use std::{io, net::IpAddr};

use qspn_hier::Prefix;
use qspn_prefix::covers;
use tracing::debug;

use super::{
    host::HostView,
    prefix_kinds::{host_prefix, is_private, is_routable},
};
use crate::kernel::{
    conntrack::{self, Flow},
    fib::KernelHop,
    message::IpFamily,
};

/// A way to the Internet.
#[derive(Clone, Default)]
pub struct Exit {
    /// Empty for the mesh.
    pub hops: Vec<KernelHop>,
    /// The host's addresses on that way.
    pub addresses: Vec<IpAddr>,
}

impl Exit {
    /// The kernel itself drops the entries for an address that an uplink loses, but not those for a mesh address.
    fn is_same(&self, other: &Self) -> bool {
        self.hops == other.hops && (!self.hops.is_empty() || self.addresses == other.addresses)
    }
}

/// `None` while there is no way.
#[derive(Default)]
pub struct Exits {
    pub host: Option<Exit>,
    pub transit: Option<Exit>,
}

#[derive(Default)]
pub struct FlowCleaner {
    /// The last way that each has had.
    exits: Exits,
    /// The addresses of the ways that have been left. `None` while there is nothing to delete.
    left: Option<Vec<IpAddr>>,
    /// Why the entries of a way that has been left are still there.
    pub error: Option<io::Error>,
}

impl FlowCleaner {
    /// To be called once the routes and rules are in place. `taken` lists other routers' prefixes.
    pub fn follow(&mut self, family: IpFamily, exits: Exits, view: HostView, taken: &dyn Fn() -> Vec<Prefix>) {
        let mut has_moved = self.error.is_some();
        for (known, exit) in [(&mut self.exits.host, exits.host), (&mut self.exits.transit, exits.transit)] {
            let Some(exit) = exit else { continue };
            if known.as_ref().is_none_or(|known| !known.is_same(&exit)) {
                has_moved |= known.is_some();
                self.left.get_or_insert_default().extend(known.take().unwrap_or_default().addresses);
            }
            *known = Some(exit);
        }
        self.error = None;
        let Some(mut left) = self.left.take() else { return };
        if !conntrack::has_entries() {
            return;
        }
        let judge = FlowJudge {
            exits: &self.exits,
            left: &left,
            mesh: PrefixList::new(view.networks.to_vec()),
            taken: PrefixList::new(taken()),
            attached: PrefixList::new(view.host.routes.iter().map(|route| route.key.prefix).collect()),
            own: view.host.addresses.iter().map(|address| address.ip).collect(),
            mesh_address: view.mesh_address(family),
        };
        match conntrack::delete(family, &|flow| judge.is_stale(flow)) {
            Ok(count) => debug!("deleted {count} tracked {} connections of another way out", family.name()),
            Err(error) if has_moved => {
                tiny_sort::unstable::sort(&mut left);
                left.dedup();
                (self.left, self.error) = (Some(left), Some(error));
            }
            Err(error) => debug!("cannot read connection tracking: {error}"),
        }
    }
}

/// Sorted, and none inside another.
struct PrefixList(Vec<Prefix>);

impl PrefixList {
    fn new(mut prefixes: Vec<Prefix>) -> Self {
        tiny_sort::unstable::sort(&mut prefixes);
        prefixes.dedup_by(|later, earlier| covers(*earlier, *later));
        Self(prefixes)
    }

    fn contains(&self, ip: IpAddr) -> bool {
        self.0[..self.0.partition_point(|prefix| prefix.start() <= ip)].last().is_some_and(|it| it.contains(ip))
    }
}

struct FlowJudge<'a> {
    exits: &'a Exits,
    left: &'a [IpAddr],
    mesh: PrefixList,
    taken: PrefixList,
    /// The host's own routes, other than to the Internet.
    attached: PrefixList,
    /// Its addresses, other than the mesh's.
    own: Vec<IpAddr>,
    mesh_address: Option<IpAddr>,
}

impl FlowJudge<'_> {
    fn is_outside(&self, ip: IpAddr) -> bool {
        is_routable(host_prefix(ip)) && [&self.mesh, &self.taken, &self.attached].iter().all(|it| !it.contains(ip))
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
        let Some(exit) = (if is_hosts { &self.exits.host } else { &self.exits.transit }) else { return false };
        match translated {
            Some(ip) => !exit.addresses.contains(&ip) && (self.left.contains(&ip) || self.mesh.contains(ip)),
            None if exit.hops.is_empty() || self.own.contains(&inner) || !is_routable(host_prefix(inner)) => false,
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
        let exits = Exits {
            host: Some(Exit { hops: vec![KernelHop { index: 3, gateway: None }], addresses: vec![ip("198.51.100.2")] }),
            transit: Some(Exit { hops: vec![], addresses: vec![ip("10.0.0.1")] }),
        };
        let judge = FlowJudge {
            exits: &exits,
            left: &[ip("192.0.2.2")],
            mesh: list("10.0.0.0/8"),
            taken: list("192.168.9.0/24"),
            attached: list("192.168.1.0/24 192.168.1.1/32 198.51.100.0/24 192.0.2.0/24 10.0.0.1/32"),
            own: vec![ip("192.168.1.1"), ip("198.51.100.2"), ip("192.0.2.2")],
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
