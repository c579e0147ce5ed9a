//! Arcs that come, go or change their cost.

use qspn_hier::{ArcId, Cost, Hop};

use super::{
    ArcEnd, MapOutput,
    arcs::{ArcSlot, ArcState},
    machine::{Map, URGENT_GAP},
};
use crate::{
    Time,
    link::{LinkKey, Quality, SUSPECT},
    parts::bases::BATCH_GAP,
    wire::{EtpRequest, Message},
};

/// Added to an arc whose peer is about to go: more than any likely detour.
const DRAINING: Cost = Cost(100 * Cost::HOP.0);

fn arc_cost(quality: Quality, end: &ArcEnd) -> Cost {
    if end.draining { quality.cost + DRAINING } else { quality.cost }
}

impl Map {
    /// Makes `peers` the whole set of arcs over one link.
    pub(super) fn set_arcs(
        &mut self,
        now: Time,
        link: LinkKey,
        quality: Quality,
        peers: &[ArcEnd],
        out: &mut impl FnMut(MapOutput),
    ) {
        for slot in self.arcs.on(link) {
            let arc = self.arcs.get_mut(slot);
            arc.round_trip = quality.round_trip;
            match peers.iter().find(|end| (end.id, end.address, quality.via) == (arc.peer, arc.address, arc.via)) {
                Some(end) => self.set_arc_cost(now, slot, arc_cost(quality, end)),
                None => self.remove_arc(now, slot),
            }
        }
        for end in peers {
            if self.arcs.find(link, end.id).is_none() {
                self.add_arc(now, link, quality, end, out);
            }
        }
    }

    fn set_arc_cost(&mut self, now: Time, slot: ArcSlot, cost: Cost) {
        let old = std::mem::replace(&mut self.arcs.get_mut(slot).cost, cost);
        if old == cost {
            return;
        }
        // A suspect link has most likely failed. Its arc gets a new id and the old one is named dead, so that the
        // repair is as quick and as free of loops as after a failure.
        if old < SUSPECT && cost >= SUSPECT {
            self.declare_dead(now, slot);
            self.arcs.get_mut(slot).hop.arc = ArcId(self.rng.u32(..));
        }
        self.reselect_over(now, slot);
    }

    /// Has the next round choose afresh for all that an arc's peer offers.
    fn reselect_over(&mut self, now: Time, slot: ArcSlot) {
        for (&gnode, destination) in &mut self.destinations {
            if destination.is_offered_by(slot) {
                destination.mark_dirty(gnode, &mut self.dirty);
            }
        }
        self.schedule_round(now, URGENT_GAP);
    }

    pub(super) fn set_bandwidth(&mut self, now: Time, link: LinkKey, bandwidth: Option<u64>) {
        for slot in self.arcs.on(link) {
            let arc = self.arcs.get_mut(slot);
            let has_changed = std::mem::replace(&mut arc.bandwidth, bandwidth) != bandwidth;
            if has_changed && arc.may_have_offers() {
                self.reselect_over(now, slot);
            }
        }
    }

    fn remove_arc(&mut self, now: Time, slot: ArcSlot) {
        for (&gnode, destination) in &mut self.destinations {
            if destination.set_offer(slot, None) {
                destination.mark_dirty(gnode, &mut self.dirty);
            }
        }
        self.declare_dead(now, slot);
        self.arcs.remove(slot);
        self.listeners_stale = true;
        self.schedule_round(now, URGENT_GAP);
    }

    fn declare_dead(&mut self, now: Time, slot: ArcSlot) {
        let arc = self.arcs[slot].hop.arc;
        match &self.authenticator {
            Some(authenticator) => self.dead_arcs.insert_signed(now, self.id, authenticator.obituary(arc)),
            None => self.dead_arcs.insert(now, arc),
        }
    }

    fn add_arc(&mut self, now: Time, link: LinkKey, quality: Quality, end: &ArcEnd, out: &mut impl FnMut(MapOutput)) {
        // Two identities at one address have no arc.
        let Some(level) = self.address.divergence(&end.address) else { return };
        let slot = self.arcs.insert(ArcState {
            link,
            via: quality.via,
            peer: end.id,
            address: end.address,
            hop: Hop { gnode: end.address.coordinate(level), arc: ArcId(self.rng.u32(..)) },
            cost: arc_cost(quality, end),
            round_trip: quality.round_trip,
            bandwidth: None,
            one_hop_offers: 0,
            synced: false,
            unlisted: None,
            acks: Default::default(),
            peer_admission: None,
            own_admission: None,
        });
        out(MapOutput::Send(link.port, Message::EtpRequest(EtpRequest { from: self.id, to: end.id })));
        self.send_full_state(now, slot, out);
    }

    /// Gives a peer all that it needs to use its arc to us: our admission now, and a full ETP in the next round.
    pub(super) fn send_full_state(&mut self, now: Time, slot: ArcSlot, out: &mut impl FnMut(MapOutput)) {
        self.arcs.get_mut(slot).acks.repeat();
        let arc = &self.arcs[slot];
        let port = arc.link.port;
        // This shows that we give acknowledgements.
        out(MapOutput::Send(port, self.acks(0, Vec::new())));
        let listeners = self.listeners.entry(port).or_default();
        listeners.add(arc.hop.gnode);
        (listeners.wants_full, listeners.asked) = (true, 0);
        if let Some(authenticator) = &self.authenticator {
            let admission = arc.own_admission.clone().unwrap_or_else(|| Box::new(authenticator.admit(arc)));
            out(MapOutput::Send(port, Message::Admission((*admission).clone())));
            self.arcs.get_mut(slot).own_admission = Some(admission);
        }
        self.schedule_round(now, BATCH_GAP);
    }
}
