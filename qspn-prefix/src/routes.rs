//! The route for each prefix, over all identities of the system.
//!
//! Of the g-nodes that hold a prefix, a router takes the one of the lowest level, and then the cheapest. That pair, its
//! *distance* to the prefix, falls at every hop, so there is no loop. Cost alone would not do: the cost to a g-node
//! leaves out the way inside it.
//!
//! A change of owner breaks connections, so the way in use is kept within two bounds. Its next hop has to be nearer to
//! the prefix than we are, or there could be a loop. And no other such way may be [far cheaper](is_far_cheaper).
//!
//! Costs compare only within a level, and end at a g-node's border. So a router keeps an owner of a lower level however
//! bad the way to it, and does not see a bad link inside another g-node.

use std::{cmp::Reverse, collections::VecDeque, sync::Arc, time::Duration};

use qspn_core::{
    Time,
    kernel::NextHop,
    map::FeasibleOffer,
    parts::{OrderedMap, bases::LINK_ROUND_TRIP},
};
use qspn_hier::{Coordinate, Cost, IdentityId, Level, Prefix};

use crate::{
    messages::PrefixRoute,
    view::{Gnode, IdentityView},
};

/// A way is left for one that saves more than this, and a quarter of its own cost. A loss of 4% costs as much.
const PRICE_MARGIN: Cost = Cost(2 * Cost::HOP.0);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Distance {
    pub level: Level,
    pub cost: Cost,
}

/// A g-node whose set has a prefix, as one of our identities sees it.
#[derive(Clone, Copy)]
pub(crate) struct Origin<'a> {
    pub identity: IdentityId,
    pub view: &'a IdentityView,
    pub coordinate: Coordinate,
    pub gnode: &'a Gnode,
}

impl Origin<'_> {
    fn distance(&self) -> Distance {
        Distance { level: self.coordinate.level(), cost: self.gnode.cost }
    }

    /// The offers of other systems that pass the prefix on, and that may carry traffic now.
    fn offers(&self, prefix: Prefix) -> impl Iterator<Item = (NextHop, &FeasibleOffer)> {
        let passes = move |offer: &&FeasibleOffer| {
            offer.is_usable && self.view.passed_on(self.coordinate, offer).is_some_and(|set| set.contains(prefix))
        };
        self.gnode.offers.iter().filter(passes).filter_map(|offer| Some((offer.next_hop?, offer)))
    }

    /// One next hop. The one in use stays while the map gives no other more traffic, since another may lead to another owner.
    fn single_hop(&self, prefix: Prefix, before: &[NextHop]) -> Option<(NextHop, &FeasibleOffer)> {
        self.offers(prefix).min_by_key(|(hop, offer)| (Reverse(offer.weight), !before.contains(hop), offer.total))
    }
}

/// Many prefixes share one.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Selection {
    /// This router announces the prefix.
    Own,
    Routed {
        identity: IdentityId,
        gnode: Coordinate,
        distance: Distance,
        next_hops: Arc<[NextHop]>,
    },
    /// Unreachable, until the neighbours know that we are no longer at this distance.
    HeldDown {
        until: Time,
        distance: Distance,
        /// What they are learning instead. `None` if there is no way.
        worse: Option<Distance>,
    },
}

impl Selection {
    fn distance(&self) -> Distance {
        match *self {
            Self::Own => Distance { level: 0, cost: Cost(0) },
            Self::Routed { distance, .. } | Self::HeldDown { distance, .. } => distance,
        }
    }

    /// `None` for our own prefix.
    pub fn next_hops(&self) -> Option<&[NextHop]> {
        match self {
            Self::Own => None,
            Self::Routed { next_hops, .. } => Some(next_hops),
            Self::HeldDown { .. } => Some(&[]),
        }
    }
}

#[derive(Default)]
pub(crate) struct PrefixEntry {
    /// How many g-nodes hold it, counted once for each identity that sees them.
    pub origins: u32,
    pub selection: Option<Arc<Selection>>,
}

#[derive(Default)]
pub(crate) struct RouteTable {
    entries: OrderedMap<Prefix, PrefixEntry>,
    hold_downs: VecDeque<(Time, Prefix)>,
    /// The latest selection, to share with the next prefix.
    latest: Option<Arc<Selection>>,
    changes: Vec<PrefixRoute>,
}

impl RouteTable {
    /// Those that sort after a prefix, or all.
    pub fn after(&self, start: Option<Prefix>) -> impl Iterator<Item = (Prefix, &PrefixEntry)> {
        let first = start.or(self.entries.first_key().copied());
        let onward = first.into_iter().flat_map(|first| self.entries.starting_at(&first));
        onward.map(|(&prefix, entry)| (prefix, entry)).skip_while(move |&(prefix, _)| Some(prefix) == start)
    }

    pub fn selection(&self, prefix: Prefix) -> Option<&Selection> {
        self.entries.get(&prefix)?.selection.as_deref()
    }

    pub fn origins(&self, prefix: Prefix) -> u32 {
        self.entries.get(&prefix).map_or(0, |entry| entry.origins)
    }

    pub fn add_origin(&mut self, prefix: Prefix) {
        self.entries.get_or_insert(prefix, PrefixEntry::default()).origins += 1;
    }

    pub fn remove_origin(&mut self, prefix: Prefix) {
        if let Some(entry) = self.entries.get_mut(&prefix) {
            entry.origins = entry.origins.saturating_sub(1);
        }
    }

    pub fn take_changes(&mut self) -> Vec<PrefixRoute> {
        std::mem::take(&mut self.changes)
    }

    pub fn deadline(&self) -> Option<Time> {
        self.hold_downs.front().map(|&(until, _)| until)
    }

    /// A prefix whose hold-down has ended, and which has to be selected anew.
    pub fn poll_released(&mut self, now: Time) -> Option<Prefix> {
        let &(_, prefix) = self.hold_downs.front().filter(|(until, _)| *until <= now)?;
        self.hold_downs.pop_front();
        Some(prefix)
    }

    /// Chooses a prefix's route from all its origins. `delay` is what an exchange with a slow neighbour takes.
    pub fn select(&mut self, now: Time, delay: Duration, prefix: Prefix, is_own: bool, origins: &[Origin]) {
        let entry = self.entries.get_or_insert(prefix, PrefixEntry::default());
        let before = entry.selection.take();
        let route = (!is_own).then(|| best_route(prefix, origins, before.as_deref())).flatten();
        let worse = route.as_ref().map(|(route, _)| route.distance());
        let selection = match (before.as_deref(), route) {
            _ if is_own => Some(Selection::Own),
            (None, route) => route.map(|(route, _)| route),
            (Some(before), Some((route, nearest_hop))) if is_safe(before, &route, nearest_hop) => Some(route),
            // A second worsening has to reach them too.
            (Some(&Selection::HeldDown { until, distance, worse: told }), route)
                if told.is_none_or(|told| worse.is_some_and(|it| it <= told)) =>
            {
                if until <= now {
                    route.map(|(route, _)| route)
                } else {
                    Some(Selection::HeldDown { until, distance, worse: told })
                }
            }
            (Some(before), _) => {
                // Our distance has grown. Until the neighbours have learned of that, they may send the prefix's packets
                // to us, so we must not send those to a neighbour that is no nearer than we were.
                let learned = now + LINK_ROUND_TRIP + 4 * delay;
                let until = self.hold_downs.back().map_or(learned, |&(last, _)| last.max(learned));
                self.hold_downs.push_back((until, prefix));
                Some(Selection::HeldDown { until, distance: before.distance(), worse })
            }
        };
        let next_hops = selection.as_ref().and_then(Selection::next_hops);
        let has_changed = next_hops != before.as_deref().and_then(Selection::next_hops);
        entry.selection = selection.map(|selection| {
            let known = [before, self.latest.take()].into_iter().flatten().find(|known| **known == selection);
            self.latest.insert(known.unwrap_or_else(|| Arc::new(selection))).clone()
        });
        if has_changed {
            let next_hops = match entry.selection.as_deref() {
                Some(Selection::Routed { next_hops, .. }) => Some(next_hops.clone()),
                Some(Selection::HeldDown { .. }) => Some(Arc::default()),
                Some(Selection::Own) | None => None,
            };
            self.changes.push(PrefixRoute { prefix, next_hops });
        }
        if entry.selection.is_none() && entry.origins == 0 {
            self.entries.remove(&prefix);
        }
    }
}

/// Toward the same g-node the map has its own hold-down. Toward another, the next hop has to be nearer than we were, or
/// be one that has the traffic already.
fn is_safe(before: &Selection, route: &Selection, hop_distance: Distance) -> bool {
    let is_same_origin = match (before, route) {
        (Selection::Routed { identity, gnode, .. }, Selection::Routed { identity: other, gnode: to, .. }) => {
            (identity, gnode) == (other, to)
        }
        _ => false,
    };
    let (used, wanted) = (before.next_hops().unwrap_or_default(), route.next_hops().unwrap_or_default());
    let is_same_way = !wanted.is_empty() && wanted.iter().all(|hop| used.contains(hop));
    is_same_origin || is_same_way || hop_distance < before.distance()
}

/// Whether a way is worth the connections that a change to it breaks. Noise in the links' costs is not.
/// Wiring between our own crates, and no promise.
#[doc(hidden)]
pub fn is_far_cheaper(cost: Cost, than: Cost) -> bool {
    cost + Cost(cost.0 / 4) + PRICE_MARGIN < than
}

/// The cheapest way whose next hop is nearer to the prefix than our `distance`, if that is far cheaper than `price`.
fn far_cheaper_way<'a>(
    prefix: Prefix,
    origins: &'a [Origin<'a>],
    distance: Distance,
    price: Cost,
) -> Option<(&'a Origin<'a>, (NextHop, &'a FeasibleOffer))> {
    let may_have_one =
        |origin: &&Origin| origin.coordinate.level() == distance.level && is_far_cheaper(origin.gnode.cost, price);
    let ways =
        origins.iter().filter(may_have_one).flat_map(|origin| origin.offers(prefix).map(move |way| (origin, way)));
    ways.filter(|(_, (_, offer))| offer.cost < distance.cost && is_far_cheaper(offer.total, price))
        .min_by_key(|(_, (_, offer))| offer.total)
}

/// The route, and its next hop's distance to the prefix at most.
fn best_route(prefix: Prefix, origins: &[Origin], before: Option<&Selection>) -> Option<(Selection, Distance)> {
    let nearest = origins.iter().min_by_key(|origin| origin.distance())?;
    let distance = nearest.distance();
    let (mut origin, mut hops_before) = (nearest, &[][..]);
    if let Some(Selection::Routed { identity, gnode, next_hops, .. }) = before {
        hops_before = next_hops;
        // With a next hop that is no nearer than we are, two routers could each stick to the gateway behind the other.
        let incumbent = origins.iter().find(|origin| (origin.identity, origin.coordinate) == (*identity, *gnode));
        if let Some(incumbent) = incumbent
            && let Some((_, offer)) = incumbent.single_hop(prefix, hops_before)
            && (Distance { level: gnode.level(), cost: offer.cost }) < distance
        {
            origin = incumbent;
        }
    }
    let mut single = origin.single_hop(prefix, hops_before);
    // The bound above leaves out our own link, so a gateway's neighbour always meets it.
    if let Some((_, offer)) = single
        && let Some((other, way)) = far_cheaper_way(prefix, origins, distance, offer.lasting_total())
    {
        (origin, single) = (other, Some(way));
    }
    let level = origin.coordinate.level();
    let mut next_hops = Vec::from_iter(single.map(|(hop, _)| hop));
    let mut cost = single.map_or(origin.gnode.cost, |(_, offer)| offer.cost);
    // Only a single node is surely a single owner. Toward several, one host's flows would leave by different gateways.
    if origins.len() == 1 && level == 0 {
        for (hop, offer) in origin.offers(prefix).filter(|(_, offer)| offer.weight > 0) {
            hop.add_to(&mut next_hops, offer.weight.into());
            cost = cost.max(offer.cost);
        }
        tiny_sort::unstable::sort(&mut next_hops);
    }
    let (identity, gnode) = (origin.identity, origin.coordinate);
    Some((Selection::Routed { identity, gnode, distance, next_hops: next_hops.into() }, Distance { level, cost }))
}
