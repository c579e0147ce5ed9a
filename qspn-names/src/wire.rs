//! What routers ask each other about names, as payloads of the overlay. See docs/internals/protocol.md.

use qspn_core::{
    signature::Bytes,
    tagged,
    wire::{Nothing, overlay::Ip},
};
use qspn_hier::Address;
use serde::{Deserialize, Serialize};

use crate::{name::Name, record::WireRecord};

tagged! {
    pub enum Question {
        /// To a holder: keep this record.
        1 => Store(WireRecord),
        /// To a holder: what do you keep for this key?
        2 => Fetch(Nothing),
        /// To an owner: do you still have this name?
        3 => Confirm(Confirm),
        /// To an owner: ask your holders again, since something has changed there.
        4 => Recheck(Recheck),
        /// To any router: what is this address called?
        5 => NamesOf(NamesOf),
        /// To a holder: keep this record, and watch over the other holders, since its owner is away.
        6 => Entrust(Entrust),
        /// To an owner: which addresses has this client of yours?
        7 => Client(ClientName),
    }
}

tagged! {
    pub enum Answer {
        1 => Stored(Stored),
        2 => Fetched(Fetched),
        3 => Confirmed(Confirmed),
        4 => Done(Nothing),
        5 => Names(NameList),
        /// To any question: ask again in a while.
        6 => Later(Nothing),
        7 => Addresses(AddressList),
        /// To `NamesOf`, for a client's address.
        8 => Client(ClientName),
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Confirm {
    pub name: Name,
    /// The key and the claim in the record that has led here.
    pub key: Bytes,
    pub claim: u64,
    /// An asker that wants the name itself, and would like to hear when it is given up.
    pub rival: Option<Address>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Recheck {
    pub name: Name,
    /// A bit for each.
    pub replicas: u8,
    /// A record that the sender has dropped, since its new holder keeps another.
    pub dropped: Option<WireRecord>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entrust {
    pub record: WireRecord,
    /// The sender, if it is a holder too.
    pub holder: Option<Address>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NamesOf {
    /// With none, the router's own.
    pub ip: Option<Ip>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stored {
    pub holder: Address,
    /// It only stands in for a holder that the request could not get to.
    pub stands_in: bool,
    /// The record that it keeps instead, if any.
    pub other: Option<WireRecord>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fetched {
    pub record: Option<WireRecord>,
    /// If there were another record, it would have come by now.
    pub is_sure: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Confirmed {
    /// The owner's latest, or a release. With none, the router has another key.
    pub record: Option<WireRecord>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NameList {
    pub names: Vec<Name>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClientName {
    pub client: Name,
    pub router: Name,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AddressList {
    pub ips: Vec<Ip>,
}

/// What a router tells its neighbours, for their operators.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Greeting {
    pub router: Address,
    pub name: Option<Name>,
}

#[cfg(test)]
mod tests {
    use qspn_core::wire::overlay::{Payload, ServiceNumber};

    use super::*;
    use crate::record::{Statement, key_of};

    #[track_caller]
    fn assert_fixed<T: Serialize + for<'a> Deserialize<'a> + PartialEq>(value: T, hex: &str) {
        let payload = Payload::of(&value);
        assert_eq!(String::from_iter(payload.0.iter().map(|byte| format!("{byte:02x}"))), hex.replace(' ', ""));
        assert!(payload.read() == Some(value));
    }

    /// Release 2 reads every request as a question, and responds with no payload if it is none.
    #[test]
    fn no_other_services_request_reads_as_a_question() {
        let fetch = Payload::of(&Question::Fetch(Nothing {}));
        for number in 0..=u16::MAX {
            let read = fetch.clone().with_service(ServiceNumber(number)).read::<Question>();
            assert_eq!(read.is_some(), ServiceNumber(number) == ServiceNumber::NAMES);
        }
    }

    /// Later releases have to go on reading these.
    #[test]
    fn the_bytes_of_each_kind_are_fixed() {
        let (name, key): (Name, _) = ("a".parse().unwrap(), Bytes([7].into()));
        let (router, ip) = (Address::from_fn(1, |_| 5.into()), Ip([10, 0, 0, 1].into()));
        let record = WireRecord { statement: Payload(vec![1]), signature: key.clone(), elapsed: 9 };
        assert_fixed(Question::Store(record.clone()), "9201 93 c40101 c40107 09");
        assert_fixed(Question::Fetch(Nothing {}), "9202 90");
        let confirm = Confirm { name, key: key.clone(), claim: 3, rival: Some(router) };
        assert_fixed(Question::Confirm(confirm), "9203 94 c40161 c40107 03 9105");
        assert_fixed(Question::Recheck(Recheck { name, replicas: 6, dropped: None }), "9204 93 c40161 06 c0");
        assert_fixed(Question::NamesOf(NamesOf { ip: Some(ip) }), "9205 91 c4040a000001");
        let entrust = Entrust { record: record.clone(), holder: Some(router) };
        assert_fixed(Question::Entrust(entrust), "9206 92 93 c40101 c40107 09 9105");
        assert_fixed(Answer::Stored(Stored { holder: router, stands_in: true, other: None }), "9201 93 9105 c3 c0");
        assert_fixed(Answer::Fetched(Fetched { record: None, is_sure: true }), "9202 92 c0 c3");
        assert_fixed(Answer::Confirmed(Confirmed { record: Some(record) }), "9203 91 93 c40101 c40107 09");
        assert_fixed(Answer::Done(Nothing {}), "9204 90");
        assert_fixed(Answer::Names(NameList { names: vec![name] }), "9205 91 91 c40161");
        assert_fixed(Answer::Later(Nothing {}), "9206 90");
        assert_fixed(Question::Client(ClientName { client: name, router: name }), "9207 92 c40161 c40161");
        assert_fixed(Answer::Addresses(AddressList { ips: vec![ip] }), "9207 91 91 c4040a000001");
        assert_fixed(Answer::Client(ClientName { client: name, router: name }), "9208 92 c40161 c40161");
        assert_fixed(Greeting { router, name: Some(name) }, "92 9105 c40161");
        let (hosts, overrides) = (vec![ip], vec![8]);
        let statement =
            Statement { name, key, claim: 1, serial: 2, age: 3, life: 4, router, hosts, is_release: false, overrides };
        assert_fixed(statement, "9a c40161 c40107 01 02 03 04 9105 91c4040a000001 c2 9108");
        assert_eq!(key_of("Roof".parse().unwrap()), 0x3919_fced_2cfb_f1fb);
    }
}
