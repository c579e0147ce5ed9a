//! What the protocol asks of the host's kernel.

use std::net::IpAddr;

use qspn_hier::{IdentityId, Prefix};

use crate::{Endpoint, PortId, wire::Features};

/// A neighbour to which packets are forwarded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NextHop {
    /// The port on which it is.
    pub port: PortId,
    /// Its address there.
    pub via: Endpoint,
}

impl NextHop {
    /// Lists it `weight` times, counting those that it is listed already. Wiring between our own crates, and no promise.
    #[doc(hidden)]
    pub fn add_to(self, next_hops: &mut Vec<Self>, weight: usize) {
        let listed = next_hops.iter().filter(|&&hop| hop == self).count();
        next_hops.extend(std::iter::repeat_n(self, weight.saturating_sub(listed)));
    }
}

/// A second entrance to a system, for the internal addresses of one connectivity or retiring identity.
///
/// An internal address means a different node in each g-node. So a system that is in several g-nodes tells packets
/// apart by the hardware address that they were sent to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Lane(pub IdentityId);

impl Lane {
    /// A locally administered unicast address that the neighbours derive too.
    pub fn mac(self) -> [u8; 6] {
        let [_, _, _, a, b, c, d, e] = self.0.0.to_be_bytes();
        [0x6e, a, b, c, d, e]
    }
}

/// A link over which a lane is reached. A driver needs these only to carry lanes over links that take no second
/// hardware address. Wiring between our own crates, and no promise.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LaneLink {
    /// Our port.
    pub port: PortId,
    /// The neighbour.
    pub via: Endpoint,
    /// What the neighbour has on this link.
    pub features: Features,
    /// The lane.
    pub lane: Lane,
    /// The lane is this system's, and the neighbour sends into it. Otherwise it is the other way round.
    pub is_own: bool,
}

impl LaneLink {
    /// The link to `neighbour`, for one lane.
    pub fn new(neighbour: NextHop, features: Features, lane: Lane, is_own: bool) -> Self {
        Self { port: neighbour.port, via: neighbour.via, features, lane, is_own }
    }
}

/// What the kernel is to do with packets for one prefix.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    /// Flows are spread over these. With none, the prefix is unreachable.
    ///
    /// They are sorted. For a driver that has asked for weights, each comes once for each share that it is to get.
    pub next_hops: Vec<NextHop>,
    /// The preferred source address.
    pub source: Option<IpAddr>,
}

/// One of the host's mesh addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct HostAddress {
    /// The address.
    pub ip: IpAddr,
    /// The node's global address of its family. All others are marked deprecated.
    pub current: bool,
}

/// One change to the state that the kernel should have. Those of one batch take effect together.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum KernelChange {
    /// The whole set of the host's mesh addresses.
    Addresses(Vec<HostAddress>),
    /// Sets or removes a route, in the main table or in that of a lane.
    Route {
        /// `None` for the main table.
        lane: Option<Lane>,
        /// The destination.
        prefix: Prefix,
        /// `None` removes the route.
        route: Option<Route>,
    },
    /// The interfaces on which a lane takes packets. With none, the lane goes.
    Lane {
        /// The lane.
        lane: Lane,
        /// The whole set of its ports.
        ports: Vec<PortId>,
    },
    /// Until this comes, what an earlier daemon left keeps forwarding. From then on, all that is not wanted goes.
    Sweep,
}
