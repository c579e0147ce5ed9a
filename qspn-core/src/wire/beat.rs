//! The unicast frames by which two neighbours watch a link that is up.

use std::{ops::BitOr, time::Duration};

use serde::{Deserialize, Serialize};

/// The periodic sign of life for one neighbour. It travels as users' packets do, and so measures what they meet.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Beat {
    /// Counts beats modulo 256, so that gaps measure loss.
    pub count: u8,
    pub flags: BeatFlags,
    /// The sender's next beat follows within this time.
    pub next: Millis,
    /// The interval that the sender would like, and the shortest that it bears.
    pub wanted: Millis,
    pub shortest: Millis,
    /// The packets a second that the sender's interface carries.
    pub packets: u16,
    /// The percentage of the receiver's beats that are lost.
    pub loss: u8,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct BeatFlags(u32);

impl BeatFlags {
    /// The receiver is to send a beat at once.
    pub const ASKS: Self = Self(1);
    /// The sender has missed the receiver's beats for so long that it suspects the link.
    pub const DEAF: Self = Self(1 << 1);
    /// The sender is measuring loss, for which beats may come faster than their share of the link.
    pub const MEASURING: Self = Self(1 << 2);
    /// The sender's interface is full, so a lost beat is no fault of the link.
    pub const SATURATED: Self = Self(1 << 3);
    /// The sender can read size probes.
    pub const LARGE_FRAMES: Self = Self(1 << 4);

    pub fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    pub fn only_if(self, is_set: bool) -> Self {
        if is_set { self } else { Self::default() }
    }
}

impl BitOr for BeatFlags {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Millis(u16);

impl Millis {
    /// Rounds up.
    pub fn of(span: Duration) -> Self {
        Self(span.as_micros().div_ceil(1000).try_into().unwrap_or(u16::MAX))
    }

    pub fn span(self) -> Duration {
        Duration::from_millis(self.0.into())
    }
}

/// A frame that is padded to fill a packet of this size, or the short answer to one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SizeProbe {
    pub size: u16,
    pub is_answer: bool,
}

impl SizeProbe {
    /// No packet is smaller. A probe with a lower `size` is a marker, and that is its number.
    pub const MARKERS: u16 = 16;
}
