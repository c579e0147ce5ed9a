//! The test of one way through this router.
//!
//! A probe that is seen to come in and not to go out was dropped here, by the firewall or by a full queue. So in each
//! round the router also sends a *control* of its own the same way. A queue drops both alike.

use qspn_core::probe::{Device, Sighting};

use crate::{
    crossings::{Method, Origin},
    messages::Crossing,
};

/// The firewall is blamed once chance would explain the evidence less often than this. With no loss that takes ten rounds.
const DOUBT: f64 = 1e-5;
const MAX_ROUNDS: u32 = 60;
/// If no probe comes in, or no control goes out, nothing can be learned.
const SILENT_ROUNDS: u32 = 15;
/// For a way that is known to be blocked, and for a host that need not answer.
const FEW_ROUNDS: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Passes,
    Blocked,
    Unknown,
}

#[derive(Debug)]
pub(crate) struct Trial {
    pub crossing: Crossing,
    pub method: Method,
    /// It is even, and the controls have the next.
    pub tag: u32,
    was_blocked: bool,
    rounds: u32,
    /// The probes that have come in, and those that have left by another interface, as a multipath route allows.
    arrived: u32,
    strayed: u32,
    controls_sent: u32,
    controls_seen: u32,
}

impl Trial {
    pub fn new(crossing: Crossing, method: Method, tag: u32, was_blocked: bool) -> Self {
        let [rounds, arrived, strayed, controls_sent, controls_seen] = [0; 5];
        Self { crossing, method, tag: tag & !1, was_blocked, rounds, arrived, strayed, controls_sent, controls_seen }
    }

    /// Says whether that proves the way open.
    pub fn note(&mut self, Sighting { tag, device, is_outgoing, is_answer }: Sighting) -> bool {
        let is_exit =
            device == self.crossing.to || matches!((self.crossing.to, device), (Device::AnyPort, Device::Port(_)));
        if tag == self.tag | 1 {
            self.controls_seen += u32::from(is_outgoing && is_exit && !is_answer);
        } else if tag == self.tag && is_answer == matches!(self.method.origin, Origin::Answers(_)) {
            self.arrived = self.arrived.saturating_add(u32::from(!is_outgoing && device == self.crossing.from));
            self.strayed = self.strayed.saturating_add(is_outgoing.into());
            return is_outgoing && is_exit;
        }
        false
    }

    /// Fisher's exact test: the chance that of probes and controls alike, only controls are those that got out.
    fn chance(&self) -> f64 {
        let (dropped, sent) = (self.arrived.saturating_sub(self.strayed).min(self.rounds), self.controls_sent);
        (0..self.controls_seen.min(sent))
            .map(|seen| f64::from(sent - seen) / f64::from(dropped + sent - seen))
            .product()
    }

    /// At the end of a round. `None` if it needs another.
    pub fn verdict(&self) -> Option<Verdict> {
        let is_optional = matches!(self.method.origin, Origin::Answers(_)) && self.arrived == 0;
        match self.rounds {
            FEW_ROUNDS.. if self.was_blocked => Some(Verdict::Blocked),
            _ if self.chance() < DOUBT => Some(Verdict::Blocked),
            FEW_ROUNDS.. if is_optional => Some(Verdict::Unknown),
            SILENT_ROUNDS.. if self.controls_seen == 0 || self.arrived <= self.strayed => Some(Verdict::Unknown),
            MAX_ROUNDS.. => Some(Verdict::Unknown),
            _ => None,
        }
    }

    /// Says whether the round has a control besides its probe.
    pub fn start_round(&mut self) -> bool {
        let has_control = self.arrived > self.strayed && !self.was_blocked;
        self.rounds += 1;
        self.controls_sent += u32::from(has_control);
        has_control
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;
    use qspn_core::{PortId, link::LinkKey};

    use super::*;

    /// Each loss is a share: on the way to us, in our firewall, and in our queue. Gives the verdict and its round.
    fn run(rng: &mut Rng, [link, firewall, queue]: [f64; 3]) -> (Verdict, u32) {
        let [from, to] = [0, 1].map(|port| Device::Port(PortId(port)));
        let method =
            Method { origin: Origin::Neighbour(LinkKey::LOCAL), destination: [10, 0, 0, 1].into(), uplink: None };
        let mut trial = Trial::new(Crossing { is_ipv4: true, from, to }, method, 6, false);
        let seen = |tag, device| Sighting { tag, device, is_outgoing: device == to, is_answer: false };
        loop {
            if trial.start_round() && rng.f64() >= queue {
                trial.note(seen(7, to));
            }
            let arrives = rng.f64() >= link && !trial.note(seen(6, from));
            if arrives && rng.f64() >= firewall && rng.f64() >= queue && trial.note(seen(6, to)) {
                return (Verdict::Passes, trial.rounds);
            }
            if let Some(verdict) = trial.verdict() {
                return (verdict, trial.rounds);
            }
        }
    }

    #[test]
    fn a_firewall_is_blamed_in_eleven_rounds_and_also_on_lossy_links() {
        let rng = &mut Rng::with_seed(1);
        assert_eq!([run(rng, [0.0; 3]), run(rng, [0.0, 1.0, 0.0])], [(Verdict::Passes, 1), (Verdict::Blocked, 11)]);
        assert!((0..1000).filter(|_| run(rng, [0.4, 1.0, 0.4]).0 == Verdict::Blocked).count() > 980);
    }

    #[test]
    fn loss_is_not_taken_for_a_firewall() {
        let rng = &mut Rng::with_seed(2);
        for losses in
            [[0.4, 0.0, 0.4], [0.0, 0.0, 0.7], [0.0, 0.0, 0.95], [0.9, 0.0, 0.0], [1.0, 0.0, 0.0], [0.0, 0.0, 1.0]]
        {
            assert!((0..5000).all(|_| run(rng, losses).0 != Verdict::Blocked), "{losses:?}");
        }
    }
}
