//! GML, as NetworkX, yEd and the Internet Topology Zoo write it.

use std::collections::{HashMap, HashSet};

use anyhow::{Context, Result};

use super::{
    builder::{Owner, TopologyBuilder},
    tokens::{Language, MAX_DEPTH, Token, Tokens},
};
use crate::text::{Text, canonical, quoted, trim};

/// A `node [...]` or an `edge [...]`. A list inside it has an empty value.
struct Element {
    offset: usize,
    values: Vec<(String, String)>,
}

impl Element {
    fn get(&self, key: &str) -> Option<&str> {
        self.values.iter().find(|(known, _)| known == key).map(|(_, value)| value.as_str())
    }
}

/// Whether `graph [` comes first, or after a few pairs such as `Creator "yFiles"`.
pub(super) fn is_gml(text: &Text) -> bool {
    Tokens::new(text, Language::Gml).and_then(|mut tokens| opening(&mut tokens)).is_ok()
}

/// Gives the keys that come before the graph.
fn opening(tokens: &mut Tokens) -> Result<Vec<String>> {
    let mut keys = Vec::new();
    while !tokens.is_keyword(&["graph"]) && keys.len() < 10 {
        keys.push(tokens.value("a key")?);
        tokens.value("a value")?;
    }
    if !tokens.is_keyword(&["graph"]) {
        return Err(tokens.unexpected("a graph"));
    }
    tokens.advance()?;
    tokens.expect('[').map(|()| keys)
}

/// Reads up to the closing bracket.
fn element(tokens: &mut Tokens, depth: usize) -> Result<Element> {
    if depth > MAX_DEPTH {
        return Err(tokens.error(format!("lists nest deeper than the limit of {MAX_DEPTH}")));
    }
    let (offset, mut values) = (tokens.offset, Vec::new());
    while !tokens.skip(']')? {
        values.push((tokens.value("a key")?, value(tokens, depth)?));
    }
    Ok(Element { offset, values })
}

fn value(tokens: &mut Tokens, depth: usize) -> Result<String> {
    if tokens.skip('[')? { element(tokens, depth + 1).map(|_| String::new()) } else { tokens.value("a value") }
}

pub(super) fn read(text: &Text, mut builder: TopologyBuilder) -> Result<TopologyBuilder> {
    let mut tokens = Tokens::new(text, Language::Gml)?;
    let mut unread = opening(&mut tokens)?;
    let (mut nodes, mut edges) = (Vec::new(), Vec::new());
    while !tokens.skip(']')? {
        let key = tokens.value("a key")?;
        if key == "node" || key == "edge" {
            tokens.expect('[')?;
            (if key == "node" { &mut nodes } else { &mut edges }).push(element(&mut tokens, 0)?);
        } else {
            value(&mut tokens, 0)?;
            unread.push(key);
        }
    }
    if tokens.next != Token::End {
        return Err(tokens.error("the graph has ended, and the file goes on: keep one graph a file"));
    }
    for key in unread {
        builder.ignore(Owner::File, &key);
    }
    let name_key = name_key(&nodes);
    let mut names = HashMap::new();
    for node in &nodes {
        add_node(&mut builder, node, name_key, &mut names).map_err(|cause| text.error_at(node.offset, cause))?;
    }
    for edge in &edges {
        add_edge(&mut builder, edge, &names).map_err(|cause| text.error_at(edge.offset, cause))?;
    }
    Ok(builder)
}

/// NetworkX keeps the names in the labels. Other files repeat labels, and then only the ids tell nodes apart.
fn name_key(nodes: &[Element]) -> &'static str {
    let labels = nodes.iter().filter_map(|node| node.get("label")).map(|label| canonical(trim(label)));
    let distinct: HashSet<_> = labels.filter(|label| !label.is_empty()).collect();
    if distinct.len() == nodes.len() { "label" } else { "id" }
}

fn add_node<'a>(
    builder: &mut TopologyBuilder,
    node: &'a Element,
    name_key: &str,
    names: &mut HashMap<&'a str, &'a str>,
) -> Result<()> {
    let (id, name) = node.get("id").zip(node.get(name_key)).context("a node has no id")?;
    anyhow::ensure!(names.insert(id, name).is_none_or(|it| it == name), "two nodes have the id {}", quoted(id));
    for (key, _) in node.values.iter().filter(|(key, _)| key != "id" && key != name_key) {
        builder.ignore(Owner::Node, key);
    }
    builder.node(name)
}

fn add_edge(builder: &mut TopologyBuilder, edge: &Element, names: &HashMap<&str, &str>) -> Result<()> {
    let end = |key| {
        let id = edge.get(key).with_context(|| format!("an edge has no {key}"))?;
        let name = if names.is_empty() { Some(id) } else { names.get(id).copied() };
        name.with_context(|| format!("no node has the id {}", quoted(id)))
    };
    let values = edge.values.iter().filter(|(key, _)| key != "source" && key != "target");
    let quality = builder.quality(values.map(|(key, value)| (key.as_str(), value.as_str())))?;
    builder.link(end("source")?, end("target")?, quality)
}
