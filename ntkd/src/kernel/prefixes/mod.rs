//! Announced prefixes and gateways, between the prefix router and the kernel. docs/kernel.md has the rules and reasons.
//!
//! The routes to other routers' prefixes are kept in `routes`, like the mesh's own. This is all that surrounds them.
//! Each layer imports only from those below it:
//!
//! | layer | modules |
//! | --- | --- |
//! | what `Kernel` does | `review`, `apply`, `health` |
//! | what it holds | `state` |
//! | what is wanted | `announce`, `uplink_plan`, `rule_plan`, `transit`, `uplinks`, `flows`, `icmp_errors` |
//! | what the kernel has | `default_routes`, `host`, `host_routes`, `static_routes`, `rule_store`, `echo` |
//! | plain facts | `prefix_kinds` |

mod announce;
mod apply;
mod default_routes;
mod echo;
mod flows;
mod health;
mod host;
mod host_routes;
mod icmp_errors;
mod prefix_kinds;
mod review;
mod rule_plan;
mod rule_store;
mod state;
mod static_routes;
mod transit;
mod uplink_plan;
mod uplinks;

pub use self::{state::PrefixState, static_routes::is_static};
