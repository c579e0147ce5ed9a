//! What a release promises, as files of one fact a line in `releases/COMMIT/`. A later binary may only add facts.

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
};

/// Lines such as `status.uptime_s: integer` or `run --port takes a value`.
pub type Facts = BTreeSet<String>;

pub fn releases_folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("compat/releases")
}

/// Whether the release has prefixes, gateways, LANs, names, beats and bridges. Only the first has none of them.
pub fn has_features(release: &Path) -> bool {
    !release.ends_with("c72639a")
}

pub fn read(release: &Path, file: &str) -> Facts {
    let text = fs::read_to_string(release.join(file)).unwrap_or_else(|error| panic!("{release:?}, {file}: {error}"));
    assert!(!text.is_empty(), "{file} of {release:?} is empty");
    text.lines().map(String::from).collect()
}

/// Checks that all the facts in one of the release's files are among those `found`.
#[track_caller]
pub fn assert_kept(release: &Path, file: &str, found: &Facts) {
    let promised = read(release, file);
    let broken = Vec::from_iter(promised.difference(found));
    assert!(broken.is_empty(), "these lines of {} no longer hold: {broken:#?}", release.join(file).display());
}
