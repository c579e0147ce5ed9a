//! Writes tracing's events to standard error, and hands them to `ntkd watch`. The daemon has no spans, so this small
//! subscriber does in place of a far larger library.

mod event;
mod feed;
mod logger;
mod panics;
mod style;
mod writer;

pub use self::{
    event::{LogEvent, plain},
    feed::{Subscription, subscribe, watchers},
    logger::{ROUTES, configure, finish},
    panics::abort_on_panic,
    style::LogFormat,
    writer::dropped,
};
