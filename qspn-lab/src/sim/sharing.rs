//! What a simulated router's operator has it announce and accept. That outlasts a power cut, like a configuration file.

use std::collections::{BTreeMap, BTreeSet};

use qspn_hier::Prefix;
use qspn_prefix::{Policy, PrefixInput, PrefixRange, modes::Family};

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

#[derive(Default)]
pub(super) struct SimSharing {
    own: BTreeSet<Prefix>,
    /// Its uplinks, by their routes' rank. An `uplink` event adds or removes number 0.
    pub lines: BTreeMap<usize, Line>,
    /// It takes no prefix from others but default routes.
    pub filters: bool,
}

impl SimSharing {
    pub fn apply(&mut self, action: Action) {
        match action {
            Action::Announce(_, prefix) => _ = self.own.insert(prefix),
            Action::Withdraw(_, prefix) => _ = self.own.remove(&prefix),
            Action::Uplink(_, true) => _ = self.lines.insert(0, Line::Working),
            Action::Uplink(_, false) => _ = self.lines.remove(&0),
            Action::Filter(_, filters) => self.filters = filters,
            _ => {}
        }
    }

    pub fn works(&self, line: usize) -> bool {
        self.lines.get(&line) == Some(&Line::Working)
    }

    /// Whether it has one that works just now.
    pub fn has_uplink(&self) -> bool {
        self.lines.values().any(|&line| line == Line::Working)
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
        self.own.contains(&prefix) || (self.has_uplink() && prefix.length() == 0)
    }

    pub fn policy(&self) -> Policy {
        let words: &[&str] = if self.filters { &["default"] } else { &["0.0.0.0/0", "::/0"] };
        let mut policy = Policy::default();
        policy.accept = PrefixRange::parse_list(words.iter().copied()).unwrap_or_default();
        policy
    }

    /// What a daemon with a perfect host tells its system, at the start and after each change.
    pub fn inputs(&self) -> [PrefixInput; 2] {
        [PrefixInput::Policy(self.policy()), PrefixInput::Announce(self.announced().collect())]
    }
}
