//! One neighbour on one port: whether the link works both ways, what it costs, and the neighbour's stream.
//!
//! Each part owns its state, and imports only what stands below or to the right of it:
//!
//! ```text
//! machine                          checks each frame, and moves between down and up
//! ├─ handshake                     while down: brings the link up
//! ├─ established                   while up:
//! │  ├─ stream ── inbox, repair    puts the neighbour's messages in order
//! │  ├─ liveness                   probes, which judge a neighbour that knows no beats
//! │  └─ beats ── suspicion, size, loss
//! ├─ session ── replay             names this try at the link, and sends its probes
//! └─ channel ── meter              what all parts read: the neighbour's address, the delays and the cost
//! ```

mod beats;
mod channel;
mod established;
mod handshake;
mod inbox;
mod liveness;
mod loss;
mod machine;
mod messages;
mod meter;
mod repair;
mod replay;
pub(crate) mod request;
mod session;
mod size;
mod stream;
mod suspicion;

pub(crate) use channel::LinkSetup;
pub use machine::Link;
pub use messages::*;

#[doc(hidden)]
pub use self::meter::cost_of_speed;
pub use crate::{
    released::{LinkEvent, LinkInput, LinkOutput},
    trouble::Trouble,
};
