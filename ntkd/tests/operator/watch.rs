//! `ntkd watch`, with readers that keep up and readers that do not.

use std::{
    fs::{self, File},
    io::{BufRead, BufReader, Write},
    os::unix::net::UnixStream,
};

use qspn_lab::mesh::isolated;
use serde_json::Value;

use crate::node::{ALL_INTERFACES, Node, PATIENCE, line, until, until_delivered};

/// Gives the answer, and the lines after it.
fn request(node: &Node, command: &str) -> (String, impl Iterator<Item = String> + use<>) {
    let mut stream = UnixStream::connect(node.folder.join("socket")).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    writeln!(stream, r#"{{"command":"{command}"}}"#).unwrap();
    let mut lines = BufReader::new(stream).lines().map(Result::unwrap);
    (lines.next().unwrap(), lines)
}

#[test]
fn events_stream_whatever_the_log_level() {
    isolated(|| {
        let mesh = line(2);
        let mut node = Node::start(&mesh, 0, &format!("{ALL_INTERFACES}log_level = 'error'"));
        let file = node.folder.join("events");
        let mut command = node.command(&["watch", "--json"]);
        let mut watcher = mesh.spawn(0, command.stdout(File::create(&file).unwrap())).unwrap();
        let has = |topic: &str, words: &str| {
            let text = fs::read_to_string(&file).unwrap();
            let mut events = text.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
            events.any(|event| event["topic"] == topic && event["message"].as_str().unwrap().contains(words))
        };
        until("the watcher is attached", || has("watch", "watching"));
        let other = Node::start(&mesh, 1, ALL_INTERFACES);
        until("the neighbour and its route are told", || has("neighbour", "is up") && has("route", "on mesh0"));
        drop(other);
        until("their loss is told", || has("neighbour", "is down") && has("route", "is removed"));
        assert_eq!(node.log(), "");
        node.process.terminate(PATIENCE).unwrap();
        until("the watcher ends", || watcher.try_wait().unwrap().is_some_and(|status| status.code() == Some(1)));
    });
}

#[test]
fn a_slow_reader_stalls_nothing_and_is_told_how_much_it_missed() {
    // Each reload is one event, and these are more than the socket and the backlog hold.
    const EVENTS: usize = 4000;
    isolated(|| {
        let mesh = line(2);
        let nodes = [0, 1].map(|host| Node::start(&mesh, host, ALL_INTERFACES));
        until_delivered(&mesh, 0, 1);
        let (_, mut slow) = request(&nodes[0], "watch");
        (0..EVENTS).for_each(|_| assert!(request(&nodes[0], "reload").0.contains("applied")));
        until_delivered(&mesh, 0, 1);
        let (mut seen, mut missed) = (0, 0);
        while seen + missed < EVENTS {
            let line = slow.next().unwrap();
            seen += usize::from(line.contains("reloaded"));
            missed +=
                line.split_once("missed ").map_or(0, |(_, rest)| rest.split(' ').next().unwrap().parse().unwrap());
        }
        assert!(missed > 0);

        let others = Vec::from_iter((1..8).map(|_| request(&nodes[0], "watch")));
        assert!(request(&nodes[0], "watch").0.contains("8 clients are watching"));
        drop(others);
        until("their places are free", || request(&nodes[0], "watch").0.contains("\"ok\""));
    });
}
