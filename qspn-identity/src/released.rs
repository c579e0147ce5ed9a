//! The interface that outside programs drive the machines by. Its enums cannot grow, so our own drivers speak
//! [`driver`](crate::driver)'s, and this file translates.

use std::{fmt, sync::Arc};

use qspn_core::{
    Endpoint, PortId, Time,
    kernel::KernelChange,
    link::{Link, LinkInput, LinkKey},
    map::{Map, MapInput},
    radar::{Radar, RadarInput},
    wire::Features,
};
use qspn_hier::{Address, IdentityId, Level, Prefix};
use qspn_prefix::{PrefixInput, PrefixReport};

use crate::{
    identity::Identity,
    machine,
    messages::{IdentityInput, Input},
    notice::{Notice, Refusal},
    output::Output,
    stored::Stored,
    system::{
        System,
        services::{lanes::ReportLanes, prefixes::PrefixService},
    },
};

/// A state machine, as a driver sees it. It takes the time and an input, yields effects, and names its next timer.
pub trait Machine {
    /// What it can be told.
    type Input;

    /// Takes one input, and adds what follows from it to `out`.
    fn handle(&mut self, now: Time, input: Self::Input, out: &mut Vec<Effect>);

    /// When to call [`Machine::wake`]. It may change with every call of the others.
    fn deadline(&self) -> Option<Time>;

    /// Runs the timers that are due. An early call does no harm.
    fn wake(&mut self, now: Time, out: &mut Vec<Effect>);

    /// Whether no timer is pending but periodic ones.
    fn is_quiet(&self) -> bool;
}

/// Something for the driver to do. Messages from one machine to another must arrive in order; those to a machine that
/// has been stopped are dropped.
pub enum Effect {
    /// Give the radar this input.
    Radar(RadarInput),
    /// Give the system this input.
    System(SystemInput),
    /// Give a link this input.
    Link(LinkKey, LinkInput),
    /// Give an identity this input.
    Identity(IdentityId, IdentityInput),
    /// Give an identity's map this input.
    Map(IdentityId, MapInput),
    /// Run this link. From now on, frames from its peer on its port go to it, and not to the radar.
    StartLink(Box<Link>),
    /// Drop a link.
    StopLink(LinkKey),
    /// Run this identity and its map.
    StartIdentity(Box<Identity>, Box<Map>),
    /// Drop an identity and its map.
    StopIdentity(IdentityId),
    /// Send a frame.
    Transmit {
        /// The interface.
        port: PortId,
        /// One neighbour, or with `None` all.
        to: Option<Endpoint>,
        /// The bytes, ready for the transport.
        frame: Arc<[u8]>,
    },
    /// Change the host's addresses and routes, all in one batch.
    Kernel(Vec<KernelChange>),
    /// Save this for the next run.
    Store(Stored),
    /// Tell the operator. A few notices that a driver has asked for are for its kernel instead.
    Notice(Notice),
    /// How a [`SystemInput::Migrate`] ended.
    Migrated(Result<Address, Refusal>),
}

/// An input of a [`System`].
#[derive(Debug)]
#[non_exhaustive]
pub enum SystemInput {
    /// An operator's order to move this node's g-node of a level. [`Effect::Migrated`] answers it.
    Migrate(Level),
    /// From another machine. A driver only passes it on.
    Internal(Internal),
    /// The features that depend on the host, for one interface. The neighbours there are told.
    /// Wiring between our own crates, and no promise.
    #[doc(hidden)]
    Features(PortId, Features),
    /// Asks for a [`Notice::Lanes`] whenever it would say something new.
    /// Wiring between our own crates, and no promise.
    #[doc(hidden)]
    ReportLanes,
    /// What to announce and accept. From the first of these on, the driver gets
    /// [`Notice::PrefixRoutes`], and has to put them in the kernel.
    Prefixes(PrefixInput),
    /// Asks that paths of unequal bandwidth share traffic too. From now on a [`Route`](qspn_core::kernel::Route) may
    /// list a next hop several times, and the driver has to give it as many shares of the flows.
    /// Wiring between our own crates, and no promise.
    #[doc(hidden)]
    WeighPaths,
    /// What to claim or to look up. From the first of these on, the system takes part in names, and the driver gets
    /// [`Notice::Names`].
    #[cfg(feature = "names")]
    Names(qspn_names::NameInput),
}

/// Keeps an [`Input`] opaque to drivers.
pub struct Internal(Input);

impl fmt::Debug for Internal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Input::FromMachine(event) => event.fmt(f),
            _ => f.write_str("Internal"),
        }
    }
}

impl From<SystemInput> for Input {
    fn from(input: SystemInput) -> Self {
        match input {
            SystemInput::Migrate(level) => Self::Migrate(level),
            SystemInput::Internal(Internal(input)) => input,
            SystemInput::Features(port, features) => Self::Features(port, features),
            SystemInput::ReportLanes => ReportLanes.into(),
            SystemInput::Prefixes(input) => input.into(),
            SystemInput::WeighPaths => Self::WeighPaths,
            #[cfg(feature = "names")]
            SystemInput::Names(input) => input.into(),
        }
    }
}

/// `None` for the output of a service that a [`SystemInput`] cannot start.
fn effect(output: Output) -> Option<Effect> {
    Some(match output {
        Output::Radar(input) => Effect::Radar(input),
        Output::System(input) => Effect::System(SystemInput::Internal(Internal(input))),
        Output::Link(key, input) => Effect::Link(key, input.released()?),
        Output::Identity(id, input) => Effect::Identity(id, input),
        Output::Map(id, input) => Effect::Map(id, input.into()),
        Output::StartLink(link) => Effect::StartLink(link),
        Output::StopLink(key) => Effect::StopLink(key),
        Output::StartIdentity(identity, map) => Effect::StartIdentity(identity, map),
        Output::StopIdentity(id) => Effect::StopIdentity(id),
        Output::Transmit { port, to, frame } => Effect::Transmit { port, to, frame },
        Output::Kernel(changes) => Effect::Kernel(changes),
        Output::AnnouncedRoutes(routes) => Effect::Notice(Notice::PrefixRoutes(routes)),
        Output::LaneLinks(links) => Effect::Notice(Notice::Lanes(links)),
        Output::Store(stored) => Effect::Store(stored),
        Output::Notice(notice) => Effect::Notice(notice),
        Output::Migrated(outcome) => Effect::Migrated(outcome),
        #[cfg(feature = "names")]
        Output::Service(_, data) => Effect::Notice(Notice::Names(data.open()?)),
        #[cfg(not(feature = "names"))]
        Output::Service(..) => return None,
    })
}

fn translate(out: &mut Vec<Effect>, step: impl FnOnce(&mut Vec<Output>)) {
    let mut outputs = Vec::new();
    step(&mut outputs);
    out.extend(outputs.into_iter().filter_map(effect));
}

macro_rules! adapt {
    ($($machine:ty: $input:ty),*) => {$(
        impl Machine for $machine {
            type Input = $input;

            fn handle(&mut self, now: Time, input: $input, out: &mut Vec<Effect>) {
                translate(out, |outputs| machine::Machine::handle(self, now, input.into(), outputs));
            }

            fn deadline(&self) -> Option<Time> {
                machine::Machine::deadline(self)
            }

            fn wake(&mut self, now: Time, out: &mut Vec<Effect>) {
                translate(out, |outputs| machine::Machine::wake(self, now, outputs));
            }

            fn is_quiet(&self) -> bool {
                machine::Machine::is_quiet(self)
            }
        }
    )*};
}

adapt!(Radar: RadarInput, Link: LinkInput, Map: MapInput, Identity: IdentityInput, System: SystemInput);

impl System {
    /// The prefixes that it announces, takes or refuses, in order.
    pub fn prefixes(&self) -> Vec<PrefixReport> {
        self.prefixes_after(None, usize::MAX)
    }

    /// The first `limit` of [`System::prefixes`] that sort after `start`, for a driver that must not pause for long.
    /// Wiring between our own crates, and no promise.
    #[doc(hidden)]
    pub fn prefixes_after(&self, start: Option<Prefix>, limit: usize) -> Vec<PrefixReport> {
        self.service::<PrefixService>().map(|(service, _)| service.report(start, limit)).unwrap_or_default()
    }

    /// Its claims and its part in the table of names. It is empty until the first [`qspn_names::NameInput`].
    #[cfg(feature = "names")]
    pub fn names(&self, now: Time) -> qspn_names::NamesReport {
        let service = self.service::<crate::system::services::names::NameService>();
        service.map(|(service, overlay)| service.report(now, overlay)).unwrap_or_default()
    }
}
