//! Changes the nodes' kernels: at once or, where the host is simulated in detail, when that has got round to it.

use qspn_core::{
    PortId,
    kernel::{KernelChange, LaneLink},
    lanes::{LaneProber, Probe},
};
use qspn_identity::driver::{Input, Output, ReportLanes};

use super::{Engine, QueuedEvent};
use crate::sim::{
    connectivity,
    host::SimHost,
    kernel::KernelJob,
    loops::{MOST_WATCHED_NODES, Routed},
};
use crate::text::seconds;

impl Engine<'_> {
    pub(super) fn start_host(&mut self, node: usize) {
        let Some(model) = self.scenario.hosts.get(&node) else {
            // Its kernel takes all at once.
            return self.deliver(node, Output::System(Input::KernelTook(u64::MAX)));
        };
        let has_lanes = self.scenario.settings.plan.has_internal_addresses();
        let seed = self.scenario.seed ^ self.now.micros() ^ (node as u64) << 32;
        self.nodes[node].os = Some(Box::new(SimHost::new(model, has_lanes, self.scenario.air.medium, seed)));
        self.deliver(node, Output::System(Input::KernelTook(0)));
        if has_lanes {
            self.deliver(node, Output::System(ReportLanes.into()));
        }
    }

    pub(super) fn change_kernel(&mut self, node: usize, job: KernelJob) {
        if let KernelJob::Changes(changes) = &job {
            self.note_address(node, changes);
        }
        let Some(os) = &mut self.nodes[node].os else { return self.apply(node, job) };
        os.submit(self.now, job);
        self.rearm_host(node);
    }

    /// An address counts as changed when the daemon changes it, even if the power fails before the kernel has it.
    fn note_address(&mut self, node: usize, changes: &[KernelChange]) {
        let addresses = changes.iter().rev().find_map(|change| match change {
            KernelChange::Addresses(addresses) => Some(addresses),
            _ => None,
        });
        if let Some(new) = addresses.into_iter().flatten().find(|it| it.current && it.ip.is_ipv6() == self.ipv6)
            && let Some(old) = self.nodes[node].last_address.replace(new.ip).filter(|&old| old != new.ip)
        {
            self.totals.renumbered += 1;
            self.guard.address_changed(self.now, &self.scenario.topology.names[node], old, new.ip);
        }
    }

    fn apply(&mut self, node: usize, job: KernelJob) {
        let is_watched = self.nodes.len() <= MOST_WATCHED_NODES;
        let changed = if is_watched { self.routes_in(&job) } else { Vec::new() };
        let kernel = &mut self.nodes[node].kernel;
        match job {
            KernelJob::Changes(changes) => {
                self.totals.route_changes += changes.len() as u64;
                self.totals.version += 1;
                changes.into_iter().for_each(|change| kernel.apply(change, self.ipv6));
            }
            KernelJob::PrefixRoutes(routes) => routes.iter().for_each(|route| kernel.apply_prefix_route(route)),
            KernelJob::Rules(rules) => kernel.rules = rules,
            KernelJob::Tunnels(tunnels) => kernel.tunnels = tunnels,
        }
        self.last_activity = self.now;
        self.last_route_change = self.now;
        let found = self.loops.review(self.now, &self.nodes, node, &changed);
        if let Some(it) = found.iter().find(|it| self.loops.is_ruled_out(it, self.scenario, &self.nodes)) {
            let (Routed::Gnode(prefix) | Routed::Announced(prefix)) = it.routed;
            let way = Vec::from_iter(it.nodes.iter().map(|&node| self.name(node))).join(", ");
            self.faults.push(format!("packets for {prefix} loop through nodes {way} at {:.3} s", seconds(self.now)));
        }
    }

    fn routes_in(&self, job: &KernelJob) -> Vec<Routed> {
        let global = |change: &KernelChange| match *change {
            KernelChange::Route { lane: None, prefix, .. } if prefix.start().is_ipv6() == self.ipv6 => {
                Some(Routed::Gnode(prefix))
            }
            _ => None,
        };
        match job {
            KernelJob::Changes(changes) => changes.iter().filter_map(global).collect(),
            KernelJob::PrefixRoutes(routes) => routes.iter().map(|route| Routed::Announced(route.prefix)).collect(),
            KernelJob::Rules(_) | KernelJob::Tunnels(_) => Vec::new(),
        }
    }

    pub(super) fn set_lane_links(&mut self, node: usize, links: &[LaneLink]) {
        let now = self.now;
        if let Some(prober) = self.prober(node) {
            prober.set_links(now, links);
            self.review_host_soon(node);
        }
    }

    /// After a change to anything that the host's machines go by.
    pub(super) fn review_host_soon(&mut self, node: usize) {
        if self.nodes[node].os.is_some() {
            self.push(self.now, node, QueuedEvent::Host);
        }
    }

    fn rearm_host(&mut self, node: usize) {
        if let Some(at) = self.nodes[node].os.as_mut().and_then(|os| os.rearm()) {
            self.push(at, node, QueuedEvent::Host);
        }
    }

    /// Does all that is due on a host.
    pub(super) fn run_host(&mut self, node: usize) {
        let (now, mut inputs) = (self.now, Vec::new());
        loop {
            let router = &mut self.nodes[node];
            let Some(os) = &mut router.os else { return };
            let Some(job) = os.next_job(now, &router.kernel, &mut inputs) else { break };
            self.apply(node, job);
        }
        self.probe_lanes(node);
        let router = &mut self.nodes[node];
        if let Some(os) = &mut router.os {
            os.woken(now);
            os.review(now, &router.kernel, &router.sharing, router.ports.len(), &mut inputs);
        }
        for input in inputs {
            self.deliver(node, Output::System(input));
        }
        self.rearm_host(node);
    }

    fn prober(&mut self, node: usize) -> Option<&mut LaneProber> {
        Some(&mut self.nodes[node].os.as_mut()?.lanes.as_mut()?.prober)
    }

    /// A probe that can cross its link is answered at once, and never lost.
    fn probe_lanes(&mut self, node: usize) {
        let (now, mut probes) = (self.now, Vec::new());
        let Some(prober) = self.prober(node) else { return };
        prober.wake(now, &mut |probe| probes.push(probe));
        for probe in probes {
            let Some((owner, port)) = self.probed_owner(node, probe) else { continue };
            if let Some(prober) = self.prober(owner) {
                prober.note_probe(now, port);
            }
            if let Some(prober) = self.prober(node) {
                prober.note_answer(probe.lane, probe.access);
            }
        }
    }

    /// The node that a probe reaches, and the port on which it does.
    fn probed_owner(&self, node: usize, Probe { lane, access, .. }: Probe) -> Option<(usize, PortId)> {
        let router = &self.nodes[node];
        let mut wires = router.ports[lane.port.0 as usize].wires.iter().map(|&index| &router.wires[index as usize]);
        let wire = wires.find(|wire| connectivity::leads_into_lane(&self.nodes, wire, lane.mac, access))?;
        Some((wire.to, wire.far_port))
    }
}
