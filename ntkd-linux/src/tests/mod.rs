//! Tests on the real kernel, each in namespaces of its own. iproute2 plays the operator and the witness.

mod forwarding;
mod host;
mod lans;
mod order;
mod partial;
mod prefixes;
mod problems;
mod repair;
mod tables;
mod tunnels;
mod weights;

use std::{
    fmt::{self, Write},
    fs,
    net::IpAddr,
    process::Command,
    sync::{Arc, Mutex},
    thread,
    time::{Duration, Instant},
};

use qspn_core::{
    Endpoint, PortId,
    kernel::{HostAddress, KernelChange, Lane, NextHop, Route},
};
use qspn_hier::{IdentityId, Plan};
use qspn_lab::mesh::{Leftovers, Medium, Mesh, isolated};
use tracing::{Event, Level, Metadata, Subscriber, field::Field, span};

use crate::{DEFAULT_METRIC, DEFAULT_PROTOCOL, Kernel, KernelOptions, LanNumbers, LanPool};

const LANE: Lane = Lane(IdentityId(0x11_2233_4455));

fn options(mesh: &Mesh, host: usize) -> KernelOptions {
    let networks = Plan::default().networks().collect();
    let lans = mesh.folder(host).join("lans");
    KernelOptions {
        networks,
        level_bits: 24,
        protocol: DEFAULT_PROTOCOL,
        metric: DEFAULT_METRIC,
        lan_pool: LanPool::new(b"", 1, drop),
        socket: mesh.folder(host).join("socket"),
        lan_numbers: LanNumbers::new(&fs::read(&lans).unwrap_or_default(), move |it| fs::write(&lans, it).unwrap()),
        journal: mesh.folder(host).join("sysctls"),
        old_journal: None,
    }
}

/// Opens the kernel of the host that the thread is in, with `mesh0` as port 0 and so on.
fn open(mesh: &Mesh, host: usize) -> Kernel {
    let mut kernel = Kernel::open(options(mesh, host)).unwrap();
    for (port, name) in (0..).zip(mesh.interfaces(host)) {
        kernel.attach(PortId(port), mesh.index(host, &name).unwrap());
    }
    kernel
}

/// Runs a test as host 0, which has the interfaces `mesh0` and `mesh1`.
fn on_a_host(test: impl FnOnce(&Mesh)) {
    isolated(|| {
        let mesh = Mesh::new(3, &[(0, 1), (0, 2)], Medium::Wired).unwrap();
        mesh.inside(0, || test(&mesh)).unwrap();
    });
}

/// What iproute2 prints, with single spaces.
#[track_caller]
fn ip(words: &str) -> String {
    let output = Command::new("ip").args(words.split(' ')).output().unwrap();
    assert!(output.status.success(), "ip {words}: {output:?}");
    String::from_utf8(output.stdout).unwrap().split_whitespace().collect::<Vec<_>>().join(" ")
}

/// All that has to do with routing on the host, for comparing one moment with another.
fn snapshot() -> Vec<String> {
    let listings = ["-4 route show table all proto 110", "-6 route show table all proto 110", "-4 rule", "-6 rule"];
    let mut lines: Vec<String> = listings.map(ip).into();
    for words in ["-o addr show lo", "neigh show nud permanent", "-br link show type macvlan"] {
        let output = Command::new("ip").args(words.split(' ')).output().unwrap();
        lines.extend(String::from_utf8(output.stdout).unwrap().lines().map(|line| {
            // A macvlan's state is unknown until its carrier first changes.
            line.replace("UNKNOWN", "UP     ")
        }));
    }
    lines.sort();
    lines
}

fn sysctl(path: &str) -> String {
    fs::read_to_string(format!("/proc/sys/net/{path}")).unwrap().trim().to_owned()
}

fn set_sysctl(path: &str, value: &str) {
    fs::write(format!("/proc/sys/net/{path}"), value).unwrap();
}

fn via(port: u32, gateway: &str) -> NextHop {
    NextHop { port: PortId(port), via: Endpoint::Ip(gateway.parse().unwrap()) }
}

fn via_mac(port: u32, mac: [u8; 6]) -> NextHop {
    NextHop { port: PortId(port), via: Endpoint::Mac(mac) }
}

fn route_in(lane: Option<Lane>, prefix: &str, next_hops: &[NextHop], source: Option<&str>) -> KernelChange {
    let route = Route { next_hops: next_hops.to_vec(), source: source.map(|ip| ip.parse().unwrap()) };
    KernelChange::Route { lane, prefix: prefix.parse().unwrap(), route: Some(route) }
}

fn route(prefix: &str, next_hops: &[NextHop]) -> KernelChange {
    route_in(None, prefix, next_hops, None)
}

fn withdraw(prefix: &str) -> KernelChange {
    KernelChange::Route { lane: None, prefix: prefix.parse().unwrap(), route: None }
}

fn addresses(current: &[&str], deprecated: &[&str]) -> KernelChange {
    let all = current.iter().map(|ip| (ip, true)).chain(deprecated.iter().map(|ip| (ip, false)));
    KernelChange::Addresses(all.map(|(ip, current)| HostAddress { ip: ip.parse().unwrap(), current }).collect())
}

fn ips(texts: &[&str]) -> Vec<IpAddr> {
    texts.iter().map(|ip| ip.parse().unwrap()).collect()
}

/// One of everything.
fn full_state() -> Vec<KernelChange> {
    let hops = [via(0, "fe80::1"), via_mac(1, [2, 0, 0, 0, 0, 2])];
    let mut changes = vec![addresses(&["10.0.0.1", "fd6e:746b::1"], &["10.255.0.1", "fd6e:746b:ff00::1"])];
    for (own, near, far, source) in [
        ("10.0.0.0/24", "10.0.1.0/24", "10.1.0.0/16", "10.0.0.1"),
        ("fd6e:746b::/48", "fd6e:746b:1::/48", "fd6e:746b:100::/40", "fd6e:746b::1"),
    ] {
        changes.extend([route(own, &[]), route_in(None, near, &hops[..1], Some(source))]);
        changes.extend([route_in(None, far, &hops, Some(source)), route_in(Some(LANE), far, &hops[1..], None)]);
    }
    changes.push(KernelChange::Lane { lane: LANE, ports: vec![PortId(0), PortId(1)] });
    changes
}

/// Serves the kernel as its actor would until it is at rest, and gives the number of comparisons that took.
#[track_caller]
fn settle(kernel: &mut Kernel) -> usize {
    for rounds in 0..5 {
        // Some notifications come from the kernel's work queues.
        thread::sleep(Duration::from_millis(30));
        kernel.on_readable();
        if kernel.repairs.schedule.deadline().is_none() {
            return rounds;
        }
        kernel.repair();
    }
    panic!("the kernel does not come to rest");
}

/// Those that there will be in a moment, if nothing changes.
fn problems(kernel: &Kernel) -> Vec<String> {
    kernel.problems(Instant::now() + crate::schedule::PROBLEM_GRACE).iter().map(ToString::to_string).collect()
}

fn has_problem(kernel: &Kernel, words: &str) -> bool {
    problems(kernel).iter().any(|problem| problem.contains(words))
}

#[track_caller]
fn eventually(mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < Duration::from_secs(10), "it never came to hold");
        thread::sleep(Duration::from_millis(5));
    }
}

/// The warnings that `work` logs.
fn warnings(work: impl FnOnce()) -> Vec<String> {
    struct Recorder(Arc<Mutex<Vec<String>>>);

    impl Subscriber for Recorder {
        fn enabled(&self, metadata: &Metadata) -> bool {
            *metadata.level() <= Level::WARN
        }
        fn event(&self, event: &Event) {
            let mut line = String::new();
            event.record(&mut |_: &Field, value: &dyn fmt::Debug| write!(line, "{value:?}").unwrap());
            self.0.lock().unwrap().push(line);
        }
        fn new_span(&self, _: &span::Attributes) -> span::Id {
            span::Id::from_u64(1)
        }
        fn record(&self, _: &span::Id, _: &span::Record) {}
        fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
        fn enter(&self, _: &span::Id) {}
        fn exit(&self, _: &span::Id) {}
    }

    let lines = Arc::default();
    tracing::subscriber::with_default(Recorder(Arc::clone(&lines)), work);
    lines.lock().unwrap().clone()
}
