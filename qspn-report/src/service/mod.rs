//! The service that carries reports: [`server`] gives ours out, [`fetcher`] collects others', and [`lost`] remembers
//! the neighbours that have gone.

mod fetcher;
mod lost;
mod machine;
mod messages;
mod server;

pub use self::{
    machine::{Reports, Surroundings},
    messages::{Disclosure, Order, ReportInput, ReportNotice, Subject},
};
