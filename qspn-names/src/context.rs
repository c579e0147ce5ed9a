//! The time of one input or timer, and what all parts of the machine share.

use fastrand::Rng;
use qspn_core::{
    Pace, Time,
    wire::overlay::{Payload, ServiceNumber},
};
use qspn_hier::{Address, Plan};
use qspn_overlay::{Class, Destination, Overlay};
use tracing::debug;

use crate::{
    limits::{MAX_REQUESTS, SIGNATURE_BURST, SIGNATURE_GAP},
    messages::NameNotice,
    name::Name,
    record::{Record, WireRecord, key_of},
    wire::{Confirm, Entrust, Question, Recheck},
};

pub(crate) struct Shared {
    pub plan: Plan,
    pub rng: Rng,
    pub signatures: Pace,
    pub refused: u64,
    pub forged: u64,
}

pub(crate) struct Context<'a> {
    pub now: Time,
    pub overlay: &'a mut Overlay,
    pub shared: &'a mut Shared,
    pub out: &'a mut dyn FnMut(NameNotice),
}

impl Context<'_> {
    /// Gives the token of its answer.
    pub fn ask(&mut self, destination: Destination, class: Class, question: &Question) -> u64 {
        self.overlay.request_for(self.now, ServiceNumber::NAMES, destination, class, Payload::of(question))
    }

    pub fn store(&mut self, record: &Record, replica: usize, class: Class) -> u64 {
        let question = Question::Store(record.to_wire(self.now));
        self.ask(Destination::Key(key_of(record.name), replica as u8), class, &question)
    }

    /// As [`Context::store`], for a record whose owner is away.
    pub fn entrust(&mut self, record: &Record, replica: usize, as_holder: bool) -> u64 {
        let holder = if as_holder { self.overlay.address() } else { None };
        let question = Entrust { record: record.to_wire(self.now), holder };
        self.ask(Destination::Key(key_of(record.name), replica as u8), Class::Upkeep, &Question::Entrust(question))
    }

    /// Asks a record's owner whether it still has the name. A rival gives its address.
    pub fn confirm(&mut self, record: &Record, is_rival: bool) -> u64 {
        let rival = if is_rival { self.overlay.address() } else { None };
        let question = Confirm { name: record.name, key: record.key.clone(), claim: record.claim, rival };
        self.ask(Destination::Node(record.router), Class::Lookup, &Question::Confirm(question))
    }

    /// Says whether there is room for a request that another router has caused.
    pub fn has_room(&mut self) -> bool {
        let has_room = self.overlay.open_requests() < MAX_REQUESTS;
        self.shared.refused += u64::from(!has_room);
        has_room
    }

    pub fn tell_to_recheck(&mut self, router: Address, name: Name, replicas: u8) {
        self.send_recheck(router, Recheck { name, replicas, dropped: None });
    }

    pub fn send_recheck(&mut self, router: Address, recheck: Recheck) {
        if self.has_room() {
            self.ask(Destination::Node(router), Class::Upkeep, &Question::Recheck(recheck));
        }
    }

    /// Says whether we can afford a signature for another router, and counts it. A slow router affords fewer.
    pub fn affords_signature(&mut self) -> bool {
        let affords = self.shared.signatures.admits(self.now, SIGNATURE_BURST, SIGNATURE_GAP + self.overlay.lag() / 4);
        self.shared.refused += u64::from(!affords);
        affords
    }

    /// `None` unless it is a sound record.
    pub fn verify(&mut self, wire: WireRecord) -> Option<Record> {
        let record = Record::verify(self.now, &self.shared.plan, wire);
        if record.is_none() {
            debug!("a name's record is ignored: it is malformed, or its signature does not hold");
            self.shared.forged += 1;
        }
        record
    }
}
