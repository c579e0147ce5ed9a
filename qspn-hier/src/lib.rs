//! The Netsukuku hierarchy as plain values.
//!
//! A node is a g-node of level 0. A g-node of level `k + 1` holds g-nodes of level `k`, each at its own position, and
//! the whole network is the one g-node of level [`Levels::depth`].
#![forbid(unsafe_code)]

mod address;
mod fingerprint;
mod levels;
mod path;
mod plan;

pub use address::{Address, Coordinate, Position};
pub use fingerprint::{Fingerprint, IdentityId, Summary};
pub use levels::{Level, LevelSet, Levels, LevelsError, MAX_LEVELS};
pub use path::{ArcId, Cost, Hop, is_acyclic, is_ascending, outside_part};
pub use plan::{Block, Plan, PlanError, Prefix, PrefixError, Scheme};
