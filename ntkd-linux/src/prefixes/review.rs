//! Reads the host and has the plans applied, whenever their causes change.

use std::{
    io, mem,
    time::{Duration, Instant},
};

use qspn_prefix::PrefixInput;

use super::{
    rule_plan::{LOOPBACK_NAME, RoutingMode, host_rule},
    state::{FamilyInputs, FamilyState, Lingering, PrefixState, ReviewInputs},
    transit::shared_key,
};
use crate::{
    host::routes::RouteFilter,
    kernel::state::{Kernel, Takeover},
    netlink::fib::{RouteKey, RouteMessage},
    routes::static_routes::is_static,
    rules::prefixes::RuleAction,
    sharing::Sharing,
    tables::TableId,
    uplinks::choice::Inheritance,
};

/// A change of rules is answered at once, unless the last review was less than this long ago.
const URGENT_GAP: Duration = Duration::from_millis(20);

impl Kernel {
    /// Takes the operator's settings, at the start and on each reload.
    pub fn set_sharing(&mut self, sharing: Sharing) {
        self.set_lans(&sharing.lans);
        self.sharing = sharing;
        for state in &mut self.prefixes.families {
            state.uplinks.selector.forget_loops();
        }
        self.prefixes.is_stale = true;
        self.review_prefixes();
        self.retry_failures();
    }

    /// What the prefix router has yet to be told.
    pub fn take_prefix_inputs(&mut self) -> Vec<PrefixInput> {
        mem::take(&mut self.prefixes.outbox)
    }

    /// When to call [`Kernel::on_prefix_deadline`]. Any other call may move it.
    pub fn prefix_deadline(&self) -> Option<Instant> {
        let checks = self.prefixes.families.iter().filter_map(|state| state.uplinks.deadline());
        checks
            .chain(self.prefixes.schedule.deadline)
            .chain(self.prefixes.recount_at)
            .chain(self.prefixes.next_expiry())
            .min()
    }

    pub fn on_prefix_deadline(&mut self, now: Instant) {
        let prefixes = &mut self.prefixes;
        let mut has_changed = prefixes.next_expiry().is_some_and(|at| at <= now);
        if prefixes.schedule.deadline.is_some_and(|at| at <= now) {
            prefixes.schedule.ran(now, true);
            prefixes.is_stale |= mem::take(&mut prefixes.needs_reading);
            has_changed = true;
        }
        prefixes.is_stale |= prefixes.recount_at.take_if(|at| *at <= now).is_some();
        for state in &mut prefixes.families {
            has_changed |= state.uplinks.run_checks(prefixes.tables, &self.interfaces, now);
        }
        if has_changed {
            prefixes.inputs = None;
        }
        self.review_prefixes();
        self.retry_failures();
    }

    /// Takes the news that someone has changed the host's interfaces, addresses, routes or rules.
    pub(crate) fn host_changed(&mut self, concerns_rules: bool, now: Instant) {
        self.prefixes.schedule.disturbed(now);
        self.prefixes.needs_reading = true;
        // A new rule may be ahead of ours, and lead the mesh's traffic into a VPN.
        if concerns_rules && self.prefixes.last_review.is_some_and(|last| now - last >= URGENT_GAP) {
            self.prefixes.is_stale = true;
            self.review_prefixes();
            self.retry_failures();
        }
    }

    /// It does nothing unless something that it depends on has changed.
    pub(crate) fn review_prefixes(&mut self) {
        let (inputs, now) = (self.review_inputs(), Instant::now());
        if !self.prefixes.is_stale && self.prefixes.inputs.as_ref() == Some(&inputs) {
            return;
        }
        if let Err(error) = self.read_host(&inputs, now) {
            self.netlink.note_failure(&"read the host's routes and rules", &error);
        }
        // What was read before is better than no guard, but there has to be something.
        if self.prefixes.last_review.is_some() {
            self.prefixes.last_review = Some(now);
            self.apply_plans(&inputs, now);
            self.prefixes.inputs = Some(inputs);
        }
    }

    fn review_inputs(&self) -> ReviewInputs {
        let of_family = |state: &FamilyState| FamilyInputs {
            has_prefixes: self.routes.has_any(TableId::Announced, state.family),
            has_default: self.routes.has_any(TableId::Transit, state.family),
            mesh_address: self.addresses.source(state.family.unspecified()),
        };
        let tunnels = self.interfaces.tunnel_parents().filter_map(|parent| self.interfaces.tunnel(parent));
        let devices = self.interfaces.ports().map(|(_, device)| device).chain(tunnels);
        let lanes = self.lanes.devices.keys().map(ToString::to_string);
        let mut neighbours = Vec::new();
        for next in self.routes.next_hops() {
            neighbours.extend(self.tuning.families().filter_map(|family| self.resolver().hop(next, family).ok()));
        }
        tiny_sort::unstable::sort(&mut neighbours);
        neighbours.dedup();
        ReviewInputs {
            families: self.prefixes.families.iter().map(of_family).collect(),
            mesh_interfaces: devices.map(|device| device.interface.name.clone()).chain(lanes).collect(),
            neighbours,
            is_swept: self.takeover == Takeover::Swept,
        }
    }

    /// Brings the list of mesh interfaces up to date, and reads the kernel if what is known of it is stale.
    fn read_host(&mut self, inputs: &ReviewInputs, now: Instant) -> io::Result<()> {
        let Self { prefixes, netlink, interfaces, addresses, sharing, .. } = self;
        let is_first = prefixes.last_review.is_none();
        if prefixes.is_stale {
            prefixes.rules.refresh(netlink)?;
        }
        if is_first {
            prefixes.adopt_rules();
        }
        prefixes.update_mesh_interfaces(&inputs.mesh_interfaces, now);
        let in_mesh = interfaces.list().filter(|interface| prefixes.mesh_interfaces.contains_key(&interface.name));
        let indexes = Vec::from_iter(in_mesh.map(|interface| interface.index));
        prefixes.is_stale |= indexes != prefixes.mesh_indexes;
        prefixes.mesh_indexes = indexes;
        if !prefixes.is_stale {
            return Ok(());
        }
        let (tables, own_protocol) = (prefixes.tables, netlink.protocol);
        let filter = RouteFilter { settings: sharing, mesh_indexes: &prefixes.mesh_indexes, own_protocol };
        let is_kept = |route: &RouteMessage| route.protocol == own_protocol && is_static(route.key, tables);
        let mut installed = prefixes.host.read(netlink, addresses, filter, &is_kept)?;
        if prefixes.host.update_uplink_indexes() && !prefixes.host.routes.is_whole() {
            installed = prefixes.host.read(netlink, addresses, filter, &is_kept)?;
        }
        (prefixes.reading_time, prefixes.recount_at) = (now.elapsed(), None);
        prefixes.static_routes.set_installed(&installed);
        prefixes.labels.refresh(netlink);
        if is_first {
            prefixes.adopt_uplinks(&installed);
        }
        prefixes.is_stale = false;
        prefixes.last_review.get_or_insert(now);
        Ok(())
    }
}

impl PrefixState {
    /// Goes on from the rules of an earlier daemon, whose neighbours may still be sending.
    fn adopt_rules(&mut self) {
        for state in &mut self.families {
            state.mode = RoutingMode::of(&self.rules.installed, state.family);
            if state.mode == RoutingMode::Guarded {
                state.guard = Lingering::Needed;
            }
        }
        for rule in &self.rules.installed {
            // Under the guard, other interfaces than the mesh's have rules too.
            let is_guarded = RoutingMode::of(&self.rules.installed, rule.family) == RoutingMode::Guarded;
            if let Some(name) = &rule.incoming
                && name != LOOPBACK_NAME
                && (!is_guarded || matches!(rule.action, RuleAction::Goto(_)))
            {
                self.mesh_interfaces.insert(name.clone(), Lingering::Needed);
            }
        }
    }

    /// An earlier daemon's choice among the uplinks stands while they are checked.
    fn adopt_uplinks(&mut self, installed: &[RouteMessage]) {
        for state in &mut self.families {
            let key = shared_key(self.tables, state.family);
            let hops = |key| installed.iter().find(|route| route.key == key).map(|route| route.spec.hops.clone());
            state.inherits_mesh_way = self.rules.installed.contains(&host_rule(state.family, self.tables.transit));
            let hosts = hops(RouteKey { table: self.tables.host(), ..key });
            state.uplinks.inherited = Inheritance {
                shared: hops(key).unwrap_or_default(),
                hosts: if state.inherits_mesh_way { Some(Vec::new()) } else { hosts },
            };
        }
    }

    fn update_mesh_interfaces(&mut self, current: &[String], now: Instant) {
        for name in current {
            self.mesh_interfaces.insert(name.clone(), Lingering::Needed);
        }
        for (name, lingering) in self.mesh_interfaces.iter_mut() {
            lingering.update(current.contains(name), now);
        }
        self.mesh_interfaces.retain(|_, lingering| *lingering != Lingering::Over);
    }

    /// When the next guard or former mesh interface runs out. While the host cannot be read, the repair's retries do.
    fn next_expiry(&self) -> Option<Instant> {
        let lingering = self.families.iter().map(|state| state.guard).chain(self.mesh_interfaces.values().copied());
        lingering.filter_map(Lingering::end).min().filter(|_| !self.is_stale)
    }
}
