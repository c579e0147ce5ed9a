//! Finds a prefix's owner. A map knows only its g-node, so a member of that is asked for a smaller one, and so on.

use std::time::Duration;

use qspn_core::wire::overlay::{Payload, ServiceNumber};
use qspn_hier::{Address, Level};
use qspn_overlay::{Class, Destination};

use super::{
    messages::Surroundings,
    wire::{Answer, Question},
};

/// Between two questions while something is wrong.
pub(super) const POLL: Duration = Duration::from_secs(10);
/// What another router has told holds for this long, since it tells it again in each [`POLL`].
pub(super) const LEASE: Duration = Duration::from_secs(25);

/// A question that is under way.
#[derive(Debug)]
pub(super) struct Search {
    pub token: u64,
    question: Question,
    gnode: (Address, Level),
}

pub(super) enum Progress {
    UnderWay(Search),
    /// From the owner, or from a router that knows no better.
    Answered(Answer),
    Failed,
}

impl Search {
    pub fn start(cx: &mut Surroundings, gnode: (Address, Level), question: Question) -> Self {
        // Each try picks another member, since some may be of an older release.
        let key = cx.now.micros();
        let to = if gnode.1 == 0 { Destination::Node(gnode.0) } else { Destination::Member(gnode.0, gnode.1, key) };
        let token = cx.overlay.request_for(cx.now, ServiceNumber::PREFIXES, to, Class::Lookup, Payload::of(&question));
        Self { token, question, gnode }
    }

    pub fn take(self, cx: &mut Surroundings, answer: Option<Answer>) -> Progress {
        let Some(answer) = answer else { return Progress::Failed };
        let (around, level) = self.gnode;
        match answer.holder.filter(|it| it.1 < level && cx.router.plan.admits(&it.0) && it.0.shares(&around, level)) {
            Some(holder) if !answer.is_owner => Progress::UnderWay(Self::start(cx, holder, self.question)),
            _ => Progress::Answered(answer),
        }
    }
}
