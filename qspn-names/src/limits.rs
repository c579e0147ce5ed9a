//! The limits on names. docs/reference/limits.md lists them.

use std::time::Duration;

/// The most names that one router claims.
pub const MAX_CLAIMS: usize = 64;
/// The most host addresses that one name stands for.
pub const MAX_HOSTS: usize = 4;
/// The most records that one router keeps for the mesh. For our own tests and benchmarks, and no promise.
#[doc(hidden)]
pub const MAX_RECORDS: usize = 1024;
/// How many lookups a second one router sends into the mesh, after a burst of twice as many.
/// For our own tests and benchmarks, and no promise.
#[doc(hidden)]
pub const LOOKUP_RATE: u32 = 100;

/// Lookups under way, and askers that wait for one of them.
pub(crate) const MAX_LOOKUPS: usize = 256;
/// Answers that are remembered, and routers whose names are.
pub(crate) const MAX_CACHED: usize = 256;
/// Beyond this many open requests, none is made because of what another router has said.
pub(crate) const MAX_REQUESTS: usize = 2048;
/// Signatures that are checked or made at another router's request: so many at once, and then one in each gap.
pub(crate) const SIGNATURE_BURST: u32 = 256;
pub(crate) const SIGNATURE_GAP: Duration = Duration::from_millis(10);
