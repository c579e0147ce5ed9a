//! The closed mesh: every frame ends in a counter and one tag for each shared key, after RFC 8967.
//!
//! Replays are refused with no clock and nothing stored. A link comes up only once the neighbour has answered a
//! challenge that is new for this run and this link, and all earlier counters are then void. Unlike that of RFC 8967,
//! the tag does not cover the sender's link address.

use std::fmt;

use blake2::{
    Blake2sMac256,
    digest::{KeyInit, Mac},
};

const COUNTER: usize = 6;
const TAG: usize = 12;

/// The most bytes that a seal adds.
pub(super) const OVERHEAD: usize = COUNTER + Keyring::MAX_KEYS * TAG + 1;

/// The shared keys that are live. With none, the mesh is open.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Keyring {
    keys: Vec<[u8; 32]>,
    optional: bool,
}

impl fmt::Debug for Keyring {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Keyring({} keys)", self.keys.len())
    }
}

fn mac(key: &[u8; 32], bytes: &[u8]) -> Blake2sMac256 {
    Blake2sMac256::new(key.into()).chain_update(bytes)
}

impl Keyring {
    const MAX_KEYS: usize = 2;

    /// `None` for more than two keys.
    pub fn new(keys: Vec<[u8; 32]>) -> Option<Self> {
        (keys.len() <= Self::MAX_KEYS).then_some(Self { keys, optional: false })
    }

    /// The same keys for a mesh that is being closed or opened: open frames are taken too, and each frame goes out
    /// both sealed and open. Such a router is a neighbour to those with the key and to those without.
    pub fn optional(self) -> Self {
        Self { optional: true, ..self }
    }

    /// Whether frames with no seal are sent and taken.
    pub(crate) fn admits_open(&self) -> bool {
        self.optional || self.is_empty()
    }

    /// A name for each key, which does not help to find the key. Wiring between our own crates, and no promise.
    #[doc(hidden)]
    pub fn ids(&self) -> Vec<u32> {
        let id = |key| {
            mac(key, b"ntk key id").finalize().into_bytes()[..4].iter().fold(0, |id, &it| id << 8 | u32::from(it))
        };
        self.keys.iter().map(id).collect()
    }

    /// How many keys there are.
    pub fn len(&self) -> usize {
        self.keys.len()
    }

    /// Whether there is no key, so that the mesh is open.
    pub fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    /// How many bytes a seal with these keys adds.
    pub(crate) fn overhead(&self) -> usize {
        COUNTER + self.keys.len() * TAG + 1
    }

    pub(super) fn seal(&self, frame: &mut Vec<u8>, counter: u64) {
        frame.extend(&counter.to_be_bytes()[8 - COUNTER..]);
        let covered = frame.len();
        for key in &self.keys {
            let tag = mac(key, &frame[..covered]).finalize().into_bytes();
            frame.extend(&tag[..TAG]);
        }
        frame.push(self.keys.len() as u8);
    }

    /// The frame inside and its counter, if a tag is right for one of our keys.
    pub(super) fn open<'a>(&self, sealed: &'a [u8]) -> Option<(&'a [u8], u64)> {
        let (&count, rest) = sealed.split_last().filter(|(count, _)| usize::from(**count) <= Self::MAX_KEYS)?;
        let (covered, tags) = rest.split_at(rest.len().checked_sub(usize::from(count) * TAG)?);
        let mut macs = self.keys.iter().map(|key| mac(key, covered));
        macs.find(|mac| tags.chunks(TAG).any(|tag| mac.clone().verify_truncated_left(tag).is_ok()))?;
        let (frame, counter) = covered.split_last_chunk::<COUNTER>()?;
        Some((frame, counter.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))))
    }
}
