//! What goes into and comes out of a link's machine.

use std::{sync::Arc, time::Duration};

use qspn_hier::{Cost, Plan};

use super::request::{LinkRequest, PortRequest};
use crate::{
    Endpoint, PortId,
    trouble::Trouble,
    wire::{Frame, Message, Sender},
};

/// Added while a link is suspect: more than any detour over links that work, even one with the highest fixed cost.
/// Wiring between our own crates, and no promise.
#[doc(hidden)]
pub const SUSPECT: Cost = Cost(4_000_000);

/// Names a link within its system.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkKey {
    /// Our port.
    pub port: PortId,
    /// The neighbour's port.
    pub peer: Sender,
}

impl LinkKey {
    /// Joins the identities of one system to each other.
    pub const LOCAL: Self = Self { port: PortId(u32::MAX), peer: Sender(0) };
}

/// What an interface adds to each of its links.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PortCost {
    /// Measured, on an interface of this many bits a second if that is known.
    Measured(Option<u64>),
    /// Set by the operator.
    Fixed(Cost),
}

impl PortCost {
    pub(crate) fn bandwidth(self) -> Option<u64> {
        match self {
            Self::Measured(bandwidth) => bandwidth,
            Self::Fixed(_) => None,
        }
    }
}

/// What a driver gives a link.
#[doc(hidden)]
#[derive(Debug)]
pub enum Input {
    /// A frame from the neighbour, and the address that it came from.
    Frame(Endpoint, Arc<Frame>),
    /// The port's cost setting has changed.
    PortCost(PortCost),
    /// The radar has news of the port's traffic, stations or MTU, which the link reads from the record that they share.
    /// The cost comes along because the released input has no other way to say this.
    UsageChanged(PortCost),
    /// The port's interface is down.
    PortDown,
    /// Somebody watches the link's figures, so measure its delay and loss now.
    Measure,
}

/// What routing needs to know of a link that is up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quality {
    /// Where to send packets for the neighbour.
    pub via: Endpoint,
    /// The cost of sending to the neighbour.
    pub cost: Cost,
    /// Damped like the cost, and zero on a fast link.
    pub round_trip: Duration,
}

impl Quality {
    /// Whether the link has stopped answering, so that its cost keeps all traffic away that has another way.
    /// Wiring between our own crates, and no promise.
    #[doc(hidden)]
    pub fn is_suspect(&self) -> bool {
        self.cost >= SUSPECT
    }
}

/// What the rest of the system learns of a link.
#[doc(hidden)]
#[derive(Debug)]
pub enum Event {
    /// The link works, or its cost has changed.
    Up(Quality),
    /// The link has stopped working.
    Down(Trouble),
    /// The next message of the neighbour's stream.
    Message(Arc<Message>),
    /// Messages were lost for good, so all state has to be exchanged anew.
    Gap,
    /// A message named what this network does not have, or was too long.
    Unsound,
    /// A sealed frame came a second time.
    Replayed,
    /// The link cannot come up until an operator acts.
    Blocked(Endpoint, Trouble),
}

/// What a link yields.
#[doc(hidden)]
#[derive(Debug)]
pub enum Output {
    /// For the system.
    Event(Event),
    /// For the radar, as [`RadarInput::FromLink`](crate::radar::RadarInput::FromLink).
    ToRadar(LinkRequest),
}

impl Output {
    pub(super) fn request(request: PortRequest) -> Self {
        Self::ToRadar(LinkRequest(request))
    }
}

/// A link's state, for people.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct LinkReport {
    /// Which link it is.
    pub key: LinkKey,
    /// The neighbour's address on the link.
    pub endpoint: Endpoint,
    /// `None` while the link is used.
    pub trouble: Option<Trouble>,
    /// The cost of sending to the neighbour.
    pub cost: Cost,
    /// The latest round trip that was measured.
    pub round_trip: Duration,
    /// The share of the neighbour's beats that are lost, or of its latest hellos if the link is not watched.
    pub loss: f64,
    /// The share of our beats that are lost.
    pub loss_out: f64,
    /// The link is judged by unicast beats. A neighbour of release 1 knows none.
    pub watched: bool,
    /// Beats have stopped, or had a moment ago. The link is up, but used only where there is no other way.
    pub suspect: bool,
    /// The largest packet that passes, if the link drops those as large as its MTU.
    pub largest_packet: Option<u16>,
    /// In bits a second, if it is known.
    pub bandwidth: Option<u64>,
    /// The time between our beats.
    pub beat_interval: Option<Duration>,
    /// The neighbour seals its frames with a key of ours.
    pub sealed: bool,
    /// The neighbour's shared settings, if they differ from ours and can be known.
    pub settings: Option<Plan>,
}
