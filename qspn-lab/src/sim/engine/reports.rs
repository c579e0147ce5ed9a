//! Writes the daemons' reports, and runs inquiries as a command would.

use std::{net::IpAddr, time::Duration};

use qspn_core::Time;
use qspn_identity::driver::Output;
use qspn_report::{
    Exit, Summary,
    inquiry::Inquiry,
    service::{Disclosure, Order, ReportInput, ReportNotice, Subject},
};

use super::Engine;

/// How often the asker looks for answers.
const TURN: Duration = Duration::from_millis(1);

impl Engine<'_> {
    pub fn set_disclosure(&mut self, node: usize, disclosure: Disclosure) {
        if !self.scenario.unreported.contains(&node) {
            self.tell_reports(node, ReportInput::Configure(disclosure));
        }
    }

    fn tell_reports(&mut self, node: usize, input: ReportInput) {
        self.deliver(node, Output::System(input.into()));
    }

    /// The node has to be alive and to give reports. `patience` is for each page.
    pub fn inquire(&mut self, node: usize, inquiry: &mut dyn Inquiry, patience: Duration) {
        let (mut asked, mut answered) = (0, 0);
        loop {
            while let Some(ask) = inquiry.next_question(asked) {
                self.tell_reports(node, ReportInput::Ask(asked.into(), ask, patience));
                asked += 1;
            }
            if answered == asked || !self.is_alive(node) {
                return;
            }
            self.run_until(self.now + TURN);
            for (number, outcome) in std::mem::take(&mut self.outcomes) {
                inquiry.take(number as u32, outcome);
                answered += 1;
            }
        }
    }

    pub(super) fn take_report_notice(&mut self, node: usize, notice: ReportNotice) {
        let input = match notice {
            ReportNotice::Answered(number, outcome) => return self.outcomes.push((number, outcome)),
            ReportNotice::Throttled => return,
            // There is no control socket here. A command gets its own line, a thousand times.
            ReportNotice::Wanted(Order { ticket, subject: Subject::Command(line), .. }) => {
                ReportInput::Command(ticket, line.repeat(1000))
            }
            ReportNotice::Wanted(Order { ticket, subject: Subject::Summary(mut summary, toward), .. }) => {
                self.fill(node, &mut summary, toward);
                ReportInput::Summary(ticket, summary)
            }
        };
        self.output.push(Output::System(input.into()));
    }

    fn fill(&self, node: usize, summary: &mut Summary, toward: Option<IpAddr>) {
        let Some(daemon) = &self.nodes[node].daemon else { return };
        summary.name = Some(self.scenario.topology.names[node].as_str().into());
        summary.uptime_s = Some((self.now - Time::ZERO).as_secs());
        for link in &mut summary.links {
            if let Some(own) = link.local.and_then(|(key, _)| daemon.links.get(&key)) {
                link.set_measurements(&own.machine.report(self.now));
            }
        }
        let families = self.scenario.settings.plan.networks();
        summary.exits.extend(families.map(|it| Exit { is_ipv4: it.start().is_ipv4(), has_uplink: false, link: None }));
        for report in daemon.system.machine.prefixes() {
            summary.add_prefix(&report);
            toward.inspect(|&ip| summary.follow_prefix(&report, ip));
        }
    }
}
