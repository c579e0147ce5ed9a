//! One identity's map: hierarchical QSPN as a path vector over its arcs.
//!
//! An *identity* is one address of a router. An *arc* joins it to a *peer*, an identity of a neighbouring router or of
//! the same one. An *ETP* (extended tracer packet) is a routing update: a list of paths. Destinations are *g-nodes*,
//! groups of nodes with one prefix.
//!
//! A path goes through the map in three steps:
//!
//! 1. `import` stores what a peer's ETP says as *offers*, one for each arc and destination g-node, and marks the
//!    destinations that may have changed.
//! 2. In the next *round*, `destination` chooses among the offers for each of those. The best, with our arc in front,
//!    is our *advertisement*. Those that are nearly as good, or only narrower, share its traffic by their `weights`.
//!    Traffic moves only to offers below the destination's `floor`.
//! 3. The routes go to the forwarding table. Then `export` sends each port the advertisements that changed.

mod acks;
mod arc_changes;
mod arcs;
mod authenticator;
mod bootstrap;
mod candidate;
mod dead_arcs;
mod destination;
mod export;
mod feasible;
mod floor;
mod hub;
mod import;
mod listeners;
mod machine;
mod messages;
mod report;
mod round;
#[cfg(test)]
mod tests;
mod totals;
mod weights;

pub use feasible::{FeasibleOffer, GnodeOffers};
pub use machine::Map;
pub use messages::*;
pub use report::{MapReport, PathReport, RouteReport};

pub use crate::released::MapInput;
