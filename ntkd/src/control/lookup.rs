//! Finds the entry of the maps that a packet for one address is routed by.

use std::{cmp::Reverse, net::IpAddr};

use anyhow::{Context, Result};
use qspn_core::map::{MapReport, RouteReport};
use qspn_hier::{Address, Block, Level, Plan, Position, Prefix};

/// A node or a g-node, as an operator names it.
pub(super) struct LookupTarget {
    pub ip: IpAddr,
    pub level: Level,
    /// If it was written as a prefix.
    pub length: Option<u8>,
}

impl LookupTarget {
    /// With four levels `10.1.2.3` could be either kind of address. It is an IP address if the mesh has it.
    pub fn parse(text: &str, plan: &Plan) -> Result<Self> {
        if let Some((start, length)) = text.split_once('/') {
            let target = Self::prefix(start, length, plan);
            return target.with_context(|| format!("{text:?} is not a prefix: write it as in 10.12.0.0/16"));
        }
        let ip = text.parse::<IpAddr>().ok().map(|ip| ip.to_canonical());
        let in_mesh = ip.is_some_and(|ip| plan.networks().any(|network| network.contains(ip)));
        let by_positions = if in_mesh { None } else { Self::positions(text, plan) };
        by_positions.or(ip.map(|ip| Self { ip, level: 0, length: None })).with_context(|| {
            let levels = plan.levels();
            format!("{text:?} is no address here: write an IP address or prefix, or dotted positions that fit levels {levels}")
        })
    }

    /// The smallest g-node that holds the whole prefix. One that is wider than the mesh gets a level that none has.
    fn prefix(start: &str, length: &str, plan: &Plan) -> Option<Self> {
        let ip: IpAddr = start.parse().ok()?;
        let length = length.parse::<u8>().ok().filter(|&length| length <= if ip.is_ipv4() { 32 } else { 128 })?;
        let address = Address::from_fn(plan.depth(), |_| 0.into());
        let holds = |&level: &Level| {
            let mut prefixes = plan.prefixes(Block { address, level, within: None });
            prefixes.any(|prefix| prefix.start().is_ipv4() == ip.is_ipv4() && prefix.length() <= length)
        };
        Some(Self { ip, level: (0..=plan.depth()).find(holds).unwrap_or(plan.depth() + 1), length: Some(length) })
    }

    pub fn positions(text: &str, plan: &Plan) -> Option<Self> {
        let words: Vec<_> = text.split('.').collect();
        let stars = words.iter().rev().take_while(|&&word| word == "*").count();
        let position = |word: &&str| word.parse().ok().filter(|&number| u32::from(Position::from(number)) == number);
        let mut numbers = words[..words.len() - stars].iter().map(position).collect::<Option<Vec<u32>>>()?;
        numbers.resize(words.len(), 0);
        let address = Address::try_from(Vec::from_iter(numbers.into_iter().map(Position::from))).ok()?;
        let ip = plan.admits(&address).then(|| plan.hosts(address, None).next())??;
        Some(Self { ip, level: stars as Level, length: None })
    }
}

pub(super) struct MapMatch<'a> {
    pub map: &'a MapReport,
    pub block: Block,
    pub prefix: Prefix,
    /// `None` for a g-node that this system is in.
    pub route: Option<&'a RouteReport>,
}

/// As in the forwarding table: the longest prefix, then an own g-node, then the cheapest route. `maps` has the main
/// identity's first.
pub(super) fn find<'a>(target: &LookupTarget, plan: &Plan, maps: &'a [MapReport]) -> Option<MapMatch<'a>> {
    let (main, mut matches) = (maps.first()?.address, Vec::new());
    for map in maps {
        let own = (0..=plan.depth()).map(|level| (map.address, level, None));
        let others = map.routes.iter().map(|it| (map.address.sibling(it.gnode), it.gnode.level(), Some(it)));
        for (address, level, route) in own.chain(others).filter(|&(_, level, _)| level >= target.level) {
            let internal = plan.internal_levels().filter(|&within| within >= level && main.shares(&address, within));
            for block in internal.map(Some).chain([None]).map(|within| Block { address, level, within }) {
                let prefix = plan.prefixes(block).find(|prefix| prefix.contains(target.ip));
                matches.extend(prefix.map(|prefix| MapMatch { map, block, prefix, route }));
            }
        }
    }
    let cost = |route: &RouteReport| route.paths.iter().find(|path| path.in_use).map_or(u32::MAX, |path| path.cost.0);
    matches.into_iter().min_by_key(|it| (Reverse(it.prefix.length()), it.route.map(cost)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_kinds_of_address_are_read() {
        let plan = Plan::new("64,64,64,64".parse().unwrap(), Some(Plan::DEFAULT_IPV4), None, false).unwrap();
        let parse = |text| LookupTarget::parse(text, &plan).ok().map(|it| (it.ip.to_string(), it.level));
        assert_eq!(parse("10.1.2.3"), Some(("10.1.2.3".into(), 0)));
        assert_eq!(parse("0.0.1.3"), Some(("10.0.0.67".into(), 0)));
        assert_eq!(parse("1.*.*.*"), Some(("10.4.0.0".into(), 3)));
        assert_eq!(parse("192.0.2.1"), Some(("192.0.2.1".into(), 0)));
        for (text, level) in [("10.4.0.0/14", 3), ("10.4.0.0/15", 3), ("10.4.0.0/20", 2), ("10.4.0.0/32", 0)] {
            assert_eq!(parse(text), Some(("10.4.0.0".into(), level)), "{text}");
        }
        assert_eq!(parse("10.0.0.0/7"), Some(("10.0.0.0".into(), 5)));
        for text in [
            "10.0.0.0/33",
            "10.0.0.0/",
            "/8",
            "",
            "*",
            "1.2.3",
            "1.*.3.4",
            "1.2.3.4.5",
            "268435457.0.0.0",
            "134217728.0.0.0",
            "host",
        ] {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
