//! The page for Prometheus.

use std::{
    fs::{self, File},
    io::{self, Read, Write},
    net::{TcpListener, TcpStream},
    process::Command,
};

use qspn_lab::mesh::{Mesh, isolated, skip};

use crate::node::{ALL_INTERFACES, Node, PATIENCE, line, printed, until, until_settled};

const ADDRESS: &str = "127.0.0.1:9276";

fn start(mesh: &Mesh) -> Node {
    Node::start(mesh, 0, &format!("{ALL_INTERFACES}metrics = '{ADDRESS}'"))
}

fn connect(mesh: &Mesh) -> TcpStream {
    let stream = mesh.inside(0, || TcpStream::connect(ADDRESS)).unwrap().unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

/// Empty if the daemon hangs up.
fn fetch(mesh: &Mesh, request: &str) -> String {
    let (mut stream, mut response) = (connect(mesh), String::new());
    let _ =
        write!(stream, "{request} HTTP/1.1\r\nHost: test\r\n\r\n").and_then(|()| stream.read_to_string(&mut response));
    response
}

/// The page has a head for every metric, even for one with no sample.
fn assert_documented(page: &str) {
    let (gauges, counters) = include_str!("../../../docs/reference/metrics.md").split_once("## Counters").unwrap();
    let mut listed = Vec::new();
    for (text, kind) in [(gauges, "gauge"), (counters, "counter")] {
        let first_cells = text.lines().filter_map(|row| row.strip_prefix('|')?.split('|').next());
        let names = first_cells.flat_map(|cell| cell.split('`').skip(1).step_by(2));
        listed.extend(names.map(|name| format!("{name} {kind}")));
    }
    let served = Vec::from_iter(page.lines().filter_map(|line| line.strip_prefix("# TYPE ")));
    for metric in &served {
        assert_eq!(listed.iter().filter(|it| it == metric).count(), 1, "the manual should list {metric} once");
    }
    if cfg!(feature = "names") {
        for metric in &listed {
            assert!(served.contains(&metric.as_str()), "the manual lists {metric}, which is not served");
        }
    }
}

#[test]
fn a_problem_has_one_code_in_the_json_and_the_metrics() {
    isolated(|| {
        let mesh = line(2);
        let node = start(&mesh);
        until("an address", || node.json(&["status"])["phase"] == "placed");
        let page = fetch(&mesh, "GET /metrics");
        let samples = Vec::from_iter(page.lines().filter(|line| line.starts_with("ntkd_problems")));
        assert_eq!(samples, [r#"ntkd_problems{code="no_neighbours"} 1"#]);
        let status = node.json(&["status"]);
        let [code, cause, cure] = ["code", "cause", "cure"].map(|key| &status["problem_details"][0][key]);
        assert_eq!(code, "no_neighbours");
        assert_eq!(status["problems"][0], format!("{}: {}", cause.as_str().unwrap(), cure.as_str().unwrap()));
    });
}

#[test]
fn the_page_is_off_by_default_and_passes_promtool() {
    isolated(|| {
        let mesh = line(2);
        let nodes = [start(&mesh), Node::start(&mesh, 1, ALL_INTERFACES)];
        until_settled(&mesh, &nodes[0], 1);
        for table in ["tcp", "tcp6"] {
            let sockets = fs::read_to_string(format!("/proc/{}/net/{table}", nodes[1].process.id())).unwrap();
            assert_eq!(sockets.lines().count(), 1, "{sockets}");
        }
        let response = fetch(&mesh, "GET /metrics");
        let (head, page) = response.split_once("\r\n\r\n").unwrap();
        assert!(head.starts_with("HTTP/1.1 200") && head.contains(&format!("Content-Length: {}\r", page.len())));
        for sample in ["ntkd_well 1", "ntkd_routes 1", "ntkd_interface_up{interface=\"mesh0\"} 1", "ntkd_link_up{"] {
            assert!(page.lines().any(|line| line.starts_with(sample)), "{sample} is not in {page}");
        }
        for sample in ["ntkd_prefixes{state=\"taken\"} 0", "ntkd_internet_route{family=\"ipv6\"} 0"] {
            assert!(page.lines().any(|line| line == sample), "{sample} is not in {page}");
        }
        assert_eq!(page.contains("\nntkd_names{state=\"lost\"} 0\n"), cfg!(feature = "names"));
        assert_documented(page);

        let file = nodes[0].folder.join("page");
        fs::write(&file, page).unwrap();
        match Command::new("promtool").args(["check", "metrics"]).stdin(File::open(file).unwrap()).output() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                skip("promtool is not installed, so the page's form is not checked");
            }
            output => assert_eq!(printed(output.expect("promtool runs")), ""),
        }
    });
}

#[test]
fn a_taken_port_is_waited_for_and_a_reload_moves_the_page() {
    isolated(|| {
        let mesh = line(2);
        let taken = mesh.inside(0, || TcpListener::bind(ADDRESS)).unwrap().unwrap();
        let [node, _other] = [start(&mesh), Node::start(&mesh, 1, ALL_INTERFACES)];
        until_settled(&mesh, &node, 1);
        node.until_problem("cannot serve metrics on 127.0.0.1:9276");
        drop(taken);
        node.until_well();
        assert!(fetch(&mesh, "GET /metrics").contains("ntkd_well 1"));

        let listens = |address: &str| mesh.inside(0, || TcpStream::connect(address)).unwrap().is_ok();
        for late in ["192.0.2.1", "2001:db8::1"] {
            let address = std::net::SocketAddr::new(late.parse().unwrap(), 9276).to_string();
            assert_eq!(node.reload(&format!("{ALL_INTERFACES}metrics = '{address}'"))["applied"][0], "metrics");
            node.until_problem("until this host has that address");
            assert!(!listens(ADDRESS));
            mesh.set_address(0, late.parse().unwrap(), true).unwrap();
            node.until_well();
            assert!(listens(&address));
        }
        node.reload(&format!("{ALL_INTERFACES}metrics = '[::]:9276'"));
        until("all addresses are served", || listens(ADDRESS));
        node.reload(ALL_INTERFACES);
        until("none is", || !listens(ADDRESS));
        assert_eq!(node.json(&["status"])["well"], true);
    });
}

#[test]
fn silent_and_mistaken_clients_keep_nobody_out() {
    isolated(|| {
        let mesh = line(2);
        let _node = start(&mesh);
        let silent = Vec::from_iter((0..40).map(|_| connect(&mesh)));
        until("a scrape succeeds", || fetch(&mesh, "GET /metrics?x=1").contains("ntkd_uptime_seconds"));
        assert!(fetch(&mesh, "GET /").starts_with("HTTP/1.1 404"));
        assert!(fetch(&mesh, "POST /metrics").starts_with("HTTP/1.1 405"));
        assert!(fetch(&mesh, "HEAD /metrics").ends_with("\r\n\r\n"));
        assert_eq!(fetch(&mesh, &"x".repeat(20_000)), "");
        for mut client in silent {
            assert_eq!(client.read(&mut [0]).unwrap(), 0, "the daemon hangs up");
        }
    });
}
