//! What goes into and comes out of the machine in the system.

use std::time::Duration;

use qspn_core::{
    PortId, Time,
    kernel::NextHop,
    link::LinkKey,
    table::Table,
    wire::{SystemId, overlay::Payload},
};
use qspn_hier::{Address, Cost, Plan};
use qspn_prefix::{OfferedRoute, modes::Family};

use crate::wire::{Gateway, Offer};

#[derive(Clone, Copy, Debug)]
pub struct Neighbour {
    pub link: LinkKey,
    pub hop: NextHop,
    pub id: SystemId,
    pub address: Option<Address>,
    /// Without what a suspect link adds. `None` while the link has no arcs, since no answer could come back over it.
    pub cost: Option<Cost>,
    pub is_suspect: bool,
    /// It sends and reads these notes.
    pub takes_part: bool,
    pub is_draining: bool,
    /// For one that takes no part: whether it is known to be a gateway itself, in each family.
    pub is_gateway: [bool; 2],
}

/// What this router does with one family's default route.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Role {
    pub shares: bool,
    pub takes: bool,
    pub passes_on: bool,
}

/// What the driver is told, whenever it changes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct View {
    /// This router's, once it has one.
    pub id: Option<SystemId>,
    /// The best first, and without this router.
    pub gateways: Vec<Gateway>,
    /// Where each family's plain way ends, unless that is here.
    pub plain: [Option<Offer>; 2],
    /// Whether it ends here.
    pub is_own: [bool; 2],
    /// While this router drains: the neighbours that have no other way for some of their traffic.
    pub dependents: Vec<Address>,
}

pub enum Output {
    Send(PortId, Payload),
    /// `None` leaves the default route to the rule for other prefixes.
    Route(Family, Option<OfferedRoute>),
    View(View),
}

/// What the system lends the machine for one step.
pub struct Surroundings<'a> {
    pub now: Time,
    pub plan: Plan,
    pub id: SystemId,
    pub address: Option<Address>,
    pub neighbours: &'a [Neighbour],
    pub table: &'a Table,
    pub roles: [Role; 2],
    /// What an exchange with the slowest neighbour takes, beyond that with a fast one.
    pub delay: Duration,
    pub out: Vec<Output>,
}
