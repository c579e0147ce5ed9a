//! What a Markdown page has: links, anchors and tables.

use std::{mem, path::Path};

use pulldown_cmark::{Event, Options, Parser, Tag, TagEnd};

use crate::tree;

#[derive(Default)]
pub struct Page {
    /// Where its links and pictures lead.
    pub targets: Vec<String>,
    pub anchors: Vec<String>,
    /// Each has its head as its first row.
    tables: Vec<Vec<Vec<Cell>>>,
}

#[derive(Default)]
pub struct Cell {
    pub text: String,
    /// Its code spans, without those in round brackets, which are remarks.
    pub terms: Vec<String>,
}

impl Page {
    pub fn read(path: impl AsRef<Path>) -> Self {
        Self::parse(&tree::read(path))
    }

    fn parse(markdown: &str) -> Self {
        let (mut page, mut cell, mut row) = (Self::default(), Cell::default(), Vec::new());
        for event in Parser::new_ext(markdown, Options::ENABLE_TABLES) {
            match event {
                Event::Start(Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. }) => {
                    page.targets.push(dest_url.to_string());
                }
                Event::Start(Tag::Table(_)) => page.tables.push(Vec::new()),
                Event::Start(Tag::Heading { .. } | Tag::TableCell) => cell = Cell::default(),
                Event::Text(text) => cell.text += &text,
                Event::Code(code) => {
                    if cell.text.matches('(').count() == cell.text.matches(')').count() {
                        cell.terms.push(code.to_string());
                    }
                    cell.text += &code;
                }
                Event::End(TagEnd::Heading(_)) => page.add_anchor(&cell.text),
                Event::End(TagEnd::TableCell) => row.push(mem::take(&mut cell)),
                Event::End(TagEnd::TableHead | TagEnd::TableRow) => {
                    page.tables.last_mut().unwrap().push(mem::take(&mut row));
                }
                _ => {}
            }
        }
        page
    }

    /// As GitHub makes them.
    fn add_anchor(&mut self, heading: &str) {
        let mut name = heading.to_lowercase().replace(' ', "-");
        name.retain(|letter| letter.is_alphanumeric() || "-_".contains(letter));
        let mut choices = (0..).map(|number| if number == 0 { name.clone() } else { format!("{name}-{number}") });
        let anchor = choices.find(|choice| !self.anchors.contains(choice)).unwrap();
        self.anchors.push(anchor);
    }

    /// Of all tables whose first column has this heading.
    pub fn rows(&self, heading: &str) -> impl Iterator<Item = &Vec<Cell>> {
        self.tables.iter().filter(move |table| table[0][0].text == heading).flat_map(|table| &table[1..])
    }

    /// All terms in the first column of those tables.
    pub fn terms(&self, heading: &str) -> impl Iterator<Item = String> {
        self.rows(heading).flat_map(|row| row[0].terms.clone())
    }
}

#[test]
fn anchors_are_githubs() {
    let page = Page::parse("# 2. Open `state.json`, or --at\n## Größe\n## Größe\n```sh\n# no heading\n```");
    assert_eq!(page.anchors, ["2-open-statejson-or---at", "größe", "größe-1"]);
}

#[test]
fn pictures_and_links_of_every_form_are_found() {
    let page = Page::parse("![a](a.png) [b\nb](b.md#b) [c] `[d](d.md)`\n\n| e |\n|-|\n| [e](#e) |\n\n[c]: c.md");
    assert_eq!(page.targets, ["a.png", "b.md#b", "c.md", "#e"]);
}
