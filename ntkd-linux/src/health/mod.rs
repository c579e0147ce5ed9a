//! What `status` says of the host: its reports, and its problems with their cures.

mod forwarding;
mod gateways;
pub mod lans;
pub mod prefixes;
pub mod problems;
