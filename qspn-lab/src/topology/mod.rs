//! Networks to simulate: generated from a spec such as `grid:7x7`, or read from a file.

mod builder;
mod edge_list;
mod generate;
mod graphml;
mod json;
mod quality;

use std::{path::Path, time::Duration};

use anyhow::{Context, Result};

use crate::text::{self, Text, canonical, quoted};

const MAX_NODES: usize = 100_000;
const MAX_LINKS: usize = 500_000;

/// An undirected graph. A node is its index in `names`.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Topology {
    pub names: Vec<String>,
    /// Sorted by their ends, with `a < b` and no pair twice.
    pub links: Vec<Link>,
    /// Where each node stands, if a generator knows.
    pub(crate) places: Option<Vec<(f64, f64)>>,
    /// For people: what was dropped or merged, and whether the network falls in parts.
    pub notes: Vec<String>,
}

/// A link, with the qualities that its file gave it.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Link {
    pub a: usize,
    pub b: usize,
    /// One way.
    pub delay: Option<Duration>,
    /// The share of frames lost, from 0 to 1.
    pub loss: Option<f64>,
    /// In bits a second, never 0.
    pub bandwidth: Option<u64>,
}

impl Link {
    fn between(a: usize, b: usize) -> Self {
        Self { a: a.min(b), b: a.max(b), delay: None, loss: None, bandwidth: None }
    }
}

impl Topology {
    /// Generates the network that `spec` describes, or else reads the file of that name.
    /// `seed` scatters a `geo:N` that has no seed of its own.
    pub fn load(spec: &str, seed: u64) -> Result<Self> {
        if let Some(generated) = generate::from_spec(spec, seed) {
            return generated;
        }
        let bytes = text::read(Path::new(spec));
        let bytes = if spec.contains(['/', '.']) {
            bytes?
        } else {
            bytes.with_context(|| format!("{spec} is neither a file nor one of {}", generate::FORMS))?
        };
        Self::parse(spec, &bytes)
    }

    /// Reads a file in any of the formats, told apart by content. `name` is for messages.
    pub fn parse(name: &str, bytes: &[u8]) -> Result<Self> {
        let text = Text::decode(name, bytes)?;
        let content = text.body.trim_start();
        let named_json = Path::new(name).extension().is_some_and(|extension| extension.eq_ignore_ascii_case("json"));
        let builder = if content.starts_with('<') {
            graphml::read(&text)?
        } else if content.starts_with(['{', '[']) || (named_json && !content.is_empty()) {
            json::read(&text)?
        } else {
            edge_list::read(&text)?
        };
        builder.finish(name)
    }

    /// Nodes named `0`, `1` and so on. Repeats, self-loops and links to nodes beyond `nodes` are left out.
    pub fn from_links(nodes: usize, links: impl IntoIterator<Item = (usize, usize)>) -> Self {
        let links = links.into_iter().map(|(a, b)| Link::between(a, b));
        let mut links: Vec<Link> = links.filter(|link| link.a != link.b && link.b < nodes).collect();
        links.sort_by_key(|link| (link.a, link.b));
        links.dedup();
        Self { names: (0..nodes).map(|node| node.to_string()).collect(), links, places: None, notes: Vec::new() }
    }

    /// The node of that name, however its accents are composed.
    pub fn node(&self, name: &str) -> Result<usize> {
        let wanted = canonical(name);
        self.names.iter().position(|it| canonical(it) == wanted).with_context(|| {
            let some: Vec<_> = self.names.iter().take(3).map(|it| quoted(it)).collect();
            format!("no node is named {}: use the topology's names, such as {}", quoted(name), some.join(", "))
        })
    }

    /// Each node's neighbours, in ascending order.
    pub fn neighbours(&self) -> Vec<Vec<usize>> {
        let mut neighbours = vec![Vec::new(); self.names.len()];
        for link in &self.links {
            neighbours[link.a].push(link.b);
            neighbours[link.b].push(link.a);
        }
        neighbours
    }

    /// The connected parts, largest first, each with its nodes in ascending order.
    pub fn parts(&self) -> Vec<Vec<usize>> {
        let neighbours = self.neighbours();
        let mut seen = vec![false; neighbours.len()];
        let mut parts = Vec::new();
        for first in 0..neighbours.len() {
            let (mut part, mut waiting) = (Vec::new(), vec![first]);
            while let Some(node) = waiting.pop() {
                if !std::mem::replace(&mut seen[node], true) {
                    part.push(node);
                    waiting.extend(&neighbours[node]);
                }
            }
            if !part.is_empty() {
                part.sort_unstable();
                parts.push(part);
            }
        }
        parts.sort_by_key(|part| std::cmp::Reverse(part.len()));
        parts
    }
}
