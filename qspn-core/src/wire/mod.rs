//! The bytes on a link: MessagePack behind a magic and a version. docs/internals/protocol.md is the reference.

#[macro_use]
mod tagged;
mod acks;
mod beat;
mod bridge;
mod etp;
mod features;
mod frame;
mod message;
mod opaque;
#[doc(hidden)]
pub mod overlay;
mod prefixes;
mod proof;
mod reader;
mod roster;
mod seal;
mod sender;
pub(crate) mod settings;
mod signal;
mod sizes;
mod writer;

#[doc(hidden)]
pub use acks::{Ack, Acks};
pub(crate) use beat::{Beat, BeatFlags, Millis, SizeProbe};
pub use bridge::{BridgeEnd, BridgeOffer, Construction, Inspect, Inspected, Recheck, Way};
pub use etp::{Etp, EtpRequest, Path};
pub use features::Features;
pub(crate) use frame::{Body, Hello, LinkProbe, Padding, RepairRequest};
pub use frame::{Frame, Malformed};
pub use message::Message;
pub use opaque::Opaque;
pub use prefixes::{PrefixContents, PrefixDigests, PrefixList, PrefixRequest, SetName};
pub use proof::{Admission, Claim, Crossing, Obituary, Proof};
pub use roster::{Candidate, Consent, Member, Role, Roster, RosterRequest, SystemId};
pub use seal::Keyring;
pub use sender::Sender;
pub use signal::*;
pub(crate) use sizes::{FULL_FRAME, MESSAGE_ROOM, SMALL_PROBE};

#[cfg(test)]
mod tests;
pub(crate) use message::Carried;
