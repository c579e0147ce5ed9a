//! What the radar knows of slow neighbours and narrow links, kept for the maps and identities, present and future.

use std::time::Duration;

use litemap::LiteMap;
use qspn_core::{Pacing, PortId, map};
use qspn_hier::IdentityId;

use super::{context::SystemContext, identities::Identities};
use crate::messages::IdentityEvent;

/// Has the ports whose messages cannot go at any pace.
#[derive(Default)]
pub(super) struct PortPacing(LiteMap<PortId, Pacing>);

impl PortPacing {
    /// How much longer than otherwise messages take here, because we or a neighbour lag or a link is narrow.
    pub fn longest_delay(&self) -> Duration {
        self.0.values().map(Pacing::delay).max().unwrap_or_default()
    }

    pub fn set(&mut self, cx: &mut SystemContext, identities: &Identities, pacing: Pacing) {
        self.0.insert(pacing.port, pacing);
        self.0.retain(|_, pacing| !pacing.is_free());
        for member in identities.members() {
            self.tell(cx, member.id(), [pacing]);
        }
    }

    pub fn tell_new_identity(&self, cx: &mut SystemContext, id: IdentityId) {
        self.tell(cx, id, self.0.values().copied());
    }

    fn tell(&self, cx: &mut SystemContext, id: IdentityId, ports: impl IntoIterator<Item = Pacing>) {
        for pacing in ports {
            cx.tell_map(id, map::Input::Pacing(pacing));
        }
        cx.tell_identity(id, IdentityEvent::Lag(self.longest_delay()));
    }
}
