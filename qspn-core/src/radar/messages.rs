//! What goes into and comes out of the radar.

use std::{sync::Arc, time::Duration};

use crate::{
    Endpoint, Pacing, PortId,
    link::{self, Link, LinkKey, PortCost, Trouble, request::LinkRequest},
    load::NOTICEABLE,
    usage::{PacketSize, Traffic},
    wire::{Frame, Keyring, Message},
};

/// What a driver gives the radar.
#[derive(Debug)]
#[non_exhaustive]
pub enum RadarInput {
    /// An interface is usable, or its cost has changed.
    PortUp(PortId, PortCost),
    /// An interface is no longer usable.
    PortDown(PortId),
    /// A frame for which the driver knows no link.
    Stranger(PortId, Endpoint, Arc<Frame>),
    /// A frame that failed with [`Malformed::Locked`](crate::wire::Malformed::Locked).
    Locked(PortId, Endpoint, Trouble),
    /// The keys to seal frames with from now on.
    Keys(Keyring),
    /// A message for a port's stream, which all neighbours there hear.
    Send(PortId, Message),
    /// What a link yielded as [`LinkOutput::ToRadar`](crate::link::LinkOutput::ToRadar).
    FromLink(LinkKey, LinkRequest),
    /// The daemon is about to stop.
    Leave,
    /// Work has had to wait this long. See [`RadarInput::waited`]. Wiring between our own crates, and no promise.
    #[doc(hidden)]
    Waited(Duration),
    /// The driver will report this port's [`Traffic`], so its links can be judged by beats, and rest while idle. Send it
    /// right after the port's first [`RadarInput::PortUp`], and whenever the MTU changes. With a size, frames of up to
    /// [`MAX_SIZE_PROBE`](super::MAX_SIZE_PROBE) bytes may have to be sent and read.
    /// Wiring between our own crates, and no promise.
    #[doc(hidden)]
    Watch(PortId, Option<PacketSize>),
    /// What a watched port has carried. Send it once a second, but not for a second without any.
    /// Wiring between our own crates, and no promise.
    #[doc(hidden)]
    Traffic(PortId, Traffic),
    /// The bits a second that a watched radio expects of each of its neighbours.
    /// Wiring between our own crates, and no promise.
    #[doc(hidden)]
    Stations(PortId, Vec<(Endpoint, u64)>),
}

impl RadarInput {
    /// The input, if any is needed, for a timer that fired this late or a socket that has not been empty for this long.
    /// Unless its driver reports these, a router does not know that it is overloaded.
    /// Wiring between our own crates, and no promise.
    #[doc(hidden)]
    pub fn waited(wait: Duration) -> Option<Self> {
        (wait >= NOTICEABLE).then_some(Self::Waited(wait))
    }
}

/// What the radar knows that should slow the system down. It is wiring between our own crates, and no promise.
#[doc(hidden)]
#[derive(Clone, Copy, Debug)]
pub enum Advice {
    Pacing(Pacing),
    /// A neighbour is heard whose link may yet come up. An exchange with it takes about this long.
    Meeting(Duration),
    /// A link that is up has a new bandwidth. Until the first of these it is unknown.
    Bandwidth(LinkKey, Option<u64>),
}

/// What the radar yields.
#[doc(hidden)]
#[derive(Debug)]
pub enum Output {
    /// A frame to send.
    Transmit {
        /// The port to send it on.
        port: PortId,
        /// One neighbour, or `None` for all.
        to: Option<Endpoint>,
        /// Its bytes.
        frame: Arc<[u8]>,
    },
    /// A new link machine for the driver to run.
    StartLink(Box<Link>),
    /// An input for a link.
    ToLink(LinkKey, link::Input),
    /// The driver is to drop this link machine.
    StopLink(LinkKey),
    /// Someone new is heard with whom we share no key.
    Locked(PortId, Endpoint, Trouble),
    /// A stranger was turned away because of [`MAX_LINKS`](super::MAX_LINKS).
    Refused,
    /// A stranger was turned away because of [`MAX_STRANGERS`](super::MAX_STRANGERS).
    Crowded,
}
