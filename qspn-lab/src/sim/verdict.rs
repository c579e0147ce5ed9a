//! What a run comes to, in a few sentences, and what its terms mean.

use qspn_report::DEFAULT_TTL;

use super::{
    outcome::{EventOutcome, Outcome},
    weak_points::EXAMPLES,
};
use crate::{
    page::Grade,
    text::{counted, quoted, some_quoted},
};

pub(super) const TERMS: [(&str, &str); 12] = [
    (
        "g-node",
        "A group of routers whose addresses begin alike, such as 118.*.*. Those outside it need one route for it all.",
    ),
    ("levels", "How many members a g-node can have, from the top of the hierarchy down."),
    ("part", "Live nodes that working links join. Those outside the largest part are cut off."),
    ("unreliable link", "One that loses so much that the daemons have it down for over a tenth of the time."),
    ("converged", "The time from an event to the last change of any route."),
    (
        "delivering",
        "The time until routes lead to all nodes that links still lead to. It says nothing of those cut off.",
    ),
    ("stretch", "The hops that packets take, over the fewest possible. 1 is the best."),
    (
        "bridge",
        "Routers outside a g-node that hold it together while a link inside is down, so that no address changes.",
    ),
    ("connectivity identity", "A second position that a router holds only to keep a g-node connected."),
    ("addresses guarded", "Since when a changed address would count as a fault of ntkd's."),
    ("invariant", "What has to hold once the network is at rest, such as unique addresses and no loops."),
    ("weak point", "A link or node whose failure alone cuts others off, or takes their Internet away."),
];

impl EventOutcome {
    fn when(&self) -> String {
        format!("After {} at {:.2} s", quoted(&self.event), self.at_s)
    }

    fn damage(&self) -> String {
        let (nodes, names) = (counted(self.cut_off, "node"), some_quoted(&self.cut_off_examples, self.cut_off));
        format!("{} parts, with {nodes} cut off ({names})", self.parts)
    }
}

impl Outcome {
    /// The first event that did most harm, unless as much is left at the end. Of the events of one instant, only the
    /// last counts.
    fn worse_than_the_end(&self, harm: impl Fn(&EventOutcome) -> usize) -> Option<&EventOutcome> {
        let lasting = self.events.windows(2).filter(|pair| pair[0].at_s < pair[1].at_s).map(|pair| &pair[0]);
        let at_the_end = harm(self.events.last()?);
        lasting.rev().max_by_key(|event| harm(event)).filter(|worst| harm(worst) > at_the_end)
    }

    /// The worst comes first.
    pub(super) fn verdict(&self) -> (Grade, Vec<String>) {
        let mut faults = Vec::new();
        if self.problem_count > 0 {
            faults.push(format!("The run ends with {}.", counted(self.problem_count, "problem")));
        }
        if self.without_address > 0 {
            faults.push(format!("It leaves {} with no address.", counted(self.without_address, "live node")));
        }
        let last = self.events.last();
        faults.extend(last.filter(|it| it.parts == 0).map(|_| "No node is alive at the end.".into()));
        faults.extend(last.filter(|it| it.cut_off > 0).map(|it| format!("The network ends in {}.", it.damage())));
        if let Some(worst) = self.worse_than_the_end(|event| event.cut_off) {
            faults.push(format!("{} it was in {}.", worst.when(), worst.damage()));
        }
        let offline = |event: &EventOutcome| event.without_internet.unwrap_or(0);
        if let Some(count @ 1..) = last.map(offline) {
            faults.push(format!("It ends with {} without Internet.", counted(count, "node")));
        }
        if let Some(worst) = self.worse_than_the_end(offline) {
            faults.push(format!("{} it had {} without Internet.", worst.when(), counted(offline(worst), "node")));
        }
        if let count @ 1.. = self.unreliable_nodes.len() {
            let names = some_quoted(self.unreliable_nodes.iter().take(EXAMPLES), count);
            faults.push(format!("Only unreliable links lead to {} ({names}).", counted(count, "node")));
        }
        if self.longest_route > DEFAULT_TTL {
            faults.push(format!(
                "Routes are up to {} hops long, and Linux gives a packet {DEFAULT_TTL}: raise the hosts' TTL, or add a link across.",
                self.longest_route
            ));
        }
        let grade = match (self.problem_count, faults.is_empty() && self.steady.is_none()) {
            (1.., _) => Grade::Broken,
            (0, false) => Grade::Impaired,
            (0, true) => Grade::Sound,
        };
        let mut sentences = faults;
        if let Some(steady) = self.steady {
            let (routed, arriving) = (100.0 * steady.pairs_routed, 100.0 * steady.packets_delivered);
            sentences.push(format!(
                "On these lossy links, on average from {:.0} s on, {routed:.1}% of pairs have a route and {arriving:.1}% \
                 of packets arrive.", steady.from_s
            ));
        }
        if sentences.is_empty() {
            sentences.push("Every live node reaches every other, and no event cuts any off.".into());
        }
        (grade, sentences)
    }
}
