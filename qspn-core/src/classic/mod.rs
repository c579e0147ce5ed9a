//! The algorithms that lead up to the ETP in the QSPN papers. docs/internals/papers.md has the results.
//!
//! An [`Explorer`] is one node. It has no timers: a driver hands it packets and carries what it sends.
//!
//! Where the papers leave a choice:
//!
//! - A hop costs its delay and the time that the sender holds the packet. A route's efficiency is the inverse of its
//!   summed cost. Of two equal routes, the first stays.
//! - A node reads a packet back to its own previous visit, and cuts cycles out of the routes in it.
//! - In v1, links are opened separately for each extreme node, and every qopen goes on over those not yet opened.
//! - The simplification rules have no order. Ours gives the paper's result on its example.
//! - The similarity formula is missing from our copy of the 2007 paper. We take the similarity s as the share of the
//!   longer route's inner nodes that both routes pass, and multiply the efficiency by 1 − s if s is above a half.
//! - With counters, each node on a route writes down how many routes to the destination it has, counting this one. The
//!   efficiency is multiplied by 2 − m, where m is their mean, as the 2009 paper says.
//! - Both papers' free coefficient is 1.

mod algorithm;
mod disjoint;
mod explorer;
mod generate;
mod memory;
mod packet;
mod simplify;

pub use algorithm::{Algorithm, Disjointness, Interest, Keep, Node, Sense};
pub use explorer::{Bouquet, Explorer, Link, Reception};
pub use generate::{TooManyRoutes, generate_routes};
pub use packet::Packet;
pub use simplify::simplify_routes;
