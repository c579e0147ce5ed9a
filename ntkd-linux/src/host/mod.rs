//! The routes and addresses that are not the daemon's, as far as they bear on announced prefixes.

pub mod routes;
pub mod view;
