//! The gateways in view. A router believes of each only the neighbours that its own routes to that gateway lead to.
//! So a cost is that of a tunnel's real way, and a gateway that has gone cannot circulate.

use litemap::LiteMap;
use qspn_core::{link::LinkKey, wire::SystemId};

use crate::{messages::Surroundings, wire::Gateway};

/// A router knows and passes on so many, the best.
pub(crate) const MAX_GATEWAYS: usize = 16;

#[derive(Default)]
pub(crate) struct Directory {
    heard: LiteMap<LinkKey, Vec<Gateway>>,
    /// The best first.
    pub known: Vec<Gateway>,
}

impl Directory {
    pub fn hear(&mut self, link: LinkKey, gateway: Gateway) {
        let heard = self.heard.entry(link).or_default();
        heard.retain(|other| other.id != gateway.id);
        // Its listing may have been lost.
        if heard.len() == 2 * MAX_GATEWAYS {
            heard.remove(0);
        }
        heard.push(gateway);
    }

    pub fn hear_listing(&mut self, link: LinkKey, ids: &[SystemId]) {
        self.heard.get_mut(&link).into_iter().for_each(|heard| heard.retain(|gateway| ids.contains(&gateway.id)));
    }

    pub fn review(&mut self, cx: &Surroundings, own: Option<Gateway>) {
        self.heard.retain(|link, heard| !heard.is_empty() && cx.neighbours.iter().any(|it| it.link == *link));
        let (mut all, mut ways) = (Vec::from_iter(own), LiteMap::<_, Vec<_>>::new());
        for (neighbour, cost) in cx.neighbours.iter().filter_map(|it| Some((it, it.cost?))) {
            for heard in self.heard.get(&neighbour.link).into_iter().flatten().filter(|it| it.id != cx.id) {
                let next_hops = ways.entry(heard.address).or_insert_with(|| cx.table.next_hops(heard.address, 0));
                let cost = heard.cost + cost;
                if next_hops.contains(&neighbour.hop)
                    && all.iter().all(|other| other.id != heard.id || other.cost > cost)
                {
                    all.retain(|other| other.id != heard.id);
                    all.push(Gateway { cost, ..heard.clone() });
                }
            }
        }
        // Noise in the costs is not news.
        for (new, old) in
            all.iter_mut().flat_map(|new| self.known.iter().find(|old| old.id == new.id).map(|old| (new, old)))
        {
            if new.cost.0.abs_diff(old.cost.0) <= old.cost.0 / 8 {
                new.cost = old.cost;
            }
        }
        tiny_sort::unstable::sort_by_key(&mut all, |it| {
            (it.id != cx.id, it.shares == [false; 2], it.terms.rank(), it.cost, it.id.0)
        });
        all.truncate(MAX_GATEWAYS);
        self.known = all;
    }
}
