//! Graphviz's DOT, as olsrd's dot_draw and `ntkd map --format dot` write it. Subgraphs are flattened.

use std::collections::HashSet;

use anyhow::Result;

use super::{
    builder::{Owner, TopologyBuilder},
    graph::MAX_LINKS,
    quality::LinkQuality,
    tokens::{Language, MAX_DEPTH, Token, Tokens},
};
use crate::text::Text;

const KINDS: [&str; 2] = ["graph", "digraph"];

type Attributes = Vec<(String, String)>;

/// Whether it begins as in `graph G {`. An edge list may have a node called `graph`, but no brace.
pub(super) fn is_dot(text: &Text) -> bool {
    Tokens::new(text, Language::Dot).and_then(|mut tokens| opening(&mut tokens)).is_ok()
}

fn opening(tokens: &mut Tokens) -> Result<()> {
    if tokens.is_keyword(&["strict"]) {
        tokens.advance()?;
    }
    if !tokens.is_keyword(&KINDS) {
        return Err(tokens.unexpected("a graph"));
    }
    tokens.advance()?;
    if tokens.next != Token::Mark('{') {
        tokens.value("a name")?;
    }
    tokens.expect('{')
}

struct Document<'a> {
    text: &'a Text<'a>,
    tokens: Tokens<'a>,
    builder: TopologyBuilder,
    /// The nodes that have statements of their own, each with its offset.
    declared: Vec<(String, usize)>,
    /// What olsrd draws as nodes, but are prefixes.
    networks: HashSet<String>,
    dead_links: usize,
    pairs: usize,
}

pub(super) fn read(text: &Text, builder: TopologyBuilder) -> Result<TopologyBuilder> {
    let mut tokens = Tokens::new(text, Language::Dot)?;
    opening(&mut tokens)?;
    let (declared, networks) = Default::default();
    let mut document = Document { text, tokens, builder, declared, networks, dead_links: 0, pairs: 0 };
    document.statements(LinkQuality::default(), 0)?;
    let Document { tokens, mut builder, declared, networks, dead_links, .. } = document;
    if tokens.next != Token::End {
        return Err(tokens.error("the graph has ended, and the file goes on: keep one graph a file"));
    }
    for (name, offset) in declared.iter().filter(|(name, _)| !networks.contains(name)) {
        builder.mention(name).map_err(|cause| text.error_at(*offset, cause))?;
    }
    if !networks.is_empty() {
        builder
            .note(format!("networks that olsrd announces (HNA) left out, as they are no routers: {}", networks.len()));
    }
    builder.note_dead_links(dead_links);
    Ok(builder)
}

impl Document<'_> {
    /// Reads up to the closing brace, and gives the nodes that were named. `defaults` are those of `edge [...]`.
    fn statements(&mut self, mut defaults: LinkQuality, depth: usize) -> Result<Vec<String>> {
        if depth > MAX_DEPTH {
            return Err(self.tokens.error(format!("subgraphs nest deeper than the limit of {MAX_DEPTH}")));
        }
        let mut named = Vec::new();
        while !self.tokens.skip('}')? {
            let offset = self.tokens.offset;
            if self.tokens.is_keyword(&["graph", "node", "edge"]) {
                let (is_edge, is_node) = (self.tokens.is_keyword(&["edge"]), self.tokens.is_keyword(&["node"]));
                self.tokens.advance()?;
                let attributes = self.attributes()?;
                if is_edge {
                    defaults = self.quality(&attributes, offset)?.or(defaults);
                } else {
                    self.ignore(if is_node { Owner::Node } else { Owner::File }, &attributes);
                }
            } else if self.tokens.next != Token::Mark(';') {
                named.extend(self.statement(defaults, depth)?);
            }
            self.tokens.skip(';')?;
        }
        Ok(named)
    }

    /// A node, a subgraph, a chain of edges between those, or `key = value`.
    fn statement(&mut self, defaults: LinkQuality, depth: usize) -> Result<Vec<String>> {
        let offset = self.tokens.offset;
        let mut chain = vec![self.operand(defaults, depth)?];
        if self.tokens.skip('=')? {
            self.builder.ignore(Owner::File, &chain.concat().concat());
            return self.tokens.value("a value").map(|_| Vec::new());
        }
        while self.tokens.next == Token::Edge {
            self.tokens.advance()?;
            chain.push(self.operand(defaults, depth)?);
        }
        let attributes = self.attributes()?;
        let has_label = |label: &str| attributes.iter().any(|(key, value)| key == "label" && value == label);
        if chain.len() == 1 || has_label("INFINITE") {
            match chain.len() {
                1 => self.ignore(Owner::Node, &attributes),
                _ => self.dead_links += 1,
            }
            self.declared.extend(chain.concat().into_iter().map(|name| (name, offset)));
        } else if has_label("HNA") {
            self.declared.extend(chain[0].iter().map(|name| (name.clone(), offset)));
            self.networks.extend(chain[1..].concat());
        } else {
            let quality = self.quality(&attributes, offset)?.or(defaults);
            for ends in chain.windows(2) {
                self.link_all(&ends[0], &ends[1], quality).map_err(|cause| self.text.error_at(offset, cause))?;
            }
        }
        Ok(if depth > 0 { chain.concat() } else { Vec::new() })
    }

    fn link_all(&mut self, sources: &[String], targets: &[String], quality: LinkQuality) -> Result<()> {
        // Two long lists of one name would take hours, and add no link.
        self.pairs = self.pairs.saturating_add(sources.len().saturating_mul(targets.len()));
        anyhow::ensure!(self.pairs <= 4 * MAX_LINKS, "the network has more than the limit of {MAX_LINKS} links");
        for source in sources {
            for target in targets {
                self.builder.link(source, target, quality)?;
            }
        }
        Ok(())
    }

    /// The nodes of a subgraph, or of a list such as `a, b`.
    fn operand(&mut self, defaults: LinkQuality, depth: usize) -> Result<Vec<String>> {
        if self.tokens.is_keyword(&["subgraph"]) {
            self.tokens.advance()?;
            if self.tokens.next != Token::Mark('{') {
                self.tokens.value("the subgraph's name")?;
            }
        }
        if self.tokens.skip('{')? {
            return self.statements(defaults, depth + 1);
        }
        let mut names = Vec::new();
        loop {
            names.push(self.string("a node")?);
            // A port says only where on the node the line ends. More parts mean an address that lacks its quotes.
            for _ in 0..2 {
                if self.tokens.skip(':')? {
                    self.tokens.value("a port")?;
                    self.builder.ignore(Owner::Link, ":port");
                }
            }
            if !self.tokens.skip(',')? {
                return Ok(names);
            }
        }
    }

    fn string(&mut self, what: &str) -> Result<String> {
        let mut text = self.tokens.value(what)?;
        while self.tokens.skip('+')? {
            text += &self.tokens.value("a string")?;
        }
        // Graphviz reads `roof-2` as two nodes, which nobody means.
        if matches!(&self.tokens.next, Token::Word(word) if word.starts_with('-')) {
            return Err(self.tokens.error("a name has a hyphen: put quotes around it"));
        }
        Ok(text)
    }

    fn attributes(&mut self) -> Result<Attributes> {
        let mut attributes = Vec::new();
        while self.tokens.skip('[')? {
            while !self.tokens.skip(']')? {
                let key = self.tokens.value("an attribute")?;
                let value = if self.tokens.skip('=')? { self.string("a value")? } else { String::new() };
                attributes.push((key, value));
                let _ = self.tokens.skip(',')? || self.tokens.skip(';')?;
            }
        }
        Ok(attributes)
    }

    fn quality(&mut self, attributes: &Attributes, offset: usize) -> Result<LinkQuality> {
        let values = attributes.iter().map(|(key, value)| (key.as_str(), value.as_str()));
        self.builder.quality(values).map_err(|cause| self.text.error_at(offset, cause))
    }

    fn ignore(&mut self, owner: Owner, attributes: &[(String, String)]) {
        for (key, _) in attributes {
            self.builder.ignore(owner, key);
        }
    }
}
