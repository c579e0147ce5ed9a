//! Makes the reply to a query.

use std::net::IpAddr;

use domain::{
    base::{
        MessageBuilder, Serial, StaticCompressor, ToName, Ttl,
        iana::{OptRcode, Rtype},
        message_builder::{AnswerBuilder, AuthorityBuilder},
    },
    rdata::{A, Aaaa, Ns, Ptr, Soa},
};
use qspn_names::{Name, Resolution};

use super::{
    request::{DomainName, EDNS_SIZE, Request},
    zones::{ZoneNode, ZonePlace, Zones},
};

/// For negative answers too. An address can change at any moment, and no cache can be told.
const TTL: Ttl = Ttl::from_secs(1);

type Buffer = StaticCompressor<Vec<u8>>;

/// A lookup's outcome, as far as DNS can say it.
#[derive(Clone, Debug)]
pub enum Finding {
    Addresses(Vec<IpAddr>),
    Names(Vec<Name>),
    /// A client's name, and its router's.
    Client(Name, Name),
    Absent,
    Unknown,
    Outside,
}

impl From<Resolution> for Finding {
    fn from(resolution: Resolution) -> Self {
        match resolution {
            Resolution::Found(owner) => Self::Addresses(owner.addresses),
            Resolution::Named(names) => Self::Names(names),
            Resolution::Client(addresses) => Self::Addresses(addresses),
            Resolution::ClientNamed(client, router) => Self::Client(client, router),
            Resolution::Free => Self::Absent,
            Resolution::Outside => Self::Outside,
            _ => Self::Unknown,
        }
    }
}

impl Request {
    /// The reply and its code. `finding` counts only if [`Request::lookup`] asks for one.
    pub fn reply(&self, finding: &Finding, zones: &Zones) -> Option<(OptRcode, Vec<u8>)> {
        let code = match (self.place.map(|place| place.node), finding) {
            (Err(code), _) => code,
            (Ok(ZoneNode::Impossible), _) | (Ok(ZoneNode::Lookup(_)), Finding::Absent) => OptRcode::NXDOMAIN,
            (Ok(ZoneNode::Lookup(_)), Finding::Unknown) => OptRcode::SERVFAIL,
            (Ok(ZoneNode::Lookup(_)), Finding::Outside) => OptRcode::REFUSED,
            (Ok(_), _) => OptRcode::NOERROR,
        };
        let place = if [OptRcode::NOERROR, OptRcode::NXDOMAIN].contains(&code) { self.place.ok() } else { None };
        let mut start = self.start(code)?;
        start.header_mut().set_aa(place.is_some());
        let whole = match place {
            Some(place) => self.add_records(start.clone(), place, finding, zones)?,
            None => start.clone().authority(),
        };
        let whole = self.finish(whole, code)?;
        if whole.len() <= self.size {
            return Some((code, whole));
        }
        // A part of a set would be taken for all of it (RFC 2181), so the client gets none, and asks again by TCP.
        start.header_mut().set_tc(true);
        Some((code, self.finish(start.authority(), code)?))
    }

    /// The reply if no other server has one.
    pub fn failure(&self) -> Option<Vec<u8>> {
        self.finish(self.start(OptRcode::SERVFAIL)?.authority(), OptRcode::SERVFAIL)
    }

    fn start(&self, code: OptRcode) -> Option<AnswerBuilder<Buffer>> {
        let mut message = MessageBuilder::from_target(StaticCompressor::new(Vec::new())).ok()?.question();
        let header = message.header_mut();
        header.set_id(self.header.id());
        header.set_qr(true);
        header.set_opcode(self.header.opcode());
        header.set_rd(self.header.rd());
        header.set_cd(self.header.cd());
        header.set_rcode(code.rcode());
        if let Some(question) = &self.question {
            message.push(question).ok()?;
        }
        Some(message.answer())
    }

    fn add_records(
        &self,
        mut message: AnswerBuilder<Buffer>,
        place: ZonePlace,
        finding: &Finding,
        zones: &Zones,
    ) -> Option<AuthorityBuilder<Buffer>> {
        let question = self.question.as_ref()?;
        let (owner, wants) = (question.qname(), |rtype| [rtype, Rtype::ANY].contains(&question.qtype()));
        let apex = &owner.iter_suffixes().nth(place.depth)?.to_vec();
        // Every router is the zone's server, so SOA and NS are those of a locally served zone (RFC 6303).
        let (mailbox, hour) = (DomainName::from_chars("nobody.invalid".chars()).ok()?, Ttl::HOUR);
        let soa = Soa::new(apex, &mailbox, Serial(1), hour, hour, Ttl::DAY, TTL);
        match (place.node, finding) {
            (ZoneNode::Apex, _) if wants(Rtype::SOA) => message.push((apex, TTL, &soa)).ok()?,
            (ZoneNode::Apex, _) if wants(Rtype::NS) => message.push((apex, TTL, Ns::new(apex))).ok()?,
            (ZoneNode::Lookup(_), Finding::Addresses(addresses)) => {
                for &address in addresses {
                    match address {
                        IpAddr::V4(ip) if wants(Rtype::A) => message.push((owner, TTL, A::new(ip))).ok()?,
                        IpAddr::V6(ip) if wants(Rtype::AAAA) => message.push((owner, TTL, Aaaa::new(ip))).ok()?,
                        _ => {}
                    }
                }
            }
            (ZoneNode::Lookup(_), Finding::Names(names)) if wants(Rtype::PTR) => {
                for name in names {
                    let target = DomainName::from_chars(format!("{name}.{}", zones.domain).chars()).ok()?;
                    message.push((owner, TTL, Ptr::new(&target))).ok()?;
                }
            }
            (ZoneNode::Lookup(_), Finding::Client(client, router)) if wants(Rtype::PTR) => {
                // With a long domain, the name may not fit.
                if let Ok(target) = DomainName::from_chars(format!("{client}.{router}.{}", zones.domain).chars()) {
                    message.push((owner, TTL, Ptr::new(&target))).ok()?;
                }
            }
            _ => {}
        }
        let mut message = message.authority();
        // A negative answer is cached for as long as its SOA says (RFC 2308).
        if message.counts().ancount() == 0 {
            message.push((apex, TTL, &soa)).ok()?;
        }
        Some(message)
    }

    fn finish(&self, message: AuthorityBuilder<Buffer>, code: OptRcode) -> Option<Vec<u8>> {
        let mut message = message.additional();
        if let Some(edns) = self.edns {
            let added = message.opt(|opt| {
                opt.set_udp_payload_size(EDNS_SIZE);
                opt.set_dnssec_ok(edns.dnssec_ok);
                opt.set_rcode(code);
                Ok(())
            });
            added.ok()?;
        }
        Some(message.finish().into_target())
    }
}
