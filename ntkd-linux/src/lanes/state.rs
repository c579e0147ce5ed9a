//! All that is kept for lanes.

use super::{macvlans::LaneDevices, probing::Probing, tunnels::Tunnels};

#[derive(Default)]
pub struct Lanes {
    pub macvlans: LaneDevices,
    pub tunnels: Tunnels,
    pub probing: Probing,
}
