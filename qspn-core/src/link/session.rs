//! The numbers that name each end's try at a link, the probes that carry them, and what an unconfirmed address may get.

use std::time::Duration;

use super::{channel::Channel, messages::Output, replay::ReplayWindow, request::PortRequest};
use crate::{
    Time,
    wire::{Frame, LinkProbe, Padding, SMALL_PROBE},
};

/// What a millisecond adds to a session's number. That leaves room for 34 years of uptime.
const SESSION_STEP: u64 = 1 << 24;
/// The most credit, in bytes, that a neighbour can save up.
const MAX_CREDIT: usize = 4 * SMALL_PROBE;

/// When a probe was sent, in microseconds. The lowest bit says instead whether it was full-size.
#[derive(Clone, Copy)]
pub(super) struct Stamp(pub u32);

impl Stamp {
    fn new(now: Time, padding: Padding) -> Self {
        Self(now.micros() as u32 & !1 | u32::from(padding == Padding::Full))
    }

    pub fn is_full_size(self) -> bool {
        self.0 & 1 == 1
    }

    pub fn age(self, now: Time) -> Duration {
        Duration::from_micros((now.micros() as u32).wrapping_sub(self.0 & !1).into())
    }
}

#[derive(Debug)]
pub(super) struct Session {
    /// Rises each time we give the link up, so that the neighbour starts afresh too.
    number: u64,
    pub peer_number: u64,
    /// The neighbour has answered a full-size probe since the handshake began.
    pub is_proved: bool,
    /// How many bytes we may send to a neighbour that has not yet shown that it hears us, and `None` once it has.
    /// Only its own frames earn credit, so that a forged source address cannot use us to amplify traffic.
    credit: Option<usize>,
    /// A handshake probe was due, and was not sent for want of credit.
    pub awaits_credit: bool,
    replay: ReplayWindow,
}

impl Session {
    pub fn new(now: Time, random: u64) -> Self {
        let (number, replay) = (number_at(now, random), ReplayWindow::default());
        Self { number, peer_number: 0, is_proved: false, credit: Some(0), awaits_credit: false, replay }
    }

    pub fn renew(&mut self, now: Time) {
        self.number = (self.number + SESSION_STEP).max(number_at(now, self.number));
    }

    pub fn is_echoed_by(&self, probe: &LinkProbe) -> bool {
        probe.echo == self.number
    }

    /// The neighbour hears us, so its address is real and its latest frame is no recording. Says whether that is news.
    pub fn confirm_address(&mut self) -> bool {
        let is_news = self.credit.take().is_some();
        if is_news {
            self.replay.refuse_older();
        }
        is_news
    }

    pub fn note_new_address(&mut self) {
        self.credit = Some(0);
    }

    /// An address that is not confirmed may be replaying a recording, so it gives way to another with newer frames.
    pub fn yields_to(&self, frame: &Frame) -> bool {
        self.credit.is_some() && frame.counter.is_some_and(|counter| self.replay.is_newest(counter))
    }

    /// Says whether a frame is open or has a new counter in its seal, and remembers that.
    pub fn admits(&mut self, frame: &Frame) -> bool {
        frame.counter.is_none_or(|counter| self.replay.admits(counter))
    }

    pub fn earn_credit(&mut self, frame: &Frame) {
        self.credit = self.credit.map(|credit| (credit + frame.size).min(MAX_CREDIT));
    }

    pub fn lacks_credit(&self) -> bool {
        self.credit.is_some_and(|credit| credit < SMALL_PROBE)
    }

    pub fn send_probe(&mut self, now: Time, channel: &Channel, padding: Padding, out: &mut impl FnMut(Output)) {
        self.send(channel, self.probe(channel, Stamp::new(now, padding)), padding, out);
    }

    pub fn send_answer(&mut self, channel: &Channel, stamp: Stamp, out: &mut impl FnMut(Output)) {
        self.send(channel, LinkProbe { is_answer: true, ..self.probe(channel, stamp) }, Padding::None, out);
    }

    fn probe(&self, channel: &Channel, stamp: Stamp) -> LinkProbe {
        LinkProbe {
            to: channel.key.peer,
            digest: channel.digest,
            is_answer: false,
            session: self.number,
            echo: self.peer_number,
            stamp: stamp.0,
            proved: self.is_proved,
            loss: channel.meter.loss_in,
            beats: channel.usage.is_some(),
        }
    }

    /// A forged source address must not draw more bytes than it took to forge.
    fn send(&mut self, channel: &Channel, probe: LinkProbe, padding: Padding, out: &mut impl FnMut(Output)) {
        if let Some(credit) = &mut self.credit {
            if *credit < SMALL_PROBE || padding == Padding::Full {
                return;
            }
            *credit -= SMALL_PROBE;
        }
        out(Output::request(PortRequest::Probe { to: channel.endpoint, probe, padding }));
    }
}

/// A session's number comes from the clock, so that it also exceeds that of a forgotten link to the same neighbour.
/// Its low bits are random, so that only someone who hears us can echo it.
fn number_at(now: Time, random: u64) -> u64 {
    (now.micros() / 1000 + 1) * SESSION_STEP + random % SESSION_STEP
}
