//! A node's view of the network, drawn as a tree of g-nodes or as a graph.

use clap::ValueEnum;
use litemap::LiteMap;
use serde::Serialize;

use super::{table::with_header, view::Map};

#[derive(Clone, Copy, ValueEnum)]
pub enum Format {
    /// The g-nodes that this node is in, each with its members
    Tree,
    /// A NetJSON NetworkGraph, which `ntkd sim` and `ntkd lab` read
    Netjson,
    /// For Graphviz
    Dot,
}

impl Format {
    pub(super) fn draw(self, map: &Map) -> String {
        match self {
            Self::Tree => tree(map),
            Self::Netjson => serde_json::to_string_pretty(&Graph::of(map)).unwrap_or_default() + "\n",
            Self::Dot => Graph::of(map).dot(),
        }
    }
}

fn tree(map: &Map) -> String {
    let first = |prefixes: &[String]| prefixes.first().cloned().unwrap_or_default();
    let mut rows = Vec::new();
    // An own g-node comes last among its siblings, so that its members follow it and no branch has to pass them.
    for (depth, own) in map.own.iter().rev().enumerate() {
        let branch = |mark| if depth == 0 { String::new() } else { format!("{}{mark}- ", "   ".repeat(depth - 1)) };
        for route in map.routes.iter().filter(|route| route.level == own.level) {
            let mut row = vec![branch('|') + &route.gnode, first(&route.prefixes), route.nodes.to_string()];
            if let Some(path) = route.paths.iter().find(|path| path.in_use) {
                row.extend([path.cost.to_string(), path.exit()]);
            }
            rows.push(row);
        }
        let mut row = vec![branch('`') + &own.gnode, first(&own.prefixes), own.nodes.to_string()];
        row.extend(["0", "this node"].map(str::to_owned).into_iter().filter(|_| own.level == 0));
        rows.push(row);
    }
    with_header(&["G-NODE", "PREFIX", "NODES", "COST", "WAY"], rows)
}

#[derive(Serialize)]
struct Graph<'a> {
    r#type: &'a str,
    protocol: &'a str,
    version: &'a str,
    metric: &'a str,
    router_id: &'a str,
    nodes: Vec<Node<'a>>,
    links: Vec<Link<'a>>,
}

#[derive(Serialize)]
struct Node<'a> {
    id: &'a str,
    properties: Properties<'a>,
}

#[derive(Default, Serialize)]
struct Properties<'a> {
    nodes: u32,
    prefixes: &'a [String],
}

#[derive(Serialize)]
struct Link<'a> {
    source: &'a str,
    target: &'a str,
    cost: u32,
}

impl<'a> Graph<'a> {
    /// A map holds paths and not links. So the links are the paths' steps, and a step costs what it adds to a path.
    fn of(map: &'a Map) -> Self {
        let here = map.address.as_str();
        let (mut nodes, mut distances) = (LiteMap::<_, _>::new(), LiteMap::<_, _>::new());
        if let Some(own) = map.own.first() {
            nodes.insert(here, Properties { nodes: 1, prefixes: &own.prefixes });
        }
        for route in &map.routes {
            distances.insert(route.gnode.as_str(), route.paths.iter().map(|path| path.cost).min().unwrap_or(0));
        }
        let distance = |id| distances.get(id).copied().unwrap_or(0);
        // With each cost, whether it is a mere bound: one from a step that ends no path.
        let mut steps = LiteMap::<_, _>::new();
        for route in &map.routes {
            nodes.insert(&route.gnode, Properties { nodes: route.nodes, prefixes: &route.prefixes });
            for path in &route.paths {
                let hops = path.hops.iter().map(String::as_str);
                for (from, to) in [here].into_iter().chain(hops.clone()).zip(hops).filter(|(from, to)| from != to) {
                    nodes.entry(to).or_default();
                    let is_last = to == route.gnode;
                    let step = (!is_last, distance(from).abs_diff(if is_last { path.cost } else { distance(to) }));
                    let known = steps.entry((from.min(to), from.max(to))).or_insert(step);
                    *known = step.min(*known);
                }
            }
        }
        let link = |((source, target), (_, cost)): (_, (_, u32))| Link { source, target, cost: cost.max(1) };
        Self {
            r#type: "NetworkGraph",
            protocol: "QSPN",
            version: env!("CARGO_PKG_VERSION"),
            metric: "cost",
            router_id: here,
            nodes: nodes.into_iter().map(|(id, properties)| Node { id, properties }).collect(),
            links: steps.into_iter().map(link).collect(),
        }
    }

    fn dot(&self) -> String {
        // Rust's quoting escapes all that could end a string of DOT's.
        let nodes = self.nodes.iter().map(|Node { id, properties }| match properties.nodes {
            _ if *id == self.router_id => format!("  {id:?} [style=filled];\n"),
            count if id.ends_with('*') => format!("  {id:?} [shape=box, label={:?}];\n", format!("{id} ({count})")),
            _ => format!("  {id:?};\n"),
        });
        let links = self.links.iter().map(|it| format!("  {:?} -- {:?} [label={}];\n", it.source, it.target, it.cost));
        format!("graph ntkd {{\n{}}}\n", String::from_iter(nodes.chain(links)))
    }
}
