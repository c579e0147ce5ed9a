//! A link's calls for its driver, the checks that each frame passes first, and how it comes up and goes down.

use std::{sync::Arc, time::Duration};

use qspn_hier::Plan;

use super::{
    beats::Watch,
    channel::{Channel, LinkSetup},
    established::Established,
    handshake::Handshake,
    messages::{Event, Input, LinkKey, LinkReport, Output},
    request::PortRequest,
    session::{Session, Stamp},
    stream::MAX_MISSING,
};
use crate::{
    Endpoint, Time,
    parts::{Backoff, Waits, bases::HELLO_INTERVAL},
    timing::{FORGET_AFTER, LATE},
    trouble::Trouble,
    wire::{Body, Frame, Hello, LinkProbe, RepairRequest, SMALL_PROBE, settings},
};

/// The handshake is tried only until so many of the neighbour's hellos have failed to come.
const HANDSHAKE_HELLOS: u32 = 5;
/// From this many failures in a row on, a link is held down.
const FLAPPING: u32 = 3;
const HOLD_DOWN: Waits = Waits::new(Duration::from_secs(2), Duration::from_secs(16));

/// The machine for one neighbour on one port. The [radar](crate::radar::Radar) starts and stops it.
///
/// It owns the handshake, the link's cost and the receiving end of the neighbour's stream. It takes the neighbour's
/// frames. It yields events for the system, and asks the radar to send its probes and repair requests.
#[derive(Debug)]
pub struct Link {
    channel: Channel,
    session: Session,
    phase: Phase,
    /// `None` while the neighbour's shared settings are ours.
    other_settings: Option<OtherSettings>,
    /// When a frame last came with a seal.
    last_sealed: Option<Time>,
    /// The neighbour's last frame was a goodbye.
    has_left: bool,
    failures: Backoff,
    held_down_until: Time,
}

#[derive(Debug)]
enum Phase {
    Down(Handshake),
    Up(Box<Established>),
}

#[derive(Debug)]
struct OtherSettings {
    digest: u32,
    /// Known once the neighbour has sent it.
    plan: Option<Box<Plan>>,
}

impl Phase {
    fn watch(&self) -> Option<&Watch> {
        if let Self::Up(up) = self { up.watch.as_ref() } else { None }
    }

    fn watch_mut(&mut self) -> Option<&mut Watch> {
        if let Self::Up(up) = self { up.watch.as_mut() } else { None }
    }
}

impl Link {
    pub(crate) fn new(now: Time, setup: LinkSetup) -> Self {
        Self {
            session: Session::new(now, setup.random),
            channel: Channel::new(now, setup),
            phase: Phase::Down(Handshake::new(now)),
            other_settings: None,
            last_sealed: None,
            has_left: false,
            failures: Backoff::default(),
            held_down_until: Time::ZERO,
        }
    }

    /// The link's name within its system.
    pub fn key(&self) -> LinkKey {
        self.channel.key
    }

    /// Takes one input. The deadline may have changed afterwards.
    #[doc(hidden)]
    pub fn step(&mut self, now: Time, input: Input, out: &mut impl FnMut(Output)) {
        match input {
            Input::Frame(from, frame) => self.receive(now, from, &frame, out),
            Input::PortCost(cost) | Input::UsageChanged(cost) => {
                self.channel.meter.port = cost;
                if let (Some(usage), Some(watch)) = (self.channel.read_usage(now), self.phase.watch_mut()) {
                    watch.note_usage(now, &self.channel, usage);
                }
            }
            Input::Measure => {
                if let Phase::Up(up) = &mut self.phase {
                    up.measure(now, &self.channel);
                }
            }
            Input::PortDown => self.fail(now, Trouble::InterfaceDown, out),
        }
        if let Phase::Up(up) = &mut self.phase {
            up.publish(&self.channel, out);
        }
    }

    /// When [`Link::wake`] is next due.
    pub fn deadline(&self) -> Option<Time> {
        let channel = &self.channel;
        match &self.phase {
            Phase::Up(up) => up.deadline(channel),
            Phase::Down(handshake) => {
                let next_try = handshake.next_try.max(self.held_down_until);
                let last_try = channel.last_heard + HANDSHAKE_HELLOS * HELLO_INTERVAL + channel.rest();
                let may_try = self.other_settings.is_none() && !self.has_left && next_try <= last_try;
                Some(if may_try { next_try } else { channel.last_heard + FORGET_AFTER })
            }
        }
    }

    /// Runs the timers that are due. An early call does nothing.
    #[doc(hidden)]
    pub fn run_timers(&mut self, now: Time, out: &mut impl FnMut(Output)) {
        if self.deadline().is_some_and(|deadline| now < deadline) {
            return;
        }
        match &mut self.phase {
            Phase::Up(up) => match up.run_timers(now, &self.channel, &mut self.session, out) {
                Ok(()) => up.publish(&self.channel, out),
                Err(trouble) => self.fail(now, trouble, out),
            },
            Phase::Down(_) if now - self.channel.last_heard >= FORGET_AFTER => {
                // This puts the deadline off, so that the link is idle until the radar has stopped it.
                self.channel.last_heard = now;
                self.has_left = true;
                out(Output::request(PortRequest::Forget));
            }
            Phase::Down(handshake) => handshake.send_probe(now, &self.channel, &mut self.session, out),
        }
    }

    /// Whether no stream frame is missing and the link is not suspect, so that only routine timers are pending.
    pub fn is_quiet(&self) -> bool {
        let Phase::Up(up) = &self.phase else { return true };
        up.stream.deadline().is_none() && up.watch.as_ref().is_none_or(Watch::is_steady)
    }

    /// The link's state, for people.
    pub fn report(&self, now: Time) -> LinkReport {
        let Channel { key, endpoint, last_heard, ref meter, ref plan, .. } = self.channel;
        let watch = self.phase.watch();
        let (findings, hello_loss) = (watch.map(Watch::findings), f64::from(meter.recent_losses()) / 32.0);
        let settings = |other: &OtherSettings| match &other.plan {
            Some(theirs) => Some(**theirs),
            None => settings::guess(plan, other.digest),
        };
        LinkReport {
            key,
            endpoint,
            trouble: self.trouble(now),
            cost: meter.cost(findings),
            round_trip: meter.latest(),
            loss: findings.map_or(hello_loss, |findings| f64::from(findings.loss_in) / 100.0),
            loss_out: findings.map_or(0.0, |findings| f64::from(findings.loss_out.min(100)) / 100.0),
            watched: watch.is_some(),
            suspect: findings.is_some_and(|findings| findings.is_suspect),
            largest_packet: findings.and_then(|findings| findings.largest_packet),
            bandwidth: meter.bandwidth(),
            beat_interval: watch.map(Watch::interval),
            sealed: self.last_sealed.is_some_and(|at| last_heard - at <= LATE),
            settings: self.other_settings.as_ref().and_then(settings),
        }
    }

    fn trouble(&self, now: Time) -> Option<Trouble> {
        let Phase::Down(handshake) = &self.phase else { return None };
        Some(if self.has_left {
            Trouble::Left
        } else if now > self.channel.late_at() {
            Trouble::Silent
        } else if self.other_settings.is_some() {
            Trouble::OtherSettings
        } else if now < self.held_down_until {
            Trouble::Flapping
        } else {
            handshake.trouble()
        })
    }

    fn is_up(&self) -> bool {
        matches!(self.phase, Phase::Up(_))
    }

    fn receive(&mut self, now: Time, from: Endpoint, frame: &Arc<Frame>, out: &mut impl FnMut(Output)) {
        if from != self.channel.endpoint && self.keeps_address(now, frame) {
            // If the neighbour has given up its old address, an idle link would not notice for seconds.
            if frame.is_unicast()
                && let Some(watch) = self.phase.watch_mut()
            {
                watch.check_soon(&self.channel);
            }
            // Copies of hellos and probes come all the time from such a neighbour.
            if frame.is_news() {
                self.channel.log_ignored("a stream frame", "it came by another of the neighbour's addresses");
            }
            return;
        }
        if !self.session.admits(frame) {
            self.channel.log_ignored("a frame", "the counter in its seal was seen before, or is too old");
            return out(Output::Event(Event::Replayed));
        }
        self.note_heard(now, from, frame, out);
        self.receive_body(now, frame, out);
        // Every frame has a number, so even a hello can show that stream frames are missing.
        if let Phase::Up(up) = &mut self.phase {
            up.stream.receive(now, &self.channel, frame, out);
        } else if frame.is_news() {
            self.channel.log_ignored("a stream frame", "the link is not up");
        }
    }

    /// A neighbour's interface may have several addresses, and we keep to one until it falls silent.
    fn keeps_address(&self, now: Time, frame: &Frame) -> bool {
        let is_heard = self.phase.watch().map_or(now - self.channel.last_heard <= LATE, |it| !it.is_unanswered());
        is_heard && !self.session.yields_to(frame)
    }

    /// Takes any frame as a sign of life.
    fn note_heard(&mut self, now: Time, from: Endpoint, frame: &Frame, out: &mut impl FnMut(Output)) {
        let was_silent = now > self.channel.late_at() + LATE;
        if from != self.channel.endpoint {
            self.fail(now, Trouble::Silent, out);
            self.channel.endpoint = from;
            self.session.note_new_address();
        }
        self.session.earn_credit(frame);
        self.channel.last_heard = now;
        self.has_left = frame.body == Body::Goodbye;
        if frame.counter.is_some() {
            self.last_sealed = Some(now);
        }
        match &mut self.phase {
            Phase::Up(up) => {
                up.prober.note_heard();
                if let Some(watch) = &mut up.watch {
                    watch.note_heard(now, frame);
                }
            }
            Phase::Down(_) if was_silent => self.restart_handshake(now, Trouble::Silent, out),
            Phase::Down(handshake) if self.session.awaits_credit && frame.size >= SMALL_PROBE => {
                handshake.next_try = now
            }
            Phase::Down(_) => {}
        }
    }

    fn receive_body(&mut self, now: Time, frame: &Frame, out: &mut impl FnMut(Output)) {
        let channel = &self.channel;
        match (&frame.body, self.phase.watch_mut()) {
            (Body::Hello(hello), _) => {
                if self.check_settings(now, hello.digest, out) {
                    self.receive_hello(now, hello, out);
                }
            }
            (Body::Probe(probe), _) if probe.to == channel.own => {
                if self.check_settings(now, probe.digest, out) {
                    self.receive_probe(now, probe, frame.number, out);
                }
            }
            (Body::Repair(repair), _) => self.receive_repair_request(repair, out),
            (Body::Beat(beat), Some(watch)) => watch.receive_beat(now, channel, beat, out),
            (Body::Beat(_), None) => channel.log_ignored("a beat", "the link is not up, or not watched"),
            (Body::Size(probe), Some(watch)) => watch.receive_size_probe(now, channel, *probe, out),
            (Body::Size(_), None) => channel.log_ignored("a size probe", "the link is not up, or not watched"),
            (Body::Goodbye, _) => self.fail(now, Trouble::Left, out),
            (Body::Settings(Some(plan)), _) if plan.digest() != channel.digest => {
                self.check_settings(now, plan.digest(), out);
                self.other_settings = Some(OtherSettings { digest: plan.digest(), plan: Some(plan.clone()) });
            }
            (Body::Settings(None), _) => channel.log_ignored("settings", "this release cannot read them"),
            (Body::Unknown, _) => channel.log_ignored("a frame", "its kind is unknown to this release"),
            (Body::Probe(_) | Body::Settings(Some(_)) | Body::Messages(..) | Body::Piece { .. }, _) => {}
        }
    }

    /// Says whether the neighbour's shared settings are ours. If they are not, the link goes down.
    fn check_settings(&mut self, now: Time, digest: u32, out: &mut impl FnMut(Output)) -> bool {
        if digest == self.channel.digest {
            self.other_settings = None;
            return true;
        }
        if self.other_settings.is_none() {
            self.fail(now, Trouble::OtherSettings, out);
            out(Output::Event(Event::Blocked(self.channel.endpoint, Trouble::OtherSettings)));
        }
        if self.other_settings.as_ref().is_none_or(|known| known.digest != digest) {
            self.channel.log_ignored("hellos and probes", "its shared settings differ from ours");
            self.other_settings = Some(OtherSettings { digest, plan: None });
        }
        out(Output::request(PortRequest::TellSettings));
        false
    }

    fn receive_hello(&mut self, now: Time, hello: &Hello, out: &mut impl FnMut(Output)) {
        self.channel.note_hello(hello);
        if !hello.lag.is_none() {
            out(Output::request(PortRequest::Lagging(hello.lag)));
        }
        let Phase::Up(up) = &mut self.phase else { return };
        let old_grade = self.channel.meter.loss_in;
        let has_missed = self.channel.meter.count_hello(hello.count);
        match &mut up.watch {
            Some(watch) if has_missed => watch.note_lost_hello(now, &self.channel),
            // This direction's loss is part of the neighbour's cost, and it learns the grade from a probe.
            None if self.channel.meter.loss_in != old_grade => up.prober.check_now(now),
            _ => {}
        }
    }

    /// Takes a probe or an answer. `number` is that of the latest frame in the neighbour's stream.
    fn receive_probe(&mut self, now: Time, probe: &LinkProbe, number: u32, out: &mut impl FnMut(Output)) {
        if probe.session < self.session.peer_number {
            return self.channel.log_ignored("a probe", "it is from an earlier session");
        }
        if probe.session > self.session.peer_number {
            self.session.peer_number = probe.session;
            self.restart_handshake(now, Trouble::Restarted, out);
            // On a slow link the first answer is half a round trip later still.
            out(Output::request(PortRequest::Answered(self.channel.queueing())));
        }
        self.channel.meter.loss_out = probe.loss;
        let is_echo = self.session.is_echoed_by(probe);
        if is_echo && let Phase::Down(handshake) = &mut self.phase {
            handshake.peer_proved |= probe.proved;
            if self.session.confirm_address() {
                handshake.next_try = now;
            }
        }
        if !probe.is_answer {
            self.session.send_answer(&self.channel, Stamp(probe.stamp), out);
        } else if is_echo {
            self.receive_answer(now, Stamp(probe.stamp), out);
        } else {
            self.channel.log_ignored("a probe's answer", "it does not echo our session");
        }
        if matches!(&self.phase, Phase::Down(handshake) if handshake.is_complete()) {
            self.channel.read_usage(now);
            self.phase = Phase::Up(Box::new(Established::start(now, &self.channel, number, probe.beats, out)));
        }
    }

    fn receive_answer(&mut self, now: Time, stamp: Stamp, out: &mut impl FnMut(Output)) {
        let channel = &mut self.channel;
        // Time spent waiting for a busy router or in a queue is not the link's. As a cost it would move routes to and fro.
        if channel.lag().is_zero() && !self.phase.watch().is_some_and(|watch| watch.is_saturated(now, channel)) {
            channel.meter.note_round_trip(stamp.age(now));
        }
        match &mut self.phase {
            Phase::Up(up) => up.prober.finish_check(now, channel),
            Phase::Down(_) if now < self.held_down_until => {}
            Phase::Down(handshake) => handshake.receive_answer(now, stamp, channel, &mut self.session, out),
        }
    }

    /// The neighbour misses frames of our stream.
    fn receive_repair_request(&self, repair: &RepairRequest, out: &mut impl FnMut(Output)) {
        if repair.to != self.channel.own {
            return self.channel.log_ignored("a repair request", "it is for another port, or for an earlier run");
        }
        if !self.is_up() {
            return self.channel.log_ignored("a repair request", "the link is not up");
        }
        let numbers = repair.missing.iter().copied().take(MAX_MISSING).collect();
        out(Output::request(PortRequest::Resend { to: self.channel.endpoint, numbers }));
    }

    /// Gives the link up, if it is up. The new session tells the neighbour so, should it still hear us.
    fn fail(&mut self, now: Time, trouble: Trouble, out: &mut impl FnMut(Output)) {
        if !self.is_up() {
            return;
        }
        self.session.renew(now);
        self.failures = self.failures.recent(now, 2 * FORGET_AFTER);
        self.failures.fail(now);
        if let Some(repeats) = self.failures.failures().checked_sub(FLAPPING) {
            self.held_down_until = now + HOLD_DOWN.after(repeats);
        }
        self.restart_handshake(now, trouble, out);
        if let Phase::Down(handshake) = &mut self.phase {
            handshake.send_probe(now, &self.channel, &mut self.session, out);
        }
    }

    fn restart_handshake(&mut self, now: Time, trouble: Trouble, out: &mut impl FnMut(Output)) {
        if self.is_up() {
            self.channel.note_down();
            out(Output::Event(Event::Down(trouble)));
            out(Output::request(PortRequest::Down));
        }
        self.phase = Phase::Down(Handshake::new(now));
        self.session.is_proved = false;
    }
}
