//! Formats that we do not read, and that would pass for an edge list of some other network.

use std::collections::HashSet;

use anyhow::Result;

use crate::{
    rows::Row,
    text::{Text, trim},
};

pub(super) fn refuse(text: &Text, rows: &[Row]) -> Result<()> {
    const LIST_LINKS: &str = "list its links one a row, as in `roof,mast`";
    let Some(first) = rows.first() else { return Ok(()) };
    let (format, cure) = if starts_graph(first) {
        ("Pajek, or broken DOT or GML", "convert it to GraphML")
    } else if is_trivial_graph(text, rows) {
        ("the Trivial Graph Format", "save it as GML or GraphML")
    } else if text.body.trim_start().starts_with("%%MatrixMarket") || is_matrix(rows) {
        ("a matrix", LIST_LINKS)
    } else if is_yaml(rows) {
        ("YAML", "convert it to JSON")
    } else if rows.iter().all(|row| is_key(row.get(0))) {
        ("a list of each node's neighbours", LIST_LINKS)
    } else {
        return Ok(());
    };
    Err(text.error(first.line, format!("this looks like {format}: {cure}")))
}

fn starts_graph(row: &Row) -> bool {
    let opens = row.fields.iter().any(|field| field.contains(['{', '[']) && !field.starts_with("{'") && field != "{}");
    let first = row.get(0).to_lowercase();
    let starts = |words: &[&str]| words.iter().any(|word| first.starts_with(word));
    starts(&["*vertices"]) || (opens && starts(&["graph", "digraph", "strict"]))
}

/// Numbered nodes with their labels, a line with `#` alone, and links between those numbers.
fn is_trivial_graph(text: &Text, rows: &[Row]) -> bool {
    let Some(mark) = text.body.lines().position(|line| trim(line) == "#") else { return false };
    let (nodes, links) = rows.split_at(rows.partition_point(|row| row.line <= mark));
    let ids: HashSet<&str> = nodes.iter().map(|row| row.get(0)).collect();
    !links.is_empty()
        && ids.len() == nodes.len()
        && links.iter().all(|row| ids.contains(row.get(0)) && ids.contains(row.get(1)))
        && nodes.iter().any(|row| !ids.contains(row.get(1)))
}

/// Square, and either with zeros on its diagonal, or with the same names along its top and its side.
fn is_matrix(rows: &[Row]) -> bool {
    let is_number = |field: &str| field.parse::<f64>().is_ok();
    let is_bare = rows.iter().enumerate().all(|(at, row)| {
        row.fields.len() == rows.len() && row.fields.iter().all(is_number) && row.get(at).parse() == Ok(0.0)
    });
    let is_labelled = rows.split_first().is_some_and(|(top, below)| {
        let corner = top.fields.len().checked_sub(below.len()).filter(|&corner| corner <= 1);
        corner.is_some_and(|corner| top.fields.iter().skip(corner).eq(below.iter().map(|row| row.get(0))))
            && below.iter().all(|row| row.fields.iter().skip(1).all(|field| field.is_empty() || is_number(field)))
            && below.len() >= 3
    });
    (is_bare && rows.len() >= 3) || is_labelled
}

/// A word with a colon after it. An IPv6 address may end in two.
fn is_key(field: &str) -> bool {
    field.split_whitespace().next().is_some_and(|word| word.ends_with(':') && !word.ends_with("::"))
}

fn is_yaml(rows: &[Row]) -> bool {
    let is_item = |row: &Row| row.get(0).split_whitespace().next() == Some("-");
    rows.windows(2).any(|pair| pair[0].fields.len() == 1 && is_key(pair[0].get(0)) && is_item(&pair[1]))
}
