//! What the choice of modes is made from.

use std::net::IpAddr;

use qspn_hier::Prefix;

use crate::policy::Policy;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Family {
    V4,
    V6,
}

impl Family {
    pub const ALL: [Self; 2] = [Self::V4, Self::V6];

    pub fn of(prefix: Prefix) -> Self {
        if prefix.start().is_ipv4() { Self::V4 } else { Self::V6 }
    }

    pub fn default_route(self) -> Prefix {
        let start: IpAddr = if self == Self::V4 { [0u8; 4].into() } else { [0u8; 16].into() };
        Prefix::new(start, 0).expect("it has no bits set")
    }
}

/// How much of announced routing a family needs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum RoutingMode {
    /// Nothing is announced.
    #[default]
    Off,
    /// Prefixes are announced, but no default route.
    Prefixes,
    /// Traffic from the mesh is kept off the uplinks that are not shared.
    Guarded,
}

/// The default is a family that the mesh has no range of.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FamilyFacts {
    /// The kernel has the family, and policy routing for it.
    pub is_supported: bool,
    /// The host has a route to another router's prefix.
    pub has_prefixes: bool,
    /// The host has a default route through the mesh.
    pub has_mesh_gateway: bool,
    /// The host has a default route of its own, shared or not.
    pub has_own_default: bool,
    /// The choice among the uplinks has given one to the mesh.
    pub shares_uplink: bool,
}

#[derive(Clone, Debug, Default)]
pub struct HostFacts {
    /// In the order of [`Family::ALL`].
    pub families: [FamilyFacts; 2],
    /// The prefixes that the operator wants announced, other than default routes.
    pub own: Vec<Prefix>,
    /// What the host would take if the kernel refused nothing.
    pub policy: Policy,
    /// What an earlier daemon left has been removed.
    pub is_swept: bool,
}

/// What the kernel has made of one family's plan.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Acceptance {
    /// It has refused none of the mode's rules.
    pub rules: bool,
    /// It has the route that leads the mesh's traffic to the shared uplinks.
    pub shared_route: bool,
}
