//! Collects this router's lag and its neighbours', and advises the system on how fast to go.

use std::time::Duration;

use super::{Advice, machine::Radar, port::PortSender};
use crate::{Pacing, PortId, Time, link::LinkKey, load::Lag};

impl Radar {
    /// How long work has lately had to wait here. Zero unless the router is overloaded.
    /// Wiring between our own crates, and no promise.
    #[doc(hidden)]
    pub fn lag(&self) -> Duration {
        self.load.lag().span()
    }

    #[doc(hidden)]
    pub fn take_advice(&mut self) -> impl Iterator<Item = Advice> + use<> {
        let latest = std::mem::take(&mut self.advice).into_iter().map(|(_, advice)| advice);
        latest.chain(std::mem::take(&mut self.bandwidths))
    }

    /// The neighbours hear of a higher lag at once, before they take our silence for a failure.
    pub(super) fn note_wait(&mut self, now: Time, wait: Duration) {
        self.lag.note(now, Lag::of(wait));
        if self.lag.get() > self.load.lag() {
            self.publish_lag();
            self.next_hello = now;
        }
    }

    /// Tells the links and the system if our own lag has changed.
    pub(super) fn publish_lag(&mut self) {
        if self.lag.get() != self.load.lag() {
            self.load.set_lag(self.lag.get());
            let port = LinkKey::LOCAL.port;
            self.advice.insert(Some(port), Advice::Pacing(Pacing { lag: self.lag(), ..Pacing::free(port) }));
        }
    }

    pub(super) fn note_neighbour_lag(&mut self, now: Time, key: LinkKey, lag: Lag) {
        if !self.links.is_up(key) {
            self.note_meeting(self.lag() + lag.span());
        } else if let Some(port) = self.ports.get_mut(&key.port) {
            port.listener_lag.note(now, lag);
            self.publish_pacing(key.port);
            self.end_rest(now, key.port);
        }
    }

    /// Tells the system that a handshake is under way, so that it does not found a network of its own just yet.
    pub(super) fn note_meeting(&mut self, delay: Duration) {
        self.advice.insert(None, Advice::Meeting(delay));
    }

    /// Tells the system if a port's pacing has changed.
    pub(super) fn publish_pacing(&mut self, id: PortId) {
        if let Some(pacing) = self.ports.get_mut(&id).and_then(PortSender::poll_pacing) {
            self.advice.insert(Some(id), Advice::Pacing(pacing));
        }
    }
}
