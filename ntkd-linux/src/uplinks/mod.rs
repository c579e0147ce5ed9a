//! The host's ways to the Internet: which there are, their checks, and the connections that use them.

pub mod choice;
pub mod default_routes;
pub mod echo;
pub mod flows;
