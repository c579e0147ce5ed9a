//! Passes the plans of a host's machines to its kernel, and the kernel's answers back.

use qspn_core::{Time, parts::earliest};
use qspn_identity::driver::Input;
use qspn_prefix::uplinks::UplinkState;

use super::{backlog::Backlog, gateway::SimGateway, lanes::SimLanes, model::HostModel};
use crate::sim::{
    kernel::{KernelJob, SimKernel},
    medium::Medium,
    sharing::SimSharing,
};

/// It lasts as long as its daemon.
pub(in crate::sim) struct SimHost {
    /// Only in a mesh with internal addresses.
    pub lanes: Option<SimLanes>,
    backlog: Backlog,
    gateway: SimGateway,
    checks_uplinks: bool,
    /// The earliest event in the queue for this host.
    timer: Option<Time>,
}

impl SimHost {
    pub fn new(model: &HostModel, has_lanes: bool, medium: Medium, seed: u64) -> Self {
        Self {
            lanes: has_lanes.then(|| SimLanes::new(medium)),
            backlog: Backlog::new(model.clone(), seed),
            gateway: SimGateway::default(),
            checks_uplinks: model.checks_uplinks,
            timer: None,
        }
    }

    pub fn submit(&mut self, now: Time, job: KernelJob) {
        self.backlog.push(now, job);
    }

    /// The next job that takes effect now, without what the kernel refuses. The caller has to apply it.
    pub fn next_job(&mut self, now: Time, kernel: &SimKernel, out: &mut Vec<Input>) -> Option<KernelJob> {
        let mut job = self.backlog.pop(now)?;
        if let KernelJob::Rules(rules) = &mut job {
            if self.backlog.refuses(now) {
                rules.clone_from(&kernel.rules);
            }
            self.gateway.confirm(now, rules, &mut |input| out.push(input.into()));
        }
        Some(job)
    }

    /// Lets the machines see the host as it is now.
    pub fn review(&mut self, now: Time, kernel: &SimKernel, sharing: &SimSharing, ports: usize, out: &mut Vec<Input>) {
        out.push(Input::KernelTook(self.backlog.taken()));
        self.gateway.check_uplinks(now, self.checks_uplinks, kernel, sharing);
        if let Some(rules) = self.gateway.plan(now, kernel, sharing) {
            self.submit(now, KernelJob::Rules(rules));
        }
        let mut announce = |port, features| out.push(Input::Features(port, features));
        if let Some(tunnels) = self.lanes.as_mut().and_then(|lanes| lanes.review(now, ports, &mut announce)) {
            self.submit(now, KernelJob::Tunnels(tunnels));
        }
    }

    /// Forgets a timer event that has come.
    pub fn woken(&mut self, now: Time) {
        self.timer.take_if(|timer| *timer <= now);
    }

    /// The time of a timer event that the caller has to queue, if one is needed.
    pub fn rearm(&mut self) -> Option<Time> {
        let probe = self.lanes.as_ref().and_then(|lanes| lanes.prober.deadline());
        let deadline = earliest(&[self.backlog.deadline(), self.gateway.deadline(), probe]);
        self.timer = Some(deadline.filter(|&at| self.timer.is_none_or(|timer| at < timer))?);
        self.timer
    }

    pub fn is_quiet(&self, sharing: &SimSharing) -> bool {
        self.backlog.deadline().is_none() && self.gateway.is_quiet(sharing)
    }

    pub fn uplink_state(&self, line: usize) -> Option<UplinkState> {
        self.gateway.state(line)
    }
}
