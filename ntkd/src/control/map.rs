//! A node's view of the network, drawn as a tree of g-nodes or as a graph.

use clap::ValueEnum;
use litemap::LiteMap;
use serde::Serialize;

use super::table::with_header;
use crate::view::{MapView, named};

#[derive(Clone, Copy, ValueEnum)]
pub enum MapFormat {
    /// The g-nodes that this node is in, each with its members
    Tree,
    /// A NetJSON NetworkGraph, which `ntkd sim` and `ntkd lab` read
    Netjson,
    /// For Graphviz
    Dot,
}

impl MapFormat {
    pub(super) fn draw(self, map: &MapView) -> String {
        match self {
            Self::Tree => tree(map),
            Self::Netjson => serde_json::to_string_pretty(&NetJsonGraph::of(map)).unwrap_or_default() + "\n",
            Self::Dot => NetJsonGraph::of(map).dot(),
        }
    }
}

fn tree(map: &MapView) -> String {
    let first = |prefixes: &[String]| prefixes.first().cloned().unwrap_or_default();
    let mut rows = Vec::new();
    // An own g-node comes last among its siblings, so that its members follow it and no branch has to pass them.
    for (depth, own) in map.own.iter().rev().enumerate() {
        let branch = |mark| if depth == 0 { String::new() } else { format!("{}{mark}- ", "   ".repeat(depth - 1)) };
        for route in map.routes.iter().filter(|route| route.level == own.level) {
            let mut row =
                vec![branch('|') + &named(&route.gnode, &route.name), first(&route.prefixes), route.nodes.to_string()];
            if let Some(path) = route.paths.iter().find(|path| path.in_use) {
                row.extend([path.cost.to_string(), path.exit()]);
            }
            rows.push(row);
        }
        let name = if own.level == 0 { &map.name } else { &None };
        let mut row = vec![branch('`') + &named(&own.gnode, name), first(&own.prefixes), own.nodes.to_string()];
        if own.level == 0 {
            row.extend(["0", "this node"].map(str::to_owned));
        }
        rows.push(row);
    }
    with_header(&["G-NODE", "PREFIX", "NODES", "COST", "WAY"], rows)
}

#[derive(Serialize)]
struct NetJsonGraph<'a> {
    r#type: &'a str,
    protocol: &'a str,
    version: &'a str,
    metric: &'a str,
    router_id: &'a str,
    nodes: Vec<NetJsonNode<'a>>,
    links: Vec<NetJsonLink<'a>>,
}

#[derive(Serialize)]
struct NetJsonNode<'a> {
    id: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    label: Option<&'a str>,
    properties: NodeProperties<'a>,
}

#[derive(Default, Serialize)]
struct NodeProperties<'a> {
    nodes: u32,
    prefixes: &'a [String],
}

#[derive(Serialize)]
struct NetJsonLink<'a> {
    source: &'a str,
    target: &'a str,
    cost: u32,
}

/// What is known of a link's cost. An exact figure sorts before an estimate.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct LinkCost {
    /// It comes from a hop in the middle of a path, whose own cost is not known.
    is_estimate: bool,
    cost: u32,
}

impl<'a> NetJsonGraph<'a> {
    /// A map holds paths and not links. So the links are the paths' steps, and a step costs what it adds to a path.
    fn of(map: &'a MapView) -> Self {
        let here = map.address.as_str();
        let (mut nodes, mut distances) = (LiteMap::<_, _>::new(), LiteMap::<_, _>::new());
        if let Some(own) = map.own.first() {
            nodes.insert(here, NodeProperties { nodes: 1, prefixes: &own.prefixes });
        }
        for route in &map.routes {
            distances.insert(route.gnode.as_str(), route.paths.iter().map(|path| path.cost).min().unwrap_or(0));
        }
        let distance = |id| distances.get(id).copied().unwrap_or(0);
        let mut steps = LiteMap::<_, _>::new();
        for route in &map.routes {
            nodes.insert(&route.gnode, NodeProperties { nodes: route.nodes, prefixes: &route.prefixes });
            for path in &route.paths {
                let hops = path.hops.iter().map(String::as_str);
                for (from, to) in [here].into_iter().chain(hops.clone()).zip(hops).filter(|(from, to)| from != to) {
                    nodes.entry(to).or_default();
                    let is_last = to == route.gnode;
                    let cost = distance(from).abs_diff(if is_last { path.cost } else { distance(to) });
                    let step = LinkCost { is_estimate: !is_last, cost };
                    let known = steps.entry((from.min(to), from.max(to))).or_insert(step);
                    *known = step.min(*known);
                }
            }
        }
        let link = |((source, target), LinkCost { cost, .. })| NetJsonLink { source, target, cost: cost.max(1) };
        let label = |id| match id == here {
            true => map.name.as_deref(),
            false => map.routes.iter().find(|route| route.gnode == id)?.name.as_deref(),
        };
        Self {
            r#type: "NetworkGraph",
            protocol: "QSPN",
            version: env!("CARGO_PKG_VERSION"),
            metric: "cost",
            router_id: here,
            nodes: nodes.into_iter().map(|(id, properties)| NetJsonNode { id, label: label(id), properties }).collect(),
            links: steps.into_iter().map(link).collect(),
        }
    }

    fn dot(&self) -> String {
        // Rust's quoting escapes all that could end a string of DOT's.
        let nodes = self.nodes.iter().map(|NetJsonNode { id, label, properties }| {
            let label = label.map(|name| format!("label={:?}", format!("{id} ({name})")));
            match (properties.nodes, label) {
                (_, Some(label)) if *id == self.router_id => format!("  {id:?} [style=filled, {label}];\n"),
                (_, Some(label)) => format!("  {id:?} [{label}];\n"),
                _ if *id == self.router_id => format!("  {id:?} [style=filled];\n"),
                (count, _) if id.ends_with('*') => {
                    format!("  {id:?} [shape=box, label={:?}];\n", format!("{id} ({count})"))
                }
                _ => format!("  {id:?};\n"),
            }
        });
        let links = self.links.iter().map(|it| format!("  {:?} -- {:?} [label={}];\n", it.source, it.target, it.cost));
        format!("graph ntkd {{\n{}}}\n", String::from_iter(nodes.chain(links)))
    }
}
