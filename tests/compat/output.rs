//! Collects the JSON fields and the metrics that a binary really prints.

use std::{
    fs::{self, File},
    io::{Read, Write},
    net::TcpStream,
    path::Path,
    process::Command,
};

use ntkd_tests::*;
use serde_json::Value;

use crate::record::Facts;

pub const METRICS: &str = "127.0.0.1:9276";
/// Fields whose text is for programs, and so is promised too.
const KEYWORD_FIELDS: [&str; 10] =
    [".phase", ".role", ".verdict", ".state", ".refusal", ".family", ".way", ".uplink", ".outcome", ".result"];

/// Notes that the field at `path` exists and, unless it is null, its type. Then does so for all inside it.
pub fn add_fields(facts: &mut Facts, path: &str, value: &Value) {
    facts.insert(path.into());
    let kind = match value {
        Value::Null => return,
        Value::Bool(_) => "boolean",
        Value::Number(number) if number.is_f64() => "float",
        Value::Number(_) => "integer",
        Value::String(text) => {
            if KEYWORD_FIELDS.iter().any(|field| path.ends_with(field)) {
                facts.insert(format!("{path} = {text}"));
            }
            "string"
        }
        Value::Array(items) => {
            for item in items {
                add_fields(facts, &format!("{path}[]"), item);
            }
            "list"
        }
        Value::Object(fields) => {
            for (name, field) in fields {
                // A dump's routes are keyed by their prefixes.
                let name = if name.contains('/') { "PREFIX" } else { name };
                add_fields(facts, &format!("{path}.{name}"), field);
            }
            "object"
        }
    };
    facts.insert(format!("{path}: {kind}"));
}

#[track_caller]
fn add_json(facts: &mut Facts, name: &str, text: &[u8]) {
    let value = serde_json::from_slice(text).unwrap_or_else(|error| panic!("`{name}` printed no JSON: {error}"));
    add_fields(facts, name, &value);
}

/// A mesh that gives the optional fields of host 0 a value: it has a route to a node and to a g-node, a neighbour with
/// other levels, and an interface that is missing. Its daemons are `daemon`, and `client` asks them.
pub fn sample_mesh(daemon: &Path, client: &Path) -> Net {
    let mut net = Net::new(&[(0, 1), (0, 2), (1, 2), (0, 3)], Wired, "--internal-addresses --log-format json");
    net.install_everywhere(daemon);
    net.seat(&[[1, 2, 1], [1, 2, 2], [1, 3, 1]]);
    net.start_with(0, &format!("mesh* absent0 --metrics {METRICS}"));
    net.start_with(3, "mesh0 --levels 16,16");
    net.start_all();
    net.install_everywhere(client);
    net.await_among(&[0, 1, 2]);
    until("host 0 knows all its neighbours", || {
        let addressed = net.list(0, "neighbours").iter().filter(|it| it["address"].is_string()).count();
        addressed >= 2 && net.refuses_neighbour(0, "levels") && net.json(0, "status")["phase"] == "placed"
    });
    net
}

/// Of every command that talks to a daemon, and of the log. Each command must work without `--json` too.
pub fn daemon_fields(net: &Net, client: &Path) -> Facts {
    let mut facts = Facts::new();
    for words in ["status", "neighbours", "routes --all", "map", "identities", "route 1.2.1", "route 1.3.1"] {
        assert!(!printed(net.ntkd(0, words)).is_empty(), "`{words}` printed nothing");
        let command = words.split(' ').next().unwrap();
        add_json(&mut facts, command, printed(net.ntkd(0, &format!("{words} --json"))).as_bytes());
    }
    // An internal address, a vacant one, and one outside the mesh. Nothing is sent to them.
    for address in [net.internal_ips(1, 1)[0].to_string(), "1.2.9".into(), "192.0.2.1".into()] {
        add_json(&mut facts, "route", &net.ntkd(0, &format!("route {address} --json")).stdout);
    }
    add_json(&mut facts, "netjson", printed(net.ntkd(0, "map --format netjson")).as_bytes());
    add_json(&mut facts, "log", net.log(0).lines().next().unwrap().as_bytes());

    let events = net.mesh.folder(0).join("events");
    let mut watch = Command::new(client);
    watch.args(["watch", "--json", "--socket"]).arg(net.socket(0)).stdout(File::create(&events).unwrap());
    let _watcher = net.mesh.spawn(0, &mut watch).unwrap();
    until("`watch` prints an event", || fs::read_to_string(&events).unwrap().contains('\n'));
    add_json(&mut facts, "watch", fs::read_to_string(&events).unwrap().lines().next().unwrap().as_bytes());

    net.configure(1, "log_level = 'warn'\nmax_paths = 2");
    add_json(&mut facts, "reload", printed(net.ntkd(1, "reload --json")).as_bytes());
    printed(net.ntkd(1, "reload"));
    until("host 1 migrates", || {
        let output = net.ntkd(1, "migrate --json");
        if output.status.success() {
            add_json(&mut facts, "migrate", &output.stdout);
        }
        output.status.success()
    });
    facts
}

/// Of the commands that run on virtual time, in a scratch folder.
pub fn lab_fields(binary: &Path, folder: &Path) -> Facts {
    // The link from a node to itself gets a note.
    fs::write(folder.join("links.txt"), "a b\nb c\nc a\na a\n").unwrap();
    let mut facts = Facts::new();
    for words in [
        "sim links.txt --dump dump.json",
        "campaign --count 1",
        "experiments",
        // These two fill the optional fields.
        "explore links.txt --algorithm tp --starters a",
        "explore links.txt --algorithm routes --upload a=64kbit --starters a",
    ] {
        let output = Command::new(binary).current_dir(folder).args(words.split(' ')).arg("--json").output();
        add_json(&mut facts, words.split(' ').next().unwrap(), printed(output.unwrap()).as_bytes());
    }
    add_json(&mut facts, "dump", &fs::read(folder.join("dump.json")).unwrap());
    facts
}

/// The name, type and labels of each metric on a host.
pub fn metrics(net: &Net, host: usize) -> Facts {
    let mut stream = net.mesh.inside(host, || TcpStream::connect(METRICS)).unwrap().unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(b"GET /metrics HTTP/1.1\r\nHost: test\r\n\r\n").unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    let mut facts = Facts::new();
    for line in response.split_once("\r\n\r\n").unwrap().1.lines() {
        if let Some(name_and_type) = line.strip_prefix("# TYPE ") {
            facts.insert(name_and_type.replace(' ', ": "));
        } else if !line.starts_with('#') {
            let (name, rest) = line.split_once(['{', ' ']).unwrap();
            facts.insert(name.into());
            for label in rest.split(',').filter_map(|pair| Some(pair.split_once('=')?.0)) {
                facts.insert(format!("{name}{{{label}}}"));
            }
        }
    }
    facts
}
