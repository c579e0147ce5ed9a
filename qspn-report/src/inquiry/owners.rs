//! Finds the routers that announce prefixes. A report lists all of a router's, so each owner is asked about once.

use qspn_core::wire::overlay::Ip;
use qspn_hier::{Address, Prefix};
use rustc_hash::FxHashMap;

use super::inquirer::{Inquiry, Outcome, summary_of};
use crate::question::{Ask, Failure, Whom};

const WINDOW: usize = 4;
/// A listing of prefixes must stay cheap and quick, however large or broken the mesh is.
const MAX_QUESTIONS: usize = 512;
const MAX_TIMEOUTS: usize = WINDOW;

#[derive(Default)]
pub struct Owners {
    /// The next is last. Each has its owner's address, if the map knows that.
    wanted: Vec<(Prefix, Option<Address>)>,
    asked: Vec<Whom>,
    open: usize,
    timeouts: usize,
    routers: Vec<(Address, Option<String>)>,
    /// Indices of `routers`.
    owners: FxHashMap<Prefix, usize>,
}

impl Owners {
    /// It finds no gateway, which takes a [`Trace`](super::Trace).
    pub fn new(mut wanted: Vec<(Prefix, Option<Address>)>) -> Self {
        wanted.reverse();
        Self { wanted, ..Self::default() }
    }

    /// Its address and its name.
    pub fn of(&self, prefix: Prefix) -> Option<&(Address, Option<String>)> {
        self.routers.get(*self.owners.get(&prefix)?)
    }
}

impl Inquiry for Owners {
    fn next_question(&mut self, _: u32) -> Option<Ask> {
        while self.open < WINDOW && self.asked.len() < MAX_QUESTIONS && self.timeouts < MAX_TIMEOUTS {
            let (prefix, router) = self.wanted.pop()?;
            let whom = router.map_or(Whom::Holder(Ip(prefix.start())), Whom::Router);
            if !self.owners.contains_key(&prefix) && !self.asked.contains(&whom) {
                self.open += 1;
                self.asked.push(whom.clone());
                return Some(Ask::summary(Some(whom), None));
            }
        }
        None
    }

    fn take(&mut self, _: u32, outcome: Outcome) {
        self.open = self.open.saturating_sub(1);
        self.timeouts += usize::from(outcome == Err(Failure::NoAnswer));
        let Ok(summary) = summary_of(outcome) else { return };
        let Some(address) = summary.address else { return };
        // An owner that was asked for another prefix may be a gateway too, and not the one in use.
        for network in summary.prefixes.iter().filter(|network| network.0.length() > 0) {
            self.owners.entry(network.0).or_insert(self.routers.len());
        }
        self.routers.push((address, summary.name.map(|name| name.to_string())));
    }
}
