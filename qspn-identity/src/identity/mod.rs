//! One identity's part in keeping the hierarchy sound. The [crate's page](crate) defines the terms.
//!
//! [`machine`] holds the [`Identity`], which gives each input to one of these duties:
//!
//! | file | duty |
//! | --- | --- |
//! | [`relay`] | carries questions to a g-node's eldest, and answers back |
//! | [`allocator`] | as an eldest, books positions for newcomers |
//! | [`conflict`] | notices two holders of one position, and has them bridged or tells the loser to move |
//! | [`inspection`] | tells a split g-node from a clash of two |
//! | [`arbiter`] | as the eldest of a split g-node's lesser part, picks the shortest bridge |
//! | [`survey`] | asks all members of a g-node something, by a wave and its echo |
//! | [`relocation`] | finds a new position for a g-node, and tells its members to move |
//! | [`search`] | finds a chain of moves that makes room in a full g-node |
//! | [`dismissal`] | ends a connectivity identity that is no longer needed |
//! | [`recheck`] | tells such identities of a new arc, far from them, that may replace them |
//!
//! The duties read the identity's [`neighbourhood`], and hand each other work as tasks through the [`context`].

mod allocator;
mod arbiter;
mod conflict;
mod context;
mod dismissal;
mod inspection;
mod machine;
mod neighbourhood;
mod recheck;
mod relay;
mod relocation;
mod search;
mod survey;
#[cfg(test)]
mod tests;

pub(crate) use allocator::random_address;
pub(crate) use context::IdentityOutput;
pub use machine::Identity;
