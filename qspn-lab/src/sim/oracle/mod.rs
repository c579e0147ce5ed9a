//! Judges a network by its kernels' tables, its links, and the positions that its identities claim.
//! It calls none of the router's logic: positions are plain lists, and routes are prefixes.

mod delivery;
mod hierarchy;

pub(super) use delivery::trace;
use fastrand::Rng;

use super::engine::Engine;

/// The most problems of one kind that are spelt out.
const EXAMPLES: usize = 3;
/// Above this many nodes, routes are followed to a sample of them.
const EXHAUSTIVE: usize = 2000;
const SAMPLE: usize = 200;

pub(super) struct Verdict {
    pub problems: Vec<String>,
    pub stretch: f64,
}

/// An identity's positions, top level first, as far as they are real.
type Place = Vec<u32>;

struct World<'a> {
    engine: &'a Engine<'a>,
    depth: usize,
    /// Each node's identities. One with fewer positions than there are levels is a connectivity identity.
    places: Vec<Vec<Place>>,
    parts: Vec<Vec<usize>>,
}

/// Breadth first from `start` through the nodes that `admits`: each with its distance.
fn reach(engine: &Engine, start: usize, admits: impl Fn(usize) -> bool) -> Vec<(usize, u32)> {
    let (mut found, mut seen) = (vec![(start, 0)], rustc_hash::FxHashSet::from_iter([start]));
    let mut next = 0;
    while let Some(&(node, hops)) = found.get(next) {
        next += 1;
        found.extend(engine.neighbours(node).filter(|&it| admits(it) && seen.insert(it)).map(|it| (it, hops + 1)));
    }
    found
}

/// The connected sets of live nodes.
pub(super) fn parts(engine: &Engine) -> Vec<Vec<usize>> {
    let mut seen = vec![false; engine.hosts.len()];
    let mut parts = Vec::new();
    for node in 0..engine.hosts.len() {
        if engine.is_alive(node) && !seen[node] {
            let part: Vec<_> = reach(engine, node, |_| true).into_iter().map(|(node, _)| node).collect();
            part.iter().for_each(|&member| seen[member] = true);
            parts.push(part);
        }
    }
    parts
}

pub(super) fn judge(engine: &Engine) -> Verdict {
    let depth = engine.scenario.settings.plan.depth();
    let place = |identity: qspn_identity::IdentityReport| {
        let positions = (0..depth).rev().map(|level| identity.member.address.position(level));
        positions.take_while(|position| !position.is_virtual()).map(u32::from).collect()
    };
    let places = engine.hosts.iter().map(|host| {
        let identities = host.daemon.iter().flat_map(|daemon| daemon.system.machine.report(engine.now).identities);
        identities.map(place).collect()
    });
    let world = World { engine, depth: depth.into(), places: places.collect(), parts: parts(engine) };
    let mut rng = Rng::with_seed(engine.scenario.seed);
    let mut targets: Vec<_> = world.parts.concat();
    if targets.len() > EXHAUSTIVE {
        targets = rng.choose_multiple(targets, SAMPLE);
    }
    let (undelivered, stretch) = world.deliveries(&targets);
    let kinds = [
        world.unplaced(),
        world.duplicates(),
        world.split_gnodes(),
        undelivered,
        world.stray_loops(&mut rng),
        world.internal_deliveries(&targets),
        world.detours(&targets),
        world.needless_identities(),
    ];
    let mut problems = Vec::new();
    for mut kind in kinds {
        let more = kind.len().saturating_sub(EXAMPLES);
        kind.truncate(EXAMPLES);
        kind.last_mut().filter(|_| more > 0).into_iter().for_each(|last| *last += &format!(" (and {more} more)"));
        problems.extend(kind);
    }
    Verdict { problems, stretch }
}
