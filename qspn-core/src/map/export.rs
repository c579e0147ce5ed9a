//! Writes a round's ETP for each port, and sends it.

use std::{cell::OnceCell, sync::Arc, time::Duration};

use qspn_hier::{Coordinate, Summary};
use rustc_hash::FxHashSet;

use super::{
    MapOutput,
    candidate::Advertisement,
    hub::HubCoverage,
    listeners::{EtpPause, FULL_GAP, Listeners, PathChange},
    machine::Map,
};
use crate::{
    Pacing, PortId, Time,
    link::LinkKey,
    load::{FRAME_HEADERS, sending_time},
    wire::{Etp, Message, Path},
};

/// What one round has for all ports.
struct RoundChanges<'a> {
    paths: &'a [PathChange],
    /// The summaries of our own g-nodes before the round.
    known_own: &'a [Summary],
    /// All our advertisements, built once for the ports that need a full ETP.
    all_paths: OnceCell<Vec<(Coordinate, Arc<Path>)>>,
}

impl Map {
    fn advertisements(&self) -> impl Iterator<Item = (Coordinate, &Advertisement)> {
        self.destinations
            .iter()
            .filter_map(|(&gnode, destination)| Some((gnode, &destination.choice.as_ref()?.advertisement)))
    }

    fn change_since(&self, gnode: Coordinate, old: Option<Arc<Path>>) -> PathChange {
        let choice = self.destinations.get(&gnode).and_then(|destination| destination.choice.as_ref());
        PathChange { gnode, old, new: choice.map(|choice| choice.advertisement.to_path()), was_delayed: true }
    }

    /// In a signed mesh: signs the claims whose cost has changed, and adds the paths that carry them to `changes`.
    pub(super) fn sign(&mut self, changes: &mut Vec<PathChange>) {
        if changes.is_empty() {
            return;
        }
        let Some(mut authenticator) = self.authenticator.take() else { return };
        let choices = self.destinations.values().filter_map(|destination| destination.choice.as_ref());
        authenticator.sign_leads(choices.map(|choice| (&choice.advertisement, self.arcs[choice.slot].cost)));
        let changed: FxHashSet<_> = changes.iter().map(|change| change.gnode).collect();
        for (gnode, advertisement) in self.advertisements() {
            if !changed.contains(&gnode) && advertisement.hops().any(|hop| authenticator.renewed.contains(&hop.arc)) {
                let path = Some(advertisement.to_path());
                changes.push(PathChange { gnode, old: path.clone(), new: path, was_delayed: false });
            }
        }
        self.authenticator = Some(authenticator);
    }

    pub(super) fn send_etps(
        &mut self,
        now: Time,
        changes: &[PathChange],
        known_own: &[Summary],
        out: &mut impl FnMut(MapOutput),
    ) {
        if self.listeners_stale {
            self.rebuild_listeners();
        }
        let round = RoundChanges { paths: changes, known_own, all_paths: OnceCell::new() };
        let mut ports = std::mem::take(&mut self.listeners);
        for (&port, listeners) in &mut ports {
            let has_acks = self.has_acks_for(port, listeners.asked);
            if let Some(until) = listeners.defer(now, changes, known_own, has_acks) {
                self.next_round.set_by(until);
                continue;
            }
            let etp = self.write_etp(now, port, listeners, &round);
            if !(etp.own.is_empty() && etp.paths.is_empty() && etp.withdrawn.is_empty()) {
                listeners.pause = self.send_etp(now, port, etp, out);
            }
            if has_acks {
                self.send_acks(port, &mut listeners.asked, out);
            }
        }
        self.listeners = ports;
        if let Some(authenticator) = &mut self.authenticator {
            authenticator.renewed.clear();
        }
    }

    fn rebuild_listeners(&mut self) {
        for (_, listeners) in &mut self.listeners {
            listeners.gnodes.clear();
        }
        for arc in self.arcs.iter() {
            self.listeners.entry(arc.link.port).or_default().add(arc.hop.gnode);
        }
        self.listeners.retain(|_, listeners| !listeners.gnodes.is_empty());
        self.listeners_stale = false;
    }

    fn write_etp(&mut self, now: Time, port: PortId, listeners: &mut Listeners, round: &RoundChanges) -> Etp {
        // After a pause, the listeners need all that has changed since it began.
        let backlog = listeners.backlog.take();
        let delayed: Vec<_>;
        let (changes, known_own) = match &backlog {
            Some(backlog) => {
                delayed = backlog.paths.iter().map(|(&gnode, old)| self.change_since(gnode, old.clone())).collect();
                (&delayed[..], &backlog.own[..])
            }
            None => (round.paths, round.known_own),
        };
        let full = listeners.take_full(now);
        if listeners.wants_full {
            self.schedule_round(now, FULL_GAP);
        }
        let coverage = HubCoverage::on_port(port, &self.arcs, &self.destinations);
        let has_coverage_changed = coverage != listeners.coverage;
        listeners.coverage = coverage;

        let mut etp = Etp::new(self.id, full);
        listeners.write_own(
            &mut etp,
            &self.published,
            if full { &[] } else { known_own },
            self.authenticator.as_deref_mut(),
        );
        let authenticator = self.authenticator.as_deref();
        for change in changes {
            listeners.write_change(&mut etp, change, &self.dead_arcs, authenticator);
        }
        if full {
            listeners.withheld.clear();
            let all_paths = || self.advertisements().map(|(gnode, it)| (gnode, it.to_path())).collect();
            for (gnode, path) in round.all_paths.get_or_init(all_paths) {
                listeners.write_new(&mut etp, *gnode, path, authenticator);
            }
        } else if has_coverage_changed {
            for gnode in std::mem::take(&mut listeners.withheld) {
                listeners.write_change(&mut etp, &self.change_since(gnode, None), &self.dead_arcs, authenticator);
            }
        }
        etp
    }

    /// Returns the pause that is to follow on this port.
    fn send_etp(&self, now: Time, port: PortId, etp: Etp, out: &mut impl FnMut(MapOutput)) -> EtpPause {
        let pacing = self.pacing.get(&port).copied().unwrap_or(Pacing::free(port));
        let mut sending = Duration::ZERO;
        for part in etp.into_parts().into_iter().map(Message::Etp) {
            if pacing.bandwidth.is_some() {
                sending += sending_time(part.encode().len() + FRAME_HEADERS, pacing.bandwidth);
            }
            out(MapOutput::Send(port, part));
        }
        let lag = if port == LinkKey::LOCAL.port { pacing.lag / 4 } else { pacing.lag };
        // Routine ETPs take half of a narrow link at most, so that probes and traffic get through. Urgent ones
        // come a little slower than the port's outbox drains, so that they are not out of date when they leave.
        EtpPause { routine_until: now + lag.max(2 * sending), urgent_until: now + (lag / 2).max(sending * 5 / 4) }
    }
}
