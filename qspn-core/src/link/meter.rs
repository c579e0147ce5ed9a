//! What a link costs, from its round trips, its losses and its interface.

use std::time::Duration;

use qspn_hier::Cost;

use super::{
    loss::loss_cost,
    messages::{PortCost, Quality, SUSPECT},
};
use crate::{Endpoint, MAX_FRAME, load::sending_time};

/// What a link of so many bits a second costs more. Wiring between our own crates, and no promise.
#[doc(hidden)]
pub fn cost_of_speed(bits: u64) -> Cost {
    Cost((1_000_000_000 / bits.max(10_000)) as u32)
}

/// Added to a link that drops packets as large as its MTU: more than the worst loss, since TCP stalls there for good.
const DROPS_LARGE_PACKETS: Cost = Cost(20_000);
/// What a link of unknown speed is taken for, in bits a second. Most are radios or tunnels.
const UNKNOWN_SPEED: u64 = 25_000_000;

/// For a link that is judged by its hellos.
struct LossGrade {
    /// How many of the last 32 hellos have to be lost for this grade.
    losses: u32,
    cost: u32,
}

/// The first grade costs more than a detour of two hops, because TCP suffers more from losing a tenth of its packets.
const GRADES: [LossGrade; 4] = [
    LossGrade { losses: 3, cost: 250 },
    LossGrade { losses: 7, cost: 600 },
    LossGrade { losses: 14, cost: 1200 },
    LossGrade { losses: 22, cost: 2400 },
];
/// More hellos lost in a row are an outage, which says nothing of the link's quality when it is back.
const LONGEST_LOSS: u8 = 8;
/// Round trips up to this are free, so that scheduling noise moves no route.
const FREE_RTT: Duration = Duration::from_millis(10);
/// A smaller change in round-trip time is noise.
const RTT_STEP: Duration = Duration::from_millis(30);
/// On a narrow link, a change below the sending time of this many frames is noise too: our own ETPs queue there.
const QUEUED_FRAMES: usize = 16;

/// What the beats of a watched link have shown.
#[derive(Clone, Copy)]
pub(super) struct Findings {
    pub is_suspect: bool,
    /// The largest packet that passes, if that is below the MTU.
    pub largest_packet: Option<u16>,
    /// The percentages of beats that are lost.
    pub loss_in: u8,
    pub loss_out: u8,
}

#[derive(Debug)]
pub(super) struct Meter {
    pub port: PortCost,
    /// The driver tells what speeds it knows, so one that it does not tell is not taken for a fast one.
    distrusts_unknown_speed: bool,
    /// What the radio expects of the neighbour in bits a second: smoothed, and as the cost reflects it.
    station: Option<(u64, u64)>,
    /// What queues have shown, in bits a second.
    pub capacity: Option<u64>,
    pub has_port_alone: bool,
    /// The latest round trips. They start at zero, so that only a lasting delay counts.
    trips: [Duration; 4],
    /// The least of them. It creeps up, in case the way has become longer.
    pub unqueued: Option<Duration>,
    /// The round trip that the cost reflects.
    settled: Duration,
    last_hello: Option<u8>,
    /// One bit for each of the last 128 hellos, set if it was lost.
    lost: u128,
    /// The loss grade from the neighbour to us, which we measure and tell it.
    pub loss_in: u8,
    /// The loss grade from us to the neighbour, which it tells us and we add to the cost.
    pub loss_out: u8,
}

impl Meter {
    pub fn new(port: PortCost, distrusts_unknown_speed: bool) -> Self {
        Self {
            port,
            distrusts_unknown_speed,
            station: None,
            capacity: None,
            has_port_alone: false,
            trips: [Duration::ZERO; 4],
            unqueued: None,
            settled: Duration::ZERO,
            last_hello: None,
            lost: 0,
            loss_in: 0,
            loss_out: 0,
        }
    }

    pub fn quality(&self, via: Endpoint, findings: Option<Findings>) -> Quality {
        Quality { via, cost: self.cost(findings), round_trip: self.settled }
    }

    pub fn cost(&self, findings: Option<Findings>) -> Cost {
        let mut cost = match self.port {
            PortCost::Fixed(cost) => cost.max(Cost(1)),
            PortCost::Measured(_) => self.measured_cost(findings),
        };
        if findings.is_some_and(|findings| findings.is_suspect) {
            cost = cost + SUSPECT;
        }
        if findings.is_some_and(|findings| findings.largest_packet.is_some()) {
            cost = cost + DROPS_LARGE_PACKETS;
        }
        cost
    }

    fn measured_cost(&self, findings: Option<Findings>) -> Cost {
        let bandwidth = self.bandwidth().or(self.distrusts_unknown_speed.then_some(UNKNOWN_SPEED));
        let narrow = bandwidth.map_or(0, |bits| cost_of_speed(bits).0);
        let slow = self.settled.saturating_sub(FREE_RTT).as_millis().min(60_000) as u32;
        let graded = GRADES.iter().take(self.loss_out.into()).next_back().map_or(0, |grade| grade.cost);
        Cost::HOP + Cost(narrow + slow) + findings.map_or(Cost(graded), |findings| loss_cost(findings.loss_out))
    }

    /// The interface's, or else what the radio expects of this neighbour, or else what queues have shown.
    pub fn bandwidth(&self) -> Option<u64> {
        match self.port {
            PortCost::Measured(bandwidth) => {
                bandwidth.or(self.station.map(|(_, settled)| settled)).or(self.capacity.filter(|_| self.has_port_alone))
            }
            PortCost::Fixed(_) => None,
        }
    }

    /// What our own frames may have to queue for.
    pub fn narrowest(&self) -> Option<u64> {
        self.port.bandwidth().into_iter().chain(self.capacity).min()
    }

    /// A radio's rate changes all the time, so only a lasting change by half moves the cost.
    pub fn note_station(&mut self, bits: Option<u64>) {
        let Some(bits) = bits.filter(|&bits| bits > 0).map(|bits| bits.min(1 << 40)) else { return };
        let (smoothed, settled) = self.station.get_or_insert((bits, bits));
        *smoothed = (3 * *smoothed + bits) / 4;
        if 2 * *smoothed > 3 * *settled || 3 * *smoothed < 2 * *settled {
            *settled = *smoothed;
        }
    }

    pub fn note_round_trip(&mut self, trip: Duration) {
        self.trips.rotate_right(1);
        self.trips[0] = trip;
        self.unqueued = Some(self.unqueued.map_or(trip, |least| trip.min(least + least / 8 + FREE_RTT)));
        // All recent samples have to agree, in either direction.
        let margin = self.margin();
        if self.fastest() > self.settled + margin || self.slowest() + margin < self.settled {
            self.settled = self.fastest();
        }
    }

    /// Whether the latest samples disagree, so that more should be taken soon.
    pub fn is_unsure(&self) -> bool {
        self.slowest() - self.fastest() > self.margin()
    }

    fn margin(&self) -> Duration {
        RTT_STEP.max(self.settled / 4).max(sending_time(QUEUED_FRAMES * MAX_FRAME, self.narrowest()))
    }

    /// Whether the cost includes a delay.
    pub fn is_slow(&self) -> bool {
        !self.settled.is_zero()
    }

    pub fn latest(&self) -> Duration {
        self.trips[0]
    }

    /// The second longest of the latest round trips, so that one that met a pause does not count.
    pub fn usual_round_trip(&self) -> Duration {
        let mut trips = self.trips;
        tiny_sort::unstable::sort(&mut trips);
        trips[2]
    }

    pub fn slowest(&self) -> Duration {
        self.trips.into_iter().max().unwrap_or_default()
    }

    fn fastest(&self) -> Duration {
        self.trips.into_iter().min().unwrap_or_default()
    }

    /// How many of the last 32 hellos were lost.
    pub fn recent_losses(&self) -> u32 {
        (self.lost as u32).count_ones()
    }

    /// Counts a hello, and as lost those that its `count` shows to be missing. Says whether there are any.
    pub fn count_hello(&mut self, count: u8) -> bool {
        let step = self.last_hello.map_or(1, |last| count.wrapping_sub(last) % 128);
        if step == 0 || step > 128 - LONGEST_LOSS {
            // Repeated or overtaken.
            return false;
        }
        self.last_hello = Some(count);
        let missed = if step - 1 > LONGEST_LOSS { 0 } else { step - 1 };
        self.lost = (self.lost << missed | ((1 << missed) - 1)) << 1;
        // The grade rises by the losses among the last 32 hellos, and falls only by those among the last 128.
        let grade = |losses: u32| GRADES.iter().filter(|grade| losses >= grade.losses).count() as u8;
        self.loss_in = self.loss_in.min(grade(self.lost.count_ones())).max(grade(self.recent_losses()));
        missed > 0
    }

    /// The hellos that are missing before the next one will not count as lost.
    pub fn restart_hello_count(&mut self) {
        self.last_hello = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after_trips(millis: impl IntoIterator<Item = u64>) -> Cost {
        let mut meter = Meter::new(PortCost::Measured(None), false);
        for trip in millis {
            meter.note_round_trip(Duration::from_millis(trip));
        }
        meter.cost(None)
    }

    #[test]
    fn noise_moves_nothing_and_a_lasting_delay_does() {
        assert_eq!(after_trips([1, 9, 25, 3, 400, 400, 400, 2, 20, 28, 25, 27]), Cost::HOP);
        assert_eq!(after_trips([110, 120, 115, 130]), Cost(200));
        assert_eq!(after_trips([110, 120, 115, 130, 1, 100]), Cost(200));
        assert_eq!(after_trips([110, 120, 115, 130, 1, 1, 1, 1]), Cost::HOP);
    }

    #[test]
    fn loss_rises_quickly_and_falls_slowly() {
        let mut meter = Meter::new(PortCost::Measured(None), false);
        for count in [0, 2, 4] {
            meter.count_hello(count);
        }
        assert_eq!(meter.loss_in, 0);
        for count in 6..128 {
            meter.count_hello(count);
        }
        assert_eq!(meter.loss_in, 1);
        for count in 0..10 {
            meter.count_hello(count);
        }
        assert_eq!(meter.loss_in, 0);
    }

    #[test]
    fn a_radio_costs_what_its_driver_expects_and_an_unknown_speed_is_not_fast() {
        let mut meter = Meter::new(PortCost::Measured(None), true);
        assert_eq!(meter.cost(None), Cost(140));
        let mut after = |mbits: &[u64]| {
            mbits.iter().for_each(|mbit| meter.note_station(Some(mbit * 1_000_000)));
            meter.cost(None).0
        };
        assert_eq!([after(&[50]), after(&[65, 30, 70, 5, 60])], [120, 120]);
        assert!((233..=300).contains(&after(&[5; 20])), "within half of 5 Mbit/s");
    }

    #[test]
    fn a_narrow_interface_costs_more_unless_its_cost_is_fixed() {
        assert_eq!(Meter::new(PortCost::Measured(Some(10_000_000)), false).cost(None), Cost(200));
        assert_eq!(Meter { loss_out: 200, ..Meter::new(PortCost::Measured(None), false) }.cost(None), Cost(2500));
        assert_eq!(Meter { loss_out: 2, ..Meter::new(PortCost::Fixed(Cost(70)), false) }.cost(None), Cost(70));
    }
}
