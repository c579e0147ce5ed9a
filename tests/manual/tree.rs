//! The project's files, by their paths from its root.

use std::{
    fs,
    path::{Path, PathBuf},
};

/// What tools make, at any depth.
const MADE: [&str; 5] = [".git", "target", "node_modules", "corpus", ".mypy_cache"];

pub fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

pub fn read(path: impl AsRef<Path>) -> String {
    let path = path.as_ref();
    fs::read_to_string(root().join(path)).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}

pub fn rust_items(path: impl AsRef<Path>) -> Vec<syn::Item> {
    syn::parse_file(&read(path)).unwrap().items
}

/// The file itself, or all files below the folder. It does not ask git, since a source archive has none.
pub fn files(path: impl AsRef<Path>) -> Vec<PathBuf> {
    let path = path.as_ref();
    if root().join(path).symlink_metadata().unwrap().is_dir() {
        let names = fs::read_dir(root().join(path)).unwrap().map(|entry| entry.unwrap().file_name());
        names.filter(|name| !MADE.iter().any(|made| name == made)).flat_map(|name| files(path.join(name))).collect()
    } else {
        vec![path.into()]
    }
}
