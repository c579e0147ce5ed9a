//! The bodies of the fuzz targets, and sound inputs to start from. Each body says how much of its input was taken.

use std::time::Duration;

use qspn_core::{
    PortId, Time,
    radar::{PacketSize, RadarInput},
    wire::{
        Ask, BridgeEnd, BridgeOffer, Construction, Etp, Frame, Holder, Host, Inspect, Keyring, Malformed, Message,
        Move, Nothing, Place, Plea, Question, Recheck, Search, Signal, SignalBody, Step, Way,
    },
};
use qspn_hier::{Cost, Levels, Plan, Scheme, Summary};
use qspn_identity::{Effect, Notice, SystemInput};
use qspn_names::{Claim, NameInput, NameKey, NameSettings};
use qspn_prefix::{Policy, PrefixInput};

use crate::{Lan, Node, Sent, endpoint, plan, state};

const LEVELS: &str = "4,4,4";
const LIAR: usize = 0;
const VICTIM: usize = 1;
const WIRE: PortId = PortId(0);

/// The kinds of step in an input of [`node`].
const MESSAGE: u8 = 0;
const FRAME: u8 = 1;
const WAIT: u8 = 2;
const MIGRATE: u8 = 3;
const MAX_STEPS: usize = 64;
const MODES: u8 = 8;

fn keys() -> Keyring {
    Keyring::new(vec![[1; 32], [2; 32]]).unwrap()
}

/// Decodes as an open, a signed and a closed mesh would.
pub fn frame(bytes: &[u8]) -> bool {
    let (open, none) = (plan(LEVELS), Keyring::default());
    let plain = Frame::decode(bytes, &open, &none);
    let signed = Frame::decode(bytes, &open.signed(Some(Scheme::Ed25519)), &none);
    assert_eq!(plain.as_ref().map(Frame::sender), signed.as_ref().map(Frame::sender));
    let sealed = Frame::decode(bytes, &open, &keys());
    assert!(plain.is_err() || sealed.is_err(), "a closed mesh takes an open frame");
    let foreign = Frame::decode(bytes, &open, &Keyring::new(vec![[3; 32]]).unwrap());
    assert!(matches!(foreign, Err(Malformed::Locked(_) | Malformed::Magic)), "parsed without the key: {foreign:?}");
    plain.is_ok() || sealed.is_ok()
}

fn announce(lan: &mut Lan, node: usize, prefix: &str) {
    let prefixes = Vec::from_iter([prefix, "::/0"].map(|text| text.parse().unwrap()));
    lan.nodes[node].apply(Effect::System(SystemInput::Prefixes(PrefixInput::Announce(prefixes))));
}

fn claim(lan: &mut Lan, node: usize) {
    let mut settings = NameSettings::default();
    settings.key = Some(NameKey::new([node as u8; 32]));
    settings.claims.push(Claim::new(format!("host{node}").parse().unwrap(), Vec::new()));
    lan.nodes[node].apply(Effect::System(SystemInput::Names(NameInput::Configure(settings))));
}

/// A line of three. The mode says where the first two part in the hierarchy, what the mesh has turned on, and whether
/// links have beats.
fn line(mode: u8, keys: &Keyring) -> Lan {
    let plan = match mode % MODES {
        7 => plan(LEVELS).signed(Some(Scheme::Ed25519)),
        4.. => Plan::new(LEVELS.parse().unwrap(), Some(Plan::DEFAULT_IPV4), None, true).unwrap(),
        _ => plan(LEVELS),
    };
    let places = match mode % 4 {
        0 => [[0, 0, 1], [0, 0, 0], [0, 1, 0]],
        1 => [[0, 1, 0], [0, 0, 0], [0, 0, 1]],
        2 => [[1, 0, 0], [0, 0, 0], [0, 1, 0]],
        _ => [[0, 0, 1], [0, 0, 0], [1, 0, 0]],
    };
    let mut lan = Lan::new(plan, keys, &places, &[(LIAR, VICTIM), (VICTIM, 2)]);
    for node in 0..3 {
        for port in [WIRE, PortId(1)].into_iter().filter(|_| mode.is_multiple_of(2)) {
            lan.nodes[node].apply(Effect::Radar(RadarInput::Watch(port, Some(PacketSize::new(1280, 48)))));
        }
        announce(&mut lan, node, &format!("192.168.{node}.0/24"));
        claim(&mut lan, node);
    }
    lan.run(3.0);
    assert_eq!(lan.nodes[VICTIM].map().routes.len(), 2);
    lan
}

/// A mode, then steps: what a working neighbour says, raw frames from its address, time, and an operator's orders.
pub fn node(bytes: &[u8]) -> usize {
    let Some((&mode, mut rest)) = bytes.split_first() else { return 0 };
    let mut lan = line(mode, &Keyring::default());
    let steps = (0..MAX_STEPS).take_while(|_| step(&mut lan, &mut rest).is_some()).count();
    lan.run(5.0);
    let victim = &lan.nodes[VICTIM];
    for Sent { frame, .. } in lan.recording(VICTIM, PortId(1)) {
        assert!(Frame::decode(&frame, &victim.plan, &Keyring::default()).is_ok(), "it passed on a malformed frame");
    }
    assert_eq!(lan.nodes[2].report().unsound, 0, "it passed on an unsound message");
    let is_ours = |ip| victim.plan.networks().any(|network| network.contains(ip));
    assert!(victim.routes.keys().all(|prefix| is_ours(prefix.start())), "it routes outside the mesh's prefixes");
    for notice in &victim.notices {
        if let Notice::PrefixRoutes(routes) = notice {
            let is_accepted = |prefix| Policy::default().judge(&victim.plan, prefix).is_ok();
            assert!(routes.iter().all(|route| is_accepted(route.prefix)), "it routes a prefix that it does not accept");
        }
    }
    assert!(victim.links().iter().any(|it| it.endpoint == endpoint(2) && it.trouble.is_none()), "it lost a bystander");
    steps
}

fn step(lan: &mut Lan, rest: &mut &[u8]) -> Option<()> {
    match rest.split_off_first()? % 4 {
        MESSAGE => {
            let mut reader = rmp_serde::Deserializer::new(&mut *rest);
            reader.set_max_depth(16);
            lan.nodes[LIAR].say(WIRE, serde::Deserialize::deserialize(&mut reader).ok()?);
        }
        FRAME => {
            let length = u16::from_be_bytes([*rest.split_off_first()?, *rest.split_off_first()?]);
            lan.nodes[VICTIM].receive(WIRE, endpoint(LIAR), rest.split_off(..usize::from(length))?);
        }
        WAIT => lan.run(f64::from(*rest.split_off_first()?).powi(2) / 10_000.0),
        _ => lan.nodes[VICTIM].apply(Effect::System(SystemInput::Migrate(rest.split_off_first()? % 4))),
    }
    lan.run(0.002);
    Some(())
}

/// Loads a state file, and starts a node from whatever it yields.
pub fn state(bytes: &[u8]) -> bool {
    let Some(stored) = state::resume(bytes, Levels::default()) else { return false };
    let plan = plan(&Levels::default().to_string());
    let mut node = Node::new(Time::ZERO, plan, Keyring::default(), Some(stored), 1);
    while let Some(at) = node.deadline().filter(|&at| at - Time::ZERO < Duration::from_secs(30)) {
        node.wake(at.max(node.now));
    }
    assert!(plan.admits(&node.main().address));
    true
}

/// A line in which each node has tried to migrate and a link has failed, after `said` messages of the first node.
fn eventful(mode: u8, keys: &Keyring) -> (Lan, usize) {
    let mut lan = line(mode, keys);
    let said = lan.nodes[LIAR].said.len();
    announce(&mut lan, LIAR, "fd42::/48");
    for node in 0..3 {
        lan.nodes[node].apply(Effect::System(SystemInput::Migrate(mode % 2)));
        lan.run(2.0);
    }
    lan.cut.push(PortId(1));
    lan.run(3.0);
    (lan, said)
}

/// Real traffic of an open, a signed and a closed mesh.
pub fn frame_seeds() -> Vec<Vec<u8>> {
    let lans = [eventful(0, &Keyring::default()), eventful(7, &Keyring::default()), eventful(1, &keys())];
    let frames = lans.iter().flat_map(|(lan, _)| &lan.tape).map(|(_, sent)| sent.frame.to_vec());
    let mut frames = Vec::from_iter(frames);
    frames.sort_by_key(Vec::len);
    frames.dedup_by_key(|frame| frame.len());
    frames
}

/// What three nodes in a roomy mesh never have cause to say.
fn rare_signals(lan: &Lan) -> Vec<Message> {
    let (from, to) = (lan.nodes[LIAR].main(), lan.nodes[VICTIM].main());
    let host = Host { gateway: from.address, level: 0, block: 0 };
    let search = Search { level: 0, changed: 1, budget: 8, steps: vec![Step { mover: to.address, host }] };
    let rival = Holder { summary: Summary { fingerprint: from.fingerprint, nodes: 1 } };
    let ask = |level, question| SignalBody::Ask(Ask { gnode: to.address, level, question });
    let work = Construction { millis: 300 };
    let bodies = [
        ask(1, Question::Inspect(Inspect { disputed: 1, wants_children: true, way: Way::default() })),
        ask(1, Question::OfferBridge(BridgeOffer { rival: rival.summary, cost: Cost(100), work })),
        ask(1, Question::BuildBridge(work)),
        SignalBody::BridgeEnd(BridgeEnd { address: from.address, highest: 1 }),
        SignalBody::Recheck(Recheck { level: 1 }),
        ask(1, Question::Holder(Nothing {})),
        ask(1, Question::Place(Place { alone: true })),
        ask(0, Question::Yield(rival)),
        ask(0, Question::Migrate(host)),
        SignalBody::Search(search.clone()),
        SignalBody::Found(search),
        SignalBody::Plea(Plea { level: Some(1), budget: 8 }),
        SignalBody::Move(Move { block: 0, vacated: 0, grant: None, eldest: 0, migration: false }),
    ];
    (1..)
        .zip(bodies)
        .map(|(token, body)| Message::Signal(Signal { from: from.id(), to: to.id(), token, body }))
        .collect()
}

/// Real traffic again. Every run starts alike, so the ids and signatures in it are those of the live nodes.
pub fn node_seeds() -> Vec<Vec<u8>> {
    let message = |message: &Message| [vec![MESSAGE], rmp_serde::to_vec(message).unwrap()].concat();
    let frame = |it: &Sent| [&[FRAME], &(it.frame.len() as u16).to_be_bytes()[..], &it.frame].concat();
    let mut seeds = Vec::new();
    for mode in 0..MODES {
        let (lan, booted) = eventful(mode, &Keyring::default());
        let said = Vec::from_iter(lan.nodes[LIAR].said.iter().map(|(_, it)| message(it)));
        let frames = Vec::from_iter(lan.recording(LIAR, WIRE).iter().map(frame));
        let rare = Vec::from_iter(rare_signals(&line(mode, &Keyring::default())).iter().map(message));
        // The victim's own paths lead somewhere, which those of the end of a line do not.
        let borrowed = lan.nodes[VICTIM].said.iter().filter_map(|(_, it)| match it {
            Message::Etp(etp) if !etp.paths.is_empty() => Some(etp.clone()),
            _ => None,
        });
        let from = line(mode, &Keyring::default()).nodes[LIAR].main().id();
        let borrowed = Vec::from_iter(borrowed.map(|etp| message(&Message::Etp(Etp { from, ..etp }))));
        let runs = said[..booted].chunks(4).chain(said[booted..].chunks(12)).chain(frames.chunks(12));
        for steps in runs.chain(rare.chunks(1)).chain(borrowed.chunks(3)) {
            seeds.push([&[mode][..], &steps.concat(), &[MIGRATE, 0, WAIT, 50]].concat());
        }
    }
    seeds
}

pub fn state_seeds() -> Vec<Vec<u8>> {
    let unaddressed = br#"{"version":1,"id":"1","levels":"4,4","address":null,"eldership":4294967295}"#;
    vec![include_bytes!("../../../ntkd/golden/state-1.json").into(), unaddressed.into()]
}
