//! Topology files, the simulator, meshes of namespaces and reports.

pub mod mesh;
