//! What the services have asked of the arcs, to keep traffic away from this router.

use qspn_core::{PortId, link::LinkKey, wire::Features};
use qspn_forwarding::{DETOUR, Detours};
use qspn_hier::Cost;

/// For a router that forwards and would rather not. A way through it is still far better than through one that drops.
const RELUCTANCE: Cost = Cost(DETOUR.0 / 16);

#[derive(Default)]
pub(super) struct Avoidance {
    /// For ways that it does not forward.
    pub forwarding: Detours,
    /// It keeps a prefix from others.
    pub is_in_the_way: bool,
    pub is_draining: bool,
}

impl Avoidance {
    pub fn features_on(&self, port: PortId) -> Features {
        let when = |is_so, features| if is_so { features } else { Features::NONE };
        when(self.forwarding.dear_in.contains(&port), Features::AVOID | Features::DROPS)
            | when(self.is_draining, Features::AVOID | Features::DRAINING)
            | when(self.is_in_the_way, Features::AVOID)
    }

    /// What our arcs over a link cost more. Our own dear arcs turn neighbours of any release away. But the cost to a
    /// g-node ends at its border, so a neighbour that asks to be avoided needs dear arcs into it as well.
    pub fn surcharge(&self, link: LinkKey, theirs: Features) -> Cost {
        let (dear_out, drops) = (&self.forwarding.dear_out, theirs.contains(Features::DROPS));
        let count = |reasons: &[bool]| reasons.iter().filter(|&&it| it && link != LinkKey::LOCAL).count() as u32;
        let dropping = count(&[!dear_out.is_empty(), dear_out.contains(&link.port), drops]);
        Cost(
            DETOUR.0 * dropping
                + RELUCTANCE.0
                    * count(&[self.is_in_the_way || self.is_draining, theirs.contains(Features::AVOID) && !drops]),
        )
    }
}
