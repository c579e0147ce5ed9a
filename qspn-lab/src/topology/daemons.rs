//! What other routing daemons print: olsrd's tables are read, and babeld's dump is refused.

use anyhow::{Context, Result};

use super::builder::{Owner, TopologyBuilder};
use crate::text::{Text, trim};

const TOPOLOGY_COLUMNS: [&str; 2] = ["Dest. IP", "Last hop IP"];

/// Fails on the output of babeld's `dump` or `monitor`, or of its SIGUSR1.
pub(super) fn refuse_babeld(text: &Text) -> Result<()> {
    let is_babelds = |line: &str| {
        matches!(
            Vec::from_iter(line.split_whitespace().take(5))[..],
            [
                "add" | "change" | "flush",
                "neighbour" | "route" | "xroute" | "interface",
                _,
                "address" | "prefix" | "up",
                _
            ] | ["Neighbour", _, "dev", _, "reach"]
                | ["My", "id", _, "seqno", _]
        )
    };
    let cause = "this is babeld's dump, which has one router's neighbours and routes, and not the network's links: \
                 list each router with its neighbours, as in `roof,mast`, or export NetJSON from your map";
    text.body.lines().position(is_babelds).map_or(Ok(()), |at| Err(text.error(at + 1, cause)))
}

/// A table that is copied from a web page has spaces that do not break.
fn with_plain_spaces(text: &Text) -> String {
    text.body.replace('\u{a0}', " ")
}

fn table_name(line: &str) -> Option<&str> {
    trim(line).strip_prefix("Table:").map(trim)
}

/// Whether it has one of the tables of olsrd's txtinfo. A title of another table may begin in the same way.
pub(super) fn is_olsrd(text: &Text) -> bool {
    let body = with_plain_spaces(text);
    let mut lines = body.lines().map(trim).filter(|line| !line.is_empty()).peekable();
    let first_columns = [TOPOLOGY_COLUMNS[0], "Local IP", "IP address", "Destination"];
    while let Some(line) = lines.next() {
        let has_columns = lines.peek().is_some_and(|next| first_columns.iter().any(|it| next.starts_with(it)));
        if (table_name(line).is_some() && has_columns) || line.contains(TOPOLOGY_COLUMNS[1]) {
            return true;
        }
    }
    false
}

pub(super) fn read_olsrd(text: &Text, mut builder: TopologyBuilder) -> Result<TopologyBuilder> {
    let (mut columns, mut has_topology, mut dead_links) = (None, false, 0);
    let body = with_plain_spaces(text);
    for (number, line) in (1..).zip(body.lines().map(trim)) {
        if let Some(name) = table_name(line) {
            columns = None;
            if name != "Topology" {
                builder.ignore(Owner::File, line);
            }
        } else if let Some((_, rest)) = line.split_once(TOPOLOGY_COLUMNS[1]) {
            (columns, has_topology) = (Some(Vec::from_iter(rest.split_whitespace())), true);
        } else if let Some(columns) = &columns
            && !line.is_empty()
            && !line.starts_with('#')
        {
            let is_dead = add_link(&mut builder, columns, line).map_err(|cause| text.error(number, cause))?;
            dead_links += usize::from(is_dead);
        }
    }
    if !has_topology {
        return Err(text.error(1, "these tables of olsrd's are about one router: ask its txtinfo for /topology"));
    }
    builder.note_dead_links(dead_links);
    Ok(builder)
}

/// Returns true, and adds only its ends, if olsrd has given the link up.
fn add_link(builder: &mut TopologyBuilder, columns: &[&str], line: &str) -> Result<bool> {
    let mut fields = line.split_whitespace();
    let (target, source) = fields.next().zip(fields.next()).context("a link needs two addresses")?;
    let values = Vec::from_iter(columns.iter().copied().zip(fields));
    if values.contains(&("Cost", "INFINITE")) {
        return builder.mention(source).and_then(|()| builder.mention(target)).map(|()| true);
    }
    let quality = builder.quality(values.into_iter())?;
    builder.link(source, target, quality).map(|()| false)
}
