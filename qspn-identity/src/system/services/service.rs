//! What a service is told, and what it can do.

use std::{net::IpAddr, time::Duration};

use qspn_core::{
    Pacing, Time,
    link::LinkKey,
    map::GnodeOffers,
    table::{Reshape, Table},
    wire::{Features, Message, overlay::ServiceNumber},
};
use qspn_hier::{Coordinate, IdentityId, Plan, Summary};
use qspn_overlay::{Event, Overlay, PrefixWay};

use crate::{
    messages::{FromMachine, Input, Plain, ServiceData, SystemEvent},
    output::Output,
    system::{context::SystemContext, identities::Identities, neighbours::Neighbours},
};

/// Only the first two methods have to be written. A service does nothing until its driver's first input, unless routing
/// itself needs it, so that a driver which does not know it is left alone.
pub(super) trait Service: Plain {
    fn number(&self) -> ServiceNumber;

    /// Takes an input from its side in the driver.
    fn handle(&mut self, cx: &mut ServiceContext, input: ServiceData);

    fn follow(&mut self, _: &mut ServiceContext, _: Change) {}

    /// Takes a request from afar or the response to one of its own, and the overlay's news for all services.
    fn receive(&mut self, cx: &mut ServiceContext, event: Event) {
        if let Event::Request(request) = event {
            cx.overlay.respond(request.from, None);
        }
    }

    fn deadline(&self, overlay: &Overlay) -> Option<Time> {
        self.next_duty(overlay)
    }

    /// The next timer, apart from those that come again and again or only free memory.
    fn next_duty(&self, _: &Overlay) -> Option<Time> {
        None
    }

    /// An early call does no harm.
    fn wake(&mut self, _: &mut ServiceContext) {}

    /// What the neighbours are told of it. They are asked for after each input.
    fn features(&self) -> Features {
        Features::NONE
    }

    /// The way to an address outside the mesh's range, if it routes that.
    fn way_to(&self, _: IpAddr) -> PrefixWay {
        PrefixWay::NotAnnounced
    }
}

/// What all services hear of. The new state is in the [`ServiceContext`].
#[derive(Clone, Copy)]
pub(in crate::system) enum Change<'a> {
    /// Our identities have changed, with these consequences for the table.
    Identities(&'a [Reshape]),
    /// The arcs over these links have been worked out anew.
    Arcs(&'a [LinkKey]),
    /// A link's cost or its neighbour's features have changed, or it has gone.
    Link(LinkKey),
    /// A message that is not routing's own, or that asks one of our identities for a full ETP.
    Message(LinkKey, &'a Message),
    /// Messages over a link were lost for good.
    Gap(LinkKey),
    /// From a map that has been asked to report its offers.
    Offers(IdentityId, &'a [GnodeOffers]),
    /// The g-nodes in an identity's view whose summaries may have changed.
    Siblings(IdentityId, &'a [(Coordinate, Option<Summary>)]),
    Pacing(Pacing),
    /// What an exchange with the slowest neighbour takes, beyond that with a fast one.
    Delay(Duration),
}

pub(super) struct ServiceContext<'a, 'b> {
    /// The time, and where outputs go.
    pub system: &'a mut SystemContext<'b>,
    pub plan: Plan,
    pub neighbours: &'a Neighbours,
    pub identities: &'a Identities,
    pub overlay: &'a mut Overlay,
    pub table: &'a mut Table,
}

impl ServiceContext<'_, '_> {
    /// It gets the event as its next input.
    pub fn tell_system(&mut self, event: SystemEvent) {
        self.system.out.push(Output::System(Input::FromMachine(FromMachine(event))));
    }

    pub fn tell_driver(&mut self, service: ServiceNumber, output: impl Plain) {
        self.system.out.push(Output::Service(service, ServiceData::new(output)));
    }

    pub fn reshape_table(&mut self, reshapes: Vec<Reshape>) {
        if !reshapes.is_empty() {
            self.system.change_kernel(self.table.reshape(reshapes));
        }
    }
}
