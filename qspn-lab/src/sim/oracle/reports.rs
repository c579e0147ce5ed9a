//! A walk from any router shows each router that it can reach, once, with exactly the links that work.

use std::{collections::BTreeSet, time::Duration};

use qspn_report::{inquiry::Walk, view::RouterState};

use crate::sim::{connectivity::components, engine::Engine};

const PATIENCE: Duration = Duration::from_secs(20);

pub(in crate::sim) fn judge(engine: &mut Engine) -> Vec<String> {
    let (mut problems, names) = (Vec::new(), &engine.scenario.topology.names);
    for nodes in components(&engine.nodes) {
        let takes_part =
            |node: &usize| engine.nodes[*node].kernel.current().is_some() && !engine.scenario.unreported.contains(node);
        let is_whole = nodes.iter().all(takes_part);
        let Some(asker) = nodes.iter().copied().find(takes_part) else { continue };
        let mut walk = Walk::new(engine.scenario.settings.plan, usize::MAX);
        engine.inquire(asker, &mut walk, PATIENCE);
        let mesh = walk.finish();
        let by_id = mesh.routers_by_id();
        let pair = |a: &str, b: &str| format!("{} to {}", a.min(b), a.max(b));
        let reporters = mesh.routers.iter().filter(|router| router.state == RouterState::Well);
        let mut seen = BTreeSet::from_iter(reporters.map(|router| router.label().to_owned()));
        let mut real = BTreeSet::from_iter(nodes.iter().map(|&node| names[node].clone()));
        if is_whole {
            seen.extend(mesh.links.iter().map(|it| pair(by_id[&*it.source].label(), by_id[&*it.target].label())));
            for &node in &nodes {
                real.extend(engine.neighbours(node).map(|other| pair(&names[node], &names[other])));
            }
        }
        let asker = engine.name(asker);
        problems.extend(seen.difference(&real).map(|it| format!("a walk from node {asker} invents {it}")));
        // A router with no address or no reports may hide others.
        problems.extend(
            real.difference(&seen).filter(|_| is_whole).map(|it| format!("a walk from node {asker} lacks {it}")),
        );
    }
    problems
}
