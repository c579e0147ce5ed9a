//! Timers. They only hold times: a machine names the earliest as its deadline, and asks which are due when it wakes.

use std::time::Duration;

use crate::Time;

pub fn earliest(times: &[Option<Time>]) -> Option<Time> {
    times.iter().flatten().copied().min()
}

/// Off by default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Timer(Option<Time>);

impl Timer {
    pub fn at(time: Time) -> Self {
        Self(Some(time))
    }

    pub fn deadline(self) -> Option<Time> {
        self.0
    }

    pub fn is_set(self) -> bool {
        self.0.is_some()
    }

    pub fn set(&mut self, time: Time) {
        self.0 = Some(time);
    }

    /// Never puts it off, so that a stream of causes cannot keep it from firing.
    pub fn set_by(&mut self, time: Time) {
        self.0 = earliest(&[self.0, Some(time)]);
    }

    pub fn cancel(&mut self) {
        self.0 = None;
    }

    /// Says whether it is due, and then turns it off.
    pub fn fire(&mut self, now: Time) -> bool {
        self.0.take_if(|time| *time <= now).is_some()
    }
}

/// A timer for each key. It searches, so it is for a few dozen.
#[derive(Clone, Debug)]
pub struct Timers<K>(Vec<(Time, K)>);

impl<K> Default for Timers<K> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<K: PartialEq> Timers<K> {
    pub fn deadline(&self) -> Option<Time> {
        self.0.first().map(|&(time, _)| time)
    }

    pub fn get(&self, key: &K) -> Option<Time> {
        self.0.iter().find(|(_, known)| known == key).map(|&(time, _)| time)
    }

    pub fn set(&mut self, key: K, time: Time) {
        self.cancel(&key);
        self.0.insert(self.0.partition_point(|&(other, _)| other <= time), (time, key));
    }

    /// Says whether it was set.
    pub fn cancel(&mut self, key: &K) -> bool {
        self.0.iter().position(|(_, known)| known == key).map(|at| self.0.remove(at)).is_some()
    }

    /// Turns off one that is due, the earliest first.
    pub fn fire(&mut self, now: Time) -> Option<K> {
        (self.deadline()? <= now).then(|| self.0.remove(0).1)
    }
}

/// Work that is done at once after a quiet spell, and otherwise a gap after the last time.
#[derive(Clone, Copy, Debug, Default)]
pub struct Throttle {
    last: Option<Time>,
    timer: Timer,
}

impl Throttle {
    pub fn request(&mut self, now: Time, gap: Duration) {
        if !self.timer.is_set() {
            self.timer.set(self.last.map_or(now, |last| now.max(last + gap)));
        }
    }

    pub fn deadline(self) -> Option<Time> {
        self.timer.deadline()
    }

    /// Notes that the work has been done, whether it was due or not.
    pub fn done(&mut self, now: Time) {
        *self = Self { last: Some(now), timer: Timer::default() };
    }

    /// Says whether the work is due, and then counts it as done.
    pub fn fire(&mut self, now: Time) -> bool {
        let is_due = self.timer.fire(now);
        if is_due {
            self.done(now);
        }
        is_due
    }
}
