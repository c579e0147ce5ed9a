//! Routing rules, to and from netlink.

pub mod lanes;
pub mod prefixes;
