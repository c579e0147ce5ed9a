//! A link's calls for its driver, and the checks that each frame passes first.

use std::{sync::Arc, time::Duration};

use super::{
    Event, Input, LinkKey, LinkReport, Output,
    request::PortRequest,
    state::{Answered, Link, LinkPhase, NeighbourSettings, ProbeCause},
    timing::{FORGET_AFTER, LATE, RESTING_HELLO},
};
use crate::{
    Endpoint, Time,
    trouble::Trouble,
    wire::{Body, Frame, SMALL_PROBE, settings},
};

/// The handshake is tried only while the neighbour was heard within this time.
const HANDSHAKE_WINDOW: Duration = Duration::from_secs(5);
/// The most credit, in bytes, that a neighbour can save up.
const MAX_CREDIT: usize = 4 * SMALL_PROBE;

impl Link {
    /// The link's name within its system.
    pub fn key(&self) -> LinkKey {
        self.key
    }

    /// Takes one input. The deadline may have changed afterwards.
    #[doc(hidden)]
    pub fn step(&mut self, now: Time, input: Input, out: &mut impl FnMut(Output)) {
        match input {
            Input::Frame(from, frame) => self.receive(now, from, &frame, out),
            Input::PortCost(cost) | Input::UsageChanged(cost) => {
                self.meter.port = cost;
                self.review_port(now);
            }
            Input::PortDown => self.fail(now, Trouble::InterfaceDown, out),
        }
        self.update_quality(out);
    }

    /// When [`Link::wake`] is next due.
    pub fn deadline(&self) -> Option<Time> {
        Some(match &self.phase {
            LinkPhase::Down(handshake) => {
                let next_try = handshake.next_try.max(self.held_down_until());
                let window = if self.peer_rests { RESTING_HELLO + HANDSHAKE_WINDOW } else { HANDSHAKE_WINDOW };
                let may_try = self.has_our_settings() && !self.has_left && next_try <= self.last_heard + window;
                if may_try { next_try } else { self.last_heard + FORGET_AFTER }
            }
            LinkPhase::Up(up) => {
                let late_at = self.watch_deadline().unwrap_or_else(|| self.late_at());
                let next_probe = match &up.probing {
                    None => up.next_check.min(late_at),
                    Some(probing) if probing.cause == ProbeCause::Check => probing.next.min(late_at),
                    Some(probing) => probing.next,
                };
                up.gap.map_or(next_probe, |gap| gap.next_request.min(next_probe))
            }
        })
    }

    /// Runs the timers that are due. An early call does nothing.
    #[doc(hidden)]
    pub fn run_timers(&mut self, now: Time, out: &mut impl FnMut(Output)) {
        if self.deadline().is_some_and(|deadline| now < deadline) {
            return;
        }
        if self.is_up() {
            self.request_repair(now, out);
            self.run_watch(now, out);
            self.check_liveness(now, out);
            self.update_quality(out);
        } else if now - self.last_heard >= FORGET_AFTER {
            // This puts the deadline off, so that the link is idle until the radar has stopped it.
            self.last_heard = now;
            self.has_left = true;
            out(Output::request(PortRequest::Forget));
        } else {
            self.send_handshake_probe(now, out);
        }
    }

    /// Whether no stream frame is missing and the link is not in doubt, so that only routine timers are pending.
    pub fn is_quiet(&self) -> bool {
        !matches!(&self.phase, LinkPhase::Up(up) if up.inbox.has_gap())
            && self.watch().is_none_or(|watch| !watch.suspicion.is_suspect() && !watch.size.is_failing())
    }

    /// The link's state, for people.
    pub fn report(&self, now: Time) -> LinkReport {
        let settings = match &self.settings {
            NeighbourSettings::Same => None,
            NeighbourSettings::Other { plan: Some(plan), .. } => Some(**plan),
            NeighbourSettings::Other { plan: None, digest } => settings::guess(&self.plan, *digest),
        };
        let (watch, hello_loss) = (self.watch(), f64::from(self.meter.recent_losses()) / 32.0);
        LinkReport {
            key: self.key,
            endpoint: self.endpoint,
            trouble: self.trouble(now),
            cost: self.meter.cost(watch),
            round_trip: self.meter.latest(),
            loss: watch.map_or(hello_loss, |watch| f64::from(watch.loss.percent) / 100.0),
            loss_out: watch.map_or(0.0, |watch| f64::from(watch.peer.loss.min(100)) / 100.0),
            watched: watch.is_some(),
            suspect: watch.is_some_and(|watch| watch.suspicion.is_suspect()),
            largest_packet: watch.and_then(|watch| watch.size.limit),
            bandwidth: self.meter.bandwidth(),
            beat_interval: watch.map(|watch| watch.interval),
            sealed: self.last_sealed.is_some_and(|at| self.last_heard - at <= LATE),
            settings,
        }
    }

    fn trouble(&self, now: Time) -> Option<Trouble> {
        let LinkPhase::Down(handshake) = &self.phase else { return None };
        Some(if self.has_left {
            Trouble::Left
        } else if now > self.late_at() {
            Trouble::Silent
        } else if !self.has_our_settings() {
            Trouble::OtherSettings
        } else if now < self.held_down_until() {
            Trouble::Flapping
        } else {
            match handshake.answered {
                Answered::Nothing => Trouble::OneWay,
                Answered::Small if handshake.tries > 0 => Trouble::DropsFullFrames,
                Answered::Small | Answered::Full => Trouble::Unconfirmed,
            }
        })
    }

    fn receive(&mut self, now: Time, from: Endpoint, frame: &Arc<Frame>, out: &mut impl FnMut(Output)) {
        // A neighbour's interface may have several addresses, and we keep to one until it falls silent. But one that
        // has not answered us yet may be replaying a recording, so it gives way to another with newer frames.
        let supersedes = self.credit.is_some() && frame.counter.is_some_and(|counter| self.replay.is_newest(counter));
        let is_heard = self.watch().map_or(now - self.last_heard <= LATE, |watch| !watch.suspicion.is_deaf());
        if from != self.endpoint && is_heard && !supersedes {
            // If the neighbour has given up its old address, an idle link would not notice for seconds.
            let late_at = self.hello_late_at();
            if let Some(watch) = self.watch_mut().filter(|_| frame.is_unicast()) {
                watch.suspicion.check_at(late_at);
            }
            // Copies of hellos and probes come all the time from such a neighbour.
            if frame.is_news() {
                self.log_ignored("a stream frame", "it came by another of the neighbour's addresses");
            }
            return;
        }
        if frame.counter.is_some_and(|counter| !self.replay.admits(counter)) {
            self.log_ignored("a frame", "the counter in its seal was seen before, or is too old");
            return out(Output::Event(Event::Replayed));
        }
        self.note_heard(now, from, frame, out);
        match &frame.body {
            Body::Hello(hello) => {
                if self.check_settings(now, hello.digest, out) {
                    self.receive_hello(now, hello, out);
                }
            }
            Body::Probe(probe) if probe.to == self.own => {
                if self.check_settings(now, probe.digest, out) {
                    self.receive_probe(now, probe, frame.number, out);
                }
            }
            Body::Repair(repair) => self.receive_repair_request(repair, out),
            Body::Beat(beat) => self.receive_beat(now, beat, out),
            Body::Size(probe) => self.receive_size_probe(now, *probe, out),
            Body::Goodbye => self.fail(now, Trouble::Left, out),
            Body::Settings(Some(plan)) if plan.digest() != self.digest => {
                self.check_settings(now, plan.digest(), out);
                self.settings = NeighbourSettings::Other { digest: plan.digest(), plan: Some(plan.clone()) };
            }
            Body::Settings(None) => self.log_ignored("settings", "this release cannot read them"),
            Body::Unknown => self.log_ignored("a frame", "its kind is unknown to this release"),
            Body::Probe(_) | Body::Settings(Some(_)) | Body::Messages(..) | Body::Piece { .. } => {}
        }
        // Every frame has a number, so even a hello can show that stream frames are missing.
        self.read_stream(now, frame, out);
    }

    /// Takes any frame as a sign of life.
    fn note_heard(&mut self, now: Time, from: Endpoint, frame: &Frame, out: &mut impl FnMut(Output)) {
        let was_silent = now > self.late_at() + LATE;
        if from != self.endpoint {
            self.fail(now, Trouble::Silent, out);
            self.endpoint = from;
            self.credit = Some(0);
        }
        if let Some(credit) = &mut self.credit {
            *credit = (*credit + frame.size).min(MAX_CREDIT);
        }
        self.last_heard = now;
        self.has_left = frame.body == Body::Goodbye;
        if frame.counter.is_some() {
            self.last_sealed = Some(now);
        }
        match &mut self.phase {
            LinkPhase::Up(up) => {
                up.stop_probing(ProbeCause::Silence);
                if let Some(watch) = &mut up.watch {
                    watch.suspicion.note_heard(now, frame.is_unicast());
                }
            }
            LinkPhase::Down(_) if was_silent => self.phase = LinkPhase::start(now),
            LinkPhase::Down(handshake) if self.awaits_credit && frame.size >= SMALL_PROBE => handshake.next_try = now,
            LinkPhase::Down(_) => {}
        }
    }

    /// Says whether the neighbour's shared settings are ours. If they are not, the link goes down.
    fn check_settings(&mut self, now: Time, digest: u32, out: &mut impl FnMut(Output)) -> bool {
        if digest == self.digest {
            self.settings = NeighbourSettings::Same;
            return true;
        }
        if self.has_our_settings() {
            self.fail(now, Trouble::OtherSettings, out);
            out(Output::Event(Event::Blocked(self.endpoint, Trouble::OtherSettings)));
        }
        if !matches!(self.settings, NeighbourSettings::Other { digest: known, .. } if known == digest) {
            self.log_ignored("hellos and probes", "its shared settings differ from ours");
            self.settings = NeighbourSettings::Other { digest, plan: None };
        }
        out(Output::request(PortRequest::TellSettings));
        false
    }
}
