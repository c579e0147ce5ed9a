//! Reads a query, and decides all that needs no lookup.

use domain::base::{
    Header, Message, Name, Question, ToName,
    iana::{Class, Opcode, OptRcode, Rtype},
    opt::{Opt, OptRecord},
};
use qspn_names::Query;

use super::zones::{ZoneNode, ZonePlace, Zones};

/// What any client takes over UDP (RFC 1035).
const PLAIN_SIZE: u16 = 512;
/// The most that is sent over UDP, so that it fits IPv6's least MTU.
pub(super) const EDNS_SIZE: u16 = 1232;

pub(super) type DomainName = Name<Vec<u8>>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Carrier {
    Udp,
    Tcp,
}

/// What a query's OPT record says (RFC 6891).
#[derive(Clone, Copy)]
pub(super) struct Edns {
    version: u8,
    size: u16,
    pub dnssec_ok: bool,
}

/// A query that gets a reply.
pub struct Request {
    pub(super) header: Header,
    /// In the letter case that it came in.
    pub(super) question: Option<Question<DomainName>>,
    pub(super) edns: Option<Edns>,
    /// The longest reply that the client takes.
    pub(super) size: usize,
    pub(super) place: Result<ZonePlace, OptRcode>,
}

impl Request {
    /// `None` for what has no header, and for a response: two servers would answer each other for ever.
    pub fn read(bytes: &[u8], carrier: Carrier, zones: &Zones) -> Option<Self> {
        let message = Message::from_octets(bytes).ok().filter(|message| !message.header().qr())?;
        let question =
            message.sole_question().ok().map(|it| Question::new(it.qname().to_vec(), it.qtype(), it.qclass()));
        let (header, edns) = (message.header(), read_edns(&message));
        let place = match (&question, edns) {
            (_, Ok(Some(edns))) if edns.version > 0 => Err(OptRcode::BADVERS),
            _ if header.opcode() != Opcode::QUERY => Err(OptRcode::NOTIMP),
            (Some(question), Ok(_)) => locate(question, zones).ok_or(OptRcode::REFUSED),
            _ => Err(OptRcode::FORMERR),
        };
        let edns = edns.unwrap_or(None);
        let size = match carrier {
            Carrier::Udp => edns.map_or(PLAIN_SIZE, |edns| edns.size.clamp(PLAIN_SIZE, EDNS_SIZE)),
            Carrier::Tcp => u16::MAX,
        };
        Some(Self { header, question, edns, size: size.into(), place })
    }

    /// Whether it is a sound query for a name that is none of the mesh's.
    pub fn is_for_others(&self) -> bool {
        self.place.is_err_and(|code| code == OptRcode::REFUSED) && self.question.as_ref().is_some_and(is_ordinary)
    }

    /// What has to be looked up before the reply. That goes for any type, to tell an empty answer from NXDOMAIN.
    pub fn lookup(&self) -> Option<Query> {
        match self.place {
            Ok(ZonePlace { node: ZoneNode::Lookup(query), .. }) => Some(query),
            _ => None,
        }
    }
}

#[derive(Clone, Copy)]
struct Malformed;

/// A second OPT record makes a message malformed too.
fn read_edns(message: &Message<&[u8]>) -> Result<Option<Edns>, Malformed> {
    let mut edns = None;
    for record in message.additional().or(Err(Malformed))? {
        let Some(record) = record.and_then(|it| it.into_record::<Opt<_>>()).or(Err(Malformed))? else { continue };
        if edns.is_some() || !record.owner().is_root() {
            return Err(Malformed);
        }
        let record = OptRecord::from_record(record);
        edns = Some(Edns { version: record.version(), size: record.udp_payload_size(), dnssec_ok: record.dnssec_ok() });
    }
    Ok(edns)
}

/// No router has a whole zone, so none can be transferred.
fn is_ordinary(question: &Question<DomainName>) -> bool {
    [Class::IN, Class::ANY].contains(&question.qclass()) && ![Rtype::AXFR, Rtype::IXFR].contains(&question.qtype())
}

fn locate(question: &Question<DomainName>, zones: &Zones) -> Option<ZonePlace> {
    if !is_ordinary(question) {
        return None;
    }
    let labels = question.qname().iter().filter(|label| !label.is_root());
    let labels = Vec::from_iter(labels.map(|label| String::from_utf8_lossy(label.as_slice()).to_ascii_lowercase()));
    zones.locate(&Vec::from_iter(labels.iter().map(String::as_str)))
}
