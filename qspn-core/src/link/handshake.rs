//! The handshake that brings a link up.
//!
//! Each end first has a small probe answered, which shows that the link works both ways. Then it has a full-size one
//! answered, which shows that the MTU is large enough. The link is up once both ends have done so.

use std::time::Duration;

use super::{
    channel::Channel,
    messages::{Event, Output},
    request::PortRequest,
    session::{Session, Stamp},
};
use crate::{Time, parts::Waits, trouble::Trouble, wire::Padding};

/// The wait after the first probe. It doubles with each that goes unanswered.
const FIRST_RETRY: Duration = Duration::from_millis(125);
/// After so many unanswered probes to a neighbour that is heard, the operator is told.
const BLOCKED_AFTER: u32 = 8;

/// The largest of our probes that the neighbour has answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Answered {
    Nothing,
    Small,
    Full,
}

/// How far a link that is down has got with coming up.
#[derive(Debug)]
pub(super) struct Handshake {
    answered: Answered,
    /// The neighbour says that we have answered its full-size probe.
    pub peer_proved: bool,
    /// The probes sent since `answered` last changed.
    tries: u32,
    pub next_try: Time,
}

impl Handshake {
    pub fn new(now: Time) -> Self {
        Self { answered: Answered::Nothing, peer_proved: false, tries: 0, next_try: now }
    }

    pub fn is_complete(&self) -> bool {
        self.answered == Answered::Full && self.peer_proved
    }

    /// Why it is not complete.
    pub fn trouble(&self) -> Trouble {
        match self.answered {
            Answered::Nothing => Trouble::OneWay,
            Answered::Small if self.tries > 0 => Trouble::DropsFullFrames,
            Answered::Small | Answered::Full => Trouble::Unconfirmed,
        }
    }

    /// Sends the next probe, and sets the time to repeat it.
    pub fn send_probe(&mut self, now: Time, channel: &Channel, session: &mut Session, out: &mut impl FnMut(Output)) {
        let full_size = self.answered == Answered::Small;
        // Links come up at a limited rate. Only a neighbour that has answered counts, so forged ones delay nobody.
        if full_size
            && self.tries == 0
            && let Err(later) = channel.load.admit(now)
        {
            self.next_try = later;
            return;
        }
        session.awaits_credit = session.lacks_credit();
        let waits = Waits::doubling(FIRST_RETRY, if full_size { 6 } else { 4 });
        self.next_try = now + channel.queueing() + waits.after(self.tries);
        self.tries = self.tries.saturating_add(1);
        if self.tries == BLOCKED_AFTER && self.answered != Answered::Full && now <= channel.late_at() {
            out(Output::Event(Event::Blocked(channel.endpoint, self.trouble())));
        }
        session.send_probe(now, channel, if full_size { Padding::Full } else { Padding::Small }, out);
    }

    pub fn receive_answer(
        &mut self,
        now: Time,
        stamp: Stamp,
        channel: &Channel,
        session: &mut Session,
        out: &mut impl FnMut(Output),
    ) {
        let answered = if stamp.is_full_size() { Answered::Full } else { Answered::Small };
        if self.answered != Answered::Full && self.answered != answered {
            (self.answered, self.tries) = (answered, 0);
            session.is_proved = answered == Answered::Full;
            out(Output::request(PortRequest::Answered(channel.meter.latest() + channel.queueing())));
            self.send_probe(now, channel, session, out);
        }
    }
}
