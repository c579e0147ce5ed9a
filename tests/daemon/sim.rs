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
    complaint(Folder::new("sim-broken-lossy").ntkd("sim line:8 --levels 2,2 --loss 1%"), &["an invariant is broken"]);
}

#[test]
fn a_bad_file_is_named_with_its_line() {
    let folder = Folder::new("sim-bad");
    folder.write("events.txt", "10 cut 0 1\n20 cut 0 nobody\n");
    complaint(folder.ntkd("sim line:3 --events events.txt"), &["events.txt", "2", "nobody"]);
    complaint(folder.ntkd("sim missing.json"), &["missing.json"]);
}

fn json(folder: &Folder, command: &str) -> Value {
    serde_json::from_str(&printed(folder.ntkd(&format!("{command} --json")))).unwrap()
}

#[test]
fn nodes_that_are_cut_off_are_counted_and_named() {
    let folder = Folder::new("sim-parts");
    folder.write("events", "10 cut 2 3\n40 restore 2 3\n70 kill 1\n");
    let outcome = json(&folder, "sim line:5 --events events");
    let rows = outcome["events"].as_array().unwrap().iter();
    assert!(rows.map(|it| (it["parts"].as_u64().unwrap(), it["cut_off"].as_u64().unwrap())).eq([
        (1, 0),
        (2, 2),
        (1, 0),
        (2, 1)
    ]));
    let text = printed(folder.ntkd("sim line:5 --events events"));
    assert!(text.contains(r#"ends in 2 parts, with 1 node cut off ("0"). After "cut 2 3" at 10.00 s"#), "{text}");
    let text = printed(folder.ntkd("sim line:3 --loss 100%"));
    assert!(text.contains("none: no pair delivers") && text.contains("ends in 3 parts"), "{text}");
}

#[test]
fn a_lossy_network_runs_for_its_duration_and_says_what_arrives() {
    let outcome = json(&Folder::new("sim-lossy"), "sim line:2 --loss 10% --duration 50s");
    assert_eq!(outcome["simulated_s"], 50.0);
    let share = |key: &str| outcome["steady"][key].as_f64().unwrap();
    assert!(share("pairs_routed") > 0.99 && (share("packets_delivered") - 0.9).abs() < 0.01, "{outcome}");
    let outcome = json(&Folder::new("sim-hopeless"), "sim grid:3x3 --loss 70%");
    assert!(outcome["judged"] == false && outcome["simulated_s"] == 60.0, "{outcome}");
}

#[test]
fn events_of_one_instant_cut_nobody_off_in_between() {
    let folder = Folder::new("sim-instant");
    folder.write("events", "10 kill 1\n10 kill 0\n");
    assert!(printed(folder.ntkd("sim line:4 --events events")).contains("no event cuts any off"));
}

#[test]
fn losing_the_internet_is_in_the_verdict() {
    let folder = Folder::new("sim-offline");
    folder.write("events", "10 uplink 0 down\n20 uplink 0 up\n30 kill 0\n");
    let command = "sim line:4 --gateway 0 --events events";
    let outcome = json(&folder, command);
    assert!(outcome["events"].as_array().unwrap().iter().map(|it| &it["without_internet"]).eq(&[0, 4, 0, 3]));
    let text = printed(folder.ntkd(command));
    let verdict = r#"It ends with 3 nodes without Internet. After "uplink 0 down" at 10.00 s it had 4 nodes"#;
    assert!(text.contains(verdict), "{text}");
    assert!(!printed(folder.ntkd("sim line:4")).contains("Internet"));
}

#[test]
fn a_link_that_is_too_lossy_to_use_is_no_way_and_no_backup() {
    let folder = Folder::new("sim-unreliable");
    folder.write("net", "a b\nb c\nc a 95%\nc d 5%\nd far 90%\n");
    let outcome = json(&folder, "sim ./net --weak-points --report page.html");
    assert_eq!(outcome["unreliable_links"], serde_json::json!([["a", "c"], ["d", "far"]]));
    assert_eq!(outcome["unreliable_nodes"], serde_json::json!(["far"]));
    assert!((outcome["steady"]["pairs_routed"].as_f64().unwrap() - 12.0 / 20.0).abs() < 1e-9, "{outcome}");
    assert!(outcome["weak_points"].as_array().unwrap().iter().any(|it| it["nodes"] == serde_json::json!(["b"])));
    let page = folder.read("page.html");
    assert!(page.contains("Only unreliable links lead to 1 node") && page.contains("class=\"apart"));
}

#[test]
fn weak_points_are_ranked_by_their_harm() {
    let folder = Folder::new("sim-weak");
    folder.write("net.dot", "graph { uplink -- a -- b -- c -- a; c -- d -- e }");
    let outcome = json(&folder, "sim ./net.dot --weak-points --gateway uplink --report page.html");
    let worst = &outcome["weak_points"][0];
    assert!(worst["nodes"] == serde_json::json!(["uplink", "a"]) && worst["without_internet"] == 5, "{outcome}");
    let [boot] = &outcome["events"].as_array().unwrap()[..] else { panic!("the gateway is an event: {outcome}") };
    assert!(boot["delivering_s"].as_f64() > Some(0.0), "{outcome}");
    let page = folder.read("page.html");
    assert!(page.contains("<title>net.dot</title>") && page.contains("class=weak") && page.contains(".*.* "));
}

#[test]
fn no_output_overwrites_an_input() {
    let folder = Folder::new("sim-overwrite");
    folder.write("net", "a b\n");
    folder.write("events", "5 cut a b\n");
    for outputs in ["--report ./net", "--dump events", "--dump events --report out", "--dump same --report same"] {
        complaint(folder.ntkd(&format!("sim net --events events {outputs}")), &["would overwrite it"]);
    }
    complaint(folder.ntkd("explore net --report net"), &["would overwrite it"]);
    assert_eq!([folder.read("net"), folder.read("events")], ["a b\n", "5 cut a b\n"]);
}

#[test]
fn a_run_that_cannot_fit_says_so_at_once() {
    let mut limited = std::process::Command::new("prlimit");
    let output = limited.arg(format!("--as={}", 4u64 << 30)).arg(ntkd()).args(["sim", "geo:100000"]).output();
    complaint(output.unwrap(), &["GiB of memory", "--ignore-memory"]);
}
