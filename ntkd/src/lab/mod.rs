//! The commands that need no router: simulations, and meshes in namespaces.

mod bench;
pub mod console;
pub mod demo;
pub mod explore;
mod output;
pub mod sim;
mod stage;
