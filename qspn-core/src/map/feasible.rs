//! Tells the layer that routes announced prefixes which peers are nearer to each g-node than we are.

use qspn_hier::{Coordinate, Cost, IdentityId};

use super::machine::Map;
use crate::{
    kernel::NextHop,
    link::{LinkKey, SUSPECT},
};

/// The offers for one g-node that are below our own cost. Wiring between our own crates, and no promise.
#[doc(hidden)]
#[derive(Clone, Debug)]
pub struct GnodeOffers {
    pub gnode: Coordinate,
    /// What we advertise.
    pub cost: Cost,
    pub nodes: u32,
    /// Empty if the g-node is out of reach.
    pub offers: Vec<FeasibleOffer>,
}

#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FeasibleOffer {
    pub link: LinkKey,
    pub peer: IdentityId,
    /// `None` for another identity of this system.
    pub next_hop: Option<NextHop>,
    /// The peer's cost, and ours through it.
    pub cost: Cost,
    pub total: Cost,
    /// How many shares of the g-node's own traffic go this way.
    pub weight: u8,
    /// Traffic may go this way: it cannot loop, and crosses no dead arc.
    pub is_usable: bool,
}

impl FeasibleOffer {
    /// The total without what our link adds while it is suspect. That soon ends, or the link goes down.
    pub fn lasting_total(&self) -> Cost {
        let is_suspect = self.total.0.saturating_sub(self.cost.0) >= SUSPECT.0;
        if is_suspect { Cost(self.total.0 - SUSPECT.0) } else { self.total }
    }
}

impl Map {
    /// From now on [`Map::take_offers`] yields every change, and first all that there is.
    pub(super) fn start_reporting_offers(&mut self) {
        self.changed_offers = Some(self.destinations.keys().copied().collect());
    }

    #[doc(hidden)]
    pub fn take_offers(&mut self) -> Vec<GnodeOffers> {
        // Between rounds a choice may name an arc that has gone.
        if !self.dirty.is_empty() {
            return Vec::new();
        }
        let changed = self.changed_offers.as_mut().map(std::mem::take).unwrap_or_default();
        changed.into_iter().map(|gnode| self.offers_for(gnode)).collect()
    }

    fn offers_for(&self, gnode: Coordinate) -> GnodeOffers {
        let mut report = GnodeOffers { gnode, cost: Cost::INFINITE, nodes: 0, offers: Vec::new() };
        let Some((destination, choice)) = self.destinations.get(&gnode).and_then(|it| Some((it, it.choice.as_ref()?)))
        else {
            return report;
        };
        report.cost = choice.advertisement.cost;
        report.nodes = choice.advertisement.summary().nodes;
        for candidate in destination.candidates(&self.arcs).filter(|candidate| candidate.offer.cost < report.cost) {
            let weight = choice.weight_of(&candidate);
            let is_dead = || self.dead_arcs.dead_until(&candidate.offer.path, || candidate.start()).is_some();
            report.offers.push(FeasibleOffer {
                link: candidate.arc.link,
                peer: candidate.arc.peer,
                next_hop: candidate.arc.next_hop(),
                cost: candidate.offer.cost,
                total: candidate.cost(),
                weight,
                is_usable: weight > 0 || (destination.is_feasible(&candidate) && !is_dead()),
            });
        }
        report.offers.shrink_to_fit();
        report
    }
}
