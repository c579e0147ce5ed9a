//! Who a system is: founding, hooking, conflicts and migration, as state machines that touch no socket or clock.
//!
//! A driver starts a [`Radar`](qspn_core::radar::Radar) and a [`System`], feeds them frames and interfaces, and carries
//! out the [`Effect`]s that come back. Those start and stop the other machines and name who gets each message, so the
//! daemon and the simulator decide nothing themselves.
//!
//! | term | meaning |
//! | --- | --- |
//! | system | One router. A *neighbour* is another system, at the far end of a *link*. A *port* is an interface. |
//! | identity | One address that a system holds, with its own map. A *peer* is an identity of a neighbour, or another of this system. |
//! | arc | Joins two identities over a link, and carries *ETPs*: extended tracer packets, the routing updates. |
//! | g-node | A group of nodes with one address prefix. A node is a g-node of level 0. One of level k has a *position* of level k in its parent, of level k + 1. |
//! | eldest | The member of a g-node that came first. It books the positions of the g-node's children. |
//! | roster | The list of its identities that a system sends its neighbours. |
//! | signal | A message from one identity to a peer that is not about routes, such as a request for a position. |
//! | virtual | A position outside the range of real ones. An identity that has one, a *connectivity* identity, has no IP address and only forwards. |
//! | bridge | A chain of connectivity identities, on routers outside a *split* g-node, that joins its parts. |
//! | internal address | An optional IP address that is made only of the positions inside one g-node, and so survives that g-node's move. |
//! | lag | How much longer than usual messages take, through overload or a narrow link. A timeout adds it once for each slow hop that it allows for. |
//!
//! A system that hears no neighbour founds a network, and starts an identity to hold its address:
//!
//! ```
//! use qspn_core::Time;
//! use qspn_hier::Plan;
//! use qspn_identity::{Effect, Machine, Settings, System};
//!
//! let mut system = System::new(Time::ZERO, Settings::new(Plan::default()), None, 1, [7; 32]);
//! let (mut now, mut effects) = (Time::ZERO, Vec::new());
//! while let Some(deadline) = system.deadline() {
//!     now = deadline;
//!     system.wake(now, &mut effects);
//! }
//! assert_eq!((now - Time::ZERO).as_millis(), 600);
//! assert!(effects.iter().any(|effect| matches!(effect, Effect::StartIdentity(..))));
//! ```
#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod booking;
mod identity;
mod limits;
mod machine;
mod messages;
mod notice;
mod output;
mod released;
mod settings;
mod stored;
mod system;
mod timing;

pub use identity::Identity;
pub use messages::IdentityInput;
pub use notice::{Notice, Obstacle, Origin, Refusal};
pub use released::{Effect, Machine, SystemInput};
pub use settings::Settings;
pub use stored::{Seat, Stored};
pub use system::{BridgeReport, IdentityReport, NeighbourReport, Phase, System, SystemReport};

/// What the daemon and the simulator drive the machines by. Wiring between our own crates, and no promise.
#[doc(hidden)]
pub mod driver {
    pub use crate::{
        machine::Machine,
        messages::{Input, ServiceData},
        output::Output,
        system::services::lanes::ReportLanes,
    };
}
