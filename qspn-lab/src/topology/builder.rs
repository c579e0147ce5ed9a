//! Gathers the nodes and links that any format lists, and notes what was untidy about them.

use std::collections::{BTreeMap, BTreeSet, HashMap, btree_map::Entry};

use anyhow::{Result, ensure};

use super::{
    graph::{Link, MAX_LINKS, MAX_NODES, Topology},
    quality::{LinkQuality, Property},
};
use crate::text::{EXAMPLES, canonical, quoted, some_of, some_quoted, trim};

const MAX_NAME_CHARS: usize = 200;
/// How many ignored keys a note names.
const MAX_IGNORED: usize = 100;

/// How a file is read. Wiring between our own crates, and no promise.
#[derive(Clone, Copy, Debug, Default)]
pub struct ReadOptions {
    /// Takes a link's published quality as its loss. That makes a run far slower, so it is not the default.
    pub link_quality: bool,
}

/// What a key or a column describes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Owner {
    Link,
    Node,
    File,
}

#[derive(Default)]
pub(super) struct TopologyBuilder {
    options: ReadOptions,
    ignored: BTreeMap<Owner, BTreeSet<String>>,
    names: Vec<String>,
    index: HashMap<String, usize>,
    /// For each node, whether the file listed it, or only named it in a link.
    listed: Vec<bool>,
    links: BTreeMap<(usize, usize), LinkQuality>,
    /// The routers of a file from `ntkd mesh`, each with its label, and whether it is a gateway.
    routers: BTreeMap<usize, (String, bool)>,
    repeated_nodes: Tally,
    repeated_links: Tally,
    disagreements: Tally,
    self_loops: Tally,
    has_published_quality: bool,
    notes: Vec<String>,
}

/// How often something happened, with the first few cases.
#[derive(Default)]
struct Tally {
    count: usize,
    examples: Vec<String>,
}

impl Tally {
    fn add(&mut self, example: impl FnOnce() -> String) {
        self.count += 1;
        if self.examples.len() < EXAMPLES {
            self.examples.push(example());
        }
    }

    fn note(&self, what: &str) -> Option<String> {
        (self.count > 0).then(|| format!("{what}: {} ({})", self.count, some_of(&self.examples, self.count)))
    }
}

impl TopologyBuilder {
    pub fn new(options: ReadOptions) -> Self {
        Self { options, ..Self::default() }
    }

    /// Has a note name a key or a column that is not read.
    pub fn ignore(&mut self, owner: Owner, key: &str) {
        let keys = self.ignored.entry(owner).or_default();
        if keys.len() <= MAX_IGNORED && !keys.contains(key) && !trim(key).is_empty() {
            keys.insert(key.to_owned());
        }
    }

    /// The quality that a link's key or column names. Any other is noted as ignored.
    pub fn property(&mut self, key: &str) -> Option<Property> {
        let property = Property::named(key).filter(|it| self.options.link_quality || !it.is_published_quality());
        if property.is_none() {
            self.ignore(Owner::Link, key);
        }
        property
    }

    /// Reads a link's keys and their values.
    pub fn quality<'a>(&mut self, values: impl Iterator<Item = (&'a str, &'a str)>) -> Result<LinkQuality> {
        let mut quality = LinkQuality::default();
        for (key, value) in values {
            if let Some(property) = self.property(key) {
                quality.set(&property, value)?;
            }
        }
        Ok(quality)
    }

    /// Adds a node, in a format that need not list them.
    pub fn mention(&mut self, name: &str) -> Result<()> {
        self.intern(name).map(drop)
    }

    pub fn note_dead_links(&mut self, count: usize) {
        if count > 0 {
            self.note(format!("links of infinite cost left out: {count}"));
        }
    }

    pub fn node(&mut self, name: &str) -> Result<()> {
        let node = self.intern(name)?;
        if std::mem::replace(&mut self.listed[node], true) {
            self.repeated_nodes.add(|| quoted(name));
        }
        Ok(())
    }

    /// The router goes by its label in the end, unless another node has that too.
    pub fn router(&mut self, id: &str, label: &str, is_gateway: bool) -> Result<()> {
        let node = self.intern(id)?;
        self.routers.insert(node, (trim(label).to_owned(), is_gateway));
        Ok(())
    }

    fn apply_labels(&mut self) {
        for (&node, (label, _)) in &self.routers {
            let is_sound = (1..=MAX_NAME_CHARS).contains(&label.chars().count()) && !label.contains(char::is_control);
            if is_sound && *self.index.entry(canonical(label)).or_insert(node) == node {
                self.names[node].clone_from(label);
            }
        }
    }

    pub fn link(&mut self, source: &str, target: &str, quality: LinkQuality) -> Result<()> {
        self.has_published_quality |= quality.has_published_quality();
        let mut quality = quality.resolved();
        let (a, b) = (self.intern(source)?, self.intern(target)?);
        if a == b {
            self.self_loops.add(|| quoted(source));
            return Ok(());
        }
        match self.links.entry((a.min(b), a.max(b))) {
            Entry::Vacant(place) => _ = place.insert(quality),
            Entry::Occupied(mut place) => {
                let example = || format!("{} to {}", quoted(source), quoted(target));
                let mut first = *place.get();
                // Maps of real meshes list a link for each pair of radios, and routers use the best.
                if self.options.link_quality
                    && let Some((a, b)) = first.loss.zip(quality.loss)
                {
                    (first.loss, quality.loss) = (Some(a.min(b)), Some(a.min(b)));
                }
                self.repeated_links.add(example);
                if first.or(quality) != quality.or(first) {
                    self.disagreements.add(example);
                }
                place.insert(first.or(quality));
            }
        }
        ensure!(self.links.len() <= MAX_LINKS, "the network has more than the limit of {MAX_LINKS} links");
        Ok(())
    }

    pub fn note(&mut self, note: String) {
        self.notes.push(note);
    }

    pub fn finish(mut self, file: &str) -> Result<Topology> {
        self.apply_labels();
        ensure!(!self.names.is_empty(), "{file}: the file holds no nodes and no links");
        let mut unlisted = Tally::default();
        // A file that lists no nodes at all has left none out.
        if self.listed.contains(&true) {
            for (name, _) in self.names.iter().zip(&self.listed).filter(|(_, listed)| !**listed) {
                unlisted.add(|| quoted(name));
            }
        }
        let mut gnodes = Tally::default();
        for name in self.names.iter().filter(|name| name.ends_with(".*")) {
            gnodes.add(|| quoted(name));
        }
        let ignored = self.ignored.iter().map(|(&owner, keys)| note_on_ignored(owner, keys));
        let tallies = [
            self.repeated_nodes.note("repeated nodes merged"),
            unlisted.note("unlisted nodes added, since links name them"),
            self.repeated_links.note("repeated links merged"),
            self.disagreements.note("repeats with another delay, loss or bandwidth, where the first holds"),
            self.self_loops.note("self-loops dropped"),
            (self.options.link_quality && !self.has_published_quality)
                .then(|| "--link-quality does nothing: no link has source_tq and target_tq, or LQ and NLQ".into()),
            gnodes.note("this is one router's map, and each of its g-nodes is taken for one node"),
        ];
        let links = self.links.into_iter();
        let links =
            links.map(|((a, b), LinkQuality { delay, loss, bandwidth, .. })| Link { a, b, delay, loss, bandwidth });
        let gateways = self.routers.iter().filter(|(_, (_, is_gateway))| *is_gateway).map(|(&node, _)| node).collect();
        let mut topology =
            Topology { names: self.names, links: links.collect(), places: None, gateways, notes: self.notes };
        topology.notes.extend(ignored.chain(tallies).flatten().chain(note_on_parts(&topology)));
        Ok(topology)
    }

    /// The index of the node of that name, which is added if it is new.
    fn intern(&mut self, name: &str) -> Result<usize> {
        let name = trim(name);
        let key = canonical(name);
        if let Some(&node) = self.index.get(&key) {
            return Ok(node);
        }
        ensure!(!name.is_empty(), "a node's name is empty");
        ensure!(!name.contains(char::is_control), "the name {} holds a control character", quoted(name));
        ensure!(
            name.chars().count() <= MAX_NAME_CHARS,
            "the name {} is longer than the limit of {MAX_NAME_CHARS} characters",
            quoted(name)
        );
        ensure!(self.names.len() < MAX_NODES, "the network has more than the limit of {MAX_NODES} nodes");
        self.index.insert(key, self.names.len());
        self.names.push(name.to_owned());
        self.listed.push(false);
        Ok(self.names.len() - 1)
    }
}

fn note_on_ignored(owner: Owner, keys: &BTreeSet<String>) -> Option<String> {
    let owner = match owner {
        Owner::Link => "links",
        Owner::Node => "nodes",
        Owner::File => "the file",
    };
    let names = some_quoted(keys.iter().take(MAX_IGNORED), keys.len());
    let has_quality = keys.iter().any(|key| Property::named(key).is_some_and(|it| it.is_published_quality()));
    let hint = if has_quality { "; `ntkd sim --link-quality` takes published qualities as loss" } else { "" };
    (!keys.is_empty()).then(|| format!("ignored keys or columns of {owner}: {names}{hint}"))
}

/// Names a node of each smaller part, since a stray part often comes from a misspelt name.
fn note_on_parts(topology: &Topology) -> Option<String> {
    let parts = topology.parts();
    let mut others = Tally::default();
    for part in &parts[1..] {
        others.add(|| match (quoted(&topology.names[part[0]]), part.len()) {
            (name, 1) => format!("{name} alone"),
            (name, size) => format!("{name} and {} more", size - 1),
        });
    }
    let (count, largest, nodes) = (parts.len(), parts[0].len(), topology.names.len());
    others.note(&format!("the network is in {count} parts, the largest with {largest} of {nodes} nodes; other parts"))
}
