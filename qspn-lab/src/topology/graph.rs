//! A network's nodes and links.

use std::time::Duration;

use anyhow::{Context, Result};

use crate::text::{canonical, quoted};

pub(super) const MAX_NODES: usize = 100_000;
pub(super) const MAX_LINKS: usize = 500_000;

/// An undirected graph. A node is its index in `names`.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Topology {
    /// Each node's name.
    pub names: Vec<String>,
    /// Sorted by their ends, with `a < b` and no pair twice.
    pub links: Vec<Link>,
    /// Where each node stands, if a generator knows.
    pub(crate) places: Option<Vec<(f64, f64)>>,
    /// The nodes that share their uplinks, if the file is one of `ntkd mesh`.
    pub gateways: Vec<usize>,
    /// For people: what was dropped or merged, and whether the network falls in parts.
    pub notes: Vec<String>,
}

/// A link, with the qualities that its file gave it.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Link {
    /// The end with the lower index.
    pub a: usize,
    /// The end with the higher index.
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
    /// Nodes named `0`, `1` and so on. Repeats, self-loops and links to nodes beyond `nodes` are left out.
    pub fn from_links(nodes: usize, links: impl IntoIterator<Item = (usize, usize)>) -> Self {
        let links = links.into_iter().map(|(a, b)| Link::between(a, b));
        let mut links: Vec<Link> = links.filter(|link| link.a != link.b && link.b < nodes).collect();
        links.sort_by_key(|link| (link.a, link.b));
        links.dedup();
        Self {
            names: (0..nodes).map(|node| node.to_string()).collect(),
            links,
            places: None,
            gateways: Vec::new(),
            notes: Vec::new(),
        }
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
