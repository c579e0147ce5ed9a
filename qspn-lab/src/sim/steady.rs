//! What a network does once it has booted, for links that lose frames and so keep it from ever falling quiet.

use serde::Serialize;

use super::reach::Reach;

#[derive(Clone, Copy, Debug)]
pub(super) struct Sample {
    pub at_s: f64,
    /// All that has been sent so far.
    pub bytes: u64,
    pub route_changes: u64,
    pub reach: Reach,
}

/// Means over the second half of the run, which leaves the boot out.
#[derive(Clone, Copy, Debug, Serialize)]
pub(super) struct SteadyState {
    pub from_s: f64,
    /// The share of all pairs of live nodes whose routes lead there.
    pub pairs_routed: f64,
    /// The share of packets between those pairs that would arrive, with the loss of the links on their way.
    pub packets_delivered: f64,
    /// Changes to a node's kernel table.
    pub route_changes_per_node_minute: f64,
    pub bytes_per_node_second: f64,
}

impl SteadyState {
    pub fn of(samples: &[Sample], nodes: usize) -> Option<Self> {
        let last = samples.last()?;
        let half = &samples[samples.partition_point(|sample| sample.at_s < last.at_s / 2.0)..];
        let first = half.first().filter(|first| first.at_s < last.at_s)?;
        let span = last.at_s - first.at_s;
        let mean = |value: fn(&Sample) -> f64| {
            half.windows(2).map(|pair| value(&pair[0]) * (pair[1].at_s - pair[0].at_s)).sum::<f64>() / span
        };
        let node_seconds = span * nodes.max(1) as f64;
        Some(Self {
            from_s: first.at_s,
            pairs_routed: mean(|sample| sample.reach.of_live),
            packets_delivered: mean(|sample| sample.reach.packets),
            route_changes_per_node_minute: 60.0 * (last.route_changes - first.route_changes) as f64 / node_seconds,
            bytes_per_node_second: (last.bytes - first.bytes) as f64 / node_seconds,
        })
    }
}
