//! What the machines ask their driver to do.

use std::sync::Arc;

use qspn_core::{
    Endpoint, PortId,
    kernel::{KernelChange, LaneLink},
    link::{self, Link, LinkKey},
    map::{self, Map},
    radar::RadarInput,
    wire::{Message, overlay::ServiceNumber},
};
use qspn_hier::{Address, IdentityId};
use qspn_prefix::PrefixRoute;

use crate::{
    identity::Identity,
    messages::{FromMachine, IdentityInput, Input, ServiceData, SystemEvent},
    notice::{Notice, Refusal},
    stored::Stored,
};

/// Something for the driver to do. Messages from one machine to another must arrive in order; those to a machine that
/// has been stopped are dropped.
#[doc(hidden)]
pub enum Output {
    Radar(RadarInput),
    System(Input),
    Link(LinkKey, link::Input),
    Identity(IdentityId, IdentityInput),
    Map(IdentityId, map::Input),
    /// From now on, frames from its peer on its port go to it, and not to the radar.
    StartLink(Box<Link>),
    StopLink(LinkKey),
    StartIdentity(Box<Identity>, Box<Map>),
    StopIdentity(IdentityId),
    /// Send a frame to one neighbour, or with `None` to all.
    Transmit {
        port: PortId,
        to: Option<Endpoint>,
        frame: Arc<[u8]>,
    },
    /// Change the host's addresses and routes, all in one batch.
    Kernel(Vec<KernelChange>),
    /// Change its routes to announced prefixes. Of several changes to one prefix, the last counts.
    AnnouncedRoutes(Vec<PrefixRoute>),
    /// All links over which lanes are reached.
    LaneLinks(Vec<LaneLink>),
    /// Save this for the next run.
    Store(Stored),
    /// Tell the operator.
    Notice(Notice),
    /// How an [`Input::Migrate`] ended.
    Migrated(Result<Address, Refusal>),
    /// For the driver's side of a service, which knows its type.
    Service(ServiceNumber, ServiceData),
}

impl Output {
    /// Sends to the neighbours on a port, or to this system's other identities.
    pub(crate) fn send(port: PortId, message: Message) -> Self {
        if port == LinkKey::LOCAL.port {
            Self::to_system(SystemEvent::Local(Arc::new(message)))
        } else {
            Self::Radar(RadarInput::Send(port, message))
        }
    }

    pub(crate) fn to_system(event: SystemEvent) -> Self {
        Self::System(Input::FromMachine(FromMachine(event)))
    }
}
