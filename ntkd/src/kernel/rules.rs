//! The rules that send a lane's packets to its table.
//!
//! They must come before the rule for the local table: an internal address that means this host in one g-node means
//! another node in a lane's. That rule has priority 0, and a new rule goes after its equals. So ours take priority 0
//! too, and the local rule is moved behind them by adding a copy and removing the original.

use std::{fmt, io};

use netlink_packet_core::NLM_F_CREATE;

use super::{
    lanes::DeviceName,
    message::{Family, Message, Request},
    netlink::{Change, Netlink},
};

const FRA_IIFNAME: u16 = 3;
const FRA_PRIORITY: u16 = 6;
const FRA_TABLE: u16 = 15;
const FRA_PROTOCOL: u16 = 21;
const FR_ACT_TO_TBL: u8 = 1;

/// The rule of a lane device, or without one, the kernel's rule for the local table.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Rule {
    family: Family,
    device: Option<DeviceName>,
}

#[derive(Default)]
pub struct Rules {
    /// In the kernel's order.
    held: Vec<Rule>,
    refused: usize,
}

struct Step {
    rule: Rule,
    add: bool,
}

impl Change for Step {
    fn request(&self, protocol: u8) -> Request {
        let (kind, flags) = if self.add { (libc::RTM_NEWRULE, NLM_F_CREATE) } else { (libc::RTM_DELRULE, 0) };
        let header = [[self.rule.family as u8, 0, 0, 0], [0, 0, 0, FR_ACT_TO_TBL], [0; 4]];
        let request = Request::new(kind, flags, &header).number(FRA_PRIORITY, 0);
        match self.rule.device {
            None => request.number(FRA_TABLE, libc::RT_TABLE_LOCAL.into()).bytes(FRA_PROTOCOL, &[libc::RTPROT_KERNEL]),
            Some(device) => {
                let request = request.number(FRA_TABLE, device.slot.table()).bytes(FRA_PROTOCOL, &[protocol]);
                request.text(FRA_IIFNAME, &device.to_string())
            }
        }
    }

    fn is_removal(&self) -> bool {
        !self.add
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let family = self.rule.family.name();
        match self.rule.device {
            Some(device) => write!(f, "{} the {family} rule for {device}", if self.add { "add" } else { "remove" }),
            None => write!(f, "move the {family} rule for the local table"),
        }
    }
}

impl Rule {
    /// `None` for other people's rules.
    pub fn parse(message: Message, protocol: u8) -> Option<Self> {
        let (header, attributes) = message.split::<12>()?;
        let family = Family::from_byte(header[0]).filter(|_| attributes.number(FRA_PRIORITY).unwrap_or(0) == 0)?;
        let device = match attributes.byte(FRA_PROTOCOL)? {
            libc::RTPROT_KERNEL if header[4] == libc::RT_TABLE_LOCAL => None,
            mark if mark == protocol => Some(DeviceName::parse(&attributes.text(FRA_IIFNAME)?)?),
            _ => return None,
        };
        Some(Self { family, device })
    }
}

impl Rules {
    pub fn survey(&mut self, netlink: &mut Netlink) -> io::Result<()> {
        let protocol = netlink.protocol;
        self.held = match netlink.dump(libc::RTM_GETRULE, &[[0; 4]; 3], |message| Rule::parse(message, protocol)) {
            // A kernel without policy routing can do all but lanes.
            Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => Vec::new(),
            held => held?,
        };
        Ok(())
    }

    pub fn devices(&self) -> impl Iterator<Item = DeviceName> {
        self.held.iter().filter_map(|rule| rule.device)
    }

    pub fn refused(&self) -> usize {
        self.refused
    }

    /// Leaves a rule in each family for each of `devices`, and of other devices those that are `spared`.
    pub fn sync(
        &mut self,
        netlink: &mut Netlink,
        families: &[Family],
        devices: impl Iterator<Item = DeviceName>,
        spared: impl Fn(DeviceName) -> bool,
    ) {
        let mut missing: Vec<Rule> = devices
            .flat_map(|device| families.iter().map(move |&family| Rule { family, device: Some(device) }))
            .collect();
        let mut surplus = self.held.clone();
        surplus.retain(|rule| {
            let wanted = missing.iter().position(|it| it == rule).map(|at| missing.remove(at));
            wanted.is_none() && rule.device.is_some_and(|device| !spared(device))
        });
        self.commit(netlink, surplus, false);
        self.refused = self.commit(netlink, missing, true);

        for &family in families {
            let local = Rule { family, device: None };
            let last = self.held.iter().rposition(|rule| rule.family == family && rule.device.is_some());
            let ahead = self.held[..last.unwrap_or(0)].iter().filter(|&&rule| rule == local).count();
            // Without the copy, the host would lose its own addresses.
            if ahead > 0 && self.commit(netlink, vec![local], true) == 0 {
                let copies = self.held.iter().filter(|&&rule| rule == local).count();
                self.commit(netlink, vec![local; copies - 1], false);
            }
        }
    }

    /// Gives the number refused.
    fn commit(&mut self, netlink: &mut Netlink, rules: Vec<Rule>, add: bool) -> usize {
        let steps: Vec<_> = rules.iter().map(|&rule| Step { rule, add }).collect();
        let mut refused = 0;
        for (rule, done) in rules.into_iter().zip(netlink.commit(&steps)) {
            if !done {
                refused += 1;
            } else if add {
                self.held.push(rule);
            } else if let Some(first) = self.held.iter().position(|&held| held == rule) {
                self.held.remove(first);
            }
        }
        refused
    }
}
