//! The sysctls that a router needs, and their way back to what they were.

pub mod accept_ra;
pub mod sysctl;
pub mod tuning;
