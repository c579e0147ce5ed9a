//! Readers and files that never answer. A FIFO stands in for a hung file system.

use std::{
    fs,
    io::{self, BufRead, BufReader, PipeReader, Read, Write},
    os::unix::net::UnixStream,
    thread,
};

use qspn_lab::mesh::{Mesh, Signal, isolated};

use crate::node::{ALL_INTERFACES, Node, PATIENCE, failure, line, ntkd, printed, run, until, until_delivered};

fn dropped(node: &Node) -> u64 {
    node.json(&["status"])["counters"]["log_lines_dropped"].as_u64().unwrap()
}

/// Host 0's daemon, with more in its log than the pipe and the queue hold.
fn with_stalled_log(mesh: &Mesh) -> (Node, PipeReader) {
    let ((reader, writer), mut command) = (io::pipe().unwrap(), ntkd(&[]));
    command.stderr(writer);
    let node = Node::launch(command, mesh, 0, ALL_INTERFACES);
    node.until_answers();
    // Each failed reload logs the unknown key.
    node.configure(&format!("{ALL_INTERFACES}{} = 1", "x".repeat(2000)));
    for _ in 0..200 {
        let mut stream = UnixStream::connect(node.folder.join("socket")).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        writeln!(stream, r#"{{"command":"reload"}}"#).unwrap();
        BufReader::new(stream).read_line(&mut String::new()).unwrap();
    }
    assert!(dropped(&node) > 0);
    (node, reader)
}

fn make_fifo(mesh: &Mesh, name: &str) {
    let path = mesh.folder(0).join(name);
    let _ = fs::remove_file(&path);
    run(mesh, 0, &format!("mkfifo {}", path.display()));
}

#[test]
fn a_stalled_log_stops_neither_routing_nor_the_exit() {
    isolated(|| {
        let mesh = line(2);
        let (mut node, _reader) = with_stalled_log(&mesh);
        let _other = Node::start(&mesh, 1, ALL_INTERFACES);
        until_delivered(&mesh, 0, 1);
        assert!(printed(node.ask(&["status"])).contains("lines dropped"));
        assert!(node.process.terminate(PATIENCE).unwrap().success());
        assert_eq!(mesh.leftovers(0).unwrap().total(), 0);
    });
}

#[test]
fn a_log_that_moves_again_says_what_it_dropped_and_ends_with_the_last_line() {
    isolated(|| {
        let mesh = line(2);
        let (mut node, reader) = with_stalled_log(&mesh);
        let mut reader = BufReader::new(reader);
        let notice = (&mut reader).lines().map(Result::unwrap).find(|line| line.contains("log lines")).unwrap();
        assert!(notice.contains(&format!("WARN dropped {} log lines", dropped(&node))), "{notice}");
        let reading = thread::spawn(move || {
            let mut rest = String::new();
            reader.read_to_string(&mut rest).map(|_| rest)
        });
        assert!(node.process.terminate(PATIENCE).unwrap().success());
        assert!(reading.join().unwrap().unwrap().ends_with("INFO stopped\n"));
    });
}

#[test]
fn a_reload_that_hangs_fails_and_holds_up_nothing() {
    isolated(|| {
        let mesh = line(2);
        let [mut node, _other] = [0, 1].map(|host| Node::start(&mesh, host, ALL_INTERFACES));
        until_delivered(&mesh, 0, 1);
        make_fifo(&mesh, "key");
        node.configure(&format!("{ALL_INTERFACES}key_file = 'key'"));
        assert!(failure(node.ask(&["reload"])).contains("does not answer"));
        node.until_problem("does not answer");
        node.reload(ALL_INTERFACES);
        node.until_well();
        assert_eq!(node.json(&["status"])["counters"]["neighbour_losses"], 0);

        make_fifo(&mesh, "ntkd.toml");
        node.process.signal(Signal::SIGHUP).unwrap();
        node.until_answers();
        assert!(node.process.terminate(PATIENCE).unwrap().success());
    });
}

#[test]
fn a_state_file_that_hangs_stops_neither_routing_nor_the_exit() {
    isolated(|| {
        for file in ["state.json", "state.json.new"] {
            let mesh = line(2);
            make_fifo(&mesh, file);
            let [mut node, _other] = [0, 1].map(|host| Node::start(&mesh, host, ALL_INTERFACES));
            until_delivered(&mesh, 0, 1);
            node.until_problem("the file system does not answer");
            assert!(node.process.terminate(PATIENCE).unwrap().success());
            until("all is cleaned up", || mesh.leftovers(0).unwrap().total() == 0);
        }
    });
}

#[test]
fn a_sysctl_journal_that_hangs_stops_neither_routing_nor_the_exit() {
    isolated(|| {
        for file in ["socket.sysctls", "socket.sysctls.new", "sysctls"] {
            let mesh = line(2);
            make_fifo(&mesh, file);
            let [mut node, _other] = [0, 1].map(|host| Node::start(&mesh, host, ALL_INTERFACES));
            until_delivered(&mesh, 0, 1);
            assert!(node.process.terminate(PATIENCE).unwrap().success());
            assert!(node.log().contains("sysctls\": the file system does not answer; "), "{file}");
            assert_eq!(mesh.leftovers(0).unwrap().total(), 0);
            let forwarding = mesh.inside(0, || fs::read_to_string("/proc/sys/net/ipv4/ip_forward")).unwrap();
            assert_eq!(forwarding.unwrap(), "0\n");
        }
    });
}
