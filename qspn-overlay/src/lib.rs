//! Finds the node for a key, and carries requests there and responses back. It touches no socket or clock.
//!
//! A key has [`REPLICAS`] holders. Each is found level by level: the first router inside a g-node picks one of its
//! children by a hash of the key, weighted by their sizes. So nobody needs more than its own map, and each node gets an
//! equal share. Relays keep nothing: a request collects the links that it comes over, and its response retraces them.
//!
//! A holder can tell from its own map when a key passes to another. But it cannot say that it has died, and from afar
//! nobody sees that. So its siblings announce its *departure* to the whole mesh.
//!
//! `qspn-identity`'s system runs the overlay for its services, such as `qspn-names`. A request names its service, and
//! relays pass on those that they do not know. It is wiring between our own crates, and no promise.
//!
//! ```
//! use qspn_core::Time;
//! use qspn_hier::{Address, IdentityId, Plan};
//! use qspn_overlay::Overlay;
//!
//! // A lone node holds all three replicas of every key.
//! let (mut overlay, id) = (Overlay::new(Plan::default(), 1), IdentityId(1));
//! overlay.add_identity(id, Address::from_fn(3, |_| 7.into()));
//! overlay.set_siblings(Time::ZERO, id, Vec::new());
//! overlay.set_main(Some(id));
//! assert_eq!(overlay.replicas_here(12345), Some(0b111));
//! ```
#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod bulletins;
mod departures;
mod forwarding;
mod machine;
mod messages;
mod neighbours;
mod placement;
mod requests;
mod routing;
#[cfg(test)]
mod tests;
mod view;

pub use machine::Overlay;
pub use messages::{Class, Destination, Event, Failure, Incoming, PrefixWay, ReturnPath, Routes};
pub use placement::{ALL_REPLICAS, REPLICAS};
