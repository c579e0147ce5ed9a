//! Turns the peers' ETPs into offers.

use std::sync::Arc;

use qspn_hier::{Coordinate, Cost, Hop, IdentityId, Summary, is_acyclic};
use rustc_hash::FxHashSet;

use super::{
    MAX_DESTINATIONS, MapOutput,
    arcs::ArcSlot,
    destination::Destination,
    machine::{Map, URGENT_GAP},
};
use crate::{
    Time,
    link::LinkKey,
    parts::bases::BATCH_GAP,
    wire::{Admission, Etp, Message, Path, Proof},
};

impl Map {
    pub(super) fn receive(&mut self, now: Time, link: LinkKey, message: &Message, out: &mut impl FnMut(MapOutput)) {
        let (from, what) = match message {
            Message::Etp(etp) => (etp.from, "an ETP"),
            Message::EtpRequest(request) => (request.from, "an ETP request"),
            Message::Admission(admission) => (admission.from, "an admission"),
            Message::Acks(acks) => (acks.from, "acknowledgements"),
            _ => return,
        };
        // Nothing is lost by this: a new arc asks for a full ETP, and sends one.
        let Some(slot) = self.arcs.find(link, from) else {
            // All on a port hear each identity's periodic full ETP, even in an idle mesh.
            if !matches!(message, Message::Etp(etp) if etp.full) {
                self.log_ignored(what, from, "there is no arc to it");
            }
            return;
        };
        match message {
            Message::Etp(etp) => self.import_etp(now, slot, etp, out),
            Message::Admission(admission) => self.import_admission(slot, admission, out),
            Message::Acks(acks) => self.import_acks(now, slot, acks, out),
            _ => {
                // Whoever asks for a full ETP sends one too.
                self.arcs.get_mut(slot).acks.is_stale = true;
                self.send_full_state(now, slot, out)
            }
        }
    }

    fn import_admission(&mut self, slot: ArcSlot, admission: &Admission, out: &mut impl FnMut(MapOutput)) {
        let Some(authenticator) = &mut self.authenticator else { return };
        let arc = self.arcs.get_mut(slot);
        if !authenticator.check_admission(arc, admission) {
            self.log_ignored("an admission", admission.from, "its key or signature is wrong");
            out(MapOutput::Unproved);
        } else if arc.peer_admission.is_none() {
            arc.peer_admission = Some(Box::new(admission.clone()));
        }
    }

    fn import_etp(&mut self, now: Time, slot: ArcSlot, etp: &Etp, out: &mut impl FnMut(MapOutput)) {
        let level = self.arcs[slot].level();
        // The peer's own g-node, at the level where it is our sibling.
        let summary = etp.own.iter().find(|(at, _)| *at == level).map(|&(_, summary)| summary);
        if let Err(reason) = self.accept_etp(slot, etp, summary.is_some()) {
            return self.log_ignored("an ETP", etp.from, reason);
        }
        self.import_dead_arcs(now, etp, out);
        for &gnode in &etp.withdrawn {
            self.set_offer(gnode, slot, None, out);
        }
        if let Some(summary) = summary {
            self.import_peer_gnode(slot, summary, etp, out);
        }
        for path in &etp.paths {
            self.import_path(slot, path, etp.full, out);
        }
        // The last part of a full ETP withdraws all that no part has listed.
        if !etp.more
            && let Some(unlisted) = self.arcs.get_mut(slot).unlisted.take()
        {
            for gnode in unlisted {
                self.set_offer(gnode, slot, None, out);
            }
            let arc = self.arcs.get_mut(slot);
            arc.synced = true;
            if std::mem::take(&mut arc.acks.is_stale) && (arc.acks.is_owed() || !self.raising.is_empty()) {
                self.schedule_round(now, URGENT_GAP);
            }
            self.phase.note_full_etp(now, level);
        }
        if !self.dirty.is_empty() {
            let is_urgent = !(etp.withdrawn.is_empty() && etp.dead.is_empty() && etp.obituaries.is_empty());
            self.schedule_round(now, if is_urgent { URGENT_GAP } else { BATCH_GAP });
        }
    }

    /// Checks that an ETP applies to what we hold for its arc, and notes the start of a full one.
    fn accept_etp(&mut self, slot: ArcSlot, etp: &Etp, has_summary: bool) -> Result<(), &'static str> {
        let arc = self.arcs.get_mut(slot);
        let is_admitted = self.authenticator.is_none() || arc.peer_admission.is_some();
        if etp.full && has_summary && is_admitted {
            let may_have_offers = arc.may_have_offers();
            let offered = self.destinations.iter().filter(|(_, destination)| destination.is_offered_by(slot));
            arc.unlisted =
                Some(if may_have_offers { offered.map(|(&gnode, _)| gnode).collect() } else { FxHashSet::default() });
        }
        match (etp.full, arc.unlisted.is_some()) {
            (true, true) => Ok(()),
            (true, false) if !is_admitted => Err("the peer's admission has not come"),
            (true, false) => Err("it was written before the peer knew of us"),
            (false, true) => Err("it is partial, and a full one is not finished"),
            (false, false) if arc.synced => Ok(()),
            (false, false) => Err("it is partial, and no full one has come"),
        }
    }

    /// A signed mesh takes only signed notices.
    fn import_dead_arcs(&mut self, now: Time, etp: &Etp, out: &mut impl FnMut(MapOutput)) {
        if self.authenticator.is_none() {
            for &arc in &etp.dead {
                self.dead_arcs.insert(now, arc);
            }
        }
        for obituary in &etp.obituaries {
            let Some(authenticator) = &mut self.authenticator else { return };
            if let Some(owner) = authenticator.check_obituary(obituary) {
                self.dead_arcs.insert_signed(now, owner, obituary.clone());
            } else {
                self.log_ignored("a dead arc's notice", etp.from, "its signature is wrong");
                out(MapOutput::Unproved);
            }
        }
    }

    /// A peer offers its own g-node by a path of no hops.
    fn import_peer_gnode(&mut self, slot: ArcSlot, summary: Summary, etp: &Etp, out: &mut impl FnMut(MapOutput)) {
        let proof =
            self.authenticator.is_some().then(|| Box::new(Proof { leads: etp.claims.clone(), ..Proof::default() }));
        let path = Arc::new(Path { hops: Box::default(), cost: Cost(0), summary, proof });
        self.set_offer(self.arcs[slot].hop.gnode, slot, Some(&path), out);
    }

    /// A path that we cannot use still replaces the peer's earlier offer, and so withdraws it.
    fn import_path(&mut self, slot: ArcSlot, path: &Arc<Path>, in_full_etp: bool, out: &mut impl FnMut(MapOutput)) {
        let arc = &self.arcs[slot];
        // The grouping rule. A path that ends inside the peer's g-node is meant for other listeners.
        let hops = &path.hops[path.outside(arc.level())..];
        let Some(&Hop { gnode, .. }) = hops.last() else { return };
        if gnode == arc.address.coordinate(gnode.level()) {
            return self.log_ignored_offer(gnode, slot, "it leads back to the peer's own g-node");
        }
        let mut offer = None;
        if hops.len() >= Path::MAX_HOPS {
            self.log_ignored_offer(gnode, slot, "it has too many hops");
            out(MapOutput::TooLong);
        } else if is_acyclic(hops, &self.address) {
            offer = Some(path);
        } else if !in_full_etp {
            // On a shared segment the periodic full ETP has such paths, even in an idle mesh.
            self.log_ignored_offer(gnode, slot, "it passes through one of our own g-nodes");
        }
        self.set_offer(gnode, slot, offer, out);
    }

    /// Stores or withdraws one offer, and marks its destination if the choice there may change.
    fn set_offer(
        &mut self,
        gnode: Coordinate,
        slot: ArcSlot,
        mut path: Option<&Arc<Path>>,
        out: &mut impl FnMut(MapOutput),
    ) {
        // A virtual position has no addresses, so nobody needs a route to it.
        if gnode.position().is_virtual() || gnode.level() >= self.address.depth() {
            return;
        }
        if let Some(unlisted) = &mut self.arcs.get_mut(slot).unlisted {
            unlisted.remove(&gnode);
        }
        if let Some(offered) = path
            && let Some(authenticator) = &mut self.authenticator
            && let Err(reason) = authenticator.check_path(&self.arcs[slot], offered)
        {
            self.log_ignored_offer(gnode, slot, reason);
            out(MapOutput::Unproved);
            path = None;
        }
        let is_map_full = self.destinations.len() >= MAX_DESTINATIONS;
        let destination = match (self.destinations.get_mut(&gnode), path) {
            (Some(destination), _) => destination,
            (None, None) => return,
            (None, Some(_)) if is_map_full => {
                self.log_ignored_offer(gnode, slot, "the map is full");
                return out(MapOutput::Refused);
            }
            (None, Some(path)) => self.destinations.entry(gnode).or_insert(Destination::new(path)),
        };
        let arc = self.arcs.get_mut(slot);
        let old_hops = destination.offer_of(slot).map(|path| path.hops.len());
        let new_hops = path.map(|path| path.hops.len());
        arc.one_hop_offers = arc.one_hop_offers + u32::from(new_hops == Some(1)) - u32::from(old_hops == Some(1));
        if !destination.set_offer(slot, path) {
            return;
        }
        // Any new path may make a connectivity identity needless, and a dead arc may lie on a path in use.
        // Announced prefixes may take any offer that is below our cost.
        let every_change_counts =
            self.address.virtual_level().is_some() || !self.dead_arcs.is_empty() || self.changed_offers.is_some();
        // A peer that loses its own link to a hub needs the paths that split horizon withheld from it.
        let was_one_hop = old_hops == Some(1);
        let offered = path.map_or(Cost::INFINITE, |path| path.cost);
        let came_or_went = old_hops.is_some() != new_hops.is_some();
        if every_change_counts || was_one_hop || destination.is_affected_by(slot, arc, offered, came_or_went) {
            destination.mark_dirty(gnode, &mut self.dirty);
        }
    }

    fn log_ignored(&self, what: &str, from: IdentityId, reason: &str) {
        tracing::debug!("{} ignored {what} from identity {from}: {reason}", self.address);
    }

    fn log_ignored_offer(&self, gnode: Coordinate, slot: ArcSlot, reason: &str) {
        tracing::debug!(
            "{} ignored an offer of {} from {}: {reason}",
            self.address,
            self.address.sibling(gnode).label(gnode.level()),
            self.arcs[slot].address
        );
    }
}
