//! Judges a network by its kernels' tables, its links, and the positions that its identities claim.
//! It calls none of the router's logic: positions are plain lists, and routes are prefixes.

mod delivery;
mod forwarding;
mod hierarchy;
mod names;
mod network;
mod prefixes;
mod reports;

pub(super) use delivery::trace;
use fastrand::Rng;
pub(super) use names::judge as judge_names;
use network::{NetworkSnapshot, SAMPLE};
pub(super) use prefixes::{PrefixFate, follow as follow_prefix};
use qspn_identity::Phase;
pub(super) use reports::judge as judge_reports;

use super::engine::Engine;
use crate::text::EXAMPLES;

/// Above this many nodes, routes are followed to a sample of them.
const EXHAUSTIVE: usize = 2000;

pub(super) struct OracleFindings {
    pub problems: Vec<String>,
    /// With those that are not spelt out.
    pub count: usize,
    pub stretch: f64,
    pub longest_route: u32,
}

fn is_out_of_room(engine: &Engine) -> bool {
    let mut daemons = engine.nodes.iter().filter_map(|host| host.daemon.as_ref());
    daemons.any(|daemon| daemon.system.machine.report(engine.now).phase == Phase::NoRoom)
}

/// Checks every invariant, and adds the problems that [`judge_names`] and [`judge_reports`] have found. Unless the network `is_at_rest`, only
/// the one that holds all through a run counts, and a lack of addresses, which waiting would not cure.
pub(super) fn judge(engine: &Engine, service_problems: Vec<String>, is_at_rest: bool) -> OracleFindings {
    let network = NetworkSnapshot::of(engine);
    let mut rng = Rng::with_seed(engine.scenario.seed);
    let mut targets: Vec<_> = network.components.concat();
    if targets.len() > EXHAUSTIVE {
        targets = rng.choose_multiple(targets, SAMPLE);
    }
    let (undelivered, stretch, longest_route) = network.deliveries(&targets);
    let mut kinds = vec![engine.guard.problems()];
    if is_at_rest {
        let at_rest = [
            network.unplaced(),
            network.duplicates(),
            network.split_gnodes(),
            undelivered,
            network.stray_loops(&mut rng),
            network.internal_deliveries(&targets),
            // Only the links that have been full show their speeds then.
            if network.has_avoided_node() || engine.scenario.hides_speeds {
                Vec::new()
            } else {
                network.detours(&targets)
            },
            if network.has_avoided_node() { Vec::new() } else { network.needless_identities() },
            network.wrong_verdicts(),
            network.prefix_deliveries(&mut rng),
            service_problems,
        ];
        kinds.extend(at_rest.map(|kind| (kind, 0)));
    } else if is_out_of_room(engine) {
        kinds.push((network.unplaced(), 0));
    }
    let (mut problems, mut count) = (Vec::new(), 0);
    for (mut kind, unlisted) in kinds {
        count += unlisted + kind.len();
        let more = unlisted + kind.len().saturating_sub(EXAMPLES);
        kind.truncate(EXAMPLES);
        if more > 0
            && let Some(last) = kind.last_mut()
        {
            *last += &format!(" (and {more} more)");
        }
        problems.extend(kind);
    }
    OracleFindings { problems, count, stretch, longest_route }
}
