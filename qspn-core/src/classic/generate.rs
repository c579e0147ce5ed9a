//! Every route that cannot be made longer without passing a node twice.

use rustc_hash::FxHashSet;

use super::Node;

/// A complete graph of 8 nodes fits, and one of 9 does not.
const MAX_GENERATED: usize = 500_000;

/// The routes together hold more nodes than a limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the routes hold more than {limit} hops in all, the limit of route {step}")]
pub struct TooManyRoutes {
    pub(super) limit: usize,
    pub(super) step: &'static str,
}

/// Depth first from each starter, in the order of `neighbours`. A node with no link has no route.
pub fn generate_routes(neighbours: &[Vec<Node>], starters: &[Node]) -> Result<Vec<Vec<Node>>, TooManyRoutes> {
    let around = |node: Node| neighbours.get(node).map_or(&[][..], Vec::as_slice).iter();
    let (mut routes, mut hops) = (Vec::new(), 0);
    for &starter in starters {
        let (mut branch, mut passed) = (vec![(starter, around(starter))], FxHashSet::from_iter([starter]));
        let mut deepened = false;
        while let Some((node, untried)) = branch.last_mut() {
            if let Some(&next) = untried.find(|next| !passed.contains(*next)) {
                passed.insert(next);
                branch.push((next, around(next)));
                deepened = true;
                continue;
            }
            passed.remove(node);
            if std::mem::take(&mut deepened) {
                hops += branch.len();
                if hops > MAX_GENERATED {
                    return Err(TooManyRoutes { limit: MAX_GENERATED, step: "generation" });
                }
                routes.push(branch.iter().map(|(node, _)| *node).collect());
            }
            branch.pop();
        }
    }
    Ok(routes)
}
