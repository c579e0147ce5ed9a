//! What a simulated router's operator has it announce and accept. That outlasts a power cut, like a configuration file.

use std::collections::{BTreeMap, BTreeSet};

use qspn_core::Time;
use qspn_forwarding::Findings;
use qspn_gateway::{Terms, View};
use qspn_hier::Prefix;
use qspn_prefix::{
    Policy, PrefixInput, PrefixRange,
    modes::Family,
    owners::{Finding, FindingKind},
};

use crate::events::Action;

/// An uplink that has a default route. For our own tests and benchmarks, and no promise.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Line {
    /// It carries the mesh's traffic.
    Working,
    /// It carries nothing.
    Silent,
    /// It carries only the host's own traffic.
    NotMasqueraded,
}

/// What its daemon has made of its probes. It ends with the daemon.
#[derive(Default)]
pub(super) struct TestState {
    pub listens_until: Option<Time>,
    pub forwarding: Findings,
    pub prefixes: Vec<Finding>,
}

#[derive(Default)]
pub(super) struct SimSharing {
    own: BTreeSet<Prefix>,
    /// Its uplinks, by their routes' rank. An `uplink` event adds or removes number 0.
    pub lines: BTreeMap<usize, Line>,
    /// It takes no prefix from others but default routes.
    pub filters: bool,
    /// Those of `own` that are the networks of its LANs.
    pub lans: BTreeSet<Prefix>,
    /// Its firewall forwards nothing.
    pub drops: bool,
    pub tests: TestState,
    pub terms: Terms,
    /// What its daemon last knew of gateways.
    pub view: View,
}

impl SimSharing {
    pub fn apply(&mut self, action: Action) {
        match action {
            Action::Announce(_, prefix) => _ = self.own.insert(prefix),
            Action::Lan(_, prefix) => _ = (self.own.insert(prefix), self.lans.insert(prefix)),
            Action::Withdraw(_, prefix) => _ = (self.own.remove(&prefix), self.lans.remove(&prefix)),
            Action::Backup(_, is_on) => self.terms.is_backup = is_on,
            Action::Drain(_, is_on) => self.terms.is_draining = is_on,
            Action::Forward(_, is_on) => self.drops = !is_on,
            Action::Uplink(_, true) => _ = self.lines.insert(0, Line::Working),
            Action::Uplink(_, false) => _ = self.lines.remove(&0),
            Action::Filter(_, filters) => self.filters = filters,
            _ => {}
        }
    }

    pub fn works(&self, line: usize) -> bool {
        self.lines.get(&line) == Some(&Line::Working)
    }

    /// Whether its daemon has found that the firewall closes its uplinks.
    pub fn is_closed(&self) -> bool {
        !self.tests.forwarding.closed_uplinks.is_empty()
    }

    pub fn has_found(&self, kind: FindingKind, prefix: Prefix) -> bool {
        self.tests.prefixes.iter().any(|it| (it.kind, it.prefix) == (kind, prefix))
    }

    /// Whether it has one to share just now.
    pub fn has_uplink(&self) -> bool {
        !self.is_closed() && self.lines.values().any(|&line| line == Line::Working)
    }

    /// What it announces besides default routes.
    pub fn own(&self) -> impl Iterator<Item = Prefix> {
        self.own.iter().copied()
    }

    /// With the default routes, while an uplink works.
    pub fn announced(&self) -> impl Iterator<Item = Prefix> {
        let default_routes = self.has_uplink().then(|| Family::ALL.map(Family::default_route));
        self.own().chain(default_routes.into_iter().flatten())
    }

    pub fn announces(&self, prefix: Prefix) -> bool {
        (self.own.contains(&prefix) && !self.has_found(FindingKind::Yielded, prefix))
            || (self.has_uplink() && prefix.length() == 0)
    }

    pub fn policy(&self) -> Policy {
        let words: &[&str] = if self.filters { &["default"] } else { &["0.0.0.0/0", "::/0"] };
        let mut policy = Policy::default();
        policy.accept = PrefixRange::parse_list(words.iter().copied()).unwrap_or_default();
        policy.set_host_networks(self.lans.iter().copied());
        policy
    }

    /// What a daemon with a perfect host tells its system, at the start and after each change.
    pub fn inputs(&self) -> [PrefixInput; 2] {
        [PrefixInput::Policy(self.policy()), PrefixInput::Announce(self.announced().collect())]
    }
}
