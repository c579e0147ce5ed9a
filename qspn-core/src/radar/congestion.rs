//! Finds out how fast a port may send its stream, where nobody says so or a modem is slower than its cable.
//!
//! After a burst, a small *marker* follows it to one neighbour, which answers at once. If that takes longer than a round
//! trip, the marker has stood in a queue, and the bytes ahead of it tell the rate. The port then keeps to that rate,
//! and tries more after each marker that meets no queue.
//!
//! The median of three such samples is the *capacity*. It counts in a link's cost if the port tells no speed and has
//! one neighbour. A neighbour of release 1 answers no markers.

use std::time::Duration;

use crate::{
    MAX_FRAME, Time,
    load::sending_time,
    parts::{
        Requests, Waits,
        bases::{LINK_ROUND_TRIP, REFRESH},
    },
    timing::FORGET_AFTER,
    wire::SizeProbe,
};

/// On a faster interface, in bits a second, the stream is never held back.
pub(super) const NARROW: u64 = 20_000_000;
/// No link is taken for slower.
const SLOWEST: u64 = 16_000;
/// The bytes between two markers. The longest is for a port that has met no queue.
const SPACING: [u64; 2] = [2_000, 8_000];
/// While no rate is known, only so many bytes go ahead of a marker's answer. Each that meets no queue doubles it.
const WINDOW: u64 = 4_000;
/// A shorter wait is no queue. Scheduling and a radio's retries take as long.
const QUEUE: Duration = LINK_ROUND_TRIP.saturating_mul(3);
/// A marker with no answer holds the next one up. It may be in a long queue, so each further one does so for longer.
const MARKER_WAITS: Waits = Waits::doubling(LINK_ROUND_TRIP.saturating_mul(10), 3);
/// A narrow link has shown its next queue before the rate has doubled so often.
const DOUBLINGS: u32 = 4;
/// Only bursts measure a capacity, and a line may have been upgraded since the last.
const CAPACITY_LIFE: Duration = REFRESH.saturating_mul(6);

/// A place in all that the port has sent.
#[derive(Clone, Copy, Default)]
struct Progress {
    bytes: u64,
    at: Time,
}

#[derive(Default)]
pub(super) struct Congestion {
    /// In bits a second. `None` while the port is not held back.
    pub rate: Option<u64>,
    /// The rate that several queues have shown.
    pub capacity: Option<u64>,
    sent: u64,
    /// All up to here has left the queue, as far as we know.
    drained: Progress,
    /// Until then even the slowest link would be busy.
    busy_until: Time,
    last_marker: Progress,
    markers: Requests<Progress, 4>,
    markers_sent: u64,
    /// How many in a row have met no queue.
    clear: u32,
    /// What the latest queues have shown, and when the last did.
    samples: [u64; 3],
    last_queue: Time,
}

impl Congestion {
    pub fn note_sent(&mut self, now: Time, bytes: usize) {
        if self.busy_until <= now {
            self.drained = Progress { bytes: self.sent, at: now };
            self.last_marker.bytes = self.sent;
        }
        self.sent += bytes as u64;
        self.busy_until = self.busy_until.max(now) + self.longest_sending(bytes as u64);
    }

    /// The services alone use only a part of the slowest rate, and must still get markers, or it would never rise.
    fn longest_sending(&self, bytes: u64) -> Duration {
        sending_time(bytes as usize, Some(if self.rate.is_some() { SLOWEST / 4 } else { SLOWEST }))
    }

    fn awaited_until(&self) -> Option<Time> {
        Some(self.last_marker.at + MARKER_WAITS.after((self.markers.len() as u32).checked_sub(1)?))
    }

    /// Until when the stream waits for a marker's answer.
    pub fn paused_until(&self) -> Time {
        let is_full = self.rate.is_none() && self.sent - self.drained.bytes >= WINDOW << self.clear.min(10);
        self.awaited_until().filter(|_| is_full).unwrap_or(Time::ZERO)
    }

    /// The marker that is to follow now, and how many went before it.
    pub fn take_marker(&mut self, now: Time) -> Option<(SizeProbe, u64)> {
        let spacing = if self.rate.is_some() { SPACING[0] } else { SPACING[0] << self.clear.min(2) }.min(SPACING[1]);
        if self.awaited_until().is_some_and(|until| now < until) || self.sent - self.last_marker.bytes < spacing {
            return None;
        }
        self.markers_sent += 1;
        self.last_marker = Progress { bytes: self.sent, at: now };
        let size = (self.markers_sent % u64::from(SizeProbe::MARKERS)) as u16;
        self.markers.open(now, size.into(), self.last_marker);
        Some((SizeProbe { size, is_answer: false }, self.markers_sent))
    }

    /// Takes a marker's answer. `others` is the bits a second of the users' traffic, which the link carries too.
    ///
    /// If it has met a queue, gives the time at which the rest of that will have gone.
    pub fn note_answer(&mut self, now: Time, marker: u16, round_trip: Duration, others: u64) -> Option<Time> {
        let marker = self.markers.close(marker.into())?.purpose;
        self.markers.retain(|other| other.purpose.bytes > marker.bytes);
        let wait = (now - marker.at).saturating_sub(round_trip);
        let left = Progress { bytes: marker.bytes, at: marker.at + wait };
        let bytes = left.bytes.checked_sub(self.drained.bytes).filter(|&bytes| bytes > 0)?;
        let span = left.at - std::mem::replace(&mut self.drained, left).at;
        self.busy_until = left.at + self.longest_sending(self.sent - left.bytes);
        let delivered = 8_000_000 * bytes / (span.as_micros() as u64).max(1);
        // The marker goes right behind a frame, so at our own pace it still waits for that one.
        if wait < QUEUE + sending_time(MAX_FRAME, self.rate) / 2 {
            self.clear = self.clear.saturating_add(1);
            // It seeks the next queue until the capacity is known. Then a rate that is far from used has not been tried.
            let raised = |rate: u64| match self.capacity {
                None => 2 * rate,
                Some(_) if rate / 3 < delivered => rate + rate / 4,
                Some(_) => rate,
            };
            self.rate = self.rate.map(raised).filter(|&rate| rate < NARROW);
            // The earlier waits were chance, or the line is faster now.
            let is_outgrown = |capacity| self.rate.is_none_or(|rate| rate / 8 > capacity);
            if self.capacity.map_or(self.clear >= DOUBLINGS, is_outgrown) {
                (self.capacity, self.samples) = Default::default();
            }
            return None;
        }
        let rate = delivered.saturating_add(others).max(SLOWEST);
        (self.rate, self.clear, self.last_queue) = ((rate < NARROW).then_some(rate), 0, now);
        self.note_sample(rate);
        Some(left.at + sending_time((self.sent - left.bytes) as usize, self.rate))
    }

    /// The capacity moves routes, so it is the median of three samples, and changes only by a factor of two.
    fn note_sample(&mut self, rate: u64) {
        self.samples = [rate, self.samples[0], self.samples[1]];
        let [a, b, c] = self.samples;
        let median = a.clamp(b.min(c), b.max(c));
        if c > 0 && self.capacity.is_none_or(|it| median / 2 > it || median < it / 2) {
            self.capacity = (median < NARROW).then_some(median);
        }
    }

    /// Forgets what no queue has confirmed for long.
    pub fn expire(&mut self, now: Time) {
        if now - self.last_queue > CAPACITY_LIFE {
            (self.capacity, self.samples) = Default::default();
        }
        self.rate.take_if(|_| self.capacity.is_none() && now - self.last_marker.at > FORGET_AFTER);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sends a frame in each gap until a marker goes, and answers that after `wait`.
    fn round(congestion: &mut Congestion, now: &mut Time, gap: u64, wait: u64) {
        let marker = (0..20).find_map(|_| {
            *now = *now + Duration::from_millis(gap);
            congestion.note_sent(*now, MAX_FRAME);
            congestion.take_marker(*now)
        });
        *now = *now + Duration::from_millis(wait);
        congestion.note_answer(*now, marker.expect("no marker goes").0.size, Duration::ZERO, 0);
    }

    #[test]
    fn the_slowest_rate_still_rises() {
        let (mut congestion, mut now) = (Congestion::default(), Time::ZERO);
        round(&mut congestion, &mut now, 0, 5000);
        assert_eq!(congestion.rate, Some(SLOWEST));
        round(&mut congestion, &mut now, 1800, 0);
        assert_eq!(congestion.rate, Some(2 * SLOWEST));
    }

    #[test]
    fn only_queues_that_keep_coming_make_a_capacity() {
        for (clear, is_narrow) in [(1, true), (DOUBLINGS, false)] {
            let (mut congestion, mut now) = (Congestion::default(), Time::ZERO);
            for _ in 0..5 {
                round(&mut congestion, &mut now, 0, 600);
                (0..clear).for_each(|_| round(&mut congestion, &mut now, 100, 0));
            }
            assert_eq!(congestion.capacity.is_some(), is_narrow);
        }
    }
}
