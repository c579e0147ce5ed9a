//! Announced prefixes, such as LANs and default routes, as state machines that touch no socket or clock.
//!
//! Prefixes ride on the hierarchy. A g-node's set of prefixes is the union of its children's. Neighbours tell each other
//! a digest for each g-node, and fetch a set only if they do not know its digest. So a repair that leaves the sets alone
//! sends nothing for them, and a dead owner's prefixes go when its position does.
//!
//! `qspn-identity`'s system runs the machine. A driver gives it [`PrefixInput`]s and installs its [`PrefixRoute`]s.
//!
//! ```
//! use qspn_hier::Plan;
//! use qspn_prefix::{Policy, Rejection};
//!
//! let verdict = |text: &str| Policy::default().judge(&Plan::default(), text.parse().unwrap());
//! assert_eq!(verdict("192.168.7.0/24"), Ok(()));
//! assert_eq!(verdict("198.51.100.0/24"), Err(Rejection::NotAccepted));
//! assert_eq!(verdict("10.1.0.0/16"), Err(Rejection::MeshRange));
//! ```
#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod damping;
mod gateway;
mod messages;
#[doc(hidden)]
pub mod modes;
mod offered;
#[doc(hidden)]
pub mod owners;
mod policy;
mod report;
mod router;
mod routes;
mod set;
mod transfer;
#[doc(hidden)]
pub mod uplinks;
mod view;

#[doc(hidden)]
pub use self::{offered::OfferedRoute, routes::is_far_cheaper};
pub use gateway::{Gateway, GatewayChange};
pub use messages::{MAX_ANNOUNCED, MAX_PREFIXES, PrefixInput, PrefixOutput, PrefixRoute};
pub use policy::{Policy, PrefixRange, RangeError, Rejection, covers};
pub use report::{PrefixReport, PrefixState};
pub use router::PrefixRouter;
#[doc(hidden)]
pub use uplinks::monitor::{CheckAnswers, UplinkMonitor, UplinkVerdict};
