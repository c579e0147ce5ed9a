//! The neighbour's stream of messages: delivery in order, and the repair of gaps in both directions.

use std::sync::Arc;

use super::{
    Event, Output,
    inbox::MAX_MISSING,
    repair::Gap,
    request::PortRequest,
    state::{Link, LinkPhase, Streak},
    timing::FORGET_AFTER,
};
use crate::{
    Time,
    trouble::Trouble,
    wire::{Frame, Message, RepairRequest},
};

/// A link is given up when more gaps than this had to be skipped, each soon after the last.
const MAX_SKIPPED_GAPS: u32 = 8;

impl Link {
    /// Yields the messages that this frame makes due, and notes whether any frame is missing.
    pub(super) fn read_stream(&mut self, now: Time, frame: &Arc<Frame>, out: &mut impl FnMut(Output)) {
        let delays = self.delays();
        let LinkPhase::Up(up) = &mut self.phase else {
            if frame.is_news() {
                self.log_ignored("a stream frame", "the link is not up");
            }
            return;
        };
        let delivered_before = up.inbox.delivered();
        let mut has_unsound = false;
        up.inbox.receive(frame, &self.plan, &mut |message| match message {
            Some(message) if matches!(&*message, Message::RosterRequest(it) if !it.to.contains(&self.own)) => {}
            Some(message) if message.envelope().is_some_and(|envelope| envelope.to != self.own) => {}
            Some(message) => out(Output::Event(Event::Message(message))),
            None => {
                has_unsound = true;
                out(Output::Event(Event::Unsound));
            }
        });
        match &mut up.gap {
            _ if !up.inbox.has_gap() => up.gap = None,
            None => up.gap = Some(Gap::new(now, delays)),
            Some(gap) if up.inbox.delivered() > delivered_before => gap.narrowed(now, delays),
            Some(_) => {}
        }
        if has_unsound {
            self.log_ignored("a message", "it is broken or too long, or names what this network does not have");
        }
    }

    /// The neighbour misses frames of our stream.
    pub(super) fn receive_repair_request(&self, repair: &RepairRequest, out: &mut impl FnMut(Output)) {
        if repair.to != self.own {
            return self.log_ignored("a repair request", "it is for another port, or for an earlier run");
        }
        if !self.is_up() {
            return self.log_ignored("a repair request", "the link is not up");
        }
        let numbers = repair.missing.iter().copied().take(MAX_MISSING).collect();
        out(Output::request(PortRequest::Resend { to: self.endpoint, numbers }));
    }

    /// Asks for the frames that we miss, if that is due.
    pub(super) fn request_repair(&mut self, now: Time, out: &mut impl FnMut(Output)) {
        let delays = self.delays();
        // While we lag, the answers to all our links must fit a socket that is overflowing already.
        let most = if self.load.lag().is_none() { MAX_MISSING } else { MAX_MISSING / 8 };
        let LinkPhase::Up(up) = &mut self.phase else { return };
        let Some(gap) = up.gap.as_mut().filter(|gap| gap.next_request <= now) else { return };
        if gap.has_expired(now, delays) {
            return self.skip_gap(now, out);
        }
        gap.requested(now, delays);
        let repair = RepairRequest { to: self.key.peer, missing: up.inbox.missing(most) };
        out(Output::request(PortRequest::Repair { to: self.endpoint, repair }));
    }

    /// Does without lost frames. The link and its routes stay, and the system asks for the neighbour's whole state.
    fn skip_gap(&mut self, now: Time, out: &mut impl FnMut(Output)) {
        let is_overloaded = !self.lag().is_zero();
        let LinkPhase::Up(up) = &mut self.phase else { return };
        let continues_streak = !is_overloaded && now - up.skipped_gaps.last <= FORGET_AFTER;
        let count = if continues_streak { up.skipped_gaps.count + 1 } else { 1 };
        if count > MAX_SKIPPED_GAPS {
            return self.fail(now, Trouble::StreamStalled, out);
        }
        // With no overload to explain the loss, the link may have begun to drop full-size frames.
        if !is_overloaded {
            up.check_at_full_size(now);
        }
        up.inbox.skip_gap();
        up.gap = None;
        up.skipped_gaps = Streak { count, last: now };
        out(Output::Event(Event::Gap));
    }
}
