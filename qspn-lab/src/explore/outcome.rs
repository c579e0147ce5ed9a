//! What an exploration measured.

use qspn_core::classic::Sense;
use serde::Serialize;

use super::{
    Algorithm, Exploration, Interest, Method, Traffic,
    judge::{Verdict, judge},
};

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
    pub(super) download: Coverage,
    /// Routes priced away from the node, if that can make a difference.
    pub(super) upload: Option<Coverage>,
    pub(super) nodes: Vec<NodeOutcome>,
    /// The generated or simplified routes.
    pub(super) walked: Option<Vec<Vec<String>>>,
}

/// Counts of ordered pairs of nodes.
#[derive(Clone, Debug, Serialize)]
pub(super) struct Coverage {
    pub connected: usize,
    pub with_route: usize,
    pub with_best_route: usize,
    /// A node, and one to which it has no route.
    pub first_missing: Option<[String; 2]>,
    /// A node, and one to which its route is not the best.
    pub first_detour: Option<[String; 2]>,
}

#[derive(Clone, Debug, Serialize)]
pub(super) struct NodeOutcome {
    pub id: String,
    /// The distinct packets that it started or forwarded, however many copies each made.
    pub flux: u64,
    /// With those that it dropped.
    pub received: u64,
    pub routes: usize,
    /// The nodes to which it has a route.
    pub reaches: usize,
    /// The nodes to which it has the best route.
    pub best: usize,
}

impl Coverage {
    fn of(verdicts: &[Verdict], names: &[String]) -> Self {
        let count = |of: fn(&Verdict) -> usize| verdicts.iter().map(of).sum::<usize>();
        let first = |of: fn(&Verdict) -> Option<&usize>| {
            verdicts.iter().zip(names).find_map(|(verdict, name)| Some([name.clone(), names[*of(verdict)?].clone()]))
        };
        let connected = count(|it| it.connected);
        let with_route = connected - count(|it| it.missing.len());
        Self {
            connected,
            with_route,
            with_best_route: with_route - count(|it| it.detours.len()),
            first_missing: first(|it| it.missing.first()),
            first_detour: first(|it| it.detours.first()),
        }
    }
}

impl Outcome {
    pub(super) fn new(
        run: &Exploration,
        starters: &[usize],
        traffic: &Traffic,
        walked: Option<Vec<Vec<usize>>>,
    ) -> Self {
        let (names, setup) = (&run.topology.names, &run.setup);
        let named = |nodes: &[usize]| nodes.iter().map(|&node| names[node].clone()).collect();
        let verdicts = |sense| (0..names.len()).map(|node| judge(&run.nodes, node, sense)).collect::<Vec<_>>();
        let download = verdicts(Sense::Download);
        let two_senses = matches!(setup.method, Method::Flood(Algorithm::V2(Interest { asymmetric: true, .. })))
            || !setup.uploads.is_empty();
        let node = |(node, verdict): (usize, &Verdict)| NodeOutcome {
            id: names[node].clone(),
            flux: traffic.flux[node],
            received: traffic.received[node],
            routes: (0..names.len()).map(|to| run.nodes[node].routes(to, Sense::Download).len()).sum(),
            reaches: verdict.connected - verdict.missing.len(),
            best: verdict.connected - verdict.missing.len() - verdict.detours.len(),
        };
        let mut notes = run.topology.notes.clone();
        if run.topology.links.iter().any(|link| link.loss.is_some_and(|loss| loss > 0.0)) {
            notes.push("the links' losses are ignored: the papers' packets always arrive".to_owned());
        }
        if traffic.cut_off > 0 {
            notes.push(format!("a CTP never ends: {} were cut off after {} hops", traffic.cut_off, setup.ctp_hops));
        }
        Self {
            algorithm: setup.method.to_string(),
            links: run.topology.links.len(),
            starters: named(starters),
            notes,
            mean_flux: traffic.flux.iter().sum::<u64>() as f64 / names.len().max(1) as f64,
            packets: traffic.packets,
            time_s: traffic.now.as_secs_f64(),
            download: Coverage::of(&download, names),
            upload: two_senses.then(|| Coverage::of(&verdicts(Sense::Upload), names)),
            nodes: download.iter().enumerate().map(node).collect(),
            walked: walked.map(|routes| routes.iter().map(|route| named(route)).collect()),
        }
    }
}
