//! What an operator would want to be told.

use std::fmt;

use qspn_core::{Endpoint, PortId, kernel::LaneLink, link::Trouble};
use qspn_hier::{Address, Level};
use qspn_prefix::{GatewayChange, PrefixRoute};

use crate::limits::MAX_BRIDGE;

/// Why an identity exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Origin {
    /// No neighbour had an address, so it began a network.
    Founded,
    /// It took up the address that an earlier run had stored.
    Resumed,
    /// It booked a position in a neighbour's g-node.
    Hooked,
    /// Its g-node left a position that another held too, or entered another network.
    Entered,
    /// Its g-node moved on an operator's order, or to make room for a newcomer.
    Migrated,
    /// A connectivity identity that keeps a g-node connected which this system has left.
    LeftBehind,
    /// A connectivity identity that gives neighbours a g-node with room to join.
    Anchor,
    /// A connectivity identity that is part of a bridge between the parts of a split g-node.
    Bridge,
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Founded => "founded the network",
            Self::Resumed => "resumed the stored address",
            Self::Hooked => "hooked to a neighbour",
            Self::Entered => "its g-node took a new position",
            Self::Migrated => "migrated",
            Self::LeftBehind => "holds a g-node together that this system is not a member of",
            Self::Anchor => "gives neighbours a g-node with room",
            Self::Bridge => "bridges a split g-node",
        })
    }
}

/// Why a split g-node gets no bridge.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Obstacle {
    /// A router on the way is of the first release, or takes no part in bridges.
    OldRouter,
    /// The bridge would need this many systems.
    TooLong(u16),
    /// Attempts to build one have failed for a minute.
    Failed,
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::OldRouter => f.write_str("a router on the way needs an upgrade, or has bridge_time 0"),
            Self::TooLong(systems) => write!(f, "it would need {systems} routers, and the limit is {MAX_BRIDGE}"),
            Self::Failed => f.write_str("all attempts to build one have failed"),
        }
    }
}

/// Why a migration that an operator ordered did not take place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Refusal {
    /// The system has no address yet.
    NoAddress,
    /// A g-node of that level has no other parent to go to. Holds the highest level that has, if any.
    Level(Option<Level>),
    /// Another move is under way.
    Busy,
    /// No adjacent g-node has room.
    NoHost,
    /// The adjacent g-node booked no position in time.
    NoAnswer,
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoAddress => f.write_str("this node has no address yet"),
            Self::Level(Some(highest)) => write!(f, "only levels 0 to {highest} have another parent to go to"),
            Self::Level(None) => f.write_str("a network of one level has no g-nodes to move between"),
            Self::Busy => f.write_str("another move is under way: try again in a few seconds"),
            Self::NoHost => f.write_str("it has no adjacent g-node outside its parent, or none with room"),
            Self::NoAnswer => f.write_str("the adjacent g-node booked no position in time: try again"),
        }
    }
}

/// An event for the log. It prints as a line without the interface's name, which only the driver knows.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Notice {
    /// The link to a neighbour has come up.
    LinkUp(PortId, Endpoint),
    /// It has gone down, for this reason.
    LinkDown(PortId, Endpoint, Trouble),
    /// A neighbour is heard, but its link cannot come up until an operator acts.
    LinkBlocked(PortId, Endpoint, Trouble),
    /// The system has a new address.
    Placed(Address, Origin),
    /// A stored address turned out to be another node's.
    Taken(Address),
    /// The g-node of this level gives up its position.
    Vacating(Address, Level),
    /// No g-node within reach has a free position. The system keeps trying.
    NoRoom,
    /// A connectivity identity has started.
    IdentityAdded(Address, Origin),
    /// A connectivity identity is no longer needed.
    IdentityDismissed(Address),
    /// Something was refused because of a limit, given by its name and size. Said once for each limit.
    LimitReached(&'static str, usize),
    /// All links over which lanes are reached, for a driver that has [asked](crate::SystemInput::ReportLanes).
    /// Wiring between our own crates, and no promise.
    #[doc(hidden)]
    Lanes(Vec<LaneLink>),
    /// Changes to the routes for announced prefixes, for a driver that has [asked](crate::SystemInput::Prefixes).
    /// Of several to one prefix, the last counts.
    PrefixRoutes(Vec<PrefixRoute>),
    /// This system's bridge across the g-node of this level has lasted its time, so one part has to move.
    BridgeExpired(Address, Level),
    /// The g-node of this level has two holders that cannot be bridged from here, so one is told to move.
    NoBridge(Address, Level, Obstacle),
    /// A link that is up has become suspect, or with `false` has ceased to be.
    LinkSuspect(PortId, Endpoint, bool),
    /// About names, for a driver that has [asked](crate::SystemInput::Names). Only some of these are for the log.
    #[cfg(feature = "names")]
    Names(qspn_names::NameNotice),
    /// A default route of the mesh leads to another gateway, or to none.
    Gateway(Box<GatewayChange>),
    /// A link has gone down, but the neighbour has a newer one that is up, as after its restart.
    LinkReplaced(PortId, Endpoint),
}

impl Notice {
    /// Whether something is wrong, rather than just new.
    pub fn is_warning(&self) -> bool {
        #[cfg(feature = "names")]
        if let Self::Names(notice) = self {
            return matches!(notice, qspn_names::NameNotice::Claim(_, qspn_names::ClaimState::Lost(_)));
        }
        matches!(self, Self::LinkBlocked(..) | Self::Taken(_) | Self::NoRoom | Self::LimitReached(..))
            || matches!(self, Self::BridgeExpired(..) | Self::NoBridge(..))
    }

    /// The interface that it is about, if any.
    pub fn port(&self) -> Option<PortId> {
        match self {
            Self::LinkUp(port, ..) | Self::LinkDown(port, ..) | Self::LinkBlocked(port, ..) => Some(*port),
            Self::LinkSuspect(port, ..) | Self::LinkReplaced(port, _) => Some(*port),
            Self::Gateway(change) => change.next_hop.map(|hop| hop.port),
            _ => None,
        }
    }
}

impl fmt::Display for Notice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::LinkUp(_, peer) => write!(f, "neighbour {peer} is up"),
            Self::LinkDown(_, peer, trouble) => write!(f, "neighbour {peer} is down: {trouble}"),
            Self::LinkBlocked(_, peer, trouble) => write!(f, "neighbour {peer} is not used: {trouble}"),
            Self::LinkSuspect(_, peer, true) => write!(f, "neighbour {peer} has stopped answering, and is avoided"),
            Self::LinkSuspect(_, peer, false) => write!(f, "neighbour {peer} answers again"),
            Self::LinkReplaced(_, peer) => write!(f, "neighbour {peer} has a new link, which replaces its old one"),
            Self::Gateway(change) => change.fmt(f),
            Self::Placed(address, origin) => write!(f, "now at {address}: {origin}"),
            Self::Taken(address) => write!(f, "another node holds the stored address {address}: hooking afresh"),
            Self::Vacating(address, level) => write!(f, "leaving {}", address.label(*level)),
            Self::NoRoom => {
                f.write_str("no room in any g-node within reach; still trying (larger --levels would help)")
            }
            Self::IdentityAdded(address, origin) => write!(f, "connectivity identity {address} added: {origin}"),
            Self::IdentityDismissed(address) => write!(f, "connectivity identity {address} is no longer needed"),
            Self::BridgeExpired(gnode, level) => {
                write!(f, "{} has been split for all of bridge_time: one part moves", gnode.label(*level))
            }
            Self::NoBridge(gnode, level, obstacle) => {
                write!(f, "no bridge across {} from here, so one part may move: {obstacle}", gnode.label(*level))
            }
            Self::PrefixRoutes(routes) => write!(f, "{} routes to announced prefixes change", routes.len()),
            #[cfg(feature = "names")]
            Self::Names(notice) => notice.fmt(f),
            Self::Lanes(links) => write!(f, "{} links lead into lanes", links.len()),
            Self::LimitReached(what, limit) => write!(f, "the limit of {limit} {what} is reached: refusing more"),
        }
    }
}
