//! This system's part in bridges: it takes a connectivity identity in a split g-node, and ends that when its time is up.
//!
//! The identities decide where a bridge is needed, and dismiss themselves once it is not. Bridges are not stored, since
//! one that a restart breaks is built again at once.
//!
//! Limits:
//!
//! - Only the routers on a bridge know of it, and each counts its time from when it joined.
//! - A bridge that is extended at its ends, as behind a router that keeps moving, can grow longer than the shortest
//!   way, and beyond the limit for a new one.
//! - A bridge whose round trip takes over 16 s cannot check whether it is needed, and stays until its time is up.
//! - Networks that were founded apart and drew the same position are bridged too, and one moves when the time is up.
//!   That can follow a cold boot on links with a delay of over 0.4 s, where routers found networks before they have
//!   heard each other.

use std::time::Duration;

use litemap::LiteMap;
use qspn_core::Time;
use qspn_hier::{Address, IdentityId, Level};

use super::{context::SystemContext, identities::Identities};
use crate::{messages::IdentityEvent, notice::Notice};

/// What a connectivity identity bridges.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct BridgeReport {
    /// The split g-node.
    pub gnode: Address,
    /// Its level.
    pub level: Level,
    /// How long this system has been part of the bridge.
    pub age: Duration,
    /// When the bridge ends with a move, unless the g-node heals before.
    pub ends_in: Duration,
}

pub(super) struct Bridges {
    lifetime: Duration,
    /// Since when each of our identities that is part of a bridge has been, or its predecessors have.
    since: LiteMap<IdentityId, Time>,
}

impl Bridges {
    pub fn new(lifetime: Duration) -> Self {
        Self { lifetime, since: LiteMap::new() }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.since.values().min().map(|&since| since + self.lifetime)
    }

    pub fn add(&mut self, now: Time, id: IdentityId) {
        self.since.insert(id, now);
    }

    /// Tells the identities whose time is up to end their bridges.
    pub fn expire(&mut self, cx: &mut SystemContext, identities: &Identities) {
        self.since.retain(|&id, &since| {
            let is_over = since + self.lifetime <= cx.now;
            if is_over
                && let Some((gnode, level)) = identities.get(id).and_then(|own| bridged_gnode(own.member().address))
            {
                cx.notice(Notice::BridgeExpired(gnode, level));
                cx.tell_identity(id, IdentityEvent::EndBridge);
            }
            !is_over
        });
    }

    /// An identity that replaces part of a bridge goes on with its time.
    pub fn inherit(&mut self, old: IdentityId, new: IdentityId) {
        if let Some(&since) = self.since.get(&old) {
            self.since.insert(new, since);
        }
    }

    pub fn forget(&mut self, id: IdentityId) {
        self.since.remove(&id);
    }

    pub fn report(&self, now: Time, id: IdentityId, address: Address) -> Option<BridgeReport> {
        let (&since, (gnode, level)) = self.since.get(&id).zip(bridged_gnode(address))?;
        Some(BridgeReport { gnode, level, age: now - since, ends_in: since + self.lifetime - now })
    }
}

/// The smallest real g-node of a connectivity identity, and its level.
fn bridged_gnode(address: Address) -> Option<(Address, Level)> {
    address.virtual_level().map(|level| (address.gnode(level + 1), level + 1))
}
