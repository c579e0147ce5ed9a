//! Edge lists as text or CSV: a link a row, perhaps under a title and a header.

use std::collections::HashMap;

use anyhow::{Result, ensure};

use super::{
    builder::TopologyBuilder,
    graph::{MAX_LINKS, Topology},
    lookalikes,
    quality::{LinkQuality, Property},
};
use crate::{
    rows::{self, Row},
    text::{Text, quoted},
};

/// How many rows may come before the links.
const MAX_PREAMBLE: usize = 10;

/// Headings of a link's two ends, in lower case and without punctuation.
const ENDS: [(&str, &str); 19] = [
    ("source", "target"),
    ("source", "destination"),
    ("source", "dest"),
    ("src", "dst"),
    ("src", "dest"),
    ("src", "tgt"),
    ("from", "to"),
    ("origin", "destination"),
    ("start", "end"),
    ("router", "neighbour"),
    ("router", "neighbor"),
    ("node", "neighbour"),
    ("node", "neighbor"),
    ("node", "peer"),
    ("local", "remote"),
    ("von", "nach"),
    ("quelle", "ziel"),
    ("origen", "destino"),
    ("origine", "destinazione"),
];

/// Words for a node, as in the headings `node1` and `node2`.
const STEMS: [&str; 6] = ["node", "host", "router", "site", "endpoint", "vertex"];

/// What the columns hold.
struct LinkColumns {
    ends: (usize, usize),
    properties: Vec<(usize, Property)>,
    /// How many have a heading.
    named: usize,
}

pub(super) fn read(text: &Text, mut builder: TopologyBuilder) -> Result<TopologyBuilder> {
    // Many lists give each link once in each direction.
    let mut rows = rows::split(text, 2 * MAX_LINKS + MAX_PREAMBLE)?;
    rows.retain(|row| !is_rule(row));
    lookalikes::refuse(text, &rows)?;
    let found = (0..rows.len().min(MAX_PREAMBLE)).find_map(|at| Some((at, header(&rows[at], &rows[at + 1..])?)));
    let (titles, heading, mut columns) = match found {
        Some((at, columns)) => (at, Some(&rows[at]), columns),
        None => (count_titles(&rows), None, LinkColumns { ends: (0, 1), properties: Vec::new(), named: 0 }),
    };
    if let Some(heading) = heading {
        let others = heading.fields.iter().enumerate().filter(|(at, _)| ![columns.ends.0, columns.ends.1].contains(at));
        columns.properties = others.filter_map(|(at, name)| Some((at, builder.property(name)?))).collect();
    } else if could_be_header(&rows[titles..]) {
        let cause = "this could be a header, or a link that touches no other: start it with # if it is a header, and \
                     otherwise put `source` and `target` above it";
        return Err(text.error(rows[titles].line, cause));
    }
    for row in &rows[..titles] {
        let words = row.fields.iter().collect::<Vec<_>>().join(" ");
        if heading.is_none() && is_half_a_header(row, &rows) {
            return Err(text.error(row.line, "the header names one end of a link: it needs a source and a target"));
        }
        builder.note(format!("line {} skipped as a title or header: {}", row.line, quoted(&words)));
    }
    for (at, (column, property)) in columns.properties.iter().enumerate() {
        for (_, earlier) in &columns.properties[..at] {
            property.differs_from(earlier).map_err(|cause| text.error(rows[titles].line, cause))?;
        }
        if let Some(row) = point_among_commas(&rows[titles + 1..], *column) {
            let cause = "has a point in a column of decimal commas: write it with no mark for thousands";
            return Err(text.error(row.line, format!("{} {cause}", quoted(row.get(*column)))));
        }
    }
    let mut ignored = None;
    for row in &rows[titles..] {
        // Joined exports repeat their header.
        if heading.is_none_or(|heading| heading.fields != row.fields) {
            let unread = add_link(&mut builder, &columns, row).map_err(|cause| text.error(row.line, cause))?;
            ignored = ignored.or(unread.map(|field| (row.line, field)));
        }
    }
    if let Some((line, field)) = ignored {
        builder.note(format!("values with neither heading nor unit ignored, first {} on line {line}", quoted(field)));
    }
    Ok(builder)
}

/// Returns the first field that was left unread for want of a heading.
fn add_link<'a>(builder: &mut TopologyBuilder, columns: &LinkColumns, row: &'a Row) -> Result<Option<&'a str>> {
    let (source, target) = (row.get(columns.ends.0), row.get(columns.ends.1));
    ensure!(
        !source.is_empty() && !target.is_empty(),
        "a link needs two nodes, and this row has {}: name both, or start the line with # if it is a comment",
        [source, target]
            .into_iter()
            .find(|name| !name.is_empty())
            .map_or("none".to_owned(), |name| format!("only {}", quoted(name)))
    );
    let is_arrow = |field| ["-", "--", "->", "<->", "<-", "=>"].contains(&field);
    let (target, first_free) = if is_arrow(target) && columns.named == 0 { (row.get(2), 3) } else { (target, 2) };
    // An unquoted separator in a name or a number shifts every column after it.
    ensure!(
        columns.properties.is_empty() || row.fields.len() <= columns.named,
        "the row has {} fields and the header {}: put quotes around a value that holds the separator",
        row.fields.len(),
        columns.named
    );
    let mut quality = LinkQuality::default();
    for (column, property) in &columns.properties {
        quality.set(property, row.get(*column))?;
    }
    let mut unread = None;
    let free = Vec::from_iter(row.fields.iter().skip(columns.named.max(first_free)));
    let (free, dictionary) = free.split_at(free.iter().position(|field| field.starts_with("{'")).unwrap_or(free.len()));
    quality = builder.quality(entries(&dictionary.join(" ")))?.or(quality);
    for &field in free {
        if let Some((key, value)) = field.split_once('=') {
            quality = builder.quality([(key, value)].into_iter())?.or(quality);
        } else if !quality.set_unnamed(field)? && !["", "{}"].contains(&field) {
            unread = unread.or(Some(field));
        }
    }
    builder.link(source, target, quality)?;
    Ok(unread)
}

/// The keys and values of a dictionary as NetworkX writes it: `{'loss': 0.5, 'delay': '2ms'}`.
fn entries(dictionary: &str) -> impl Iterator<Item = (&str, &str)> {
    let pairs = dictionary.trim_start_matches("{'").trim_end_matches('}').split(", '");
    pairs.filter_map(|pair| pair.split_once("':")).map(|(key, value)| (key, value.trim_matches([' ', '\''])))
}

/// The line under the header of a table in Markdown.
fn is_rule(row: &Row) -> bool {
    row.fields.iter().all(|field| field.chars().all(|c| "-:".contains(c)))
        && row.fields.iter().any(|it| it.contains("--"))
}

/// Finds a value such as `1.200` where others such as `2,5` suggest that it means 1200.
fn point_among_commas(rows: &[Row], column: usize) -> Option<&Row> {
    rows.iter().find(|row| row.get(column).contains(','))?;
    rows.iter().find(|row| {
        let parts = row.get(column).split_once('.');
        parts.is_some_and(|(before, after)| before != "0" && after.bytes().take_while(u8::is_ascii_digit).count() == 3)
    })
}

/// Whether the first row is two plain words that no other row has, and either one of them is usual as a heading, or the
/// network is otherwise in one part.
fn could_be_header(rows: &[Row]) -> bool {
    let Some((first, below)) = rows.split_first().filter(|(_, below)| !below.is_empty()) else { return false };
    let is_word = |name: &str| name.contains(char::is_alphabetic) && !name.contains(char::is_numeric);
    let mut numbers = HashMap::new();
    let mut number = |name| {
        let next = numbers.len();
        *numbers.entry(name).or_insert(next)
    };
    let links = Vec::from_iter(below.iter().map(|row| (number(row.get(0)), number(row.get(1)))));
    let ends = [first.get(0), first.get(1)];
    let is_usual = |word: String| names_an_end(&word) || STEMS.contains(&word.as_str()) || word == "id";
    let is_one_part = || below.len() > 1 && Topology::from_links(numbers.len(), links).parts().len() == 1;
    ends.iter().all(|end| is_word(end) && !numbers.contains_key(end))
        && (ends.into_iter().map(plain).any(is_usual) || (ends[0] != ends[1] && is_one_part()))
}

fn is_half_a_header(row: &Row, rows: &[Row]) -> bool {
    rows.last().is_some_and(|last| last.fields.len() == row.fields.len()) && names_an_end(&plain(row.get(0)))
}

fn names_an_end(word: &str) -> bool {
    ENDS.iter().any(|&(source, target)| word == source || word == target)
}

/// Reads `row` as a header, if its words show that it is one.
fn header(row: &Row, below: &[Row]) -> Option<LinkColumns> {
    const MAX_COLUMNS: usize = 1000;
    let headings = || row.fields.iter().take(MAX_COLUMNS).take_while(|field| !field.contains(['=', '{']));
    let words: Vec<String> = headings().map(plain).collect();
    let column = |end: &str| {
        let names = |word: &str| matches!(word.strip_prefix(end), Some("" | "id" | "node" | "nodeid" | "name"));
        words.iter().position(|word| names(word))
    };
    let properties: Vec<_> =
        headings().enumerate().filter_map(|(at, name)| Some((at, Property::named(name)?))).collect();
    // A title such as "Links from Rome to Milan" has the words too, but is wider than the rows below.
    let fits = || below.is_empty() || below.iter().take(MAX_PREAMBLE).any(|next| next.fields.len() >= words.len());
    let named_ends = ENDS.into_iter().find_map(|(source, target)| column(source).zip(column(target)));
    let ends = named_ends.filter(|&(a, b)| a.max(b) == 1 || !properties.is_empty() || fits()).or_else(|| {
        let first = words.iter().position(|word| !word.is_empty())?;
        let qualities_follow = properties.first().is_some_and(|(at, _)| *at >= first + 2) && fits();
        (qualities_follow || numbered_ends(&words, below)).then_some((first, first + 1))
    })?;
    Some(LinkColumns { ends, properties, named: row.fields.len() })
}

/// `node1,node2` is a header, unless nodes below are named that way too.
fn numbered_ends(words: &[String], below: &[Row]) -> bool {
    let [first, second, ..] = words else { return false };
    STEMS.into_iter().any(|stem| {
        let suffixes = (first.strip_prefix(stem), second.strip_prefix(stem));
        matches!(suffixes, (Some("1"), Some("2")) | (Some("a"), Some("b")))
            && !below.is_empty()
            && !below.iter().flat_map(|row| [row.get(0), row.get(1)]).any(|name| plain(name).starts_with(stem))
    })
}

fn plain(heading: &str) -> String {
    heading.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// Without a known header, leading rows are titles if they look unlike the links and share no node with them.
fn count_titles(rows: &[Row]) -> usize {
    let numeric = |field: &str| field.starts_with(|c: char| c.is_ascii_digit());
    let is_title = |at: usize| {
        let (row, below) = (&rows[at], &rows[at + 1..]);
        let Some(last) = below.last() else { return false };
        let ends = [row.get(0), row.get(1)];
        if below.iter().any(|link| [link.get(0), link.get(1)].iter().any(|end| !end.is_empty() && ends.contains(end))) {
            return false;
        }
        let wordy =
            |column| !row.get(column).is_empty() && !numeric(row.get(column)) && !row.get(column).contains(['=', '{']);
        let over_numbers = |column| wordy(column) && below.iter().all(|link| numeric(link.get(column)));
        row.fields.len() == 1
            || (wordy(2) && (last.fields.len() == 2 || over_numbers(2)))
            || (over_numbers(0) && over_numbers(1))
            || (over_numbers(1) && Property::named(row.get(1)).is_some())
    };
    (0..rows.len().min(MAX_PREAMBLE)).take_while(|&at| is_title(at)).count()
}
