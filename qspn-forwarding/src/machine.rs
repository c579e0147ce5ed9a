//! The machine: which of its parts gets each input, and the probes that it sends for its neighbours.

use std::time::Duration;

use qspn_core::{
    Time,
    link::LinkKey,
    parts::{Pace, earliest},
    probe::{Probe, ProbeOrder},
    wire::overlay::Payload,
};

use crate::{
    bypass::Bypass,
    messages::{Detours, Findings, Input, Output, Surroundings},
    tester::{MAX_TRIALS, Tester},
    wire::{Note, WantedProbe},
};

/// Between two probes that we send for neighbours, after a burst. A survey counts as one.
const HELP_GAP: Duration = Duration::from_millis(2);
const HELP_BURST: u32 = 1024;
/// The same for those whose destinations are outside the mesh.
const OUTSIDE_GAP: Duration = Duration::from_millis(50);
const OUTSIDE_BURST: u32 = 64;

pub struct Forwarding {
    tester: Tester,
    bypass: Bypass,
    help: Pace,
    outside: Pace,
    /// What the driver and the system have been told.
    findings: Findings,
    detours: Detours,
}

impl Forwarding {
    pub fn new(now: Time, seed: u64) -> Self {
        let (bypass, help, outside, findings, detours) = Default::default();
        Self { tester: Tester::new(now, seed), bypass, help, outside, findings, detours }
    }

    pub fn handle(&mut self, cx: &mut Surroundings, input: Input) {
        match input {
            Input::Configure(is_on, edges) => {
                (self.tester.is_on, self.tester.edges) = (is_on, edges);
                self.tester.note_change(cx.now);
            }
            Input::FirewallChanged => self.tester.test_all(cx.now),
            Input::Seen(sighting) => self.tester.note(cx.now, sighting),
        }
    }

    /// The links or the routes have changed.
    pub fn note_change(&mut self, now: Time) {
        self.tester.note_change(now);
    }

    pub fn receive(&mut self, cx: &mut Surroundings, link: LinkKey, payload: &Payload) {
        match payload.read() {
            Some(Note::Send(wanted)) => self.send_probes(cx, link, wanted),
            Some(Note::Survey(survey)) if self.help.admits(cx.now, HELP_BURST, HELP_GAP) => {
                self.bypass.answer(cx, link, survey);
                self.publish(cx);
            }
            Some(Note::Reach(reach)) => self.bypass.note_reach(cx, link, reach),
            _ => {}
        }
    }

    /// They go only to the neighbour that asks. Those for outside the mesh die one hop beyond it.
    fn send_probes(&mut self, cx: &mut Surroundings, link: LinkKey, wanted: Vec<WantedProbe>) {
        let Some((own, asker)) = cx.address.zip((cx.neighbours)().into_iter().find(|it| it.link == link)) else {
            return;
        };
        let mut probes = Vec::new();
        for WantedProbe { tag, destination, uplink } in wanted.into_iter().take(MAX_TRIALS) {
            let (source, destination) = (cx.ip_of(own, destination.0.is_ipv4()), destination.0);
            let is_allowed = match cx.plan.networks().any(|network| network.contains(destination)) {
                true => uplink.is_none() && self.help.admits(cx.now, HELP_BURST, HELP_GAP),
                false => uplink.is_some() && self.outside.admits(cx.now, OUTSIDE_BURST, OUTSIDE_GAP),
            };
            probes.extend((is_allowed && source.is_some()).then_some(Probe { tag, source, destination, uplink }));
        }
        if !probes.is_empty() {
            cx.out.push(Output::Probe(ProbeOrder::Through(asker.hop, probes)));
        }
    }

    /// The next timer, apart from those that come again and again.
    pub fn next_duty(&self) -> Option<Time> {
        earliest(&[self.tester.next_duty(), self.bypass.next_duty()])
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest(&[self.tester.deadline(), self.bypass.deadline()])
    }

    pub fn wake(&mut self, cx: &mut Surroundings) {
        self.tester.wake(cx);
        let findings = self.tester.findings();
        if findings != self.findings {
            self.findings = findings.clone();
            self.bypass.restart(cx.now);
            cx.out.push(Output::Findings(findings));
        }
        self.bypass.wake(cx, &self.findings.blocked);
        self.publish(cx);
    }

    fn publish(&mut self, cx: &mut Surroundings) {
        let (dear_in, dear_out) = self.findings.dear_ports();
        let detours = Detours { dear_in, dear_out, parked: self.bypass.parked() };
        if detours != self.detours {
            self.detours = detours.clone();
            cx.out.push(Output::Detours(detours));
        }
    }
}

#[cfg(test)]
mod tests {
    use qspn_core::{Endpoint, kernel::NextHop, table::Table, wire::overlay::Ip};
    use qspn_hier::{Address, Plan};

    use super::*;
    use crate::messages::Neighbour;

    #[test]
    fn probes_for_a_neighbour_go_only_to_it_and_few_are_for_outside_the_mesh() {
        let (plan, address, link) = (Plan::default(), Address::from_fn(3, |_| 1.into()), LinkKey::LOCAL);
        let hop = NextHop { port: link.port, via: Endpoint::Mac([2; 6]) };
        let (neighbours, table) = (&|| vec![Neighbour { link, hop, address, helps: true }], &Table::new(plan));
        let sent = |destination: [u8; 4], uplink| {
            let (now, address, delay, out) = (Time::ZERO, Some(address), Duration::ZERO, Vec::new());
            let (mut cx, mut machine) =
                (Surroundings { now, plan, address, neighbours, table, delay, out }, Forwarding::new(now, 1));
            let note =
                Payload::of(&Note::Send(vec![WantedProbe { tag: 2, destination: Ip(destination.into()), uplink }; 99]));
            (0..100).for_each(|_| machine.receive(&mut cx, link, &note));
            let count = |output: &Output| match output {
                Output::Probe(ProbeOrder::Through(to, probes)) if *to == hop => probes.len(),
                _ => panic!("it is no probe for the neighbour"),
            };
            cx.out.iter().map(count).sum::<usize>()
        };
        assert_eq!(
            [sent([10, 2, 2, 2], None), sent([203, 0, 113, 1], None), sent([203, 0, 113, 1], Some(0))],
            [1024, 0, 64]
        );
    }
}
