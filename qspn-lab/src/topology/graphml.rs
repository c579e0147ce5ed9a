//! GraphML, read as a stream so that no nesting can exhaust the stack. Nested graphs are flattened.

use std::collections::HashMap;

use anyhow::{Context, Result, bail, ensure};
use quick_xml::{
    Reader, XmlVersion,
    escape::unescape,
    events::{BytesStart, Event},
};

use super::{
    builder::{Owner, TopologyBuilder},
    quality::{LinkQuality, Property},
};
use crate::text::{Text, quoted};

/// An element that has opened and not yet closed.
enum OpenElement {
    /// With the property that it declares, if that is one of a link's qualities.
    Key(Option<Property>),
    Default(Property),
    Edge(Box<Edge>),
    Data(Property),
    Other,
}

struct Edge {
    source: String,
    target: String,
    quality: LinkQuality,
}

#[derive(Default)]
struct Document {
    builder: TopologyBuilder,
    keys: HashMap<String, Property>,
    defaults: LinkQuality,
    open: Vec<OpenElement>,
    /// The text of the `data` or `default` element being read.
    content: String,
    graphs: usize,
}

const MAX_DEPTH: usize = 1000;

pub(super) fn read(text: &Text, builder: TopologyBuilder) -> Result<TopologyBuilder> {
    let mut reader = Reader::from_str(&text.body);
    reader.config_mut().expand_empty_elements = true;
    let mut document = Document { builder, ..Document::default() };
    loop {
        let offset = reader.buffer_position() as usize;
        let event = reader.read_event();
        match event.map_err(|error| text.error_at(reader.error_position() as usize, format!("broken XML: {error}")))? {
            Event::Eof if document.open.is_empty() => return Ok(document.builder),
            Event::Eof => return Err(text.error_at(offset, "the file ends before </graphml>: it was cut short")),
            event => document.handle(event).map_err(|cause| text.error_at(offset, cause))?,
        }
    }
}

impl Document {
    fn handle(&mut self, event: Event) -> Result<()> {
        let wants_text = matches!(self.open.last(), Some(OpenElement::Data(_) | OpenElement::Default(_)));
        match event {
            Event::Start(element) => {
                ensure!(self.open.len() < MAX_DEPTH, "elements nest deeper than the limit of {MAX_DEPTH}");
                let open = self.start(&element)?;
                self.open.push(open);
            }
            Event::End(_) => self.end()?,
            Event::Text(text) if wants_text => self.content.push_str(&text),
            Event::CData(text) if wants_text => self.content.push_str(&text),
            Event::GeneralRef(name) if wants_text => self.content.push_str(&unescape(&format!("&{};", &*name))?),
            _ => {}
        }
        Ok(())
    }

    fn start(&mut self, element: &BytesStart) -> Result<OpenElement> {
        let name = element.local_name().into_inner();
        let required = |key| attribute(element, key)?.with_context(|| format!("<{name}> has no {key}"));
        Ok(match (name, self.open.last()) {
            ("graphml", None) => OpenElement::Other,
            (_, None) => bail!("the document is {}, not GraphML", quoted(name)),
            ("graph", _) if self.open.len() == 1 => {
                self.graphs += 1;
                ensure!(self.graphs == 1, "a second graph starts here: keep one graph a file");
                OpenElement::Other
            }
            ("key", _) => {
                let id = required("id")?;
                let heading = attribute(element, "attr.name")?.unwrap_or_else(|| id.clone());
                let property = match attribute(element, "for")?.as_deref() {
                    None | Some("edge" | "all") => self.builder.property(&heading),
                    Some(other) => {
                        self.builder.ignore(if other == "node" { Owner::Node } else { Owner::File }, &heading);
                        None
                    }
                };
                if let Some(property) = &property {
                    self.keys.insert(id, property.clone());
                }
                OpenElement::Key(property)
            }
            ("default", Some(OpenElement::Key(Some(property)))) => OpenElement::Default(property.clone()),
            ("node", _) => {
                self.builder.node(&required("id")?)?;
                OpenElement::Other
            }
            ("edge", _) => {
                let (source, target) = (required("source")?, required("target")?);
                OpenElement::Edge(Box::new(Edge { source, target, quality: self.defaults }))
            }
            ("data", Some(OpenElement::Edge(_))) => {
                self.keys.get(&required("key")?).cloned().map_or(OpenElement::Other, OpenElement::Data)
            }
            ("hyperedge", _) => bail!("a hyperedge has no one meaning as links: write an <edge> for each pair"),
            _ => OpenElement::Other,
        })
    }

    fn end(&mut self) -> Result<()> {
        match (self.open.pop(), self.open.last_mut()) {
            (Some(OpenElement::Default(property)), _) => {
                self.defaults.set(&property, &std::mem::take(&mut self.content))
            }
            (Some(OpenElement::Data(property)), Some(OpenElement::Edge(edge))) => {
                edge.quality.set(&property, &std::mem::take(&mut self.content))
            }
            (Some(OpenElement::Edge(edge)), _) => self.builder.link(&edge.source, &edge.target, edge.quality),
            _ => Ok(()),
        }
    }
}

fn attribute(element: &BytesStart, key: &str) -> Result<Option<String>> {
    // The check for repeated attributes is not worth its cost on an element with very many.
    for attribute in element.attributes().with_checks(false) {
        let attribute = attribute.context("broken XML")?;
        if attribute.key.into_inner() == key {
            return Ok(Some(attribute.normalized_value(XmlVersion::Implicit1_0).context("broken XML")?.into_owned()));
        }
    }
    Ok(None)
}
