//! The commands that ask other routers. Their inquiries run here, so the daemon's memory does not grow with the mesh.

mod formats;
mod inquirer;
mod mesh;
mod mesh_text;
mod prefixes;
mod remote;
mod trace;

pub use self::{
    mesh::{MeshFlags, mesh},
    prefixes::prefixes,
    remote::RemoteQuery,
    trace::trace,
};
