//! Tells the part for announced prefixes of the operator's settings, and of changes to the rest of the kernel.

use qspn_core::Time;
use qspn_prefix::PrefixInput;

use super::state::Kernel;
use crate::sharing::Sharing;

impl Kernel {
    /// Takes the operator's settings, at the start and on each reload.
    pub fn set_sharing(&mut self, sharing: Sharing) {
        if self.lans.configure(&sharing.lans, sharing.pool()) {
            self.sync_lans();
        }
        self.prefixes.set_settings(sharing);
        // An operator may reload to have a change tested that nothing tells of.
        self.note_firewall_change();
        self.set_wishes();
        self.review_gateways();
    }

    /// What the prefix router has yet to be told.
    pub fn take_prefix_inputs(&mut self) -> Vec<PrefixInput> {
        self.prefixes.take_inputs()
    }

    pub(crate) fn wake_prefixes(&mut self, now: Time) {
        self.prefixes.wake(now, &self.interfaces);
        self.review_prefixes();
        self.retry_failures();
    }
}
