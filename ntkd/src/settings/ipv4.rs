//! An IPv4 prefix that is too small for the levels.

use ntkd_problems::{NodeFault, Problem};
use qspn_hier::{Levels, Plan, Prefix};

/// The bits of the lowest level that is advised. A hub's leaves need room in its g-node.
const LOWEST: u32 = 8;

#[derive(Clone, Copy, Debug)]
pub enum UnusedIpv4 {
    /// Nobody named a prefix, so levels that are this wide may well be meant for IPv6 alone.
    Default,
    Asked(Prefix),
}

impl UnusedIpv4 {
    pub(super) fn problem(self, plan: &Plan) -> Problem {
        let prefix = match self {
            Self::Default => Plan::DEFAULT_IPV4,
            Self::Asked(prefix) => prefix,
        };
        let change = match fitting_levels(prefix, plan.has_internal_addresses()) {
            Some(levels) => format!("levels = \"{levels}\" or a shorter ipv4_prefix"),
            None => "a shorter ipv4_prefix".into(),
        };
        Problem::Node(NodeFault::Ipv4TooSmall { levels: plan.levels(), prefix, change })
    }
}

/// Up to three levels that use the whole prefix.
fn fitting_levels(prefix: Prefix, internal: bool) -> Option<Levels> {
    let bits = 32u32.checked_sub(prefix.length().into())?;
    let upper = bits.saturating_sub(LOWEST);
    let choices: [&[u32]; 3] = [&[upper.div_ceil(2), upper / 2, LOWEST], &[upper, LOWEST], &[bits]];
    choices.into_iter().find_map(|widths| {
        let levels = Vec::from_iter(widths.iter().map(|width| (1u64 << width).to_string())).join(",").parse().ok()?;
        Plan::new(levels, Some(prefix), None, internal).is_ok().then_some(levels)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn levels_are_found_for_every_prefix_with_two_addresses() {
        let advice = |length, internal| {
            let prefix = Prefix::new([0; 4].into(), length).unwrap();
            fitting_levels(prefix, internal).map(|levels| levels.to_string())
        };
        for (length, levels) in [(8, "256,256,256"), (12, "64,64,256"), (16, "16,16,256"), (23, "2,256"), (26, "64")] {
            assert_eq!(advice(length, false).unwrap(), levels);
        }
        assert_eq!(advice(22, true).unwrap(), "4,256");
        assert!((0..32).all(|length| advice(length, false).is_some() && advice(length, true).is_some()));
        assert_eq!(advice(32, false), None);
    }
}
