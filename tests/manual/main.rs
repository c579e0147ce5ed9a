//! Holds the manual to the code: the reference lists all that there is and nothing else, and every link leads somewhere.
//!
//! The problems' codes are checked in ntkd-problems, and the metrics in ntkd/tests/operator, where a daemon runs.

mod binary;
mod json;
mod limits;
mod links;
mod page;
mod tree;

use std::collections::BTreeSet;

/// Each thing has to be listed once.
#[track_caller]
fn assert_lists(what: &str, listed: impl IntoIterator<Item = String>, real: impl IntoIterator<Item = String>) {
    let (mut seen, real) = (BTreeSet::new(), BTreeSet::from_iter(real));
    let twice = Vec::from_iter(listed.into_iter().filter(|it| !seen.insert(it.clone())));
    let (missing, stale) = (Vec::from_iter(real.difference(&seen)), Vec::from_iter(seen.difference(&real)));
    assert!(!real.is_empty(), "{what}: none were found");
    assert!(
        missing.is_empty() && stale.is_empty() && twice.is_empty(),
        "{what}: missing {missing:?}, stale {stale:?}, listed twice {twice:?}"
    );
}
