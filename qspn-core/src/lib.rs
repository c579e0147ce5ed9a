//! QSPN routing as state machines that touch no socket, clock or thread.
//!
//! Each machine takes the time and an input in `handle`, names its next timer in `deadline`, and is called back in
//! `wake`. Outputs go to a closure. `qspn-identity` wires the machines together.
//!
//! A [`radar::Radar`] sends all frames and finds neighbours. A [`link::Link`] watches one of them. A [`map::Map`] finds
//! one identity's paths, and a [`table::Table`] merges the maps' routes into what the kernel should hold.
//!
//! # Example
//!
//! A map learns a route from its peer's ETP:
//!
//! ```
//! use std::{sync::Arc, time::Duration};
//!
//! use qspn_core::{
//!     Endpoint, Time,
//!     link::{LinkKey, Quality},
//!     map::{ArcEnd, Map, MapInput, MapOutput, MapSetup},
//! };
//! use qspn_hier::{Address, Cost, Fingerprint, IdentityId};
//!
//! let now = Time::ZERO;
//! let address = |node: u32| Address::from_fn(1, |_| node.into());
//! let id = |node: u32| IdentityId(node.into());
//! let map_with_peer = |node, peer| {
//!     let mut map = Map::new(now, MapSetup::new(address(node), Fingerprint { eldership: node, id: id(node) }));
//!     let quality = Quality { via: Endpoint::Mac([2; 6]), cost: Cost::HOP, round_trip: Duration::ZERO };
//!     let end = ArcEnd { id: id(peer), address: address(peer), draining: false };
//!     map.handle(now, MapInput::Arcs(LinkKey::LOCAL, quality, vec![end]), &mut |_| {});
//!     map
//! };
//! let (mut one, mut two) = (map_with_peer(1, 2), map_with_peer(2, 1));
//!
//! one.wake(now, &mut |output| {
//!     if let MapOutput::Send(_, message) = output {
//!         two.handle(now, MapInput::Message(LinkKey::LOCAL, Arc::new(message)), &mut |_| {});
//!     }
//! });
//! two.wake(now, &mut |_| {});
//!
//! let route = &two.report().routes[0];
//! assert_eq!((route.gnode, route.paths[0].cost), (address(1).coordinate(0), Cost::HOP));
//! ```
#![forbid(unsafe_code)]
#![warn(missing_docs)]

#[cfg(feature = "classic")]
pub mod classic;
pub mod kernel;
#[doc(hidden)]
pub mod lanes;
pub mod link;
mod load;
pub mod map;
#[doc(hidden)]
pub mod parts;
#[doc(hidden)]
pub mod probe;
pub mod radar;
mod released;
pub mod signature;
pub mod table;
mod time;
mod timing;
mod transport;
mod trouble;
pub mod units;
mod usage;
pub mod wire;

pub use load::Pacing;
#[doc(inline)]
pub use parts::Pace;
pub use time::Time;
pub use transport::{Endpoint, MAX_FRAME, PortId, Transport};
