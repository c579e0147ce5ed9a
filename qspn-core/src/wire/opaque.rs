//! Questions and answers of a later release, which this one only relays.

use super::tagged::UNKNOWN_KIND;

/// A question or an answer of a kind that this release does not know, exactly as it arrived.
///
/// Only [`Frame::decode`](super::Frame::decode) makes one, so it is always one whole MessagePack value, nested no
/// deeper than a frame may be. The radar sends it on unchanged. Any serde format sees it as `Unknown`.
/// Wiring between our own crates, and no promise.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Opaque(Box<[u8]>);

impl Opaque {
    /// The longest value that is kept. With the largest header, its signal still fits one frame.
    pub const MAX_BYTES: usize = 1024;

    /// `None` if the value is too long, or if an earlier relay has already reduced it to kind 0.
    pub(super) fn new(bytes: &[u8]) -> Option<Self> {
        if bytes.len() > Self::MAX_BYTES {
            tracing::debug!(
                "ignored the contents of an unknown question or answer: {} bytes are too many",
                bytes.len()
            );
            return None;
        }
        (bytes != UNKNOWN_KIND).then(|| Self(bytes.into()))
    }

    /// The MessagePack array `[kind, fields]`.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}
