//! The experiments' tables and plots: as Markdown, as JSON and as a page.

use std::fmt;

use serde::Serialize;

use crate::page::{HtmlPage, Plot};

/// The results of [`experiments`](super::experiments()). They display as Markdown tables.
#[derive(Debug, Serialize)]
pub struct Findings {
    pub(super) tables: Vec<FindingsTable>,
    /// Invariants that the daemon broke, which would make its figures worthless.
    pub problems: Vec<String>,
    pub(super) comparisons: Vec<Comparison>,
}

/// One of the paper's results beside ours.
#[derive(Debug, Serialize)]
pub(super) struct Comparison {
    pub agrees: bool,
    pub text: String,
}

impl Comparison {
    /// The paper's figures are rounded, and its delays unknown, so a tenth more or less counts as the same.
    pub fn of_figures(what: &str, paper: f64, ours: f64) -> Self {
        Self {
            agrees: (ours - paper).abs() <= paper / 10.0,
            text: format!("{what}: {paper} in the paper, and {ours:.2} here."),
        }
    }
}

#[derive(Debug, Serialize)]
pub(super) struct FindingsTable {
    pub title: String,
    pub columns: Vec<&'static str>,
    pub rows: Vec<Vec<String>>,
    #[serde(skip)]
    pub plots: Vec<(&'static str, Plot)>,
}

/// What the two sides count, for a page that is read without the docs.
const COUNTED: [&str; 6] = [
    "QSPN is the Quantum Shortest Path Netsukuku. Its version 2 explores with tracer packets, which record the nodes \
     that they pass. The daemon uses their successor, the ETP or extended tracer packet.",
    "Flux: the distinct tracer packets that a node starts or forwards, with MaxRoutes 1 unless stated. Each holds one walk.",
    "ETPs: those that a node of the daemon sends on its one radio. Each holds up to a frame of paths. Hellos, probes \
     and the signals that settle addresses are not counted.",
    "QSPN v2 learns a route to every node. The daemon learns one to each g-node in view, which is less to learn; \
     \"its routes\" are those in a node's kernel table.",
    "A tracer packet's time ends when the last one arrives. Its nodes have their ids and know their links at once.",
    "The daemon's time ends at its last change of routes. It includes finding neighbours and settling addresses, or \
     waiting up to a minute to measure a changed link.",
];

impl Findings {
    /// One self-contained HTML page.
    pub fn page(&self) -> String {
        let mut page = HtmlPage::new("The experiments of the 2007 QSPN paper");
        let those = |agrees| self.comparisons.iter().filter(move |it| it.agrees == agrees).map(|it| &it.text);
        page.problems(&self.problems)
            .notes("What agrees with the paper, to within 10%", those(true))
            .notes("What does not", those(false))
            .notes("What is counted", COUNTED);
        for table in &self.tables {
            page.table(&table.title, &table.columns, &table.rows);
            for (heading, plot) in &table.plots {
                page.plot(heading, plot);
            }
        }
        page.html()
    }
}

/// Markdown that lines up in a terminal too.
impl fmt::Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for FindingsTable { title, columns, rows, .. } in &self.tables {
            let header: Vec<_> = columns.iter().map(|&it| it.to_owned()).collect();
            let width = |at: usize| rows.iter().chain([&header]).map(|row| row[at].chars().count()).max().unwrap_or(0);
            let rule = (0..header.len()).map(|at| "-".repeat(width(at))).collect();
            writeln!(f, "\n### {title}\n")?;
            for row in [&header, &rule].into_iter().chain(rows) {
                for (at, cell) in row.iter().enumerate() {
                    write!(f, "| {cell:0$} ", width(at))?;
                }
                writeln!(f, "|")?;
            }
        }
        Ok(())
    }
}
