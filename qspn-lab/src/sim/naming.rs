//! What simulated routers claim, and the lookups that they make.

use std::{collections::BTreeMap, net::IpAddr};

use qspn_core::Time;
use qspn_names::{Claim, KeyId, Name, NameKey, Query, Resolution};
use serde::Serialize;

/// One router's settings and files for names, which outlast a power cut.
pub(super) struct SimNaming {
    pub claims: Vec<Claim>,
    /// The number that its stored key is made from.
    pub key: u64,
    /// That of the key which its daemon has read.
    running_key: u64,
    /// What its daemon has last asked to have stored.
    pub stored: Vec<u8>,
}

impl SimNaming {
    pub fn new(node: usize) -> Self {
        Self { claims: Vec::new(), key: node as u64, running_key: node as u64, stored: Vec::new() }
    }

    /// What a new daemon reads: it takes up the stored key, and gets the stored records.
    pub fn read_files(&mut self) -> Vec<u8> {
        self.running_key = self.key;
        self.stored.clone()
    }

    pub fn key(&self) -> NameKey {
        NameKey::new(std::array::from_fn(|index| self.running_key.to_le_bytes()[index % 8]))
    }
}

/// What came of a `lookup` event.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct LookupOutcome {
    /// When it began.
    pub at_s: f64,
    /// The node that asked.
    pub node: String,
    /// The name that it asked for.
    pub name: String,
    /// `found`, `free`, `reserved`, `busy` or `no answer`.
    pub result: &'static str,
    /// The addresses that were found.
    pub addresses: Vec<IpAddr>,
    /// How long it took, unless the node was or went down.
    pub took_s: Option<f64>,
}

pub(super) struct SimLookup {
    pub at: Time,
    pub node: usize,
    pub query: Query,
    pub is_event: bool,
    pub end: Option<(Time, Resolution)>,
}

/// All that has happened to names in a run.
#[derive(Default)]
pub(super) struct NameHistory {
    /// A lookup's index is its number.
    pub lookups: Vec<SimLookup>,
    /// Each key that has ever claimed a name.
    pub claimed: BTreeMap<Name, Vec<KeyId>>,
    /// How many stored keys have been wiped.
    pub wiped: u64,
}
