//! What the protocol's durations are derived from. Each holds on fast links with no load: a machine adds the lag or the
//! round trip that it has measured.

use std::time::Duration;

/// Changes that come within this of each other go out together.
pub const BATCH_GAP: Duration = Duration::from_millis(20);
/// A neighbour has heard of a change, and we have its answer.
pub const LINK_ROUND_TRIP: Duration = Duration::from_millis(50);
/// The time between an interface's hellos, and so the pace of all that is routine.
pub const HELLO_INTERVAL: Duration = Duration::from_secs(1);
/// A question has crossed the mesh's diameter, and its answer is back.
pub const MESH_ROUND_TRIP: Duration = Duration::from_millis(1500);
/// All maps have followed a change.
pub const CONVERGENCE: Duration = Duration::from_secs(3);
/// The round trip of the slowest mesh that is supported. No wait for an answer grows beyond it.
pub const LONGEST_ROUND_TRIP: Duration = Duration::from_secs(20);
/// No copy of a message is under way any more, so it need not be remembered.
pub const MESSAGE_LIFE: Duration = Duration::from_secs(30);
/// The time between runs of what only guards against a fault that nobody has foreseen.
pub const REFRESH: Duration = Duration::from_secs(600);
