//! The name that each frame gives for its origin.

use serde::{Deserialize, Serialize};

/// Names one interface of one run of a daemon: 48 random bits for the run, then 16 for the interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Sender(pub(crate) u64);

impl Sender {
    /// The bits for the interface. Wiring between our own crates, and no promise.
    #[doc(hidden)]
    pub fn port(self) -> u16 {
        self.0 as u16
    }
}
