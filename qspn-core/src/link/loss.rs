//! How many of a neighbour's beats are lost.
//!
//! An idle link has too few beats to tell, and every change of the result moves routes. So an outlier starts a
//! *measurement*, a quick series of beats, and the result changes only by more than chance would explain.
//!
//! A link that traffic avoids has few beats, and would stay expensive after it has healed. So a lossy link gets quick
//! beats whenever none has been lost for a while. From a loss of 5% or more, it is back in use within 30 s of healing.

use std::time::Duration;

use qspn_hier::Cost;

use crate::Time;

/// How many beats a measurement takes, and after how many it reports a drastic change.
const MEASUREMENT: u32 = 128;
const EARLY_RESULT: u32 = 24;
/// Older beats count for half whenever there are this many.
const MEMORY: u32 = 1024;
/// A smaller share, or a smaller change in one, moves no route.
const SMALL: f32 = 0.02;
/// A beat that is this far behind the latest was overtaken.
const OVERTAKEN: u8 = 32;
/// The least time between two measurements.
const PAUSE: Duration = Duration::from_secs(5);

/// A lossy link that has lost nothing for this long may have healed.
const CALM: Duration = Duration::from_secs(4);

/// Paths compare by the share that they deliver, and losing 2% is as bad as a hop.
pub(super) fn loss_cost(percent: u8) -> Cost {
    Cost((-5000.0 * (1.0 - f32::from(percent.min(95)) / 100.0).ln()).round() as u32)
}

/// How many exchanges in a row have to fail before chance explains that less than once in e^`certainty` times.
pub(super) fn tries_needed(loss_in: f32, loss_out: f32, certainty: f32) -> u32 {
    let failing = 1.0 - (1.0 - loss_in) * (1.0 - loss_out);
    (certainty / -failing.clamp(1e-6, 0.99).ln()).ceil() as u32
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Tally {
    pub lost: u32,
    pub total: u32,
}

impl Tally {
    pub fn share(self) -> f32 {
        self.lost as f32 / self.total.max(1) as f32
    }

    /// Whether its share differs from `share` by over so many standard deviations.
    pub fn differs(self, share: f32, deviations: f32) -> bool {
        let (mean, difference) = ((self.share() + share) / 2.0, self.share() - share);
        difference * difference * self.total as f32 > deviations * deviations * mean * (1.0 - mean)
    }
}

#[derive(Debug, Default)]
pub(super) struct LossMeter {
    /// The result, which the neighbour adds to its cost.
    pub percent: u8,
    last_count: Option<u8>,
    /// One bit for each of the latest beats, set if it was lost.
    recent: u32,
    /// How many have come since the last loss.
    unbroken: u32,
    last_loss: Time,
    /// Since the link last changed.
    lasting: Tally,
    measurement: Option<Tally>,
    last_measured: Option<Time>,
    /// How many beats have to come before another run of losses can pass for an outage.
    outage_ban: u32,
    /// In how many runs the measurement's losses have come.
    runs: u32,
    /// The last measurement is to be repeated, since its losses came in long runs and may have been outages. Or this
    /// one is the repetition.
    is_provisional: bool,
}

impl LossMeter {
    pub fn is_measuring(&self) -> bool {
        self.measurement.is_some()
    }

    /// Whether to have quick beats until the next is lost. A link that traffic avoids has too few to show a change.
    pub fn may_have_healed(&self, now: Time) -> bool {
        self.percent > 0 && now - self.last_loss > CALM
    }

    /// The highest share that there is reason to expect.
    pub fn worst(&self) -> f32 {
        let recent = self.recent.count_ones() as f32 / self.lasting.total.clamp(8, u32::BITS) as f32;
        recent.max(self.measurement.unwrap_or(self.lasting).share()).max(self.published()).min(0.95)
    }

    fn published(&self) -> f32 {
        f32::from(self.percent) / 100.0
    }

    /// Starts a measurement, unless one has ended within `pause`.
    pub fn start_measurement(&mut self, now: Time, pause: Duration) {
        if self.last_measured.is_none_or(|at| now - at >= pause) {
            self.measurement.get_or_insert_default();
        }
    }

    /// Takes a beat whose missing forerunners are no fault of the link.
    pub fn skip(&mut self, count: u8) {
        self.last_count = Some(count);
        self.measurement = None;
    }

    /// Counts a beat, and as lost those that its `count` shows to be missing. Says whether it is the newest.
    pub fn count(&mut self, now: Time, count: u8) -> bool {
        let step = self.last_count.map_or(1, |last| count.wrapping_sub(last));
        if step.wrapping_neg() < OVERTAKEN {
            self.count_overtaken(step.wrapping_neg());
            return false;
        }
        self.last_count = Some(count);
        let mut missed = u32::from(step - 1);
        // One long run says nothing of the link's quality when it is back. Several do.
        let is_outage = self.outage_ban == 0 && missed > tries_needed(self.worst().max(0.05), 0.0, 5.0);
        if is_outage {
            (missed, self.outage_ban) = (0, u32::BITS);
        }
        self.outage_ban = self.outage_ban.saturating_sub(1);
        self.recent = !(!self.recent).checked_shl(missed).unwrap_or(0) << 1;
        (self.unbroken, self.last_loss) =
            if missed > 0 { (0, now) } else { (self.unbroken.saturating_add(1), self.last_loss) };
        match self.measurement {
            Some(tally) => self.measure(now, tally, missed),
            None => {
                if is_outage || self.is_unexpected(missed) {
                    self.start_measurement(now, PAUSE);
                } else if self.is_provisional {
                    self.start_measurement(now, 2 * PAUSE);
                }
                self.remember(Tally { lost: missed, total: missed + 1 });
            }
        }
        true
    }

    /// A beat that was counted as lost has come after all.
    fn count_overtaken(&mut self, age: u8) {
        if self.recent >> age & 1 == 1 {
            self.recent &= !(1 << age);
            let tally = self.measurement.as_mut().filter(|it| it.total > age.into()).unwrap_or(&mut self.lasting);
            tally.lost = tally.lost.saturating_sub(1);
        }
    }

    fn is_unexpected(&self, missed: u32) -> bool {
        let share = if self.last_measured.is_some() { self.lasting.share() } else { 0.0 };
        let expected = share * u32::BITS as f32;
        let most = expected + 3.0 * (expected * (1.0 - share)).sqrt() + 0.5;
        (missed > 0 && self.recent.count_ones() as f32 > most) || self.unbroken as f32 * self.published() > 4.0
    }

    fn measure(&mut self, now: Time, before: Tally, missed: u32) {
        let tally = Tally { lost: before.lost + missed, total: before.total + missed + 1 };
        self.measurement = Some(tally);
        self.runs = if before.total == 0 { 0 } else { self.runs } + u32::from(missed > 0);
        if before.total < EARLY_RESULT && tally.total >= EARLY_RESULT && tally.share() > self.published() + 0.2 {
            self.publish(tally);
        }
        if tally.total >= MEASUREMENT {
            // By chance alone, each beat that arrives follows a run with the probability of a loss.
            let is_clustered = 2.0 * (self.runs as f32) < tally.share() * (tally.total - tally.lost) as f32;
            self.is_provisional = is_clustered && !self.is_provisional;
            if self.last_measured.is_none() || tally.differs(self.lasting.share(), 2.5) {
                self.lasting = Tally::default();
            }
            (self.measurement, self.last_measured, self.unbroken) = (None, Some(now), 0);
            self.remember(tally);
        }
    }

    fn remember(&mut self, more: Tally) {
        let Tally { lost, total } = self.lasting;
        let halves = u32::from(total >= MEMORY);
        self.lasting = Tally { lost: (lost >> halves) + more.lost, total: (total >> halves) + more.total };
        if self.measurement.is_none() && self.lasting.total >= MEASUREMENT {
            self.publish(self.lasting);
        }
    }

    fn publish(&mut self, tally: Tally) {
        let (old, new) = (self.published(), tally.share());
        if new < SMALL / 4.0 {
            self.percent = 0;
        } else if (new - old).abs() > SMALL.max(old.min(1.0 - old) / 4.0) && tally.differs(old, 2.0) {
            self.percent = (100.0 * new).round() as u8;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Feed {
        meter: LossMeter,
        rng: fastrand::Rng,
        sent: u32,
        changes: u32,
    }

    impl Feed {
        fn new(seed: u64) -> Self {
            Self { meter: LossMeter::default(), rng: fastrand::Rng::with_seed(seed), sent: 0, changes: 0 }
        }

        fn send(&mut self, beats: u32, loss: f64) -> u8 {
            for _ in 0..beats {
                self.sent += 1;
                let before = self.meter.percent;
                if self.rng.f64() >= loss {
                    self.meter.count(Time::ZERO + Duration::from_millis(200) * self.sent, self.sent as u8);
                }
                self.changes += u32::from(self.meter.percent != before);
            }
            self.meter.percent
        }
    }

    #[test]
    fn a_lasting_loss_is_found_stays_put_and_is_forgotten() {
        for (loss, least, most) in [(0.1, 5, 16), (0.4, 28, 52), (0.75, 64, 85)] {
            for seed in 0..20 {
                let mut feed = Feed::new(seed);
                feed.send(500, 0.0);
                let found = feed.send(400, loss);
                feed.send(3000, loss);
                assert!((least..=most).contains(&found) && feed.changes <= 6, "{loss}: {found}%, {}", feed.changes);
                assert_eq!(feed.send(1500, 0.0), 0, "{loss}, seed {seed}");
            }
        }
    }

    #[test]
    fn an_outage_a_rare_loss_and_reordering_cost_nothing() {
        let mut feed = Feed::new(1);
        for (beats, loss) in [(10, 0.0), (40, 1.0), (300, 0.0), (5000, 0.002)] {
            feed.send(beats, loss);
        }
        assert_eq!(feed.changes, 0);
        let mut meter = LossMeter::default();
        for count in 0..1000_u32 {
            meter.count(Time::ZERO, (count ^ 1) as u8);
        }
        assert_eq!(meter.percent, 0);
    }

    #[test]
    fn costs_add_as_deliveries_multiply() {
        assert_eq!([0, 2, 10, 19, 255].map(|percent| loss_cost(percent).0), [0, 101, 527, 1054, 14979]);
    }
}
