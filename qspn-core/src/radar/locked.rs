//! Senders with whom we share no key. They get no link, and are remembered only to tell the operator.

use std::time::Duration;

use litemap::LiteMap;
use qspn_hier::Cost;

use crate::{
    Endpoint, PortId, Time,
    link::{LinkKey, LinkReport, Trouble},
    parts::{Pace, bases::HELLO_INTERVAL},
    wire::Sender,
};

const MAX_LOCKED: usize = 32;
/// How long a sender is remembered after its last frame.
const FORGET_AFTER: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct LockedSenders {
    senders: LiteMap<(PortId, Endpoint), LockedSender>,
    announcements: Pace,
}

struct LockedSender {
    trouble: Trouble,
    last_heard: Time,
}

impl LockedSenders {
    /// Notes a frame, and says whether to announce its sender. Sender addresses are easy to forge, so only one new
    /// sender is announced in each [`FORGET_AFTER`].
    pub fn note(&mut self, now: Time, port: PortId, from: Endpoint, trouble: Trouble) -> bool {
        self.senders.retain(|_, sender| now - sender.last_heard < FORGET_AFTER);
        let is_new = !self.senders.contains_key(&(port, from));
        if is_new && self.senders.len() >= MAX_LOCKED {
            return false;
        }
        self.senders.insert((port, from), LockedSender { trouble, last_heard: now });
        if is_new {
            tracing::debug!("ignored frames from {from} on port {}: {trouble}", port.0);
        }
        is_new && self.announcements.admits(now, 1, FORGET_AFTER)
    }

    /// Those that are still sending.
    pub fn report(&self, now: Time) -> Vec<LinkReport> {
        let recent = self.senders.iter().filter(|(_, sender)| now - sender.last_heard < 3 * HELLO_INTERVAL);
        let reports = recent.map(|(&(port, endpoint), sender)| LinkReport {
            key: LinkKey { port, peer: Sender(0) },
            endpoint,
            trouble: Some(sender.trouble),
            cost: Cost(0),
            round_trip: Duration::ZERO,
            loss: 0.0,
            loss_out: 0.0,
            watched: false,
            suspect: false,
            largest_packet: None,
            bandwidth: None,
            beat_interval: None,
            sealed: false,
            settings: None,
        });
        reports.collect()
    }
}
