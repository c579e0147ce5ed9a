//! Gives the daemons their claims and lookups, and takes the answers.

use std::{net::IpAddr, time::Duration};

use qspn_identity::driver::Output;
use qspn_names::{Claim, Name, NameInput, NameKey, NameNotice, NameSettings, NamesReport, Query, Resolution};

use super::Engine;
use crate::{
    events::Action,
    sim::naming::{LookupOutcome, SimLookup},
    text::seconds,
};

impl Engine<'_> {
    pub fn act_on_names(&mut self, action: Action) {
        match action {
            Action::Claim(node, name) => self.set_claim(node, name, Some(Vec::new())),
            Action::Release(node, name) => self.set_claim(node, name, None),
            Action::Lookup(node, name) => _ = self.look_up(node, Query::Name(name), true),
            Action::Forget(node) => {
                self.names.wiped += 1;
                let naming = &mut self.nodes[node].naming;
                (naming.key, naming.stored) = (self.names.wiped << 32, Vec::new());
            }
            Action::Clone(from, to) => {
                let files = (self.nodes[from].naming.key, self.nodes[from].naming.stored.clone());
                let naming = &mut self.nodes[to].naming;
                (naming.key, naming.stored) = files;
            }
            _ => {}
        }
    }

    /// With no list of hosts, the node ceases to claim the name.
    pub fn set_claim(&mut self, node: usize, name: Name, hosts: Option<Vec<IpAddr>>) {
        let claims = &mut self.nodes[node].naming.claims;
        claims.retain(|claim| claim.name != name);
        claims.extend(hosts.map(|hosts| Claim::new(name, hosts)));
        self.configure_names(node);
    }

    pub fn start_names(&mut self, node: usize) {
        let stored = self.nodes[node].naming.read_files();
        self.tell_names(node, NameInput::Restore(stored));
        self.configure_names(node);
    }

    fn configure_names(&mut self, node: usize) {
        let (naming, mut settings) = (&self.nodes[node].naming, NameSettings::default());
        // Making a key takes time, which a node that has never had a name can save.
        settings.key = (!self.names.claimed.is_empty() || !naming.claims.is_empty()).then(|| naming.key());
        settings.claims = naming.claims.clone();
        settings.name_time = self.scenario.name_time;
        for (claim, key) in settings.claims.iter().zip(std::iter::repeat(settings.key.as_ref().map(NameKey::id))) {
            self.names.claimed.entry(claim.name).or_default().extend(key);
        }
        self.tell_names(node, NameInput::Configure(settings));
    }

    fn tell_names(&mut self, node: usize, input: NameInput) {
        if !self.scenario.nameless.contains(&node) {
            self.deliver(node, Output::System(input.into()));
        }
    }

    /// Gives its number.
    pub fn look_up(&mut self, node: usize, query: Query, is_event: bool) -> usize {
        let number = self.names.lookups.len();
        self.names.lookups.push(SimLookup { at: self.now, node, query, is_event, end: None });
        self.tell_names(node, NameInput::Lookup(number as u64, query));
        number
    }

    /// Runs until these lookups have ended, or for two minutes.
    pub fn await_lookups(&mut self, numbers: &[usize]) {
        let limit = self.now + Duration::from_secs(120);
        while self.now < limit && numbers.iter().any(|&number| self.names.lookups[number].end.is_none()) {
            self.run_until(self.now + Duration::from_millis(10));
        }
    }

    pub fn take_name_notice(&mut self, node: usize, notice: NameNotice) {
        match notice {
            NameNotice::Store(bytes) => self.nodes[node].naming.stored = bytes,
            NameNotice::Resolved(number, resolution) => {
                let earlier = self.names.lookups[number as usize].end.replace((self.now, resolution));
                if earlier.is_some() {
                    self.faults.push(format!("node {} ended a lookup twice", self.name(node)));
                }
            }
            _ => {}
        }
    }

    /// Empty for a dead node.
    pub fn names_report(&self, node: usize) -> NamesReport {
        let daemon = self.nodes.get(node).and_then(|host| host.daemon.as_ref());
        daemon.map(|daemon| daemon.system.machine.names(self.now)).unwrap_or_default()
    }

    pub fn lookup_outcomes(&self) -> Vec<LookupOutcome> {
        let mut outcomes = Vec::new();
        for lookup in self.names.lookups.iter().filter(|lookup| lookup.is_event) {
            let Query::Name(name) = lookup.query else { continue };
            let (result, addresses) = match lookup.end.as_ref().map(|end| &end.1) {
                Some(Resolution::Found(owner)) => ("found", owner.addresses.clone()),
                Some(Resolution::Free) => ("free", Vec::new()),
                Some(Resolution::Reserved(_)) => ("reserved", Vec::new()),
                Some(Resolution::Busy) => ("busy", Vec::new()),
                _ => ("no answer", Vec::new()),
            };
            outcomes.push(LookupOutcome {
                at_s: seconds(lookup.at),
                node: self.scenario.topology.names[lookup.node].clone(),
                name: name.to_string(),
                result,
                addresses,
                took_s: lookup.end.as_ref().map(|end| (end.0 - lookup.at).as_secs_f64()),
            });
        }
        outcomes
    }
}
