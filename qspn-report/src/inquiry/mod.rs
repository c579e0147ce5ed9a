//! Machines that decide whom to ask next. They keep no time, since the service ends every question.

mod inquirer;
mod owners;
mod trace;
mod walk;

pub use self::{
    inquirer::{Inquiry, Outcome, Single},
    owners::Owners,
    trace::Trace,
    walk::Walk,
};
