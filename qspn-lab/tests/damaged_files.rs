//! A damaged file gives a sound result or a message that names it, and never a panic.

use qspn_lab::{events, topology::Topology};

const SAMPLES: [&str; 10] = [
    "digraph é { edge [loss=0.1] a:n -> {\"b\\\"\" c} -> <d<e>> [label=HNA]; /* x */ f, g -> h }",
    "Creator \"é\" graph [ node [ id 1 label \"&#233;\" ] node [ id 2 g [ x 1e+3 ] ] edge [ source 1 target 2 ] ]",
    "Table: Topology\nDest. IP\tLast hop IP\tLQ\tCost\na\tb\t1\tINFINITE\nb\tc\t1\t1\n",
    r#"{"collection":[{"type":"NetworkGraph","nodes":["a","b"],"links":[{"source":0,"target":1,"rtt_ms":1}]}]}"#,
    "Mesh\nsource;target;delay (ms);loss\n\"Köln; Süd\";b;2,5;5%\nb;c;;\n",
    "# links\na\tb 20ms\nb -- \"c \"\"d\" rate=1mbit # slow\n",
    r#"{"nodes":[{"id":1},"é"],"links":[{"source":1.0,"target":"é","properties":{"delay_µs":3}},[1,2]]}"#,
    r#"<?xml version="1.0" encoding="latin1"?><graphml><key id="loss"><default>1&#37;</default></key><graph>
       <node id="é"/><edge source="é" target="&lt;"><data key="loss">0.5</data></edge></graph></graphml>"#,
    "1.5 cut 0 1\n2min migrate \"2\" 1\n3 clone 0 2 # é\n",
    "time_ms,action,a,b\n1,kill,0,\n2,restore,1,2\n",
];

fn damage(rng: &mut fastrand::Rng) -> Vec<u8> {
    const PIECES: [&str; 14] = ["\"", "\n", "\r", ",", ";", "\t", " ", "#", "é", "\u{feff}", "<", "[", "1e999", "-"];
    let mut bytes = SAMPLES[rng.usize(..SAMPLES.len())].as_bytes().to_vec();
    for _ in 0..rng.usize(1..5) {
        let start = rng.usize(..=bytes.len());
        let end = bytes.len().min(start + rng.usize(..12));
        match rng.u8(..8) {
            0 => bytes.insert(start, rng.u8(..)),
            1 => bytes.truncate(start),
            2 => bytes.extend_from_within(start..end),
            3 => drop(bytes.drain(start..end)),
            _ => drop(bytes.splice(start..start, PIECES[rng.usize(..PIECES.len())].bytes())),
        }
    }
    bytes
}

#[test]
fn damage_never_panics() {
    let line = Topology::from_links(3, [(0, 1), (1, 2)]);
    for seed in 0..20_000 {
        let bytes = damage(&mut fastrand::Rng::with_seed(seed));
        match Topology::parse("file", &bytes) {
            Ok(read) => assert!(read.links.iter().all(|link| link.a < link.b && link.b < read.names.len()), "{seed}"),
            Err(error) => assert!(error.to_string().starts_with("file:"), "seed {seed}: {error}"),
        }
        match events::parse("file", &bytes, &line) {
            Ok(read) => assert!(read.is_sorted_by_key(|event| event.at), "seed {seed}"),
            Err(error) => assert!(error.to_string().starts_with("file:"), "seed {seed}: {error}"),
        }
    }
}
