//! Takes the protocol's changes, and sends the kernel the difference that they make, in an order that loses no packet.

use std::mem;

use qspn_core::{
    Endpoint, PortId,
    kernel::{KernelChange, NextHop, Route},
};
use qspn_hier::Prefix;

use super::state::{Kernel, Takeover};
use crate::{
    clock,
    netlink::message::IpFamily,
    prefixes::state::{FamilyInputs, OtherParts, ReviewInputs},
    routes::{
        gateways::MacNeighbour,
        hops::RouteResolver,
        store::{self, SyncPhase},
    },
    tables::TableId,
};

/// What a sync has to look at, besides the dirty routes.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct SyncScope {
    pub addresses: bool,
    pub lanes: bool,
    pub ports: bool,
}

impl SyncScope {
    pub const ALL: Self = Self { addresses: true, lanes: true, ports: true };
    pub const PORTS: Self = Self { addresses: false, lanes: false, ports: true };
}

impl Kernel {
    /// Says which interface a port is. Call it again when the interface has been made anew.
    pub fn attach(&mut self, port: PortId, index: u32) {
        self.tuning.tune_port(index, &self.interfaces);
        self.reassign(port, Some(index));
    }

    /// Routes stop using the port, and its interface gets its settings back.
    pub fn detach(&mut self, port: PortId) {
        self.reassign(port, None);
    }

    fn reassign(&mut self, port: PortId, index: Option<u32>) {
        let old = self.interfaces.assign(port, index);
        if old != index {
            self.review_lane_links();
            self.sync(SyncScope::PORTS);
            self.retry_failures();
        }
        if let Some(old) = old.filter(|&old| !self.interfaces.is_attached(old)) {
            self.tuning.release_port(old, &self.interfaces);
        }
    }

    /// Sets or withdraws the route to a prefix that another router announces. The next [`Kernel::apply`] sends it.
    pub fn want_announced(&mut self, prefix: Prefix, next_hops: Option<&[NextHop]>) {
        let table = if prefix.length() == 0 { TableId::Transit } else { TableId::Announced };
        // A source that is not the host's stands for its current address, so the route follows a renumbering.
        let source = Some(IpFamily::of(prefix.start()).unspecified());
        self.routes.want(table, prefix, next_hops.map(|next_hops| Route { next_hops: next_hops.to_vec(), source }));
    }

    /// Records a batch of changes and sends them. What the kernel refuses is logged, counted in [`Kernel::problems`]
    /// and tried again at the deadline.
    pub fn apply(&mut self, changes: Vec<KernelChange>) {
        let (mut scope, mut sweep) = (SyncScope::default(), false);
        for change in changes {
            match change {
                KernelChange::Addresses(addresses) => {
                    self.lans.follow(&addresses);
                    scope.addresses |= self.addresses.want(&addresses);
                }
                KernelChange::Route { lane, prefix, route } => {
                    self.routes.want(lane.map_or(TableId::Main, TableId::Lane), prefix, route);
                }
                KernelChange::Lane { lane, ports } => {
                    self.lanes.macvlans.want(lane, ports);
                    scope.lanes = true;
                }
                KernelChange::Sweep => sweep = self.takeover != Takeover::Swept,
            }
        }
        self.sync(scope);
        if self.lans.pool.follows_prefixes() {
            self.review_lans();
        }
        if scope.addresses {
            // The prefix that is the host's to use has changed.
            self.clashes.review(&mut self.netlink, &self.addresses);
        }
        self.retry_failures();
        if sweep {
            self.sweep();
        }
    }

    /// Schedules a repair if the kernel has refused anything.
    pub(super) fn retry_failures(&mut self) {
        if self.netlink.take_failure() {
            self.repairs.schedule.refused(clock::now());
        }
    }

    /// Sends the difference between what is wanted and what is installed: first what routes rely on, then the routes,
    /// then the removal of what they no longer rely on.
    pub(super) fn sync(&mut self, scope: SyncScope) {
        let ipv6 = self.interfaces.has_ipv6();
        if scope.ports {
            match self.lanes.tunnels.open(&mut self.netlink, &self.interfaces, &self.addresses, &mut self.tuning) {
                Ok(true) => self.refresh_devices(),
                Ok(false) => {}
                Err(error) => self.netlink.note_failure(&"read the host's addresses", &error),
            }
        }
        let hops_changed = mem::take(&mut self.routes.hops_changed) || scope.ports;
        if hops_changed {
            self.mac_gateways.want(self.neighbours());
            self.mac_gateways.add(&mut self.netlink);
        }
        if scope.addresses || scope.ports {
            self.routes.mark_all_dirty();
        }
        self.sync_routes(SyncPhase::LaneRoutes);
        if scope.addresses {
            self.addresses.add(&mut self.netlink, ipv6);
        }
        // Neighbours may be sending along a new default route already, so its rules do not wait for a large batch.
        self.review_prefixes();
        self.sync_routes(SyncPhase::Main);
        let Self { netlink, addresses, .. } = self;
        if scope.addresses {
            if self.takeover == (Takeover::Sparing { has_routes: true })
                && addresses.surplus().next().is_some()
                && let Err(error) = store::rescue_leftovers(netlink, addresses)
            {
                netlink.note_failure(&"read the kernel's routes", &error);
            }
            self.sync_lans();
            self.addresses.retire(&mut self.netlink, ipv6);
        }
        let Self { netlink, interfaces, .. } = self;
        if scope.lanes || scope.ports {
            self.lanes.macvlans.sync(
                netlink,
                interfaces,
                &self.lanes.tunnels,
                &mut self.tuning,
                scope == SyncScope::ALL,
            );
        }
        self.sync_routes(SyncPhase::LaneRemovals);
        // Until the sweep, an earlier daemon's routes may use any entry.
        if hops_changed && self.takeover == Takeover::Swept {
            self.mac_gateways.prune(&mut self.netlink);
        }
        if scope.ports && self.lanes.tunnels.prune(&mut self.netlink, &self.interfaces) {
            self.refresh_devices();
        }
        if scope != SyncScope::default() {
            self.review_prefixes();
        }
    }

    /// Reads the interfaces after a tunnel has changed: the kernel chooses a new one's index, and deletes an old one's
    /// macvlans along with it.
    fn refresh_devices(&mut self) {
        match self.interfaces.refresh(&mut self.netlink) {
            Ok(devices) => self.lanes.macvlans.devices = devices,
            Err(error) => self.netlink.note_failure(&"read the kernel's interfaces", &error),
        }
    }

    fn sync_routes(&mut self, phase: SyncPhase) {
        let Self { netlink, interfaces, addresses, mac_gateways: gateways, lanes, routes, .. } = self;
        let prefix_tables = self.prefixes.tables();
        let resolver = RouteResolver { interfaces, addresses, gateways, lanes, prefix_tables };
        routes.sync(netlink, resolver, phase);
    }

    /// Returns true if the kernel needs a sync.
    pub(super) fn review_lane_links(&mut self) -> bool {
        self.lanes.probing.review(clock::now(), &self.interfaces, &mut self.lanes.tunnels)
    }

    pub(super) fn review_prefixes(&mut self) {
        let inputs = self.review_inputs();
        let Self { netlink, tuning, interfaces, addresses, routes, .. } = self;
        if self.prefixes.review(inputs, OtherParts { netlink, tuning, interfaces, addresses, routes }) {
            self.review_clients();
            self.review_firewall();
        }
    }

    fn review_inputs(&self) -> ReviewInputs {
        let of_family = |family: IpFamily| FamilyInputs {
            has_prefixes: self.routes.has_any(TableId::Announced, family),
            has_default: self.routes.has_any(TableId::Transit, family),
            mesh_address: self.addresses.source(family.unspecified()),
        };
        let tunnels = self.interfaces.tunnel_parents().filter_map(|parent| self.interfaces.tunnel(parent));
        let devices = self.interfaces.ports().map(|(_, device)| device).chain(tunnels);
        let lanes = self.lanes.macvlans.devices.keys().map(ToString::to_string);
        let mut neighbours = Vec::new();
        for next in self.routes.next_hops() {
            neighbours.extend(self.tuning.families().filter_map(|family| self.resolver().hop(next, family).ok()));
        }
        tiny_sort::unstable::sort(&mut neighbours);
        neighbours.dedup();
        ReviewInputs {
            families: self.tuning.families().map(of_family).collect(),
            mesh_interfaces: devices.map(|device| device.interface.name.clone()).chain(lanes).collect(),
            neighbours,
            tunnels: self.gateways.tunnel_plan(self.takeover == Takeover::Swept),
            drawn: self.lans.drawn().collect(),
            is_draining: self.gateways.draining_since.is_some(),
            is_swept: self.takeover == Takeover::Swept,
        }
    }

    /// The neighbours that routes name by hardware address, sorted.
    fn neighbours(&self) -> Vec<MacNeighbour> {
        let resolver = self.resolver();
        let mut neighbours = Vec::new();
        for next in self.routes.next_hops() {
            if let (Endpoint::Mac(mac), Some(device)) = (next.via, resolver.device(next))
                && device.interface.mac.is_some()
            {
                let families = self.tuning.families().filter(|&family| family == IpFamily::V4 || device.ipv6);
                neighbours.extend(families.map(|family| MacNeighbour { index: device.interface.index, mac, family }));
            }
        }
        tiny_sort::unstable::sort(&mut neighbours);
        neighbours
    }
}
