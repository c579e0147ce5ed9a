//! Drives the choice among a host's uplinks, and that of its rules and announcements.
//!
//! Each line serves both address families, so one choice of uplinks stands for the daemon's two.

use qspn_core::{
    Time,
    parts::{Backoff, Timer, earliest},
};
use qspn_prefix::{
    CheckAnswers, PrefixInput,
    modes::{Acceptance, Family, FamilyFacts, HostFacts, ModeSelector},
    uplinks::{Heard, MAX_UPLINKS, Past, Uplink, UplinkPolicy, UplinkSelector, UplinkState},
};

use super::backlog::RETRY_WAITS;
use crate::sim::{
    kernel::{Rules, SimKernel},
    sharing::{Line, SimSharing},
};

#[derive(Default)]
pub(super) struct SimGateway {
    uplinks: UplinkSelector,
    /// What `uplinks` was last given: the numbers of the lines that have a route, and the policy.
    lines: Vec<usize>,
    policy: UplinkPolicy,
    is_closed: bool,
    /// For each slot, the answers to its last checks.
    heard: [Heard; MAX_UPLINKS],
    modes: ModeSelector,
    /// What the last plan was made from.
    facts: HostFacts,
    shared: Vec<usize>,
    awaits_kernel: bool,
    retry: Timer,
    refusals: Backoff,
}

impl SimGateway {
    pub fn deadline(&self) -> Option<Time> {
        let check = self.uplinks.slots().iter().filter_map(|&slot| self.uplinks.deadline(slot)).min();
        if self.awaits_kernel { check } else { earliest(&[check, self.retry.deadline(), self.modes.deadline()]) }
    }

    /// Whether the kernel has the last plan, and that shares a line which works if there is one.
    pub fn is_quiet(&self, sharing: &SimSharing) -> bool {
        let is_right = self.shared.iter().any(|&line| sharing.works(line));
        let has_chosen = if sharing.has_uplink() { is_right } else { self.shared.is_empty() };
        !self.awaits_kernel && !self.retry.is_set() && (has_chosen || !self.policy.has_targets)
    }

    pub fn state(&self, line: usize) -> Option<UplinkState> {
        let at = self.lines.iter().position(|&known| known == line)?;
        Some(self.uplinks.state(*self.uplinks.slots().get(at)?))
    }

    /// Tells the choice of uplinks what has changed, and makes the checks that are due.
    pub fn check_uplinks(&mut self, now: Time, has_targets: bool, kernel: &SimKernel, sharing: &SimSharing) {
        let lines = Vec::from_iter(sharing.lines.keys().copied());
        let policy = UplinkPolicy {
            is_gateway: true,
            has_list: false,
            is_backup: sharing.terms.is_backup,
            has_targets,
            has_mesh_address: kernel.current().is_some(),
            has_mesh_gateway: kernel.announced.keys().any(|prefix| prefix.length() == 0),
        };
        let is_closed = sharing.is_closed();
        if (&lines, policy, is_closed) != (&self.lines, self.policy, self.is_closed) {
            let uplink = |&rank: &usize| Uplink {
                interface: format!("wan{rank}"),
                rank,
                has_carrier: true,
                is_closed,
                ..Uplink::default()
            };
            self.uplinks.update(now, lines.iter().map(uplink).collect(), policy, &|_| Past::Unknown);
            (self.lines, self.policy, self.is_closed) = (lines, policy, is_closed);
        }
        for (slot, &line) in self.uplinks.slots().to_vec().into_iter().zip(sharing.lines.values()) {
            if self.uplinks.deadline(slot).is_some_and(|at| at <= now) {
                let sent = self.uplinks.check(now, slot, self.heard[slot]);
                self.heard[slot].answers = CheckAnswers {
                    to_mesh_address: sent.from_mesh_address && line == Line::Working,
                    to_uplink_address: sent.from_uplink_address && line != Line::Silent,
                };
            }
        }
    }

    /// The rules to send to the kernel, if it is time for a new plan.
    pub fn plan(&mut self, now: Time, kernel: &SimKernel, sharing: &SimSharing) -> Option<Rules> {
        if self.awaits_kernel {
            return None;
        }
        let is_shared = |&line: &usize| self.state(line) == Some(UplinkState::Shared);
        let shared = Vec::from_iter(self.lines.iter().copied().filter(is_shared));
        let families = Family::ALL.map(|family| FamilyFacts {
            is_supported: true,
            has_prefixes: kernel.announced.keys().any(|&prefix| Family::of(prefix) == family && prefix.length() > 0),
            has_mesh_gateway: kernel.announced.contains_key(&family.default_route()),
            has_own_default: !self.lines.is_empty(),
            shares_uplink: !shared.is_empty(),
        });
        let facts = HostFacts { families, own: sharing.own().collect(), policy: sharing.policy(), is_swept: true };
        let is_due = self.retry.fire(now) || self.modes.deadline().is_some_and(|at| at <= now);
        let is_same = facts.families == self.facts.families
            && (&facts.own, &facts.policy, &shared) == (&self.facts.own, &self.facts.policy, &self.shared);
        if is_same && !is_due {
            return None;
        }
        self.modes.plan(now, &facts);
        (self.facts, self.shared, self.awaits_kernel) = (facts, shared.clone(), true);
        Some(Rules { modes: Family::ALL.map(|family| self.modes.mode(family)), shared })
    }

    /// Takes the rules that the kernel has once it has answered the plan.
    pub fn confirm(&mut self, now: Time, installed: &Rules, output: &mut dyn FnMut(PrefixInput)) {
        let answers = Family::ALL.map(|family| Acceptance {
            rules: installed.modes[family as usize] == self.modes.mode(family),
            shared_route: installed.shared == self.shared,
        });
        self.modes.confirm(&self.facts, answers, output);
        self.awaits_kernel = false;
        if answers.iter().all(|accepted| accepted.rules && accepted.shared_route) {
            self.retry.cancel();
            self.refusals.reset();
        } else if !self.retry.is_set() {
            self.retry.set(self.refusals.retry_at(now, RETRY_WAITS));
        }
    }
}
