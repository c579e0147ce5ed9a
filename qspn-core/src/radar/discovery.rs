//! Starts a link for each new neighbour, and stops those that are no longer needed.

use std::sync::Arc;

use super::{Output, machine::Radar};
use crate::{
    Endpoint, MAX_FRAME, PortId, Time,
    link::{self, Link, LinkKey, LinkSetup},
    load::sending_time,
    parts::bases::HELLO_INTERVAL,
    wire::{Body, Frame},
};

/// The most links that a system keeps.
pub const MAX_LINKS: usize = 2048;
/// The most links among them that have never been up.
pub const MAX_STRANGERS: usize = 1024;

impl Radar {
    /// Takes a frame for which the driver knows no link. A hello, or a probe for us, starts one.
    pub(super) fn receive_from_stranger(
        &mut self,
        now: Time,
        id: PortId,
        from: Endpoint,
        frame: Arc<Frame>,
        out: &mut impl FnMut(Output),
    ) {
        // Two of our own ports may share a segment.
        if frame.sender.0 >> 16 == self.run {
            return;
        }
        let Some(port) = self.ports.get_mut(&id) else { return };
        let key = LinkKey { port: id, peer: frame.sender };
        // The link may exist already, if this frame was read before the driver had started it.
        if !self.links.contains(key) {
            match &frame.body {
                Body::Hello(_) => port.schedule_eager_hello(now),
                Body::Probe(probe) if probe.to == port.sender => {}
                _ => return log_ignored(id, from, "it has no link, and only a hello or a probe for us starts one"),
            }
            let (own, cost, due, usage) = (port.sender, port.cost, port.deadline(), port.usage.clone());
            self.end_rest(now, id);
            self.wake_by(due);
            if let Err(refusal) = self.make_room(now, out) {
                log_ignored(id, from, "there is no room for another link");
                return out(refusal);
            }
            self.links.add_stranger(now, key, from);
            self.note_meeting(self.lag() + sending_time(MAX_FRAME, cost.bandwidth()));
            let setup = LinkSetup {
                plan: self.plan,
                key,
                own,
                endpoint: from,
                cost,
                load: self.load.clone(),
                usage,
                random: self.rng.u64(..),
            };
            out(Output::StartLink(Box::new(Link::new(now, setup))));
        }
        out(Output::ToLink(key, link::Input::Frame(from, frame)));
    }

    /// Only another stranger is ever dropped for a new one, so a flood cannot push out a working neighbour. Each
    /// first gets the time between two hellos to show that it hears us.
    fn make_room(&mut self, now: Time, out: &mut impl FnMut(Output)) -> Result<(), Output> {
        if self.links.len() >= MAX_LINKS || self.links.strangers() >= MAX_STRANGERS {
            match self.links.oldest_stranger() {
                Some((met, oldest)) if now - met >= HELLO_INTERVAL => self.stop_link(oldest, out),
                _ if self.links.len() < MAX_LINKS => return Err(Output::Crowded),
                _ => return Err(Output::Refused),
            }
        }
        Ok(())
    }

    /// A link has come up or gone down.
    pub(super) fn link_changed(&mut self, key: LinkKey, out: &mut impl FnMut(Output)) {
        if let Some(port) = self.ports.get_mut(&key.port) {
            port.listeners = self.links.count_up(key.port);
            port.watched = self.links.watched_on(key.port);
            if let Some(usage) = &port.usage {
                usage.lock().links = port.listeners;
            }
        }
        // A daemon that restarts comes back as a new link. Its old one would be listed for half a minute.
        for old in self.links.replaced_beside(key) {
            self.stop_link(old, out);
        }
    }

    pub(super) fn stop_link(&mut self, key: LinkKey, out: &mut impl FnMut(Output)) {
        if self.links.remove(key) {
            out(Output::StopLink(key));
        }
    }
}

fn log_ignored(port: PortId, from: Endpoint, reason: &str) {
    tracing::debug!("ignored a frame from {from} on port {}: {reason}", port.0);
}
