//! The daemon's routes, and the next hops that they resolve to.

pub mod gateways;
pub mod hops;
pub mod lookup;
pub mod static_routes;
pub mod store;
