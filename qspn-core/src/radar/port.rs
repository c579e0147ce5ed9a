//! All that one port sends: hellos, its numbered stream, and its links' probes.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use qspn_hier::Plan;

use super::{
    congestion::{Congestion, NARROW},
    messages::Output,
    outbox::{Contents, Outbox},
};
use crate::{
    Endpoint, Pacing, PortId, Time,
    link::PortCost,
    load::{FRAME_HEADERS, Lag, PeakLag},
    parts::{
        Throttle, Timer,
        bases::{CONVERGENCE, HELLO_INTERVAL, LINK_ROUND_TRIP},
        earliest,
    },
    timing::{HISTORY, IDLE_BEAT},
    usage::SharedUsage,
    wire::{Beat, Frame, Hello, Keyring, LinkProbe, MESSAGE_ROOM, Padding, RepairRequest, Sender, SizeProbe},
};

/// However many strangers are heard, eager hellos are this far apart.
const EAGER_GAP: Duration = Duration::from_millis(200);
const MAX_HISTORY: usize = 4096;
/// Every neighbour wakes for every frame. So after a frame, one that is not full waits this long for each further
/// neighbour on the port.
const SPACING_PER_LISTENER: Duration = Duration::from_micros(100);
/// While a neighbour has other settings, ours follow one in so many hellos.
const HELLOS_PER_SETTINGS: u32 = 4;

/// A stream frame, kept for repairs.
struct SentFrame {
    at: Time,
    frame: Arc<[u8]>,
}

pub(super) struct PortSender {
    id: PortId,
    pub sender: Sender,
    pub cost: PortCost,
    /// The number of the latest stream frame, which is the last of `history`.
    latest: u32,
    history: VecDeque<SentFrame>,
    /// Encoded messages that will share the next frame.
    batch: Vec<u8>,
    /// When a frame that is not full may next go.
    next_batch: Time,
    outbox: Outbox,
    congestion: Congestion,
    /// The neighbours that answer markers.
    pub watched: Vec<Endpoint>,
    /// How many links are up.
    pub listeners: u32,
    /// The lag of the slowest neighbour among them.
    pub listener_lag: PeakLag,
    /// What the maps have been told.
    published_pacing: Pacing,
    /// `None` unless the driver reports its traffic.
    pub usage: Option<SharedUsage>,
    pub rests: bool,
    pub awake_until: Time,
    /// Messages have been sent since its links last checked their neighbours, which they do again no sooner than this.
    pub has_news: bool,
    pub next_check: Time,
    hellos: u8,
    pub is_hello_due: bool,
    /// When a hello is due ahead of the regular one.
    early_hello: Timer,
    /// A stranger was heard, and needs a padded hello.
    eager_hello: Throttle,
    /// A neighbour with other settings was heard, and needs to be sent ours.
    settings: Throttle,
    /// Counts all frames, for the seal.
    counter: u64,
}

impl PortSender {
    pub fn new(now: Time, id: PortId, sender: Sender, cost: PortCost) -> Self {
        let mut port = Self {
            id,
            sender,
            cost,
            latest: 0,
            history: VecDeque::new(),
            batch: Vec::new(),
            next_batch: now,
            outbox: Outbox::default(),
            congestion: Congestion::default(),
            watched: Vec::new(),
            listeners: 0,
            listener_lag: PeakLag::default(),
            published_pacing: Pacing::free(id),
            usage: None,
            rests: false,
            awake_until: now,
            has_news: false,
            next_check: now,
            hellos: 0,
            is_hello_due: false,
            early_hello: Timer::default(),
            eager_hello: Throttle::default(),
            settings: Throttle::default(),
            counter: 0,
        };
        port.schedule_eager_hello(now);
        port
    }

    /// The pace for the maps, if it has changed.
    pub fn poll_pacing(&mut self) -> Option<Pacing> {
        let bandwidth = self.told_bandwidth().or(self.congestion.capacity);
        let pacing = Pacing { port: self.id, lag: self.listener_lag.get().span(), bandwidth };
        (std::mem::replace(&mut self.published_pacing, pacing) != pacing).then_some(pacing)
    }

    fn told_bandwidth(&self) -> Option<u64> {
        self.cost.bandwidth().filter(|&bits| bits < NARROW)
    }

    /// The bits a second that the stream keeps to.
    fn rate(&self) -> Option<u64> {
        self.told_bandwidth().into_iter().chain(self.congestion.rate).min()
    }

    /// Gives the links the capacity that markers have found, and says whether that has changed.
    pub fn publish_capacity(&mut self) -> bool {
        let capacity = self.congestion.capacity;
        self.usage.as_ref().is_some_and(|usage| std::mem::replace(&mut usage.lock().capacity, capacity) != capacity)
    }

    pub fn note_marker(&mut self, now: Time, marker: u16, round_trip: Duration) {
        let others = self.usage.as_ref().map_or(0, |usage| usage.lock().users_rate(now));
        if let Some(until) = self.congestion.note_answer(now, marker, round_trip, others) {
            self.outbox.note_queue(until);
        }
        self.outbox.paused_until = self.congestion.paused_until();
        if let (Some(usage), Some(_)) = (&self.usage, self.congestion.rate) {
            usage.lock().congested_until = now + CONVERGENCE;
        }
    }

    /// Sends a frame of the stream, for the first time or again.
    fn transmit_paced(
        &mut self,
        now: Time,
        to: Option<Endpoint>,
        frame: Arc<[u8]>,
        keys: &Keyring,
        out: &mut impl FnMut(Output),
    ) {
        self.outbox.note_sent(now, frame.len(), self.rate());
        self.congestion.note_sent(now, frame.len() + FRAME_HEADERS);
        self.transmit(to, frame, keys, out);
        if !self.watched.is_empty()
            && let Some((marker, count)) = self.congestion.take_marker(now)
        {
            self.send_size_probe(self.watched[(count % self.watched.len() as u64) as usize], marker, keys, out);
        }
        self.outbox.paused_until = self.congestion.paused_until();
    }

    pub fn has_backlog(&self) -> bool {
        self.outbox.deadline().is_some() || !self.batch.is_empty()
    }

    /// When a stream frame or an early hello is due.
    pub fn deadline(&self) -> Option<Time> {
        let batch = (!self.batch.is_empty()).then(|| self.next_batch.max(self.outbox.free_at()));
        earliest(&[self.early_hello.deadline(), self.outbox.deadline(), batch])
    }

    /// Says whether a regular or an early hello is due. The caller has to send it.
    pub fn take_due_hello(&mut self, now: Time) -> bool {
        std::mem::take(&mut self.is_hello_due) || self.early_hello.fire(now)
    }

    pub fn send_batch(&mut self, now: Time, own_lag: Lag, keys: &Keyring, out: &mut impl FnMut(Output)) {
        self.drain_outbox(now, keys, out);
        if let Some(messages) = self.outbox.pop_services(now, self.rate()) {
            self.queue(now, &messages, keys, out);
        }
        if !self.batch.is_empty() && now >= self.next_batch.max(self.outbox.free_at()) {
            let lag = own_lag.max(self.listener_lag.get()).span();
            self.next_batch = now + SPACING_PER_LISTENER * self.listeners.saturating_sub(1) + lag / 16;
            self.flush(now, keys, out);
        }
    }

    fn transmit(&mut self, to: Option<Endpoint>, frame: Arc<[u8]>, keys: &Keyring, out: &mut impl FnMut(Output)) {
        self.counter += 1;
        if !keys.is_empty() {
            out(Output::Transmit { port: self.id, to, frame: Frame::seal(&frame, keys, self.counter).into() });
        }
        if keys.admits_open() {
            out(Output::Transmit { port: self.id, to, frame });
        }
    }

    /// Adds an encoded message to the stream. One that is too long for a frame goes in pieces.
    pub fn queue(&mut self, now: Time, message: &[u8], keys: &Keyring, out: &mut impl FnMut(Output)) {
        if self.batch.len() + message.len() > MESSAGE_ROOM {
            self.flush(now, keys, out);
        }
        if message.len() <= MESSAGE_ROOM {
            return self.batch.extend_from_slice(message);
        }
        let pieces = message.chunks(MESSAGE_ROOM);
        let last = pieces.len() - 1;
        for (index, piece) in pieces.enumerate() {
            self.outbox.push(Contents::Piece { first: index == 0, last: index == last, bytes: piece.to_vec() });
        }
        self.drain_outbox(now, keys, out);
    }

    /// The same for a service's message, which routing overtakes on a narrow link.
    pub fn queue_service(
        &mut self,
        now: Time,
        message: Vec<u8>,
        is_urgent: bool,
        keys: &Keyring,
        out: &mut impl FnMut(Output),
    ) {
        match self.rate() {
            None => self.queue(now, &message, keys, out),
            rate => self.outbox.push_service(message, is_urgent, rate),
        }
    }

    fn flush(&mut self, now: Time, keys: &Keyring, out: &mut impl FnMut(Output)) {
        if !self.batch.is_empty() {
            self.outbox.push(Contents::Messages(std::mem::take(&mut self.batch)));
            self.drain_outbox(now, keys, out);
        }
    }

    fn drain_outbox(&mut self, now: Time, keys: &Keyring, out: &mut impl FnMut(Output)) {
        while let Some((to, number)) = self.outbox.pop_resend(now, self.rate()) {
            if let Some(frame) = self.kept(number) {
                self.transmit_paced(now, to, frame, keys, out);
            }
        }
        while let Some(contents) = self.outbox.pop(now) {
            self.latest = self.latest.wrapping_add(1);
            let frame = match contents {
                Contents::Messages(messages) => self.sender.messages(self.latest, &messages),
                Contents::Piece { first, last, bytes } => self.sender.piece(self.latest, first, last, &bytes),
            };
            self.stream(now, frame.into(), keys, out);
        }
    }

    fn stream(&mut self, now: Time, frame: Arc<[u8]>, keys: &Keyring, out: &mut impl FnMut(Output)) {
        if self.history.len() == MAX_HISTORY {
            self.history.pop_front();
        }
        self.history.push_back(SentFrame { at: now, frame: frame.clone() });
        self.transmit_paced(now, None, frame, keys, out);
        // A hello soon after a burst shows the neighbours whether they lost its end. Each frame puts it off, but a
        // stranger's hello keeps its time.
        if self.eager_hello.deadline().is_none() || !self.early_hello.is_set() {
            self.early_hello
                .set(now.max(self.outbox.free_at()) + 2 * LINK_ROUND_TRIP + 4 * self.listener_lag.get().span());
        }
    }

    /// Invites a stranger to probe us. An ordinary hello is too short to give it the credit for that.
    pub fn schedule_eager_hello(&mut self, now: Time) {
        self.eager_hello.request(now, EAGER_GAP);
        self.early_hello.set_by(self.eager_hello.deadline().map_or(now, |due| due.max(now)));
    }

    /// Also drops the stream frames that are too old to be asked for.
    pub fn send_hello(&mut self, now: Time, digest: u32, lag: Lag, keys: &Keyring, out: &mut impl FnMut(Output)) {
        let eager = self.eager_hello.fire(now);
        self.early_hello = self.eager_hello.deadline().map_or(Timer::default(), Timer::at);
        self.hellos = (self.hellos + 1) % 128;
        let hello = Hello { digest, count: self.hellos, lag, rests: self.rests };
        self.transmit(None, self.sender.hello(self.latest, &hello, eager).into(), keys, out);
        self.listener_lag.decay(now);
        self.congestion.expire(now);
        // A neighbour that has missed the hellos too learns of its gap from the next beat.
        let unnoticed = if self.usage.is_some() { IDLE_BEAT } else { Duration::ZERO };
        let kept = HISTORY + unnoticed + 4 * self.listener_lag.get().span();
        let expired = self.history.partition_point(|sent| now - sent.at > kept);
        self.history.drain(..expired);
        if self.history.is_empty() {
            self.history.shrink_to_fit();
        }
    }

    pub fn schedule_settings(&mut self, now: Time) {
        self.settings.request(now, HELLOS_PER_SETTINGS * HELLO_INTERVAL);
    }

    /// Sends our shared settings, if that is due.
    pub fn send_settings(&mut self, now: Time, plan: &Plan, keys: &Keyring, out: &mut impl FnMut(Output)) {
        if self.settings.fire(now) {
            self.transmit(None, self.sender.settings(self.latest, plan).into(), keys, out);
        }
    }

    pub fn send_probe(
        &mut self,
        to: Endpoint,
        probe: &LinkProbe,
        padding: Padding,
        keys: &Keyring,
        out: &mut impl FnMut(Output),
    ) {
        self.transmit(Some(to), self.sender.probe(self.latest, probe, padding).into(), keys, out);
    }

    pub fn send_beat(&mut self, to: Endpoint, beat: &Beat, keys: &Keyring, out: &mut impl FnMut(Output)) {
        self.transmit(Some(to), self.sender.beat(self.latest, beat).into(), keys, out);
    }

    /// A probe fills a packet of its size exactly, whether it is sealed or open.
    pub fn send_size_probe(&mut self, to: Endpoint, probe: SizeProbe, keys: &Keyring, out: &mut impl FnMut(Output)) {
        let packet =
            if probe.is_answer { None } else { self.usage.as_ref().and_then(|usage| usage.lock().packet_size) };
        let length = usize::from(packet.map_or(0, |packet| probe.size.saturating_sub(packet.overhead)));
        let padded = |length| self.sender.size_probe(self.latest, probe, length);
        let sealed = (!keys.is_empty()).then(|| padded(length.saturating_sub(keys.overhead())));
        let open = keys.admits_open().then(|| padded(length));
        self.counter += 1;
        for frame in sealed.map(|frame| Frame::seal(&frame, keys, self.counter)).into_iter().chain(open) {
            out(Output::Transmit { port: self.id, to: Some(to), frame: frame.into() });
        }
    }

    pub fn request_repair(
        &mut self,
        to: Endpoint,
        repair: &RepairRequest,
        keys: &Keyring,
        out: &mut impl FnMut(Output),
    ) {
        self.transmit(Some(to), self.sender.repair(self.latest, repair).into(), keys, out);
    }

    fn kept(&self, number: u32) -> Option<Arc<[u8]>> {
        Some(self.history.iter().nth_back(self.latest.wrapping_sub(number) as usize)?.frame.clone())
    }

    /// Answers a repair request.
    pub fn resend(&mut self, now: Time, to: Endpoint, numbers: &[u32], keys: &Keyring, out: &mut impl FnMut(Output)) {
        let mut not_kept = 0;
        for &number in numbers {
            if self.kept(number).is_some() {
                self.outbox.push_resend(now, to, number);
            } else {
                not_kept += 1;
            }
        }
        self.drain_outbox(now, keys, out);
        if not_kept > 0 {
            tracing::debug!(
                "ignored a repair request from {to} on port {} for {not_kept} frames: they are not kept",
                self.id.0
            );
        }
    }

    /// It goes twice, since nobody will be here to repeat it.
    pub fn send_goodbye(&mut self, keys: &Keyring, out: &mut impl FnMut(Output)) {
        for _ in 0..2 {
            self.transmit(None, self.sender.goodbye(self.latest).into(), keys, out);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The milliseconds at which ten full frames leave, if they are all queued at once.
    fn departures(bandwidth: Option<u64>) -> Vec<u128> {
        let mut port = PortSender::new(Time::ZERO, PortId(1), Sender(1), PortCost::Measured(bandwidth));
        let (keys, mut now, mut times) = (Keyring::default(), Time::ZERO, Vec::new());
        port.send_hello(now, 0, Lag::NONE, &keys, &mut drop);
        for _ in 0..10 {
            port.queue(now, &[0; MESSAGE_ROOM], &keys, &mut |_| times.push(0));
        }
        while times.len() < 10 {
            assert_eq!(port.latest as usize, times.len(), "a beat would tell of a frame that has not been sent");
            now = now.max(port.deadline().unwrap());
            port.take_due_hello(now);
            port.send_batch(now, Lag::NONE, &keys, &mut |_| times.push((now - Time::ZERO).as_millis()));
        }
        times
    }

    #[test]
    fn a_narrow_interface_is_given_one_stream_frame_at_a_time() {
        assert_eq!(departures(None), [0; 10]);
        assert_eq!(departures(Some(100_000_000)), [0; 10]);
        let (times, wire_time) = (departures(Some(50_000)), MESSAGE_ROOM as u128 * 8 / 50);
        let gaps = Vec::from_iter(times[1..].windows(2).map(|pair| pair[1] - pair[0]));
        assert!(gaps.iter().all(|gap| (wire_time..wire_time * 3 / 2).contains(gap)), "{times:?}");
    }
}
