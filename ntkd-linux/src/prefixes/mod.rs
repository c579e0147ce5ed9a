//! What announced prefixes and gateways need besides their routes. docs/kernel.md has the rules and reasons.

pub mod announce;
pub mod apply;
pub mod icmp_errors;
pub mod review;
pub mod rule_plan;
pub mod state;
pub mod transit;
pub mod uplink_plan;
