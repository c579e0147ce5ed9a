use std::sync::Arc;

use qspn_hier::{Address, ArcId, Coordinate, Cost, Fingerprint, Hop, IdentityId, Plan, Scheme, Summary};

use super::*;
use crate::{load::Lag, signature::Bytes, trouble::Trouble};

/// A name and a frame in hexadecimal on each line. Later releases add lines, and must go on reading these.
const GOLDEN: &str = include_str!("../../golden/frames-1.txt");
const SENDER: Sender = Sender(0x0102_0304_0506_0007);
const ID: IdentityId = IdentityId(0x1122_3344_5566_7788);
const SUMMARY: Summary = Summary { fingerprint: Fingerprint { eldership: 3, id: ID }, nodes: 12 };

fn address() -> Address {
    Address::from_fn(3, |level| (200 - u32::from(level)).into())
}

fn golden(name: &str) -> Vec<u8> {
    let hex = GOLDEN.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')).unwrap_or_default();
    (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect()
}

fn decode(bytes: &[u8]) -> Result<Body, Malformed> {
    Frame::decode(bytes, &Plan::default().signed(Some(Scheme::Ed25519)), &Keyring::default()).map(|frame| frame.body)
}

fn etp(signed: bool) -> Etp {
    let bytes = |byte| Bytes([byte; 4].into());
    let claim = Claim { cost: Cost(100), serial: 9, signature: bytes(0xcc) };
    let crossing =
        Crossing { key: bytes(0xaa), tail: ID, tail_address: address(), admission: bytes(0xbb), onward: claim.clone() };
    let path = |hops: &[(u8, u32)]| {
        let hops: Box<_> = hops
            .iter()
            .map(|&(level, at)| Hop { gnode: Coordinate::new(level, at.into()), arc: ArcId(at << 20) })
            .collect();
        let crossings = hops.iter().map(|_| Arc::new(crossing.clone())).collect();
        let proof = Proof { crossings, leads: vec![(0, claim.clone())], aggregates: vec![(1, bytes(0xdd))] };
        Arc::new(Path {
            cost: Cost(100 * hops.len() as u32),
            hops,
            summary: SUMMARY,
            proof: signed.then(|| proof.into()),
        })
    };
    let mut etp =
        Etp { own: vec![(1, SUMMARY)], paths: vec![path(&[(0, 5)]), path(&[(0, 5), (2, 77)])], ..Etp::new(ID, true) };
    etp.withdrawn.push(Coordinate::new(1, 8.into()));
    if signed {
        etp.obituaries.push(Obituary { arc: ArcId(6), key: bytes(0xaa), signature: bytes(0xee) });
        etp.claims.push((1, claim));
    } else {
        etp.dead.push(ArcId(6));
    }
    etp
}

fn messages() -> Vec<(&'static str, Message)> {
    let (gnode, room) = (address(), [0, 2].into_iter().collect());
    let member =
        Member { fingerprint: SUMMARY.fingerprint, address: gnode, retiring: false, ready: true, room, scarce: room };
    let roster = Roster {
        system: SystemId(5),
        wants_reply: true,
        members: vec![member],
        candidate: Some(Candidate { id: 9, hops: 2 }),
        hub: false,
    };
    let signal = |body| Message::Signal(Signal { from: ID, to: IdentityId(2), token: 77, body });
    let ask = |question| signal(SignalBody::Ask(Ask { gnode, level: 1, question }));
    let reply = |answer| signal(SignalBody::Reply(Reply { answer }));
    let (holder, host) = (Holder { summary: SUMMARY }, Host { gateway: gnode, level: 1, block: 0 });
    let grant = Grant { place: gnode, level: 1, eldership: 4 };
    let search = Search { level: 0, changed: 1, budget: 8, steps: vec![Step { mover: gnode, host }] };
    let explore = Explore {
        level: 2,
        hops_left: 3,
        sought: Some(ID),
        without: None,
        block: Some(1),
        adjacent: true,
        patience: 4,
    };
    let set = SetName { gnode: Coordinate::new(1, 8.into()), digest: 9, count: 2 };
    let [added, removed] = ["192.168.7.0/24", "fd42::/16"].map(|text| PrefixList(vec![text.parse().unwrap()]));
    let contents = PrefixContents { digest: 9, base: 8, first: true, last: false, added, removed };
    let (way, work) = (Way { links: 2, cost: Cost(200) }, Construction { millis: 400 });
    let inspected = Inspected { holder: SUMMARY, id: ID, address: gnode, way, children: vec![1.into(), 8.into()] };
    let envelope = overlay::Envelope { to: SENDER, token: 77, is_lookup: true, trail: vec![0, 300] };
    let payload = overlay::Payload(vec![1, 2]);
    let request =
        |target| Message::Request(overlay::Request { envelope: envelope.clone(), target, payload: payload.clone() });
    let key = overlay::KeyTarget { key: 9, replica: 2, gnode, level: 1, together: 5, is_diverted: false };
    let announcer = overlay::AnnouncerTarget { ip: overlay::Ip([192, 168, 7, 1].into()) };
    let departures = vec![overlay::Departure { gnode, level: 1, id: ID, millis: 20 }];
    vec![
        ("request-node", request(overlay::Target::Node(overlay::NodeTarget { address: gnode }))),
        ("request-key", request(overlay::Target::Key(key))),
        ("request-announcer", request(overlay::Target::Announcer(announcer))),
        (
            "response",
            Message::Response(overlay::Response { envelope: envelope.clone(), payload: Some(payload.clone()) }),
        ),
        ("bulletin", Message::Bulletin(overlay::Bulletin { departures, greeting: None })),
        (
            "acks",
            Message::Acks(Acks {
                from: ID,
                wanted: 3,
                given: vec![Ack { to: IdentityId(2), interface: 7, token: 4, except: vec![5.into()] }],
            }),
        ),
        ("roster", Message::Roster(roster)),
        ("etp", Message::Etp(etp(false))),
        ("signed-etp", Message::Etp(etp(true))),
        ("etp-request", Message::EtpRequest(EtpRequest { from: ID, to: IdentityId(2) })),
        (
            "admission",
            Message::Admission(Admission {
                from: ID,
                to: IdentityId(2),
                key: Bytes([1].into()),
                signature: Bytes([2].into()),
            }),
        ),
        ("features", Message::Features(Features::ROSTER_REQUESTS)),
        ("roster-request", Message::RosterRequest(RosterRequest::new(vec![SENDER]))),
        ("prefix-digests", Message::PrefixDigests(PrefixDigests { from: ID, full: true, sets: vec![set] })),
        ("prefix-request", Message::PrefixRequest(PrefixRequest { to: ID, digest: 9, base: 8 })),
        ("prefix-contents", Message::PrefixContents(contents)),
        ("ask-holder", ask(Question::Holder(Nothing {}))),
        ("ask-place", ask(Question::Place(Place { alone: true }))),
        ("ask-yield", ask(Question::Yield(holder))),
        ("ask-migrate", ask(Question::Migrate(host))),
        ("reply-holder", reply(Answer::Holder(holder))),
        ("reply-granted", reply(Answer::Granted(grant))),
        ("reply-no", reply(Answer::No(Nothing {}))),
        ("reply-busy", reply(Answer::Busy(Nothing {}))),
        ("explore", signal(SignalBody::Explore(explore))),
        ("echo", signal(SignalBody::Echo(Echo { neighbours: 2, host: Some(host), ..Echo::default() }))),
        (
            "move",
            signal(SignalBody::Move(Move { block: 0, vacated: 1, grant: Some(grant), eldest: 2, migration: true })),
        ),
        ("search", signal(SignalBody::Search(search.clone()))),
        ("found", signal(SignalBody::Found(search))),
        ("plea", signal(SignalBody::Plea(Plea { level: None, budget: 4 }))),
        ("consent", Message::Consent(Consent::new(9))),
        ("ask-inspect", ask(Question::Inspect(Inspect { disputed: 2, wants_children: true, way }))),
        ("ask-offer-bridge", ask(Question::OfferBridge(BridgeOffer { rival: SUMMARY, cost: Cost(300), work }))),
        ("ask-build-bridge", ask(Question::BuildBridge(work))),
        ("ask-place-if-reserved", ask(Question::PlaceIfReserved(Place { alone: true }))),
        ("reply-inspected", reply(Answer::Inspected(inspected))),
        ("reply-agreed", reply(Answer::Agreed(Nothing {}))),
        ("reply-unsupported", reply(Answer::Unsupported(Nothing {}))),
        ("bridge-end", signal(SignalBody::BridgeEnd(BridgeEnd { address: gnode, highest: 2 }))),
        ("recheck", signal(SignalBody::Recheck(Recheck { level: 1 }))),
    ]
}

fn frames() -> Vec<(&'static str, Vec<u8>, Body)> {
    let (hello, repair) = (
        Hello { digest: Plan::default().digest(), count: 5, lag: Lag::NONE, rests: false },
        RepairRequest { to: SENDER, missing: vec![7, 8] },
    );
    let probe = LinkProbe {
        to: SENDER,
        digest: 1,
        is_answer: true,
        session: 2,
        echo: 3,
        stamp: 4,
        proved: true,
        loss: 1,
        beats: false,
    };
    let (resting, offering) = (Hello { rests: true, ..hello }, LinkProbe { beats: true, ..probe });
    let [next, wanted, shortest] = [5000, 200, 100].map(|millis| Millis::of(std::time::Duration::from_millis(millis)));
    let flags = BeatFlags::ASKS | BeatFlags::LARGE_FRAMES;
    let beat = Beat { count: 7, flags, next, wanted, shortest, packets: 50, loss: 3 };
    let size = SizeProbe { size: 1500, is_answer: false };
    let lagging = Hello { lag: Lag::of(std::time::Duration::from_millis(200)), ..hello };
    let mut frames = vec![
        ("hello", SENDER.hello(300, &hello, false), Body::Hello(hello)),
        ("probe", SENDER.probe(300, &probe, Padding::Small), Body::Probe(probe)),
        ("repair", SENDER.repair(300, &repair), Body::Repair(repair)),
        ("lagging-hello", SENDER.hello(300, &lagging, false), Body::Hello(lagging)),
        ("resting-hello", SENDER.hello(300, &resting, false), Body::Hello(resting)),
        ("probe-with-beats", SENDER.probe(300, &offering, Padding::None), Body::Probe(offering)),
        ("beat", SENDER.beat(300, &beat), Body::Beat(beat)),
        ("size-probe", SENDER.size_probe(300, size, 30), Body::Size(size)),
        ("settings", SENDER.settings(300, &Plan::default()), Body::Settings(Some(Box::default()))),
        ("goodbye", SENDER.goodbye(300), Body::Goodbye),
        ("piece", SENDER.piece(300, true, false, b"ab"), Body::Piece { first: true, last: false, bytes: b"ab".into() }),
    ];
    let framed =
        |(name, it): (_, Message)| (name, SENDER.messages(300, &it.encode()), Body::Messages(vec![Arc::new(it)], 0));
    frames.extend(messages().into_iter().map(framed));
    frames
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[test]
fn every_released_frame_is_read_and_written_as_it_was() {
    let written: String = frames().iter().map(|(name, bytes, _)| format!("{name} {}\n", hex(bytes))).collect();
    for (name, bytes, body) in frames() {
        assert_eq!(decode(&golden(name)), Ok(body), "{name}, of:\n{written}");
        assert_eq!(bytes, golden(name), "{name}");
    }
}

#[test]
fn a_sealed_frame_opens_with_either_key_and_with_no_bit_changed() {
    let keyring = |keys: &[u8]| Keyring::new(keys.iter().map(|&byte| [byte; 32]).collect()).unwrap();
    let open = |bytes: &[u8], keys| Frame::decode(bytes, &Plan::default(), &keyring(keys)).map(|frame| frame.counter);
    let sealed = golden("sealed-hello");
    assert_eq!(hex(&Frame::seal(&golden("hello"), &keyring(&[1, 2]), 258)), hex(&sealed));
    assert_eq!([open(&sealed, &[1]), open(&sealed, &[3, 2])], [Ok(Some(258)), Ok(Some(258))]);
    assert_eq!(open(&sealed, &[3]), Err(Malformed::Locked(Trouble::WrongKey)));
    assert_eq!(open(&sealed, &[]), Err(Malformed::Locked(Trouble::NeedsKey)));
    assert_eq!(open(&golden("hello"), &[1]), Err(Malformed::Locked(Trouble::NoKey)));
    // All but the second tag, which the first key does not look at.
    for bit in 0..8 * (sealed.len() - 13) {
        let mut altered = sealed.clone();
        altered[bit / 8] ^= 1 << (bit % 8);
        assert!(open(&altered, &[1]).is_err(), "bit {bit}");
    }
}

#[test]
fn what_a_later_version_adds_is_skipped() {
    let later = [(99, ("new", [1, 2])).pack(), (3, (ID, 2, "new field"), "new too").pack()].concat();
    let known = Message::EtpRequest(EtpRequest { from: ID, to: IdentityId(2) });
    assert_eq!(decode(&SENDER.messages(1, &later)), Ok(Body::Messages(vec![Message::Unknown.into(), known.into()], 0)));
    let hello = [&b"nq\x01"[..], &(SENDER, 1, 1, "new").pack(), &(7, 8, 0, false, "new").pack()].concat();
    assert_eq!(decode(&hello), Ok(Body::Hello(Hello { digest: 7, count: 8, lag: Lag::NONE, rests: false })));
    assert_eq!(decode(&[&b"nq\x01"[..], &(SENDER, 1, 99).pack()].concat()), Ok(Body::Unknown));
    assert_eq!(decode(b"nq\x02"), Err(Malformed::Version(2)));
    let holder = (4, (ID, 2, 77, (2, ((1, (((3, ID, "new"), 12, "new"),)),)))).pack();
    let (_, known) = messages().into_iter().find(|(name, _)| *name == "reply-holder").unwrap();
    assert_eq!(decode(&SENDER.messages(1, &holder)), Ok(Body::Messages(vec![known.into()], 0)));
}

#[test]
fn lengths_and_depths_that_no_frame_could_have_are_refused() {
    let endless = [&SENDER.goodbye(1)[..14], &[3, 0x92, 1, 0xdd, 0xff, 0xff, 0xff, 0xff]].concat();
    let with = |list: &[u8]| decode(&[&endless[..17], list].concat());
    assert_eq!(with(&[0x91, 7]), Ok(Body::Repair(RepairRequest { to: Sender(1), missing: vec![7] })));
    assert_eq!([decode(&endless), with(&[0x91, 0xff])], [Err(Malformed::Contents), Err(Malformed::Contents)]);
    let nested = |depth| decode(&SENDER.messages(1, &[&[0x92, 99][..], &vec![0x91; depth], &[0]].concat()));
    assert_eq!((nested(8).is_ok(), nested(1000)), (true, Err(Malformed::Contents)));
}

/// A reply from its `[kind, fields]`, as a neighbour sends it.
fn reply_with(answer: &[u8]) -> Vec<u8> {
    [&[0x92, 4, 0x94, 1, 2, 77, 0x92, 2, 0x91], answer].concat()
}

fn relayed(message: &[u8]) -> Result<Vec<u8>, Malformed> {
    let Body::Messages(messages, 0) = Body::messages(message, &Plan::default())? else { panic!("unfit") };
    Ok(messages.iter().flat_map(|message| message.encode()).collect())
}

#[test]
fn an_unknown_answer_is_kept_up_to_a_size_and_a_depth() {
    let sized = |size: usize| [&[0x92, 99, 0xc5][..], &(size as u16 - 5).to_be_bytes(), &vec![7; size - 5]].concat();
    let nested = |depth| [&[0x92, 99][..], &vec![0x91; depth], &[0]].concat();
    for kept in [sized(Opaque::MAX_BYTES), nested(15), vec![0x91, 99]] {
        assert_eq!(relayed(&reply_with(&kept)), Ok(reply_with(&kept)));
    }
    assert_eq!(relayed(&reply_with(&sized(Opaque::MAX_BYTES + 1))), Ok(reply_with(&[0x92, 0, 0xc0])));
    assert_eq!(relayed(&reply_with(&nested(16))), Err(Malformed::Contents));
}

#[test]
fn kind_0_from_an_old_relay_stays_unknown() {
    let body = SignalBody::Reply(Reply { answer: Answer::Unknown });
    let message = Message::Signal(Signal { from: ID, to: ID, token: 1, body });
    assert_eq!(decode(&SENDER.messages(1, &message.encode())), Ok(Body::Messages(vec![message.into()], 0)));
}

trait Pack: serde::Serialize {
    fn pack(&self) -> Vec<u8> {
        rmp_serde::to_vec(self).unwrap()
    }
}

impl<T: serde::Serialize> Pack for T {}

#[test]
fn a_position_that_the_network_lacks_spoils_only_its_own_message() {
    let small = Plan::new("16,16,16".parse().unwrap(), None, Some(Plan::DEFAULT_IPV6), false).unwrap();
    let [(_, roster), _, _, (_, request), ..] = &messages()[..] else { unreachable!() };
    let bytes = SENDER.messages(1, &[roster.encode(), request.encode()].concat());
    let frame = Frame::decode(&bytes, &small, &Keyring::default()).unwrap();
    assert_eq!(frame.body, Body::Messages(vec![request.clone().into()], 1));
}
