//! `ntkd explore` and `ntkd experiments` as commands. A whole run of the latter takes too long for a test.

use ntkd_tests::*;
use serde_json::{Value, json};

use crate::folder::Folder;

#[test]
fn the_papers_cycle_is_traced_packet_by_packet() {
    let text = printed(Folder::new("explore-cycle").ntkd("explore ring:3 --max-routes all --trace"));
    assert_eq!(text.lines().filter(|line| line.contains(" tp ")).count(), 10, "{text}");
    for words in ["tp 0 1 2 0 1 2: nothing new, ends", "QSPN v2, no MaxRoutes", "yes, all 6 connected pairs"] {
        assert!(text.contains(words), "no {words:?} in:\n{text}");
    }
}

#[test]
fn json_trace_and_report_stay_apart() {
    let folder = Folder::new("explore-outputs");
    folder.write("line.txt", "ash elm 10ms\nelm oak 20ms\n");
    let output = folder.ntkd("explore line.txt --algorithm tp --starters ash,oak --json --trace --report page.html");
    assert!(String::from_utf8_lossy(&output.stderr).contains("tp ash elm oak: new route, ends"), "{output:?}");
    let outcome: Value = serde_json::from_str(&printed(output)).unwrap();
    assert_eq!(json!([outcome["starters"], outcome["packets"], outcome["time_s"]]), json!([["ash", "oak"], 4, 0.03]));
    let page = folder.read("page.html");
    assert!(page.contains("<svg") && page.contains("TP flood"));
}

#[test]
fn a_mistake_gets_one_line_with_its_cure() {
    let folder = Folder::new("explore-bad");
    for (words, said) in [
        ("explore line:3 --starters nobody", ["nobody", "such as"]),
        ("explore line:3 --upload 1", ["--upload", "NODE=RATE"]),
        ("explore line:3 --hops 2", ["--hops", "--algorithm ctp"]),
        ("explore line:3 --algorithm tp --max-routes 2", ["--max-routes", "--algorithm v2"]),
        ("explore line:3 --max-routes all --disjoint counters", ["--disjoint", "a number"]),
        ("experiments --report missing/page.html", ["cannot write", "missing/page.html"]),
    ] {
        complaint(folder.ntkd(words), &said);
    }
}
