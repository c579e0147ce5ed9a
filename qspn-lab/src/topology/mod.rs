//! Networks to simulate: generated from a spec such as `grid:7x7`, or read from a file.

mod builder;
mod daemons;
mod dot;
mod edge_list;
mod generate;
mod gml;
mod graph;
mod graphml;
mod json;
mod load;
mod lookalikes;
mod quality;
mod tokens;

#[doc(hidden)]
pub use builder::ReadOptions;
pub use graph::{Link, Topology};
