//! `ntkd sim` as a command. It needs no namespaces.

use ntkd_tests::*;
use serde_json::Value;

use crate::folder::Folder;

#[test]
fn the_same_seed_gives_the_same_run() {
    let folder = Folder::new("sim-seeds");
    let run = |seed: u32| {
        let text = printed(folder.ntkd(&format!("sim grid:4x4 --loss 2% --seed {seed} --dump dump.json")));
        (text, folder.read("dump.json"))
    };
    assert_eq!(run(7), run(7));
    assert_ne!(run(7).1, run(8).1);
}

#[test]
fn json_dump_and_report_describe_the_run() {
    let folder = Folder::new("sim-outputs");
    folder.write("ring.txt", "ash <b>elm\n<b>elm oak\noak yew\nyew ash\n");
    folder.write("events.txt", "30 cut oak yew\n");
    let text = printed(folder.ntkd("sim ring.txt --events events.txt --json --dump dump.json --report page.html"));
    let outcome: Value = serde_json::from_str(&text).unwrap();
    assert!(outcome["nodes"] == 4 && outcome["problems"] == Value::Array(Vec::new()), "{outcome}");
    assert!(outcome["events"][1]["at_s"] == 30.0 && outcome["events"][1]["delivering_s"].is_number(), "{outcome}");
    let dump: Value = serde_json::from_str(&folder.read("dump.json")).unwrap();
    assert!(["ash", "<b>elm", "oak", "yew", "10."].iter().all(|words| dump.to_string().contains(words)), "{dump}");
    let page = folder.read("page.html");
    assert!(page.contains("<svg") && page.contains(";elm<") && !page.contains("<b>elm"));
}

#[test]
fn a_broken_invariant_is_a_failure() {
    // Five nodes cannot have four addresses.
    let output = Folder::new("sim-broken").ntkd("sim line:5 --levels 2,2 --json");
    let outcome: Value = serde_json::from_slice(&output.stdout).unwrap();
    complaint(output, &["an invariant is broken", outcome["problems"][0].as_str().unwrap()]);
}

#[test]
fn a_bad_file_is_named_with_its_line() {
    let folder = Folder::new("sim-bad");
    folder.write("events.txt", "10 cut 0 1\n20 cut 0 nobody\n");
    complaint(folder.ntkd("sim line:3 --events events.txt"), &["events.txt", "2", "nobody"]);
    complaint(folder.ntkd("sim missing.json"), &["missing.json"]);
}
