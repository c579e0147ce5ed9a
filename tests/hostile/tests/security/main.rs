//! What docs/reference/security.md says, on the machines alone and, in the modules named `live_*`, on the built daemon.

mod closed;
mod forge;
mod frames;
mod gaps;
mod host;
mod limits;
mod live_closed;
mod live_floods;
mod live_signed;
mod names;
mod prefixes;
mod properties;
mod relay;
mod signed;
