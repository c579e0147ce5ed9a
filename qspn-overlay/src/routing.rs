//! One router's step toward a request's target.
//!
//! A request does not cross a router that lacks its service's feature. One for a key then ends at a *stand-in* for the
//! holder, so a connected group of routers with names has names among itself. An owner asks a stand-in again each
//! minute. So for up to a minute after the router in the way is upgraded, a name can seem free.

use qspn_core::{
    kernel::NextHop,
    link::LinkKey,
    wire::overlay::{KeyTarget, ServiceNumber, Target},
};
use qspn_hier::{Address, Coordinate, Level};

use crate::{
    messages::{PrefixWay, Routes},
    neighbours::Neighbours,
    placement::{assign, rank, replicas_at},
    view::Views,
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Hop {
    Here,
    Via(LinkKey),
    /// The next hops do not take part.
    Blocked,
    NoRoute,
}

/// Where the requests of one service can go from here.
pub(crate) struct Router<'a> {
    pub views: &'a Views,
    pub neighbours: &'a Neighbours,
    pub routes: &'a dyn Routes,
    pub service: ServiceNumber,
}

impl Router<'_> {
    fn hop_among(&self, next_hops: &[NextHop]) -> Hop {
        match self.neighbours.first_of(self.service, next_hops) {
            Some(link) => Hop::Via(link),
            None if next_hops.is_empty() => Hop::NoRoute,
            None => Hop::Blocked,
        }
    }

    fn hop_toward(&self, gnode: Address, level: Level) -> Hop {
        if self.views.inside(&gnode, level).is_some() {
            return Hop::Here;
        }
        self.hop_among(&self.routes.toward_gnode(gnode, level))
    }

    /// A key's target is narrowed as far as this router can.
    pub fn next_hop(&self, target: &mut Target) -> Hop {
        match target {
            Target::Node(node) => self.hop_toward(node.address, 0),
            Target::Key(key) => self.hop_for_key(key).unwrap_or(Hop::NoRoute),
            Target::Announcer(announcer) => match self.routes.toward_announcer(announcer.ip.0) {
                PrefixWay::Here => Hop::Here,
                PrefixWay::Via(next_hops) => self.hop_among(&next_hops),
                PrefixWay::NotAnnounced => Hop::NoRoute,
            },
            Target::Neighbour(_) => Hop::Here,
            _ => Hop::NoRoute,
        }
    }

    fn hop_for_key(&self, target: &mut KeyTarget) -> Option<Hop> {
        loop {
            match self.hop_toward(target.gnode, target.level) {
                Hop::Here if target.level > 0 => *target = self.descend(*target)?,
                Hop::Blocked => match self.divert(*target) {
                    Some(next) => *target = next,
                    // We only forward in this g-node, and can get to none of its members. So we stand in ourselves.
                    None => {
                        target.is_diverted = true;
                        return Some(Hop::Here);
                    }
                },
                hop => return Some(hop),
            }
        }
    }

    /// Picks a child of the target, which we are in.
    fn descend(&self, target: KeyTarget) -> Option<KeyTarget> {
        let (view, level) = (self.views.inside(&target.gnode, target.level)?, target.level - 1);
        let chosen = assign(target.key, target.together, level, &view.children(level));
        let position = (*chosen.get(usize::from(target.replica))?)?;
        let gnode = view.address.sibling(Coordinate::new(level, position));
        Some(KeyTarget { gnode, level, together: replicas_at(&chosen, position), ..target })
    }

    /// Picks the next sibling of the target in the key's order that we can get nearer to, or else our own g-node.
    /// A request thus only moves on in that order, and ends at a router that takes part.
    fn divert(&self, target: KeyTarget) -> Option<KeyTarget> {
        let KeyTarget { key, replica, level, .. } = target;
        let view = self.views.inside(&target.gnode, level + 1)?;
        let (children, own) = (view.children(level), view.address.position(level));
        let blocked = rank(key, replica, level, *children.iter().find(|it| it.0 == target.gnode.position(level))?);
        let name = |position| view.address.sibling(Coordinate::new(level, position));
        let is_open = |position| matches!(self.hop_toward(name(position), level), Hop::Here | Hop::Via(_));
        let ranks = children.iter().map(|&child| rank(key, replica, level, child));
        let (_, position) = ranks.filter(|&it| (it > blocked || it.1 == own) && is_open(it.1)).min()?;
        Some(KeyTarget {
            gnode: name(position),
            together: 1u8.checked_shl(replica.into())?,
            is_diverted: true,
            ..target
        })
    }
}
