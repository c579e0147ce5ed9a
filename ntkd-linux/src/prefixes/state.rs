//! All that the daemon keeps for announced prefixes, other than the routes to them.

use std::{
    net::IpAddr,
    time::{Duration, Instant},
};

use litemap::LiteMap;
use netlink_packet_core::NLM_F_REPLACE;
use qspn_hier::Prefix;
use qspn_prefix::{Policy, PrefixInput};

use super::{announce::OwnPrefixes, icmp_errors::LabelStore, rule_plan::RoutingMode};
use crate::{
    addresses::store::AddressMessage,
    host::{
        routes::{RouteEvent, RouteFilter, RouteNews},
        view::Host,
    },
    netlink::{
        fib::{KernelHop, RouteMessage},
        message::{IpFamily, NetlinkMessage},
    },
    routes::static_routes::StaticRoutes,
    rules::prefixes::RuleStore,
    schedule::RepairSchedule,
    sharing::Sharing,
    tables::PrefixTables,
    uplinks::{choice::Uplinks, flows::FlowCleaner},
};

/// Neighbours may go on sending for a while after a default route or a mesh interface has gone.
const LINGER: Duration = Duration::from_secs(60);

/// Counting the routes that are left out takes at most one part in so many of the time.
const RECOUNT_SHARE: u32 = 100;

/// Something that stays in force for [`LINGER`] after its cause.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lingering {
    Needed,
    Until(Instant),
    Over,
}

impl Lingering {
    pub fn update(&mut self, is_needed: bool, now: Instant) {
        *self = match *self {
            _ if is_needed => Self::Needed,
            Self::Needed => Self::Until(now + LINGER),
            Self::Until(end) if end > now => Self::Until(end),
            Self::Until(_) | Self::Over => Self::Over,
        };
    }

    pub fn end(self) -> Option<Instant> {
        if let Self::Until(end) = self { Some(end) } else { None }
    }
}

/// What the protocol has decided for one family.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct FamilyInputs {
    pub has_prefixes: bool,
    pub has_default: bool,
    pub mesh_address: Option<IpAddr>,
}

/// What a review takes from the rest of the daemon. While this stays the same, a sync needs no review.
#[derive(Default, PartialEq, Eq)]
pub struct ReviewInputs {
    /// In the order of [`PrefixState::families`].
    pub families: Vec<FamilyInputs>,
    pub mesh_interfaces: Vec<String>,
    pub neighbours: Vec<KernelHop>,
    pub is_swept: bool,
}

pub struct FamilyState {
    pub family: IpFamily,
    pub uplinks: Uplinks,
    /// An earlier daemon has left the host's traffic on the mesh.
    pub inherits_mesh_way: bool,
    pub flows: FlowCleaner,
    pub guard: Lingering,
    pub mode: RoutingMode,
}

pub struct PrefixState {
    pub(crate) tables: PrefixTables,
    pub(crate) networks: Vec<Prefix>,
    /// Those that the mesh has a range of.
    pub(crate) families: Vec<FamilyState>,
    /// The same at the exit, until their rules have gone.
    pub(crate) closed: Vec<FamilyState>,
    pub(crate) host: Host,
    /// The host, the rules and the static routes have to be read before the next review.
    pub(crate) is_stale: bool,
    /// When to answer others' changes, and whether the host has to be read then.
    pub(crate) schedule: RepairSchedule,
    pub(crate) needs_reading: bool,
    /// How long the last reading took, and when to read again only to count the routes that are left out.
    pub(crate) reading_time: Duration,
    pub(crate) recount_at: Option<Instant>,
    pub(crate) last_review: Option<Instant>,
    pub(crate) inputs: Option<ReviewInputs>,
    /// By name, as the rules have them, so that they hold for an interface that is made anew.
    pub(crate) mesh_interfaces: LiteMap<String, Lingering>,
    pub(crate) mesh_indexes: Vec<u32>,
    pub(crate) rules: RuleStore,
    pub(crate) static_routes: StaticRoutes,
    pub(crate) labels: LabelStore,
    /// The IPv4 mesh address, once it has been made the source of ICMP errors.
    pub(crate) error_source: Option<IpAddr>,
    pub(crate) own: OwnPrefixes,
    pub(crate) without_carrier: Vec<Prefix>,
    pub(crate) unrouted: Vec<Prefix>,
    /// What the prefix router has been told, or is about to be by `outbox`.
    pub(crate) policy: Option<Policy>,
    pub(crate) announced: Vec<Prefix>,
    pub(crate) outbox: Vec<PrefixInput>,
}

impl PrefixState {
    pub fn new(networks: &[Prefix], protocol: u8) -> Self {
        let mut families = Vec::new();
        for family in [IpFamily::V4, IpFamily::V6] {
            if networks.iter().any(|network| IpFamily::of(network.start()) == family) {
                let (uplinks, flows) = (Uplinks::new(family, Instant::now()), FlowCleaner::default());
                families.push(FamilyState {
                    family,
                    uplinks,
                    inherits_mesh_way: false,
                    flows,
                    guard: Lingering::Over,
                    mode: RoutingMode::Off,
                });
            }
        }
        Self {
            tables: PrefixTables::new(protocol),
            networks: networks.to_vec(),
            families,
            closed: Vec::new(),
            host: Host::default(),
            is_stale: true,
            schedule: RepairSchedule::new(),
            needs_reading: false,
            reading_time: Duration::ZERO,
            recount_at: None,
            last_review: None,
            inputs: None,
            mesh_interfaces: LiteMap::new(),
            mesh_indexes: Vec::new(),
            rules: RuleStore::default(),
            static_routes: StaticRoutes::default(),
            labels: LabelStore::new(PrefixTables::new(protocol).announced),
            error_source: None,
            own: OwnPrefixes::new(),
            without_carrier: Vec::new(),
            unrouted: Vec::new(),
            policy: None,
            announced: Vec::new(),
            outbox: Vec::new(),
        }
    }

    /// Has the next sync read the host again.
    pub fn mark_stale(&mut self) {
        self.is_stale = true;
    }

    /// Has the next sync remove all rules and static routes.
    pub fn close(&mut self) {
        self.closed = std::mem::take(&mut self.families);
        self.is_stale = true;
    }

    /// Whether a notification only renews an address's lifetime, as each router advertisement does.
    pub fn knows_address(&self, address: &AddressMessage) -> bool {
        !self.is_stale && self.host.addresses.contains(address)
    }

    pub fn parse_route(&self, message: NetlinkMessage) -> Option<RouteMessage> {
        RouteMessage::parse(message, &self.host.objects)
    }

    /// Takes someone else's change to a route, and the notification that told of it.
    pub fn follow_route(&mut self, route: RouteMessage, message: NetlinkMessage, settings: &Sharing, own_protocol: u8) {
        let event = match (message.kind, message.flags & NLM_F_REPLACE) {
            (libc::RTM_DELROUTE, _) => RouteEvent::Removed,
            (_, 0) => RouteEvent::Added,
            _ => RouteEvent::Replaced,
        };
        // A reading that is on its way covers it, which makes a flood of changes cheap.
        if self.needs_reading {
            return;
        }
        let filter = RouteFilter { settings, mesh_indexes: &self.mesh_indexes, own_protocol };
        let (news, now) = (self.host.routes.follow(route, event, filter), Instant::now());
        self.needs_reading = news == RouteNews::Reread;
        match news {
            RouteNews::Nothing => {}
            RouteNews::Recount => _ = self.recount_at.get_or_insert(now + RECOUNT_SHARE * self.reading_time),
            RouteNews::Review | RouteNews::Reread => self.schedule.disturbed(now),
        }
    }

    pub fn refused(&self) -> usize {
        self.rules.refused.len() + self.static_routes.refused + self.labels.refused
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_guard_lasts_a_minute_beyond_the_last_default_route() {
        let (start, mut guard) = (Instant::now(), Lingering::Over);
        let holds = [(0, false), (1, true), (500, false), (559, false), (560, false)].map(|(seconds, is_offered)| {
            guard.update(is_offered, start + Duration::from_secs(seconds));
            guard != Lingering::Over
        });
        assert_eq!(holds, [false, true, true, true, false]);
    }
}
