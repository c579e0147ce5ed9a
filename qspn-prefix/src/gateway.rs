//! Where the mesh's default routes lead, for the log.

use std::{
    fmt,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

use litemap::LiteMap;
use qspn_core::{Time, kernel::NextHop, parts::bases::HELLO_INTERVAL};
use qspn_hier::{Address, IdentityId, Level, Plan, Prefix};

use crate::{offered::OfferedRoute, routes::Selection, view::IdentityView};

/// Where a default route of the mesh leads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Gateway {
    /// This router announces it.
    Own,
    /// To this node, which has this IP address in the route's family if the mesh has that family.
    Node(Address, Option<IpAddr>),
    /// To some node in this g-node, of this level.
    Within(Address, Level),
}

/// A default route leads to its first gateway, to another, or to none any more. It prints as a line for the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct GatewayChange {
    /// The default route of one family.
    pub prefix: Prefix,
    /// `None` if none is left.
    pub gateway: Option<Gateway>,
    /// Toward it, or one of several.
    pub next_hop: Option<NextHop>,
}

impl fmt::Display for GatewayChange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the mesh's {} gateway ", if self.prefix.start().is_ipv4() { "IPv4" } else { "IPv6" })?;
        match self.gateway {
            None => f.write_str("is gone, and no other is left"),
            Some(Gateway::Own) => f.write_str("is now this router"),
            Some(Gateway::Node(address, Some(ip))) => write!(f, "is now node {address} ({ip})"),
            Some(Gateway::Node(address, None)) => write!(f, "is now node {address}"),
            Some(Gateway::Within(gnode, level)) => write!(f, "is now in g-node {}", gnode.label(level)),
        }?;
        self.next_hop.map_or(Ok(()), |hop| write!(f, ", via {}", hop.via))
    }
}

fn node(plan: &Plan, address: Address, prefix: Prefix) -> Gateway {
    Gateway::Node(address, plan.hosts(address, None).find(|ip| ip.is_ipv4() == prefix.start().is_ipv4()))
}

impl GatewayChange {
    /// Like [`GatewayChange::current`].
    pub(crate) fn offered(plan: &Plan, prefix: Prefix, route: &OfferedRoute) -> Option<Self> {
        let (gateway, next_hop) = match route {
            OfferedRoute::Own => (Gateway::Own, None),
            OfferedRoute::Via { gateway, next_hops, .. } => (node(plan, *gateway, prefix), next_hops.first().copied()),
            OfferedRoute::Unreachable => return None,
        };
        Some(Self { prefix, gateway: Some(gateway), next_hop })
    }

    /// `None` during a repair, which may well end at the same gateway.
    pub(crate) fn current(
        plan: &Plan,
        views: &LiteMap<IdentityId, IdentityView>,
        prefix: Prefix,
        selection: Option<&Selection>,
    ) -> Option<Self> {
        let (gateway, next_hop) = match selection {
            None => (None, None),
            Some(Selection::Own) => (Some(Gateway::Own), None),
            Some(Selection::HeldDown { .. }) => return None,
            Some(Selection::Routed { identity, gnode, next_hops, .. }) => {
                let address = views.get(identity)?.address.sibling(*gnode);
                let gateway = match gnode.level() {
                    0 => node(plan, address, prefix),
                    level => Gateway::Within(address.gnode(level), level),
                };
                (Some(gateway), Some(*next_hops.first()?))
            }
        };
        Some(Self { prefix, gateway, next_hop })
    }
}

/// What has been told of the gateways for IPv4 and IPv6.
#[derive(Default)]
pub(crate) struct GatewayLog([Told; 2]);

#[derive(Default)]
struct Told {
    gateway: Option<Gateway>,
    /// Changes before this are told as their net result, so that none can flood the log.
    quiet_until: Time,
    /// A change waits for that time.
    is_behind: bool,
}

impl GatewayLog {
    pub fn deadline(&self) -> Option<Time> {
        self.0.iter().filter(|told| told.is_behind).map(|told| told.quiet_until).min()
    }

    pub fn take_changes(&mut self, now: Time, current: &dyn Fn(Prefix) -> Option<GatewayChange>) -> Vec<GatewayChange> {
        let mut changes = Vec::new();
        for (told, any) in self.0.iter_mut().zip([Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()]) {
            let change = Prefix::new(any, 0).and_then(current).filter(|current| current.gateway != told.gateway);
            told.is_behind = change.is_some();
            if told.quiet_until <= now
                && let Some(change) = change
            {
                *told = Told { gateway: change.gateway, quiet_until: now + HELLO_INTERVAL, is_behind: false };
                changes.push(change);
            }
        }
        changes
    }
}
