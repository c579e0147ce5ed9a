//! Tells a split g-node from a clash of two, by the addresses that they hold. No memory is needed, so a power cut does
//! not change the verdict.
//!
//! If the two are joined, each address that both hold changes. If the loser moves, all of its addresses do. So it is a
//! clash only if the winner holds every address of the loser. A witness finds that out in three steps:
//!
//! 1. It asks both eldests. That shows them alive, and measures the way between the two.
//! 2. It asks the winner for the address of the loser's eldest. In a split nobody has that, which ends the inspection.
//! 3. It compares the children of the two, and theirs, until it finds one that only the loser has.
//!
//! Step 2 also keeps a map that has yet to notice the split from passing for a clash: that takes two live nodes at one
//! address. In doubt the verdict is a split, since a bridge changes no address by itself.

use std::time::Duration;

use qspn_core::{
    Time,
    map::Rivalry,
    parts::bases::LINK_ROUND_TRIP,
    wire::{Answer, Ask, Inspect, Inspected, Nothing, Question, Way},
};
use qspn_hier::{Address, Coordinate, Cost, IdentityId, Level, Position, Summary};

use super::{context::IdentityContext, neighbourhood::Neighbourhood};

/// Holders that agree in so many g-nodes are taken for copies of each other.
const MAX_COMPARISONS: usize = 256;
/// Step 1 takes the answers to any of its latest so many tries.
const MAX_TRIES: usize = 4;

/// What step 1 finds.
#[derive(Clone, Copy)]
pub(super) struct Crossing {
    pub winner: Summary,
    /// The systems between the two holders, and the cost of the way through those.
    pub systems: u16,
    pub cost: Cost,
    /// The time that both eldests took to answer.
    pub round_trip: Duration,
}

pub(super) enum Verdict {
    Split(Crossing),
    Clash,
    /// A router on the way to one of the two takes no part in bridges.
    Unsupported,
    /// The answers were not from the two holders, so the maps are still changing.
    Unclear,
}

/// One question to both holders. The winner is first in each pair.
struct Comparison {
    gnode: Address,
    level: Level,
    asked: Time,
    tokens: [u64; 2],
    answers: [Option<Inspected>; 2],
}

#[derive(Clone, Copy)]
enum InspectionStep {
    Eldests,
    Duplicate { crossing: Crossing, token: u64, losers_eldest: IdentityId, until: Time },
    Children { crossing: Crossing, compared: usize },
}

pub(super) struct Inspection {
    disputed: Coordinate,
    step: InspectionStep,
    open: Vec<Comparison>,
}

impl Inspection {
    pub fn start(cx: &mut IdentityContext, disputed: Coordinate, rivalry: &Rivalry) -> Self {
        let mut inspection = Self { disputed, step: InspectionStep::Eldests, open: Vec::new() };
        inspection.retry(cx, rivalry);
        inspection
    }

    /// Starts over after a timeout. The eldests may only be far away, so their answers to earlier tries still count.
    pub fn retry(&mut self, cx: &mut IdentityContext, rivalry: &Rivalry) {
        let kept = if matches!(self.step, InspectionStep::Eldests) { MAX_TRIES - 1 } else { 0 };
        self.open.drain(..self.open.len().saturating_sub(kept));
        self.step = InspectionStep::Eldests;
        self.compare(cx, rivalry, cx.neighbourhood.address.sibling(self.disputed), self.disputed.level());
    }

    /// The round trip to the eldests, once it is known.
    pub fn round_trip(&self) -> Option<Duration> {
        match self.step {
            InspectionStep::Eldests => None,
            InspectionStep::Duplicate { crossing, .. } | InspectionStep::Children { crossing, .. } => {
                Some(crossing.round_trip)
            }
        }
    }

    /// When silence is a verdict, and which. The winner may still route the question into the link that has failed.
    pub fn verdict_by_silence(&self) -> Option<(Time, Verdict)> {
        match self.step {
            InspectionStep::Duplicate { crossing, until, .. } => Some((until, Verdict::Split(crossing))),
            _ => None,
        }
    }

    pub fn awaits(&self, token: u64) -> bool {
        matches!(self.step, InspectionStep::Duplicate { token: asked, .. } if asked == token)
            || self.open.iter().any(|comparison| comparison.tokens.contains(&token))
    }

    fn compare(&mut self, cx: &mut IdentityContext, rivalry: &Rivalry, gnode: Address, level: Level) {
        let wants_children = matches!(self.step, InspectionStep::Children { .. });
        let inspect = Inspect { disputed: self.disputed.level(), wants_children, way: Way::default() };
        let ask = Ask { gnode, level, question: Question::Inspect(inspect) };
        let tokens = [rivalry.winner.0, rivalry.loser.0].map(|via| cx.ask(Some(via), ask.clone()));
        self.open.push(Comparison { gnode, level, asked: cx.now, tokens, answers: [None, None] });
    }

    pub fn answered(
        &mut self,
        cx: &mut IdentityContext,
        rivalry: &Rivalry,
        token: u64,
        answer: Answer,
    ) -> Option<Verdict> {
        if let InspectionStep::Duplicate { crossing, losers_eldest, .. } = self.step {
            if !matches!(answer, Answer::Holder(holder) if holder.summary.fingerprint.id != losers_eldest) {
                return Some(Verdict::Split(crossing));
            }
            self.step = InspectionStep::Children { crossing, compared: 0 };
            self.compare(cx, rivalry, cx.neighbourhood.address.sibling(self.disputed), self.disputed.level());
            return None;
        }
        let index = self.open.iter().position(|comparison| comparison.tokens.contains(&token))?;
        let side = usize::from(self.open[index].tokens[0] != token);
        let holder = [rivalry.winner.1, rivalry.loser.1][side];
        self.open[index].answers[side] = match answer {
            Answer::Inspected(inspected) if inspected.holder.fingerprint.id == holder => Some(inspected),
            // A later try may find the maps settled.
            _ if matches!(self.step, InspectionStep::Eldests) && index + 1 < self.open.len() => return None,
            Answer::Unsupported(_) => return Some(Verdict::Unsupported),
            _ => return Some(Verdict::Unclear),
        };
        if self.open[index].answers.iter().any(Option::is_none) {
            return None;
        }
        let Comparison { gnode, level, asked, answers: [Some(winner), Some(loser)], .. } = self.open.swap_remove(index)
        else {
            return None;
        };
        match self.step {
            InspectionStep::Eldests => {
                self.open.clear();
                self.seek_duplicate(cx, rivalry, cx.now - asked, &winner, &loser);
                None
            }
            InspectionStep::Children { crossing, .. } if !is_subset(&loser.children, &winner.children) => {
                Some(Verdict::Split(crossing))
            }
            _ => self.descend(cx, rivalry, gnode, level, &loser.children),
        }
    }

    fn seek_duplicate(
        &mut self,
        cx: &mut IdentityContext,
        rivalry: &Rivalry,
        round_trip: Duration,
        winner: &Inspected,
        loser: &Inspected,
    ) {
        let systems = winner.way.links.saturating_add(loser.way.links).saturating_sub(1);
        let crossing = Crossing { winner: winner.holder, systems, cost: winner.way.cost + loser.way.cost, round_trip };
        let ask = Ask { gnode: loser.address, level: 0, question: Question::Holder(Nothing {}) };
        // The address may lie well beyond the winner's eldest.
        let until = cx.now + 2 * LINK_ROUND_TRIP + 4 * (round_trip + cx.lag);
        let token = cx.ask(Some(rivalry.winner.0), ask);
        self.step = InspectionStep::Duplicate { crossing, token, losers_eldest: loser.id, until };
    }

    /// Goes on to the children of a g-node that both have. With nothing left to compare, it is a clash.
    fn descend(
        &mut self,
        cx: &mut IdentityContext,
        rivalry: &Rivalry,
        gnode: Address,
        level: Level,
        children: &[Position],
    ) -> Option<Verdict> {
        let InspectionStep::Children { compared, .. } = &mut self.step else { return None };
        let allowed = if level > 1 { children.len().min(MAX_COMPARISONS - *compared) } else { 0 };
        *compared += allowed;
        for &position in children.iter().take(allowed) {
            if cx.neighbourhood.plan.allows(level - 1, position) {
                self.compare(cx, rivalry, gnode.sibling(Coordinate::new(level - 1, position)), level - 1);
            }
        }
        self.open.is_empty().then_some(Verdict::Clash)
    }
}

/// Both are sorted.
fn is_subset(part: &[Position], whole: &[Position]) -> bool {
    part.iter().all(|position| whole.binary_search(position).is_ok())
}

/// The answer of the eldest of a g-node of `level`.
pub(super) fn describe(here: &Neighbourhood, level: Level, inspect: Inspect) -> Answer {
    let Some(holder) = here.summary(inspect.disputed) else { return Answer::Busy(Nothing {}) };
    let mut children = Vec::new();
    if inspect.wants_children
        && let Some(below) = level.checked_sub(1)
    {
        let real = here.siblings(below).iter().filter(|(_, sibling)| sibling.summary.nodes > 0);
        children.extend(real.map(|(&position, _)| position));
        let own = here.address.position(below);
        if !own.is_virtual() {
            children.insert(children.partition_point(|&position| position < own), own);
        }
        children.truncate(Inspected::MAX_CHILDREN);
    }
    Answer::Inspected(Inspected { holder, id: here.id, address: here.address, way: inspect.way, children })
}
