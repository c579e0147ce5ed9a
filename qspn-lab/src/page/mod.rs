//! A report as one HTML page that needs no other file and no network.

mod colouring;
mod drawing;
mod forces;
mod html;
mod layout;
mod plot;
mod scale;
#[cfg(test)]
mod tests;

pub(crate) use drawing::{Drawing, DrawnNode};
use html::{Escaped, put};
pub(crate) use plot::Marker;
pub use plot::{Plot, Series};
use qspn_report::{MAP_SCRIPT, MAP_STYLE};
pub use scale::Axis;

use crate::text::counted;

/// Problems beyond these fold away, so that they do not bury the rest of the page.
const PROBLEMS_IN_VIEW: usize = 10;

/// How a run went.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Grade {
    Sound,
    /// The network is split or lossy, which is no fault of the protocol's.
    Impaired,
    Broken,
}

/// Parts appear in the order that they are added, but the verdict and the problems always come first. All text is escaped.
#[derive(Debug)]
pub(crate) struct HtmlPage {
    title: String,
    verdict: String,
    problems: Vec<String>,
    /// With those that are not listed.
    problem_count: usize,
    body: String,
}

impl HtmlPage {
    pub fn new(title: &str) -> Self {
        Self {
            title: title.to_owned(),
            verdict: String::new(),
            problems: Vec::new(),
            problem_count: 0,
            body: String::new(),
        }
    }

    pub fn verdict(&mut self, grade: Grade, sentences: Vec<String>) -> &mut Self {
        let class = match grade {
            Grade::Sound => "sound",
            Grade::Impaired => "impaired",
            Grade::Broken => "broken",
        };
        self.verdict = format!("<section class=\"wide verdict {class}\">{}</section>\n", Escaped(&sentences.join(" ")));
        self
    }

    pub fn problem_count(&mut self, count: usize) -> &mut Self {
        self.problem_count = count;
        self
    }

    /// Words and what they mean.
    pub fn terms(&mut self, terms: &[(&str, &str)]) -> &mut Self {
        self.section("wide", "Terms", |out| {
            out.push_str("<dl>");
            for (term, meaning) in terms {
                put!(out, "<dt>{}<dd>{}", Escaped(term), Escaped(meaning));
            }
            out.push_str("</dl>");
        })
    }

    pub fn problems(&mut self, problems: impl IntoIterator<Item = impl AsRef<str>>) -> &mut Self {
        self.problems.extend(problems.into_iter().map(|problem| problem.as_ref().to_owned()));
        self
    }

    /// A plain list, left out if it is empty.
    pub fn notes(&mut self, heading: &str, notes: impl IntoIterator<Item = impl AsRef<str>>) -> &mut Self {
        let notes: Vec<_> = notes.into_iter().collect();
        if !notes.is_empty() {
            self.section("wide", heading, |out| list(out, &notes));
        }
        self
    }

    /// Labels and their values. Fact tables and plots that follow one another stand side by side.
    pub fn facts(
        &mut self,
        heading: &str,
        facts: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>,
    ) -> &mut Self {
        self.section("facts", heading, |out| {
            out.push_str("<table>");
            for (label, value) in facts {
                put!(out, "<tr><th scope=row>{}<td>{}", Escaped(label.as_ref()), Escaped(value.as_ref()));
            }
            out.push_str("</table>");
        })
    }

    /// Columns that mostly hold numbers align to the right, and a long table scrolls.
    pub fn table(&mut self, heading: &str, columns: &[&str], rows: &[Vec<String>]) -> &mut Self {
        let alignment = |column: usize| {
            let cells = rows.iter().filter_map(|row| row.get(column));
            let numbers = cells.filter(|cell| cell.starts_with(|c: char| c.is_ascii_digit())).count();
            if numbers * 2 > rows.len() { " class=number" } else { "" }
        };
        let alignments: Vec<&str> = (0..columns.len()).map(alignment).collect();
        self.section("wide", heading, |out| {
            out.push_str("<div class=scroll><table><thead><tr>");
            for (name, alignment) in columns.iter().zip(&alignments) {
                put!(out, "<th{alignment}>{}", Escaped(name));
            }
            out.push_str("<tbody>");
            for row in rows {
                out.push_str("<tr>");
                for (column, cell) in row.iter().enumerate() {
                    put!(out, "<td{}>{}", alignments.get(column).unwrap_or(&""), Escaped(cell));
                }
            }
            out.push_str("</table></div>");
        })
    }

    pub fn plot(&mut self, heading: &str, plot: &Plot) -> &mut Self {
        self.section("plot", heading, |out| plot.write(out))
    }

    pub fn drawing(&mut self, heading: &str, drawing: &Drawing) -> &mut Self {
        self.section("wide", heading, |out| drawing.write(out))
    }

    pub fn html(&self) -> String {
        let mut out = String::new();
        put!(
            out,
            "<!doctype html>\n<html lang=en><meta charset=utf-8>\
             <meta name=viewport content=\"width=device-width,initial-scale=1\">\
             <meta http-equiv=Content-Security-Policy \
             content=\"default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'\">\
             <title>{title}</title>\n<style>\n{MAP_STYLE}{}</style>\n<main><h1>{title}</h1>\n",
            include_str!("page.css"),
            title = Escaped(&self.title),
        );
        out.push_str(&self.verdict);
        self.write_problems(&mut out);
        let start = "document.querySelectorAll('.map').forEach(zoomable)";
        put!(out, "{}</main>\n<script>\n{MAP_SCRIPT}{start}</script></html>\n", self.body);
        out
    }

    fn write_problems(&self, out: &mut String) {
        let count = self.problems.len().max(self.problem_count);
        if count == 0 {
            return;
        }
        put!(out, "<section class=\"wide problems\"><h2>{}</h2>", counted(count, "problem"));
        let (shown, folded) = self.problems.split_at(self.problems.len().min(PROBLEMS_IN_VIEW));
        list(out, shown);
        if !folded.is_empty() {
            put!(out, "<details><summary>{} more</summary>", folded.len());
            list(out, folded);
            out.push_str("</details>");
        }
        out.push_str("</section>\n");
    }

    fn section(&mut self, class: &str, heading: &str, content: impl FnOnce(&mut String)) -> &mut Self {
        put!(self.body, "<section class={class}><h2>{}</h2>", Escaped(heading));
        content(&mut self.body);
        self.body.push_str("</section>\n");
        self
    }
}

fn list(out: &mut String, items: &[impl AsRef<str>]) {
    out.push_str("<ul>");
    for item in items {
        put!(out, "<li>{}", Escaped(item.as_ref()));
    }
    out.push_str("</ul>");
}
