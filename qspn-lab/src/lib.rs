//! Topology files, the simulator, meshes of namespaces and reports.

pub mod events;
pub mod explore;
pub mod mesh;
pub mod page;
mod rows;
pub mod sim;
mod text;
pub mod topology;
