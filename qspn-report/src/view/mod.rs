//! What the commands and the page show. These are `--json` formats: fields may be added, never changed or removed.

mod assembly;
mod concerns;
mod mesh;
mod router;
mod trace;

pub(crate) use self::assembly::Findings;
pub use self::{
    mesh::{Concern, LostLinkView, MeshView, UnseenGnode},
    router::{ExitView, LinkView, LocationView, ProblemView, RouterState, RouterView, ServiceView},
    trace::{HopView, LegEnd, LegView, TraceView},
};
