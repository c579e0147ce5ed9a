//! The network as the oracle sees it: who claims which positions, and who is connected to whom.

use qspn_identity::IdentityReport;
use rustc_hash::FxHashSet;

use crate::sim::{connectivity::components, engine::Engine};

/// How many targets or addresses are tried where trying all would take too long.
pub(super) const SAMPLE: usize = 200;

/// An identity's positions, top level first, down to its first virtual one. A prefix of the list names a g-node.
type Positions = Vec<u32>;

/// The network at one instant. The checks are methods of it, in `delivery` and `hierarchy`.
pub(super) struct NetworkSnapshot<'a> {
    pub engine: &'a Engine<'a>,
    /// The number of levels.
    pub depth: usize,
    /// Each node's identities. One with fewer positions than there are levels is a connectivity identity.
    pub identities: Vec<Vec<Positions>>,
    /// The identities that are part of a bridge, each as its node and its index in `identities`.
    pub bridging: FxHashSet<(usize, usize)>,
    /// The connected sets of live nodes.
    pub components: Vec<Vec<usize>>,
}

impl<'a> NetworkSnapshot<'a> {
    pub fn of(engine: &'a Engine<'a>) -> Self {
        let depth = engine.scenario.settings.plan.depth();
        let positions = |identity: &IdentityReport| {
            let positions = (0..depth).rev().map(|level| identity.member.address.position(level));
            positions.take_while(|position| !position.is_virtual()).map(u32::from).collect()
        };
        let (mut identities, mut bridging) = (Vec::new(), FxHashSet::default());
        for (node, host) in engine.nodes.iter().enumerate() {
            let own = host.daemon.as_ref().map_or(Vec::new(), |it| it.system.machine.report(engine.now).identities);
            bridging.extend((0..own.len()).filter(|&index| own[index].bridge.is_some()).map(|index| (node, index)));
            identities.push(own.iter().map(positions).collect());
        }
        Self { engine, depth: depth.into(), identities, bridging, components: components(&engine.nodes) }
    }

    /// Whether any identity of the node is in the g-node.
    pub fn is_in(&self, node: usize, gnode: &[u32]) -> bool {
        self.identities[node].iter().any(|positions| positions.starts_with(gnode))
    }
}
