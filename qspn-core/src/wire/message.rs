//! The messages that travel in a port's stream, and their encoding.

use qspn_hier::Plan;

use super::{
    Acks, Admission, Answer, Ask, Consent, Etp, EtpRequest, Features, Opaque, PrefixContents, PrefixDigests,
    PrefixRequest, Question, Reply, Roster, RosterRequest, Signal, SignalBody,
    overlay::{Bulletin, Envelope, MAX_TRAIL, Request, Response},
    reader::{Broken, Reader},
    tagged::UNKNOWN_KIND,
    writer::write,
};

tagged! {
    /// What a port's numbered stream carries. Each neighbour gets all of it in order, or learns of a gap.
    pub enum Message {
        /// The sender's identities.
        1 => Roster(Roster),
        /// Paths of one of the sender's identities.
        2 => Etp(Etp),
        /// Asks for a full ETP.
        3 => EtpRequest(EtpRequest),
        /// From one identity to a peer.
        4 => Signal(Signal),
        /// In a signed mesh, vouches for an arc.
        5 => Admission(Admission),
        /// The optional features that the sender has.
        #[doc(hidden)]
        6 => Features(Features),
        /// Asks some neighbours for their rosters.
        #[doc(hidden)]
        7 => RosterRequest(RosterRequest),
        /// Names the sets of announced prefixes that the sender passes on.
        #[doc(hidden)]
        8 => PrefixDigests(PrefixDigests),
        /// Asks for one of those sets.
        #[doc(hidden)]
        9 => PrefixRequest(PrefixRequest),
        /// The answer.
        #[doc(hidden)]
        10 => PrefixContents(PrefixContents),
        /// The sender agrees that a candidate founds the network.
        #[doc(hidden)]
        11 => Consent(Consent),
        /// A service's request, on its way across the mesh.
        #[doc(hidden)]
        12 => Request(Request),
        /// Its response, on the way back.
        #[doc(hidden)]
        13 => Response(Response),
        /// What the overlay tells all neighbours.
        #[doc(hidden)]
        14 => Bulletin(Bulletin),
        /// What a service tells all neighbours, behind its number.
        #[doc(hidden)]
        15 => Note(super::overlay::Payload),
        /// Acknowledges peers' ETPs, and asks them to acknowledge the sender's.
        #[doc(hidden)]
        16 => Acks(Acks),
    }
    untagged {
        /// Never sent. How the released link events say that messages were lost.
        #[doc(hidden)]
        Gap,
        /// Never sent. Carries a map's newer inputs through the released ones, which cannot grow.
        #[doc(hidden)]
        Carrier(Carried),
    }
}

/// Only the adapter to the released types makes and reads this.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Carried {
    Pacing(crate::Pacing),
    Bandwidth(Option<u64>),
    ReportOffers,
}

impl Message {
    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(128);
        write(&mut bytes, self);
        // Serde cannot write raw bytes, so it has written kind 0 for an opaque value. That is the message's last field.
        if let Some(opaque) = self.opaque()
            && let Some(before) = bytes.strip_suffix(UNKNOWN_KIND)
        {
            return [before, opaque.as_bytes()].concat();
        }
        bytes
    }

    /// Reads the next message, and keeps the bytes of a question or an answer of an unknown kind.
    pub(super) fn decode(reader: &mut Reader) -> Result<Self, Broken> {
        let start = Reader(reader.0);
        let mut message = reader.read()?;
        if let Self::Signal(Signal { body, .. }) = &mut message {
            match body {
                SignalBody::Ask(Ask { question: question @ Question::Unknown, .. }) => {
                    *question = Opaque::new(signal_field(start, 2)?).map_or(Question::Unknown, Question::Opaque);
                }
                SignalBody::Reply(Reply { answer: answer @ Answer::Unknown }) => {
                    *answer = Opaque::new(signal_field(start, 0)?).map_or(Answer::Unknown, Answer::Opaque);
                }
                _ => {}
            }
        }
        Ok(message)
    }

    /// That of a request or a response. Wiring between our own crates, and no promise.
    #[doc(hidden)]
    pub fn envelope(&self) -> Option<&Envelope> {
        match self {
            Self::Request(Request { envelope, .. }) | Self::Response(Response { envelope, .. }) => Some(envelope),
            _ => None,
        }
    }

    fn opaque(&self) -> Option<&Opaque> {
        let Self::Signal(signal) = self else { return None };
        match &signal.body {
            SignalBody::Ask(Ask { question: Question::Opaque(opaque), .. })
            | SignalBody::Reply(Reply { answer: Answer::Opaque(opaque) }) => Some(opaque),
            _ => None,
        }
    }

    /// Whether every level and position in the message exists in this network.
    pub(super) fn fits(&self, plan: &Plan) -> bool {
        match self {
            Self::Roster(roster) => roster.fits(plan),
            Self::Etp(etp) => etp.fits(plan),
            Self::Signal(signal) => signal.body.fits(plan),
            Self::EtpRequest(_) | Self::Admission(_) | Self::Features(_) | Self::RosterRequest(_) | Self::Unknown => {
                true
            }
            Self::PrefixDigests(digests) => {
                digests.sets.iter().all(|it| plan.allows(it.gnode.level(), it.gnode.position()))
            }
            Self::PrefixRequest(_) | Self::PrefixContents(_) | Self::Consent(_) | Self::Note(_) | Self::Acks(_) => true,
            Self::Request(request) => request.fits(plan),
            Self::Response(response) => response.envelope.trail.len() <= MAX_TRAIL,
            Self::Bulletin(bulletin) => bulletin.fits(plan),
            Self::Gap | Self::Carrier(_) => false,
        }
    }
}

/// The bytes of the tagged value at `fields[index]` in a signal: `[kind, [from, to, token, [kind, fields]]]`.
fn signal_field(mut message: Reader<'_>, index: usize) -> Result<&[u8], Broken> {
    for position in [1, 3, 1, index] {
        message.enter_array_at(position)?;
    }
    message.raw_array()
}
