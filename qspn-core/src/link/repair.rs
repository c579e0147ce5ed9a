//! When to ask again for frames that are missing from a neighbour's stream, and when to do without them.

use std::time::Duration;

use super::channel::Channel;
use crate::{Time, parts::Waits, timing::HISTORY};

/// Reordering fills a gap sooner than this.
const REORDERING: Duration = Duration::from_millis(5);
/// The least and the most time between two requests, apart from lag.
const RETRY: Waits = Waits::new(Duration::from_millis(30), Duration::from_millis(500));
/// After so many requests in vain, each further one waits twice as long: the answers may be in a queue.
const QUICK_TRIES: u32 = 3;

/// A gap in the stream.
#[derive(Clone, Copy, Debug)]
pub(super) struct Gap {
    pub next_request: Time,
    /// When a frame was last delivered.
    last_progress: Time,
    /// The repair requests since then.
    tries: u32,
}

impl Gap {
    pub fn new(now: Time, channel: &Channel) -> Self {
        Self { next_request: now + REORDERING + channel.queueing() / 4, last_progress: now, tries: 0 }
    }

    /// Answers are coming in, so the rest of them is not asked for again yet.
    pub fn narrowed(&mut self, now: Time, channel: &Channel) {
        *self = Self { next_request: now + RETRY.first + channel.queueing(), last_progress: now, tries: 0 };
    }

    /// Whether the neighbour no longer has the frames.
    pub fn has_expired(&self, now: Time, channel: &Channel) -> bool {
        now - self.last_progress > HISTORY + 2 * channel.queueing()
    }

    pub fn requested(&mut self, now: Time, channel: &Channel) {
        let waits = Waits::doubling((channel.meter.latest() * 3 / 2).max(RETRY.first), 4);
        let wait = waits.after(self.tries.saturating_sub(QUICK_TRIES)).min(RETRY.longest);
        self.next_request = now + wait + channel.queueing();
        self.tries = self.tries.saturating_add(1);
    }
}
