//! Which paths share a destination's traffic, and in what proportion.
//!
//! We know the bandwidth of our own links. Of the rest of a path we know only the cost, to which each link adds a
//! fixed part and its *narrowness*, the nanoseconds that a bit takes. Inside our lowest g-node every link shows as a hop,
//! so what an offer costs beyond its hops bounds its bandwidth. Further out only the first link is weighed.
//!
//! Only a peer that offers less than we advertise carries traffic. So a slow path of several hops stays unused if its
//! first peer's offer is no lower than our cost. And a distant link's delay of up to 0.1 s, or its unknown speed, is
//! mistaken for narrowness.

use qspn_hier::Cost;

use super::candidate::CandidatePath;

/// Paths this close to the best share its traffic.
pub(super) const NEAR_EQUAL: Cost = Cost(Cost::HOP.0 / 4);
/// The most shares that one path gets.
const MAX_WEIGHT: f32 = 8.0;
/// A path that is this many times narrower than the best adds too little, and would starve the flows that land on it.
const TOO_NARROW: f32 = MAX_WEIGHT + 1.0;
/// A weight stays until it is wrong by this factor, since a change moves flows.
const DRIFT: f32 = 1.5;
/// That of 10 Mbit/s. The least loss costs just more, so an offer with more may be lossy and is not taken for narrow.
const MAX_NARROWNESS: u32 = 100;

/// The shares of a choice's first hops, in their order.
#[derive(Debug, Default, PartialEq, Eq)]
#[expect(clippy::box_collection, reason = "most destinations have equal shares, and then this takes one word")]
pub(super) struct Weights(Option<Box<Vec<u8>>>);

impl Weights {
    /// Whole multiples of the narrowest path's bandwidth. `previous` has to be for the same hops.
    pub fn new(bandwidths: &[f32], previous: Option<&Self>) -> Self {
        let narrowest = bandwidths.iter().copied().fold(f32::INFINITY, f32::min);
        let exact = || bandwidths.iter().map(|bandwidth| (bandwidth / narrowest).clamp(1.0, MAX_WEIGHT));
        let is_close = |(exact, &old): (f32, &u8)| (exact / f32::from(old)).max(f32::from(old) / exact) < DRIFT;
        match previous.and_then(|previous| previous.0.as_ref()) {
            Some(old) if exact().zip(old.iter()).all(is_close) => Self(Some(old.clone())),
            _ if exact().all(|weight| weight < 1.5) => Self(None),
            _ => Self(Some(Box::new(exact().map(|weight| (weight + 0.5) as u8).collect()))),
        }
    }

    pub fn get(&self, index: usize) -> u8 {
        self.0.as_ref().and_then(|weights| weights.get(index).copied()).unwrap_or(1)
    }
}

/// What the links of an offer cost beyond their number, where that can be taken for narrowness.
#[derive(Clone, Copy)]
struct Remainder {
    links: u32,
    narrowness: u32,
}

impl Remainder {
    fn of(candidate: &CandidatePath) -> Option<Self> {
        // A hop to or from a virtual position may stay within one system, and cross no link.
        if !candidate.hops().all(|hop| hop.gnode.level() == 0 && !hop.gnode.position().is_virtual()) {
            return None;
        }
        let links = candidate.offer.path.hops.len() as u32;
        let narrowness = candidate.offer.cost.0.checked_sub(links.saturating_mul(Cost::HOP.0))?;
        // Its other links may be gigabit ones, which add 1 each.
        (narrowness < MAX_NARROWNESS + links).then_some(Self { links, narrowness })
    }

    fn mean(self) -> f32 {
        self.narrowness as f32 / self.links.max(1) as f32
    }

    /// The narrowest link's, if the others are like those of the best path. That errs toward sparing this path.
    fn bottleneck(self, best: Self) -> f32 {
        (self.narrowness as f32 - best.mean() * self.links.saturating_sub(1) as f32).max(self.mean())
    }
}

fn narrowness(bandwidth: u64) -> f32 {
    1e9 / bandwidth.max(10_000) as f32
}

/// A path's bandwidth as a multiple of the best path's. It is 1 unless both first links have a known speed.
pub(super) fn relative_bandwidth(candidate: &CandidatePath, best: &CandidatePath) -> f32 {
    let (Some(first), Some(best_first)) = (candidate.arc.bandwidth, best.arc.bandwidth) else { return 1.0 };
    if (first, candidate.offer.cost) == (best_first, best.offer.cost) {
        return 1.0;
    }
    let (first, best_first) = (narrowness(first), narrowness(best_first));
    let (Some(rest), Some(best_rest)) = (Remainder::of(candidate), Remainder::of(best)) else {
        return best_first / first;
    };
    let whole = best_first.max(best_rest.mean()) / first.max(rest.bottleneck(best_rest));
    // A narrow link that both paths cross must not make their first links look alike.
    let do_merge = candidate.hops().any(|hop| best.hops().any(|other| other.arc == hop.arc));
    if do_merge { whole.min(best_first / first) } else { whole }
}

/// Whether a path is good enough to share the best one's traffic. It has to be free of loops too.
pub(super) fn is_worth_using(candidate: &CandidatePath, best: &CandidatePath) -> bool {
    (candidate.cost() <= best.cost() + NEAR_EQUAL || is_dearer_only_for_bandwidth(candidate, best))
        && relative_bandwidth(candidate, best) * TOO_NARROW > 1.0
}

fn is_dearer_only_for_bandwidth(candidate: &CandidatePath, best: &CandidatePath) -> bool {
    let (Some(first), Some(best_first)) = (candidate.arc.bandwidth, best.arc.bandwidth) else { return false };
    // A slower neighbour on the same radio adds nothing: it takes its airtime from the faster one.
    if candidate.arc.link.port == best.arc.link.port && first < best_first {
        return false;
    }
    let other_cost = |path: &CandidatePath, bandwidth| path.arc.cost.0 as f32 - narrowness(bandwidth);
    let is_first_as_good = other_cost(candidate, first) <= other_cost(best, best_first) + NEAR_EQUAL.0 as f32;
    is_first_as_good
        && match (Remainder::of(candidate), Remainder::of(best)) {
            (Some(rest), Some(best_rest)) => rest.links <= best_rest.links,
            _ => candidate.offer.cost <= best.offer.cost + NEAR_EQUAL,
        }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn weights_ignore_a_wavering_bandwidth_and_follow_a_real_change() {
        let mut weights = Weights::default();
        let seen = [1.4, 2.6, 2.4, 3.6, 2.2, 5.0, 100.0, 1.0].map(|wide| {
            weights = Weights::new(&[1.0, wide], Some(&weights));
            weights.get(1)
        });
        assert_eq!(seen, [1, 3, 3, 3, 3, 5, 8, 1]);
    }
}
