//! An outcome as text and as a page.

use std::fmt;

use super::{
    bridges::Bridge,
    final_state::NodeOutcome,
    loops::MOST_WATCHED_NODES,
    naming::LookupOutcome,
    outcome::{EventOutcome, Outcome},
    scenario::Scenario,
    steady::Sample,
    verdict::TERMS,
    weak_points::{EXAMPLES, WeakPoint},
};
use crate::{
    page::{Axis, Drawing, DrawnNode, HtmlPage, Marker, Plot, Series},
    text::{counted, quoted, some_of, some_quoted},
};

/// The last is shown only for a network with gateways.
const COLUMNS: [&str; 10] = [
    "at",
    "event",
    "converged",
    "delivering",
    "messages",
    "bytes",
    "addresses changed",
    "parts",
    "cut off",
    "without Internet",
];

impl EventOutcome {
    fn row(&self) -> Vec<String> {
        vec![
            format!("{:.2} s", self.at_s),
            self.event.escape_debug().to_string().replace("\\\"", "\""),
            format!("{:.2} s", self.converged_s),
            self.delivering_s.map_or("-".into(), |seconds| format!("{seconds:.2} s")),
            self.messages.to_string(),
            self.bytes.to_string(),
            self.addresses_changed.to_string(),
            self.parts.to_string(),
            self.cut_off.to_string(),
            self.without_internet.map_or("-".into(), |count| count.to_string()),
        ]
    }
}

const WEAK_COLUMNS: [&str; 5] = ["rank", "if this fails", "cut off", "without Internet", "among those cut off"];
const NO_WEAK_POINT: &str = "No single link or node cuts any other off, or takes its Internet away.";
/// How many weak points the text lists, and the page draws. The JSON has them all.
const WORST: usize = 10;
const WEAK_POINTS_ON_PAGE: usize = 1000;

fn weak_rows(points: &[WeakPoint], most: usize) -> Vec<Vec<String>> {
    let row = |(rank, point): (usize, &WeakPoint)| {
        let names = Vec::from_iter(point.nodes.iter().map(|name| quoted(name))).join(" to ");
        vec![
            rank.to_string(),
            format!("{} {names}", if point.nodes.len() == 1 { "node" } else { "link" }),
            point.cut_off.to_string(),
            point.without_internet.map_or("-".into(), |count| count.to_string()),
            some_quoted(&point.cut_off_examples, point.cut_off),
        ]
    };
    (1..).zip(points).take(most).map(row).collect()
}

/// The columns in `left` hold words, and the others numbers.
fn write_table(f: &mut fmt::Formatter<'_>, columns: &[&str], left: &[usize], rows: Vec<Vec<String>>) -> fmt::Result {
    let header = Vec::from_iter(columns.iter().map(|&name| name.to_owned()));
    let rows = Vec::from_iter([header].into_iter().chain(rows));
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<_> = (0..columns.len()).map(width).collect();
    for row in &rows {
        let cell = |(at, (cell, &width)): (usize, (&String, &usize))| match left.contains(&at) {
            true => format!("{cell:width$}"),
            false => format!("{cell:>width$}"),
        };
        writeln!(f, "{}", Vec::from_iter(row.iter().zip(&widths).enumerate().map(cell)).join("  ").trim_end())?;
    }
    writeln!(f)
}

const BRIDGE_COLUMNS: [&str; 4] = ["g-node", "age", "length", "systems"];

impl Bridge {
    fn row(&self) -> Vec<String> {
        vec![self.gnode.clone(), format!("{:.1} s", self.age_s), self.systems.len().to_string(), self.system_list()]
    }

    fn system_list(&self) -> String {
        self.systems.iter().map(|name| name.escape_debug().to_string()).collect::<Vec<_>>().join(", ")
    }
}

impl fmt::Display for LookupOutcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} on node {} at {:.2} s: {}", self.name, self.node.escape_debug(), self.at_s, self.result)?;
        for address in &self.addresses {
            write!(f, " {address}")?;
        }
        self.took_s.map_or(Ok(()), |seconds| write!(f, ", after {seconds:.3} s"))
    }
}

impl Outcome {
    fn event_table(&self) -> (&'static [&'static str], Vec<Vec<String>>) {
        let has_gateways = self.events.iter().any(|event| event.without_internet.is_some());
        let width = COLUMNS.len() - usize::from(!has_gateways);
        (&COLUMNS[..width], self.events.iter().map(|event| event.row().into_iter().take(width).collect()).collect())
    }

    fn facts(&self) -> Vec<(&'static str, String)> {
        let per_node_second = self.bytes as f64 / (self.nodes.max(1) as f64 * self.simulated_s);
        let kib = |bytes: f64| bytes / 1024.0;
        let memory = (kib(self.map_bytes_per_node), kib(self.most_map_bytes as f64));
        let (nodes, links) = (counted(self.nodes, "node"), counted(self.links, "link"));
        let mut facts = vec![
            ("network", format!("{nodes}, {links}, levels {}, seed {}", self.levels, self.seed)),
            ("simulated", format!("{:.1} s", self.simulated_s)),
            (
                "sent",
                format!("{} messages, {} bytes ({per_node_second:.0} a node a second)", self.messages, self.bytes),
            ),
            ("routes a node", format!("{:.1}, at most {}", self.routes_per_node, self.most_routes)),
            ("map memory a node", format!("{:.1} KiB, at most {:.1} KiB", memory.0, memory.1)),
            (
                "stretch",
                if self.stretch > 0.0 { format!("{:.3}", self.stretch) } else { "none: no pair delivers".into() },
            ),
            ("longest route", counted(self.longest_route as usize, "hop")),
            (
                "loops on the way",
                match self.loops {
                    _ if self.nodes > MOST_WATCHED_NODES => "not watched in so large a network".into(),
                    0 => "0".into(),
                    loops => format!("{loops}, the longest for {:.2} s", self.longest_loop_s),
                },
            ),
            ("addresses changed", self.addresses_changed.to_string()),
            (
                "addresses guarded",
                self.addresses_guarded_since_s.map_or("not at the end".into(), |at| format!("since {at:.1} s")),
            ),
            ("connectivity identities", self.connectivity_identities.to_string()),
            ("bridges", format!("{} built, {} standing", self.bridges_built, self.bridges.len())),
        ];
        if let Some(steady) = self.steady {
            facts.extend([
                ("on lossy links", format!("means from {:.1} s on", steady.from_s)),
                ("pairs with a route", format!("{:.1}%", 100.0 * steady.pairs_routed)),
                ("packets that arrive", format!("{:.1}%", 100.0 * steady.packets_delivered)),
                ("route changes", format!("{:.1} a node a minute", steady.route_changes_per_node_minute)),
                ("routing traffic", format!("{:.0} bytes a node a second", steady.bytes_per_node_second)),
            ]);
        }
        if let count @ 1.. = self.unreliable_links.len() {
            let first = self.unreliable_links.iter().take(EXAMPLES);
            let links = Vec::from_iter(first.map(|[a, b]| format!("{} to {}", quoted(a), quoted(b))));
            facts.push(("unreliable links", format!("{count} ({})", some_of(&links, count))));
        }
        if self.most_name_records > 0 {
            facts.push(("records of names a node", format!("at most {}", self.most_name_records)));
        }
        facts
    }

    /// One self-contained HTML page.
    pub fn page(&self, title: &str, scenario: &Scenario) -> String {
        let plot = |y: Axis, series| Plot {
            x: Axis::linear("time", "s"),
            series,
            y,
            markers: self.events.iter().skip(1).map(|it| Marker { x: it.at_s, label: it.event.clone() }).collect(),
        };
        let rate = |pair: &[Sample]| {
            let span = (pair[1].at_s - pair[0].at_s) * self.nodes as f64;
            (pair[1].at_s, (pair[1].bytes - pair[0].bytes) as f64 / span)
        };
        let traffic = self.samples.windows(2).map(rate).filter(|(_, rate)| *rate > 0.0 && rate.is_finite());
        let traffic = vec![Series::new("sent by each node", traffic)];
        let share = |name, value: fn(&Sample) -> f64| {
            Series::new(name, self.samples.iter().map(|sample| (sample.at_s, 100.0 * value(sample))))
        };
        let mut reachability = vec![
            share("of all pairs of live nodes", |sample| sample.reach.of_live),
            share("of the pairs that links still join", |sample| sample.reach.of_connected),
        ];
        reachability.extend(self.steady.map(|_| share("packets that arrive", |sample| sample.reach.packets)));
        let node = |node: &NodeOutcome| DrawnNode {
            detail: match node.address.zip(node.ip) {
                Some((address, ip)) if node.identities > 1 => {
                    format!("{address}, {ip}, {} identities", node.identities)
                }
                Some((address, ip)) => format!("{address}, {ip}"),
                None => (if node.alive { "no address" } else { "dead" }).into(),
            },
            dead: !node.alive,
            gnodes: node
                .address
                .iter()
                .flat_map(|it| (1..it.depth()).rev().map(|at| it.position(at).to_string()))
                .collect(),
        };
        let drawing = Drawing {
            topology: self.roamed.as_ref().unwrap_or(&scenario.topology),
            nodes: self.state.iter().map(node).collect(),
            cut: self.cut.clone(),
            apart: self.apart.clone(),
            weak: self.weak_points.iter().flatten().take(WORST).map(|point| point.place).collect(),
        };
        let mut page = HtmlPage::new(title);
        let (grade, sentences) = self.verdict();
        page.verdict(grade, sentences)
            .problems(&self.problems)
            .problem_count(self.problem_count)
            .facts("Summary", self.facts().into_iter().chain([("invariants", self.invariants())]))
            .notes("About the topology", &self.notes)
            .notes("Splits that ended with a move", self.unbridged_splits.iter().map(ToString::to_string))
            .notes("Lookups", self.lookups.iter().map(ToString::to_string))
            .drawing("The network at the end", &drawing);
        match self.weak_points.as_deref() {
            None => &mut page,
            Some([]) => page.notes("Weak points", [NO_WEAK_POINT]),
            Some(points) => {
                page.table(&counted(points.len(), "weak point"), &WEAK_COLUMNS, &weak_rows(points, WEAK_POINTS_ON_PAGE))
            }
        };
        if !self.bridges.is_empty() {
            page.table("Bridges at the end", &BRIDGE_COLUMNS, &Vec::from_iter(self.bridges.iter().map(Bridge::row)));
        }
        let (columns, events) = self.event_table();
        page.plot("Traffic", &plot(Axis::log("sent by each node", "bytes/s"), traffic))
            .plot("Reachability", &plot(Axis::percent("pairs that deliver"), reachability))
            .table("Events", columns, &events)
            .terms(&TERMS)
            .html()
    }

    fn invariants(&self) -> String {
        match (self.problem_count, self.judged) {
            (0, true) => "all hold".into(),
            (0, false) => "not judged: lossy links kept the network from settling".into(),
            (count, _) => counted(count, "problem"),
        }
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for note in &self.notes {
            writeln!(f, "note: {note}")?;
        }
        let (columns, events) = self.event_table();
        write_table(f, columns, &[1], events)?;
        match self.weak_points.as_deref() {
            None => {}
            Some([]) => writeln!(f, "{NO_WEAK_POINT}\n")?,
            Some(points) => {
                let rest = if points.len() > WORST { "; --json and --report have the rest" } else { "" };
                writeln!(f, "{}, the worst first{rest}:", counted(points.len(), "weak point"))?;
                write_table(f, &WEAK_COLUMNS, &[1, 4], weak_rows(points, WORST))?;
            }
        }
        for (label, value) in self.facts() {
            writeln!(f, "{label:25}{value}")?;
        }
        for bridge in &self.bridges {
            let (gnode, age, systems) = (&bridge.gnode, bridge.age_s, bridge.system_list());
            writeln!(f, "{:25}for g-node {gnode}, {age:.1} s old, through {systems}", "bridge")?;
        }
        for lookup in &self.lookups {
            writeln!(f, "{:25}{lookup}", "lookup")?;
        }
        for split in &self.unbridged_splits {
            writeln!(f, "{:25}{split}", "note")?;
        }
        writeln!(f, "{:25}{}", "invariants", self.invariants())?;
        for problem in &self.problems {
            writeln!(f, "{:25}{problem}", "BROKEN")?;
        }
        writeln!(f, "{:25}{}", "verdict", self.verdict().1.join(" "))
    }
}
