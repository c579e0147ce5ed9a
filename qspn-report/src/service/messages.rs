//! What the service and its driver tell each other.

use std::{net::IpAddr, time::Duration};

use crate::{
    question::{Ask, Failure},
    summary::Summary,
};

/// How much a router tells others.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Disclosure {
    Off,
    /// A summary with no words of its owner's, and with only the codes of its problems.
    Basic,
    #[default]
    Full,
}

pub enum ReportInput {
    Configure(Disclosure),
    /// With the driver's number for it, and how long to wait for each page.
    Ask(u64, Ask, Duration),
    /// For the [`Order`] with this ticket.
    Summary(u64, Box<Summary>),
    /// Likewise.
    Command(u64, Vec<u8>),
}

pub enum ReportNotice {
    Answered(u64, Result<Vec<u8>, Failure>),
    Wanted(Order),
    /// A question came too soon after others, and was dropped. Its asker repeats it.
    Throttled,
}

/// A report that the driver is to write.
pub struct Order {
    pub ticket: u64,
    /// The asker is on this router.
    pub is_local: bool,
    pub subject: Subject,
}

pub enum Subject {
    /// What the system knows, and the address outside the mesh's range that the driver is to add the way to.
    Summary(Box<Summary>, Option<IpAddr>),
    Command(Vec<u8>),
}
