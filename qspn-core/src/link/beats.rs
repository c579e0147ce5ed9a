//! The beats of a watched link: how often they go, and what they tell.
//!
//! A link is *watched* if both ends can do that. It is then judged by unicast beats, and not by hellos. `suspicion`
//! decides what their absence means.

use std::time::Duration;

use super::{
    channel::Channel,
    loss::LossMeter,
    messages::Output,
    meter::Findings,
    request::PortRequest,
    size::{NothingPasses, SizeTest},
    suspicion::{Circumstances, Suspicion},
};
use crate::{
    Time,
    load::sending_time,
    parts::{
        Pace,
        bases::{HELLO_INTERVAL, REFRESH},
        earliest,
    },
    timing::{IDLE_BEAT, PROBE_GAP, next_idle_beat},
    trouble::Trouble,
    usage::{Serials, SharedUsage, TrafficShare, UsageView},
    wire::{Beat, BeatFlags, Frame, Millis, SizeProbe},
};

const SHORTEST_BEAT: Duration = Duration::from_millis(100);
/// With one beat each way for so many packets, beats are a fifth of a link's traffic.
const PACKETS_PER_BEAT: u32 = 10;
/// Fewer packets a second are no call. They get half as many beats, and are suspected less readily.
const CALL_PACKETS: u32 = 45;
/// A beat with its headers, in bytes.
const BEAT_SIZE: usize = 100;
/// Each link on a port slows measurements by this much, since on a hub all may start at once.
const MEASURING_PER_LINK: Duration = Duration::from_millis(4);
/// The neighbour's measurement starts one of ours, since loss is mostly mutual, unless we had one this lately.
const MUTUAL_PAUSE: Duration = Duration::from_secs(30);
/// After a burst, a neighbour's requests get one answer in this time.
const ANSWER_GAP: Duration = Duration::from_millis(10);

/// What a link has while it is up and watched.
#[derive(Debug)]
pub(super) struct Watch {
    share: TrafficShare,
    /// The port's events that have been acted on.
    seen: Serials,
    /// Its share of the port's packets a second.
    packets: u32,
    count: u8,
    next_beat: Time,
    interval: Duration,
    /// The neighbour's latest beat.
    peer: Beat,
    answers: Pace,
    loss: LossMeter,
    suspicion: Suspicion,
    size: SizeTest,
}

/// Our side of the choice of an interval.
struct BeatLimits {
    wanted: Duration,
    shortest: Duration,
}

impl Watch {
    pub fn new(now: Time, usage: SharedUsage) -> Self {
        let (next, shortest, seen) = (Millis::of(IDLE_BEAT), Millis::of(SHORTEST_BEAT), usage.lock().serials);
        Self {
            share: TrafficShare::new(usage),
            seen,
            packets: 0,
            count: 0,
            // By then the other end is up too.
            next_beat: now + HELLO_INTERVAL,
            interval: IDLE_BEAT,
            peer: Beat { count: 0, flags: BeatFlags::default(), next, wanted: next, shortest, packets: 0, loss: 0 },
            answers: Pace::default(),
            loss: LossMeter::default(),
            suspicion: Suspicion::new(now + 2 * HELLO_INTERVAL),
            size: SizeTest::new(now),
        }
    }

    pub fn findings(&self) -> Findings {
        Findings {
            is_suspect: self.suspicion.is_suspect(),
            largest_packet: self.size.limit,
            loss_in: self.loss.percent,
            loss_out: 100 - (u16::from(100 - self.peer.loss.min(100)) * u16::from(100 - self.size.loss) / 100) as u8,
        }
    }

    pub fn interval(&self) -> Duration {
        self.interval
    }

    /// The neighbour seems to have restarted, and its earlier run has not answered since.
    pub fn has_successor(&self) -> bool {
        self.suspicion.has_successor()
    }

    pub fn is_unanswered(&self) -> bool {
        self.suspicion.is_unanswered()
    }

    /// Whether nothing suggests that the link's cost is about to change.
    pub fn is_steady(&self) -> bool {
        !self.suspicion.is_suspect() && !self.size.is_failing()
    }

    /// Whether its traffic is such that a pause of half a second would be felt.
    fn is_busy(&self) -> bool {
        self.packets >= CALL_PACKETS
    }

    /// The shares of frames that may be lost on the way in and on the way out.
    pub fn losses(&self) -> (f32, f32) {
        let (inward, outward) = (self.loss.worst(), f32::from(self.peer.loss.min(95)) / 100.0);
        let is_unknown = self.loss.is_measuring() || self.peer.flags.contains(BeatFlags::MEASURING);
        (inward, if is_unknown { outward.max(inward) } else { outward })
    }

    /// Whether either end sends all that the link can take. Loss and delay are then a queue's, and not the link's.
    pub fn is_saturated(&self, now: Time, channel: &Channel) -> bool {
        self.peer.flags.contains(BeatFlags::SATURATED)
            || self.share.usage.lock().is_saturated(now, channel.meter.bandwidth())
    }

    pub fn note_heard(&mut self, now: Time, frame: &Frame) {
        self.suspicion.note_heard(now, frame.is_unicast());
    }

    /// Asks for an answer, unless any frame comes before a hello would be late.
    pub fn check_soon(&mut self, channel: &Channel) {
        self.suspicion.check_at(channel.late_if_awake());
    }

    /// That is weak evidence, since radios retry only unicast, so it seldom starts a measurement.
    pub fn note_lost_hello(&mut self, now: Time, channel: &Channel) {
        self.measure(now, channel, REFRESH);
    }

    /// Measures the loss with quick beats, unless that was done within `pause`.
    pub fn measure(&mut self, now: Time, channel: &Channel, pause: Duration) {
        self.loss.start_measurement(now, pause);
        self.hasten_beat(now, channel);
    }

    /// Chooses the interval anew. The end that wants beats faster has its way, as far as both bear it.
    fn choose_interval(&mut self, now: Time, channel: &Channel) -> BeatLimits {
        let (lag, hundredth) = (channel.lag(), 100 * sending_time(BEAT_SIZE, channel.meter.bandwidth()));
        self.packets = self.share.update(now, self.peer.packets.into());
        let packets_per_beat = if self.is_busy() { PACKETS_PER_BEAT } else { 2 * PACKETS_PER_BEAT };
        let for_traffic = (Duration::from_secs(1) * packets_per_beat).checked_div(self.packets);
        let wanted = if self.loss.is_measuring() || self.loss.may_have_healed(now) {
            PROBE_GAP
        } else {
            for_traffic.unwrap_or(IDLE_BEAT)
        };
        let shortest = if !lag.is_zero() {
            HELLO_INTERVAL + 4 * lag
        } else if self.loss.is_measuring() || self.peer.flags.contains(BeatFlags::MEASURING) {
            PROBE_GAP.max(hundredth / 8).max(MEASURING_PER_LINK * self.share.usage.lock().links)
        } else {
            SHORTEST_BEAT.max(hundredth)
        };
        let limits = BeatLimits { wanted: wanted.min(IDLE_BEAT), shortest: shortest.min(IDLE_BEAT) };
        let floor = limits.shortest.max(self.peer.shortest.span()).min(IDLE_BEAT);
        self.interval = limits.wanted.min(self.peer.wanted.span()).max(floor);
        limits
    }

    /// Sends a beat now if the next would come much later than the interval says.
    fn hasten_beat(&mut self, now: Time, channel: &Channel) {
        self.choose_interval(now, channel);
        if self.next_beat > now + 2 * self.interval {
            self.next_beat = now;
        }
    }

    fn send_beat(&mut self, now: Time, channel: &Channel, asks: bool, out: &mut impl FnMut(Output)) {
        let BeatLimits { wanted, shortest } = self.choose_interval(now, channel);
        let next =
            if self.interval < IDLE_BEAT { self.interval } else { next_idle_beat(now, channel.own.0 >> 16) - now };
        self.next_beat = now + next;
        // A beat names no run, so the new one would read the gaps between two links' counts as loss.
        if self.has_successor() {
            return;
        }
        self.count = self.count.wrapping_add(1);
        let usage = self.share.usage.lock();
        let flags = BeatFlags::ASKS.only_if(asks)
            | BeatFlags::DEAF.only_if(self.is_unanswered())
            | BeatFlags::MEASURING.only_if(self.loss.is_measuring())
            | BeatFlags::SATURATED.only_if(usage.is_saturated(now, channel.meter.bandwidth()))
            | BeatFlags::LARGE_FRAMES.only_if(usage.packet_size.is_some());
        let packets = usage.carried(now).try_into().unwrap_or(u16::MAX);
        drop(usage);
        let [next, wanted, shortest] = [next, wanted, shortest].map(Millis::of);
        let beat = Beat { count: self.count, flags, next, wanted, shortest, packets, loss: self.loss.percent };
        out(Output::request(PortRequest::Beat { to: channel.endpoint, beat }));
    }

    pub fn receive_beat(&mut self, now: Time, channel: &Channel, beat: &Beat, out: &mut impl FnMut(Output)) {
        let old_loss = self.loss.percent;
        // Then beats may be lost in our own socket, or in the neighbour's queue.
        if channel.is_overloaded() || beat.flags.contains(BeatFlags::SATURATED) {
            self.loss.skip(beat.count);
        } else if !self.loss.count(now, beat.count) {
            return;
        } else if beat.flags.contains(BeatFlags::MEASURING) && !self.peer.flags.contains(BeatFlags::MEASURING) {
            self.loss.start_measurement(now, MUTUAL_PAUSE);
        }
        self.peer = beat.clone();
        self.suspicion.expect_beat(now + beat.next.span().min(IDLE_BEAT) + channel.queueing());
        if beat.flags.contains(BeatFlags::DEAF) {
            self.suspicion.hold(now);
        }
        let is_asked = beat.flags.contains(BeatFlags::ASKS) && self.answers.admits(now, 4, ANSWER_GAP);
        if is_asked || self.loss.percent != old_loss {
            self.send_beat(now, channel, false, out);
        } else {
            self.hasten_beat(now, channel);
        }
    }

    pub fn receive_size_probe(&mut self, now: Time, channel: &Channel, probe: SizeProbe, out: &mut impl FnMut(Output)) {
        if probe.is_answer && probe.size < SizeProbe::MARKERS {
            // A router that lags answers late on any link.
            let round_trip = channel.meter.unqueued.unwrap_or(HELLO_INTERVAL) + 2 * channel.lag();
            out(Output::request(PortRequest::Marker { marker: probe.size, round_trip }));
        } else if probe.is_answer {
            self.size.receive_answer(now, probe.size);
        } else {
            let probe = SizeProbe { is_answer: true, ..probe };
            out(Output::request(PortRequest::Size { to: channel.endpoint, probe }));
        }
    }

    /// Acts on what the radar has noted of the port since the last time.
    pub fn note_usage(&mut self, now: Time, channel: &Channel, usage: UsageView) {
        self.hasten_beat(now, channel);
        let seen = std::mem::replace(&mut self.seen, usage.serials);
        if usage.serials.news != seen.news {
            self.check_soon(channel);
        }
        if usage.has_successor {
            self.suspicion.note_successor(now);
        }
        if let Some(packet) = usage.packet_size {
            self.size.note_mtu(now, packet.mtu);
        }
        if usage.may_send_large {
            self.size.note_use(now);
        }
        let is_beat_far = self.suspicion.beat_due() > now + 2 * self.interval;
        if self.packets > 0 && (usage.serials.traffic != seen.traffic || is_beat_far) {
            self.suspicion.start_burst(now);
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest(&[Some(self.next_beat), self.suspicion.deadline(self.interval), self.size.deadline()])
    }

    /// Sends the beat that is due. An error takes the link down.
    pub fn run_timers(&mut self, now: Time, channel: &Channel, out: &mut impl FnMut(Output)) -> Result<(), Trouble> {
        if self.suspicion.fire(now, self.interval) {
            let may_be_queued = self.share.usage.lock().may_be_queued(now, channel.meter.bandwidth());
            let circumstances = Circumstances { is_busy: self.is_busy(), may_be_queued, losses: self.losses() };
            self.suspicion.count_request(now, channel, circumstances)?;
            self.send_beat(now, channel, true, out);
        }
        if self.next_beat <= now {
            self.send_beat(now, channel, false, out);
        }
        Ok(())
    }

    /// Sends the next round of size probes, if that is due.
    pub fn test_size(
        &mut self,
        now: Time,
        channel: &Channel,
        out: &mut impl FnMut(Output),
    ) -> Result<(), NothingPasses> {
        if self.size.deadline().is_none_or(|due| now < due) {
            return Ok(());
        }
        let is_ready = !self.suspicion.is_bursting() && self.peer.flags.contains(BeatFlags::LARGE_FRAMES);
        self.size.send_round(now, channel, is_ready, self.losses(), out)
    }
}
