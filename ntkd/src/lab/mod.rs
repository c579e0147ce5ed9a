//! The commands that need no router: simulations, and meshes in namespaces.

pub mod demo;
pub mod sim;
mod stage;
