//! The queries are written byte by byte, so that a fault of the library's cannot cancel itself out.

use domain::{
    base::{Message, ParsedName, RecordSection},
    rdata::ZoneRecordData,
};
use qspn_names::Query;

use super::*;

const A: u16 = 1;
const NS: u16 = 2;
const SOA: u16 = 6;
const PTR: u16 = 12;
const AAAA: u16 = 28;
const AXFR: u16 = 252;
const ANY: u16 = 255;

fn zones() -> Zones {
    let networks = ["172.16.0.0/12", "fd6e:746b::/32"].map(|text| text.parse().unwrap());
    Zones { domain: "ntk.internal".into(), networks: networks.into() }
}

/// With the id 0x1234, and recursion desired.
fn query(name: &str, rtype: u16) -> Vec<u8> {
    let labels = name.split('.').flat_map(|label| [&[label.len() as u8], label.as_bytes()].concat());
    [&[0x12, 0x34, 1, 0, 0, 1, 0, 0, 0, 0, 0, 0], &Vec::from_iter(labels)[..], &[0], &rtype.to_be_bytes(), &[0, 1]]
        .concat()
}

/// With the DO bit.
fn with_edns(mut query: Vec<u8>, size: u16, version: u8) -> Vec<u8> {
    query[11] += 1;
    [&query[..], &[0, 0, 41], &size.to_be_bytes(), &[0, version, 0x80, 0, 0, 0]].concat()
}

fn reply_by(carrier: Carrier, query: &[u8], finding: &Finding) -> Message<Vec<u8>> {
    let (code, bytes) = Request::read(query, carrier, &zones()).unwrap().reply(finding, &zones()).unwrap();
    let reply = Message::from_octets(bytes).unwrap();
    let header = reply.header();
    assert!(header.id() == 0x1234 && header.qr() && header.rd() && !header.ra());
    assert_eq!(header.aa(), [OptRcode::NOERROR, OptRcode::NXDOMAIN].contains(&code));
    assert_eq!(reply.opt_rcode(), code);
    reply
}

/// The code, then each record's owner, type and first word, with `|` before the authority section.
fn outcome(query: &[u8], finding: &Finding) -> String {
    let reply = reply_by(Carrier::Udp, query, finding);
    let records = |section: RecordSection<Vec<u8>>| {
        String::from_iter(section.limit_to::<ZoneRecordData<_, ParsedName<_>>>().map(Result::unwrap).map(|record| {
            assert_eq!(record.ttl().as_secs(), 1);
            let data = record.data().to_string();
            format!(" {} {} {}", record.owner(), record.rtype(), data.split(' ').next().unwrap().trim_end_matches('.'))
        }))
    };
    let text =
        format!("{}{} |{}", reply.opt_rcode(), records(reply.answer().unwrap()), records(reply.authority().unwrap()));
    text.trim_end_matches(" |").into()
}

fn lookup(name: &str) -> Option<Query> {
    Request::read(&query(name, PTR), Carrier::Udp, &zones()).unwrap().lookup()
}

#[test]
fn a_name_gives_the_records_of_the_type_that_is_asked_for() {
    let found = Finding::Addresses(["172.16.0.1", "fd6e:746b::1"].map(|ip| ip.parse().unwrap()).into());
    let ask = |rtype| outcome(&query("RooF.ntk.INTERNAL", rtype), &found);
    assert_eq!(lookup("RooF.ntk.INTERNAL"), Some(Query::Name("roof".parse().unwrap())));
    assert_eq!(ask(A), "NOERROR RooF.ntk.INTERNAL A 172.16.0.1");
    assert_eq!(ask(AAAA), "NOERROR RooF.ntk.INTERNAL AAAA fd6e:746b::1");
    assert_eq!(ask(ANY), "NOERROR RooF.ntk.INTERNAL A 172.16.0.1 RooF.ntk.INTERNAL AAAA fd6e:746b::1");
    for rtype in [0, SOA, PTR, 65, 65280] {
        assert_eq!(ask(rtype), "NOERROR | ntk.INTERNAL SOA ntk.INTERNAL");
    }
}

#[test]
fn only_what_is_known_to_be_free_or_cannot_be_claimed_is_denied() {
    const DENIED: &str = "NXDOMAIN | ntk.internal SOA ntk.internal";
    assert_eq!(outcome(&query("roof.ntk.internal", A), &qspn_names::Resolution::Free.into()), DENIED);
    for resolution in [qspn_names::Resolution::NoAnswer, qspn_names::Resolution::Busy] {
        assert_eq!(outcome(&query("roof.ntk.internal", A), &resolution.into()), "SERVFAIL");
    }
    for name in ["_dmarc.ntk.internal", "a.www.roof.ntk.internal", "dächer.ntk.internal", "*.ntk.internal"] {
        assert_eq!((lookup(name), outcome(&query(name, A), &Finding::Unknown)), (None, DENIED.into()));
    }
}

#[test]
fn each_apex_has_its_records() {
    for apex in ["ntk.internal", "31.172.in-addr.arpa", "b.6.4.7.e.6.d.f.ip6.arpa"] {
        let ask = |rtype| outcome(&query(apex, rtype), &Finding::Unknown);
        assert_eq!(ask(SOA), format!("NOERROR {apex} SOA {apex}"));
        assert_eq!(ask(NS), format!("NOERROR {apex} NS {apex}"));
        assert_eq!(ask(A), format!("NOERROR | {apex} SOA {apex}"));
        assert_eq!(ask(AXFR), "REFUSED");
    }
}

#[test]
fn reverse_names_stand_for_addresses_and_their_parents_exist() {
    let ipv6 = format!("A.{}b.6.4.7.e.6.d.f.IP6.ARPA", "0.".repeat(23));
    assert_eq!(lookup(&ipv6), Some(Query::Address("fd6e:746b::a".parse().unwrap())));
    assert_eq!(lookup("20.7.168.192.in-addr.arpa"), Some(Query::Address("192.168.7.20".parse().unwrap())));
    let named = Finding::Names(vec!["roof".parse().unwrap()]);
    let ask = |name| outcome(&query(name, PTR), &named);
    assert_eq!(ask("1.0.17.172.in-addr.arpa"), "NOERROR 1.0.17.172.in-addr.arpa PTR roof.ntk.internal");
    assert_eq!(ask("0.17.172.in-addr.arpa"), "NOERROR | 17.172.in-addr.arpa SOA 17.172.in-addr.arpa");
    assert!(ask(&ipv6[2..]).starts_with("NOERROR | b.6.4.7.e.6.d.f.IP6.ARPA SOA"));
    for name in ["01.0.17.172", "256.0.17.172", "1.1.0.17.172", "x.17.172"].map(|it| format!("{it}.in-addr.arpa")) {
        assert_eq!(outcome(&query(&name, PTR), &named), "NXDOMAIN | 17.172.in-addr.arpa SOA 17.172.in-addr.arpa");
    }
}

#[test]
fn all_else_is_refused() {
    for name in
        ["example.org", "internal", "xntk.internal", "in-addr.arpa", "172.in-addr.arpa", "0.32.172.in-addr.arpa"]
    {
        assert_eq!((lookup(name), outcome(&query(name, A), &Finding::Absent)), (None, "REFUSED".into()));
    }
    assert_eq!(outcome(&query("1.2.0.192.in-addr.arpa", PTR), &Finding::Outside), "REFUSED");
    let mut chaos = query("roof.ntk.internal", A);
    *chaos.last_mut().unwrap() = 3;
    assert_eq!(outcome(&chaos, &Finding::Absent), "REFUSED");
}

#[test]
fn edns_is_answered_in_kind() {
    let plain = query("ntk.internal", SOA);
    assert!(reply_by(Carrier::Udp, &plain, &Finding::Unknown).opt().is_none());
    for (version, code) in [(0, OptRcode::NOERROR), (1, OptRcode::BADVERS)] {
        let reply = reply_by(Carrier::Udp, &with_edns(plain.clone(), 4096, version), &Finding::Unknown);
        let opt = reply.opt().unwrap();
        assert_eq!((reply.opt_rcode(), opt.version(), opt.udp_payload_size(), opt.dnssec_ok()), (code, 0, 1232, true));
    }
    assert_eq!(outcome(&with_edns(with_edns(plain, 512, 0), 512, 0), &Finding::Unknown), "FORMERR");
}

#[test]
fn a_reply_that_does_not_fit_is_sent_empty_and_marked() {
    let plain = query("1.0.17.172.in-addr.arpa", PTR);
    let answers = |carrier, query: &[u8], count: u16| {
        let names = (0..count).map(|number| format!("{number:063}").parse().unwrap());
        let reply = reply_by(carrier, query, &Finding::Names(names.collect()));
        assert_eq!(reply.header().tc(), reply.header_counts().ancount() == 0);
        reply.header_counts().ancount()
    };
    let (tiny, huge) = (with_edns(plain.clone(), 0, 0), with_edns(plain.clone(), u16::MAX, 0));
    assert_eq!([answers(Carrier::Udp, &plain, 5), answers(Carrier::Udp, &plain, 10)], [5, 0]);
    assert_eq!([answers(Carrier::Udp, &tiny, 5), answers(Carrier::Udp, &tiny, 10)], [5, 0]);
    assert_eq!([answers(Carrier::Udp, &huge, 10), answers(Carrier::Udp, &huge, 64)], [10, 0]);
    assert_eq!(answers(Carrier::Tcp, &plain, 64), 64);
}

#[test]
fn what_is_no_sound_query_gets_an_error_or_nothing() {
    let sound = with_edns(query("roof.ntk.internal", A), 1232, 0);
    let with_byte = |at: usize, byte| [&sound[..at], &[byte], &sound[at + 1..]].concat();
    for silent in [&sound[..11], &with_byte(2, 0x81)] {
        assert!(Request::read(silent, Carrier::Udp, &zones()).is_none());
    }
    for length in 12..sound.len() {
        assert_eq!(outcome(&sound[..length], &Finding::Absent), "FORMERR", "{length}");
    }
    let looping = [&sound[..12], &[0xc0, 12, 0, 1, 0, 1]].concat();
    for malformed in [with_byte(5, 0), with_byte(5, 2), looping] {
        assert_eq!(outcome(&malformed, &Finding::Absent), "FORMERR");
    }
    let update = with_byte(2, 5 << 3 | 1);
    assert_eq!(outcome(&update, &Finding::Absent), "NOTIMP");
}
