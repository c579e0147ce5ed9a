//! Every name that can be reached resolves to its owner, and to nobody else. Unlike the other checks, this one has the
//! network work: it makes real lookups.

use std::{collections::BTreeMap, time::Duration};

use fastrand::Rng;
use qspn_names::{ClaimReport, ClaimState, KeyId, Name, NamesReport, Query, Resolution};

use crate::sim::{connectivity::components, engine::Engine};

/// About so many lookups are made in each part of the network, and at least two for each name.
const LOOKUPS: usize = 100;
/// How many nodes hold a name's record, if there are so many.
const HOLDERS: usize = 3;
/// After a change, no name is called free for up to this long. Only where names are in use does quiet wait for that.
const SETTLING: Duration = Duration::from_secs(25);

/// The live nodes that are connected to each other, with what each says of its names.
struct Part {
    nodes: Vec<(usize, NamesReport)>,
    /// All of its nodes have an address and take part in names. Otherwise a name may be out of some nodes' reach.
    is_whole: bool,
}

/// A claim, after its node and that node's key.
type NodeClaim<'a> = (usize, Option<KeyId>, &'a ClaimReport);

pub(in crate::sim) fn judge(engine: &mut Engine) -> Vec<String> {
    if (0..engine.nodes.len()).any(|node| engine.is_alive(node) && !engine.names_report(node).is_in_use) {
        engine.run_until(engine.now + SETTLING);
    }
    let (mut problems, mut rng) = (strangers(engine), Rng::with_seed(engine.scenario.seed));
    for nodes in components(&engine.nodes) {
        let takes_part =
            |node: usize| engine.nodes[node].kernel.current().is_some() && !engine.scenario.nameless.contains(&node);
        let reports = nodes.iter().filter(|&&node| takes_part(node)).map(|&node| (node, engine.names_report(node)));
        let reports = Vec::from_iter(reports);
        let part = Part { is_whole: reports.len() == nodes.len(), nodes: reports };
        if part.is_whole {
            problems.extend(part.claim_problems(engine));
        }
        problems.extend(part.lookup_problems(engine, &mut rng));
    }
    problems
}

/// The lookups during the run that found a key which never claimed the name.
fn strangers(engine: &Engine) -> Vec<String> {
    let mut problems = Vec::new();
    for lookup in &engine.names.lookups {
        if let (Query::Name(name), Some((_, Resolution::Found(owner)))) = (lookup.query, &lookup.end)
            && !has_claimed(engine, name, owner.key)
        {
            problems
                .push(format!("node {} resolved {name} to a router that never claimed it", engine.name(lookup.node)));
        }
    }
    problems
}

fn has_claimed(engine: &Engine, name: Name, key: KeyId) -> bool {
    engine.names.claimed.get(&name).is_some_and(|keys| keys.contains(&key))
}

impl Part {
    fn claims(&self) -> BTreeMap<Name, Vec<NodeClaim<'_>>> {
        let mut claims = BTreeMap::<_, Vec<_>>::new();
        for (node, report) in &self.nodes {
            for claim in &report.claims {
                claims.entry(claim.name).or_default().push((*node, report.key, claim));
            }
        }
        claims
    }

    fn claim_problems(&self, engine: &Engine) -> Vec<String> {
        let mut holders = BTreeMap::<Name, usize>::new();
        for name in self.nodes.iter().flat_map(|(_, report)| &report.records) {
            *holders.entry(*name).or_default() += 1;
        }
        let mut problems = Vec::new();
        for (name, claims) in self.claims() {
            let owners = Vec::from_iter(claims.iter().filter(|it| it.2.state == ClaimState::Held).map(|it| it.0));
            if let [one, other, ..] = owners[..] {
                problems.push(format!(
                    "nodes {} and {} both have the name {name}",
                    engine.name(one),
                    engine.name(other)
                ));
            }
            let count = holders.get(&name).copied().unwrap_or(0);
            if !owners.is_empty() && count < HOLDERS.min(self.nodes.len()) {
                problems.push(format!("only {count} nodes hold the record of {name}"));
            }
            for &(node, key, claim) in &claims {
                let how = match &claim.state {
                    ClaimState::Held => continue,
                    ClaimState::Lost(winner) if !has_claimed(engine, name, winner.key) => "lost to a stranger",
                    // A name stays with an owner that is out of reach, but not with one that is here and has lost it too.
                    ClaimState::Lost(winner) if owners.is_empty() && Some(winner.key) == key => "lost to its own key",
                    ClaimState::Lost(winner)
                        if owners.is_empty()
                            && claims.iter().any(|it| {
                                it.1 == Some(winner.key)
                                    && engine.nodes[it.0]
                                        .kernel
                                        .current()
                                        .is_some_and(|ip| winner.addresses.contains(&ip))
                            }) =>
                    {
                        "lost to a loser"
                    }
                    ClaimState::Lost(_) => continue,
                    _ => "still pending",
                };
                problems.push(format!("node {}'s claim to {name} is {how}", engine.name(node)));
            }
        }
        problems
    }

    fn lookup_problems(&self, engine: &mut Engine, rng: &mut Rng) -> Vec<String> {
        let (claims, names) = (self.claims(), Vec::from_iter(engine.names.claimed.keys().copied()));
        let askers = (LOOKUPS / names.len().max(1)).max(2);
        let mut questions = Vec::new();
        // The names of other parts are many in a network that has fallen apart, so only some of those are tried.
        let (here, elsewhere): (Vec<_>, Vec<_>) = names.into_iter().partition(|name| claims.contains_key(name));
        for name in here.into_iter().chain(rng.choose_multiple(elsewhere, 8)).chain(unclaimed(engine)) {
            questions.extend(rng.choose_multiple(&self.nodes, askers).into_iter().map(|(node, _)| (*node, name)));
        }
        rng.shuffle(&mut questions);
        let mut problems = Vec::new();
        // A few at a time, which narrow links can carry.
        for wave in questions.chunks((self.nodes.len() / 16).max(4)) {
            for (&(node, name), number) in wave.iter().zip(look_up(engine, wave)) {
                let claims = claims.get(&name).into_iter().flatten();
                let owners = Vec::from_iter(claims.filter(|it| it.2.state == ClaimState::Held).map(|it| it.0));
                let resolution = engine.names.lookups[number].end.as_ref().map(|end| &end.1);
                let how = self.fault(engine, name, &owners, resolution);
                problems.extend(how.map(|how| format!("on node {} the name {name} {how}", engine.name(node))));
            }
        }
        problems
    }

    /// What is wrong with a lookup's result, if anything is.
    fn fault(
        &self,
        engine: &Engine,
        name: Name,
        owners: &[usize],
        result: Option<&Resolution>,
    ) -> Option<&'static str> {
        let leads_to = |node: usize, addresses: &[_]| {
            let host = &engine.nodes[node];
            let is_for_hosts = host.naming.claims.iter().any(|claim| claim.name == name && !claim.hosts.is_empty());
            is_for_hosts || host.kernel.current().is_some_and(|ip| addresses.contains(&ip))
        };
        match result {
            None => Some("gets no result"),
            Some(Resolution::Found(found)) if owners.iter().any(|&it| leads_to(it, &found.addresses)) => None,
            Some(Resolution::Found(_)) => Some("resolves to a node that does not have it"),
            _ if !self.is_whole => None,
            Some(Resolution::Free) if owners.is_empty() => None,
            Some(Resolution::Free) => Some("passes for free"),
            Some(Resolution::Reserved(owner)) if owners.is_empty() && has_claimed(engine, name, owner.key) => None,
            Some(Resolution::Reserved(_)) => Some("passes for that of an owner out of reach"),
            Some(_) => Some("does not resolve"),
        }
    }
}

/// Gives the lookups' numbers. Together they may exceed a narrow link's budget, which is no fault. So if anything was
/// turned away, one that came to nothing is made once more, alone.
fn look_up(engine: &mut Engine, wave: &[(usize, Name)]) -> Vec<usize> {
    let is_narrow = engine.nodes.iter().flat_map(|node| &node.wires).any(|wire| wire.bandwidth.is_some());
    let refused =
        |engine: &Engine| -> u64 { (0..engine.nodes.len()).map(|node| engine.names_report(node).refused).sum() };
    let before = is_narrow.then(|| refused(engine));
    let mut numbers = Vec::from_iter(wave.iter().map(|&(node, name)| engine.look_up(node, Query::Name(name), false)));
    engine.await_lookups(&numbers);
    if before.is_none_or(|before| refused(engine) <= before) {
        return numbers;
    }
    for (number, &(node, name)) in numbers.iter_mut().zip(wave) {
        if matches!(engine.names.lookups[*number].end, Some((_, Resolution::NoAnswer | Resolution::Reserved(_)))) {
            engine.run_until(engine.now + SETTLING);
            *number = engine.look_up(node, Query::Name(name), false);
            engine.await_lookups(&[*number]);
        }
    }
    numbers
}

/// A name that nobody has ever claimed.
fn unclaimed(engine: &Engine) -> Option<Name> {
    (0..)
        .filter_map(|number| format!("nobody{number}").parse().ok())
        .find(|name| !engine.names.claimed.contains_key(name))
}
