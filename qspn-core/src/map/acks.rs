//! Asks the peers for the acknowledgements that a raise of a [floor](super::floor) waits for, and gives them theirs.

use qspn_hier::Coordinate;

use super::{
    MapOutput,
    arcs::{ArcSlot, ArcState},
    bootstrap::MapPhase,
    floor::Raise,
    machine::{Map, URGENT_GAP},
};
use crate::{
    PortId, Time,
    link::LinkKey,
    wire::{Ack, Acks, Message},
};

impl Map {
    pub(super) fn acks(&self, wanted: u32, given: Vec<Ack>) -> Message {
        Message::Acks(Acks { from: self.id, wanted, given })
    }

    pub(super) fn import_acks(&mut self, now: Time, slot: ArcSlot, acks: &Acks, out: &mut impl FnMut(MapOutput)) {
        let ArcState { acks: peer, link, peer: to, .. } = self.arcs.get_mut(slot);
        let (link, to) = (*link, *to);
        let own = if link == LinkKey::LOCAL { link.peer.0 as u16 } else { link.port.0 as u16 };
        peer.takes_part = true;
        // A higher token is one of our earlier run.
        let ours = acks.given.iter().find(|ack| (ack.to, ack.interface) == (self.id, own) && ack.token <= self.token);
        if let Some(ack) = ours {
            (peer.acked, peer.excepted) = (ack.token, ack.except.iter().copied().collect());
        }
        if acks.wanted != 0 {
            (peer.wanted, peer.withheld) = (acks.wanted, None);
        }
        if self.phase != MapPhase::Running && acks.wanted != 0 {
            // We have no routes yet.
            peer.withheld = Some(Vec::new());
            let ack = Ack { to, interface: link.peer.0 as u16, token: acks.wanted, except: Vec::new() };
            out(MapOutput::Send(link.port, self.acks(0, vec![ack])));
        } else if acks.wanted != 0 || (ours.is_some() && !self.raising.is_empty()) {
            self.schedule_round(now, URGENT_GAP);
        }
    }

    /// Has this round choose afresh wherever a raise is over.
    pub(super) fn mark_raised(&mut self, now: Time) {
        for &gnode in &self.raising {
            let Some(destination) = self.destinations.get(&gnode) else { continue };
            if destination.raise.as_ref().is_some_and(|raise| raise.patience_until <= now) {
                for slot in Vec::from_iter(destination.awaited(gnode, &self.arcs, now)) {
                    tracing::debug!("{} waits no longer for {} to acknowledge", self.address, self.arcs[slot].address);
                    self.arcs.get_mut(slot).acks.takes_part = false;
                }
            }
        }
        for &gnode in &self.raising {
            if let Some(destination) = self.destinations.get_mut(&gnode)
                && destination.awaited(gnode, &self.arcs, now).next().is_none()
            {
                destination.mark_dirty(gnode, &mut self.dirty);
            }
        }
    }

    /// Brings the list of raises up to date after a round, which has begun those in `begun` under the next token.
    pub(super) fn note_raises(&mut self, now: Time, begun: Vec<Coordinate>) {
        let raise = |gnode: &Coordinate| self.destinations.get(gnode)?.raise.as_deref();
        self.raising.retain(|gnode| raise(gnode).is_some_and(|raise| raise.token <= self.token));
        self.token = self.token.saturating_add((!begun.is_empty()).into());
        self.raising.extend(begun);
        let has_older_peer = self.arcs.iter().any(|arc| !arc.acks.takes_part);
        let timer = |raise: &Raise| match raise.hold_down_until {
            until if has_older_peer && until > now => until,
            _ => raise.patience_until,
        };
        match self.raising.iter().filter_map(raise).map(timer).min() {
            Some(at) => self.next_round.set_by(at),
            None => self.raising = Vec::new(),
        }
    }

    /// Whether a port's peers wait for acknowledgements, or have yet to be asked for theirs.
    pub(super) fn has_acks_for(&self, port: PortId, asked: u32) -> bool {
        (asked != self.token && !self.raising.is_empty()) || self.arcs.on_port(port).any(|(_, arc)| arc.acks.is_owed())
    }

    /// They have to follow the port's ETP, so that whoever gets one knows our costs. `asked` is the port's last token.
    pub(super) fn send_acks(&mut self, port: PortId, asked: &mut u32, out: &mut impl FnMut(MapOutput)) {
        let (mut given, mut has_listener) = (Vec::new(), false);
        let owed = self.arcs.on_port(port).inspect(|(_, arc)| has_listener |= arc.acks.takes_part);
        for slot in Vec::from_iter(owed.filter(|(_, arc)| arc.acks.is_owed()).map(|(slot, _)| slot)) {
            let ArcState { acks: peer, peer: to, link, .. } = self.arcs.get_mut(slot);
            let depends = |gnode: &Coordinate| self.destinations.get(gnode).is_some_and(|it| it.depends_on(slot));
            let held = peer.withheld.as_ref().unwrap_or(&self.raising).iter().copied().filter(depends);
            let except = Vec::from_iter(held.take(Ack::MAX_EXCEPTIONS));
            if peer.withheld.replace(except.clone()).is_some_and(|before| before.len() == except.len()) {
                continue;
            }
            match (Ack { to: *to, interface: link.peer.0 as u16, token: peer.wanted, except }) {
                ack if ack.except.is_empty() => given.push(ack),
                ack => out(MapOutput::Send(port, self.acks(0, vec![ack]))),
            }
        }
        let asks = has_listener && *asked != self.token && !self.raising.is_empty();
        if asks || !given.is_empty() {
            out(MapOutput::Send(port, self.acks(if asks { self.token } else { 0 }, given)));
        }
        if asks {
            *asked = self.token;
        }
    }
}
