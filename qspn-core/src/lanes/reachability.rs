//! Chooses how to reach one lane of a neighbour: directly, or through a tunnel. It takes the probes that were sent and
//! answered, and yields the access to use and the time of the next probe.
//!
//! Neither access can be assumed to work. A radio, or a wireless bridge behind a cable, drops frames for a lane's
//! hardware address, and a firewall may drop the tunnel. Traffic moves only to an access that has answered, so a
//! neighbour that is merely slow costs nothing.

use std::time::Duration;

use crate::Time;

/// Between probes while they are answered.
pub const PROBE_INTERVAL: Duration = Duration::from_secs(3);
/// Between probes after one went unanswered.
const RETRY_INTERVAL: Duration = Duration::from_millis(250);
/// After this many unanswered probes, the other access is tried too.
const MISSES_TO_TRY_OTHER: u8 = 4;
/// After this many, the lane counts as out of reach. Probes are counted and not timed, since it may be this router that
/// has stalled.
const MISSES_TO_GIVE_UP: u8 = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LaneAccess {
    /// Frames go to the lane's hardware address on the link itself.
    Direct,
    Tunnel,
}

pub struct Reachability {
    preferred: LaneAccess,
    in_use: LaneAccess,
    /// How many probes in a row have gone unanswered, indexed by [`LaneAccess`].
    unanswered: [u8; 2],
    /// When the first probes are due, and when the latest were sent.
    start: Time,
    probed: Option<Time>,
}

impl Reachability {
    /// `in_use` is the access to use until a probe is answered.
    pub fn new(start: Time, preferred: LaneAccess, in_use: LaneAccess) -> Self {
        let mut unanswered = [0; 2];
        if in_use != preferred {
            unanswered[preferred as usize] = MISSES_TO_TRY_OTHER;
        }
        Self { preferred, in_use, unanswered, start, probed: None }
    }

    /// The access that traffic uses. If neither answers it is the direct one, as for a neighbour that takes no probes.
    pub fn access(&self) -> LaneAccess {
        if self.is_silent() { LaneAccess::Direct } else { self.in_use }
    }

    pub fn is_silent(&self) -> bool {
        self.unanswered[self.in_use as usize] >= MISSES_TO_GIVE_UP
    }

    /// Whether probes are sent by an access.
    pub fn tries(&self, access: LaneAccess) -> bool {
        access == self.preferred || self.unanswered[self.preferred as usize] >= MISSES_TO_TRY_OTHER
    }

    /// Whether the last probe by an access is still unanswered.
    pub fn misses(&self, access: LaneAccess) -> bool {
        self.unanswered[access as usize] > 0
    }

    /// When the next probes are due.
    pub fn deadline(&self) -> Time {
        let gap = if self.misses(self.in_use) && !self.is_silent() { RETRY_INTERVAL } else { PROBE_INTERVAL };
        self.probed.map_or(self.start, |probed| probed + gap)
    }

    /// Notes that a probe has gone out by each access that it [tries](Self::tries).
    pub fn note_probes(&mut self, now: Time) {
        let tried = [LaneAccess::Direct, LaneAccess::Tunnel].map(|access| self.tries(access));
        for (count, tried) in self.unanswered.iter_mut().zip(tried) {
            *count = count.saturating_add(tried.into());
        }
        self.probed = Some(now);
    }

    pub fn note_answer(&mut self, access: LaneAccess) {
        if self.tries(access) {
            self.in_use = access;
        }
        self.unanswered[access as usize] = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::{LaneAccess::*, *};

    /// Runs rounds of probes on a link where the `working` accesses answer.
    fn run(reachability: &mut Reachability, rounds: u8, working: &[LaneAccess]) {
        for _ in 0..rounds {
            let answering = Vec::from_iter(working.iter().filter(|&&access| reachability.tries(access)));
            reachability.note_probes(reachability.deadline());
            for &access in answering {
                reachability.note_answer(access);
            }
        }
    }

    #[test]
    fn the_other_access_is_taken_only_while_the_preferred_one_fails() {
        for (preferred, other) in [(Direct, Tunnel), (Tunnel, Direct)] {
            let mut reachability = Reachability::new(Time::ZERO, preferred, preferred);
            run(&mut reachability, 50, &[preferred, other]);
            assert_eq!((reachability.access(), reachability.tries(other)), (preferred, false));
            run(&mut reachability, MISSES_TO_TRY_OTHER + 1, &[other]);
            assert_eq!(reachability.access(), other);
            run(&mut reachability, 255, &[other]);
            assert!(!reachability.is_silent());
            run(&mut reachability, 1, &[preferred, other]);
            assert_eq!((reachability.access(), reachability.tries(other)), (preferred, false));
        }
    }

    #[test]
    fn silence_moves_no_traffic_into_a_tunnel_and_ends_with_any_answer() {
        let mut reachability = Reachability::new(Time::ZERO, Direct, Direct);
        run(&mut reachability, MISSES_TO_GIVE_UP - 1, &[]);
        assert_eq!((reachability.access(), reachability.is_silent()), (Direct, false));
        run(&mut reachability, 1, &[]);
        assert!(reachability.is_silent());
        run(&mut reachability, 1, &[Tunnel]);
        assert_eq!((reachability.access(), reachability.is_silent()), (Tunnel, false));
    }
}
