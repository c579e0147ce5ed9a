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

    /// To the next multiple of `period`, so that a router wakes once for all that has this period.
    pub fn set_in_step(&mut self, now: Time, period: Duration) {
        self.set(now + (period - Duration::from_micros(now.micros() % (period.as_micros() as u64).max(1))));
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

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    fn at(seconds: u64) -> Time {
        Time::ZERO + Duration::from_secs(seconds)
    }

    #[test]
    fn the_earliest_passes_over_timers_that_are_off() {
        assert_eq!(earliest(&[None, Some(at(3)), Some(at(2)), None, Some(at(4))]), Some(at(2)));
        assert_eq!([earliest(&[]), earliest(&[None, None])], [None, None]);
    }

    #[test]
    fn a_timer_fires_once_at_the_earliest_time_asked_for_since_it_was_set() {
        for mut rng in (0..100).map(Rng::with_seed) {
            let (mut timer, mut asked) = (Timer::at(at(5)), vec![at(5)]);
            for _ in 0..50 {
                let time = at(rng.u64(..10));
                match rng.u8(..6) {
                    0 => {
                        timer.set(time);
                        asked = vec![time];
                    }
                    1 => {
                        timer.cancel();
                        asked.clear();
                    }
                    2 | 3 => {
                        timer.set_by(time);
                        asked.push(time);
                    }
                    _ => {
                        let is_due = asked.iter().any(|&due| due <= time);
                        assert_eq!(timer.fire(time), is_due);
                        asked.retain(|_| !is_due);
                    }
                }
                assert_eq!((timer.deadline(), timer.is_set()), (asked.iter().min().copied(), !asked.is_empty()));
            }
        }
    }

    #[test]
    fn timers_fire_by_their_times_and_then_in_the_order_in_which_they_were_set() {
        for mut rng in (0..100).map(Rng::with_seed) {
            // Each key's time, and the step at which that was set.
            let (mut timers, mut model) = (Timers::default(), [None::<(Time, u32)>; 6]);
            for step in 0..80 {
                let (key, time) = (rng.usize(..6), at(rng.u64(..5)));
                match rng.u8(..4) {
                    0 => assert_eq!(timers.cancel(&key), model[key].take().is_some()),
                    1 => {
                        let due = (0..6).filter(|&key| model[key].is_some_and(|(due, _)| due <= time));
                        let first = due.min_by_key(|&key| model[key]);
                        assert_eq!(timers.fire(time), first);
                        if let Some(key) = first {
                            model[key] = None;
                        }
                    }
                    _ => {
                        timers.set(key, time);
                        model[key] = Some((time, step));
                    }
                }
                let times = model.map(|entry| entry.map(|(time, _)| time));
                assert_eq!(std::array::from_fn(|key| timers.get(&key)), times);
                assert_eq!(timers.deadline(), times.into_iter().flatten().min());
            }
        }
    }

    #[test]
    fn throttled_work_is_done_as_soon_as_it_is_wanted_and_a_gap_has_passed() {
        for mut rng in (0..100).map(Rng::with_seed) {
            let (mut throttle, gap) = (Throttle::default(), rng.u64(..6));
            let (mut wanted_since, mut allowed_from) = (None, 0);
            for now in 0..80 {
                if rng.u8(..3) == 0 {
                    throttle.request(at(now), Duration::from_secs(gap));
                    wanted_since.get_or_insert(now);
                }
                let due = wanted_since.map(|since| since.max(allowed_from));
                assert_eq!(throttle.deadline(), due.map(at));
                let is_due = due.is_some_and(|due| due <= now);
                match rng.u8(..10) {
                    0 => throttle.done(at(now)),
                    // The owner may wake late.
                    1..=3 => continue,
                    _ => {
                        assert_eq!(throttle.fire(at(now)), is_due);
                        if !is_due {
                            continue;
                        }
                    }
                }
                (wanted_since, allowed_from) = (None, now + gap);
            }
        }
    }
}
