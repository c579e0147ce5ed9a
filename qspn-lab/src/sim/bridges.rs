//! The bridges that a run built, those that stand, and the splits that ended with a move instead.

use std::{collections::BTreeMap, time::Duration};

use qspn_core::Time;
use qspn_hier::{Address, Level};
use qspn_identity::{BridgeReport, Notice, Obstacle, Origin};
use serde::Serialize;

use super::{connectivity::reach, node::SimNode};
use crate::text::seconds;

/// The identities that a g-node gains with no longer pause between them are one bridge.
const SAME_BRIDGE: Duration = Duration::from_secs(3);
/// A member's move this soon after a system has given up on a bridge is put down to that.
const MOVE_TIME: Duration = Duration::from_secs(60);

/// A chain of adjacent systems that hold a split g-node together.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Bridge {
    /// The g-node, as in `3.1.*`.
    pub gnode: String,
    /// Its level.
    pub level: Level,
    /// The names of the nodes that have an identity in the bridge.
    pub systems: Vec<String>,
    /// The age of the oldest of those identities, in seconds.
    pub age_s: f64,
}

/// A split that ended with a move.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct UnbridgedSplit {
    /// When the first member got its new address.
    pub at_s: f64,
    /// The g-node, as in `3.1.*`.
    pub gnode: String,
    /// Why no bridge held it.
    pub cause: MoveCause,
    /// How many systems a bridge would have taken, if that was the cause.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub systems: Option<u16>,
}

/// Why a split ended with a move.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum MoveCause {
    /// The bridge was still needed after `bridge_time`.
    Expired,
    /// A router on the way takes no part in bridges.
    OldRouter,
    /// The way between the parts is too long.
    TooLong,
    /// All attempts to build a bridge failed.
    Failed,
}

impl std::fmt::Display for UnbridgedSplit {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "at {:.2} s the split of g-node {} ended with a move: ", self.at_s, self.gnode)?;
        match (self.cause, self.systems) {
            (MoveCause::Expired, _) => f.write_str("its bridge was still needed after bridge_time"),
            (MoveCause::OldRouter, _) => f.write_str("a router on the way takes no part in bridges"),
            (_, Some(systems)) => write!(f, "a bridge would take {systems} systems, which is too many"),
            (_, None) => f.write_str("all attempts to build a bridge failed"),
        }
    }
}

/// Follows the nodes' notices.
#[derive(Default)]
pub(super) struct BridgeHistory {
    pub built: u64,
    pub unbridged: Vec<UnbridgedSplit>,
    /// When each g-node last gained a bridge identity, if that was just now.
    growing: BTreeMap<(Address, Level), Time>,
    /// The g-nodes that a system has given up on, and when. Another may still bridge them, so only a move counts.
    given_up: BTreeMap<(Address, Level), (Time, MoveCause, Option<u16>)>,
    /// Each node's last address.
    addresses: BTreeMap<usize, Address>,
}

impl BridgeHistory {
    /// Says whether the notice was about a bridge.
    pub fn noticed(&mut self, now: Time, node: usize, notice: &Notice) -> bool {
        match *notice {
            Notice::IdentityAdded(address, Origin::Bridge) => {
                let level = address.virtual_level().map_or(0, |level| level + 1);
                self.growing.retain(|_, at| now - *at <= SAME_BRIDGE);
                self.built += u64::from(self.growing.insert((address.gnode(level), level), now).is_none());
            }
            Notice::BridgeExpired(gnode, level) => {
                self.given_up.insert((gnode.gnode(level), level), (now, MoveCause::Expired, None));
            }
            Notice::NoBridge(gnode, level, obstacle) => {
                let (cause, systems) = match obstacle {
                    Obstacle::OldRouter => (MoveCause::OldRouter, None),
                    Obstacle::TooLong(systems) => (MoveCause::TooLong, Some(systems)),
                    _ => (MoveCause::Failed, None),
                };
                self.given_up.insert((gnode.gnode(level), level), (now, cause, systems));
            }
            Notice::Placed(address, _) => {
                if let Some(old) = self.addresses.insert(node, address).filter(|&old| old != address) {
                    self.moved(now, old);
                }
                return false;
            }
            _ => return false,
        }
        true
    }

    fn moved(&mut self, now: Time, from: Address) {
        self.given_up.retain(|&(gnode, level), &mut (at, cause, systems)| {
            let (is_recent, was_member) = (now - at <= MOVE_TIME, from.shares(&gnode, level));
            if is_recent && was_member {
                self.unbridged.push(UnbridgedSplit { at_s: seconds(now), gnode: gnode.label(level), cause, systems });
            }
            is_recent && !was_member
        });
    }
}

/// The bridges that stand now, by g-node.
pub(super) fn standing(now: Time, nodes: &[SimNode], names: &[String]) -> Vec<Bridge> {
    let mut gnodes = BTreeMap::<_, BTreeMap<usize, Duration>>::new();
    for (node, host) in nodes.iter().enumerate() {
        let identities = host.daemon.iter().flat_map(|daemon| daemon.system.machine.report(now).identities);
        for BridgeReport { gnode, level, age, .. } in identities.filter_map(|identity| identity.bridge) {
            gnodes.entry((gnode.gnode(level), level)).or_default().insert(node, age);
        }
    }
    let mut bridges = Vec::new();
    for ((gnode, level), mut ages) in gnodes {
        while let Some(&first) = ages.keys().next() {
            let mut chain = Vec::from_iter(reach(nodes, first, |it| ages.contains_key(&it)).into_iter().map(|it| it.0));
            chain.sort_unstable();
            let age = chain.iter().filter_map(|node| ages.remove(node)).max().unwrap_or_default();
            let systems = chain.iter().map(|&node| names[node].clone()).collect();
            bridges.push(Bridge { gnode: gnode.label(level), level, systems, age_s: age.as_secs_f64() });
        }
    }
    bridges
}
