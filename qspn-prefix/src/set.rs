//! Sets of prefixes. Equal ones have one digest, and are kept once however many neighbours name them.

use std::{
    collections::VecDeque,
    sync::{Arc, Weak},
    time::Duration,
};

use blake2::{Blake2s256, Digest};
use qspn_core::{Time, wire::PrefixList};
use qspn_hier::Prefix;
use rustc_hash::FxHashMap;

/// A set that we no longer pass on is kept this long, as the base for the difference that neighbours will ask for.
const RETENTION: Duration = Duration::from_secs(5);
const MAX_RETAINED: usize = 16;

#[derive(Debug, Default)]
pub(crate) struct PrefixSet {
    digest: u64,
    /// Sorted, with none twice.
    prefixes: Box<[Prefix]>,
}

impl PrefixSet {
    pub fn digest(&self) -> u64 {
        self.digest
    }

    pub fn len(&self) -> usize {
        self.prefixes.len()
    }

    pub fn is_empty(&self) -> bool {
        self.prefixes.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = Prefix> {
        self.prefixes.iter().copied()
    }

    /// Those that sort after a prefix, or all.
    pub fn after(&self, start: Option<Prefix>) -> impl Iterator<Item = Prefix> {
        let skipped = self.prefixes.partition_point(|&prefix| Some(prefix) <= start);
        self.prefixes.iter().copied().skip(skipped)
    }

    pub fn contains(&self, prefix: Prefix) -> bool {
        self.prefixes.binary_search(&prefix).is_ok()
    }

    /// Those that `other` lacks.
    pub fn without<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = Prefix> {
        let candidates = if self.digest == other.digest { &[] } else { &self.prefixes[..] };
        candidates.iter().copied().filter(|&prefix| !other.contains(prefix))
    }
}

/// Cuts a sorted list down to `limit`, and says whether it was longer. The widest prefixes stay, default routes first.
pub(crate) fn truncate(prefixes: &mut Vec<Prefix>, limit: usize) -> bool {
    let is_too_long = prefixes.len() > limit;
    if is_too_long {
        tiny_sort::stable::sort_by_key(prefixes, Prefix::length);
        prefixes.truncate(limit);
    }
    is_too_long
}

pub(crate) fn sorted(prefixes: impl IntoIterator<Item = Prefix>) -> Vec<Prefix> {
    let mut prefixes = Vec::from_iter(prefixes);
    if !prefixes.is_sorted() {
        tiny_sort::unstable::sort(&mut prefixes);
    }
    prefixes.dedup();
    prefixes
}

#[derive(Default)]
pub(crate) struct SetStore {
    empty: Arc<PrefixSet>,
    by_digest: FxHashMap<u64, Weak<PrefixSet>>,
    /// How many entries were live at the last clean-up.
    live: usize,
    retained: VecDeque<(Time, Arc<PrefixSet>)>,
}

impl SetStore {
    pub fn empty(&self) -> Arc<PrefixSet> {
        self.empty.clone()
    }

    pub fn get(&self, digest: u64) -> Option<Arc<PrefixSet>> {
        if digest == 0 { Some(self.empty()) } else { self.by_digest.get(&digest)?.upgrade() }
    }

    pub fn intern(&mut self, prefixes: impl IntoIterator<Item = Prefix>) -> Arc<PrefixSet> {
        let prefixes = sorted(prefixes);
        if prefixes.is_empty() {
            return self.empty();
        }
        let hash = Blake2s256::digest(PrefixList::encode(&prefixes));
        let digest = hash.first_chunk().map_or(0, |&bytes| u64::from_be_bytes(bytes));
        if let Some(known) = self.get(digest) {
            return known;
        }
        if self.by_digest.len() >= 2 * self.live {
            self.by_digest.retain(|_, set| set.strong_count() > 0);
            self.live = self.by_digest.len() + 1;
        }
        let set = Arc::new(PrefixSet { digest, prefixes: prefixes.into() });
        self.by_digest.insert(digest, Arc::downgrade(&set));
        set
    }

    pub fn retain_briefly(&mut self, now: Time, set: Arc<PrefixSet>) {
        self.retained.truncate(MAX_RETAINED - 1);
        self.retained.push_front((now + RETENTION, set));
    }

    pub fn next_expiry(&self) -> Option<Time> {
        self.retained.front().map(|&(until, _)| until)
    }

    pub fn expire(&mut self, now: Time) {
        self.retained.retain(|&(until, _)| until > now);
    }
}
