//! The neighbour's stream of messages: delivery in order, and the repair of gaps.

use std::sync::Arc;

use super::{
    channel::Channel,
    inbox::Inbox,
    messages::{Event, Output},
    repair::Gap,
    request::PortRequest,
};
use crate::{
    Time,
    parts::Backoff,
    timing::FORGET_AFTER,
    trouble::Trouble,
    wire::{Frame, Message, RepairRequest},
};

/// The most frames that one repair request may name.
pub(super) const MAX_MISSING: usize = 32;
/// A link is given up when more gaps than this had to be skipped, each soon after the last.
const MAX_SKIPPED_GAPS: u32 = 8;

#[derive(Debug)]
pub(super) struct Stream {
    inbox: Inbox,
    gap: Option<Gap>,
    skipped_gaps: Backoff,
}

impl Stream {
    /// Starts with the frame after `number`.
    pub fn after(number: u32) -> Self {
        Self { inbox: Inbox::after(number), gap: None, skipped_gaps: Backoff::default() }
    }

    /// `None` unless a frame is missing.
    pub fn deadline(&self) -> Option<Time> {
        self.gap.map(|gap| gap.next_request)
    }

    /// Yields the messages that this frame makes due, and notes whether any frame is missing.
    pub fn receive(&mut self, now: Time, channel: &Channel, frame: &Arc<Frame>, out: &mut impl FnMut(Output)) {
        let delivered_before = self.inbox.delivered();
        let mut has_unsound = false;
        self.inbox.receive(frame, &channel.plan, &mut |message| match message {
            Some(message) if matches!(&*message, Message::RosterRequest(it) if !it.to.contains(&channel.own)) => {}
            Some(message) if message.envelope().is_some_and(|envelope| envelope.to != channel.own) => {}
            Some(message) => out(Output::Event(Event::Message(message))),
            None => {
                has_unsound = true;
                out(Output::Event(Event::Unsound));
            }
        });
        match &mut self.gap {
            _ if !self.inbox.has_gap() => self.gap = None,
            None => self.gap = Some(Gap::new(now, channel)),
            Some(gap) if self.inbox.delivered() > delivered_before => gap.narrowed(now, channel),
            Some(_) => {}
        }
        if has_unsound {
            channel.log_ignored("a message", "it is broken or too long, or names what this network does not have");
        }
    }

    /// Asks for the frames that we miss, if that is due. Says whether it has given them up instead.
    pub fn repair(&mut self, now: Time, channel: &Channel, out: &mut impl FnMut(Output)) -> Result<bool, Trouble> {
        let Some(gap) = self.gap.as_mut().filter(|gap| gap.next_request <= now) else { return Ok(false) };
        if gap.has_expired(now, channel) {
            self.skip_gap(now, channel, out)?;
            return Ok(true);
        }
        gap.requested(now, channel);
        // While we lag, the answers to all our links must fit a socket that is overflowing already.
        let most = if channel.is_overloaded() { MAX_MISSING / 8 } else { MAX_MISSING };
        let repair = RepairRequest { to: channel.key.peer, missing: self.inbox.missing(most) };
        out(Output::request(PortRequest::Repair { to: channel.endpoint, repair }));
        Ok(false)
    }

    /// Does without lost frames. The link and its routes stay, and the system asks for the neighbour's whole state.
    fn skip_gap(&mut self, now: Time, channel: &Channel, out: &mut impl FnMut(Output)) -> Result<(), Trouble> {
        let is_overloaded = !channel.lag().is_zero();
        self.skipped_gaps =
            if is_overloaded { Backoff::default() } else { self.skipped_gaps.recent(now, FORGET_AFTER) };
        self.skipped_gaps.fail(now);
        if self.skipped_gaps.failures() > MAX_SKIPPED_GAPS {
            return Err(Trouble::StreamStalled);
        }
        self.inbox.skip_gap();
        self.gap = None;
        out(Output::Event(Event::Gap));
        Ok(())
    }
}
