//! The node's mesh addresses, and the host's own that clash with the mesh's.

pub mod clashes;
pub mod store;
