//! The beats of a watched link: how often they go, and what they tell.
//!
//! A link is *watched* if both ends can do that. It is then judged by unicast beats, and not by hellos. `suspicion`
//! decides what their absence means.

use std::time::Duration;

use super::{
    Output,
    loss::LossMeter,
    request::PortRequest,
    size::SizeTest,
    state::{Link, LinkPhase},
    suspicion::Suspicion,
    timing::{HELLO_INTERVAL, IDLE_BEAT},
};
use crate::{
    Pace, Time,
    load::sending_time,
    usage::{Serials, SharedUsage, TrafficShare},
    wire::{Beat, BeatFlags, Millis},
};

const SHORTEST_BEAT: Duration = Duration::from_millis(100);
/// With one beat each way for so many packets, beats are a fifth of a link's traffic.
const PACKETS_PER_BEAT: u32 = 10;
/// Fewer packets a second are no call. They get half as many beats, and are suspected less readily.
const CALL_PACKETS: u32 = 45;
/// A beat with its headers, in bytes.
const BEAT_SIZE: usize = 100;
const MEASURING_BEAT: Duration = Duration::from_millis(60);
/// Each link on a port slows measurements by this much, since on a hub all may start at once.
const MEASURING_PER_LINK: Duration = Duration::from_millis(4);
/// The neighbour's measurement starts one of ours, since loss is mostly mutual, unless we had one this lately.
const MUTUAL_PAUSE: Duration = Duration::from_secs(30);
/// So does a lost hello. That is weaker evidence, since radios retry only unicast.
const HELLO_PAUSE: Duration = Duration::from_secs(600);
/// After a burst, a neighbour's requests get one answer in this time.
const ANSWER_GAP: Duration = Duration::from_millis(10);

/// What a link has while it is up and watched.
#[derive(Debug)]
pub(super) struct Watch {
    pub share: TrafficShare,
    /// The port's events that have been acted on.
    seen: Serials,
    /// Its share of the port's packets a second.
    packets: u32,
    count: u8,
    pub next_beat: Time,
    pub interval: Duration,
    /// The neighbour's latest beat.
    pub peer: Beat,
    answers: Pace,
    pub loss: LossMeter,
    pub suspicion: Suspicion,
    pub size: SizeTest,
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

    /// Whether users' packets may depend on the link.
    pub fn is_in_use(&self) -> bool {
        self.packets > 0
    }

    /// Whether its traffic is such that a pause of half a second would be felt.
    pub fn is_busy(&self) -> bool {
        self.packets >= CALL_PACKETS
    }

    /// The shares of frames that may be lost on the way in and on the way out.
    pub fn losses(&self) -> (f32, f32) {
        let (inward, outward) = (self.loss.worst(), f32::from(self.peer.loss.min(95)) / 100.0);
        let is_unknown = self.loss.is_measuring() || self.peer.flags.contains(BeatFlags::MEASURING);
        (inward, if is_unknown { outward.max(inward) } else { outward })
    }

    pub fn note_lost_hello(&mut self, now: Time) {
        self.loss.doubt(now, HELLO_PAUSE);
    }
}

/// Our side of the choice of an interval.
struct BeatLimits {
    wanted: Duration,
    shortest: Duration,
}

impl Link {
    pub(super) fn watch(&self) -> Option<&Watch> {
        if let LinkPhase::Up(up) = &self.phase { up.watch.as_ref() } else { None }
    }

    pub(super) fn watch_mut(&mut self) -> Option<&mut Watch> {
        if let LinkPhase::Up(up) = &mut self.phase { up.watch.as_mut() } else { None }
    }

    /// Whether either end sends all that the link can take. Loss and delay are then a queue's, and not the link's.
    pub(super) fn is_saturated(&self, now: Time) -> bool {
        self.watch().is_some_and(|watch| {
            watch.peer.flags.contains(BeatFlags::SATURATED)
                || watch.share.usage.lock().is_saturated(now, self.meter.bandwidth())
        })
    }

    /// Chooses the interval anew. The end that wants beats faster has its way, as far as both bear it.
    fn choose_interval(&mut self, now: Time) -> Option<BeatLimits> {
        let (lag, hundredth) = (self.lag(), 100 * sending_time(BEAT_SIZE, self.meter.bandwidth()));
        let watch = self.watch_mut()?;
        watch.packets = watch.share.update(now, watch.peer.packets.into());
        let packets_per_beat = if watch.is_busy() { PACKETS_PER_BEAT } else { 2 * PACKETS_PER_BEAT };
        let for_traffic = (Duration::from_secs(1) * packets_per_beat).checked_div(watch.packets);
        let wanted = if watch.loss.is_measuring() { MEASURING_BEAT } else { for_traffic.unwrap_or(IDLE_BEAT) };
        let shortest = if !lag.is_zero() {
            HELLO_INTERVAL + 4 * lag
        } else if watch.loss.is_measuring() || watch.peer.flags.contains(BeatFlags::MEASURING) {
            MEASURING_BEAT.max(hundredth / 8).max(MEASURING_PER_LINK * watch.share.usage.lock().links)
        } else {
            SHORTEST_BEAT.max(hundredth)
        };
        let limits = BeatLimits { wanted: wanted.min(IDLE_BEAT), shortest: shortest.min(IDLE_BEAT) };
        let floor = limits.shortest.max(watch.peer.shortest.span()).min(IDLE_BEAT);
        watch.interval = limits.wanted.min(watch.peer.wanted.span()).max(floor);
        Some(limits)
    }

    /// Sends a beat now if the next would come much later than the interval says.
    pub(super) fn hasten_beat(&mut self, now: Time) {
        self.choose_interval(now);
        if let Some(watch) = self.watch_mut().filter(|watch| watch.next_beat > now + 2 * watch.interval) {
            watch.next_beat = now;
        }
    }

    pub(super) fn send_beat(&mut self, now: Time, asks: bool, out: &mut impl FnMut(Output)) {
        let Some(BeatLimits { wanted, shortest }) = self.choose_interval(now) else { return };
        let (to, bandwidth, run) = (self.endpoint, self.meter.bandwidth(), self.own.0 >> 16);
        let Some(watch) = self.watch_mut() else { return };
        // All idle links of a router beat together, so that it wakes once for them.
        let period = IDLE_BEAT.as_micros() as u64;
        let past_idle_beat = Duration::from_micros((now.micros() % period + run) % period);
        let next = if watch.interval < IDLE_BEAT { watch.interval } else { IDLE_BEAT - past_idle_beat };
        watch.next_beat = now + next;
        watch.count = watch.count.wrapping_add(1);
        let usage = watch.share.usage.lock();
        let flags = BeatFlags::ASKS.only_if(asks)
            | BeatFlags::DEAF.only_if(watch.suspicion.is_deaf())
            | BeatFlags::MEASURING.only_if(watch.loss.is_measuring())
            | BeatFlags::SATURATED.only_if(usage.is_saturated(now, bandwidth))
            | BeatFlags::LARGE_FRAMES.only_if(usage.packet_size.is_some());
        let packets = usage.carried(now).try_into().unwrap_or(u16::MAX);
        drop(usage);
        let [next, wanted, shortest] = [next, wanted, shortest].map(Millis::of);
        let beat = Beat { count: watch.count, flags, next, wanted, shortest, packets, loss: watch.loss.percent };
        out(Output::request(PortRequest::Beat { to, beat }));
    }

    pub(super) fn receive_beat(&mut self, now: Time, beat: &Beat, out: &mut impl FnMut(Output)) {
        // While we lag, beats may be lost in our own socket.
        let is_excused = !self.load.lag().is_none() || beat.flags.contains(BeatFlags::SATURATED);
        let queueing = self.delays().queueing;
        let Some(watch) = self.watch_mut() else {
            return self.log_ignored("a beat", "the link is not up, or not watched");
        };
        let old_loss = watch.loss.percent;
        if is_excused {
            watch.loss.skip(beat.count);
        } else if !watch.loss.count(now, beat.count) {
            return;
        } else if beat.flags.contains(BeatFlags::MEASURING) && !watch.peer.flags.contains(BeatFlags::MEASURING) {
            watch.loss.doubt(now, MUTUAL_PAUSE);
        }
        watch.peer = beat.clone();
        watch.suspicion.expect_beat(now + beat.next.span().min(IDLE_BEAT) + queueing);
        if beat.flags.contains(BeatFlags::DEAF) {
            watch.suspicion.hold(now);
        }
        let is_asked = beat.flags.contains(BeatFlags::ASKS) && watch.answers.admits(now, 4, ANSWER_GAP);
        if is_asked || watch.loss.percent != old_loss {
            self.send_beat(now, false, out);
        } else {
            self.hasten_beat(now);
        }
    }

    /// Acts on what the radar has noted of the port since the last time.
    pub(super) fn review_port(&mut self, now: Time) {
        let Some(usage) = self.usage.clone() else { return };
        let mut usage = usage.lock();
        let (serials, may_send_large) = (usage.serials, usage.may_send_large(now));
        let rate = usage.stations.iter().find(|(endpoint, _)| *endpoint == self.endpoint).map(|&(_, bits)| bits);
        let packet_size = usage.packet_size;
        let is_succeeded = usage.succeeded.extract_if(.., |peer| *peer == self.key.peer).count() > 0;
        drop(usage);
        if std::mem::replace(&mut self.stations_seen, serials.stations) != serials.stations {
            self.meter.note_station(rate);
        }
        self.hasten_beat(now);
        let late_at = self.hello_late_at();
        let Some(watch) = self.watch_mut() else { return };
        let seen = std::mem::replace(&mut watch.seen, serials);
        if serials.news != seen.news {
            watch.suspicion.check_at(late_at);
        }
        if is_succeeded {
            watch.suspicion.note_successor(now);
        }
        if let Some(packet) = packet_size {
            watch.size.note_mtu(now, packet.mtu);
        }
        if may_send_large {
            watch.size.note_use(now);
        }
        let is_beat_far = watch.suspicion.beat_due() > now + 2 * watch.interval;
        if watch.is_in_use() && (serials.traffic != seen.traffic || is_beat_far) {
            watch.suspicion.start_burst(now);
        }
    }

    pub(super) fn watch_deadline(&self) -> Option<Time> {
        let watch = self.watch()?;
        let next = watch.next_beat.min(watch.suspicion.deadline(watch.interval));
        Some(watch.size.deadline().map_or(next, |at| at.min(next)))
    }

    /// Runs the timers of a watched link.
    pub(super) fn run_watch(&mut self, now: Time, out: &mut impl FnMut(Output)) {
        self.check_silence(now, out);
        if self.watch().is_some_and(|watch| watch.next_beat <= now) {
            self.send_beat(now, false, out);
        }
        self.test_size(now, out);
    }
}
