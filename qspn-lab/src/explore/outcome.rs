//! What an exploration measured.

use serde::Serialize;

/// The result of an exploration. It serialises to what `ntkd explore --json` prints, and displays as a table.
#[derive(Clone, Debug, Serialize)]
pub struct Outcome {
    pub(super) algorithm: String,
    pub(super) links: usize,
    pub(super) starters: Vec<String>,
    pub(super) notes: Vec<String>,
    pub(super) mean_flux: f64,
    /// Every copy on every link.
    pub(super) packets: u64,
    /// Until the last packet arrives.
    pub(super) time_s: f64,
    /// Routes, priced in the direction in which tracer packets measure them.
    pub(super) download: PairCounts,
    /// Routes priced away from the node, if that can make a difference.
    pub(super) upload: Option<PairCounts>,
    pub(super) nodes: Vec<NodeCounts>,
    /// The generated or simplified routes.
    pub(super) walked: Option<Vec<Vec<String>>>,
}

/// Counts of ordered pairs of nodes.
#[derive(Clone, Debug, Serialize)]
pub(super) struct PairCounts {
    pub connected: usize,
    pub with_route: usize,
    pub with_best_route: usize,
    /// A node, and one to which it has no route.
    pub first_missing: Option<[String; 2]>,
    /// A node, and one to which its route is not the best.
    pub first_detour: Option<[String; 2]>,
}

#[derive(Clone, Debug, Serialize)]
pub(super) struct NodeCounts {
    pub id: String,
    /// The distinct packets that it started or forwarded, however many copies each made. Those that it dropped do not
    /// count: with them, a complete graph of k nodes would give about k², not the paper's k − 1.
    pub flux: u64,
    /// With those that it dropped.
    pub received: u64,
    pub routes: usize,
    /// The nodes to which it has a route.
    pub reaches: usize,
    /// The nodes to which it has the best route.
    pub best: usize,
}
