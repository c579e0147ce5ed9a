//! Topology files, the simulator, meshes of namespaces and reports.

pub mod events;
mod rows;
mod text;
pub mod topology;
