//! All that the daemon keeps for announced prefixes, other than the routes to them.

use std::{mem, net::IpAddr};

use netlink_packet_core::NLM_F_REPLACE;
use qspn_hier::Prefix;
use qspn_prefix::{
    PrefixInput,
    modes::{LingeringSet, ModeSelector},
    owners::Lan,
};

use super::{announce::OwnPrefixes, icmp_errors::ErrorSources, staleness::Staleness};
use crate::{
    addresses::store::{AddressMessage, Addresses},
    clock,
    gateways::state::TunnelPlan,
    host::{
        routes::{RouteEvent, RouteFilter},
        view::Host,
    },
    interfaces::list::Interfaces,
    netlink::{
        fib::{KernelHop, RouteMessage},
        message::{IpFamily, NetlinkMessage},
        socket::NetlinkSocket,
    },
    routes::{static_routes::StaticRoutes, store::RouteStore},
    rules::prefixes::RuleStore,
    sharing::Sharing,
    sysctls::tuning::Tuning,
    tables::PrefixTables,
    uplinks::{choice::Uplinks, flows::FlowCleaner},
};

/// The other parts of the kernel that a review works with.
pub struct OtherParts<'a> {
    pub netlink: &'a mut NetlinkSocket,
    pub tuning: &'a mut Tuning,
    pub interfaces: &'a Interfaces,
    pub addresses: &'a Addresses,
    pub routes: &'a RouteStore,
}

/// What the protocol has decided for one family.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct FamilyInputs {
    pub has_prefixes: bool,
    pub has_default: bool,
    pub mesh_address: Option<IpAddr>,
}

/// What a review takes from the rest of the daemon. While this stays the same, a sync needs no review.
#[derive(PartialEq, Eq)]
pub struct ReviewInputs {
    /// For each family that the mesh has a range of, IPv4 first.
    pub families: Vec<FamilyInputs>,
    pub mesh_interfaces: Vec<String>,
    pub neighbours: Vec<KernelHop>,
    pub tunnels: TunnelPlan,
    /// The LANs' networks from the pool.
    pub drawn: Vec<Lan>,
    pub is_draining: bool,
    pub is_swept: bool,
}

pub struct FamilyState {
    pub family: IpFamily,
    pub uplinks: Uplinks,
    /// An earlier daemon has left the host's traffic on the mesh.
    pub(super) inherits_mesh_way: bool,
    pub flows: FlowCleaner,
}

/// What the last review made of `announce`.
#[derive(Default)]
pub struct OwnState {
    pub prefixes: OwnPrefixes,
    pub without_carrier: Vec<Prefix>,
    pub unrouted: Vec<Prefix>,
    pub lans: Vec<Lan>,
}

pub struct Prefixes {
    pub(super) tables: PrefixTables,
    pub(super) networks: Vec<Prefix>,
    pub(super) settings: Sharing,
    /// Those that the mesh has a range of.
    pub(super) families: Vec<FamilyState>,
    /// The same at the exit, until their rules have gone.
    pub(super) closed: Vec<FamilyState>,
    pub(super) host: Host,
    pub(super) staleness: Staleness,
    pub(super) inputs: Option<ReviewInputs>,
    /// By name, as the rules have them, so that they hold for an interface that is made anew.
    pub(super) mesh_interfaces: LingeringSet<String>,
    pub(super) mesh_indexes: Vec<u32>,
    pub(super) modes: ModeSelector,
    pub(super) rules: RuleStore,
    pub(super) static_routes: StaticRoutes,
    pub(super) error_sources: ErrorSources,
    pub(super) own: OwnState,
    pub(super) outbox: Vec<PrefixInput>,
}

/// What `status` may read.
#[derive(Clone, Copy)]
pub struct PrefixStatus<'a> {
    pub networks: &'a [Prefix],
    pub settings: &'a Sharing,
    pub families: &'a [FamilyState],
    pub host: &'a Host,
    pub modes: &'a ModeSelector,
    pub rules: &'a RuleStore,
    pub own: &'a OwnState,
}

impl Prefixes {
    pub fn new(networks: &[Prefix], families: &[IpFamily], protocol: u8) -> Self {
        let state = |&family| FamilyState {
            family,
            uplinks: Uplinks::new(family, clock::now()),
            inherits_mesh_way: false,
            flows: FlowCleaner::default(),
        };
        let tables = PrefixTables::new(protocol);
        Self {
            tables,
            networks: networks.to_vec(),
            settings: Sharing::default(),
            families: families.iter().map(state).collect(),
            closed: Vec::new(),
            host: Host::default(),
            staleness: Staleness::default(),
            inputs: None,
            mesh_interfaces: LingeringSet::default(),
            mesh_indexes: Vec::new(),
            modes: ModeSelector::default(),
            rules: RuleStore::default(),
            static_routes: StaticRoutes::default(),
            error_sources: ErrorSources::new(tables.announced),
            own: OwnState::default(),
            outbox: Vec::new(),
        }
    }

    pub fn tables(&self) -> PrefixTables {
        self.tables
    }

    pub fn mesh_interfaces(&self) -> impl Iterator<Item = &String> {
        self.mesh_interfaces.iter()
    }

    pub fn status(&self) -> PrefixStatus<'_> {
        let Self { networks, settings, families, host, modes, rules, own, .. } = self;
        PrefixStatus { networks, settings, families, host, modes, rules, own }
    }

    pub fn set_settings(&mut self, settings: Sharing) {
        self.settings = settings;
        for state in &mut self.families {
            state.uplinks.selector.forget_loops();
        }
        self.mark_stale();
    }

    /// Each is an interface, and whether it is closed in IPv4.
    pub fn close_uplinks(&mut self, closed: &[(u32, bool)]) {
        for FamilyState { family, uplinks, .. } in &mut self.families {
            uplinks.closed = closed.iter().filter(|it| it.1 == (*family == IpFamily::V4)).map(|it| it.0).collect();
        }
        self.inputs = None;
    }

    pub fn take_inputs(&mut self) -> Vec<PrefixInput> {
        mem::take(&mut self.outbox)
    }

    /// Has the next review read the host again.
    pub fn mark_stale(&mut self) {
        self.staleness.mark_stale();
    }

    /// Has the next review remove all rules and static routes.
    pub fn close(&mut self) {
        self.closed = mem::take(&mut self.families);
        self.mark_stale();
    }

    /// Takes someone else's change to the host. Returns true if it calls for a review at once.
    pub fn host_changed(&mut self, concerns_rules: bool) -> bool {
        self.staleness.host_changed(clock::now(), concerns_rules)
    }

    /// Whether a notification only renews an address's lifetime, as each router advertisement does.
    pub fn knows_address(&self, address: &AddressMessage) -> bool {
        !self.staleness.is_stale() && self.host.addresses.contains(address)
    }

    pub fn parse_route(&self, message: NetlinkMessage) -> Option<RouteMessage> {
        RouteMessage::parse(message, &self.host.objects)
    }

    /// Takes someone else's change to a route, and the notification that told of it.
    pub fn follow_route(&mut self, route: RouteMessage, message: NetlinkMessage, own_protocol: u8) {
        // A reading that is on its way covers it, which makes a flood of changes cheap.
        if self.staleness.awaits_reading() {
            return;
        }
        let event = match (message.kind, message.flags & NLM_F_REPLACE) {
            (libc::RTM_DELROUTE, _) => RouteEvent::Removed,
            (_, 0) => RouteEvent::Added,
            _ => RouteEvent::Replaced,
        };
        let filter = RouteFilter { settings: &self.settings, mesh_indexes: &self.mesh_indexes, own_protocol };
        self.staleness.route_changed(clock::now(), self.host.routes.follow(route, event, filter));
    }

    pub fn refused(&self) -> usize {
        self.rules.refused.len() + self.static_routes.refused + self.error_sources.refused()
    }
}
