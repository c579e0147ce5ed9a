//! What goes into and comes out of the machine.

use std::{net::IpAddr, time::Duration};

use qspn_core::{
    PortId, Time,
    kernel::NextHop,
    link::LinkKey,
    probe::{Device, ProbeOrder, Sighting},
    table::Table,
    wire::overlay::Payload,
};
use qspn_hier::{Address, Cost, Level, Plan};

/// What an arc to or from a router that is to be avoided costs more. It is as much as fifty hops at 50 kbit/s. A way
/// through such a router has up to three of them, which is still below the cost of a suspect link.
pub const DETOUR: Cost = Cost(1_000_000);

/// An uplink that is shared, or would be, or a LAN.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Edge {
    pub device: u32,
    /// A check target beyond the uplink, or a host on the LAN.
    pub host: IpAddr,
    /// The uplink's number. `None` for a LAN.
    pub uplink: Option<u8>,
    /// False for an uplink that is not shared, since `rp_filter` may drop what comes in by it.
    pub takes_answers: bool,
}

/// A way through this router.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Crossing {
    pub is_ipv4: bool,
    pub from: Device,
    pub to: Device,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Input {
    /// Whether this router tests itself, and its edges. It helps its neighbours either way.
    Configure(bool, Vec<Edge>),
    FirewallChanged,
    Seen(Sighting),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Findings {
    pub blocked: Vec<Crossing>,
    /// The uplinks that nothing from the mesh gets through, each as its device and whether that is so in IPv4.
    pub closed_uplinks: Vec<(u32, bool)>,
}

/// How the maps are to treat this router.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Detours {
    /// The ports on which the neighbours' arcs to us cost more.
    pub dear_in: Vec<PortId>,
    /// Those on which our arcs cost twice [`DETOUR`] more. If there is any, all our other arcs cost it once.
    pub dear_out: Vec<PortId>,
    pub parked: Vec<Parking>,
}

/// For now, a link has no arcs between two identities of a g-node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Parking {
    pub link: LinkKey,
    pub gnode: (Address, Level),
}

impl Parking {
    pub fn holds(&self, identity: &Address) -> bool {
        identity.shares(&self.gnode.0, self.gnode.1)
    }
}

pub enum Output {
    Tell(LinkKey, Payload),
    Probe(ProbeOrder),
    Findings(Findings),
    Detours(Detours),
}

#[derive(Clone, Copy, Debug)]
pub struct Neighbour {
    pub link: LinkKey,
    pub hop: NextHop,
    pub address: Address,
    /// It sends probes when asked.
    pub helps: bool,
}

/// What the system lends the machine for one step.
pub struct Surroundings<'a> {
    pub now: Time,
    pub plan: Plan,
    pub address: Option<Address>,
    /// Those that have addresses, ordered by port. It is a function, since most steps do not need them.
    pub neighbours: &'a dyn Fn() -> Vec<Neighbour>,
    pub table: &'a Table,
    /// What an exchange with the slowest neighbour takes, beyond that with a fast one.
    pub delay: Duration,
    pub out: Vec<Output>,
}

impl Surroundings<'_> {
    pub(crate) fn ip_of(&self, router: Address, is_ipv4: bool) -> Option<IpAddr> {
        self.plan.hosts(router, None).find(|ip| ip.is_ipv4() == is_ipv4)
    }
}
