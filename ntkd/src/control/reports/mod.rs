//! The daemon's end of reports: it writes this router's own, and passes commands' questions on.

mod privacy;
mod relay;
mod writer;

pub(super) use self::{relay::relay, writer::write_orders};
