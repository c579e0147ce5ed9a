//! Leases, router advertisements and DNS for the LANs' clients, by a dnsmasq that the daemon looks after.

pub mod dnsmasq;
pub mod leases;
pub mod plan;
pub mod rivals;
pub mod supervisor;
