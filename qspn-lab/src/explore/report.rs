//! An exploration as text and as a page.

use std::fmt;

use qspn_core::classic::{Algorithm, Disjointness, Interest, Keep};

use super::{
    exploration::Arrival,
    outcome::{NodeCounts, Outcome, PairCounts},
    setup::Method,
};
use crate::{
    page::{Axis, Drawing, DrawnNode, HtmlPage, Plot, Series},
    rows,
    topology::Topology,
};

const COLUMNS: [&str; 6] = ["flux", "received", "routes", "reaches", "best", "node"];
/// More starters than this are counted, not named.
const NAMED_STARTERS: usize = 8;

impl PairCounts {
    /// Whether every pair has a route, and whether every pair has the best one.
    fn answers(&self) -> [String; 2] {
        let answer = |count: usize, example: &Option<[String; 2]>| match example {
            None => format!("yes, all {count} connected pairs"),
            Some([from, to]) => format!("no, {count} of {} (not {} to {})", self.connected, shown(from), shown(to)),
        };
        let not_best = self.first_detour.clone().or(self.first_missing.clone());
        [answer(self.with_route, &self.first_missing), answer(self.with_best_route, &not_best)]
    }
}

/// A name as one word that cannot steer a terminal.
fn shown(name: &str) -> String {
    if name.contains(char::is_control) { format!("{name:?}") } else { rows::field(name).to_string() }
}

fn spelt<'a>(names: impl IntoIterator<Item = &'a String>) -> String {
    names.into_iter().map(|name| shown(name)).collect::<Vec<_>>().join(" ")
}

impl Arrival<'_> {
    /// The time, the kind of packet, its body with the receiver last, and what came of it.
    pub fn line(&self, topology: &Topology) -> String {
        let body = spelt(self.packet.nodes().chain([self.node]).filter_map(|node| topology.names.get(node)));
        let learnt = if self.interesting { "new route" } else { "nothing new" };
        let fate = if self.copies == 0 { "ends".to_owned() } else { format!("sends {}", self.copies) };
        format!("{:9.6} {} {body}: {learnt}, {fate}", self.at.as_secs_f64(), self.packet.label())
    }
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Interest { keep, asymmetric } = match self {
            Self::Routes => return f.write_str("generated routes"),
            Self::Simplified => return f.write_str("simplified routes"),
            Self::Flood(Algorithm::Tp) => return f.write_str("TP flood"),
            Self::Flood(Algorithm::Atp) => return f.write_str("acyclic TP"),
            Self::Flood(Algorithm::Ctp) => return f.write_str("continuous TP"),
            Self::Flood(Algorithm::V1) => return f.write_str("QSPN v1"),
            Self::Flood(Algorithm::V2(interest)) => *interest,
        };
        f.write_str(if asymmetric { "asymmetric QSPN v2" } else { "QSPN v2" })?;
        match keep {
            Keep::All => f.write_str(", no MaxRoutes"),
            Keep::Best(limit, None) => write!(f, ", MaxRoutes {limit}"),
            Keep::Best(limit, Some(Disjointness::Similarity)) => write!(f, ", MaxRoutes {limit}, similarity"),
            Keep::Best(limit, Some(Disjointness::Counters)) => write!(f, ", MaxRoutes {limit}, counters"),
        }
    }
}

impl Outcome {
    fn facts(&self) -> Vec<(&'static str, String)> {
        let starters = match self.starters.len() {
            ..=NAMED_STARTERS => spelt(&self.starters),
            count => format!("{count} nodes"),
        };
        let mut facts = vec![
            ("algorithm", self.algorithm.clone()),
            ("network", format!("{} nodes, {} links", self.nodes.len(), self.links)),
            ("starters", starters),
            ("mean flux", format!("{:.2}", self.mean_flux)),
            ("packets", self.packets.to_string()),
            ("time", format!("{:.3} s", self.time_s)),
        ];
        facts.extend(["a route to all", "the best route"].into_iter().zip(self.download.answers()));
        let upload = self.upload.iter().flat_map(PairCounts::answers);
        facts.extend(["an upload route to all", "the best upload route"].into_iter().zip(upload));
        facts
    }

    fn rows(&self) -> Vec<Vec<String>> {
        let row = |it: &NodeCounts| {
            let counts = [it.flux, it.received, it.routes as u64, it.reaches as u64, it.best as u64];
            counts.iter().map(u64::to_string).chain([shown(&it.id)]).collect()
        };
        self.nodes.iter().map(row).collect()
    }

    /// One self-contained HTML page.
    pub fn page(&self, title: &str, topology: &Topology) -> String {
        let flux = series("flux", self.nodes.iter().map(|node| node.flux));
        let plot = flux_plot(vec![flux]);
        let node = |it: &NodeCounts| DrawnNode {
            detail: format!("flux {}, reaches {}", it.flux, it.reaches),
            ..DrawnNode::default()
        };
        HtmlPage::new(title)
            .facts("Summary", self.facts())
            .plot("Flux of each node", &plot)
            .notes("Notes", &self.notes)
            .drawing(
                "The network",
                &Drawing {
                    topology,
                    nodes: self.nodes.iter().map(node).collect(),
                    cut: Vec::new(),
                    apart: Vec::new(),
                    weak: Vec::new(),
                },
            )
            .table("Nodes", &COLUMNS, &self.rows())
            .notes("Routes", self.walked.iter().flatten().map(spelt))
            .html()
    }
}

/// One count for each node.
pub(super) fn series(name: &str, counts: impl Iterator<Item = u64>) -> Series {
    Series::new(name, counts.enumerate().map(|(at, count)| (at as f64, count as f64)))
}

pub(super) fn flux_plot(series: Vec<Series>) -> Plot {
    Plot::new(Axis::linear("node, in the topology's order", ""), Axis::linear("packets", ""), series)
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for note in &self.notes {
            writeln!(f, "note: {note}")?;
        }
        for route in self.walked.iter().flatten() {
            writeln!(f, "route: {}", spelt(route))?;
        }
        for row in [COLUMNS.map(str::to_owned).to_vec()].into_iter().chain(self.rows()) {
            let Some((name, counts)) = row.split_last() else { continue };
            for count in counts {
                write!(f, "{count:>8}  ")?;
            }
            writeln!(f, "{name}")?;
        }
        writeln!(f)?;
        for (label, value) in self.facts() {
            writeln!(f, "{label:25}{value}")?;
        }
        Ok(())
    }
}
