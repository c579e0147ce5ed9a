//! What identities say to each other to book positions, settle conflicts and move.

use qspn_hier::{Address, IdentityId, Level, Plan, Summary};
use serde::{Deserialize, Serialize};

/// A message from one identity to a neighbouring one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signal {
    pub from: IdentityId,
    pub to: IdentityId,
    /// Names the exchange, so that answers retrace its way and repeats are known.
    pub token: u64,
    pub body: SignalBody,
}

tagged! {
    pub enum SignalBody {
        1 => Ask(Ask),
        2 => Reply(Reply),
        3 => Explore(Explore),
        4 => Echo(Echo),
        5 => Move(Move),
        6 => Search(Search),
        /// A search that has found room, on its way back.
        7 => Found(Search),
        8 => Plea(Plea),
    }
}

/// A question for the eldest member of a g-node, relayed along the map.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ask {
    pub gnode: Address,
    pub level: Level,
    pub question: Question,
}

tagged! {
    pub enum Question {
        /// Who holds this position?
        1 => Holder(Nothing),
        /// Book a position in this g-node.
        2 => Place(Place),
        /// This rival holds the position too, and has just answered.
        3 => Yield(Holder),
        /// For one node: move as a step of a migration path.
        4 => Migrate(Host),
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reply {
    pub answer: Answer,
}

tagged! {
    pub enum Answer {
        1 => Holder(Holder),
        2 => Granted(Grant),
        /// No such g-node, or no room in it.
        3 => No(Nothing),
        /// Ask again shortly.
        4 => Busy(Nothing),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Nothing {}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holder {
    pub summary: Summary,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    /// No neighbour of the asker needs a position, so a g-node founded for it would seat nobody else.
    pub alone: bool,
}

/// A booked position.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    /// The g-node that the position names.
    pub place: Address,
    pub level: Level,
    pub eldership: u32,
}

/// Where a block could go: a free position at `level` beside the identity at `gateway`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Host {
    pub gateway: Address,
    pub level: Level,
    /// The level of the g-node that would move.
    pub block: Level,
}

/// The outward half of a survey: a wave through one g-node, whose echoes come back summed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Explore {
    pub level: Level,
    pub hops_left: u16,
    /// The wave reports meeting this identity.
    pub sought: Option<IdentityId>,
    /// The wave avoids this identity and counts its neighbours.
    pub without: Option<IdentityId>,
    /// The wave looks for a host for a block of this level.
    pub block: Option<Level>,
    /// Only a host inside a neighbouring g-node will do, not a new position beside it.
    pub adjacent: bool,
    /// With `without`: for how many seconds that identity waits for the echo, and relies on those who carry it.
    pub patience: u8,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Echo {
    pub met: bool,
    pub neighbours: u32,
    /// The wave ran out of hops.
    pub cut_short: bool,
    /// The wave met an identity that may be about to leave.
    pub contended: bool,
    pub host: Option<Host>,
}

/// The order for all members of a g-node to leave their position.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Move {
    /// The level of the g-node that moves.
    pub block: Level,
    /// The level of the position that it gives up: higher if it was alone in its parents.
    pub vacated: Level,
    /// With none, the members hook one by one.
    pub grant: Option<Grant>,
    /// The eldership of the block's eldest, from which members reckon their new ones.
    pub eldest: u32,
    /// The old position is the block's by right, so old identities stay until the new ones work.
    pub migration: bool,
}

/// A flood that looks for a migration path: g-nodes of `level` that each move into the next one's parent.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Search {
    pub level: Level,
    /// How many addresses the steps so far would change, and how many they may.
    pub changed: u32,
    pub budget: u32,
    pub steps: Vec<Step>,
}

impl Search {
    pub const MAX_STEPS: usize = 32;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Step {
    /// A border member of the block.
    pub mover: Address,
    pub host: Host,
}

/// A newcomer asks its neighbour to make room for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Plea {
    /// The lowest level at which the newcomer could found a g-node by itself.
    pub level: Option<Level>,
    /// How many addresses a migration may change.
    pub budget: u32,
}

impl Grant {
    fn fits(&self, plan: &Plan) -> bool {
        plan.admits(&self.place) && self.level < plan.depth() && self.place.virtual_level().is_none()
    }
}

impl Host {
    fn fits(&self, plan: &Plan) -> bool {
        plan.admits(&self.gateway) && self.block <= self.level && self.level < plan.depth()
    }
}

impl SignalBody {
    pub(super) fn fits(&self, plan: &Plan) -> bool {
        let depth = plan.depth();
        match self {
            Self::Ask(Ask { gnode, level, question }) => {
                let sound = match question {
                    Question::Place(_) => *level > 0,
                    Question::Yield(_) => *level < depth,
                    Question::Migrate(host) => host.fits(plan),
                    Question::Holder(_) | Question::Unknown => true,
                };
                sound && plan.admits(gnode) && *level <= depth
            }
            Self::Reply(Reply { answer: Answer::Granted(grant) }) => grant.fits(plan),
            Self::Explore(explore) => explore.level <= depth && explore.block.is_none_or(|block| block < depth),
            Self::Echo(echo) => echo.host.is_none_or(|host| host.fits(plan)),
            Self::Move(order) => {
                let placed = order.grant.is_none_or(|grant| grant.fits(plan) && order.block <= grant.level);
                placed && order.block <= order.vacated && order.vacated < depth
            }
            Self::Search(search) | Self::Found(search) => {
                let fits = |step: &Step| plan.admits(&step.mover) && step.host.fits(plan);
                search.level < depth && search.steps.len() <= Search::MAX_STEPS && search.steps.iter().all(fits)
            }
            Self::Reply(_) | Self::Plea(_) | Self::Unknown => true,
        }
    }
}
