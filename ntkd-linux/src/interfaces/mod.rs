//! The host's interfaces, and what their drivers and other programs tell of them.

pub mod counters;
pub mod devices;
pub mod list;
pub mod networkd;
pub mod nl80211;
pub mod speed;
pub mod wireguard;
