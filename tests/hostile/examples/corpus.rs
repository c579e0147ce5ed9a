//! Writes the fuzz targets' first inputs into the folder that is given, one subfolder for each.

use std::{env, fs, io, path::PathBuf};

use ntkd_hostile::{fuzz, fuzz_dns, fuzz_report, names};

const TOPOLOGIES: [&str; 4] = [
    "source;target;delay (ms);loss\n\"a; z\";b;2,5;5%\nb;c;;\n",
    "# links\na\tb 20ms\nb -- c rate=1mbit\n",
    r#"{"nodes":[{"id":1},"b"],"links":[{"source":1,"target":"b","properties":{"delay_ms":3}},[1,2]]}"#,
    r#"<?xml version="1.0" encoding="latin1"?><graphml><key id="loss"><default>1&#37;</default></key><graph>
       <node id="a"/><edge source="a" target="&lt;"><data key="loss">0.5</data></edge></graph></graphml>"#,
];
const EVENTS: [&str; 2] =
    ["1.5 cut 0 1\n2min migrate \"2\" 1\n3 clone 0 2 # why\n", "time_ms,action,a,b\n1,kill,0,\n2,restore,1,2\n"];

fn main() -> io::Result<()> {
    let corpus = PathBuf::from(env::args_os().nth(1).unwrap_or("fuzz/corpus".into()));
    for (target, seeds) in [
        ("frame", fuzz::frame_seeds()),
        ("node", fuzz::node_seeds()),
        ("state", fuzz::state_seeds()),
        ("record", names::record_seeds()),
        ("dns", fuzz_dns::seeds()),
        ("report", fuzz_report::seeds()),
        ("topology", TOPOLOGIES.map(Vec::from).into()),
        ("events", EVENTS.map(Vec::from).into()),
    ] {
        fs::create_dir_all(corpus.join(target))?;
        for (number, seed) in seeds.iter().enumerate() {
            fs::write(corpus.join(target).join(format!("seed-{number}")), seed)?;
        }
    }
    Ok(())
}
