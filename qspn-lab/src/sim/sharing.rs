//! What a simulated router's operator has it announce and accept. That outlasts a power cut, like a configuration file.

use std::collections::BTreeSet;

use qspn_hier::Prefix;
use qspn_prefix::{Policy, PrefixInput, PrefixRange};

use crate::events::Action;

#[derive(Default)]
pub(super) struct SimSharing {
    announced: BTreeSet<Prefix>,
    /// It shares an uplink, which works just now.
    pub has_uplink: bool,
    /// It takes no prefix from others but default routes.
    pub filters: bool,
}

/// The two default routes.
pub(super) fn default_routes() -> impl Iterator<Item = Prefix> {
    ["0.0.0.0/0", "::/0"].into_iter().flat_map(str::parse)
}

impl SimSharing {
    pub fn apply(&mut self, action: Action) {
        match action {
            Action::Announce(_, prefix) => _ = self.announced.insert(prefix),
            Action::Withdraw(_, prefix) => _ = self.announced.remove(&prefix),
            Action::Uplink(_, works) => self.has_uplink = works,
            Action::Filter(_, filters) => self.filters = filters,
            _ => {}
        }
    }

    /// With the default routes, while its uplink works.
    pub fn announced(&self) -> impl Iterator<Item = Prefix> {
        self.announced.iter().copied().chain(default_routes().filter(|_| self.has_uplink))
    }

    pub fn announces(&self, prefix: Prefix) -> bool {
        self.announced.contains(&prefix) || (self.has_uplink && prefix.length() == 0)
    }

    /// What a daemon tells its system, at the start and after each change.
    pub fn inputs(&self) -> [PrefixInput; 2] {
        let words: &[&str] = if self.filters { &["default"] } else { &["0.0.0.0/0", "::/0"] };
        let mut policy = Policy::default();
        policy.accept = PrefixRange::parse_list(words.iter().copied()).unwrap_or_default();
        [PrefixInput::Policy(policy), PrefixInput::Announce(self.announced().collect())]
    }
}
