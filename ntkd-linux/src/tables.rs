//! The routing tables that the daemon writes to.

use qspn_core::kernel::Lane;
use qspn_prefix::uplinks::Slot;

/// The metric of the routes that other routers announce.
pub const ANNOUNCED_METRIC: u32 = 2000;

/// Tunnels are numbered like uplinks, from this on.
const FIRST_TUNNEL: usize = 32;

pub fn is_tunnel_mark(mark: u32) -> bool {
    (0..qspn_gateway::MAX_TUNNELS).any(|slot| mark >> 24 == (0x40 + FIRST_TUNNEL + slot) as u32)
}

/// A table whose routes the protocol decides.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum TableId {
    Main,
    Lane(Lane),
    Transit,
    Announced,
}

impl TableId {
    /// The operator's choice of metric is for the tables that have mesh addresses.
    pub fn metric(self, configured: u32) -> u32 {
        match self {
            Self::Main | Self::Lane(_) => configured,
            Self::Transit | Self::Announced => ANNOUNCED_METRIC,
        }
    }
}

/// The numbers of the tables for announced prefixes. They follow the route protocol, so two daemons do not share one.
#[derive(Clone, Copy)]
pub struct PrefixTables {
    /// Announced prefixes, other than default routes.
    pub announced: u32,
    /// The default route of traffic from the mesh.
    pub transit: u32,
    /// A gateway's routes to its check targets.
    pub checks: u32,
}

impl PrefixTables {
    pub fn new(protocol: u8) -> Self {
        let protocol = u32::from(protocol);
        Self { announced: 27_000 + protocol, transit: 27_300 + protocol, checks: 27_600 + protocol }
    }

    /// The default route by one of the host's uplinks.
    pub fn uplink(self, slot: Slot) -> u32 {
        100 * self.checks + slot as u32
    }

    /// The mark of that uplink's checks. Firewalls and VPNs mostly use the low half of a mark, so that stays clear.
    pub fn check_mark(self, slot: Slot) -> u32 {
        (0x40 + slot as u32) << 24 | (self.checks % 256) << 16
    }

    /// The default route through a tunnel to a gateway.
    pub fn tunnel(self, slot: usize) -> u32 {
        self.uplink(FIRST_TUNNEL + slot)
    }

    /// The mark of that tunnel's checks and connections.
    pub fn tunnel_mark(self, slot: usize) -> u32 {
        self.check_mark(FIRST_TUNNEL + slot)
    }

    /// A gateway's default route for what comes out of its tunnels.
    pub fn tunnelled(self) -> u32 {
        self.uplink(96)
    }

    /// The host's default route through the mesh, where that is not the plain way.
    pub fn chosen(self) -> u32 {
        self.uplink(97)
    }

    /// The name of our table in nftables.
    pub fn nftables(self) -> String {
        format!("ntkd_{}", self.announced % 1000)
    }

    /// The host's default route while the kernel's own choice is dead.
    pub fn host(self) -> u32 {
        self.uplink(98)
    }

    /// The same for ICMPv6, with no preferred source.
    pub fn icmp(self) -> u32 {
        self.uplink(99)
    }

    pub fn contains(self, table: u32) -> bool {
        [self.announced, self.transit, self.checks].contains(&table) || table / 100 == self.checks
    }
}
