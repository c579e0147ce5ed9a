//! A router that is alone, and so holds every name. Anything can be put to it, in place of a question or of an answer.

use std::{net::IpAddr, time::Duration};

use qspn_core::{
    Time,
    kernel::NextHop,
    signature::{self, Bytes},
    wire::overlay::Payload,
};
use qspn_hier::{Address, IdentityId, Level};
use qspn_names::{
    Claim, ClaimState, Name, NameInput, NameKey, NameNotice, NameSettings, Names, NamesReport, Query, Resolution,
};
use qspn_overlay::{Class, Destination, Event, Overlay, PrefixWay, Routes};

use crate::plan;

pub(crate) struct NoRoutes;

impl Routes for NoRoutes {
    fn toward_gnode(&self, _: Address, _: Level) -> Vec<NextHop> {
        Vec::new()
    }

    fn toward_announcer(&self, _: IpAddr) -> PrefixWay {
        PrefixWay::NotAnnounced
    }
}

/// Its address is made from the number.
pub(crate) fn lone_overlay(number: u8, seed: u64) -> Overlay {
    let (mut overlay, id) = (Overlay::new(plan("256,4"), seed), IdentityId(1));
    overlay.add_identity(id, Address::from_fn(2, |level| (u32::from(number) * u32::from(level)).into()));
    overlay.set_siblings(Time::ZERO, id, Vec::new());
    overlay.set_main(Some(id));
    overlay
}

pub struct LoneRouter {
    now: Time,
    overlay: Overlay,
    names: Names,
    key: u8,
    pub notices: Vec<NameNotice>,
    /// Every question and answer that has passed.
    pub tape: Vec<Vec<u8>>,
    /// Takes the place of so many of the next answers.
    pub false_answers: (usize, Vec<u8>),
}

impl LoneRouter {
    /// Its key and its address are made from the number.
    pub fn new(number: u8, seed: u64) -> Self {
        let (plan, overlay) = (plan("256,4"), lone_overlay(number, seed));
        let (notices, tape, false_answers) = Default::default();
        Self { now: Time::ZERO, overlay, names: Names::new(plan, seed), key: number, notices, tape, false_answers }
    }

    pub fn tell(&mut self, input: NameInput) {
        self.names.handle(self.now, &mut self.overlay, input, &mut |notice| self.notices.push(notice));
        self.work();
    }

    /// Claims these names and no others. Gives the first question that this has caused, which stores a record.
    pub fn claim(&mut self, names: &[&str]) -> Vec<u8> {
        let (mut settings, before) = (NameSettings::default(), self.tape.len());
        settings.key = Some(NameKey::new([self.key; 32]));
        settings.claims = names.iter().map(|name| Claim::new(name.parse().unwrap(), Vec::new())).collect();
        settings.name_time = Duration::from_secs(80);
        self.tell(NameInput::Configure(settings));
        self.tape.get(before).cloned().unwrap_or_default()
    }

    /// Puts a question to it as each of a name's holders.
    pub fn ask(&mut self, name: &str, question: &[u8]) {
        let key = signature::id_of(&Bytes(name.as_bytes().into())).0;
        for replica in 0..3 {
            self.overlay.request(self.now, Destination::Key(key, replica), Class::Lookup, Payload(question.to_vec()));
        }
        self.work();
    }

    pub fn resolve(&mut self, name: &str) -> Resolution {
        self.tell(NameInput::Lookup(7, Query::Name(name.parse::<Name>().unwrap())));
        self.run(4);
        let resolved = self.notices.extract_if(.., |notice| matches!(notice, NameNotice::Resolved(..)));
        let [NameNotice::Resolved(7, resolution)] = &resolved.collect::<Vec<_>>()[..] else { panic!("not one result") };
        resolution.clone()
    }

    pub fn report(&self) -> NamesReport {
        self.names.report(self.now, &self.overlay)
    }

    pub fn state(&self) -> ClaimState {
        self.report().claims.remove(0).state
    }

    fn work(&mut self) {
        while let Some(mut event) = self.overlay.poll(self.now, &NoRoutes) {
            match &mut event {
                Event::Request(request) => self.tape.push(request.payload.0.clone()),
                Event::Response(_, Ok(answer)) if self.false_answers.0 > 0 => {
                    self.false_answers.0 -= 1;
                    answer.0.clone_from(&self.false_answers.1);
                }
                Event::Response(_, Ok(answer)) => self.tape.push(answer.0.clone()),
                _ => {}
            }
            self.names.handle_event(self.now, &mut self.overlay, event, &mut |notice| self.notices.push(notice));
        }
    }

    pub fn run(&mut self, seconds: u64) {
        let end = self.now + Duration::from_secs(seconds);
        for _ in 0..10_000 {
            let next = self.names.deadline(&self.overlay).into_iter().chain(self.overlay.deadline()).min();
            let Some(next) = next.filter(|&next| next <= end) else {
                self.now = end;
                return;
            };
            self.now = self.now.max(next);
            self.overlay.wake(self.now);
            self.names.wake(self.now, &mut self.overlay, &mut |notice| self.notices.push(notice));
            self.work();
        }
        panic!("a timer never stops firing");
    }
}

/// It holds the record of `roof`, which is router 1's.
fn holder() -> LoneRouter {
    let mut router = LoneRouter::new(2, 2);
    router.ask("roof", &LoneRouter::new(1, 1).claim(&["roof"]));
    router
}

/// The body of a fuzz target: the bytes are a question, a stored file, and an answer. Says whether they got
/// as far as the check of a record, and failed it.
pub fn record(bytes: &[u8]) -> bool {
    let mut router = holder();
    router.ask("roof", bytes);
    router.tell(NameInput::Restore(bytes.to_vec()));
    let is_read = router.report().forged > 0;
    let resolution = router.resolve("roof");
    let key = NameKey::new([1; 32]).id();
    assert!(
        matches!(&resolution, Resolution::Reserved(owner) if owner.key == key),
        "the record is gone: {resolution:?}"
    );

    router.false_answers = (12, bytes.to_vec());
    router.claim(&["attic", "roof"]);
    assert!(!matches!(router.resolve("roof"), Resolution::Found(owner) if owner.key == key), "its owner is not there");
    router.run(10);
    is_read
}

/// The questions, answers and files of other routers that claim `roof` too, and give it up.
pub fn record_seeds() -> Vec<Vec<u8>> {
    let (mut loser, mut other) = (holder(), LoneRouter::new(3, 3));
    loser.run(5);
    loser.claim(&["roof"]);
    loser.run(5);
    other.claim(&["roof", "attic"]);
    other.tell(NameInput::Lookup(1, Query::Address([10, 0, 0, 1].into())));
    other.claim(&[]);
    let stored =
        loser.notices.into_iter().filter_map(|it| if let NameNotice::Store(bytes) = it { Some(bytes) } else { None });
    let mut seeds = Vec::from_iter(loser.tape.into_iter().chain(other.tape).chain(stored));
    seeds.sort();
    seeds.dedup();
    seeds
}
