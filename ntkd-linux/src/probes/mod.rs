//! The host's side of the proof of forwarding: real packets, and what is known of the firewall.

pub mod firewall;
mod iptables;
pub mod neighbours;
pub mod packet;
pub mod sender;
pub mod state;
mod tap;
