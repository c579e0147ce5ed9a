//! What rides on routing. docs/internals/architecture.md says how to add a service.
//!
//! [`service`] has the trait, [`list`] runs all services and the overlay, and [`registry`] names them.

mod forwarding;
mod gateways;
pub(crate) mod lanes;
mod list;
#[cfg(feature = "names")]
pub(crate) mod names;
pub(crate) mod prefixes;
mod registry;
mod reports;
mod service;

pub(super) use self::{
    list::{ServiceEvent, Services, Surroundings},
    service::Change,
};
