//! The host's side of the choice of gateway: the tunnels, and the nftables table of `firewall`.

pub mod devices;
pub mod loader;
pub mod ruleset;
pub mod state;
