//! What can be asked of whom, and why there may be no answer.

use std::{fmt, net::IpAddr};

use qspn_core::{
    tagged,
    wire::overlay::{Ip, Payload},
};
use qspn_hier::{Address, Level};
use serde::{Deserialize, Serialize};

use crate::wire::Bytes;

/// What a report is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Topic(pub(crate) u8);

impl Topic {
    /// A [`Summary`](crate::Summary). The argument is empty, or an IP address that the router is to tell its way to.
    pub const SUMMARY: Self = Self(0);
    /// The g-nodes in the router's view, each as its address, its level and its number of nodes.
    pub const SIBLINGS: Self = Self(1);
    /// What the control socket would answer to the line that is the argument.
    pub const COMMAND: Self = Self(2);

    /// The most bytes that a report may have.
    pub const fn limit(self) -> usize {
        if self.0 == Self::COMMAND.0 { 512 << 10 } else { 128 << 10 }
    }
}

tagged! {
    pub enum Whom {
        1 => Router(Address),
        /// Any member of the g-node of this level. Another number mostly picks another.
        2 => Member((Address, Level, u8)),
        /// The router that has the address, or announces it.
        3 => Holder(Ip),
    }
}

/// One question, which gets exactly one report or [`Failure`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ask {
    /// `None` for the asker's own router, which answers even while it has no address.
    pub whom: Option<Whom>,
    pub topic: Topic,
    pub argument: Bytes,
}

impl Ask {
    pub fn summary(whom: Option<Whom>, toward: Option<IpAddr>) -> Self {
        let argument = toward.map(|ip| Payload::of(&Ip(ip)).0).unwrap_or_default();
        Self { whom, topic: Topic::SUMMARY, argument: argument.into() }
    }
}

/// The numbers below 16 are on the wire, as a refusal's reason.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Failure {
    Unsupported = 0,
    Withheld = 1,
    TooLong = 2,
    Expired = 3,
    Unreachable = 16,
    NoAnswer,
    Malformed,
    Busy,
    Outside,
    OldRelease,
    NoAddress,
    NotAsked,
}

impl Failure {
    const WORDS: [(Self, &str); 12] = [
        (Self::Unsupported, "its release does not know the question"),
        (Self::Withheld, "its owner withholds that, by the setting `report`"),
        (Self::TooLong, "its report is too long to send: run the command on that router"),
        (Self::Expired, "it dropped its report before the last page: ask again"),
        (Self::Unreachable, "no way leads to it, or it or a router on the way is of an older release"),
        (Self::NoAnswer, "it does not answer"),
        (Self::Malformed, "its report is malformed or oversized"),
        (Self::Busy, "too many questions are under way here: ask again"),
        (Self::Outside, "the address is neither the mesh's nor announced there"),
        (Self::OldRelease, "its release has no reports: upgrade its ntkd"),
        (Self::NoAddress, "it has no address yet"),
        (Self::NotAsked, "the mesh is too large for it to be asked"),
    ];

    /// A number from a later release stands for [`Failure::Unsupported`].
    pub fn from_number(number: u8) -> Self {
        Self::WORDS.iter().map(|it| it.0).find(|&it| it as u8 == number).unwrap_or(Self::Unsupported)
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(Self::WORDS.iter().find(|it| it.0 == *self).map_or("", |it| it.1))
    }
}

impl std::error::Error for Failure {}
