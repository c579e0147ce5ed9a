//! What announced prefixes and gateways need besides their routes. docs/internals/host.md has the reasons.

mod announce;
mod apply;
mod icmp_errors;
mod review;
pub mod rule_plan;
mod staleness;
pub mod state;
mod transit;
mod tunnel_plan;
mod uplink_plan;
