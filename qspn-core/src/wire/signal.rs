//! What identities say to each other to book positions, settle conflicts and move.

use qspn_hier::{Address, IdentityId, Level, Plan, Summary};
use serde::{Deserialize, Serialize};

use super::{BridgeEnd, BridgeOffer, Construction, Inspect, Inspected, Opaque, Recheck};

/// A message from one identity to a peer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signal {
    /// The identity that sends it over this arc.
    pub from: IdentityId,
    /// The peer that is to take it.
    pub to: IdentityId,
    /// Names the exchange, so that an answer can retrace the question's path and a repeat can be recognised.
    pub token: u64,
    /// What it says.
    pub body: SignalBody,
}

tagged! {
    /// The kinds of signal.
    pub enum SignalBody {
        /// A question on its way to a g-node's eldest.
        1 => Ask(Ask),
        /// The answer on its way back.
        2 => Reply(Reply),
        /// A survey on its way out.
        3 => Explore(Explore),
        /// A survey's results on their way back.
        4 => Echo(Echo),
        /// Orders a g-node's members to leave its position.
        5 => Move(Move),
        /// Looks for a migration path.
        6 => Search(Search),
        /// A search that has found room, on its way back.
        7 => Found(Search),
        /// Asks a neighbour to make room.
        8 => Plea(Plea),
        /// A bridge's time is up, so the split that it leaves is to end with a move.
        #[doc(hidden)]
        9 => BridgeEnd(BridgeEnd),
        /// Has connectivity identities check whether they are still needed.
        #[doc(hidden)]
        10 => Recheck(Recheck),
    }
}

/// A question for the eldest member of a g-node, relayed along the map.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ask {
    /// An address in the g-node that is asked.
    pub gnode: Address,
    /// The level of that g-node.
    pub level: Level,
    /// What is asked.
    pub question: Question,
}

tagged! {
    /// What a g-node's eldest can be asked.
    pub enum Question {
        /// Who holds this position?
        1 => Holder(Nothing),
        /// Book a position in this g-node.
        2 => Place(Place),
        /// This rival holds your position too, outranks you, and is alive. It is not answered.
        3 => Yield(Holder),
        /// For one node: move to this host, as a step of a migration path. It is not answered.
        4 => Migrate(Host),
        /// What do you hold, and how far away are you?
        #[doc(hidden)]
        5 => Inspect(Inspect),
        /// I could bridge you to your rival. Only the best offer is answered.
        #[doc(hidden)]
        6 => OfferBridge(BridgeOffer),
        /// The first identity inside the g-node answers, and each system on the way back takes one there.
        #[doc(hidden)]
        7 => BuildBridge(Construction),
        /// As [`Question::Place`], but a position that is kept for a member out of reach will do.
        #[doc(hidden)]
        8 => PlaceIfReserved(Place),
    }
    untagged {
        /// A kind from a later release. A relay passes it on unchanged, and the eldest answers No.
        #[doc(hidden)]
        Opaque(Opaque),
    }
}

/// Carries an answer back along the path that its question took.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reply {
    /// The answer, from the eldest or from a relay that could not go on.
    pub answer: Answer,
}

tagged! {
    /// What comes back for a [`Question`].
    pub enum Answer {
        /// Who holds the position.
        1 => Holder(Holder),
        /// The position that was booked.
        2 => Granted(Grant),
        /// No such g-node, or no room in it.
        3 => No(Nothing),
        /// Ask again shortly.
        4 => Busy(Nothing),
        /// What the g-node holds.
        #[doc(hidden)]
        5 => Inspected(Inspected),
        /// Build the bridge.
        #[doc(hidden)]
        6 => Agreed(Nothing),
        /// The next router on the way knows nothing of such questions.
        #[doc(hidden)]
        7 => Unsupported(Nothing),
    }
    untagged {
        /// A kind from a later release. A relay passes it on unchanged.
        #[doc(hidden)]
        Opaque(Opaque),
    }
}

/// The fields of a kind that has none yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Nothing {}

/// The g-node that holds a position.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holder {
    /// Its fingerprint and size.
    pub summary: Summary,
}

/// A request to book a position.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    /// No neighbour of the asker needs a position, so nobody else would join a g-node founded for it.
    pub alone: bool,
}

/// A booked position.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    /// The g-node that the position names.
    pub place: Address,
    /// The level of the position.
    pub level: Level,
    /// The eldership that its holder is to take.
    pub eldership: u32,
}

/// Where a g-node could move to: a free position beside a given identity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Host {
    /// The address of that identity.
    pub gateway: Address,
    /// The level of the free position.
    pub level: Level,
    /// The level of the g-node that would move.
    pub block: Level,
}

/// The outward half of a survey, which floods one g-node. Each member answers with an [`Echo`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Explore {
    /// The level of the g-node that is surveyed.
    pub level: Level,
    /// How many more arcs the survey may cross.
    pub hops_left: u16,
    /// The echo is to say whether the survey met this identity.
    pub sought: Option<IdentityId>,
    /// The survey does not pass through this identity, and counts its peers.
    pub without: Option<IdentityId>,
    /// The survey looks for a [`Host`] for a g-node of this level.
    pub block: Option<Level>,
    /// Only a host inside a neighbouring g-node will do, not a new position beside it.
    pub adjacent: bool,
    /// With `without`: how many seconds that identity waits for the echo. Those who relay the survey stay that long.
    pub patience: u8,
}

/// The results of a survey, summed over all the identities that it reached through the sender.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Echo {
    /// The survey met [`Explore::sought`].
    pub met: bool,
    /// How many peers of [`Explore::without`] it reached.
    pub neighbours: u32,
    /// It ran out of hops.
    pub cut_short: bool,
    /// It met an identity that may be about to leave.
    pub contended: bool,
    /// The best host that it found.
    pub host: Option<Host>,
}

/// The order for all members of a g-node to leave their position.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Move {
    /// The level of the g-node that moves.
    pub block: Level,
    /// The level of the position that it gives up: higher if it was alone in its parents.
    pub vacated: Level,
    /// The new position. With none, the members hook one by one.
    pub grant: Option<Grant>,
    /// The eldership of the g-node's eldest, from which the members work out their new ones.
    pub eldest: u32,
    /// Nobody else needs the old position yet, so the old identities stay until the new ones work. That holds for a
    /// move that makes room or that an operator ordered, and not after a conflict or a merge.
    pub migration: bool,
}

/// A flood that looks for a migration path: g-nodes of `level` that each move into the next one's parent.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Search {
    /// The level of the g-nodes that would move.
    pub level: Level,
    /// How many addresses the steps so far would change.
    pub changed: u32,
    /// How many addresses the whole migration path may change.
    pub budget: u32,
    /// The moves so far.
    pub steps: Vec<Step>,
}

impl Search {
    /// A search with more steps is refused.
    pub const MAX_STEPS: usize = 32;
}

/// One move of a migration path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Step {
    /// A border member of the g-node that moves.
    pub mover: Address,
    /// Where it moves to.
    pub host: Host,
}

/// A newcomer asks its neighbour to make room for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Plea {
    /// The lowest level at which the newcomer could found a g-node by itself. It would rather have the neighbour do
    /// that, and nobody is to migrate. `None` if it sees no room at all.
    pub level: Option<Level>,
    /// With no `level`: how many addresses a migration may change.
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
                    Question::Place(_) | Question::PlaceIfReserved(_) => *level > 0,
                    Question::Yield(_) => *level < depth,
                    Question::Migrate(host) => host.fits(plan),
                    Question::Inspect(inspect) => *level <= inspect.disputed && (1..depth).contains(&inspect.disputed),
                    Question::OfferBridge(_) | Question::BuildBridge(_) => (1..depth).contains(level),
                    Question::Holder(_) | Question::Unknown | Question::Opaque(_) => true,
                };
                sound && plan.admits(gnode) && *level <= depth
            }
            Self::Reply(Reply { answer: Answer::Granted(grant) }) => grant.fits(plan),
            Self::Reply(Reply { answer: Answer::Inspected(inspected) }) => inspected.fits(plan),
            Self::Recheck(recheck) => recheck.level <= depth,
            Self::BridgeEnd(end) => end.fits(plan),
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
