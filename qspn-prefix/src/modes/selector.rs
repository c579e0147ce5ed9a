//! The choice of each family's mode, and of what the prefix router is told.

use qspn_core::Time;
use qspn_hier::Prefix;

use super::{
    facts::{Acceptance, Family, FamilyFacts, HostFacts, RoutingMode},
    lingering::LingeringSet,
};
use crate::{
    messages::PrefixInput,
    policy::{Policy, PrefixRange},
};

#[derive(Clone, Copy, Default)]
struct FamilyState {
    mode: RoutingMode,
    /// The kernel has refused a rule of the last plan that it answered.
    is_refused: bool,
}

#[derive(Default)]
pub struct ModeSelector {
    families: [FamilyState; 2],
    /// The families in which neighbours may send us traffic for the Internet.
    guarded: LingeringSet<Family>,
    /// What the prefix router has been told.
    policy: Option<Policy>,
    announced: Vec<Prefix>,
}

impl ModeSelector {
    /// Goes on from the rules of an earlier daemon, whose neighbours may still be sending.
    pub fn inherit(&mut self, family: Family, mode: RoutingMode) {
        self.families[family as usize].mode = mode;
        if mode == RoutingMode::Guarded {
            self.guarded.insert(&family);
        }
    }

    pub fn plan(&mut self, now: Time, facts: &HostFacts) {
        let has_default = |&family: &Family| {
            let FamilyFacts { has_mesh_gateway, shares_uplink, .. } = facts.families[family as usize];
            has_mesh_gateway || shares_uplink
        };
        self.guarded.update(now, &Vec::from_iter(Family::ALL.into_iter().filter(has_default)));
        for family in Family::ALL.into_iter().filter(|&family| facts.families[family as usize].is_supported) {
            self.families[family as usize].mode = self.choose(family, facts);
        }
    }

    fn choose(&self, family: Family, facts: &HostFacts) -> RoutingMode {
        let FamilyState { mode, is_refused } = self.families[family as usize];
        let has_own = facts.own.iter().any(|&prefix| Family::of(prefix) == family);
        if self.guarded.contains(&family) {
            RoutingMode::Guarded
        } else if facts.families[family as usize].has_prefixes || has_own {
            RoutingMode::Prefixes
        } else if is_refused || !facts.is_swept {
            // Rules that are refused are tried again, so that the family is known to work before it is taken again.
            mode.min(RoutingMode::Prefixes)
        } else {
            RoutingMode::Off
        }
    }

    /// A family that is not supported gets no rules, whatever its mode.
    pub fn mode(&self, family: Family) -> RoutingMode {
        self.families[family as usize].mode
    }

    /// Takes the facts of the last plan, and the kernel's answers to it in the order of [`Family::ALL`]. Only now may
    /// the neighbours hear of it, and only of what the kernel has.
    pub fn confirm(&mut self, facts: &HostFacts, answers: [Acceptance; 2], output: &mut dyn FnMut(PrefixInput)) {
        let (mut policy, mut announced, mut usable) = (facts.policy.clone(), Vec::new(), Vec::new());
        for (family, accepted) in Family::ALL.into_iter().zip(answers) {
            let (state, facts) = (&mut self.families[family as usize], facts.families[family as usize]);
            state.is_refused = !accepted.rules;
            if facts.is_supported && accepted.rules {
                usable.push(family);
            } else {
                policy.unroutable.extend(family.default_route().to_string().parse::<PrefixRange>());
            }
            // A default route that we take brings the guard on. A neighbour that heard of it sooner could use our uplink.
            if facts.has_own_default && state.mode != RoutingMode::Guarded {
                policy.withheld.push(family.default_route());
            }
            if facts.shares_uplink && accepted.shared_route {
                announced.push(family.default_route());
            }
        }
        announced.extend(&facts.own);
        announced.retain(|&prefix| usable.contains(&Family::of(prefix)));
        if self.policy.as_ref() != Some(&policy) {
            output(PrefixInput::Policy(self.policy.insert(policy).clone()));
        }
        if self.announced != announced {
            self.announced.clone_from(&announced);
            output(PrefixInput::Announce(announced));
        }
    }

    /// What the prefix router was last told to announce.
    pub fn announced(&self) -> &[Prefix] {
        &self.announced
    }

    /// When a guard runs out, so that it is time to plan again.
    pub fn deadline(&self) -> Option<Time> {
        self.guarded.deadline()
    }
}
