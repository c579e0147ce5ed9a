//! Probes and their answers, and the handshake that brings a link up with them.
//!
//! Each end first has a small probe answered, which shows that the link works both ways. Then it has a full-size one
//! answered, which shows that the MTU is large enough. The link is up once both ends have done so.

use std::time::Duration;

use super::{
    Event, Output,
    beats::Watch,
    inbox::Inbox,
    request::PortRequest,
    state::{Answered, Established, Handshake, Link, LinkPhase, Streak},
};
use crate::{
    Time,
    trouble::Trouble,
    wire::{LinkProbe, Padding, SMALL_PROBE},
};

/// The wait after the first handshake probe. It doubles with each that goes unanswered.
const FIRST_RETRY: Duration = Duration::from_millis(125);
/// After so many unanswered probes to a neighbour that is heard, the operator is told.
const BLOCKED_AFTER: u32 = 8;
/// A probe's stamp is the time in microseconds, with this bit set if the probe was full-size.
const FULL_SIZE_BIT: u32 = 1;

impl Link {
    /// Sends the handshake's next probe, and sets the time to repeat it.
    pub(super) fn send_handshake_probe(&mut self, now: Time, out: &mut impl FnMut(Output)) {
        let (queueing, is_heard) = (self.delays().queueing, now <= self.late_at());
        let LinkPhase::Down(handshake) = &mut self.phase else { return };
        let full_size = handshake.answered == Answered::Small;
        // Links come up at a limited rate. Only a neighbour that has answered counts, so forged ones delay nobody.
        if full_size
            && handshake.tries == 0
            && let Err(later) = self.load.admit(now)
        {
            handshake.next_try = later;
            return;
        }
        self.awaits_credit = self.credit.is_some_and(|credit| credit < SMALL_PROBE);
        let doublings = handshake.tries.min(if full_size { 6 } else { 4 });
        handshake.next_try = now + queueing + FIRST_RETRY * (1 << doublings);
        handshake.tries = handshake.tries.saturating_add(1);
        if handshake.tries == BLOCKED_AFTER && handshake.answered != Answered::Full && is_heard {
            let trouble = if full_size { Trouble::DropsFullFrames } else { Trouble::OneWay };
            out(Output::Event(Event::Blocked(self.endpoint, trouble)));
        }
        self.send_probe(now, if full_size { Padding::Full } else { Padding::Small }, out);
    }

    /// Takes a probe or an answer. `number` is that of the latest frame in the neighbour's stream.
    pub(super) fn receive_probe(&mut self, now: Time, probe: &LinkProbe, number: u32, out: &mut impl FnMut(Output)) {
        if probe.session < self.peer_session {
            return self.log_ignored("a probe", "it is from an earlier session");
        }
        if probe.session > self.peer_session {
            self.peer_session = probe.session;
            self.restart_handshake(now, Trouble::Restarted, out);
            // On a slow link the first answer is half a round trip later still.
            out(Output::request(PortRequest::Answered(self.delays().queueing)));
        }
        self.meter.loss_out = probe.loss;
        self.peer_beats = probe.beats;
        let echoes_our_session = probe.echo == self.session;
        if echoes_our_session && let LinkPhase::Down(handshake) = &mut self.phase {
            handshake.peer_proved |= probe.proved;
            // The neighbour hears us, so its address is real and this frame is no recording.
            if self.credit.is_some() {
                self.credit = None;
                self.replay.refuse_older();
                handshake.next_try = now;
            }
        }
        if !probe.is_answer {
            self.send_within_credit(self.new_probe(true, probe.stamp), Padding::None, out);
        } else if echoes_our_session {
            self.receive_answer(now, probe.stamp, out);
        } else {
            self.log_ignored("a probe's answer", "it does not echo our session");
        }
        if let LinkPhase::Down(Handshake { answered: Answered::Full, peer_proved: true, .. }) = self.phase {
            self.come_up(now, number, out);
        }
    }

    fn receive_answer(&mut self, now: Time, stamp: u32, out: &mut impl FnMut(Output)) {
        // Time spent waiting for a busy router or in a queue is not the link's. As a cost it would move routes to and fro.
        if self.lag().is_zero() && !self.is_saturated(now) {
            let micros = (now.micros() as u32).wrapping_sub(stamp & !FULL_SIZE_BIT);
            self.meter.round_trip(Duration::from_micros(micros.into()));
        }
        let is_held_down = now < self.held_down_until();
        let LinkPhase::Down(handshake) = &mut self.phase else { return self.finish_check(now) };
        let answered = if stamp & FULL_SIZE_BIT == 0 { Answered::Small } else { Answered::Full };
        if !is_held_down && handshake.answered != Answered::Full && handshake.answered != answered {
            handshake.answered = answered;
            handshake.tries = 0;
            out(Output::request(PortRequest::Answered(self.meter.latest() + self.delays().queueing)));
            self.send_handshake_probe(now, out);
        }
    }

    /// The neighbour's stream is read from the frame after `number`.
    fn come_up(&mut self, now: Time, number: u32, out: &mut impl FnMut(Output)) {
        self.review_port(now);
        let watch = self.usage.clone().filter(|_| self.peer_beats).map(|usage| Watch::new(now, usage));
        let (quality, is_watched) = (self.meter.quality(self.endpoint, watch.as_ref()), watch.is_some());
        let check_interval = self.first_check_interval();
        self.phase = LinkPhase::Up(Box::new(Established {
            quality,
            bandwidth: None,
            watch,
            inbox: Inbox::after(number),
            gap: None,
            skipped_gaps: Streak { count: 0, last: now },
            probing: None,
            next_check: now + check_interval,
            check_interval,
            checks: 0,
            rechecks: 0,
        }));
        out(Output::request(PortRequest::Up { at: self.endpoint, is_watched }));
        out(Output::Event(Event::Up(quality)));
    }

    pub(super) fn send_probe(&mut self, now: Time, padding: Padding, out: &mut impl FnMut(Output)) {
        let size_bit = if padding == Padding::Full { FULL_SIZE_BIT } else { 0 };
        let stamp = now.micros() as u32 & !FULL_SIZE_BIT | size_bit;
        self.send_within_credit(self.new_probe(false, stamp), padding, out);
    }

    fn new_probe(&self, is_answer: bool, stamp: u32) -> LinkProbe {
        LinkProbe {
            to: self.key.peer,
            digest: self.digest,
            is_answer,
            session: self.session,
            echo: self.peer_session,
            stamp,
            proved: matches!(
                self.phase,
                LinkPhase::Up(_) | LinkPhase::Down(Handshake { answered: Answered::Full, .. })
            ),
            loss: self.meter.loss_in,
            beats: self.usage.is_some(),
        }
    }

    /// A forged source address must not draw more bytes than it took to forge.
    fn send_within_credit(&mut self, probe: LinkProbe, padding: Padding, out: &mut impl FnMut(Output)) {
        if let Some(credit) = &mut self.credit {
            if *credit < SMALL_PROBE || padding == Padding::Full {
                return;
            }
            *credit -= SMALL_PROBE;
        }
        out(Output::request(PortRequest::Probe { to: self.endpoint, probe, padding }));
    }
}
