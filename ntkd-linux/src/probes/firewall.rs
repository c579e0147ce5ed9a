//! Notices changes of the firewall, and finds out which program keeps it.

use std::{
    os::fd::{AsFd, BorrowedFd},
    time::Duration,
};

use netlink_sys::{Socket, protocols::NETLINK_NETFILTER};
use qspn_core::{
    Time,
    parts::{Throttle, Timer, earliest},
};

use super::iptables;
use crate::netlink::{
    headers::NetfilterHeader,
    message::{IpFamily, NetlinkMessage},
    socket::{self, NetlinkSocket},
};

const NFNLGRP_NFTABLES: u32 = 7;
/// `NFT_MSG_*` of the subsystem `NFNL_SUBSYS_NFTABLES`.
const GET_CHAIN: u16 = 0xa04;
const NEW_ELEMENT: u16 = 0xa0c;
const DELETE_ELEMENT: u16 = 0xa0e;
const NEW_GENERATION: u16 = 0xa0f;
const NFTA_CHAIN_TABLE: u16 = 1;
const NFTA_CHAIN_NAME: u16 = 3;
const NFTA_CHAIN_HOOK: u16 = 4;
const NFTA_CHAIN_POLICY: u16 = 5;
const NFTA_HOOK_HOOKNUM: u16 = 1;
const NFPROTO_INET: u8 = 1;

/// Block lists change their sets all the time, and seldom a router's forwarding.
const ELEMENT_GAP: Duration = Duration::from_secs(60);
const IPTABLES_POLL: Duration = Duration::from_secs(3);
const MAX_NAMED: usize = 3;

#[derive(Default)]
pub struct FirewallWatch {
    nftables: Option<Socket>,
    elements: Throttle,
    poll: Timer,
    /// For each family, the layout and the policy that the older iptables had last.
    iptables: [Option<(Vec<u8>, bool)>; 2],
}

impl FirewallWatch {
    /// Gives the socket to watch for [`FirewallWatch::read`], unless the kernel has no netfilter.
    pub fn start(&mut self, now: Time) -> Option<BorrowedFd<'_>> {
        self.poll.set(now);
        let mut socket = Socket::new(NETLINK_NETFILTER).ok()?;
        socket.bind_auto().and_then(|_| socket.add_membership(NFNLGRP_NFTABLES)).ok()?;
        Some((*self.nftables.insert(socket)).as_fd())
    }

    /// Says whether the firewall has changed.
    pub fn read(&mut self, now: Time) -> bool {
        let (Some(socket), mut has_changed) = (&self.nftables, false) else { return false };
        let is_complete = socket::drain(socket, &mut |message| match message.kind {
            NEW_ELEMENT | DELETE_ELEMENT => self.elements.request(now, ELEMENT_GAP),
            kind => has_changed |= kind != NEW_GENERATION,
        });
        has_changed || !is_complete
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest(&[self.elements.deadline(), self.poll.deadline()])
    }

    /// Says whether the firewall has changed.
    pub fn wake(&mut self, now: Time) -> bool {
        let mut has_changed = self.elements.fire(now);
        if self.poll.fire(now) {
            self.poll.set_in_step(now, IPTABLES_POLL);
            let read = |family| iptables::read(family).map(|table| (table.layout, table.drops_by_default));
            has_changed |=
                std::mem::replace(&mut self.iptables, [IpFamily::V4, IpFamily::V6].map(read)) != self.iptables;
        }
        has_changed
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Firewall {
    OpenWrt,
    Firewalld,
    Ufw,
    /// Each says whether it is the older iptables.
    Docker(bool),
    Iptables(bool),
    /// Its family, table and chain.
    Nftables([String; 3]),
}

struct Chain {
    family: u8,
    table: String,
    name: String,
    forwards: bool,
    drops_by_default: bool,
}

fn parse_chain(message: NetlinkMessage) -> Option<Chain> {
    let (NetfilterHeader { family, .. }, attributes) = message.split()?;
    let hook = attributes.nested(NFTA_CHAIN_HOOK).and_then(|hook| hook.number(NFTA_HOOK_HOOKNUM));
    Some(Chain {
        family,
        table: attributes.text(NFTA_CHAIN_TABLE)?.into(),
        name: attributes.text(NFTA_CHAIN_NAME)?.into(),
        forwards: hook.map(u32::from_be) == Some(libc::NF_INET_FORWARD as u32),
        drops_by_default: attributes.number(NFTA_CHAIN_POLICY) == Some(libc::NF_DROP as u32),
    })
}

/// Tells the programs that use iptables by their chains.
fn over_iptables(has_chain: &dyn Fn(&str) -> bool, is_legacy: bool) -> Firewall {
    if has_chain("-user-forward") {
        Firewall::Ufw
    } else if has_chain("DOCKER-USER") {
        Firewall::Docker(is_legacy)
    } else if has_chain("zone_lan_forward") {
        Firewall::OpenWrt
    } else {
        Firewall::Iptables(is_legacy)
    }
}

/// The firewalls that see a family's forwarded packets. Any of them can drop one, and those that do by default come first.
pub fn find(family: IpFamily) -> Vec<Firewall> {
    let own = if family == IpFamily::V4 { libc::NFPROTO_IPV4 } else { libc::NFPROTO_IPV6 } as u8;
    let listed =
        NetlinkSocket::open_netfilter().and_then(|mut it| it.dump(GET_CHAIN, &NetfilterHeader::default(), parse_chain));
    let mut chains = listed.unwrap_or_default();
    // Our own table is never to blame.
    chains.retain(|chain| [own, NFPROTO_INET].contains(&chain.family) && !chain.table.starts_with("ntkd_"));
    let mut found = Vec::new();
    for Chain { family, table, name, drops_by_default, .. } in chains.iter().filter(|chain| chain.forwards) {
        let family = match i32::from(*family) {
            libc::NFPROTO_IPV4 => "ip",
            libc::NFPROTO_IPV6 => "ip6",
            _ => "inet",
        };
        let firewall = match (family, table.as_str(), name.as_str()) {
            (_, "fw4", _) => Firewall::OpenWrt,
            (_, "firewalld", _) => Firewall::Firewalld,
            ("ip" | "ip6", "filter", "FORWARD") => {
                over_iptables(&|part| chains.iter().any(|it| it.name.contains(part)), false)
            }
            (family, table, name) => Firewall::Nftables([family, table, name].map(String::from)),
        };
        found.push((*drops_by_default, firewall));
    }
    if let Some(table) = iptables::read(family).filter(|it| it.drops_by_default || it.has_forward_rules) {
        let has_chain = |part: &str| table.entries.windows(part.len()).any(|it| it == part.as_bytes());
        found.push((table.drops_by_default, over_iptables(&has_chain, true)));
    }
    let mut firewalls = Vec::new();
    for (_, firewall) in [true, false].into_iter().flat_map(|drops| found.iter().filter(move |it| it.0 == drops)) {
        if !firewalls.contains(firewall) && firewalls.len() < MAX_NAMED {
            firewalls.push(firewall.clone());
        }
    }
    firewalls
}
