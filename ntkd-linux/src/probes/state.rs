//! Carries out the orders of the machines that test forwarding and LANs, and keeps what they have yet to be told.

use std::{io, mem};

use qspn_core::{
    Time,
    parts::{Timer, bases::BATCH_GAP, earliest},
    probe::{LISTENING, ProbeOrder},
};
use qspn_forwarding::{Edge, Findings, Input};
use qspn_prefix::owners::{Lan, OwnerInput};
use tracing::debug;

use super::{
    firewall::{Firewall, FirewallWatch},
    sender::{self, Sender},
    tap::Tap,
};
use crate::{interfaces::list::Interfaces, netlink::socket::NetlinkSocket};

pub enum ProbeInput {
    Forwarding(Input),
    Owners(OwnerInput),
}

#[derive(Default)]
pub struct Probes {
    /// `None` before the start, and without CAP_NET_RAW.
    sender: Option<Sender>,
    /// With the time until which it is needed.
    tap: Option<(Tap, Time)>,
    reading: Timer,
    pub watch: FirewallWatch,
    /// A host on each LAN, and when to look for them again.
    pub lan_hosts: Vec<Edge>,
    pub host_search: Timer,
    /// What the machines have been told.
    subjects: Option<(bool, Vec<Edge>)>,
    lans: Option<Vec<Lan>>,
    outbox: Vec<ProbeInput>,
    pub findings: Findings,
    /// For each family, those that may be to blame for the findings.
    pub firewalls: [Vec<Firewall>; 2],
}

impl Probes {
    pub fn open(&mut self) -> io::Result<()> {
        self.sender = Some(Sender::open()?);
        Ok(())
    }

    pub fn obey(&mut self, now: Time, order: ProbeOrder, netlink: &mut NetlinkSocket, interfaces: &Interfaces) {
        let Some(sender) = &self.sender else { return };
        match order {
            ProbeOrder::Listen => {
                let tap = self.tap.take().map(|(tap, _)| tap).or_else(|| Tap::open().ok());
                self.tap = tap.map(|tap| (tap, now + LISTENING));
                self.reading.set_by(now + BATCH_GAP);
            }
            ProbeOrder::Through(hop, probes) => sender.through(netlink, interfaces, hop, &probes),
            ProbeOrder::Broadcast(index, tag) => sender.broadcast(index, tag),
            ProbeOrder::Out(device, probe) => {
                if let Err(error) = sender::send_out(interfaces, device, probe) {
                    debug!("cannot send a probe to {}: {error}", probe.destination);
                }
            }
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest(&[self.reading.deadline(), self.watch.deadline(), self.host_search.deadline()])
    }

    pub fn read_tap(&mut self, now: Time, interfaces: &Interfaces) {
        let Some((tap, until)) = self.reading.fire(now).then(|| self.tap.take()).flatten() else { return };
        for seen in tap.take(interfaces) {
            self.outbox.push(ProbeInput::Forwarding(Input::Seen(seen)));
            if self.lans.as_ref().is_some_and(|lans| !lans.is_empty()) {
                self.outbox.push(ProbeInput::Owners(OwnerInput::Seen(seen)));
            }
        }
        if until <= now {
            return tap.close();
        }
        self.tap = Some((tap, until));
        // The next round has to know of this one's probes, but nothing waits for those that come after the last.
        self.reading.set(now + if until - now > LISTENING - 10 * BATCH_GAP { BATCH_GAP } else { 10 * BATCH_GAP });
    }

    pub fn note_firewall_change(&mut self) {
        self.outbox.extend(self.sender.as_ref().map(|_| ProbeInput::Forwarding(Input::FirewallChanged)));
    }

    /// Takes what is to be tested now, and gives all that is new for the machines.
    pub fn take_inputs(&mut self, is_on: bool, mut edges: Vec<Edge>, lans: &[Lan]) -> Vec<ProbeInput> {
        // Without probes, two routers on one LAN could not be told from two LANs.
        let lans = if self.sender.is_some() { lans } else { &[] };
        if self.lans.as_deref() != Some(lans) {
            self.outbox.push(ProbeInput::Owners(OwnerInput::Lans(self.lans.insert(lans.to_vec()).clone())));
        }
        edges.extend(&self.lan_hosts);
        if self.sender.is_some() && self.subjects.as_ref().is_none_or(|told| (told.0, &told.1) != (is_on, &edges)) {
            self.subjects = Some((is_on, edges.clone()));
            self.outbox.push(ProbeInput::Forwarding(Input::Configure(is_on, edges)));
        }
        mem::take(&mut self.outbox)
    }
}
