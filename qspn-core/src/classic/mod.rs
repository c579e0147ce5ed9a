//! The algorithms that lead up to the ETP in the QSPN papers. docs/tracer-packets.md says how we read them.
//!
//! An [`Explorer`] is one node. It has no timers: a driver hands it packets and carries what it sends.

mod disjoint;
mod explorer;
mod generate;
mod memory;
mod packet;
mod simplify;

use std::num::NonZeroU8;

pub use disjoint::Disjointness;
pub use explorer::{Bouquet, Explorer, Link, Reception};
pub use generate::{TooManyRoutes, generate_routes};
pub use memory::Sense;
pub use packet::Packet;
pub use simplify::simplify_routes;

/// A node's index in its graph.
pub type Node = usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    /// Each node forwards one packet of each flood.
    Tp,
    /// Each node forwards every packet that has not passed it before.
    Atp,
    /// Each node forwards every packet, so the driver has to end the flood.
    Ctp,
    /// Qclose packets close links, and a node with all its links closed answers with a qopen.
    V1,
    /// A CTP that is forwarded only while it teaches something.
    V2(Interest),
}

/// What QSPN v2 finds interesting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Interest {
    pub keep: Keep,
    /// Routes away from the node count too, and a reflected packet keeps its body.
    pub asymmetric: bool,
}

/// Which routes to each destination a node keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keep {
    All,
    /// The MaxRoutes most efficient ones, after any penalty for resembling others.
    Best(NonZeroU8, Option<Disjointness>),
}

impl Keep {
    pub const ONE: Self = Self::Best(NonZeroU8::MIN, None);
}
