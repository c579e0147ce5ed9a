//! The bytes on a link: MessagePack behind a magic and a version. docs/protocol.md is the reference.

#[macro_use]
mod tagged;
mod etp;
mod frame;
mod roster;
mod signal;

pub use etp::{Etp, EtpRequest, Path};
pub(crate) use frame::{Body, Hello, Probe, Repair};
pub use frame::{Frame, Malformed, Sender};
pub use roster::{Candidate, Member, Role, Roster, SystemId};
pub use signal::*;

use qspn_hier::Plan;

tagged! {
    /// What an interface's numbered stream carries. All neighbours get it whole and in order.
    pub enum Message {
        1 => Roster(Roster),
        2 => Etp(Etp),
        3 => EtpRequest(EtpRequest),
        4 => Signal(Signal),
    }
}

impl Message {
    /// Whether every level and position in the message exists in this network.
    fn fits(&self, plan: &Plan) -> bool {
        match self {
            Self::Roster(roster) => roster.fits(plan),
            Self::Etp(etp) => etp.fits(plan),
            Self::Signal(signal) => signal.body.fits(plan),
            Self::EtpRequest(_) | Self::Unknown => true,
        }
    }
}
