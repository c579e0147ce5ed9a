//! NetJSON's NetworkGraph and NetworkCollection, and the JSON of meshnet-lab, meshviewer, NetworkX and D3, which is a
//! NetworkGraph but for its keys.

use std::collections::{BTreeMap, HashSet};

use anyhow::{Context, Error, Result, anyhow, bail, ensure};
use serde_json::value::RawValue;

use super::{
    builder::{Owner, TopologyBuilder},
    quality::LinkQuality,
};
use crate::text::{Text, quoted};

const SHAPE: &str = r#"write an object such as {"links": [{"source": "a", "target": "b"}]}"#;

/// Values stay raw, so that each knows its line and long numeric ids keep every digit.
type Object<'a> = BTreeMap<String, &'a RawValue>;

struct JsonLink<'a> {
    raw: &'a RawValue,
    ends: [&'a RawValue; 2],
    quality: LinkQuality,
}

pub(super) fn read(text: &Text, mut builder: TopologyBuilder) -> Result<TopologyBuilder> {
    if text.body.trim_start().starts_with('[') {
        return Err(text.error(1, format!("the file is a list, not a graph: {SHAPE}")));
    }
    let mut top: Object = serde_json::from_str(&text.body)
        .map_err(|error| text.error(error.line(), format!("not a graph in JSON: {error}")))?;
    let (Some(collection), false) = (top.remove("collection"), top.contains_key("links")) else {
        add_graph(text, &mut builder, top, None)?;
        return Ok(builder);
    };
    ignore_rest(&mut builder, Owner::File, &top, &["type"]);
    let mut graphs = 0;
    for item in list(text, collection, "collection")? {
        let fields =
            object(item).ok_or_else(|| error_at(text, item, anyhow!("the collection holds no object here")))?;
        match fields.get("type").and_then(|kind| string(kind)).filter(|kind| kind != "NetworkGraph") {
            Some(kind) => builder.ignore(Owner::File, &kind),
            None => {
                add_graph(text, &mut builder, fields, Some(item))?;
                graphs += 1;
            }
        }
    }
    if graphs == 0 {
        return Err(error_at(text, collection, anyhow!("the collection holds no NetworkGraph")));
    }
    if graphs > 1 {
        builder.note(format!("the collection's {graphs} graphs are merged, and nodes with one id are one node"));
    }
    Ok(builder)
}

fn error_at(text: &Text, value: &RawValue, cause: Error) -> Error {
    text.error_at(value.get().as_ptr().addr() - text.body.as_ptr().addr(), cause)
}

fn object(value: &RawValue) -> Option<Object<'_>> {
    serde_json::from_str(value.get()).ok()
}

fn string(value: &RawValue) -> Option<String> {
    serde_json::from_str(value.get()).ok()
}

fn list<'a>(text: &Text, value: &'a RawValue, key: &str) -> Result<Vec<&'a RawValue>> {
    serde_json::from_str(value.get()).map_err(|_| error_at(text, value, anyhow!("\"{key}\" is not a list")))
}

fn ignore_rest(builder: &mut TopologyBuilder, owner: Owner, fields: &Object, read: &[&str]) {
    for key in fields.keys().filter(|key| !read.contains(&key.as_str())) {
        builder.ignore(owner, key);
    }
}

/// `raw` is the graph, if it is part of a collection.
fn add_graph(text: &Text, builder: &mut TopologyBuilder, mut graph: Object, raw: Option<&RawValue>) -> Result<()> {
    graph.retain(|_, value| value.get() != "null");
    // NetworkX says `edges`.
    let Some((key, links)) = ["links", "edges"].into_iter().find_map(|key| Some((key, *graph.get(key)?))) else {
        let cause = anyhow!("there is no list of \"links\": {SHAPE}");
        return Err(if let Some(raw) = raw { error_at(text, raw, cause) } else { text.error(1, cause) });
    };
    ignore_rest(builder, Owner::File, &graph, &["type", "nodes", key]);
    let listed = graph.get("nodes").map_or(Ok(Vec::new()), |nodes| add_nodes(text, builder, nodes))?;
    let parse = |raw| parse_link(builder, raw).map_err(|cause| error_at(text, raw, cause));
    let parsed = list(text, links, key)?.into_iter().map(parse).collect::<Result<Vec<_>>>()?;
    let by_index = are_indexes(&listed, &parsed).map_err(|cause| error_at(text, links, cause))?;
    if by_index {
        builder.note("the links' numbers are places in the list of nodes, counted from 0".into());
    }
    let name = |end: &RawValue| match index(end) {
        Some(index) if by_index => listed.get(index).cloned().with_context(|| {
            format!("no node has the id {index}, and the list of nodes ends at place {}", listed.len() - 1)
        }),
        _ => id(end),
    };
    for JsonLink { raw, ends, quality } in parsed {
        let added = name(ends[0]).and_then(|source| builder.link(&source, &name(ends[1])?, quality));
        added.map_err(|cause| error_at(text, raw, cause))?;
    }
    Ok(())
}

/// Gives the ids in their order, if the nodes are a list.
fn add_nodes(text: &Text, builder: &mut TopologyBuilder, nodes: &RawValue) -> Result<Vec<String>> {
    if let Some(by_id) = object(nodes) {
        for (id, node) in by_id {
            ignore_rest(builder, Owner::Node, &object(node).unwrap_or_default(), &[]);
            builder.node(&id).map_err(|cause| error_at(text, node, cause))?;
        }
        return Ok(Vec::new());
    }
    let add = |node| add_node(builder, node).map_err(|cause| error_at(text, node, cause));
    list(text, nodes, "nodes")?.into_iter().map(add).collect()
}

fn add_node(builder: &mut TopologyBuilder, node: &RawValue) -> Result<String> {
    let name = match object(node) {
        None => id(node)?,
        Some(fields) => {
            let key = ["id", "node_id", "name"].into_iter().find(|&key| fields.contains_key(key));
            let key = key.context("a node has no \"id\"")?;
            let name = id(fields[key])?;
            // Only `ntkd mesh` gives a node these two properties.
            let properties = fields.get("properties").and_then(|it| object(it)).unwrap_or_default();
            if let (Some(_), Some(gateway)) = (properties.get("state"), properties.get("gateway")) {
                let label = fields.get("label").and_then(|it| string(it)).unwrap_or_default();
                builder.router(&name, &label, gateway.get() == "true")?;
                ignore_rest(builder, Owner::Node, &fields, &[key, "label", "properties", "local_addresses"]);
            } else {
                ignore_rest(builder, Owner::Node, &fields, &[key]);
            }
            name
        }
    };
    builder.node(&name).map(|()| name)
}

/// `7`, `7.0` and `"7"` are the same node.
fn id(value: &RawValue) -> Result<String> {
    let raw = value.get();
    if raw.starts_with(|c: char| c.is_ascii_digit() || c == '-') {
        let whole = raw.split_once('.').filter(|(_, fraction)| fraction.bytes().all(|digit| digit == b'0'));
        return Ok(whole.map_or(raw, |(whole, _)| whole).to_owned());
    }
    string(value).with_context(|| format!("{} is no node id: write a string or a number", quoted(raw)))
}

fn index(value: &RawValue) -> Option<usize> {
    id(value).ok()?.parse().ok()
}

/// D3 names a link's ends by their places in the list of nodes. That shows when they are all numbers, and no ids.
fn are_indexes(listed: &[String], links: &[JsonLink]) -> Result<bool> {
    let numbers: Option<Vec<usize>> = links.iter().flat_map(|link| link.ends).map(index).collect();
    let Some(numbers) = numbers.filter(|numbers| !numbers.is_empty() && !listed.is_empty()) else { return Ok(false) };
    let ids: HashSet<&str> = listed.iter().map(String::as_str).collect();
    let matches =
        links.iter().flat_map(|link| link.ends).filter(|end| id(end).is_ok_and(|id| ids.contains(&*id))).count();
    if matches > 0 {
        ensure!(
            matches == numbers.len()
                || links.iter().any(|link| link.ends[0].get().starts_with('"'))
                || numbers.iter().any(|&number| number >= listed.len()),
            "the links' numbers could be ids or places in the list of nodes: write the ids, in quotes"
        );
        return Ok(false);
    }
    ensure!(ids.len() == listed.len(), "the links go by places, but two nodes have one name: give each its own \"id\"");
    Ok(true)
}

fn parse_link<'a>(builder: &mut TopologyBuilder, raw: &'a RawValue) -> Result<JsonLink<'a>> {
    let Some(mut fields) = object(raw) else {
        let Ok(ends) = serde_json::from_str(raw.get()) else {
            bail!("{} is no link: write an object with a \"source\" and a \"target\"", quoted(raw.get()));
        };
        return Ok(JsonLink { raw, ends, quality: LinkQuality::default() });
    };
    let mut end = |key| fields.remove(key).with_context(|| format!("a link has no \"{key}\""));
    let ends = [end("source")?, end("target")?];
    let properties = fields.remove("properties").and_then(object).unwrap_or_default();
    let as_text = |value: &RawValue| string(value).unwrap_or_else(|| value.get().to_owned());
    let values = Vec::from_iter(properties.iter().chain(&fields).map(|(key, value)| (key, as_text(value))));
    let quality = builder.quality(values.iter().map(|(key, value)| (key.as_str(), value.as_str())))?;
    Ok(JsonLink { raw, ends, quality })
}
