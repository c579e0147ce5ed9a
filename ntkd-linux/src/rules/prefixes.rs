//! The rules for announced prefixes, to and from netlink. They are all that have our mark and a priority above 0.

use std::{fmt, io};

use netlink_packet_core::NLM_F_CREATE;
use qspn_hier::Prefix;

use super::lanes::{FR_ACT_TO_TBL, FRA_IIFNAME, FRA_PRIORITY, FRA_PROTOCOL, FRA_SUPPRESS_PREFIXLEN, FRA_TABLE};
use crate::netlink::{
    headers::RuleHeader,
    message::{IpFamily, NetlinkMessage, NetlinkRequest},
    socket::{NetlinkChange, NetlinkSocket},
};

const FRA_DST: u16 = 1;
const FRA_SRC: u16 = 2;
const FRA_GOTO: u16 = 4;
const FRA_FWMARK: u16 = 10;
const FRA_FWMASK: u16 = 16;
const FRA_IP_PROTO: u16 = 22;
const FRA_DPORT_RANGE: u16 = 24;
const FR_ACT_GOTO: u8 = 2;
const FR_ACT_UNREACHABLE: u8 = 7;
const FIB_RULE_INVERT: u32 = 2;
/// A firewall may add to the low half of a mark.
pub const MARK_MASK: u32 = 0xffff_0000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RuleAction {
    Lookup(u32),
    /// Looks a table up, and passes over a route of this length or less.
    LookupLonger(u32, u8),
    Goto(u32),
    Unreachable,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule {
    pub family: IpFamily,
    pub priority: u32,
    /// The interface that a packet came in by.
    pub incoming: Option<String>,
    pub source: Option<Prefix>,
    pub destination: Option<Prefix>,
    pub mark: Option<u32>,
    pub ip_protocol: Option<u8>,
    /// The first and the last destination port. In the host's own ICMP packets, a rule sees the type as the high byte of
    /// that and the code as the low (`union flowi_uli`).
    pub ports: Option<[u16; 2]>,
    pub action: RuleAction,
}

impl Rule {
    /// For all packets.
    pub fn new(family: IpFamily, priority: u32, action: RuleAction) -> Self {
        let (incoming, source, destination, mark, ip_protocol, ports) = Default::default();
        Self { family, priority, incoming, source, destination, mark, ip_protocol, ports, action }
    }

    fn has_place_of(&self, other: &Self) -> bool {
        (self.family, self.priority) == (other.family, other.priority)
    }

    /// Whether its removal would take an earlier rule in its place: the kernel compares only what a request names.
    fn is_mistaken_for(&self, earlier: &Self) -> bool {
        let is_same_action = match (self.action, earlier.action) {
            (RuleAction::Lookup(table), RuleAction::LookupLonger(other, _)) => table == other,
            (action, other) => action == other,
        };
        self.has_place_of(earlier)
            && is_same_action
            && (self.incoming.is_none() || self.incoming == earlier.incoming)
            && (self.source.is_none() || self.source == earlier.source)
            && (self.destination.is_none() || self.destination == earlier.destination)
            && (self.mark.is_none() || self.mark == earlier.mark)
            && (self.ports.is_none() || self.ports == earlier.ports)
            && self != earlier
    }
}

/// Someone else's rule that may match traffic from the mesh. One that names an interface is taken to be meant.
pub struct ForeignRule {
    pub family: IpFamily,
    pub priority: u32,
    pub table: u32,
}

enum ListedRule {
    Own(Rule),
    Foreign(ForeignRule),
}

impl ListedRule {
    fn parse(message: NetlinkMessage, protocol: u8) -> Option<Self> {
        let (header, attributes) = message.split::<RuleHeader>()?;
        let family = IpFamily::from_byte(header.family)?;
        let priority = attributes.number(FRA_PRIORITY).unwrap_or(0);
        let table = attributes.number(FRA_TABLE).unwrap_or(0);
        let incoming = attributes.text(FRA_IIFNAME).map(String::from);
        let ip_protocol = attributes.byte(FRA_IP_PROTO);
        if attributes.byte(FRA_PROTOCOL) != Some(protocol) {
            let rule = ForeignRule { family, priority, table };
            // A second daemon's rules are of these two kinds, and the two must not keep moving ahead of each other.
            let is_for_one_host = [header.source_length, header.destination_length].contains(&family.width());
            let is_specific = incoming.is_some() || (ip_protocol.is_some() && is_for_one_host);
            return (!is_specific || header.flags & FIB_RULE_INVERT != 0).then_some(Self::Foreign(rule));
        }
        let suppressed = attributes.number(FRA_SUPPRESS_PREFIXLEN).and_then(|length| length.try_into().ok());
        let action = match (header.action, suppressed) {
            (FR_ACT_TO_TBL, None) => RuleAction::Lookup(table),
            (FR_ACT_TO_TBL, Some(length)) => RuleAction::LookupLonger(table, length),
            (FR_ACT_GOTO, _) => RuleAction::Goto(attributes.number(FRA_GOTO)?),
            (FR_ACT_UNREACHABLE, _) => RuleAction::Unreachable,
            _ => return None,
        };
        let source = attributes.ip(FRA_SRC).and_then(|start| Prefix::new(start, header.source_length));
        let destination = attributes.ip(FRA_DST).and_then(|start| Prefix::new(start, header.destination_length));
        let ports = match attributes.get(FRA_DPORT_RANGE) {
            Some(&[a, b, c, d]) => Some([[a, b], [c, d]].map(u16::from_ne_bytes)),
            _ => None,
        };
        let mark = attributes.number(FRA_FWMARK);
        let rule = Rule { family, priority, incoming, source, destination, mark, ip_protocol, ports, action };
        (priority > 0).then_some(Self::Own(rule))
    }
}

struct RuleChange {
    rule: Rule,
    add: bool,
}

impl NetlinkChange for RuleChange {
    fn request(&self, protocol: u8) -> NetlinkRequest {
        let Rule { family, priority, ref incoming, source, destination, mark, ip_protocol, ports, action } = self.rule;
        let (kind, flags) = if self.add { (libc::RTM_NEWRULE, NLM_F_CREATE) } else { (libc::RTM_DELRULE, 0) };
        let header = RuleHeader {
            family: family as u8,
            source_length: source.map_or(0, |prefix| prefix.length()),
            destination_length: destination.map_or(0, |prefix| prefix.length()),
            action: match action {
                RuleAction::Lookup(_) | RuleAction::LookupLonger(..) => FR_ACT_TO_TBL,
                RuleAction::Goto(_) => FR_ACT_GOTO,
                RuleAction::Unreachable => FR_ACT_UNREACHABLE,
            },
            ..RuleHeader::default()
        };
        let mut request = NetlinkRequest::new(kind, flags, &header);
        request = request.number(FRA_PRIORITY, priority).bytes(FRA_PROTOCOL, &[protocol]);
        if let Some(name) = incoming {
            request = request.text(FRA_IIFNAME, name);
        }
        if let Some(source) = source {
            request = request.ip(FRA_SRC, source.start());
        }
        if let Some(destination) = destination {
            request = request.ip(FRA_DST, destination.start());
        }
        if let Some(mark) = mark {
            request = request.number(FRA_FWMARK, mark).number(FRA_FWMASK, MARK_MASK);
        }
        if let Some(ports) = ports {
            request = request.bytes(FRA_DPORT_RANGE, ports.map(u16::to_ne_bytes).as_flattened());
        }
        if let Some(ip_protocol) = ip_protocol {
            request = request.bytes(FRA_IP_PROTO, &[ip_protocol]);
        }
        match action {
            RuleAction::Lookup(table) => request.number(FRA_TABLE, table),
            RuleAction::LookupLonger(table, length) => {
                request.number(FRA_TABLE, table).number(FRA_SUPPRESS_PREFIXLEN, length.into())
            }
            RuleAction::Goto(target) => request.number(FRA_GOTO, target),
            RuleAction::Unreachable => request,
        }
    }

    fn is_removal(&self) -> bool {
        !self.add
    }
}

impl fmt::Display for RuleChange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verb = if self.add { "add" } else { "remove" };
        write!(f, "{verb} an {} rule of priority {}", self.rule.family.name(), self.rule.priority)
    }
}

#[derive(Default)]
pub struct RuleStore {
    /// Those of one family and priority are in the kernel's order, as are all of `foreign`.
    pub installed: Vec<Rule>,
    pub foreign: Vec<ForeignRule>,
    /// The family of each rule that the kernel has refused to add.
    pub refused: Vec<IpFamily>,
}

impl RuleStore {
    pub fn refresh(&mut self, netlink: &mut NetlinkSocket) -> io::Result<()> {
        let protocol = netlink.protocol;
        let parse = |message: NetlinkMessage| ListedRule::parse(message, protocol);
        let listed = match netlink.dump(libc::RTM_GETRULE, &RuleHeader::default(), parse) {
            Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => Vec::new(),
            listed => listed?,
        };
        self.installed.clear();
        self.foreign.clear();
        for rule in listed {
            match rule {
                ListedRule::Own(rule) => self.installed.push(rule),
                ListedRule::Foreign(rule) => self.foreign.push(rule),
            }
        }
        Ok(())
    }

    /// A kernel with policy routing has rules from the start. One without puts every table's routes in the main one.
    pub fn has_policy_routing(&self, family: IpFamily) -> bool {
        self.foreign.iter().any(|rule| rule.family == family)
    }

    /// Adds before it removes, so that no packet finds a rule missing.
    pub fn sync(&mut self, netlink: &mut NetlinkSocket, wanted: &[Rule]) {
        let (mut missing, mut surplus) = self.difference(wanted, &[]);
        let is_at_risk = |rule: &&Rule| {
            let mut earlier = self.installed.iter().take_while(|other| other != rule);
            earlier.any(|other| rule.is_mistaken_for(other) && !surplus.contains(other))
        };
        let at_risk = Vec::from_iter(surplus.iter().filter(is_at_risk).cloned());
        if !at_risk.is_empty() {
            (missing, surplus) = self.difference(wanted, &at_risk);
        }
        self.refused = self.commit(netlink, missing, true);
        self.commit(netlink, surplus, false);
    }

    /// The rules to add and those to remove. All at the priority of one of `renewed` are added anew.
    fn difference(&self, wanted: &[Rule], renewed: &[Rule]) -> (Vec<Rule>, Vec<Rule>) {
        let mut is_kept = vec![false; self.installed.len()];
        let mut missing: Vec<Rule> = Vec::new();
        // The kernel puts a rule behind its equals in priority. So all that belong behind a missing one are added anew.
        for rule in wanted {
            let previous = (0..is_kept.len()).rfind(|&at| is_kept[at] && rule.has_place_of(&self.installed[at]));
            match (previous.map_or(0, |at| at + 1)..is_kept.len()).find(|&at| self.installed[at] == *rule) {
                Some(at) if !missing.iter().chain(renewed).any(|other| rule.has_place_of(other)) => is_kept[at] = true,
                _ => missing.push(rule.clone()),
            }
        }
        let surplus = self.installed.iter().zip(is_kept).filter(|(_, is_kept)| !is_kept).map(|(rule, _)| rule.clone());
        (missing, surplus.collect())
    }

    /// Returns the families of those that the kernel refused.
    fn commit(&mut self, netlink: &mut NetlinkSocket, rules: Vec<Rule>, add: bool) -> Vec<IpFamily> {
        let changes = Vec::from_iter(rules.into_iter().map(|rule| RuleChange { rule, add }));
        let (done, mut refused) = (netlink.commit(&changes), Vec::new());
        for (RuleChange { rule, .. }, done) in changes.into_iter().zip(done) {
            if !done {
                refused.push(rule.family);
            } else if add {
                self.installed.push(rule);
            } else if let Some(first) = self.installed.iter().position(|installed| *installed == rule) {
                self.installed.remove(first);
            }
        }
        refused
    }
}
