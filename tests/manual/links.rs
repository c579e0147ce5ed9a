//! Links between pages, and the pages that other files name.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::{Component, Path, PathBuf},
};

use crate::{page::Page, tree};

const FRONT: &str = "README.md";
/// What a release had is never edited.
const RECORDS: &str = "tests/compat/releases";

fn is_page(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "md")
}

fn pages() -> BTreeMap<PathBuf, Page> {
    let paths = tree::files("docs").into_iter().chain([FRONT.into()]).filter(|path| is_page(path));
    paths.map(|path| (path.clone(), Page::read(path))).collect()
}

/// The file and the anchor that a link leads to, unless it is a URL.
fn follow<'a>(from: &Path, target: &'a str) -> Option<(PathBuf, Option<&'a str>)> {
    if target.contains(':') {
        return None;
    }
    let (file, anchor) = target.split_once('#').map_or((target, None), |(file, anchor)| (file, Some(anchor)));
    let mut path = if file.is_empty() { from } else { from.parent().unwrap() }.to_owned();
    for component in Path::new(file).components() {
        match component {
            Component::CurDir => {}
            Component::ParentDir => assert!(path.pop(), "{}: {target} leaves the project", from.display()),
            _ => path.push(component),
        }
    }
    Some((path, anchor))
}

fn exists(path: &Path, anchor: Option<&str>) -> bool {
    let has = |anchor| is_page(path) && Page::read(path).anchors.iter().any(|it| it == anchor);
    path.is_relative() && tree::root().join(path).exists() && anchor.is_none_or(has)
}

#[test]
fn every_link_leads_somewhere() {
    let mut broken = Vec::new();
    for (from, page) in pages() {
        for target in page.targets {
            if follow(&from, &target).is_some_and(|(path, anchor)| !exists(&path, anchor)) {
                broken.push(format!("{}: {target}", from.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn every_page_and_picture_is_reached_from_the_readme() {
    let (pages, mut unreached) = (pages(), BTreeSet::from_iter(tree::files("docs")));
    let mut next = vec![PathBuf::from(FRONT)];
    while let Some(from) = next.pop() {
        for target in pages.get(&from).iter().flat_map(|page| &page.targets) {
            next.extend(follow(&from, target).and_then(|(path, _)| unreached.take(&path)));
        }
    }
    assert!(unreached.is_empty(), "{unreached:#?}");
}

/// Each path of a page that a text has, from the folder of the manual on and with its anchor.
fn named_pages(text: &str) -> impl Iterator<Item = &str> {
    let words = text.split(|letter: char| !letter.is_ascii_alphanumeric() && !"/._-#".contains(letter));
    let paths = words.filter_map(|word| Some(word[word.find("docs/")?..].trim_end_matches('.')));
    paths.filter(|path| path.split('#').next().is_some_and(|file| is_page(Path::new(file))))
}

#[test]
fn every_page_that_a_file_names_exists() {
    let (mut named, mut broken) = (0, Vec::new());
    for file in tree::files("").into_iter().filter(|file| !file.starts_with(RECORDS)) {
        // Pictures and the like are no text.
        let Ok(text) = fs::read_to_string(tree::root().join(&file)) else { continue };
        for target in named_pages(&text) {
            named += 1;
            if follow(Path::new(FRONT), target).is_some_and(|(path, anchor)| !exists(&path, anchor)) {
                broken.push(format!("{}: {target}", file.display()));
            }
        }
    }
    assert!(named > 0, "no file names a page");
    assert!(broken.is_empty(), "{broken:#?}");
}
