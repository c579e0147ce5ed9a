//! The rules that send a lane's packets to its table.
//!
//! They must come before the rule for the local table: an internal address that means this host in one g-node means
//! another node in a lane's. That rule has priority 0, and a new rule goes after its equals. So ours take priority 0
//! too, and the local rule is moved behind them by adding a copy and removing the original.

use std::{fmt, io};

use netlink_packet_core::NLM_F_CREATE;

use crate::{
    interfaces::devices::MacvlanName,
    netlink::{
        headers::RuleHeader,
        message::{IpFamily, NetlinkMessage, NetlinkRequest},
        socket::{NetlinkChange, NetlinkSocket},
    },
};

pub const FRA_IIFNAME: u16 = 3;
pub const FRA_PRIORITY: u16 = 6;
pub const FRA_SUPPRESS_PREFIXLEN: u16 = 14;
pub const FRA_TABLE: u16 = 15;
pub const FRA_PROTOCOL: u16 = 21;
pub const FR_ACT_TO_TBL: u8 = 1;

/// What a rule that matches every packet is listed with (fib_nl_fill_rule).
const PLAIN_ATTRIBUTES: [u16; 4] = [FRA_PRIORITY, FRA_SUPPRESS_PREFIXLEN, FRA_TABLE, FRA_PROTOCOL];

#[derive(Clone, Copy, PartialEq, Eq)]
enum RuleKind {
    Lane(MacvlanName),
    /// The rule for the local table, with its mark. That is the kernel's unless someone has added the rule anew, as
    /// OpenWrt's netifd does.
    Local(u8),
    /// Another's rule that sends only some packets to the local table.
    PartlyLocal(u8),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct PolicyRule {
    family: IpFamily,
    kind: RuleKind,
}

#[derive(Default)]
pub struct Rules {
    /// In the kernel's order.
    installed: Vec<PolicyRule>,
    refused: usize,
}

struct RuleChange {
    rule: PolicyRule,
    add: bool,
}

impl NetlinkChange for RuleChange {
    fn request(&self, protocol: u8) -> NetlinkRequest {
        let (kind, flags) = if self.add { (libc::RTM_NEWRULE, NLM_F_CREATE) } else { (libc::RTM_DELRULE, 0) };
        let header = RuleHeader { family: self.rule.family as u8, action: FR_ACT_TO_TBL, ..RuleHeader::default() };
        let request = NetlinkRequest::new(kind, flags, &header).number(FRA_PRIORITY, 0);
        match self.rule.kind {
            RuleKind::Local(mark) | RuleKind::PartlyLocal(mark) => {
                request.number(FRA_TABLE, libc::RT_TABLE_LOCAL.into()).bytes(FRA_PROTOCOL, &[mark])
            }
            RuleKind::Lane(device) => {
                let request = request.number(FRA_TABLE, device.slot.table()).bytes(FRA_PROTOCOL, &[protocol]);
                request.text(FRA_IIFNAME, &device.to_string())
            }
        }
    }

    fn is_removal(&self) -> bool {
        !self.add
    }
}

impl fmt::Display for RuleChange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let family = self.rule.family.name();
        match self.rule.kind {
            RuleKind::Lane(device) => {
                write!(f, "{} the {family} rule for {device}", if self.add { "add" } else { "remove" })
            }
            _ => write!(f, "move the {family} rule for the local table"),
        }
    }
}

impl PolicyRule {
    /// `None` for other people's rules.
    pub fn parse(message: NetlinkMessage, protocol: u8) -> Option<Self> {
        let (header, attributes) = message.split::<RuleHeader>()?;
        if attributes.number(FRA_PRIORITY).unwrap_or(0) != 0 {
            return None;
        }
        let family = IpFamily::from_byte(header.family)?;
        let matches_all = [header.destination_length, header.source_length, header.tos] == [0; 3]
            && header.flags == 0
            && attributes.number(FRA_SUPPRESS_PREFIXLEN).is_none_or(|length| length == u32::MAX)
            && attributes.kinds().all(|kind| PLAIN_ATTRIBUTES.contains(&kind));
        let is_local = header.table == libc::RT_TABLE_LOCAL && header.action == FR_ACT_TO_TBL;
        let kind = match attributes.byte(FRA_PROTOCOL)? {
            mark if is_local && matches_all => RuleKind::Local(mark),
            mark if is_local => RuleKind::PartlyLocal(mark),
            mark if mark == protocol => RuleKind::Lane(MacvlanName::parse(&attributes.text(FRA_IIFNAME)?)?),
            _ => return None,
        };
        Some(Self { family, kind })
    }

    fn device(&self) -> Option<MacvlanName> {
        if let RuleKind::Lane(device) = self.kind { Some(device) } else { None }
    }
}

impl Rules {
    pub fn refresh(&mut self, netlink: &mut NetlinkSocket) -> io::Result<()> {
        let protocol = netlink.protocol;
        self.installed = match netlink
            .dump(libc::RTM_GETRULE, &RuleHeader::default(), |message| PolicyRule::parse(message, protocol))
        {
            // A kernel without policy routing can do all but lanes.
            Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => Vec::new(),
            installed => installed?,
        };
        Ok(())
    }

    pub fn devices(&self) -> impl Iterator<Item = MacvlanName> {
        self.installed.iter().filter_map(PolicyRule::device)
    }

    pub fn refused(&self) -> usize {
        self.refused
    }

    /// Gives each of `devices` a rule in each family, and removes the rules of other devices unless they are `spared`.
    pub fn sync(
        &mut self,
        netlink: &mut NetlinkSocket,
        families: &[IpFamily],
        devices: impl Iterator<Item = MacvlanName>,
        spared: impl Fn(MacvlanName) -> bool,
    ) {
        let mut missing: Vec<PolicyRule> = devices
            .flat_map(|device| families.iter().map(move |&family| PolicyRule { family, kind: RuleKind::Lane(device) }))
            .collect();
        let mut surplus = Vec::new();
        for &rule in &self.installed {
            if let Some(at) = missing.iter().position(|&wanted| wanted == rule) {
                missing.remove(at);
            } else if rule.device().is_some_and(|device| !spared(device)) {
                surplus.push(rule);
            }
        }
        self.commit(netlink, surplus, false);
        self.refused = self.commit(netlink, missing, true);

        for &family in families {
            self.refused += usize::from(!self.move_local_rule(netlink, family));
        }
    }

    /// Returns true if no rule for the local table is left ahead of a lane's.
    fn move_local_rule(&mut self, netlink: &mut NetlinkSocket, family: IpFamily) -> bool {
        let rules = Vec::from_iter(self.installed.iter().copied().filter(|rule| rule.family == family));
        let (ahead, behind) = rules.split_at(rules.iter().rposition(|rule| rule.device().is_some()).unwrap_or(0));
        let is_local = |rule: &PolicyRule| matches!(rule.kind, RuleKind::Local(_));
        let Some(last) = ahead.iter().rposition(is_local) else { return true };
        let moving = Vec::from_iter(ahead.iter().copied().filter(is_local));
        // The kernel removes the first rule that matches the request, and a mark of 0 matches any (rule_find). So a
        // removal could hit someone else's rule for the local table.
        let would_match =
            |mark| moving.iter().any(|rule| [RuleKind::Local(0), RuleKind::Local(mark)].contains(&rule.kind));
        if ahead[..last].iter().any(|rule| matches!(rule.kind, RuleKind::PartlyLocal(mark) if would_match(mark))) {
            let change = RuleChange { rule: ahead[last], add: false };
            netlink.note_failure(&change, &"another rule for that table comes before it");
            return false;
        }
        // Without the copy, the host would lose its own addresses.
        (behind.iter().any(is_local) || self.commit(netlink, vec![ahead[last]], true) == 0)
            && self.commit(netlink, moving, false) == 0
    }

    /// Adds or removes rules, and returns how many of them the kernel refused.
    fn commit(&mut self, netlink: &mut NetlinkSocket, rules: Vec<PolicyRule>, add: bool) -> usize {
        let changes: Vec<_> = rules.iter().map(|&rule| RuleChange { rule, add }).collect();
        let mut refused = 0;
        for (rule, done) in rules.into_iter().zip(netlink.commit(&changes)) {
            if !done {
                refused += 1;
            } else if add {
                self.installed.push(rule);
            } else if let Some(first) = self.installed.iter().position(|&installed| installed == rule) {
                self.installed.remove(first);
            }
        }
        refused
    }
}
