//! What a driver needs of an inquiry.

use qspn_core::wire::overlay::Payload;

use crate::{
    question::{Ask, Failure},
    summary::Summary,
};

pub type Outcome = Result<Vec<u8>, Failure>;

/// A driver takes all the questions that it yields, and gives it their outcomes. It is over when it yields none, and
/// none is under way.
pub trait Inquiry {
    /// `number` has not been used before. It is the question's, if there is one.
    fn next_question(&mut self, number: u32) -> Option<Ask>;

    fn take(&mut self, number: u32, outcome: Outcome);
}

pub(super) fn summary_of(outcome: Outcome) -> Result<Summary, Failure> {
    Payload(outcome?).read().ok_or(Failure::Malformed)
}

/// Just one question.
pub struct Single(Option<Ask>, pub Outcome);

impl Single {
    pub fn new(ask: Ask) -> Self {
        Self(Some(ask), Err(Failure::NoAnswer))
    }

    pub fn into_summary(self) -> Result<Summary, Failure> {
        summary_of(self.1)
    }
}

impl Inquiry for Single {
    fn next_question(&mut self, _: u32) -> Option<Ask> {
        self.0.take()
    }

    fn take(&mut self, _: u32, outcome: Outcome) {
        self.1 = outcome;
    }
}
