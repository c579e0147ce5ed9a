//! Runs the machine for gateways, beside the prefix router whose default routes it takes over.

use qspn_core::{
    kernel::NextHop,
    link::{LinkKey, SUSPECT},
    wire::{
        Features, Message, SystemId,
        overlay::{Payload, ServiceNumber},
    },
};
use qspn_gateway::{Gateways, Neighbour, Output, Role, Surroundings, Terms};
use qspn_hier::Cost;
use qspn_prefix::{OfferedRoute, PrefixRouter, modes::Family};

use super::service::{Change, ServiceContext};
use crate::messages::{Input, ServiceData};

const NUMBER: ServiceNumber = ServiceNumber::GATEWAYS;

impl From<Terms> for Input {
    fn from(terms: Terms) -> Self {
        Self::Service(ServiceNumber::PREFIXES, ServiceData::new(terms))
    }
}

pub(super) fn follow(gateways: &mut Gateways, cx: &ServiceContext, change: Change) {
    let now = cx.system.now;
    match change {
        Change::Message(link, Message::Note(note)) => {
            if let (NUMBER, contents) = note.split_service() {
                gateways.receive(now, &cx.plan, link, &Payload(contents.into()));
            }
        }
        Change::Gap(link) => gateways.note_gap(now, link),
        Change::Identities(_) | Change::Arcs(_) | Change::Link(_) | Change::Offers(..) => gateways.note_change(now),
        _ => {}
    }
}

/// Gives the default routes that have changed.
pub(super) fn wake(
    gateways: &mut Gateways,
    cx: &mut ServiceContext,
    router: &PrefixRouter,
) -> Vec<(Family, Option<OfferedRoute>)> {
    let (all, mut neighbours) = (cx.neighbours, Vec::new());
    for (link, adjacency, roster) in all.remote().filter_map(|(link, it)| Some((link, it, it.roster()?))) {
        let (features, quality) = (adjacency.features(), adjacency.quality());
        let lasting = if quality.is_suspect() { Cost(quality.cost.0 - SUSPECT.0) } else { quality.cost };
        let takes_part = features.contains(Features::GATEWAYS);
        neighbours.push(Neighbour {
            link,
            hop: NextHop { port: link.port, via: adjacency.endpoint() },
            id: roster.system,
            address: adjacency.address(),
            cost: adjacency.arcs().next().map(|_| lasting + all.avoidance().surcharge(link, features)),
            is_suspect: quality.is_suspect(),
            takes_part,
            is_draining: features.contains(Features::DRAINING),
            is_gateway: Family::ALL.map(|family| !takes_part && router.is_announced_by(link, family.default_route())),
        });
    }
    let id = all.get(LinkKey::LOCAL).and_then(|own| Some(own.roster()?.system)).unwrap_or(SystemId(0));
    let roles = Family::ALL.map(|family| router.default_role(family)).map(|[shares, takes, passes_on]| Role {
        shares,
        takes,
        passes_on,
    });
    let (now, address, delay, out) = (cx.system.now, cx.overlay.address(), cx.overlay.delay(), Vec::new());
    let mut around =
        Surroundings { now, plan: cx.plan, id, address, neighbours: &neighbours, table: cx.table, roles, delay, out };
    gateways.wake(&mut around);
    let mut routes = Vec::new();
    for output in around.out {
        match output {
            Output::Send(port, note) => cx.system.send(port, Message::Note(note.with_service(NUMBER))),
            Output::Route(family, route) => routes.push((family, route)),
            Output::View(view) => cx.tell_driver(NUMBER, view),
        }
    }
    routes
}
