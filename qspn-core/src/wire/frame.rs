//! Frames: what one datagram or Ethernet packet holds.

use std::sync::Arc;

use qspn_hier::Plan;
use serde::{Deserialize, Serialize};

use super::{
    Beat, Keyring, Message, Sender, SizeProbe,
    reader::{Broken, Reader},
    settings,
    sizes::{FULL_FRAME, SMALL_PROBE},
    writer::write,
};
use crate::{MAX_FRAME, load::Lag, trouble::Trouble};

const MAGIC: &[u8] = b"nq";
const SEALED_MAGIC: &[u8] = b"nk";
const VERSION: u8 = 1;

/// The periodic sign of life, sent to all neighbours on a port.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
pub(crate) struct Hello {
    /// The hash of the sender's shared settings.
    pub digest: u32,
    /// Counts hellos modulo 128, so that gaps measure loss.
    pub count: u8,
    /// How far the sender is behind with its work.
    #[serde(default)]
    pub lag: Lag,
    /// The port rests, so the next hello is a long time off.
    #[serde(default)]
    pub rests: bool,
}

/// The last fields are left out while they have their defaults.
impl Serialize for Hello {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match *self {
            Self { digest, count, lag: Lag::NONE, rests: false } => (digest, count).serialize(serializer),
            Self { digest, count, lag, rests: false } => (digest, count, lag).serialize(serializer),
            Self { digest, count, lag, rests } => (digest, count, lag, rests).serialize(serializer),
        }
    }
}

/// A probe or its answer, which show that a link works both ways.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct LinkProbe {
    pub to: Sender,
    pub digest: u32,
    pub is_answer: bool,
    /// Rises each time the sender gives the link up, so that the other end starts afresh too.
    pub session: u64,
    /// The receiver's session, as the sender knows it.
    pub echo: u64,
    /// Chosen by the asker and repeated in the answer.
    pub stamp: u32,
    /// The sender has had a full-size probe answered.
    pub proved: bool,
    /// How lossy the sender finds the way from the receiver.
    pub loss: u8,
    /// The sender can watch the link by beats.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub beats: bool,
}

/// The size to which a probe is padded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Padding {
    None,
    /// To [`SMALL_PROBE`], which gives the receiver the credit to answer.
    Small,
    /// To [`FULL_FRAME`], which tests the link's MTU.
    Full,
}

/// Asks for stream frames again.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct RepairRequest {
    pub to: Sender,
    pub missing: Vec<u32>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Body {
    Hello(Hello),
    Probe(LinkProbe),
    Repair(RepairRequest),
    Beat(Beat),
    Size(SizeProbe),
    Goodbye,
    /// The sender's shared settings, for a neighbour that has others.
    Settings(Option<Box<Plan>>),
    /// Whole messages, and the number of those left out for naming what the network does not have.
    Messages(Vec<Arc<Message>>, usize),
    /// Part of a message that is too long for one frame.
    Piece {
        first: bool,
        last: bool,
        bytes: Vec<u8>,
    },
    Unknown,
}

/// A frame that has passed every check that needs no state.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    pub(crate) sender: Sender,
    /// The number of this frame in the interface's stream, or of the latest one if this is outside the stream.
    pub(crate) number: u32,
    pub(crate) body: Body,
    /// Its length without the seal, and the seal's counter.
    pub(crate) size: usize,
    pub(crate) counter: Option<u64>,
}

/// Why bytes were not taken as a frame.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Malformed {
    /// They do not start as this protocol's frames do.
    #[error("not a frame of this protocol")]
    Magic,
    /// The frame is of this other version of the protocol.
    #[error("protocol version {0}, while this daemon speaks {VERSION}")]
    Version(u8),
    /// The header or the body does not parse.
    #[error("broken contents")]
    Contents,
    /// It may be sound, but its sender and we share no key.
    #[error("{0}")]
    Locked(Trouble),
}

#[derive(Serialize, Deserialize)]
struct Header {
    sender: Sender,
    number: u32,
    kind: u32,
}

const HELLO: u32 = 1;
const PROBE: u32 = 2;
const REPAIR: u32 = 3;
const GOODBYE: u32 = 4;
const MESSAGES: u32 = 5;
const PIECE: u32 = 6;
const SETTINGS: u32 = 7;
const BEAT: u32 = 8;
const SIZE: u32 = 9;

impl From<Broken> for Malformed {
    fn from(_: Broken) -> Self {
        Self::Contents
    }
}

impl Frame {
    /// Checks and reads a frame. With keys, nothing is parsed until the seal has been checked.
    pub fn decode(bytes: &[u8], plan: &Plan, keys: &Keyring) -> Result<Self, Malformed> {
        let (bytes, counter) = match (bytes.get(..MAGIC.len()), keys.is_empty()) {
            (Some(MAGIC), _) if keys.admits_open() => (bytes, None),
            (Some(MAGIC), _) => return Err(Malformed::Locked(Trouble::NoKey)),
            (Some(SEALED_MAGIC), true) => return Err(Malformed::Locked(Trouble::NeedsKey)),
            (Some(SEALED_MAGIC), false) => keys
                .open(bytes)
                .map(|(bytes, counter)| (bytes, Some(counter)))
                .ok_or(Malformed::Locked(Trouble::WrongKey))?,
            _ => return Err(Malformed::Magic),
        };
        let (&version, rest) = bytes.get(MAGIC.len()..).and_then(<[u8]>::split_first).ok_or(Malformed::Magic)?;
        if version != VERSION {
            return Err(Malformed::Version(version));
        }
        let mut rest = Reader(rest);
        let Header { sender, number, kind } = rest.read()?;
        let body = match kind {
            HELLO => Body::Hello(rest.read()?),
            PROBE => Body::Probe(rest.read()?),
            REPAIR => Body::Repair(rest.read()?),
            GOODBYE => Body::Goodbye,
            MESSAGES => Body::messages(rest.0, plan)?,
            PIECE => {
                let (first, last) = rest.read()?;
                Body::Piece { first, last, bytes: rest.0.to_vec() }
            }
            SETTINGS => Body::Settings(str::from_utf8(rest.0).ok().and_then(settings::parse).map(Box::new)),
            BEAT => Body::Beat(rest.read()?),
            SIZE => Body::Size(rest.read()?),
            _ => Body::Unknown,
        };
        Ok(Self { sender, number, body, size: bytes.len(), counter })
    }

    /// Whether bytes that the radar has yielded are a beat, which it sends only over a link that is up.
    /// Wiring between our own crates, and no promise.
    #[doc(hidden)]
    pub fn is_beat(bytes: &[u8]) -> bool {
        let mut rest = Reader(bytes.get(MAGIC.len() + 1..).unwrap_or_default());
        rest.read::<Header>().is_ok_and(|header| header.kind == BEAT)
    }

    /// A frame as it goes out in a closed mesh.
    pub(crate) fn seal(frame: &[u8], keys: &Keyring, counter: u64) -> Vec<u8> {
        let mut sealed = [SEALED_MAGIC, &frame[MAGIC.len()..]].concat();
        keys.seal(&mut sealed, counter);
        sealed
    }

    /// The port that sent it, which tells the driver which link it belongs to.
    pub fn sender(&self) -> Sender {
        self.sender
    }

    /// Whether the frame is part of the sender's stream of messages, unlike a hello or a probe.
    pub fn is_news(&self) -> bool {
        matches!(self.body, Body::Messages(..) | Body::Piece { .. })
    }

    /// Whether it is longer than its kind may be. Only a size probe may exceed [`MAX_FRAME`].
    /// Wiring between our own crates, and no promise.
    #[doc(hidden)]
    pub fn is_oversized(&self) -> bool {
        self.size > MAX_FRAME && !matches!(self.body, Body::Size(_))
    }

    /// Whether it is of a kind that is never sent to all.
    pub(crate) fn is_unicast(&self) -> bool {
        matches!(self.body, Body::Probe(_) | Body::Repair(_) | Body::Beat(_) | Body::Size(_))
    }
}

impl Body {
    pub(crate) fn messages(bytes: &[u8], plan: &Plan) -> Result<Self, Malformed> {
        let (mut rest, mut messages, mut unfit) = (Reader(bytes), Vec::new(), 0);
        while !rest.0.is_empty() {
            let message = Message::decode(&mut rest)?;
            if message.fits(plan) {
                messages.push(Arc::new(message));
            } else {
                unfit += 1;
            }
        }
        Ok(Self::Messages(messages, unfit))
    }
}

/// The frames that an interface sends.
impl Sender {
    fn start(self, number: u32, kind: u32) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(64);
        bytes.extend(MAGIC);
        bytes.push(VERSION);
        write(&mut bytes, &Header { sender: self, number, kind });
        bytes
    }

    fn frame(self, number: u32, kind: u32, body: &impl Serialize) -> Vec<u8> {
        let mut bytes = self.start(number, kind);
        write(&mut bytes, body);
        bytes
    }

    /// An `eager` hello is padded, so that a new neighbour has the credit to probe us in reply.
    pub(crate) fn hello(self, number: u32, hello: &Hello, eager: bool) -> Vec<u8> {
        let mut bytes = self.frame(number, HELLO, hello);
        if eager {
            bytes.resize(SMALL_PROBE, 0);
        }
        bytes
    }

    pub(crate) fn probe(self, number: u32, probe: &LinkProbe, padding: Padding) -> Vec<u8> {
        let mut bytes = self.frame(number, PROBE, probe);
        match padding {
            Padding::None => {}
            Padding::Small => bytes.resize(SMALL_PROBE, 0),
            Padding::Full => bytes.resize(FULL_FRAME, 0),
        }
        bytes
    }

    pub(crate) fn repair(self, number: u32, repair: &RepairRequest) -> Vec<u8> {
        self.frame(number, REPAIR, repair)
    }

    pub(crate) fn beat(self, number: u32, beat: &Beat) -> Vec<u8> {
        self.frame(number, BEAT, beat)
    }

    /// It is padded to `length`.
    pub(crate) fn size_probe(self, number: u32, probe: SizeProbe, length: usize) -> Vec<u8> {
        let mut bytes = self.frame(number, SIZE, &probe);
        bytes.resize(length.max(bytes.len()), 0);
        bytes
    }

    pub(crate) fn goodbye(self, number: u32) -> Vec<u8> {
        self.start(number, GOODBYE)
    }

    pub(crate) fn settings(self, number: u32, plan: &Plan) -> Vec<u8> {
        [&self.start(number, SETTINGS), plan.to_string().as_bytes()].concat()
    }

    pub(crate) fn messages(self, number: u32, encoded: &[u8]) -> Vec<u8> {
        [&self.start(number, MESSAGES), encoded].concat()
    }

    pub(crate) fn piece(self, number: u32, first: bool, last: bool, part: &[u8]) -> Vec<u8> {
        [&self.frame(number, PIECE, &(first, last)), part].concat()
    }
}
