//! `ntkd sim` as a command. It needs no namespaces.

use std::{
    fs,
    path::{Path, PathBuf},
    process::{Command, Output},
};

use ntkd_tests::*;
use serde_json::Value;

fn folder(name: &str) -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("sim-{name}"));
    let _ = fs::remove_dir_all(&folder);
    fs::create_dir_all(&folder).unwrap();
    folder
}

fn sim(folder: &Path, words: &str) -> Output {
    build();
    Command::new(ntkd()).current_dir(folder).arg("sim").args(words.split(' ')).output().unwrap()
}

#[test]
fn the_same_seed_gives_the_same_run() {
    let folder = folder("seeds");
    let run = |seed: u32| {
        let text = printed(sim(&folder, &format!("grid:4x4 --loss 2% --seed {seed} --dump dump.json")));
        (text, fs::read_to_string(folder.join("dump.json")).unwrap())
    };
    assert_eq!(run(7), run(7));
    assert_ne!(run(7).1, run(8).1);
}

#[test]
fn json_dump_and_report_describe_the_run() {
    let folder = folder("outputs");
    fs::write(folder.join("ring.txt"), "ash <b>elm\n<b>elm oak\noak yew\nyew ash\n").unwrap();
    fs::write(folder.join("events.txt"), "30 cut oak yew\n").unwrap();
    let text = printed(sim(&folder, "ring.txt --events events.txt --json --dump dump.json --report page.html"));
    let outcome: Value = serde_json::from_str(&text).unwrap();
    assert!(outcome["nodes"] == 4 && outcome["problems"] == Value::Array(Vec::new()), "{outcome}");
    assert!(outcome["events"][1]["at_s"] == 30.0 && outcome["events"][1]["delivering_s"].is_number(), "{outcome}");
    let dump: Value = serde_json::from_slice(&fs::read(folder.join("dump.json")).unwrap()).unwrap();
    assert!(["ash", "<b>elm", "oak", "yew", "10."].iter().all(|words| dump.to_string().contains(words)), "{dump}");
    let page = fs::read_to_string(folder.join("page.html")).unwrap();
    assert!(page.contains("<svg") && page.contains(";elm<") && !page.contains("<b>elm"));
}

#[test]
fn a_broken_invariant_is_a_failure() {
    // Five nodes cannot have four addresses.
    let output = sim(&folder("broken"), "line:5 --levels 2,2 --json");
    let outcome: Value = serde_json::from_slice(&output.stdout).unwrap();
    complaint(output, &["an invariant is broken", outcome["problems"][0].as_str().unwrap()]);
}

#[test]
fn a_bad_file_is_named_with_its_line() {
    let folder = folder("bad");
    fs::write(folder.join("events.txt"), "10 cut 0 1\n20 cut 0 nobody\n").unwrap();
    complaint(sim(&folder, "line:3 --events events.txt"), &["events.txt", "2", "nobody"]);
    complaint(sim(&folder, "missing.json"), &["missing.json"]);
}
