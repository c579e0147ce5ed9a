//! Chooses the rules that a host needs for announced prefixes, and what the mesh may be told once the kernel has them.
//! Wiring between our own crates, and no promise.
//!
//! Whenever a fact changes, and at [`ModeSelector::deadline`], the driver:
//!
//! 1. gives [`ModeSelector::plan`] the [`HostFacts`];
//! 2. sends the kernel the rules for each family's [`ModeSelector::mode`], and the routes of the shared uplinks;
//! 3. gives [`ModeSelector::confirm`] the kernel's answers, and passes what that yields to the prefix router.
//!
//! After a refusal it starts again a little later. `ntkd-linux/src/prefixes/rule_plan.rs` lists the rules.

mod facts;
mod lingering;
mod selector;
#[cfg(test)]
mod tests;

pub use self::{
    facts::{Acceptance, Family, FamilyFacts, HostFacts, RoutingMode},
    lingering::LingeringSet,
    selector::ModeSelector,
};
