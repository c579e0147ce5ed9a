//! What waits for a narrow interface: first frames to send again, then routing, then the services' messages.
//!
//! They wait here and not in the interface's queue, so that beats and probes overtake them. A signed full ETP takes
//! seconds at 50 kbit/s. Links whose beats stood behind it would fail, and each would need a full ETP again.

use std::{collections::VecDeque, time::Duration};

use crate::{
    Endpoint, MAX_FRAME, Time,
    load::{FRAME_HEADERS, sending_time},
    parts::bases::{LINK_ROUND_TRIP, LONGEST_ROUND_TRIP},
    wire::MESSAGE_ROOM,
};

/// With more frames waiting, they go at once, which bounds our memory.
const MAX_WAITING: usize = 1024;
/// Further ones are dropped, and asked for again.
const MAX_RESENDS: usize = 256;
/// The services' messages get one part in so many of the rate, which leaves room for headers and the users' traffic.
const SERVICE_SHARE: u32 = 3;
/// One that would wait longer is dropped, since its asker would have given up.
const SERVICE_WAIT: Duration = Duration::from_secs(LONGEST_ROUND_TRIP.as_secs() / 2);
const MAX_SERVICES: usize = 1024;
/// The interface is given this much work ahead, so that it is not idle between our wake-ups.
const LEAD: Duration = LINK_ROUND_TRIP;

/// A stream frame's contents. It gets its number as it leaves, since a number that a beat has told counts as sent.
pub(super) enum Contents {
    Messages(Vec<u8>),
    Piece { first: bool, last: bool, bytes: Vec<u8> },
}

struct Resend {
    /// `None` if several neighbours miss it, and one frame to all is cheaper.
    to: Option<Endpoint>,
    number: u32,
    /// Once it has gone: until when it may be on its way, so that another request for it says nothing new.
    under_way_until: Option<Time>,
}

#[derive(Default)]
pub(super) struct Outbox {
    resends: Vec<Resend>,
    waiting: VecDeque<Contents>,
    /// Each is one encoded message, and says whether somebody waits for it. Those go first.
    services: VecDeque<(bool, Vec<u8>)>,
    /// When the services have their share again.
    services_due: Time,
    /// When the interface will have sent the stream frames that it was given.
    busy_until: Time,
    /// Nothing goes before this, whatever the rate.
    pub paused_until: Time,
}

impl Outbox {
    pub fn push(&mut self, contents: Contents) {
        self.waiting.push_back(contents);
    }

    /// A request that is repeated while its first try waits here goes only once.
    pub fn push_service(&mut self, message: Vec<u8>, is_urgent: bool, bandwidth: Option<u64>) {
        let ahead = self.services.partition_point(|it| it.0 || !is_urgent);
        let wait = SERVICE_SHARE * sending_time(self.services.range(..ahead).map(|it| it.1.len()).sum(), bandwidth);
        if wait < SERVICE_WAIT && self.services.len() < MAX_SERVICES && self.services.iter().all(|it| it.1 != message) {
            self.services.insert(ahead, (is_urgent, message));
        }
    }

    pub fn push_resend(&mut self, now: Time, to: Endpoint, number: u32) {
        self.resends.retain(|it| it.under_way_until.is_none_or(|until| now < until));
        let is_under_way = |it: &Resend| it.under_way_until.is_some() && it.to.is_none_or(|it| it == to);
        if self.resends.iter().any(|it| it.number == number && is_under_way(it)) {
            return;
        }
        if let Some(waiting) = self.resends.iter_mut().find(|it| it.number == number && it.under_way_until.is_none()) {
            waiting.to.take_if(|other| *other != to);
        } else if self.resends.len() < MAX_RESENDS {
            self.resends.push(Resend { to: Some(to), number, under_way_until: None });
        }
    }

    /// When something that waits may go.
    pub fn deadline(&self) -> Option<Time> {
        if !self.waiting.is_empty() || self.resends.iter().any(|it| it.under_way_until.is_none()) {
            return Some(self.free_at());
        }
        (!self.services.is_empty()).then(|| self.free_at().max(self.services_due))
    }

    /// When the interface has room for another frame.
    pub fn free_at(&self) -> Time {
        (Time::ZERO + (self.busy_until - Time::ZERO).saturating_sub(LEAD)).max(self.paused_until)
    }

    /// The next frame to send again, if it may go now.
    pub fn pop_resend(&mut self, now: Time, bandwidth: Option<u64>) -> Option<(Option<Endpoint>, u32)> {
        let is_free = now >= self.free_at();
        let resend = self.resends.iter_mut().find(|it| is_free && it.under_way_until.is_none())?;
        resend.under_way_until = Some(now + sending_time(2 * MAX_FRAME, bandwidth));
        Some((resend.to, resend.number))
    }

    /// The next frame, if it may go now.
    pub fn pop(&mut self, now: Time) -> Option<Contents> {
        let contents = (now >= self.free_at() || self.waiting.len() > MAX_WAITING).then(|| self.waiting.pop_front())?;
        if self.waiting.is_empty() {
            self.waiting.shrink_to_fit();
        }
        contents
    }

    /// The services' next messages, if it is their turn: one, and those that fit a frame with it.
    pub fn pop_services(&mut self, now: Time, bandwidth: Option<u64>) -> Option<Vec<u8>> {
        let may_go = now >= self.free_at().max(self.services_due) && self.waiting.is_empty();
        let (_, mut messages) = may_go.then(|| self.services.pop_front())??;
        while self.services.front().is_some_and(|next| messages.len() + next.1.len() <= MESSAGE_ROOM) {
            messages.extend(self.services.pop_front().unwrap_or_default().1);
        }
        self.services_due = now + SERVICE_SHARE * sending_time(messages.len(), bandwidth);
        if self.services.is_empty() {
            self.services.shrink_to_fit();
        }
        Some(messages)
    }

    /// Counts a frame that was sent, or sent again. An eighth of the time is left for beats, probes and hellos.
    pub fn note_sent(&mut self, now: Time, bytes: usize, bandwidth: Option<u64>) {
        self.busy_until = self.busy_until.max(now) + sending_time(bytes + FRAME_HEADERS, bandwidth) * 8 / 7;
    }

    /// The interface has turned out to have a queue until then.
    pub fn note_queue(&mut self, until: Time) {
        self.busy_until = self.busy_until.max(until);
    }
}
