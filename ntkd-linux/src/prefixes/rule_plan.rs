//! The rules that one family needs. The main ones, as `ip rule` shows them:
//!
//! ```text
//! 32764:      from all to 203.0.113.1 ipproto udp dport 28256 lookup 2771000
//!                                                                probes that test an uplink
//! 32764:      from all iif mesh0 goto 4000000000                 one for each mesh interface
//! 32764:      from all iif wan0 lookup 27110                     on a gateway, so that no VPN takes the replies
//! 32764:      from 10.1.2.3 iif lo ipproto icmp dport 768-1023 goto 4000000000
//!                                                                ICMP errors, by type
//! 32764:      from all fwmark 0x403e0000/0xffff0000 iif lo ipproto icmp lookup 2771000
//!                                                                an uplink's checks
//! 32764:      from 10.1.2.3 ipproto icmp lookup 27710 ...        so that their answers pass a strict rp_filter
//! 32765:      from all to 192.168.7.0/24 lookup 27110            a network with no carrier
//! 32765:      from all lookup main suppress_prefixlength 0       the host's routes, but not its default
//! 32765:      from all lookup 27110
//! 32765:      from 10.1.2.3 lookup 27410                         while both host and mesh have a default route
//! 32765:      from 203.0.113.2 lookup 2771000                    with several uplinks, or a dead one
//! 32765:      from all lookup 2771098                            while the first is dead; 27410 while all are
//! 32766:      from all lookup main
//! 3999999999: from all iif lo unreachable                        IPv6, while both have a default route
//! 4000000000: from all lookup 27110
//! 4000000000: from all lookup 27410
//! 4000000000: from all lookup main suppress_prefixlength 1       reached only through a throw route
//! 4000000000: from all unreachable
//! ```
//!
//! Without the guard there are no rules at priority 4000000000. Each mesh interface then has `lookup 27110` in place of
//! the `goto`, and what is not announced goes on to the host's other rules.

use std::net::IpAddr;

use qspn_hier::Prefix;
use qspn_prefix::modes::RoutingMode;

use super::transit::TransitPlan;
use crate::{
    interfaces::devices::GATEWAY_IN,
    netlink::{fib::MAIN_TABLE, message::IpFamily},
    prefix_kinds::{LOCAL_TABLE, UPLINK_LENGTH, family_of, host_prefix},
    rules::prefixes::{
        ForeignRule, Rule,
        RuleAction::{self, Goto, Lookup, LookupLonger, Unreachable},
    },
    tables::PrefixTables,
};

/// The rules for the host and its LANs come just before the main table's, so that the operator's own come first.
const HOST_PRIORITY: u32 = 32_765;
/// The rules for traffic from the mesh come behind all of the host's. So they also take what finds no route there.
const TRANSIT_PRIORITY: u32 = 4_000_000_000;

/// As a rule's incoming interface, it stands for the host's own packets.
pub const LOOPBACK_NAME: &str = "lo";

/// The mode that an earlier daemon left.
pub fn mode_of(rules: &[Rule], family: IpFamily) -> RoutingMode {
    let has = |priority| rules.iter().any(|rule| (rule.family, rule.priority) == (family, priority));
    match (has(TRANSIT_PRIORITY), has(HOST_PRIORITY)) {
        (true, _) => RoutingMode::Guarded,
        (false, true) => RoutingMode::Prefixes,
        (false, false) => RoutingMode::Off,
    }
}

/// The place of the rules that pick out traffic from the mesh.
pub struct EntryPriority {
    pub priority: u32,
    /// The priority of another's rule that there is no room ahead of.
    pub preceded_by: Option<u32>,
}

impl EntryPriority {
    /// Behind the local table's rule and ahead of all others, since any of them may lead to a VPN. A fixed number would
    /// not do: a rule that is added without one goes ahead of all.
    pub fn among(foreign: &[ForeignRule], family: IpFamily) -> Self {
        let mut rules =
            foreign.iter().filter(|rule| rule.family == family).skip_while(|rule| rule.table != LOCAL_TABLE);
        let least = rules.next().map_or(1, |local| local.priority.max(1));
        let first = rules.find(|rule| rule.table != LOCAL_TABLE).map_or(u32::MAX, |rule| rule.priority);
        let priority = first.min(HOST_PRIORITY).saturating_sub(1).max(least);
        Self { priority, preceded_by: (first <= priority).then_some(first) }
    }
}

/// The rule by which a table stands in for the main table's default route.
pub fn host_rule(family: IpFamily, table: u32) -> Rule {
    Rule::new(family, HOST_PRIORITY, Lookup(table))
}

/// What the host's uplinks need. The numbers are tables.
#[derive(Default)]
pub struct UplinkRules {
    /// The interfaces of those that may be shared.
    pub shareable: Vec<String>,
    /// The marks of the checks.
    pub marks: Vec<(u32, u32)>,
    /// The addresses that checks come from.
    pub check_sources: Vec<(IpAddr, u32)>,
    /// The destinations and ports of the probes that test forwarding.
    pub probes: Vec<(IpAddr, u16, u32)>,
    /// Sources that keep their own way, so that a reply goes back the way that its question came.
    pub replies: Vec<(Prefix, u32)>,
    pub icmp_table: Option<u32>,
    /// It stands in for the main table's default route.
    pub host_table: Option<u32>,
    /// The host has a default route of its own, and prefers it to the mesh's.
    pub avoids_mesh: bool,
}

pub struct TunnelRules {
    pub ends_tunnels: bool,
    /// The host may take another way than the plain one.
    pub chooses: bool,
    pub slots: Vec<usize>,
}

pub struct RulePlan<'a> {
    pub family: IpFamily,
    pub mode: RoutingMode,
    pub tables: PrefixTables,
    pub entry_priority: u32,
    pub mesh_interfaces: &'a [String],
    /// The host's tables, other than the main one, that traffic from the mesh may use.
    pub host_tables: Vec<u32>,
    /// The sources and kinds of ICMP errors about packets from the mesh.
    pub errors: Vec<(IpAddr, [u16; 2])>,
    pub transit: &'a TransitPlan,
    pub uplinks: UplinkRules,
    pub tunnels: TunnelRules,
}

impl RulePlan<'_> {
    /// In the order in which to add them. Those of one priority are also tried in this order.
    pub fn rules(&self) -> Vec<Rule> {
        let mut rules = Vec::new();
        self.add_for_probes(&mut rules);
        self.add_for_tunnels(&mut rules);
        self.add_for_mesh(&mut rules);
        self.add_for_checks(&mut rules);
        self.add_for_host(&mut rules);
        rules
    }

    fn icmp(&self) -> Option<u8> {
        Some(if self.family == IpFamily::V4 { libc::IPPROTO_ICMP } else { libc::IPPROTO_ICMPV6 } as u8)
    }

    fn entry(&self, interface: &str, action: RuleAction) -> Rule {
        Rule { incoming: Some(interface.into()), ..Rule::new(self.family, self.entry_priority, action) }
    }

    /// A probe has to leave by the uplink under test even while that is not shared, or it would go on to another gateway.
    fn add_for_probes(&self, rules: &mut Vec<Rule>) {
        for &(target, port, table) in &self.uplinks.probes {
            let (destination, ip_protocol) = (Some(host_prefix(target)), Some(libc::IPPROTO_UDP as u8));
            let rule = Rule::new(self.family, self.entry_priority, Lookup(table));
            rules.push(Rule { destination, ip_protocol, ports: Some([port; 2]), ..rule });
        }
    }

    /// What comes out of a tunnel leaves by a shared line or not at all: never on to another gateway.
    fn add_for_tunnels(&self, rules: &mut Vec<Rule>) {
        if self.tunnels.ends_tunnels {
            rules.extend([Lookup(self.tables.tunnelled()), Unreachable].map(|action| self.entry(GATEWAY_IN, action)));
        }
    }

    /// Each tunnel's mark and table.
    fn tunnel_marks(&self) -> impl Iterator<Item = (u32, u32)> {
        self.tunnels.slots.iter().map(|&slot| (self.tables.tunnel_mark(slot), self.tables.tunnel(slot)))
    }

    fn add_for_mesh(&self, rules: &mut Vec<Rule>) {
        let PrefixTables { announced, transit, .. } = self.tables;
        let host_tables = self.host_tables.iter().map(|&table| LookupLonger(table, UPLINK_LENGTH));
        let mut from_mesh = Vec::new();
        match self.mode {
            RoutingMode::Off => {}
            RoutingMode::Prefixes => from_mesh.extend([Lookup(announced)].into_iter().chain(host_tables)),
            RoutingMode::Guarded => {
                let ours = [Lookup(announced), Lookup(transit), LookupLonger(MAIN_TABLE, UPLINK_LENGTH)];
                for action in ours.into_iter().chain(host_tables).chain([Unreachable]) {
                    rules.push(Rule::new(self.family, TRANSIT_PRIORITY, action));
                }
                from_mesh.push(Goto(TRANSIT_PRIORITY));
            }
        }
        for name in self.mesh_interfaces {
            rules.extend(from_mesh.iter().map(|&action| self.entry(name, action)));
        }
        // The answers for other routers' LANs are not the host's own traffic, so its VPN must not take them.
        if self.mode == RoutingMode::Guarded {
            rules.extend(self.uplinks.shareable.iter().map(|name| self.entry(name, Lookup(announced))));
        }
        for &(source, types) in &self.errors {
            let (source, ports) = (Some(host_prefix(source)), Some(types));
            let rule = |&action| Rule { source, ip_protocol: self.icmp(), ports, ..self.entry(LOOPBACK_NAME, action) };
            rules.extend(from_mesh.iter().map(rule));
        }
    }

    fn add_for_checks(&self, rules: &mut Vec<Rule>) {
        for (mark, table) in self.uplinks.marks.iter().copied().chain(self.tunnel_marks()) {
            rules.push(Rule { mark: Some(mark), ip_protocol: self.icmp(), ..self.entry(LOOPBACK_NAME, Lookup(table)) });
        }
        // `rp_filter` looks the answers up by these, and would drop them while the host's default route is another.
        // With `iif lo` it would not see their protocol (fib_rule_requires_fldissect).
        for &(source, table) in &self.uplinks.check_sources {
            let rule = Rule::new(self.family, self.entry_priority, LookupLonger(table, 0));
            rules.push(Rule { source: Some(host_prefix(source)), ip_protocol: self.icmp(), ..rule });
        }
    }

    fn add_for_host(&self, rules: &mut Vec<Rule>) {
        let (uplinks, announced) = (&self.uplinks, Lookup(self.tables.announced));
        let rule = |action| Rule::new(self.family, HOST_PRIORITY, action);
        let to = |prefixes: &[Prefix], action| {
            let prefixes = prefixes.iter().filter(|&&prefix| family_of(prefix) == self.family);
            Vec::from_iter(prefixes.map(|&prefix| Rule { destination: Some(prefix), ..rule(action) }))
        };
        if self.mode != RoutingMode::Off {
            rules.extend(to(&self.transit.without_carrier, announced));
            rules.extend([LookupLonger(MAIN_TABLE, 0), announced].map(rule));
            rules.extend(to(&self.transit.aggregates, Unreachable));
        } else if uplinks.host_table.is_some() || !uplinks.replies.is_empty() {
            rules.push(rule(LookupLonger(MAIN_TABLE, 0)));
        }
        // The host's own choice of gateway comes before the plain way, wherever that is looked up.
        let chooses = self.tunnels.chooses && self.mode == RoutingMode::Guarded;
        let with_choice =
            |table| (chooses && table == self.tables.transit).then(|| self.tables.chosen()).into_iter().chain([table]);
        let marks = self.tunnel_marks().filter(|_| self.mode != RoutingMode::Off);
        rules.extend(marks.map(|(mark, table)| Rule { mark: Some(mark), ..rule(Lookup(table)) }));
        for &(source, table) in &uplinks.replies {
            rules.extend(with_choice(table).map(|table| Rule { source: Some(source), ..rule(Lookup(table)) }));
        }
        let own = |rule| Rule { incoming: Some(LOOPBACK_NAME.into()), ..rule };
        rules.extend(uplinks.icmp_table.map(|table| Rule { ip_protocol: self.icmp(), ..own(rule(Lookup(table))) }));
        rules.extend(uplinks.host_table.into_iter().flat_map(with_choice).map(|table| host_rule(self.family, table)));
        // An IPv6 default route may be for some sources only. The kernel tries that once a first lookup with no source
        // has failed, so that lookup must not find the mesh's.
        if uplinks.avoids_mesh && self.family == IpFamily::V6 {
            rules.push(own(Rule::new(self.family, TRANSIT_PRIORITY - 1, Unreachable)));
        }
        rules.extend(chooses.then(|| Rule::new(self.family, TRANSIT_PRIORITY - 1, Lookup(self.tables.chosen()))));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn traffic_from_the_mesh_is_picked_out_behind_the_local_table_and_ahead_of_all_else() {
        let place = |local, others: &[u32]| {
            let rule = |priority, table| ForeignRule { family: IpFamily::V4, priority, table };
            let mut rules = vec![rule(local, LOCAL_TABLE)];
            rules.extend(others.iter().map(|&priority| rule(priority, MAIN_TABLE)));
            let EntryPriority { priority, preceded_by } = EntryPriority::among(&rules, IpFamily::V4);
            (priority, preceded_by)
        };
        assert_eq!(place(0, &[32_766]), (32_764, None));
        assert_eq!(place(0, &[5210, 32_766]), (5209, None));
        assert_eq!(place(32_765, &[32_766]), (32_765, None));
        assert_eq!(place(0, &[1, 32_766]), (1, Some(1)));
    }
}
