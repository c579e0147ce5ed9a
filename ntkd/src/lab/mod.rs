//! The commands that need no router: simulations, and meshes in namespaces.

pub mod console;
pub mod demo;
pub mod explore;
mod laptop;
mod memory;
mod output;
mod prompt;
mod proxy;
mod session;
pub mod sim;
mod testbed;
