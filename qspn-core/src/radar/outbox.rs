//! The stream frames that wait for a narrow interface.
//!
//! They wait here and not in the interface's queue, so that beats and probes overtake them. A signed full ETP takes
//! seconds at 50 kbit/s. Links whose beats stood behind it would fail, and each would need a full ETP again.

use std::{collections::VecDeque, time::Duration};

use crate::{
    Time,
    load::{FRAME_HEADERS, sending_time},
    parts::bases::LINK_ROUND_TRIP,
};

/// With more frames waiting, they go at once, which bounds our memory.
const MAX_WAITING: usize = 1024;
/// The interface is given this much work ahead, so that it is not idle between our wake-ups.
const LEAD: Duration = LINK_ROUND_TRIP;

/// A stream frame's contents. It gets its number as it leaves, since a number that a beat has told counts as sent.
pub(super) enum Contents {
    Messages(Vec<u8>),
    Piece { first: bool, last: bool, bytes: Vec<u8> },
}

#[derive(Default)]
pub(super) struct Outbox {
    waiting: VecDeque<Contents>,
    /// When the interface will have sent the stream frames that it was given.
    busy_until: Time,
}

impl Outbox {
    pub fn push(&mut self, contents: Contents) {
        self.waiting.push_back(contents);
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    /// When the interface has room for another frame.
    pub fn free_at(&self) -> Time {
        Time::ZERO + (self.busy_until - Time::ZERO).saturating_sub(LEAD)
    }

    /// The next frame, if it may go now.
    pub fn pop(&mut self, now: Time) -> Option<Contents> {
        let contents = (now >= self.free_at() || self.waiting.len() > MAX_WAITING).then(|| self.waiting.pop_front())?;
        if self.waiting.is_empty() {
            self.waiting.shrink_to_fit();
        }
        contents
    }

    /// Counts a frame that was sent, or sent again. An eighth of the time is left for beats, probes and hellos.
    pub fn note_sent(&mut self, now: Time, bytes: usize, bandwidth: Option<u64>) {
        self.busy_until = self.busy_until.max(now) + sending_time(bytes + FRAME_HEADERS, bandwidth) * 8 / 7;
    }
}
