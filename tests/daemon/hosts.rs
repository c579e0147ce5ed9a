//! Hosts that misbehave: clocks, freezes, meddling administrators, and full or read-only file systems.

use std::{
    fs,
    path::{Path, PathBuf},
    thread,
    time::Duration,
};

use nix::mount::{MsFlags, mount};
use ntkd_tests::*;

/// A time namespace cannot shift the wall clock, so a preloaded library does.
fn libfaketime() -> Option<PathBuf> {
    let nested = fs::read_dir("/usr/lib").into_iter().flatten().flatten().map(|entry| entry.path());
    let folders = nested.chain(["/usr/lib", "/usr/lib64"].map(PathBuf::from));
    folders.map(|folder| folder.join("faketime/libfaketimeMT.so.1")).find(|library| library.exists())
}

#[test]
fn the_clock_starts_in_1970_and_jumps() {
    let Some(library) = libfaketime() else { return skip("libfaketime is not installed") };
    scenario(&[], || {
        let mut net = Net::new(TRIANGLE, Wired, "");
        let clock = net.mesh.folder(0).join("clock");
        let set_clock = |year: u32| {
            fs::write(clock.with_extension("new"), format!("@{year}-01-01 00:00:10")).unwrap();
            fs::rename(clock.with_extension("new"), &clock).unwrap();
        };
        set_clock(1970);
        let mut command = net.command(0, "mesh*");
        command.env("LD_PRELOAD", library).env("FAKETIME_TIMESTAMP_FILE", &clock).env("TZ", "UTC");
        command.env("FAKETIME_NO_CACHE", "1").env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
        net.launch(0, command);
        net.boot();
        assert!(net.log(0).starts_with("1970-"));
        net.await_hops(0, 1, 1);
        let before = net.ips();
        // Timers still run after a jump either way, and the log shows that the daemon saw it.
        set_clock(2037);
        net.mesh.cut(0).unwrap();
        net.await_hops(0, 1, 2);
        until("the link is given up", || net.logged(0, "is down: silent") > 0);
        set_clock(2001);
        net.mesh.restore(0).unwrap();
        net.await_hops(0, 1, 1);
        until("both jumps are in the log", || net.logged(0, "2037-01") > 0 && net.logged(0, "2001-01") > 0);
        assert_eq!(net.ips(), before);
    });
}

#[test]
fn a_frozen_daemon_is_routed_around_and_returns_to_its_address() {
    scenario(&[], || {
        let mut net = Net::seated(&[(0, 1), (1, 2), (2, 3), (3, 4), (4, 0)], Wired, "");
        net.await_hops(0, 2, 2);
        let before = net.ips();
        net.signal(1, Signal::SIGSTOP);
        net.await_hops(0, 2, 3);
        thread::sleep(Duration::from_secs(4));
        net.signal(1, Signal::SIGCONT);
        net.await_hops(0, 2, 2);
        net.await_all();
        assert_eq!(net.ips(), before);
    });
}

#[test]
fn what_someone_deletes_comes_back() {
    scenario(&["ip"], || {
        for flags in ["--transport udp", "--transport raw"] {
            let net = Net::seated(LINE, Wired, flags);
            let before = net.ips();
            for meddling in [
                format!("ip route delete {}", net.ip(2, V4)),
                format!("ip route replace blackhole {} metric 2000", net.ip(2, V4)),
                "ip -4 route flush proto 110".into(),
                "ip -6 route flush proto 110".into(),
                format!("ip address delete {}/32 dev lo", net.ip(1, V4)),
                format!("ip address delete {}/128 dev lo", net.ip(1, V6)),
                "ip link set lo down".into(),
                "ip neighbour flush dev mesh0 nud all".into(),
            ] {
                // A flush may complain that what it removes keeps coming back.
                net.mesh.inside(1, || tool(&meddling).output()).unwrap().unwrap();
                println!("{flags}: {meddling}");
                net.await_all();
            }
            net.set_sysctl(1, "ipv4/ip_forward", "0");
            net.await_all();
            net.set_sysctl(1, "ipv6/conf/all/forwarding", "0");
            net.await_all();
            assert_eq!(net.ips(), before);
        }
    });
}

#[test]
fn a_deletion_lost_in_a_netlink_overrun_is_repaired() {
    scenario(&["ip"], || {
        let mut net = Net::seated(LINE, Wired, "");
        let batch = net.mesh.folder(1).join("batch");
        fs::write(&batch, "link set spare mtu 1400\nlink set spare mtu 1500\n".repeat(1500)).unwrap();
        net.run(1, "ip link add spare up type veth");
        net.signal(1, Signal::SIGSTOP);
        net.run(1, &format!("ip -batch {}", batch.display()));
        let sockets = net.proc(1, "thread-self/net/netlink");
        let has_dropped = |line: &str| line.split_whitespace().nth(8) != Some("0");
        assert!(sockets.lines().skip(1).any(has_dropped), "no overrun:\n{sockets}");
        net.run(1, &format!("ip address delete {}/32 dev lo", net.ip(1, V4)));
        net.signal(1, Signal::SIGCONT);
        net.await_all();
    });
}

#[test]
fn a_refused_route_stops_no_other_and_is_tried_again() {
    scenario(&["ip"], || {
        let net = Net::seated(LINE, Wired, "--transport raw");
        let (routes, far) = (net.mesh.routes(1).unwrap(), net.ip(0, V4));
        let gateway = routes.iter().find(|route| route.prefix.start() == far).unwrap().next_hops[0].1.unwrap();
        // The kernel takes no local address as a gateway.
        net.run(1, &format!("ip address add {gateway}/32 dev mesh0 scope link"));
        net.run(1, &format!("ip address delete {}/32 dev lo", net.ip(1, V4)));
        until("the status says so", || net.has_problem(1, "the kernel refuses"));
        net.await_among(&[1, 2]);
        assert_eq!(net.hops(1, 0, V4), None);
        // Long enough for several retries.
        thread::sleep(Duration::from_secs(2));
        assert_eq!(net.logged(1, "WARN"), 1);
        net.run(1, &format!("ip address delete {gateway}/32 dev mesh0"));
        net.await_all();
        until("the status is well again", || net.json(1, "status")["well"] == true);
    });
}

#[test]
fn the_hosts_own_part_of_the_prefix_is_left_alone() {
    scenario(&["ip"], || {
        let mut net = Net::new(LINE, Wired, "--levels 4,4,4");
        net.seat(&[[0, 0, 0], [0, 0, 1], [0, 0, 2]]);
        net.run(1, "ip link add lan up type bridge");
        net.run(1, "ip address add 10.200.0.1/24 dev lan");
        net.run(1, "ip route add 10.201.0.0/16 via 10.200.0.2");
        // The prefix of one of the daemon's own unreachable routes.
        net.run(1, "ip route add 10.0.0.0/8 via 10.200.0.3");
        let (before, own) = (net.run(1, "ip route"), net.kernel(1).0);
        net.start_all();
        net.await_among(&[0, 2]);
        assert_eq!(net.logged(1, "set ipv4_prefix"), 1);
        let during = net.run(1, "ip route");
        assert!(before.lines().all(|line| during.contains(line)), "{during}");
        assert!(net.run(1, "ip route get 10.201.0.9").contains("via 10.200.0.2"));
        net.stop(1);
        assert_eq!((net.run(1, "ip route"), net.kernel(1).0), (before, own));
    });
}

#[test]
fn read_only_sysctls_give_one_warning_and_can_be_set_from_outside() {
    scenario(&[], || {
        let mut net = Net::new(LINE, Wired, "");
        for host in net.hosts() {
            for interface in net.mesh.interfaces(host).into_iter().chain(["all".into()]) {
                net.set_sysctl(host, &format!("ipv4/conf/{interface}/rp_filter"), "0");
            }
        }
        net.set_sysctl(1, "ipv4/ip_forward", "1");
        net.set_sysctl(1, "ipv6/conf/all/forwarding", "1");
        // Mounts are private to this test.
        let (none, flags) = (None::<&str>, MsFlags::MS_NOSUID | MsFlags::MS_NODEV | MsFlags::MS_NOEXEC);
        mount(Some("/proc/sys"), "/proc/sys", none, MsFlags::MS_BIND, none).unwrap();
        mount(none, "/proc/sys", none, flags | MsFlags::MS_BIND | MsFlags::MS_REMOUNT | MsFlags::MS_RDONLY, none)
            .unwrap();
        net.boot();
        net.stop(0);
        assert_eq!((net.logged(0, "cannot set /proc/sys"), net.logged(0, "WARN")), (1, 1));
    });
}

#[test]
fn a_program_that_keeps_removing_routes_is_a_problem_until_it_stops() {
    scenario(&["ip"], || {
        let net = Net::seated(PAIR, Wired, "");
        until("the status says so", || {
            net.mesh.inside(0, || tool("ip -4 route flush proto 110").output()).unwrap().unwrap();
            net.has_problem(0, "another program keeps removing")
        });
        until("the status is well again", || net.json(0, "status")["well"] == true);
        net.await_all();
    });
}

#[test]
fn the_status_answers_while_the_kernels_thread_is_stalled() {
    scenario(&["ip", "mkfifo"], || {
        let net = Net::seated(PAIR, Wired, "");
        // That thread journals a new interface's sysctls, and a pipe with no reader holds it up.
        let pipe = net.socket(0).with_extension("sysctls.new");
        net.run(0, &format!("mkfifo {}", pipe.display()));
        net.run(0, "ip link add late type bridge");
        until("the status says so", || net.has_problem(0, "a call to the kernel does not return"));
        fs::read(&pipe).unwrap();
        until("the status is well again", || net.json(0, "status")["well"] == true);
    });
}

#[test]
fn check_warns_of_a_clash_and_passes() {
    scenario(&["ip"], || {
        let net = Net::new(PAIR, Wired, "");
        let config = net.mesh.folder(0).join("ntkd.toml");
        let check = || {
            let mut command = std::process::Command::new(ntkd());
            command.args(["check", "mesh0", "--config"]).arg(&config);
            printed(net.mesh.inside(0, || command.output()).unwrap().unwrap())
        };
        assert!(!check().contains("clashes"));
        net.run(0, "ip address add 10.0.0.64/24 dev mesh0");
        assert!(check().contains("# warning: this host's address 10.0.0.64/24 clashes"));
    });
}

fn fill(folder: &Path) -> PathBuf {
    mount(Some("tmpfs"), folder, Some("tmpfs"), MsFlags::empty(), Some("size=256k")).unwrap();
    let ballast = folder.join("ballast");
    fs::write(&ballast, vec![1; 512 << 10]).unwrap_err();
    ballast
}

#[test]
fn a_full_state_folder_stops_no_traffic_and_is_written_later() {
    scenario(&[], || {
        let mut net = Net::new(LINE, Wired, "");
        let ballast = fill(&net.state_dir(1));
        net.boot();
        until("the status says so", || net.has_problem(1, "cannot store the address"));
        fs::remove_file(ballast).unwrap();
        net.await_stored(1);
        until("the status is well again", || net.json(1, "status")["well"] == true);
        assert_eq!(net.logged(1, "cannot store the address"), 1);
    });
}
