//! Reads the host and has the plans applied, whenever their causes change.

use std::io;

use qspn_core::{Time, parts::earliest};
use qspn_prefix::modes::RoutingMode;

use super::{
    rule_plan::{LOOPBACK_NAME, host_rule, mode_of},
    state::{OtherParts, Prefixes, ReviewInputs},
    transit::shared_key,
};
use crate::{
    clock,
    host::routes::RouteFilter,
    interfaces::{devices::is_gateway_tunnel, list::Interfaces},
    netlink::fib::{RouteKey, RouteMessage},
    routes::static_routes::is_static,
    rules::prefixes::RuleAction,
    uplinks::choice::Inheritance,
};

impl Prefixes {
    /// When to call [`Prefixes::wake`]. Any other call may move it.
    pub fn deadline(&self) -> Option<Time> {
        let checks = self.families.iter().filter_map(|state| state.uplinks.deadline()).min();
        earliest(&[checks, self.staleness.deadline(), self.next_expiry()])
    }

    /// When the next guard or former mesh interface runs out. While the host cannot be read, the repair's retries do.
    fn next_expiry(&self) -> Option<Time> {
        if self.staleness.is_stale() {
            return None;
        }
        earliest(&[self.modes.deadline(), self.mesh_interfaces.deadline()])
    }

    /// Runs the uplinks' checks that are due. A review has to follow.
    pub fn wake(&mut self, now: Time, interfaces: &Interfaces) {
        let mut has_changed = self.next_expiry().is_some_and(|at| at <= now);
        has_changed |= self.staleness.wake(now);
        for state in &mut self.families {
            has_changed |= state.uplinks.run_checks(self.tables, interfaces, now);
        }
        if has_changed {
            self.inputs = None;
        }
    }

    /// It does nothing unless something that it depends on has changed, and says whether it has.
    pub fn review(&mut self, inputs: ReviewInputs, mut parts: OtherParts) -> bool {
        if !self.staleness.is_stale() && self.inputs.as_ref() == Some(&inputs) {
            return false;
        }
        let now = clock::now();
        if let Err(error) = self.read_host(now, &inputs, &mut parts) {
            parts.netlink.note_failure(&"read the host's routes and rules", &error);
        }
        // What was read before is better than no guard, but there has to be something.
        if self.staleness.was_ever_read() {
            self.staleness.note_review(now);
            self.apply_plans(now, &inputs, parts);
            self.inputs = Some(inputs);
        }
        true
    }

    /// Brings the list of mesh interfaces up to date, and reads the kernel if what is known of it is stale.
    fn read_host(&mut self, now: Time, inputs: &ReviewInputs, parts: &mut OtherParts) -> io::Result<()> {
        let OtherParts { netlink, interfaces, addresses, .. } = parts;
        let is_first = !self.staleness.was_ever_read();
        if self.staleness.is_stale() {
            self.rules.refresh(netlink)?;
        }
        if is_first {
            self.adopt_rules();
        }
        self.mesh_interfaces.update(now, &inputs.mesh_interfaces);
        let in_mesh = interfaces.list().filter(|interface| self.mesh_interfaces.contains(&interface.name));
        let indexes = Vec::from_iter(in_mesh.map(|interface| interface.index));
        if indexes != self.mesh_indexes {
            self.mesh_indexes = indexes;
            self.mark_stale();
        }
        if !self.staleness.is_stale() {
            return Ok(());
        }
        let (tables, own_protocol) = (self.tables, netlink.protocol);
        let filter = RouteFilter { settings: &self.settings, mesh_indexes: &self.mesh_indexes, own_protocol };
        let is_kept = |route: &RouteMessage| route.protocol == own_protocol && is_static(route.key, tables);
        let mut installed = self.host.read(netlink, addresses, filter, &is_kept)?;
        if self.host.update_uplink_indexes() && !self.host.routes.is_whole() {
            installed = self.host.read(netlink, addresses, filter, &is_kept)?;
        }
        self.staleness.note_reading(now, clock::now());
        self.static_routes.set_installed(&installed);
        self.error_sources.refresh(netlink);
        if is_first {
            self.adopt_uplinks(&installed);
        }
        Ok(())
    }

    /// Goes on from the rules of an earlier daemon, whose neighbours may still be sending.
    fn adopt_rules(&mut self) {
        for state in &self.families {
            self.modes.inherit(state.family.into(), mode_of(&self.rules.installed, state.family));
        }
        for rule in &self.rules.installed {
            // Under the guard, other interfaces than the mesh's have rules too.
            let is_guarded = mode_of(&self.rules.installed, rule.family) == RoutingMode::Guarded;
            if let Some(name) = &rule.incoming
                && name != LOOPBACK_NAME
                && !is_gateway_tunnel(name)
                && (!is_guarded || matches!(rule.action, RuleAction::Goto(_)))
            {
                self.mesh_interfaces.insert(name);
            }
        }
    }

    /// An earlier daemon's choice among the uplinks stands while they are checked.
    fn adopt_uplinks(&mut self, installed: &[RouteMessage]) {
        for state in &mut self.families {
            let [key, last_resort] = [false, true].map(|may_yield| shared_key(self.tables, state.family, may_yield));
            let hops = |key| installed.iter().find(|route| route.key == key).map(|route| route.spec.hops.clone());
            state.inherits_mesh_way = self.rules.installed.contains(&host_rule(state.family, self.tables.transit));
            let hosts = hops(RouteKey { table: self.tables.host(), ..key });
            state.uplinks.inherited = Inheritance {
                shared: hops(key).or(hops(last_resort)).unwrap_or_default(),
                hosts: if state.inherits_mesh_way { Some(Vec::new()) } else { hosts },
            };
        }
    }
}
