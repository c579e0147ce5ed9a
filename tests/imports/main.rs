//! Imports point one way: no source files of a crate import each other in a circle, so each can be read before those
//! that use it. `mod` lines, tests, and re-exports in a `mod.rs` or of a file's own children do not count.

mod graph;
mod source;

use std::{fs, path::Path};

use graph::Crate;

#[test]
fn no_files_import_each_other_in_a_circle() {
    // Cargo runs a test in its package's folder.
    let workspace = Path::new("..");
    let manifest = fs::read_to_string(workspace.join("Cargo.toml")).unwrap();
    let members = manifest.split_once("\nmembers = [").unwrap().1.split_once(']').unwrap().0;
    let mut circles = Vec::new();
    for member in members.split('"').skip(1).step_by(2) {
        let roots = ["src/lib.rs", "src/main.rs", "harness/lib.rs"].map(|root| workspace.join(member).join(root));
        assert!(roots.iter().any(|root| root.exists()), "{member} has its sources in an unknown place");
        for root in roots.iter().filter(|root| root.exists()) {
            let read = |file: &str| fs::read_to_string(root.with_file_name(file)).ok();
            let found = Crate::load(root.file_name().unwrap().to_str().unwrap(), read).circles();
            circles.extend(found.iter().map(|circle| format!("{member}: {circle}")));
        }
    }
    assert!(circles.is_empty(), "move what both sides need into a file below them:\n{}", circles.join("\n"));
}

fn circles_among(files: &[(&str, &str)]) -> Vec<String> {
    let read = |wanted: &str| files.iter().find(|(name, _)| *name == wanted).map(|(_, text)| (*text).to_owned());
    Crate::load("lib.rs", read).circles()
}

#[test]
fn a_circle_is_found_through_groups_aliases_and_reexports() {
    let circles = circles_among(&[
        ("lib.rs", "mod a; mod b; pub use a::A as First;"),
        ("a.rs", "use crate::{b::{self, C,}}; pub struct A;"),
        ("b/mod.rs", "mod c; mod d; pub use c::*;"),
        ("b/c.rs", "use super::d::D::Variant; pub struct C;"),
        ("b/d.rs", "pub enum D { Variant } fn f() { use super::super::First; }"),
    ]);
    assert_eq!(circles, ["a.rs -(C)-> b/c.rs -(Variant)-> b/d.rs -(First)-> a.rs"]);
}

#[test]
fn a_parent_may_reexport_a_child_that_imports_it_but_not_import_it() {
    let with_parent = |text| circles_among(&[("lib.rs", text), ("a.rs", "use super::Root; pub struct A;")]);
    assert!(with_parent("mod a; pub(crate) use self::a::A; struct Root;").is_empty());
    for parent in ["mod a; use self::a::A; struct Root;", "mod a; use a::A; struct Root;"] {
        assert_eq!(with_parent(parent), ["a.rs -(Root)-> lib.rs -(A)-> a.rs"]);
    }
}

#[test]
fn tests_comments_and_text_neither_count_nor_hide_what_follows() {
    let harmless = r##"
        // use crate::a::A;
        const TEXT: [&'static str; 2] = ["\" use crate::a::A;", r#"" use crate::a::A;"#];
        #[cfg(test)]
        mod tests { const MARKS: [char; 3] = ['}', '"', '\'']; use crate::a::A; }
        #[cfg(test)]
        mod in_another_file;
        pub struct B;
    "##;
    let with_b = |b: &str| {
        circles_among(&[("lib.rs", "mod a; mod b;"), ("a.rs", "use crate::b::B; pub struct A;"), ("b.rs", b)])
    };
    assert!(with_b(harmless).is_empty());
    assert_eq!(with_b(&format!("{harmless} use crate::a::A;")).len(), 1);
}
