//! The host's own routes that bear on announced prefixes. A border router may have a million, so only so many of each
//! kind are kept, the widest first, and single changes are followed without reading them all again.

use qspn_hier::Prefix;
use qspn_prefix::{MAX_ANNOUNCED, covers};

use crate::{
    netlink::fib::{MAIN_TABLE, RouteMessage},
    prefix_kinds::{LOCAL_TABLE, UPLINK_LENGTH, is_private, is_routable, overlap},
    sharing::{Announcement, Sharing},
};

/// Each has a limit of its own, so that many of one do not push out the few of another.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RouteKind {
    /// The kernel has made it for an address.
    Attached,
    /// It leads over one of the mesh's interfaces.
    OnMesh,
    /// `announce` names it.
    Named,
    OnUplink,
    Other,
}

impl RouteKind {
    pub fn limit(self) -> usize {
        match self {
            Self::Attached => usize::MAX / 2,
            Self::OnMesh => 4 * MAX_ANNOUNCED,
            Self::Named | Self::OnUplink | Self::Other => 2 * MAX_ANNOUNCED,
        }
    }
}

/// Whether an entry of `announce` names a route by its protocol or table.
pub fn names_route(announcement: &Announcement, route: &RouteMessage) -> bool {
    match *announcement {
        Announcement::Protocol(protocol) => route.protocol == protocol && route.key.table == MAIN_TABLE,
        Announcement::Table(table) => route.key.table == table,
        Announcement::Fixed(_) | Announcement::Interface(_) => false,
    }
}

/// Tells the routes that matter from the rest.
#[derive(Clone, Copy)]
pub struct RouteFilter<'a> {
    pub settings: &'a Sharing,
    pub mesh_indexes: &'a [u32],
    pub own_protocol: u8,
}

impl RouteFilter<'_> {
    fn is_named(self, route: &RouteMessage) -> bool {
        self.settings.announce.iter().any(|announcement| names_route(announcement, route))
    }

    pub fn matches(self, route: &RouteMessage) -> bool {
        let (prefix, spec) = (route.key.prefix, &route.spec);
        let is_unused = [libc::RTN_THROW, libc::RTN_BROADCAST, libc::RTN_ANYCAST].contains(&spec.kind);
        if route.protocol == self.own_protocol || is_unused || !is_routable(prefix) {
            return false;
        }
        if prefix.length() <= UPLINK_LENGTH || self.is_named(route) || leaves_by(route, self.mesh_indexes) {
            return true;
        }
        let is_announced = |it: &Announcement| matches!(*it, Announcement::Fixed(fixed) if overlap(fixed, prefix));
        [MAIN_TABLE, LOCAL_TABLE].contains(&route.key.table)
            && (is_private(prefix)
                || spec.hops.iter().all(|hop| hop.gateway.is_none())
                || self.settings.accept.iter().any(|range| range.reaches_into(prefix))
                || self.settings.announce.iter().any(is_announced))
    }
}

fn leaves_by(route: &RouteMessage, indexes: &[u32]) -> bool {
    route.spec.hops.iter().any(|hop| indexes.contains(&hop.index))
}

/// What a notification about a route calls for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum RouteNews {
    Nothing,
    /// Only the number of those that are left out has changed.
    Recount,
    /// The list has been changed to match.
    Review,
    Reread,
}

/// The order in which the prefix router keeps prefixes too.
fn rank(route: &RouteMessage) -> (u8, Prefix) {
    (route.key.prefix.length(), route.key.prefix)
}

#[derive(Default)]
struct RoutesOfKind {
    kept: Vec<RouteMessage>,
    /// Those that rank behind this are left out.
    last: Option<(u8, Prefix)>,
    left_out: usize,
}

#[derive(Default)]
pub struct HostRoutes {
    kinds: [RoutesOfKind; 5],
    /// The interfaces that have a default route.
    pub uplink_indexes: Vec<u32>,
    /// The fixed prefixes of `announce` that hold routes which are left out.
    pub aggregates: Vec<Prefix>,
}

impl HostRoutes {
    pub fn new(uplink_indexes: Vec<u32>) -> Self {
        Self { uplink_indexes, ..Self::default() }
    }

    pub fn iter(&self) -> impl Iterator<Item = &RouteMessage> {
        self.kinds.iter().flat_map(|routes| &routes.kept)
    }

    /// As of the last reading.
    pub fn left_out(&self, kind: RouteKind) -> usize {
        self.kinds[kind as usize].left_out
    }

    pub fn is_whole(&self) -> bool {
        self.kinds.iter().all(|routes| routes.last.is_none())
    }

    fn kind_of(&self, route: &RouteMessage, filter: RouteFilter) -> RouteKind {
        if route.protocol == libc::RTPROT_KERNEL {
            RouteKind::Attached
        } else if leaves_by(route, filter.mesh_indexes) {
            RouteKind::OnMesh
        } else if !route.spec.hops.is_empty() && filter.is_named(route) {
            RouteKind::Named
        } else if leaves_by(route, &self.uplink_indexes) {
            RouteKind::OnUplink
        } else {
            RouteKind::Other
        }
    }

    fn is_left_out(&self, route: &RouteMessage, kind: RouteKind) -> bool {
        self.kinds[kind as usize].last.is_some_and(|last| rank(route) > last)
    }

    pub fn add(&mut self, route: RouteMessage, filter: RouteFilter) {
        let kind = self.kind_of(&route, filter);
        if self.is_left_out(&route, kind) {
            return self.leave_out(&route, kind, filter);
        }
        let kept = &mut self.kinds[kind as usize].kept;
        kept.push(route);
        if kept.len() >= 2 * kind.limit() {
            self.trim(kind, filter);
        }
    }

    fn leave_out(&mut self, route: &RouteMessage, kind: RouteKind, filter: RouteFilter) {
        self.kinds[kind as usize].left_out += 1;
        for announcement in &filter.settings.announce {
            if let Announcement::Fixed(fixed) = *announcement
                && covers(fixed, route.key.prefix)
                && !self.aggregates.contains(&fixed)
            {
                self.aggregates.push(fixed);
            }
        }
    }

    fn trim(&mut self, kind: RouteKind, filter: RouteFilter) {
        let routes = &mut self.kinds[kind as usize];
        if routes.kept.len() > kind.limit() {
            tiny_sort::unstable::sort_by_key(&mut routes.kept, rank);
            let surplus = routes.kept.split_off(kind.limit());
            routes.last = routes.kept.last().map(rank);
            for route in &surplus {
                self.leave_out(route, kind, filter);
            }
        }
    }

    /// Ends a reading.
    pub fn finish(&mut self, filter: RouteFilter) {
        for kind in [RouteKind::OnMesh, RouteKind::Named, RouteKind::OnUplink, RouteKind::Other] {
            self.trim(kind, filter);
        }
        for routes in &mut self.kinds {
            routes.kept.shrink_to_fit();
        }
    }

    /// Takes someone else's change. Several routes can have one key, and IPv6 notifies single hops of a multipath
    /// route, so only the plain cases are followed.
    pub fn follow(&mut self, route: RouteMessage, change: RouteEvent, filter: RouteFilter) -> RouteNews {
        let known = Vec::from_iter(self.iter().filter(|known| known.key == route.key));
        let (same_key, is_ambiguous) = (known.first().copied(), known.len() > 1);
        if !filter.matches(&route) {
            // It may have replaced one that mattered.
            return if same_key.is_some() { RouteNews::Reread } else { RouteNews::Nothing };
        }
        let kind = self.kind_of(&route, filter);
        let is_plain = match (same_key, change) {
            _ if is_ambiguous || route.key.prefix.length() <= UPLINK_LENGTH => false,
            (None, _) if self.is_left_out(&route, kind) => return RouteNews::Recount,
            (None, RouteEvent::Removed) | (Some(_), RouteEvent::Added) => false,
            (None, _) => true,
            (Some(known), RouteEvent::Removed) => known.spec == route.spec,
            (Some(known), RouteEvent::Replaced) => self.kind_of(known, filter) == kind,
        };
        let routes = &mut self.kinds[kind as usize];
        // Those that are left out have to move up before too few are kept.
        if !is_plain || (routes.last.is_some() && routes.kept.len() < kind.limit() / 4 * 3) {
            return RouteNews::Reread;
        }
        routes.kept.retain(|known| known.key != route.key);
        if change != RouteEvent::Removed {
            self.add(route, filter);
        }
        RouteNews::Review
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RouteEvent {
    Added,
    Replaced,
    Removed,
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;
    use crate::netlink::fib::{KernelHop, RouteKey, RouteSpec};

    fn route(number: u32, length: u8, protocol: u8) -> RouteMessage {
        let prefix = Prefix::new(Ipv4Addr::from_bits(0xac10_0000 + (number << (32 - length))).into(), length).unwrap();
        let hop = KernelHop { index: 7, gateway: Some([192, 168, 9, 2].into()) };
        let (key, spec) =
            (RouteKey { table: MAIN_TABLE, prefix, metric: 0 }, RouteSpec::new(vec![(hop, 1)], None, None));
        RouteMessage { key, protocol, spec, sources: None, has_dead_hops: false }
    }

    #[test]
    fn the_widest_of_each_kind_are_kept_and_single_changes_need_no_reading() {
        let aggregate = "172.16.0.0/12".parse().unwrap();
        let announce = vec![Announcement::Protocol(12), Announcement::Fixed(aggregate)];
        let filter =
            RouteFilter { settings: &Sharing { announce, ..Sharing::default() }, mesh_indexes: &[], own_protocol: 110 };
        let mut routes = HostRoutes::default();
        for number in (0..50_000).rev() {
            routes.add(route(number, 30, 12), filter);
        }
        routes.add(route(9, 32, libc::RTPROT_STATIC), filter);
        routes.finish(filter);
        assert_eq!((routes.iter().count(), routes.left_out(RouteKind::Named)), (2049, 50_000 - 2048));
        assert_eq!(routes.aggregates, [aggregate]);

        let mut follow = |number, length, change| routes.follow(route(number, length, 12), change, filter);
        assert_eq!(follow(2048, 30, RouteEvent::Removed), RouteNews::Recount);
        for change in [RouteEvent::Added, RouteEvent::Replaced, RouteEvent::Removed] {
            assert_eq!(follow(4000, 24, change), RouteNews::Review);
        }
        let followed = (0..2048).take_while(|&number| follow(number, 30, RouteEvent::Removed) == RouteNews::Review);
        assert_eq!(followed.count(), 513, "it reads again while it still has more than can be announced");
    }
}
