//! Tells a generator's spec from a file, and one file format from another.

use std::path::Path;

use anyhow::{Context, Result};

use super::{
    builder::{ReadOptions, TopologyBuilder},
    daemons, dot, edge_list, generate, gml,
    graph::Topology,
    graphml, json,
};
use crate::text::{self, Text};

impl Topology {
    /// Generates the network that `spec` describes, or else reads the file of that name.
    /// `seed` scatters a `geo:N` that has no seed of its own.
    pub fn load(spec: &str, seed: u64) -> Result<Self> {
        Self::load_with(spec, seed, ReadOptions::default())
    }

    /// Wiring between our own crates, and no promise.
    #[doc(hidden)]
    pub fn load_with(spec: &str, seed: u64, options: ReadOptions) -> Result<Self> {
        if let Some(generated) = generate::from_spec(spec, seed) {
            return generated;
        }
        let bytes = text::read(Path::new(spec));
        let bytes = if spec.contains(['/', '.']) {
            bytes?
        } else {
            bytes.with_context(|| format!("{spec} is neither a file nor one of {}", generate::FORMS))?
        };
        Self::parse_with(spec, &bytes, options)
    }

    /// Reads a file in any of the formats, told apart by content. `name` is for messages.
    pub fn parse(name: &str, bytes: &[u8]) -> Result<Self> {
        Self::parse_with(name, bytes, ReadOptions::default())
    }

    /// Wiring between our own crates, and no promise.
    #[doc(hidden)]
    pub fn parse_with(name: &str, bytes: &[u8], options: ReadOptions) -> Result<Self> {
        let text = Text::decode(name, bytes)?;
        let content = text.body.trim_start();
        let named_json = Path::new(name).extension().is_some_and(|extension| extension.eq_ignore_ascii_case("json"));
        let read = if content.starts_with('<') {
            graphml::read
        } else if content.starts_with(['{', '[']) || (named_json && !content.is_empty()) {
            json::read
        } else if dot::is_dot(&text) {
            dot::read
        } else if gml::is_gml(&text) {
            gml::read
        } else if daemons::is_olsrd(&text) {
            daemons::read_olsrd
        } else {
            daemons::refuse_babeld(&text)?;
            edge_list::read
        };
        read(&text, TopologyBuilder::new(options))?.finish(name)
    }
}
