//! Notices two holders of one position, and has them bridged or tells the loser to move.
//!
//! Splits, merges, clones and racing bookings all look alike: two peers offer paths to one position with different
//! fingerprints. After a split that is because the part without the eldest takes the fingerprint of its own eldest.
//! The holders cannot see that themselves, since the acyclic rule drops any path to their own position. So a third
//! identity that sees both, the witness, does this:
//!
//! 1. It waits a moment, since fingerprints also differ whenever a g-node's eldest changes.
//! 2. If the holders are g-nodes, an [`Inspection`] tells a split from a clash.
//! 3. For a split it offers the loser's eldest a bridge. If its way is the shortest, the `arbiter` there agrees, and it
//!    sends the order to build toward both holders. `relay` carries that out.
//! 4. For a clash, two nodes, or a split that cannot be bridged, it waits longer and asks both who they are: either may
//!    be only a stale path to a dead node. If both answer, it tells the loser's eldest to yield, which `relocation` does.
//!
//! Adjacent nodes with one address may have no third beside them. They see it in their rosters: `yield_to_duplicate`.

use std::time::Duration;

use litemap::LiteMap;
use qspn_core::{
    Time,
    map::{Neighbour, Rivalry},
    parts::bases::{BATCH_GAP, HELLO_INTERVAL},
    wire::{Answer, Ask, BridgeOffer, Construction, Holder, Nothing, Question},
};
use qspn_hier::Coordinate;

use super::{
    arbiter::BRIDGE_PRECEDENCE,
    context::IdentityContext,
    inspection::{Crossing, Inspection, Verdict},
};
use crate::{
    limits::MAX_BRIDGE,
    notice::{Notice, Obstacle, Origin},
    timing::{EXCHANGE_LIFE, Tries, timeout},
};

/// How long two fingerprints must be seen together before a move, and how much longer for each level. A conflict inside
/// a g-node makes its members disagree on its fingerprint, and should be settled first.
const BEFORE_MOVE: Duration = Duration::from_millis(600);
const BEFORE_MOVE_PER_LEVEL: Duration = Duration::from_millis(400);
/// While the conflict lasts, the witness starts over after this long. The wait doubles while it gets no answer.
const RETRY: Duration = Duration::from_millis(400);
/// The same once it has told the loser to move.
const RETRY_AFTER_YIELD: Duration = Duration::from_secs(2);
/// A bridge takes about this long to build, and longer for each of its systems and by the time that messages take.
const BUILDING: Duration = Duration::from_millis(300);
const BUILDING_PER_SYSTEM: Duration = Duration::from_millis(25);

/// What the witness is doing about one conflict.
enum Stage {
    /// It starts over when it is due.
    Waiting,
    Inspecting(Box<Inspection>),
    /// The loser's eldest has our offer of a bridge.
    Offering,
    /// One holder has to move, for this reason unless it is a clash. Both are asked when it is due.
    AwaitingMove(Option<Obstacle>),
    /// The winner is first in each pair. Only answers to the latest try count, since a move needs both alive now.
    Confirming {
        obstacle: Option<Obstacle>,
        tokens: [u64; 2],
        answers: [Option<Holder>; 2],
    },
}

struct Conflict {
    gnode: Coordinate,
    rivalry: Rivalry,
    since: Time,
    stage: Stage,
    /// The loser's eldest agrees to the first of equal offers, and only after its survey, which may outlast our wait.
    offers: Tries<Construction>,
    /// When the stage ends.
    due: Time,
    /// The attempts so far that got no answer, or no bridge.
    failures: u32,
    /// That to the holders' eldests, once it is known.
    round_trip: Duration,
    /// The inspections in a row that met an obstacle. One alone may have met a link that was just coming up.
    obstacles: u32,
    has_told_operator: bool,
}

pub(super) struct ConflictDetector {
    conflicts: LiteMap<Coordinate, Conflict>,
    /// Nothing is inspected before this.
    earliest: Time,
}

impl ConflictDetector {
    pub fn new(now: Time, origin: Origin) -> Self {
        // After a restart, the rest of the network may be starting too, and its routers have yet to meet.
        let earliest = if origin == Origin::Resumed { now + HELLO_INTERVAL } else { now };
        Self { conflicts: LiteMap::new(), earliest }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.conflicts.values().map(|conflict| conflict.due).min()
    }

    /// Takes the map's word on whether a position has two holders.
    pub fn observe(&mut self, cx: &mut IdentityContext, gnode: Coordinate, rivalry: Option<&Rivalry>) {
        let Some(&rivalry) = rivalry else {
            self.conflicts.remove(&gnode);
            return;
        };
        let holders = |rivalry: &Rivalry| (rivalry.winner.1, rivalry.loser.1);
        if let Some(known) = self.conflicts.get_mut(&gnode).filter(|it| holders(&it.rivalry) == holders(&rivalry)) {
            // Only the paths to the two have changed.
            known.rivalry = rivalry;
            return;
        }
        let mut conflict = Conflict {
            gnode,
            rivalry,
            since: cx.now,
            stage: Stage::Waiting,
            offers: Tries::default(),
            // Only a few updates later, since a needless bridge costs little. With no jitter, so that the offers of all
            // witnesses come together.
            due: (cx.now + 4 * BATCH_GAP + 2 * cx.lag).max(self.earliest),
            failures: 0,
            round_trip: Duration::ZERO,
            obstacles: 0,
            has_told_operator: false,
        };
        if !conflict.may_bridge(cx) {
            conflict.await_move(cx, None);
        }
        self.conflicts.insert(gnode, conflict);
    }

    pub fn wake(&mut self, cx: &mut IdentityContext) {
        for (_, conflict) in &mut self.conflicts {
            if conflict.due <= cx.now {
                conflict.wake(cx);
            }
        }
    }

    /// Gives the answer back if no conflict waits for it.
    pub fn answered(&mut self, cx: &mut IdentityContext, token: u64, answer: Answer) -> Option<Answer> {
        let Some((_, conflict)) = self.conflicts.iter_mut().find(|(_, conflict)| conflict.awaits(token)) else {
            return Some(answer);
        };
        conflict.answered(cx, token, answer);
        None
    }
}

impl Conflict {
    fn may_bridge(&self, cx: &IdentityContext) -> bool {
        cx.neighbourhood.builds_bridges && self.gnode.level() > 0
    }

    /// Goes on to a stage, which has `extra` time besides that for an exchange with the holders.
    fn enter(&mut self, cx: &mut IdentityContext, stage: Stage, extra: Duration) {
        let exchange = timeout(RETRY + 8 * cx.lag, self.failures).max(3 * self.round_trip);
        self.due = cx.after_about(exchange.min(EXCHANGE_LIFE) + extra);
        self.stage = stage;
    }

    /// Asks the eldest of that holder to which `via` leads. Gives the question's token.
    fn ask(&self, cx: &mut IdentityContext, via: Neighbour, question: Question) -> u64 {
        let (gnode, level) = (cx.neighbourhood.address.sibling(self.gnode), self.gnode.level());
        cx.ask(Some(via), Ask { gnode, level, question })
    }

    fn ask_both(&self, cx: &mut IdentityContext, question: &Question) -> [u64; 2] {
        [self.rivalry.winner.0, self.rivalry.loser.0].map(|via| self.ask(cx, via, question.clone()))
    }

    fn awaits(&self, token: u64) -> bool {
        self.offers.contains(token)
            || match &self.stage {
                Stage::Waiting | Stage::Offering | Stage::AwaitingMove(_) => false,
                Stage::Inspecting(inspection) => inspection.awaits(token),
                Stage::Confirming { tokens, .. } => tokens.contains(&token),
            }
    }

    fn wake(&mut self, cx: &mut IdentityContext) {
        match &self.stage {
            Stage::Waiting => {}
            &Stage::AwaitingMove(obstacle) => return self.confirm(cx, obstacle),
            Stage::Inspecting(inspection) => match inspection.verdict_by_silence() {
                Some((_, verdict)) => return self.follow_verdict(cx, verdict),
                None => self.failures = self.failures.saturating_add(1),
            },
            // Another witness's way is shorter, or the loser was busy. That says nothing of how long answers take.
            Stage::Offering => self.failures = self.failures.saturating_add(1).min(3),
            Stage::Confirming { .. } => self.failures = self.failures.saturating_add(1),
        }
        if self.may_bridge(cx) {
            let mut stage = std::mem::replace(&mut self.stage, Stage::Waiting);
            match &mut stage {
                Stage::Inspecting(inspection) => inspection.retry(cx, &self.rivalry),
                _ => stage = Stage::Inspecting(Box::new(Inspection::start(cx, self.gnode, &self.rivalry))),
            }
            self.enter(cx, stage, Duration::ZERO);
        } else {
            self.confirm(cx, None);
        }
    }

    fn answered(&mut self, cx: &mut IdentityContext, token: u64, answer: Answer) {
        if let Some(offer) = self.offers.get(token) {
            return self.offer_answered(cx, token, offer.purpose, &answer);
        }
        match (&mut self.stage, answer) {
            (Stage::Inspecting(inspection), answer) => {
                let verdict = inspection.answered(cx, &self.rivalry, token, answer);
                self.round_trip = inspection.round_trip().unwrap_or(self.round_trip);
                match (verdict, inspection.verdict_by_silence()) {
                    (Some(verdict), _) => self.follow_verdict(cx, verdict),
                    (None, Some((at, _))) => self.due = at,
                    (None, None) => {
                        let stage = std::mem::replace(&mut self.stage, Stage::Waiting);
                        self.enter(cx, stage, 4 * self.round_trip);
                    }
                }
            }
            (Stage::Confirming { obstacle, tokens, answers }, Answer::Holder(holder)) => {
                let (side, obstacle) = (usize::from(tokens[0] != token), *obstacle);
                let expected = [self.rivalry.winner.1, self.rivalry.loser.1][side];
                answers[side] = Some(holder).filter(|holder| holder.summary.fingerprint.id == expected);
                if let [Some(winner), Some(_)] = *answers {
                    self.tell_loser_to_yield(cx, winner, obstacle);
                }
            }
            // Someone has answered, so there is no reason to wait longer the next time.
            _ => self.stage = Stage::Waiting,
        }
    }

    fn offer_answered(&mut self, cx: &mut IdentityContext, token: u64, work: Construction, answer: &Answer) {
        if let Answer::Agreed(_) = answer {
            self.offers.clear();
            self.ask_both(cx, &Question::BuildBridge(work));
            self.enter(cx, Stage::Waiting, Duration::from_millis(work.millis.into()));
        } else if matches!(self.stage, Stage::Offering) && self.offers.is_latest(token) {
            self.stage = Stage::Waiting;
        }
    }

    fn follow_verdict(&mut self, cx: &mut IdentityContext, verdict: Verdict) {
        let obstacle = match verdict {
            Verdict::Split(crossing) if crossing.systems <= MAX_BRIDGE => return self.offer_bridge(cx, crossing),
            Verdict::Clash => return self.await_move(cx, None),
            Verdict::Unclear => return self.enter(cx, Stage::Waiting, Duration::ZERO),
            Verdict::Split(crossing) => Obstacle::TooLong(crossing.systems),
            Verdict::Unsupported => Obstacle::OldRouter,
        };
        // An old router may be a witness too, and order the move before we do.
        if obstacle == Obstacle::OldRouter {
            self.tell_operator(cx, obstacle);
        }
        self.obstacles = self.obstacles.saturating_add(1);
        if self.obstacles > 1 {
            self.await_move(cx, Some(obstacle));
        } else {
            self.enter(cx, Stage::Waiting, Duration::ZERO);
        }
    }

    fn offer_bridge(&mut self, cx: &mut IdentityContext, Crossing { winner, systems, cost, round_trip }: Crossing) {
        self.obstacles = 0;
        let time = BUILDING + BUILDING_PER_SYSTEM * systems.into() + 4 * round_trip + 8 * cx.lag;
        let work = Construction { millis: time.as_millis().try_into().unwrap_or(u16::MAX) };
        let offer = Question::OfferBridge(BridgeOffer { rival: winner, cost, work });
        let token = self.ask(cx, self.rivalry.loser.0, offer);
        self.offers.open(cx.now, token, work);
        self.enter(cx, Stage::Offering, 4 * round_trip);
    }

    fn await_move(&mut self, cx: &mut IdentityContext, obstacle: Option<Obstacle>) {
        let mut wait = BEFORE_MOVE + BEFORE_MOVE_PER_LEVEL * self.gnode.level().into() + 4 * cx.lag;
        if let Some(Obstacle::TooLong(_)) = obstacle {
            wait += BRIDGE_PRECEDENCE;
        }
        self.due = self.since + (cx.after_about(wait) - cx.now);
        self.stage = Stage::AwaitingMove(obstacle);
        self.offers.clear();
    }

    fn confirm(&mut self, cx: &mut IdentityContext, obstacle: Option<Obstacle>) {
        let tokens = self.ask_both(cx, &Question::Holder(Nothing {}));
        self.enter(cx, Stage::Confirming { obstacle, tokens, answers: [None; 2] }, RETRY_AFTER_YIELD - RETRY);
    }

    fn tell_loser_to_yield(&mut self, cx: &mut IdentityContext, winner: Holder, obstacle: Option<Obstacle>) {
        if let Some(obstacle) = obstacle {
            self.tell_operator(cx, obstacle);
        }
        self.ask(cx, self.rivalry.loser.0, Question::Yield(winner));
        self.stage = Stage::Waiting;
    }

    fn tell_operator(&mut self, cx: &mut IdentityContext, obstacle: Obstacle) {
        if !std::mem::replace(&mut self.has_told_operator, true) {
            cx.notice(Notice::NoBridge(cx.neighbourhood.address.sibling(self.gnode), self.gnode.level(), obstacle));
        }
    }
}
