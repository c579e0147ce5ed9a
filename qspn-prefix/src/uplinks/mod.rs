//! Chooses, of a host's uplinks in one address family, those that the mesh gets and those that the host uses itself.
//! Wiring between our own crates, and no promise.
//!
//! The driver gives [`UplinkSelector::update`] the next hops of the host's default routes, and sends the checks that
//! [`UplinkSelector::check`] asks for. docs/reference/host.md says what an operator sees.

mod entry;
pub(crate) mod monitor;
mod selector;
#[cfg(test)]
mod tests;

pub use self::{
    entry::{CheckKinds, Heard, Uplink, UplinkPolicy},
    selector::{HostWay, MAX_UPLINKS, Past, Slot, UplinkSelector, UplinkState},
};
